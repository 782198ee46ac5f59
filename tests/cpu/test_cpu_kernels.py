"""Every tuned kernel against the portable one, and that against SciPy."""

from functools import reduce

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import xinv
from cases import error, every_dtype, laplacian, normal
from kernel_checks import (
    PORTABLE,
    assert_agree,
    assert_products_agree,
    assert_vector_kernels_agree,
    bands,
    dyadic,
    untidy,
)
from optional import given, st
from xinv_cpu import reordering, replay
from xinv_cpu.backend import CpuBackend
from xinv_cpu.bases import along_axes
from xinv_cpu.team import TASK_SIZE

CPU = CpuBackend()


@every_dtype
@pytest.mark.parametrize("columns", [1, 2, 3, 8, 11])
@pytest.mark.parametrize("length", [0, 1, 7, 8, 9, TASK_SIZE + 8, TASK_SIZE + 9])
def test_vector_kernels(dtype, columns, length):
    assert_vector_kernels_agree(CPU, dtype, columns, length)


STRUCTURES = {
    "small": (lambda dtype: untidy((50, 33), np.arange(50) % 7, dtype), "Rows"),
    "rays": (lambda dtype: untidy((6001, 9003), np.arange(6001) % 90, dtype, reach=900), "Slices"),
    "long rows": (lambda dtype: untidy((9001, 9003), np.arange(9001) % 150, dtype, reach=900), "Reordered"),
    "wide": (lambda dtype: untidy((9001, 300_001), np.full(9001, 60), dtype, reach=20_000), "Slices"),
    "scattered": (lambda dtype: untidy((150_000, 150_001), np.arange(150_000) % 2, dtype), "Rows"),
    "symmetric stencil": (lambda dtype: laplacian(27, 31, 23).astype(dtype), "Bands"),
    "tall bands": (lambda dtype: bands((20_011, 20_000), [-300, -1, 0, 9], dtype), "Bands"),
    "unsymmetric bands": (lambda dtype: bands((20_001, 20_001), [-7, 0, 7], dtype), "Bands"),
}


@pytest.fixture
def reordering_when_small(monkeypatch):
    monkeypatch.setattr(reordering, "_FEWEST_ENTRIES", 0)
    monkeypatch.setattr(reordering, "_TILE_ENTRIES", 1 << 14)


def test_rows_in_a_good_order_are_left_in_it(reordering_when_small):
    matrix = STRUCTURES["long rows"][0](np.float64)
    order = reordering.order_for_tiles(matrix)
    assert sorted(order) == list(range(9001))
    assert reordering.order_for_tiles(matrix[order]) is None


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize(
    ("stored", "dtype", "columns"),
    [
        (np.float64, np.float64, 1),
        (np.float64, np.float64, 9),
        (np.float32, np.float32, 1),
        (np.float32, np.float32, 3),
        (np.float32, np.float64, 1),
        (np.float64, np.complex128, 1),
        (np.complex128, np.complex128, 5),
        (np.complex64, np.complex64, 1),
    ],
)
@pytest.mark.slow
def test_sparse_kernels(structure, stored, dtype, columns, reordering_when_small):
    build, form = STRUCTURES[structure]
    matrix = assert_products_agree(CPU, build(stored), dtype, columns)
    assert [type(kept).__name__ for kept in matrix.forms.values()] == [form] * 2


@every_dtype
@pytest.mark.parametrize("columns", [1, 9])
@pytest.mark.slow
def test_lean_kernels(dtype, columns):
    assert_products_agree(CPU, untidy((4000, 301), np.arange(4000) % 80, dtype), dtype, columns, "lean")


@given(
    rows=st.sampled_from([1, 9, 700, 4000, 70_000, 140_000]),
    columns=st.sampled_from([1, 9, 4097, 70_000, 140_000]),
    reach=st.sampled_from([3, 500, None]),
    empty_half=st.booleans(),
    dense_row=st.booleans(),
    wide_indices=st.booleans(),
)
@pytest.mark.slow
def test_any_structure(reordering_when_small, rows, columns, reach, empty_half, dense_row, wide_indices):
    lengths = np.random.default_rng(0).poisson(200_000 / rows, rows)
    lengths[: empty_half * rows // 2] = 0
    lengths[-1] += 50_000 * dense_row
    matrix = untidy((rows, columns), lengths, np.float64, reach)
    if wide_indices:
        matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    assert_products_agree(CPU, matrix, np.float64, 1)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_portable_product_is_scipys(structure):
    matrix = STRUCTURES[structure][0](np.complex128)
    ops = PORTABLE.ops(matrix.dtype, 1)
    for transpose, expected in ((False, matrix), (True, matrix.conj().T)):
        x = normal(expected.shape[1], complex)
        product = PORTABLE.sparse(matrix, "tuned").bind(ops, transpose=transpose, conjugate=transpose)
        assert error(product(1.0, x, 0.0, ops.zeros(expected.shape[0]))[0], expected @ x) < 1e-14


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("length", [1, 9, 2048, 2049, 20_001])
def test_basis_kernels(dtype, length):
    rows = dyadic((5, length), dtype)

    def work(ops, x):
        inner = ops.inner_products(rows, x)
        return inner, *ops.subtract(inner / length, rows, x)

    assert_agree(CPU, dtype, 1, [length], work)


@pytest.mark.parametrize("shape", [(1,), (9, 1), (3, 17, 5), (8, 67)])
def test_products_along_axes(shape):
    matrices, x = [normal((size, size)) for size in shape], normal(np.prod(shape))
    assert error(along_axes(x, matrices), x @ reduce(np.kron, matrices)) < 1e-14


@pytest.mark.parametrize("solver", [xinv.cg, xinv.steepest_descent, xinv.lsqr, xinv.lsmr, xinv.cgls])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_tape_takes_the_same_steps_as_python(solver, dtype, monkeypatch):
    square = scipy.sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(37, 37), format="csr")
    A = (square if solver in (xinv.cg, xinv.steepest_descent) else square[:, :30]).astype(dtype)
    b, taped, run = normal(37, dtype), [], replay.run
    monkeypatch.setattr(replay, "run", lambda *arguments: taped.append(1) or run(*arguments))
    found = solver(A, b)
    assert taped
    monkeypatch.setattr("xinv_cpu.sparse.CpuMatrix.stepper_for", None)
    expected = solver(A, b)
    assert found.iterations == expected.iterations
    assert error(found.x, expected.x) < 20 * np.finfo(dtype).eps
