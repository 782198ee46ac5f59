"""Indefinite and unsymmetric systems, against LAPACK."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from click.testing import CliRunner

import xinv
from cases import INDEFINITE, S, accuracy, definite, error, every_dtype, laplacian, neumann, normal, solvers
from libraries import host
from optional import given, st
from xinv._cli import main

each, general = solvers(INDEFINITE), solvers({"gmres": xinv.gmres, "bicgstab": xinv.bicgstab})
SKEW = normal((10, 10)) - normal((10, 10)).T


def matrix_for(solver, dtype=np.float64, size=14, seed=0):
    A = definite(np.linspace(1, 4, size) * (-1) ** np.arange(size), dtype, seed)
    return A if solver is xinv.minres else (A + 0.1 * normal((size, size), dtype, seed + 1)).astype(dtype)


@each
@every_dtype
def test_several_columns_under_a_preconditioner(lib, solver, dtype):
    A, b = matrix_for(solver, dtype), normal((14, 3), dtype, seed=3) * np.array([1e6, 0, 1e-6], dtype)
    M = (
        definite(np.linspace(1, 2, 14), dtype, seed=4)
        if solver is xinv.minres
        else np.linalg.inv(A + np.eye(14, dtype=dtype) / 9)
    )
    result = lib.solve(solver, A, b, M=M)
    assert result.converged
    assert not host(result.x)[:, 1].any()
    for column in (0, 2):
        assert error(host(result.x)[:, column], np.linalg.solve(A, b[:, column])) < accuracy(dtype)


@each
@given(
    dtype=st.sampled_from([float, complex]),
    size=st.integers(1, 25),
    unit=st.sampled_from([1e-90, 1, 1e70]),
    options=st.sets(st.sampled_from(["x0", "M", "sparse", "singular"])),
    seed=st.integers(0, 99),
)
@pytest.mark.filterwarnings("ignore::xinv.ConvergenceWarning")
def test_converged_means_the_true_residual(solver, dtype, size, unit, options, seed):
    A, b = matrix_for(solver, dtype, size, seed) * unit, normal(size, dtype, seed + 2)
    if "singular" in options:
        A[0] = A[:, 0] = 0
    more = {"x0": normal(size, seed=5) / unit, "M": np.diag(np.geomspace(1, 3, size))}
    given = scipy.sparse.csr_array(A) if "sparse" in options else A
    result = solver(given, b, **{name: more[name] for name in options & set(more)})
    assert result.converged == ("singular" not in options)
    assert not result.converged or np.linalg.norm(b - A @ result.x) <= 1.01e-8 * np.linalg.norm(b)
    assert result.iterations < 10_000


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("solver", [xinv.minres, xinv.gmres])
def test_each_iterate_has_the_least_residual_of_its_space(lib, solver, dtype):
    A, b, seen = matrix_for(solver, dtype), normal(14, dtype, seed=3), []
    result = lib.solve(solver, A, b, rtol=0, maxiter=6, callback=seen.append)
    powers = np.stack([np.linalg.matrix_power(A, k) @ b for k in range(6)], axis=1)
    for count, info in enumerate(seen, 1):
        best = powers[:, :count] @ np.linalg.lstsq(A @ powers[:, :count], b)[0]
        assert error(info.x, best) < 1e-9
        assert result.history.residual_norm[count] == pytest.approx(np.linalg.norm(b - A @ best))
    assert len(seen) == 6


@pytest.mark.parametrize("restart", [1, 7, 200])
def test_gmres_restarts_as_scipy_does(restart):
    A = laplacian(130, 130) + scipy.sparse.diags_array([0.3, 0.4], offsets=[0, 1], shape=(16900, 16900))
    b, norms = normal(16900), []
    scipy.sparse.linalg.gmres(
        A, b, rtol=1e-8, restart=restart, maxiter=150, callback=norms.append, callback_type="legacy"
    )
    result = xinv.gmres(A, b, rtol=0, restart=restart, maxiter=len(norms))
    assert result.history.residual_norm[1:] == pytest.approx(np.array(norms) * np.linalg.norm(b), rel=1e-3)


@general
@pytest.mark.parametrize("A", [SKEW, np.array([[0.0, 1], [1, 0]]), 1j * np.eye(3)], ids=["skew", "swap", "imaginary"])
def test_where_the_textbook_breaks_down(lib, solver, A):
    b = np.eye(len(A))[0]
    assert error(lib.solve(solver, A, b).x, np.linalg.solve(A, b)) < 1e-6


def test_a_cycle_that_gains_nothing_is_named(lib):
    with pytest.warns(xinv.ConvergenceWarning, match="larger restart"):
        result = lib.solve(xinv.gmres, np.roll(np.eye(9), 1, 0), np.eye(9)[0], restart=4)
    assert (result.status, result.iterations) == ("breakdown", 4)
    with pytest.raises(ValueError, match="restart must be at least 1"):
        xinv.gmres(S, np.ones(12), restart=0)


@each
@pytest.mark.parametrize("A", [neumann(12), neumann(20).astype(np.float32), np.zeros((3, 3))])
def test_a_singular_matrix_is_named(lib, solver, A):
    with pytest.warns(xinv.ConvergenceWarning, match="lsqr"):
        result = lib.solve(solver, A, 1 + normal(len(A), A.dtype))
    assert result.status in ("singular", "breakdown")
    assert result.iterations < 1000
    if A.any():
        assert lib.solve(solver, A, A @ normal(len(A), A.dtype)).converged


@pytest.mark.parametrize("A", [SKEW, S + np.eye(12, k=3), S + 1j * np.eye(12)], ids=["skew", "general", "complex"])
def test_minres_says_what_to_call_instead(lib, A):
    with pytest.warns(xinv.ConvergenceWarning, match="use gmres or bicgstab"):
        assert lib.solve(xinv.minres, A, normal(len(A))).status == "not_hermitian"


@pytest.mark.parametrize("b", [[1.0, 1], [1.0, 2], [2.0, 1]])
def test_minres_names_an_indefinite_preconditioner(lib, b):
    with pytest.warns(xinv.ConvergenceWarning, match="preconditioner M"):
        lib.solve(xinv.minres, np.diag([1.0, 2]), b, M=np.diag([1.0, -1]))


def test_cg_points_to_minres():
    with pytest.warns(xinv.ConvergenceWarning, match="use minres"):
        xinv.cg(np.diag([2.0, -2]), [1, 1])


@pytest.mark.parametrize(
    ("A", "words"),
    [
        (S, "cholesky"),
        (-S, "cholesky"),
        (S - 2.5 * np.eye(12), "lu"),
        (SKEW, "lu"),
        (S[:, :9], "normal_equations"),
        (S[:, :9] @ S[:9], "svd"),
    ],
)
def test_the_command_picks_a_method(A, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A), np.save("b.npy", b := normal(len(A)))
    done = CliRunner().invoke(main, ["solve", "A.npy", "b.npy", "-o", "x.npy"])
    assert (done.exit_code, f"{words}, chosen for the matrix" in done.output) == (0, True)
    assert error(np.load("x.npy"), np.linalg.lstsq(A, b)[0]) < 1e-6


def test_compat_minres_gives_the_least_squares_solution_of_a_singular_system():
    x, info = xinv.compat.minres(neumann(12), b := 1 + normal(12), rtol=1e-10)
    assert info == 0
    assert error(x, np.linalg.lstsq(neumann(12), b)[0]) < 1e-6


@pytest.mark.parametrize("columns", [(), (2,)])
def test_gmres_over_many_cycles(lib, columns):
    A, b = S + np.eye(12, k=2), normal((12, *columns))
    result = lib.solve(xinv.gmres, A, b, restart=3)
    assert np.min(result.iterations) > 12
    assert error(result.x, np.linalg.solve(A, b)) < 1e-7
