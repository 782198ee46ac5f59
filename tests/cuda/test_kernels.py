"""Every CUDA kernel against the portable one, on both sides of warp, block and grid boundaries."""

import cupy
import numpy as np
import pytest
import scipy.sparse

import xinv
from cases import R, error, every_dtype, laplacian, normal
from kernel_checks import assert_products_agree, assert_vector_kernels_agree, dyadic, untidy
from libraries import host
from xinv_cuda import launcher, rows, symbols
from xinv_cuda.backend import CudaBackend
from xinv_cuda.launcher import Launch, kernel

GPU = CudaBackend(0)


@every_dtype
@pytest.mark.parametrize("length", [0, 1, 31, 32, 33, 255, 256, 257])
def test_vector_kernels(dtype, length):
    assert_vector_kernels_agree(GPU, dtype, 1, length)


@pytest.mark.parametrize("columns", [2, 3, 16, 31, 32, 33, 256, 257])
@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_many_columns(columns, dtype):
    assert_vector_kernels_agree(GPU, dtype, columns, 17)
    for storage in ("tuned", "lean"):
        assert_products_agree(GPU, untidy((9, 7), np.array([600, *range(8)]), dtype), dtype, columns, storage)


@every_dtype
@pytest.mark.parametrize("storage", ["tuned", "lean", "cusparse"])
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_products(dtype, storage, index):
    class Widened(CudaBackend):
        def sparse(self, matrix, storage):
            arrays = matrix.data, cupy.asarray(matrix.indices, index), matrix.indptr
            return super().sparse(rows.device_rows(*arrays, matrix.shape), storage)

    lengths = np.array([3000, *(np.arange(256) % 9)])
    stored = assert_products_agree(Widened(0), untidy((257, 33), lengths, dtype), dtype, 1, storage)
    assert stored.rows.indices.dtype == stored.rows.indptr.dtype == index


@pytest.mark.parametrize("storage", ["tuned", "lean"])
@pytest.mark.parametrize(
    ("stored", "dtype"), [(np.float32, np.float64), (np.float64, np.complex128), (np.complex64, np.complex128)]
)
def test_mixed_types(storage, stored, dtype):
    assert_products_agree(GPU, untidy((40, 33), np.arange(40) % 9, stored), dtype, 1, storage)


@pytest.mark.parametrize(
    ("length", "sub_warp"), [(0, 1), (2, 1), (3, 2), (7, 4), (15, 8), (31, 16), (33, 32), (257, 32)]
)
@pytest.mark.parametrize("height", [7, 8, 9, 33])
def test_the_sub_warp_follows_the_row_length(length, sub_warp, height):
    stored = assert_products_agree(GPU, untidy((height, 50), np.full(height, length), np.float64), np.float64, 1)
    assert stored.forms[False].sub_warp == sub_warp


@pytest.mark.parametrize(("length", "pieces"), [(128, 0), (129, 3), (256, 3), (257, 6)])
def test_long_rows_are_split(length, pieces):
    lengths = np.ones(1000, int)
    lengths[[0, 500, -1]] = length
    assert assert_products_agree(GPU, untidy((1000, 50), lengths, float), float, 1).forms[False].pieces == pieces


def test_a_dense_column_is_split():
    matrix = scipy.sparse.hstack([scipy.sparse.eye_array(1000), dyadic((1000, 1), float)], format="csr")
    assert assert_products_agree(GPU, matrix, float, 1).forms[True].pieces > 1


@pytest.mark.parametrize("storage", ["tuned", "lean"])
@pytest.mark.parametrize("columns", [1, 3])
def test_more_work_than_the_grid_holds(monkeypatch, storage, columns):
    monkeypatch.setattr(launcher, "MOST_BLOCKS", 2)
    monkeypatch.setattr(rows, "_SORTED_AT_ONCE", 1000)
    assert_vector_kernels_agree(GPU, float, columns, 513)
    assert_products_agree(
        GPU, untidy((600, 513), np.array([9000, *(np.arange(599) % 4)]), float), float, columns, storage
    )


def test_the_transpose_is_scipys():
    matrix = untidy((70, 33), np.arange(70) % 9, float)
    found, expected = rows.transposed(GPU.sparse(matrix, "tuned").rows).to_scipy(), matrix.T.tocsr()
    for name in ("data", "indices", "indptr"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))


@pytest.mark.parametrize("scale", [1e-140, 1, 1e140])
def test_the_lean_adjoint_is_accurate_in_every_column(scale):
    units = scale * np.geomspace(1e-9, 1e9, 8)
    operator, y = xinv.asoperator(scipy.sparse.csr_array(R * units), device="cuda", lean=True), normal(20)
    assert error((operator.H @ (y * scale)) / units / scale, R.T @ y) < 1e-15
    y[3] = np.inf
    assert np.isnan(operator.H @ y).all()


def test_more_partial_sums_than_a_warp():
    b = normal(33 * launcher.BLOCK + 1)
    A = laplacian(len(b))
    found, expected = (xinv.cg(A, b, rtol=0, maxiter=3, device=device) for device in ("cuda", "cpu"))
    np.testing.assert_allclose(found.history.residual_norm, expected.history.residual_norm, rtol=1e-13)


def test_a_step_cannot_branch_on_a_scalar():
    with pytest.raises(TypeError, match="cannot be branched on"):
        bool(symbols.Symbol() > 0)


@pytest.mark.parametrize(
    ("spoil", "kind", "message"),
    [
        (lambda x: (4, x.astype(np.int64)), TypeError, "items of clear must be a CuPy array of uint64"),
        (lambda x: (4, host(x)), TypeError, "items of clear must be a CuPy array"),
        (lambda x: (2, x[::2]), ValueError, "contiguous"),
        (lambda x: (2, cupy.ndarray(2, np.uint64, x.data + 4)), ValueError, "aligned"),
        (lambda x: (x[0], x), TypeError, "count of clear must be a number on the host"),
        (lambda x: (4.0, x), TypeError, "integer"),
        (lambda x: (2**70, x), OverflowError, "too large"),
        (lambda x: (x,), TypeError, "takes 2 arguments"),
    ],
)
def test_the_launcher_checks_its_arguments(spoil, kind, message):
    with pytest.raises(kind, match=message):
        Launch(kernel("scatter.cu", "clear", np.uint64), (1,), *spoil(cupy.zeros(4, np.uint64)))
