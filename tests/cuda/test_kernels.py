"""Every CUDA kernel against the portable one, on both sides of warp, block and grid boundaries."""

from dataclasses import dataclass

import cupy
import numpy as np
import pytest
import scipy.sparse

import xinv
from cases import R, error, every_dtype, laplacian, normal
from kernel_checks import assert_products_agree, assert_vector_kernels_agree, bands, dyadic, untidy
from libraries import host
from xinv_cuda import launcher, rows, sparse, symbols
from xinv_cuda.backend import CudaBackend
from xinv_cuda.launcher import Launch, kernel
from xinv_cuda.rowwise import packed_rows

GPU = CudaBackend(0)


def on_device(matrix, index=np.int32):
    return rows.device_rows(matrix.data, cupy.asarray(matrix.indices, index), matrix.indptr, matrix.shape)


@dataclass(frozen=True)
class Forced(CudaBackend):
    """Stores a matrix with indices of one type, and in one format."""

    name: str = ""
    index: type = np.int32

    def sparse(self, matrix, storage):
        arrays = on_device(matrix, self.index)
        assert arrays.indices.dtype == arrays.indptr.dtype == self.index
        stored = super().sparse(arrays, "timed" if self.name else storage)
        for transpose in (False, True) if self.name else ():
            stored.forms[transpose] = next(form for form in stored.candidates(transpose) if form.name == self.name)
        return stored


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
    lengths = np.array([3000, *(np.arange(256) % 9)])
    assert_products_agree(Forced(0, index=index), untidy((257, 33), lengths, dtype), dtype, 1, storage)


def short_rays(dtype, height=300, width=700):
    """Among them are empty ones, and one that is cut into pieces."""
    return untidy((height, width), np.array([0, 2500, *(np.arange(height - 3) % 50 + 1), 0]), dtype, reach=20)


STRUCTURES = {
    "CSR": short_rays,
    "packed rows": short_rays,
    "packed rows, sorted": short_rays,
    "bands": lambda dtype: bands((300, 290), [-30, -1, 0, 9, 200], dtype),
}


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.parametrize(
    ("stored", "dtype", "columns", "index"),
    [
        (np.float64, np.float64, 1, np.int32),
        (np.float64, np.float64, 5, np.int64),
        (np.float64, np.float64, 33, np.int32),
        (np.float32, np.float32, 2, np.int32),
        (np.float32, np.float64, 1, np.int32),
        (np.float64, np.complex128, 1, np.int32),
        (np.complex64, np.complex64, 1, np.int64),
        (np.complex128, np.complex128, 3, np.int32),
    ],
)
def test_every_format(name, stored, dtype, columns, index):
    assert_products_agree(Forced(0, name=name, index=index), STRUCTURES[name](stored), dtype, columns)


@pytest.mark.parametrize(("width", "index_bytes"), [(1 << 16, 2), ((1 << 16) + 1, 3), (1 << 24, 3), ((1 << 24) + 1, 0)])
def test_packed_indices_reach_both_ends(width, index_bytes):
    matrix = scipy.sparse.csr_array(([2.0, 3.0] * 8, [0, width - 1] * 8, [0, 16]), shape=(1, width))
    packed, ops = packed_rows(on_device(matrix)), GPU.ops(np.dtype(float), 1)
    assert (packed.chunks.index_bytes().item() if packed else 0) == index_bytes
    if packed:
        x = cupy.empty(width)
        x[0], x[-1] = 1, 10
        assert packed.bind(ops, False)(1.0, x, 0.0, ops.zeros(1))[0].item() == 8 * 32


@pytest.mark.parametrize(
    ("matrix", "names"),
    [
        (laplacian(9, 8, 7), ["bands"] * 2),
        (short_rays(float), ["packed rows, sorted"] * 2),
        (short_rays(float).T.tocsr(), ["packed rows, sorted"] * 2),
        (untidy((300, 300), np.full(300, 10), float), ["packed rows"] * 2),
        (untidy((3000, 3000), np.full(3000, 1), float), ["CSR"] * 2),
    ],
    ids=["stencil", "rays", "rays by columns", "short rows", "single entries"],
)
def test_the_structure_picks_the_format_on_the_device(matrix, names, monkeypatch):
    monkeypatch.setattr(sparse, "_SMALL", 0)
    monkeypatch.setattr(rows.DeviceRows, "to_scipy", None)
    assert [form.name for form in assert_products_agree(Forced(0), matrix, float, 1).forms.values()] == names


@pytest.mark.parametrize("name", STRUCTURES)
def test_a_format_gives_the_same_bits_in_any_order_of_threads(softgpu, name):
    matrix, ops, answers = STRUCTURES[name](float), GPU.ops(np.dtype(float), 1), set()
    for seed, order in enumerate(("forward", "reverse", "shuffle")):
        with softgpu.options(order=order, seed=seed):
            stored, x = Forced(0, name=name).sparse(matrix, "tuned"), cupy.asarray(normal(matrix.shape[1]))
            for transpose, size in zip((False, True), matrix.shape, strict=True):
                x, square = stored.bind(ops, transpose=transpose, conjugate=False)(1.0, x, 0.0, ops.zeros(size))
            answers.add((host(x).tobytes(), ops.read(square)[0]))
    assert len(answers) == 1


@pytest.mark.parametrize("storage", ["tuned", "lean"])
@pytest.mark.parametrize(
    ("stored", "dtype"), [(np.float32, np.float64), (np.float64, np.complex128), (np.complex64, np.complex128)]
)
def test_mixed_types(storage, stored, dtype):
    assert_products_agree(GPU, untidy((40, 33), np.arange(40) % 9, stored), dtype, 1, storage)


@pytest.mark.parametrize("length", [0, 2, 5, 9, 17, 33, 65, 257])
@pytest.mark.parametrize("height", [7, 33, 129])
def test_rows_of_any_length(length, height):
    assert_products_agree(GPU, untidy((height, 50), np.full(height, length), np.float64), np.float64, 1)


@pytest.mark.parametrize(("length", "pieces"), [(256, 0), (257, 6), (512, 6), (513, 9)])
def test_long_rows_are_split(length, pieces):
    lengths = np.ones(1000, int)
    lengths[[0, 500, -1]] = length
    long_rows = assert_products_agree(GPU, untidy((1000, 50), lengths, float), float, 1).forms[False].long_rows
    assert (long_rows.pieces if long_rows else 0) == pieces


def test_a_dense_column_is_split():
    matrix = scipy.sparse.hstack([scipy.sparse.eye_array(1000), dyadic((1000, 1), float)], format="csr")
    assert assert_products_agree(GPU, matrix, float, 1).forms[True].long_rows.pieces > 1


@pytest.mark.parametrize("storage", ["tuned", "lean"])
@pytest.mark.parametrize("columns", [1, 3])
def test_more_work_than_the_grid_holds(monkeypatch, storage, columns):
    monkeypatch.setattr(launcher, "multiprocessors", lambda device: 1)
    monkeypatch.setattr(rows, "_SORTED_AT_ONCE", 1000)
    assert_vector_kernels_agree(GPU, float, columns, 513)
    assert_products_agree(
        GPU, untidy((600, 513), np.array([9000, *(np.arange(599) % 4)]), float), float, columns, storage
    )


def test_the_transpose_is_scipys():
    matrix = untidy((70, 33), np.arange(70) % 9, float)
    found, expected = rows.transposed(on_device(matrix)).to_scipy(), matrix.T.tocsr()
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
