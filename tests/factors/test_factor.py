"""The sparse factor against LAPACK, and the new preconditioners."""

import numpy as np
import pytest
import scipy.sparse

import xinv
from cases import error, lapack, laplacian, normal
from libraries import host
from optional import given, st
from xinv._factors.frontal import Factor, Pivots
from xinv._factors.ordering import Ordering, symmetric_pattern
from xinv._factors.selected import selected_inverse
from xinv._operators.host_matrices import canonical, sparse_product
from xinv.preconditioners import incomplete_lu, low_rank, sketch


def factored(A, symmetry):
    A = canonical(scipy.sparse.csr_array(A))
    ordering = Ordering(symmetric_pattern(A, transpose := A.T.tocsr()))
    return Factor(ordering, A, symmetry, Pivots(np.ones(A.shape[0]), 1e-14, 1e-8), transpose)


def dominant(size, density, dtype, symmetry, seed, crowded=0):
    generator = np.random.default_rng(seed)
    is_stored = generator.random((size, size)) < density
    is_stored[generator.integers(size, size=crowded)] = True
    A = normal((size, size), dtype, seed=seed) * is_stored
    A = {"none": A, "symmetric": A + A.T, "Hermitian": A + A.conj().T}[symmetry]
    return A + np.diag((1 + abs(A).sum(axis=1) + abs(A).sum(axis=0)) * generator.choice([-1, 1], size))


@given(
    st.integers(1, 260),
    st.sampled_from([0, 0.004, 0.02, 0.2, 1]),
    st.sampled_from([np.float64, np.complex128]),
    st.sampled_from(["none", "symmetric", "Hermitian"]),
    st.sampled_from([(), (3,), (11,)]),
    st.integers(0, 3),
    st.integers(0, 99),
)
def test_any_pattern(size, density, dtype, symmetry, columns, crowded, seed):
    A, b = dominant(size, density, dtype, symmetry, seed, crowded), normal((size, *columns), [float, complex][seed % 2])
    factor = factored(A, symmetry)
    assert error(factor.solve(b), np.linalg.solve(A, b)) < 1e-13
    assert error(factor.solve(b, transpose=True), np.linalg.solve(A.T, b)) < 1e-13


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_the_selected_inverse(dtype):
    A = dominant(300, 0.01, dtype, "symmetric", 0, crowded=1)
    found = selected_inverse(factored(A, "symmetric"), scipy.sparse.csr_array(A)).toarray()
    assert error(found, np.linalg.inv(A) * (A != 0)) < 1e-13


def test_the_bits_do_not_depend_on_the_threads():
    A, b, answers = laplacian(22, 22, 22), normal(22**3), set()
    for threads in (1, 2, 5):
        xinv.set_num_threads(threads)
        try:
            answers.add((x := factored(A, "symmetric").solve(b)).tobytes())
        finally:
            xinv.set_num_threads(None)
    assert len(answers) == 1
    assert error(A @ x, b) < 1e-13


def test_the_fill_is_near_that_of_superlus_minimum_degree():
    A = laplacian(120, 120)
    theirs = scipy.sparse.linalg.splu(A.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).L.nnz
    assert np.count_nonzero(factored(A, "symmetric").sides) < 1.5 * theirs


def test_the_threaded_product():
    left, right = (
        scipy.sparse.random_array(shape, density=0.03, format="csr", rng=0) for shape in ((3000, 700), (700, 90))
    )
    assert error(sparse_product(left, 1j * right).toarray(), 1j * left.toarray() @ right.toarray()) < 1e-14


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_incomplete_lu_agrees_with_the_matrix_on_its_pattern(lib, dtype):
    A = dominant(30, 0.1, dtype, "none", 1)
    product = np.linalg.inv(host(incomplete_lu(lib.sparse(A)) @ lib.array(np.eye(30))))
    assert error(product * (A != 0), A) < 1e-13
    assert error(product, A) > 1e-4


def test_incomplete_lu_with_zeros_on_the_diagonal(lib):
    A, b = np.roll(dominant(40, 0.05, float, "none", 2), 7, axis=0), normal(40)
    result = lib.solve(xinv.gmres, A, b, M=incomplete_lu(lib.sparse(A)))
    assert result.iterations < 6
    assert error(result.x, np.linalg.solve(A, b)) < 1e-7


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("rank", [None, 60])
def test_low_rank(lib, dtype, rank):
    t, phases = np.linspace(0, 1, 200), np.exp(1j * np.arange(200)) if dtype is np.complex128 else np.ones(200)
    A = 1e9 * (np.exp(-99 * np.subtract.outer(t, t) ** 2) + 1e-4 * np.eye(200)) * np.outer(phases, phases.conj())
    result = lib.solve(xinv.cg, A, normal(200), "dense", M=low_rank(lib.array(A), rank))
    assert result.iterations < 10
    assert error(result.x, np.linalg.solve(A, normal(200))) < 1e-7


@pytest.mark.parametrize("damp", [0, 1e-3])
@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_a_sketch_keeps_the_least_norm(lib, form, damp):
    A, b = (normal((400, 9)) * np.geomspace(1, 1e-4, 9)) @ normal((9, 12), seed=1), normal(400, seed=2)
    result = lib.solve(xinv.lsqr, A, b, form, damp=damp, rtol=1e-12, M=sketch(lib.matrix(A, form), damp))
    assert result.iterations < 15
    assert error(result.x, lapack(A, b, damp)) < 1e-7


@pytest.mark.parametrize("columns", [(), (2,)])
def test_gmres_takes_an_inner_solve_as_its_preconditioner(lib, columns):
    A, b = laplacian(9, 9).toarray() + np.diag(np.full(80, 0.3), 1), normal((81, *columns))

    def inner(r):
        return lib.array(xinv.bicgstab(A, host(r), rtol=0, maxiter=2).x)

    result = lib.solve(xinv.gmres, A, b, M=xinv.FunctionOperator(A.shape, inner))
    assert np.all(result.iterations < 20)
    assert error(result.x, np.linalg.solve(A, b)) < 1e-7
