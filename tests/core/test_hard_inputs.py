"""Inputs on which solver libraries are known to fail."""

import numpy as np
import pytest

import xinv
from cases import (
    KRYLOV_LEAST_SQUARES,
    SQUARE,
    R,
    S,
    accuracy,
    error,
    every_form,
    every_solver,
    lapack,
    least_squares,
    neumann,
    normal,
    problem,
    solvers,
    square,
    tridiagonal,
    with_spectrum,
)
from libraries import host
from xinv import Status

quiet = pytest.mark.filterwarnings("ignore::xinv.ConvergenceWarning")
krylov = solvers({"cg": xinv.cg} | KRYLOV_LEAST_SQUARES)


@quiet
@krylov
@pytest.mark.parametrize("b", [np.ones(200), normal(200)], ids=["ones", "random"])
@pytest.mark.slow
def test_single_precision_does_not_claim_too_much(lib, solver, b):
    A, b = tridiagonal(200, 2.0).astype(np.float32), b.astype(np.float32)
    result = lib.solve(solver, A, b, rtol=1e-5, maxiter=500 if lib.name in ("cupy", "jax", "strict") else None)
    assert not result.converged or np.linalg.norm(b - A.astype(float) @ host(result.x)) <= 1e-5 * np.linalg.norm(b)


@pytest.mark.slow
@pytest.mark.parametrize("order", [2, 12, 50])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_cg_names_a_singular_matrix(lib, order, dtype):
    with pytest.warns(xinv.ConvergenceWarning, match="singular"):
        result = lib.solve(xinv.cg, neumann(order).astype(dtype), 1 + normal(order, dtype))
    assert result.status is Status.NOT_POSITIVE_DEFINITE
    assert result.iterations < 10 * order


@solvers(KRYLOV_LEAST_SQUARES)
def test_least_squares_on_a_singular_matrix_stays_small(lib, solver):
    A, b = neumann(12), 1 + normal(12)
    assert error(lib.solve(solver, A, b).x, lapack(A, b)) < 1e-6


@every_solver
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_wild_start(lib, solver, dtype):
    A, b = problem(solver, dtype)
    result = lib.solve(solver, A, b, x0=np.full(A.shape[1], 1e12, dtype))
    assert result.converged
    assert error(result.x, lapack(A, b)) < accuracy(dtype)


@every_solver
@pytest.mark.parametrize(
    ("dtype", "of_A", "of_b"),
    [
        *((np.float64, a, b) for s in (1e150, 1e-150) for a, b in ((s, 1), (1, s), (s, s), (s, 1 / s))),
        *((np.float32, a, b) for s in (1e18, 1e-18) for a, b in ((s, 1), (1, s), (s, s))),
        *((np.float64, a, b) for a, b in ((1, 1e170), (1, 1e-170), (1e-12, 1), (1, 1e-12), (1e-12, 1e-12))),
    ],
)
def test_units(lib, solver, dtype, of_A, of_b):
    A, b = problem(solver, dtype)
    result = lib.solve(solver, A * dtype(of_A), b * dtype(of_b))
    assert result.converged
    assert error(result.x, lapack(A, b) * (of_b / of_A)) < accuracy(dtype)


@krylov
@pytest.mark.parametrize("form", ["dense", "function"])
@pytest.mark.parametrize("scale", [1e150, 1e-150])
def test_units_of_every_argument(lib, solver, form, scale):
    A, b = problem(solver)
    damping = {} if solver is xinv.cg else {"damp": 0.3 * scale}
    size = A.shape[1]
    result = lib.solve(solver, A * scale, b, form, x0=np.ones(size) / scale, M=np.eye(size) / scale, **damping)
    assert error(result.x, lapack(A, b, 0.3 if damping else 0) / scale) < 1e-6


@pytest.mark.parametrize("scale", [1e200, 1e-200])
def test_a_solution_out_of_range_is_not_converged(lib, scale):
    with pytest.warns(xinv.ConvergenceWarning, match="units"):
        assert lib.solve(xinv.cg, S / scale, np.full(12, scale)).status is Status.OUT_OF_RANGE


@every_solver
@pytest.mark.parametrize("start", [False, True])
def test_zero_right_hand_side(lib, solver, start):
    A, b = problem(solver)
    result = lib.solve(solver, A, 0 * b, **({"x0": np.ones(A.shape[1])} if start else {}))
    assert (result.converged, result.iterations, result.residual_norm) == (True, 0, 0)
    assert not host(result.x).any()


@every_solver
def test_an_exact_start(lib, solver):
    A, b = problem(solver)
    x0 = lib.array(lapack(A, b))
    result = solver(lib.sparse(A), lib.array(b), x0=x0)
    assert (result.converged, result.iterations) == (True, 0)
    np.testing.assert_array_equal(host(result.x), host(x0))
    assert not np.shares_memory(host(result.x), host(x0))


@least_squares
@every_form
@pytest.mark.parametrize("A", [np.array([[1.0, 2], [1, 2], [0, 0]]), np.zeros((3, 2))], ids=["orthogonal", "zero"])
def test_zero_gradient(lib, solver, form, A):
    result = lib.solve(solver, A, [1.0, -1, 5], form)
    assert result.converged
    assert not host(result.x).any()


@square
def test_a_zero_matrix_is_singular(lib, solver):
    with pytest.warns(xinv.ConvergenceWarning):
        result = lib.solve(solver, np.zeros((3, 3)), np.ones(3))
    assert result.status is Status.NOT_POSITIVE_DEFINITE
    assert not host(result.x).any()


@every_solver
def test_a_multiple_of_the_identity_without_tolerance(lib, solver):
    result = lib.solve(solver, 2 * np.eye(5), np.arange(5.0), rtol=0, maxiter=50)
    np.testing.assert_allclose(host(result.x), np.arange(5) / 2, rtol=1e-15)
    assert np.isfinite(result.history.residual_norm).all()


@least_squares
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("case", ["full", "deficient", "consistent", "damped"])
def test_least_squares_stays_put_past_convergence(lib, solver, dtype, case):
    A = with_spectrum(20, np.linspace(1, 2, 8 if case in ("full", "damped") else 5), columns=8)
    b, damp = A @ normal(8) if case == "consistent" else normal(20, seed=4), 0.3 * (case == "damped")
    result = lib.solve(solver, A.astype(dtype), b.astype(dtype), damp=damp, rtol=0, maxiter=3000)
    assert error(result.x, lapack(A, b, damp)) < 100 * np.finfo(dtype).eps


@solvers(KRYLOV_LEAST_SQUARES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("seed", range(6))
def test_larger_deficient_problems_stay_put(solver, dtype, seed):
    A = with_spectrum(300 - 50 * seed, np.geomspace(1, 2 + 4 * seed, 40), seed=seed, columns=120)
    b = normal(len(A), seed=seed + 10)
    result = solver(A.astype(dtype), b.astype(dtype), rtol=0, maxiter=3000)
    assert error(result.x, lapack(A, b)) < 1e4 * np.finfo(dtype).eps


@quiet
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("A", [S, neumann(12)], ids=["regular", "singular"])
@pytest.mark.parametrize("rtol", [0, 1e-30])
def test_cg_stays_put_past_convergence(lib, dtype, A, rtol):
    b = A @ normal(12)
    result = lib.solve(xinv.cg, A.astype(dtype), b.astype(dtype), rtol=rtol, maxiter=3000)
    assert result.iterations < 200
    assert error(result.x, lapack(A, b)) < 500 * np.finfo(dtype).eps


@every_solver
def test_the_iteration_limit(lib, solver):
    A, b = problem(solver)
    with pytest.warns(xinv.ConvergenceWarning, match="maxiter") as caught:
        result = solver(lib.sparse(A), lib.array(b), maxiter=0)
    assert caught[0].filename == __file__
    assert (result.converged, result.status, result.iterations) == (False, Status.MAX_ITERATIONS, 0)
    needed = lib.solve(solver, A, b).iterations
    assert lib.solve(solver, A, b, maxiter=needed).converged
    with pytest.warns(xinv.ConvergenceWarning):
        assert lib.solve(solver, A, b, maxiter=3).iterations == 3


@square
@pytest.mark.parametrize("A", [np.diag([2.0, -2.0]), -S], ids=["indefinite", "negative"])
def test_an_indefinite_matrix(lib, solver, A):
    with pytest.warns(xinv.ConvergenceWarning, match="not positive definite"):
        result = lib.solve(solver, A, np.ones(len(A)))
    assert (result.status, result.iterations) == (Status.NOT_POSITIVE_DEFINITE, 1)


@quiet
@square
@pytest.mark.parametrize("skew", [0.01, 0.1, 0.3, 1.0, 5.0])
def test_a_skew_part(lib, solver, skew):
    A, b = S + skew * (np.eye(12, k=1) - np.eye(12, k=-1)), normal(12)
    result = lib.solve(solver, A, b)
    assert result.iterations < 600
    assert error(result.x, lapack(A, b)) < 1e-6 if result.converged else result.status is Status.NOT_HERMITIAN


def test_dirichlet_rows_do_not_count_as_asymmetry():
    A, b = tridiagonal(400, 2.0), normal(400)
    A[[0, -1]], b[[0, -1]] = np.eye(400)[[0, -1]], 0
    assert error(xinv.cg(A, b).x, lapack(A, b)) < 1e-6


@square
@pytest.mark.parametrize("b", [(1.0, 1.0), (1.0, 2.0)])
def test_an_indefinite_preconditioner(lib, solver, b):
    with pytest.warns(xinv.ConvergenceWarning, match="preconditioner M"):
        result = lib.solve(solver, np.diag([1.0, 2.0]), b, M=np.diag([1.0, -1.0]))
    assert result.status is Status.INDEFINITE_PRECONDITIONER


def test_columns_stop_separately(lib):
    j = np.arange(1, 13)
    b = np.stack([0 * j, 1e8 * np.sin(j * np.pi / 13), 1e-8 * j], axis=1)
    result = lib.solve(xinv.cg, S, b, rtol=1e-10)
    assert list(result.iterations) == [0, 1, 12]
    assert (np.linalg.norm(b - S @ host(result.x), axis=0) <= 1e-10 * np.linalg.norm(b, axis=0)).all()
    with pytest.warns(xinv.ConvergenceWarning, match="1 of 3 columns. Column 2"):
        result = lib.solve(xinv.cg, S, b, rtol=1e-10, maxiter=3)
    assert result.converged is False
    assert result.status == (Status.CONVERGED, Status.CONVERGED, Status.MAX_ITERATIONS)


@krylov
def test_columns_restart_separately(lib, solver):
    A, _ = problem(solver)
    b = normal((len(A), 3))
    result = lib.solve(solver, A, b, x0=np.ones((A.shape[1], 1)) * [0, 1e12, 1])
    assert result.converged
    assert result.iterations[0] == lib.solve(solver, A, b[:, 0]).iterations < result.iterations[1]
    assert error(result.x, lapack(A, b)) < 1e-6


@least_squares
@pytest.mark.parametrize("wrong", [R.T * (1 + 0.05 * normal((8, 20))), 1.05 * R.T, 2 * R.T])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_wrong_adjoint(lib, solver, wrong, dtype):
    forward, backward, b = (lib.array(part.astype(dtype)) for part in (R, wrong, normal(20)))
    arguments = R.shape, lambda x: forward @ x, lambda y: backward @ y, dtype
    with pytest.raises(ValueError, match=r"A fails the dot test.*check_adjoint=False"):
        solver(xinv.FunctionOperator(*arguments), b)
    assert solver(xinv.FunctionOperator(*arguments, check_adjoint=False), b, rtol=0, maxiter=2).iterations == 2


@every_solver
@pytest.mark.parametrize("poison", [np.nan, np.inf])
@pytest.mark.parametrize(("name", "form"), [("A", "dense"), ("A", "sparse"), ("b", "dense"), ("x0", "dense")])
def test_non_finite_input(lib, solver, poison, name, form):
    A, b = problem(solver)
    arguments = {"A": A, "b": b, "x0": np.zeros(A.shape[1])}
    arguments[name][3] = poison
    with pytest.raises(ValueError, match=rf"{name} must be finite, but {name}\[3"):
        lib.solve(solver, form=form, **arguments)


@every_solver
@pytest.mark.parametrize("good_calls", [7, 8])
@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_an_operator_that_turns_non_finite(lib, solver, good_calls, poison):
    A, b = problem(solver)
    calls, seen = [], []

    def failing(matrix):
        return lambda x: calls.append(1) or matrix @ x * (1.0 if len(calls) <= good_calls else poison)

    operator = xinv.FunctionOperator(A.shape, failing(lib.array(A)), failing(lib.array(A.T)))
    with pytest.warns(xinv.ConvergenceWarning, match="NaN"):
        result = solver(operator, lib.array(b))
    assert result.status is Status.NON_FINITE
    lib.solve(solver, A, b, callback=lambda info: seen.append(host(info.x)))
    last = seen[result.iterations - 2 : result.iterations]
    if solver is xinv.bicgstab and good_calls == 8:
        # It fails halfway through a step, whose rest goes along the residual.
        residual, rest = b - A @ host(result.x), last[1] - host(result.x)
        assert error(rest, residual * (residual @ rest) / (residual @ residual)) < 1e-9
    else:
        assert min(error(result.x, x) for x in last) < 1e-12
    assert np.isfinite(result.history.residual_norm).all()


@every_solver
@pytest.mark.parametrize(
    ("of_A", "of_b", "of_x0", "expected"),
    [
        (np.float32, np.float32, np.float32, np.float32),
        (np.float32, np.float64, np.float32, np.float64),
        (np.int8, np.int8, np.int8, np.float64),
        (np.float64, np.float64, np.int64, np.float64),
        (np.complex128, np.float64, np.float64, np.complex128),
        (np.float64, np.complex64, np.float32, np.complex128),
        (np.complex64, np.float64, np.float32, np.complex128),
    ],
)
@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_types(lib, solver, of_A, of_b, of_x0, expected, form):
    A = 10 * tridiagonal(12, 9) + (3j * (np.eye(12, k=1) - np.eye(12, k=-1)) if np.dtype(of_A).kind == "c" else 0)
    A, b = A.astype(of_A), (30 * normal(12, complex if np.dtype(of_b).kind == "c" else float)).astype(of_b)
    if lib.name == "cupy" and of_A is np.int8:
        form = "dense"  # CuPy has no sparse integers.
    result = lib.solve(solver, A, b, form, x0=np.ones(12, of_x0))
    assert host(result.x).dtype == expected
    assert error(result.x, lapack(A, b)) < accuracy(expected)


@every_solver
def test_shapes(lib, solver):
    A, b = problem(solver)
    result = lib.solve(solver, A, b[:, None])
    assert tuple(result.x.shape) == (A.shape[1], 1)
    assert result.iterations.shape == result.residual_norm.shape == (1,)
    assert error(result.x, lapack(A, b[:, None])) < 1e-6
    assert tuple(lib.solve(solver, A, np.zeros((len(A), 0))).x.shape) == (A.shape[1], 0)
    with pytest.raises(ValueError, match="b must have shape"):
        lib.solve(solver, A, [1.0])
    with pytest.raises(ValueError, match="x0 must have shape"):
        lib.solve(solver, A, b, x0=[1.0])


@every_solver
@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_size_zero(lib, solver, form):
    for shape in [(0, 0)] if solver in SQUARE.values() else [(0, 0), (0, 3), (3, 0)]:
        result = lib.solve(solver, np.zeros(shape), np.ones(shape[0]), form)
        assert result.converged
        np.testing.assert_array_equal(host(result.x), np.zeros(shape[1]), strict=True)


@every_solver
def test_strided_and_read_only_arrays(solver):
    A, b = problem(solver)
    views = [np.repeat(part, 2, axis=0)[::-2][::-1] for part in (A, b, np.ones(A.shape[1]))]
    for view in views:
        view.flags.writeable = False
    assert error(solver(views[0], views[1], x0=views[2]).x, lapack(A, b)) < 1e-6


@every_solver
def test_an_operator_that_returns_its_argument(lib, solver):
    identity = xinv.FunctionOperator((6, 6), lambda x: x, lambda y: y)
    assert error(solver(identity, lib.array(normal(6)), M=identity).x, normal(6)) < 1e-14


@every_solver
@pytest.mark.parametrize("columns", [(), (3,)])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_an_operator_that_reuses_a_buffer_and_spoils_its_argument(solver, columns, dtype):
    A, _ = problem(solver)
    b, buffer = normal((len(A), *columns), dtype), np.empty(len(A))

    def rude(matrix):
        def apply(x):
            buffer[: len(matrix)], x[:] = matrix @ x, np.nan
            return buffer[: len(matrix)]

        return apply

    assert error(solver(xinv.FunctionOperator(A.shape, rude(A), rude(A.T)), b).x, lapack(A, b)) < 1e-6


@every_solver
def test_a_callback_may_keep_its_iterates(lib, solver):
    seen = []
    result = lib.solve(solver, *problem(solver), rtol=0, maxiter=4, callback=seen.append)
    assert len({host(info.x).tobytes() for info in seen}) == 4
    np.testing.assert_array_equal(host(seen[-1].x), host(result.x))


@every_solver
def test_inputs_are_unchanged(lib, solver):
    A, b = problem(solver)
    originals = A, b, np.ones(A.shape[1]), np.eye(A.shape[1])
    given = [lib.array(part) for part in originals]
    with np.errstate(all="raise"):
        solver(given[0], given[1], x0=given[2], M=given[3])
    for part, original in zip(given, originals, strict=True):
        np.testing.assert_array_equal(host(part), original)
