import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import xinv
from cases import R, S, error, every_dtype, every_form, lapack, normal, tridiagonal
from libraries import host
from optional import pylops
from xinv._core.placement import backend_of


def assert_acts_as(lib, operator, matrix):
    assert operator.shape == matrix.shape
    for view, expected in [
        (operator, matrix),
        (operator.H, matrix.conj().T),
        (operator.T, matrix.T),
        (operator.T.H, matrix.conj()),
    ]:
        for columns in [(), (3,)]:
            x = normal((expected.shape[1], *columns), matrix.dtype)
            assert error(view @ lib.array(x), expected @ x) < 30 * np.finfo(matrix.dtype).eps


@every_form
@every_dtype
def test_products(lib, form, dtype):
    matrix = normal((7, 5), dtype)
    operator = xinv.asoperator(lib.matrix(matrix, form))
    assert operator.dtype == dtype
    assert_acts_as(lib, operator, matrix)
    assert xinv.dot_test(operator, like=lib.array([0.0]))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_algebra(lib, dtype):
    A, B, C, w = normal((7, 5), dtype, 1), normal((7, 5), dtype, 2), normal((5, 5), dtype, 3), normal(7, dtype, 4)
    a, b, c = xinv.asoperator(lib.sparse(A)), lib.function(B), xinv.asoperator(lib.array(C))
    factor = 0.1 + 2j if dtype is np.complex128 else 0.1
    top = xinv.diags(lib.array(w)) @ (a - b / 4) @ c
    operator = xinv.hstack([xinv.vstack([top, factor * c.H]), xinv.vstack([-a, lib.sparse(C) @ c + lib.sparse(C)])])
    assert operator.dtype == dtype
    expected = np.block([[w[:, None] * (A - B / 4) @ C, -A], [factor * C.conj().T, C @ C + C]])
    assert_acts_as(lib, operator, expected)


def test_a_composed_square_system(lib):
    A = xinv.asoperator(lib.sparse(R))
    blocks = xinv.hstack([A.H @ A, xinv.diags(lib.array(np.full(8, 0.5)))])
    mirrored = xinv.hstack([xinv.diags(lib.array(np.full(8, 0.5))), lib.sparse(tridiagonal(8))])
    expected = np.block([[R.T @ R, np.eye(8) / 2], [np.eye(8) / 2, tridiagonal(8)]])
    assert (
        error(xinv.cg(xinv.vstack([blocks, mirrored]), lib.array(np.ones(16))).x, lapack(expected, np.ones(16))) < 1e-6
    )


def test_arrays_on_the_left():
    operator = xinv.asoperator(R)
    np.testing.assert_allclose(np.ones(20) @ operator, R.sum(axis=0))
    np.testing.assert_allclose(np.ones((2, 20)) @ operator, np.ones((2, 20)) @ R)
    np.testing.assert_allclose((np.float64(2) * operator) @ np.ones(8), 2 * R.sum(axis=1))


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia", "lil", "dok"])
@pytest.mark.parametrize("family", ["array", "matrix"])
@pytest.mark.parametrize("lean", [False, True])
def test_every_scipy_format(form, family, lean):
    matrix = getattr(scipy.sparse, f"{form}_{family}")(R + 1j * R[::-1])
    operator = xinv.asoperator(matrix, lean=lean)
    assert error(xinv.lsqr(operator, normal(20)).x, lapack(matrix.toarray(), normal(20))) < 1e-6


def test_the_library_s_own_sparse_formats(lib):
    if lib.name == "torch":
        with warnings.catch_warnings(action="ignore"):  # PyTorch calls these formats beta.
            matrices = [lib.array(R).to_sparse(), lib.array(R).to_sparse_csr(), lib.array(R).to_sparse_csc()]
    elif lib.name == "jax":
        from jax.experimental import sparse

        matrices = [sparse.BCOO.fromdense(R, nse=200), sparse.BCSR.fromdense(R)]
    else:
        matrices = [lib.sparse(R).tocoo(), lib.sparse(R).tocsc()]
    for matrix in matrices:
        assert error(xinv.lsqr(matrix, lib.array(normal(20))).x, lapack(R, normal(20))) < 1e-6


@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_untidy_rows(lib, index):
    arrays = np.array([1.0, 2, 3, 4, 5, 0]), np.array([3, 0, 3, 1, 0, 1], index), np.array([0, 3, 3, 6, 6], index)
    matrix = lib.sparse(scipy.sparse.csr_array(tuple(array.copy() for array in arrays), shape=(4, 5)))
    before = [host(array).copy() for array in (matrix.data, matrix.indices, matrix.indptr)]
    dense = np.array([[2.0, 0, 0, 4, 0], [0] * 5, [5, 4, 0, 0, 0], [0] * 5])
    assert error(xinv.lsqr(matrix, lib.array(normal(4))).x, lapack(dense, normal(4))) < 1e-7
    for array, original in zip((matrix.data, matrix.indices, matrix.indptr), before, strict=True):
        np.testing.assert_array_equal(host(array), original, strict=True)


def test_repeated_small_integers_do_not_overflow():
    matrix = scipy.sparse.coo_array((np.array([100, 100], np.int8), ([0, 0], [0, 0])))
    assert xinv.cg(matrix, [400]).x == [2]


@pytest.mark.slow
@pytest.mark.parametrize("lean", [False, True])
def test_more_cells_than_32_bits_count(lean):
    size = 70_000
    order, values = np.random.default_rng(0).permutation(size), 1.0 + np.arange(size) % 3
    matrix = scipy.sparse.csr_array((values, order, np.arange(size + 1)), shape=(size, size))
    assert error(xinv.lsqr(xinv.asoperator(matrix, lean=lean), np.ones(size)).x[order], 1 / values) < 1e-10


def test_scipy_and_pylops_operators_are_accepted(lib):
    b = lib.array(normal(20))
    wrapped = scipy.sparse.linalg.aslinearoperator(R)
    assert error(xinv.lsqr(wrapped, b, device="cpu" if lib.name == "cupy" else None).x, lapack(R, normal(20))) < 1e-6
    derivative = pylops.FirstDerivative(20, kind="forward")
    assert error(xinv.lsmr(derivative, b, damp=0.5).x, lapack(derivative.todense(), normal(20), 0.5)) < 1e-6


def test_a_foreign_adjoint_is_checked_unless_waived():
    wrong = scipy.sparse.linalg.LinearOperator(R.shape, R.dot, (2 * R.T).dot)
    assert not xinv.dot_test(wrong)
    for stacked in (wrong, xinv.vstack([np.eye(8), 1e-9 * xinv.asoperator(wrong)]), xinv.asoperator(wrong).H.H):
        with pytest.raises(ValueError, match="dot test"):
            xinv.lsqr(stacked, np.ones(stacked.shape[0]))
    assert xinv.cgls(xinv.asoperator(wrong, check_adjoint=False), np.ones(20), rtol=0, maxiter=1).iterations == 1


def test_a_missing_conjugate_fails_the_dot_test():
    matrix = normal((6, 4), complex)
    assert not xinv.dot_test(xinv.FunctionOperator((6, 4), matrix.dot, matrix.T.dot, complex))


def test_block_functions_are_used():
    def refuse(x):
        raise AssertionError

    operator = xinv.FunctionOperator(R.shape, refuse, refuse, matmat=R.dot, rmatmat=R.T.dot)
    np.testing.assert_allclose(operator.H @ (operator @ np.eye(8)), R.T @ R, atol=1e-13)


def test_ours_work_in_scipy():
    tall, b = xinv.asoperator(scipy.sparse.csr_array(R)), normal(20)
    for peer in (scipy.sparse.linalg.lsqr, scipy.sparse.linalg.lsmr):
        assert error(peer(tall, b, atol=1e-12, btol=1e-12)[0], lapack(R, b)) < 1e-9
    x, _ = scipy.sparse.linalg.cg(xinv.asoperator(S), b[:12], rtol=1e-12, M=xinv.diags(1 / np.diag(S)))
    assert error(x, lapack(S, b[:12])) < 1e-9
    np.testing.assert_allclose(scipy.sparse.linalg.svds(tall, 1, rng=0)[1], [5])


def test_a_prepared_operator_can_be_pickled():
    operator = pickle.loads(pickle.dumps(xinv.asoperator(scipy.sparse.coo_array(S))))
    assert error(xinv.cg(operator, np.ones(12)).x, lapack(S, np.ones(12))) < 1e-7


@pytest.mark.parametrize("device", ["cpu", "auto"])
@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_the_result_goes_back_to_where_b_lives(lib, device, form):
    b = lib.array(normal(20))
    result = xinv.lsqr(lib.matrix(R, form), b, device=device)
    assert backend_of(result.x) == backend_of(b)
    assert error(result.x, lapack(R, normal(20))) < 1e-6


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.slow
def test_single_storage_rounds_the_entries_and_nothing_else(lib, dtype):
    A, x = normal((300, 150), dtype), normal(150, dtype, 1)
    rounded = A.astype(np.complex64 if A.dtype.kind == "c" else np.float32).astype(dtype)
    operator = xinv.asoperator(lib.sparse(A), single_storage=True)
    assert operator.dtype == dtype
    assert error(operator @ lib.array(x), rounded @ x) < 1e-14
    assert error(xinv.lsqr(operator, lib.array(rounded @ x), rtol=1e-13).x, x) < 1e-11
    with pytest.raises(ValueError, match="range of single precision"):
        xinv.asoperator(lib.sparse(1e50 * A), single_storage=True)
