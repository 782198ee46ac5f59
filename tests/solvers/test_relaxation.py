import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import xinv
from cases import R, S, accuracy, error, every_dtype, every_form, lapack, laplacian, normal, solvers, tridiagonal
from libraries import host
from optional import pyamg
from xinv import Status, preconditioners

RELAXATION = {"jacobi": xinv.jacobi, "gauss_seidel": xinv.gauss_seidel, "sor": xinv.sor}
ROW_ACTION = {"kaczmarz": xinv.kaczmarz, "sirt": xinv.sirt}
relaxation, row_action = solvers(RELAXATION), solvers(ROW_ACTION)
every_sweep = pytest.mark.parametrize("sweep", ["forward", "backward", "symmetric"])


def dominant(order, dtype=np.float64):
    matrix = normal((order, order), dtype) * (np.random.default_rng(1).random((order, order)) < 0.2)
    return (matrix + np.diag(2 + np.abs(matrix).sum(axis=1))).astype(dtype)


def visits(order, sweep):
    return {"forward": [*order], "backward": [*order][::-1], "symmetric": [*order, *[*order][::-1]]}[sweep]


def textbook_sor(A, b, x, omega, rows):
    x = x.copy()
    for i in rows:
        x[i] += omega * (b[i] - A[i] @ x) / A[i, i]
    return x


@every_sweep
@pytest.mark.parametrize(("dtype", "columns"), [(np.float64, ()), (np.complex128, (3,)), (np.float32, (2,))])
def test_natural_sweeps_are_the_textbooks(lib, sweep, dtype, columns):
    A, b, x0 = dominant(15, dtype), normal((15, *columns), dtype), normal((15, *columns), dtype, 2)
    result = lib.solve(xinv.sor, A, b, x0=x0, omega=1.3, sweep=sweep, rtol=0, maxiter=2)
    assert result.omega == 1.3
    assert error(result.x, textbook_sor(A, b, x0, 1.3, 2 * visits(range(15), sweep))) < 20 * np.finfo(dtype).eps


@every_sweep
def test_colored_sweeps_are_red_black(lib, sweep):
    A, b = laplacian(5, 7).toarray(), normal(35)
    result = lib.solve(xinv.sor, A, b, omega=1.5, sweep=sweep, ordering="colored", rtol=0, maxiter=2)
    rows = visits([*range(0, 35, 2), *range(1, 35, 2)], sweep)
    assert error(result.x, textbook_sor(A, b, 0 * b, 1.5, 2 * rows)) < 1e-14


@pytest.mark.parametrize("ordering", ["natural", "colored"])
def test_large_levels(lib, ordering):
    # Two blocks, so two levels and two colours, each large enough for threads or for its own kernel.
    half = 40_000 if lib.name == "numpy" else 1100
    coupling = scipy.sparse.random_array((half, half), density=3 / half, rng=0)
    A, b = (
        scipy.sparse.block_array(
            [[5 * scipy.sparse.eye_array(half), None], [coupling, 4 * scipy.sparse.eye_array(half)]], format="csr"
        ),
        normal(2 * half),
    )
    result = lib.solve(xinv.gauss_seidel, A, b, ordering=ordering)
    assert result.iterations == 1
    assert error(result.x, np.r_[b[:half] / 5, (b[half:] - coupling @ b[:half] / 5) / 4]) < 1e-14


def test_weighted_jacobi_is_the_textbooks(lib):
    A, b = dominant(15), normal(15)
    first = 0.7 * b / np.diag(A)
    result = lib.solve(xinv.jacobi, A, b, "dense", omega=0.7, rtol=0, maxiter=2)
    assert error(result.x, first + 0.7 * (b - A @ first) / np.diag(A)) < 1e-14


@relaxation
@every_dtype
@pytest.mark.parametrize("ordering", ["natural", "colored"])
def test_relaxation_matches_lapack(lib, solver, dtype, ordering):
    A, b = dominant(15, dtype), normal(15, dtype)
    result = lib.solve(solver, A, b, ordering=ordering)
    assert result.converged
    assert host(result.x).dtype == dtype
    assert error(result.x, lapack(A, b)) < accuracy(dtype)


@solvers(RELAXATION | ROW_ACTION)
@pytest.mark.parametrize(
    ("dtype", "scale"), [(np.float64, 1e150), (np.float64, 1e-150), (np.float32, 1e18), (np.float32, 1e-18)]
)
def test_units(lib, solver, dtype, scale):
    A, b = tridiagonal(6, 6), normal(6)
    assert error(lib.solve(solver, (A * scale).astype(dtype), b.astype(dtype)).x, lapack(A, b) / scale) < accuracy(
        dtype
    )


@solvers(RELAXATION | ROW_ACTION)
def test_repeated_entries(lib, solver):
    arrays = np.array([1.0, 3, 1, 2, 3, -1]), np.array([0, 0, 1, 1, 1, 0], np.int32), np.array([0, 3, 6], np.int32)
    A = scipy.sparse.csr_array(arrays)
    assert error(lib.solve(solver, A, [6.0, 9]).x, np.array([1.0, 2])) < 1e-7
    np.testing.assert_array_equal(A.data, [1, 3, 1, 2, 3, -1])


@solvers(RELAXATION | ROW_ACTION)
def test_trivial_problems(lib, solver):
    assert not host(lib.solve(solver, S, np.zeros(12), x0=np.ones(12)).x).any()
    assert lib.solve(solver, S, S @ np.ones(12), x0=np.ones(12)).iterations == 0
    assert lib.solve(solver, np.zeros((0, 0)), np.zeros(0)).converged
    result = lib.solve(solver, tridiagonal(4, 6), np.array([[0, 1e8, 1e-8]] * 4))
    assert result.converged
    assert result.iterations[0] == 0


@relaxation
def test_a_zero_on_the_diagonal(lib, solver):
    with pytest.raises(ValueError, match=r"A\[1, 1\] is zero"):
        lib.solve(solver, np.array([[1.0, 1], [1, 0]]), np.ones(2))


@relaxation
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_divergence_is_named(lib, solver, dtype):
    with pytest.warns(xinv.ConvergenceWarning, match="diverged"):
        result = lib.solve(solver, tridiagonal(12, 0.5).astype(dtype), np.ones(12, dtype))
    assert result.status is Status.DIVERGED
    assert result.iterations < 50
    assert result.convergence_rate > 1
    assert np.isfinite(host(result.x)).all()


def test_slow_divergence_is_named():
    with pytest.warns(xinv.ConvergenceWarning):
        assert xinv.jacobi([[1, 1.001], [1.001, 1]], [1, 1], maxiter=3000).status is Status.DIVERGED


@solvers(RELAXATION | ROW_ACTION)
def test_an_unreachable_tolerance_stagnates(solver):
    with pytest.warns(xinv.ConvergenceWarning):
        result = solver(S, normal(12), rtol=1e-20)
    assert result.status is Status.STAGNATED
    assert error(result.x, lapack(S, normal(12))) < 1e-13


@pytest.mark.parametrize("ordering", ["natural", "colored"])
@pytest.mark.parametrize("b", [np.ones(1600), normal(1600)], ids=["ones", "random"])
def test_the_best_omega_on_the_laplacian(ordering, b):
    result = xinv.sor(laplacian(40, 40), b, ordering=ordering)
    assert result.omega == pytest.approx(2 / (1 + np.sin(np.pi / 41)), abs=1e-3)
    assert result.iterations <= 220


def test_observed_rates_are_the_theorys():
    A, radius = laplacian(10, 10), np.cos(np.pi / 11)
    assert xinv.jacobi(A, np.ones(100)).convergence_rate == pytest.approx(radius, abs=1e-5)
    assert xinv.gauss_seidel(A, np.ones((100, 2))).convergence_rate == pytest.approx([radius**2] * 2, abs=1e-5)


@pytest.mark.parametrize("skew", [0.0, 0.5, 2.5])
@solvers({"jacobi": xinv.jacobi, "sor": xinv.sor})
def test_auto_omega_helps_where_plain_sweeps_are_slow_or_diverge(solver, skew):
    A = tridiagonal(30, 2.05) + skew * (np.eye(30, k=1) - np.eye(30, k=-1)) if skew else np.eye(30) + 0.5
    result = solver(-A, normal(30), omega="auto")
    assert error(result.x, lapack(-A, normal(30))) < 1e-6


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: xinv.sor(S, np.ones(12), omega=2), ValueError, "omega must lie strictly between 0 and 2"),
        (lambda: xinv.sor(S, np.ones(12), omega="best"), ValueError, "omega"),
        (lambda: xinv.sor(S, np.ones(12), sweep="up"), ValueError, "sweep must be one of"),
        (lambda: xinv.jacobi(S, np.ones(12), M=S), ValueError, "M must be None"),
        (lambda: xinv.jacobi(R, np.ones(20)), ValueError, "A must be square"),
        (lambda: xinv.jacobi(xinv.FunctionOperator(S.shape, S.dot), np.ones(12)), TypeError, "matrix-free"),
        (lambda: xinv.sirt(R, np.ones(20), bounds=(1, 0)), ValueError, "no room for parameter 0"),
        (lambda: xinv.sirt(R, np.ones(20), bounds=(np.zeros(3), None)), ValueError, "lower bound must"),
        (lambda: xinv.kaczmarz(1j * R, np.ones(20), bounds=(0, 1)), TypeError, "bounds need real"),
        (lambda: preconditioners.incomplete_cholesky(np.tril(S)), ValueError, "symmetric"),
        (lambda: preconditioners.incomplete_cholesky(-S), ValueError, "positive definite"),
    ],
)
def test_bad_input(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


@every_sweep
@pytest.mark.parametrize(("dtype", "columns"), [(np.float64, ()), (np.complex128, (2,))])
def test_kaczmarz_is_the_textbooks(lib, sweep, dtype, columns):
    A, b = normal((14, 9), dtype) * (normal((14, 9), seed=3) > 0.5), normal((14, *columns), dtype)
    A[4] = 0
    x = np.zeros((9, *columns), dtype)
    for i in 2 * visits([i for i in range(14) if A[i].any()], sweep):
        x += 0.8 * np.multiply.outer(A[i].conj(), b[i] - A[i] @ x) / np.linalg.norm(A[i]) ** 2
    assert error(lib.solve(xinv.kaczmarz, A, b, omega=0.8, sweep=sweep, rtol=0, maxiter=2).x, x) < 1e-14


@every_form
def test_sirt_tends_to_weighted_least_squares(lib, form):
    A, b = np.vstack([np.eye(4), np.abs(normal((3, 4))) / 3]), normal(7)
    weights = A.sum(axis=1) ** -0.5
    assert (
        error(
            lib.solve(xinv.sirt, A, b, form, omega=0.5, rtol=0, maxiter=1).x,
            0.5 * A.T @ (b * weights**2) / A.sum(axis=0),
        )
        < 1e-14
    )
    with pytest.warns(xinv.ConvergenceWarning, match="noise level"):
        result = lib.solve(xinv.sirt, A, b, form)
    assert result.status is Status.INCONSISTENT
    assert error(result.x, lapack(weights[:, None] * A, weights * b)) < 1e-6


@row_action
def test_bounds(lib, solver):
    A, seen = np.array([[1.0, 1, 0], [0, 1, 1]]), []
    result = lib.solve(
        solver, A, [100.0, 300], bounds=(10, [90, 500, 500]), callback=lambda info: seen.append(host(info.x))
    )
    assert result.converged
    assert np.min(seen) >= 10
    assert np.max(seen, axis=0)[0] <= 90
    with pytest.warns(xinv.ConvergenceWarning):
        np.testing.assert_array_equal(host(lib.solve(solver, A, [0.0, 0], bounds=(1, None)).x), 1)


def test_composed_operators_give_their_entries():
    A = xinv.asoperator(R + 1j * R[::-1])
    stacked = xinv.vstack([A, 2j * xinv.diags(np.ones(8))])
    dense = stacked @ np.eye(8)
    assert (
        error(
            xinv.gauss_seidel(stacked.H @ stacked + np.eye(8), np.ones(8)).x,
            lapack(dense.conj().T @ dense + np.eye(8), np.ones(8)),
        )
        < 1e-6
    )


@pytest.mark.parametrize("ordering", ["natural", "colored"])
def test_ssor_is_its_formula(lib, ordering):
    A = dominant(12, np.complex128) if ordering == "natural" else S.astype(complex)
    M = preconditioners.ssor(lib.sparse(A), 1.4, ordering=ordering)
    rows = visits(range(12) if ordering == "natural" else [*range(0, 12, 2), *range(1, 12, 2)], "symmetric")
    expected = textbook_sor(A, np.eye(12), 0 * A, 1.4, rows)
    for view, matrix in ((M, expected), (M.H, expected.conj().T), (M.T, expected.T)):
        assert error(view @ lib.array(np.eye(12)), matrix) < 1e-14


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_the_incomplete_factor_matches_a_on_its_pattern(lib, dtype):
    A = dominant(20, dtype)
    A = A + A.conj().T + 5 * np.eye(20)
    M = preconditioners.incomplete_cholesky(lib.sparse(A))
    product = np.linalg.inv(host(M @ lib.array(np.eye(20))))
    assert M.shift == 0
    np.testing.assert_allclose(product[A != 0], A[A != 0], atol=1e-13)
    np.testing.assert_allclose(np.linalg.cholesky(product)[A == 0], 0, atol=1e-13)


def test_incomplete_cholesky_reports_its_shift(lib):
    A = np.array([[3.0, -2, 0, 2], [-2, 3, -2, 0], [0, -2, 3, -2], [2, 0, -2, 3]])
    M = preconditioners.incomplete_cholesky(lib.sparse(A))
    assert M.shift > 2 / 3**0.5 - 1
    assert error(lib.solve(xinv.cg, A, np.arange(4.0), M=M).x, lapack(A, np.arange(4.0))) < 1e-8


@pytest.mark.parametrize("form", ["sparse", "function"])
def test_column_scaling(lib, form):
    units = np.r_[np.geomspace(1e-3, 1e3, 7), 0]
    M = preconditioners.column_scaling(lib.matrix(R * units, form), like=lib.array([0.0]))
    lengths = 1 / host(M @ lib.array(np.ones(8)))
    np.testing.assert_allclose(
        lengths[:7], np.linalg.norm(R * units, axis=0)[:7], rtol=1e-14 if form == "sparse" else 0.4
    )
    result = lib.solve(xinv.lsqr, R * units, normal(20), M=M)
    assert result.iterations <= 8
    assert error(host(result.x) * units, np.r_[lapack(R[:, :7], normal(20)), 0]) < 1e-8


def test_preconditioners_on_a_power_network(data):
    A, b = xinv.read_matrix(data / "matrices" / "1138_bus.mtx"), normal(1138)
    exact, steps = np.linalg.solve(A.toarray(), b), []
    hierarchy = pyamg.smoothed_aggregation_solver(scipy.sparse.csr_matrix(A))
    ours = preconditioners.jacobi(A), preconditioners.ssor(A), preconditioners.incomplete_cholesky(A)
    for M in (None, *ours, hierarchy.aspreconditioner(), scipy.sparse.linalg.splu(A.tocsc())):
        result = xinv.cg(A, b, M=M)
        assert error(result.x, exact) < 1e-6
        steps.append(result.iterations)
    assert steps == sorted(steps, reverse=True)
    assert xinv.cg(A, b, M=hierarchy).iterations == steps[4]
