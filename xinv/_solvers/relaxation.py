"""Jacobi, Gauss-Seidel and SOR. Each is the iteration ``x + W (b - A x)``, for its own W."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xinv._core.checks import as_array, check_vectors, one_of, relaxation_factor
from xinv._core.loop import Method
from xinv._core.options import Callback, Options
from xinv._core.protocols import LinearMap, Ops, Preconditioner, Product, Scalar, Vector
from xinv._core.result import Result
from xinv._core.stopping import DIVERGED, RUNNING, Log, Stop, record_square
from xinv._core.system import Point, System
from xinv._operators import splitting
from xinv._operators.convert import coerce
from xinv._solvers.omega import best_omega
from xinv._solvers.setup import MethodFactory, run

SWEEPS = ("forward", "backward", "symmetric")

_PATIENCE = 30.0  # Steps without a new least residual, after which one near rounding level has settled.
_NEAR_ROUNDING = 100.0
_BLOW_UP = -0.6  # A residual has diverged once it is eps to this power times its least. SOR's may rise for a while.


class State(NamedTuple):
    """``least`` is the least residual so far, and ``waited`` the steps since."""

    x: Vector
    r: Vector
    least: Scalar
    waited: Scalar
    log: Log


def start(ops: Ops, A: LinearMap, M: Preconditioner, point: Point, log: Log) -> State:
    """Nothing but the residual is needed."""
    return State(point.x, point.r, log.residual, ops.scalar(0.0), log)


def residual_of(ops: Ops, A: LinearMap, b: Vector, x: Vector, r: Vector) -> tuple[Vector, Scalar]:
    """``b - A x`` and its norm."""
    r, r2 = A.apply(-1.0, x, 1.0, ops.axpby(1.0, b, 0.0, r)[0])
    return r, ops.sqrt(r2)


def step(W: Product, b: Vector, ops: Ops, A: LinearMap, M: Preconditioner, stop: Stop, s: State) -> State:
    """One sweep, as a correction to x."""
    x, x2 = W(ops.where(s.log.outcome == RUNNING, 1.0, 0.0), s.r, 1.0, s.x)
    r, residual = residual_of(ops, A, b, x, s.r)
    least, waited = ops.where(residual < s.least, residual, s.least), ops.where(residual < s.least, 0.0, s.waited + 1.0)
    settled = (waited >= _PATIENCE) & (residual <= _NEAR_ROUNDING * stop.eps * ops.sqrt(x2))
    trouble = ops.where(residual > stop.eps**_BLOW_UP * least, DIVERGED, RUNNING)
    return State(x, r, least, waited, record_square(ops, s.log, stop, residual, settled, trouble, x2))


def _relax(
    name: str, A: Any, b: Any, omega: Any, sweep: Any, ordering: Any, x0: Any, M: Any, device: Any, options: Options
) -> Result:
    if M is not None:
        raise ValueError(f"M must be None: {name} takes its preconditioner from A itself")
    one_of(sweep, "sweep", SWEEPS)
    one_of(ordering, "ordering", splitting.ORDERINGS)
    A, b, spent = coerce(A, "A"), as_array(b, "b"), 0
    diagonal = splitting.nonzero_diagonal(A, name)
    check_vectors(b, "b", A.shape[0], f"to match A of shape {A.shape}")
    if isinstance(omega, str):
        one_of(omega, "omega, if it is no number,", ("auto",))
        omega, spent = best_omega(A, diagonal, None if name == "jacobi" else sweep, b, device)
    else:
        omega = relaxation_factor(omega)
    if name == "jacobi":
        W = splitting.diagonal_beside(A, omega / diagonal)
    else:
        W = splitting.sor_operator(A, omega, sweep, ordering, name)

    def build_method(system: System, x0: Vector) -> tuple[Method, Vector]:
        system.products += spent
        bound = W.linear_map(system.ops, float(np.ldexp(1.0, system.A_exponent))).apply
        return Method(name, False, start, partial(step, bound, system.b), products_per_step=1, can_diverge=True), x0

    return replace(run(MethodFactory(name, build_method), A, b, x0, None, 0.0, device, options), omega=omega)


def jacobi(
    A: Any,
    b: Any,
    *,
    omega: float | str = 1.0,
    sweep: str = "forward",
    ordering: str = "natural",
    x0: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: None = None,
    callback: Callback | None = None,
    device: str | None = None,
    progress: bool = False,
) -> Result:
    """Solve ``A x = b`` by weighted Jacobi sweeps, which converge if the diagonal dominates.

    All rows are updated at once, so `sweep` and `ordering` change nothing.

    Parameters
    ----------
    A : matrix or operator
        Anything that `asoperator` takes.
    b : array of shape (m,) or (m, k)
        The right-hand side. Several columns are solved together, and stop separately.
    omega : float or "auto"
        The relaxation factor, between 0 and 2. "auto" estimates the best one, at about the cost of a rough CG solve.
    sweep : {"forward", "backward", "symmetric"}
        The direction. A symmetric step is a forward sweep and then a backward one, both with `omega`.
    ordering : {"natural", "colored"}
        "natural" gives the textbook's iterates on every back end. "colored" takes the rows in groups that do not depend
        on each other, and so runs in parallel.
    M : None
        Not used: the method takes its preconditioner from the entries of ``A``, which must be known.
    x0 : array, optional
        A starting guess, of the shape of the solution. It never changes the problem.
    rtol : float, optional
        The relative tolerance: by default 1e-8 in double precision; in single, 1e-5 for least squares and 1e-4 for
        square systems. ``rtol=0`` with `maxiter` asks for a fixed number of steps, and does not warn.
    atol : float, default 0
        Also stop when ``|b - A x| <= atol``.
    maxiter : int, default 10,000
        The most steps to take.
    callback : callable, optional
        Called with a `StepInfo` after each step. A true return stops the run.
    device : {"cpu", "cuda", "auto"}, optional
        Where to run. By default that is where the arrays live.
    progress : bool, default False
        Show a progress counter.

    Returns
    -------
    Result
        The solution, and whether its recomputed residual meets the tolerance.

    Raises
    ------
    ValueError, TypeError
        For bad input, before the first step.

    Warns
    -----
    ConvergenceWarning
        If the run ends without converging.

    Examples
    --------
    >>> import xinv
    >>> xinv.jacobi([[4, 1], [1, 3]], [6, 7]).x.round(6)
    array([1., 2.])
    """
    options = Options.checked(rtol, atol, maxiter, callback, progress)
    return _relax("jacobi", A, b, omega, sweep, ordering, x0, M, device, options)


def gauss_seidel(
    A: Any,
    b: Any,
    *,
    omega: float | str = 1.0,
    sweep: str = "forward",
    ordering: str = "natural",
    x0: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: None = None,
    callback: Callback | None = None,
    device: str | None = None,
    progress: bool = False,
) -> Result:
    """Solve ``A x = b`` by Gauss-Seidel sweeps, which converge if ``A`` is positive definite or its diagonal dominates.

    Parameters
    ----------
    A : matrix or operator
        Anything that `asoperator` takes.
    b : array of shape (m,) or (m, k)
        The right-hand side. Several columns are solved together, and stop separately.
    omega : float or "auto"
        The relaxation factor, between 0 and 2. "auto" estimates the best one, at about the cost of a rough CG solve.
    sweep : {"forward", "backward", "symmetric"}
        The direction. A symmetric step is a forward sweep and then a backward one, both with `omega`.
    ordering : {"natural", "colored"}
        "natural" gives the textbook's iterates on every back end. "colored" takes the rows in groups that do not depend
        on each other, and so runs in parallel.
    M : None
        Not used: the method takes its preconditioner from the entries of ``A``, which must be known.
    x0 : array, optional
        A starting guess, of the shape of the solution. It never changes the problem.
    rtol : float, optional
        The relative tolerance: by default 1e-8 in double precision; in single, 1e-5 for least squares and 1e-4 for
        square systems. ``rtol=0`` with `maxiter` asks for a fixed number of steps, and does not warn.
    atol : float, default 0
        Also stop when ``|b - A x| <= atol``.
    maxiter : int, default 10,000
        The most steps to take.
    callback : callable, optional
        Called with a `StepInfo` after each step. A true return stops the run.
    device : {"cpu", "cuda", "auto"}, optional
        Where to run. By default that is where the arrays live.
    progress : bool, default False
        Show a progress counter.

    Returns
    -------
    Result
        The solution, and whether its recomputed residual meets the tolerance.

    Raises
    ------
    ValueError, TypeError
        For bad input, before the first step.

    Warns
    -----
    ConvergenceWarning
        If the run ends without converging.

    Examples
    --------
    >>> import xinv
    >>> xinv.gauss_seidel([[4, 1], [1, 3]], [6, 7]).x.round(6)
    array([1., 2.])
    """
    options = Options.checked(rtol, atol, maxiter, callback, progress)
    return _relax("gauss_seidel", A, b, omega, sweep, ordering, x0, M, device, options)


def sor(
    A: Any,
    b: Any,
    *,
    omega: float | str = "auto",
    sweep: str = "forward",
    ordering: str = "natural",
    x0: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: None = None,
    callback: Callback | None = None,
    device: str | None = None,
    progress: bool = False,
) -> Result:
    """Solve ``A x = b`` by successive over-relaxation: Gauss-Seidel, with each update scaled by `omega`.

    Parameters
    ----------
    A : matrix or operator
        Anything that `asoperator` takes.
    b : array of shape (m,) or (m, k)
        The right-hand side. Several columns are solved together, and stop separately.
    omega : float or "auto"
        The relaxation factor, between 0 and 2. "auto" estimates the best one, at about the cost of a rough CG solve.
    sweep : {"forward", "backward", "symmetric"}
        The direction. A symmetric step is a forward sweep and then a backward one, both with `omega`.
    ordering : {"natural", "colored"}
        "natural" gives the textbook's iterates on every back end. "colored" takes the rows in groups that do not depend
        on each other, and so runs in parallel.
    M : None
        Not used: the method takes its preconditioner from the entries of ``A``, which must be known.
    x0 : array, optional
        A starting guess, of the shape of the solution. It never changes the problem.
    rtol : float, optional
        The relative tolerance: by default 1e-8 in double precision; in single, 1e-5 for least squares and 1e-4 for
        square systems. ``rtol=0`` with `maxiter` asks for a fixed number of steps, and does not warn.
    atol : float, default 0
        Also stop when ``|b - A x| <= atol``.
    maxiter : int, default 10,000
        The most steps to take.
    callback : callable, optional
        Called with a `StepInfo` after each step. A true return stops the run.
    device : {"cpu", "cuda", "auto"}, optional
        Where to run. By default that is where the arrays live.
    progress : bool, default False
        Show a progress counter.

    Returns
    -------
    Result
        The solution, and whether its recomputed residual meets the tolerance.

    Raises
    ------
    ValueError, TypeError
        For bad input, before the first step.

    Warns
    -----
    ConvergenceWarning
        If the run ends without converging.

    Examples
    --------
    >>> import xinv
    >>> xinv.sor([[4, 1], [1, 3]], [6, 7]).x.round(6)
    array([1., 2.])
    """
    options = Options.checked(rtol, atol, maxiter, callback, progress)
    return _relax("sor", A, b, omega, sweep, ordering, x0, M, device, options)
