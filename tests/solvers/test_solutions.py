"""Every solver agrees with LAPACK, and reports what it did."""

import numpy as np
import pytest
import scipy.sparse.linalg

import xinv
from cases import (
    KRYLOV_LEAST_SQUARES,
    SQUARE,
    R,
    accuracy,
    definite,
    error,
    every_dtype,
    every_form,
    every_solver,
    householder_problem,
    lapack,
    least_squares,
    normal,
    problem,
    solvers,
    tridiagonal,
    with_spectrum,
)
from libraries import host
from optional import given, st


@every_solver
@every_dtype
@every_form
def test_matches_lapack(lib, solver, dtype, form):
    if (lib.name, form) == ("jax", "function") and dtype in (np.float64, np.complex64):
        pytest.skip("each case compiles a loop, and the other two cover both precisions and both fields")
    values = np.linspace(1, 2, 8)
    A = definite(values, dtype) if solver in SQUARE.values() else with_spectrum(20, values, dtype)
    b = normal(len(A), dtype, seed=3)
    result = lib.solve(solver, A, b, form)
    assert result.converged is True
    assert result.status is xinv.Status.CONVERGED
    assert type(result.x) is type(lib.array(b))
    assert host(result.x).dtype == dtype
    assert error(result.x, lapack(A, b)) < accuracy(dtype)
    recomputed = np.linalg.norm(b - A.astype(complex) @ host(result.x))
    assert result.residual_norm == pytest.approx(recomputed, abs=float(20 * np.finfo(dtype).eps * np.linalg.norm(b)))


@every_solver
@pytest.mark.parametrize(("dtype", "columns"), [(np.float64, 3), (np.complex64, 5), (np.float32, 17)])
@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_several_columns(lib, solver, dtype, columns, form):
    A, _ = problem(solver, dtype)
    b = normal((len(A), columns), dtype)
    result = lib.solve(solver, A, b, form)
    assert result.converged is True
    assert len(result.status) == len(result.iterations) == len(result.residual_norm) == columns
    assert result.history.residual_norm.shape == (result.iterations.max() + 1, columns)
    assert error(result.x, lapack(A, b)) < accuracy(dtype)


@least_squares
@pytest.mark.parametrize("preconditioned", [False, True])
@pytest.mark.parametrize("start", [0.0, 3.0])
def test_neither_start_nor_preconditioner_changes_the_damped_problem(lib, solver, preconditioned, start):
    A, b = problem(solver, np.complex128)
    M = np.eye(8) + 0.1 * np.triu(normal((8, 8), complex, 7)) if preconditioned else None
    result = lib.solve(solver, A, b, damp=0.3, x0=start * normal(8), M=M)
    assert result.converged
    assert error(result.x, lapack(A, b, 0.3)) < 1e-6


@every_solver
@every_form
def test_an_exact_preconditioner_takes_one_step(lib, solver, form):
    A, b = problem(solver)
    result = lib.solve(solver, A, b, form, M=np.linalg.inv(A if solver in SQUARE.values() else np.linalg.qr(A)[1]))
    assert result.iterations == 1
    assert error(result.x, lapack(A, b)) < 1e-12


def test_a_fitting_preconditioner_tames_penalty_rows(lib):
    A, b = tridiagonal(30, 2.0), np.ones(30)
    A[0, 0] = A[-1, -1] = 1e20
    result = lib.solve(xinv.cg, A, b, M=np.diag(1 / np.diag(A)))
    assert result.converged
    assert error(result.x[1:-1], np.linalg.solve(A[1:-1, 1:-1], b[1:-1])) < 1e-8


@least_squares
@pytest.mark.parametrize("damp", [0.0, 0.7])
@pytest.mark.parametrize("preconditioned", [False, True])
def test_history_holds_the_norms_of_the_iterates(lib, solver, damp, preconditioned):
    A, b = R, normal(20)
    seen = []
    M = np.diag(np.linspace(1, 3, 8)) if preconditioned else None
    result = lib.solve(solver, A, b, damp=damp, M=M, x0=np.ones(8), rtol=0, maxiter=6, callback=seen.append)
    iterates = np.array([np.ones(8), *(host(info.x) for info in seen)]).T
    residuals = b[:, None] - A @ iterates
    normals = A.T @ residuals - damp**2 * iterates
    np.testing.assert_allclose(result.history.residual_norm, np.linalg.norm(residuals, axis=0), rtol=1e-10)
    np.testing.assert_allclose(result.history.normal_residual_norm, np.linalg.norm(normals, axis=0), rtol=1e-10)
    np.testing.assert_allclose([info.residual_norm for info in seen], result.history.residual_norm[1:], rtol=1e-10)
    assert [info.iteration for info in seen] == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(("solver", "peer", "limit"), [(xinv.lsqr, "lsqr", "iter_lim"), (xinv.lsmr, "lsmr", "maxiter")])
def test_iterates_are_scipys(lib, solver, peer, limit):
    expected = getattr(scipy.sparse.linalg, peer)(R, normal(20), damp=0.5, **{limit: 4})[0]
    assert error(lib.solve(solver, R, normal(20), damp=0.5, rtol=0, maxiter=4).x, expected) < 1e-12


@every_solver
def test_watching_does_not_change_the_answer(lib, solver, capsys):
    A, b = problem(solver)
    plain, watched = lib.solve(solver, A, b), lib.solve(solver, A, b, callback=lambda info: None, progress=True)
    np.testing.assert_array_equal(host(plain.x), host(watched.x))
    assert plain.iterations == watched.iterations
    assert "steps" in capsys.readouterr().err


@every_solver
def test_a_callback_stops_the_run(lib, solver):
    result = lib.solve(solver, *problem(solver), callback=lambda info: info.iteration == 2)
    assert (result.status, result.iterations, result.converged) == (xinv.Status.STOPPED_BY_CALLBACK, 2, False)


@every_solver
@pytest.mark.parametrize("columns", [(), (2,)])
def test_products_counts_every_call(lib, solver, columns):
    A, _ = problem(solver)
    calls = []

    def counted(matrix):
        return lambda x: calls.append(1) or matrix @ x

    operator = xinv.FunctionOperator(A.shape, counted(lib.array(A)), counted(lib.array(A.T)))
    assert solver(operator, lib.array(normal((len(A), *columns)))).products == len(calls)


@every_solver
def test_atol_stops_sooner(lib, solver):
    A, _ = problem(solver)
    b = 1e3 * A @ normal(A.shape[1])
    result = lib.solve(solver, A, b, atol=10.0)
    assert result.converged
    assert result.history.residual_norm[-1] <= 10 < result.history.residual_norm[-2]


@solvers(KRYLOV_LEAST_SQUARES)
@pytest.mark.parametrize("shape", [(10, 10, 1, 3, 0), (40, 20, 4, 4, 0), (20, 10, 1, 3, 0.1), (80, 40, 4, 2, 1)])
def test_householder_problems(lib, solver, shape):
    A, b, x = householder_problem(*shape)
    result = lib.solve(solver, A, b, "dense", rtol=1e-14)
    assert result.converged
    assert error(result.x, x) < 1e-9


@solvers(KRYLOV_LEAST_SQUARES)
@given(
    rows=st.integers(1, 30),
    columns=st.integers(1, 30),
    deficiency=st.integers(0, 3),
    exponent=st.integers(-100, 100),
    damp=st.sampled_from([0, 0.1, 10]),
    dtype=st.sampled_from([np.float64, np.complex128]),
)
def test_any_least_squares_problem(solver, rows, columns, deficiency, exponent, damp, dtype):
    rank, scale = max(min(rows, columns) - deficiency, 1), 10.0**exponent
    A, b = with_spectrum(rows, np.geomspace(1, 30, rank), dtype, columns=columns), normal(rows, dtype, 9)
    result = solver(scipy.sparse.csr_array(A * scale), b, damp=damp * scale, rtol=1e-12)
    assert result.converged
    assert error(result.x * scale, lapack(A, b, damp)) < 1e-8


@given(order=st.integers(1, 40), condition=st.floats(1, 1e4), dtype=st.sampled_from([np.float64, np.complex128]))
def test_any_definite_system(order, condition, dtype):
    A, b = definite(np.geomspace(1, condition, order), dtype), normal(order, dtype, 2)
    result = xinv.cg(A, b, rtol=1e-10)
    assert result.converged
    assert np.linalg.norm(b - A @ result.x) <= 1e-10 * np.linalg.norm(b)
