"""Steepest descent with an exact line search."""

from functools import partial
from typing import Any, NamedTuple

from xinv._core.checks import real_number
from xinv._core.loop import Method
from xinv._core.options import Callback, Options
from xinv._core.protocols import LinearMap, Ops, Preconditioner, Scalar, Vector
from xinv._core.result import Result
from xinv._core.stopping import Log, Stop
from xinv._core.system import Point
from xinv._solvers import cgls, definite
from xinv._solvers.setup import run


class State(NamedTuple):
    """``z = M r`` and ``rho = <r, z>``; q is work space."""

    x: Vector
    r: Vector
    z: Vector
    q: Vector
    rho: Scalar
    drift: definite.Drift
    log: Log


def start(ops: Ops, A: LinearMap, M: Preconditioner, point: Point, log: Log) -> State:
    """The direction is the preconditioned residual."""
    z, rho = M(point.r, point.r2)
    return State(point.x, point.r, z, ops.zeros(A.shape[0]), rho, definite.no_drift(ops), log)


def step(ops: Ops, A: LinearMap, M: Preconditioner, stop: Stop, s: State) -> State:
    """Minimise along z."""
    q, curvature = A.apply(1.0, s.z, 0.0, s.q, s.z)
    alpha = definite.step_length(ops, s.log, s.rho, curvature)
    x, _, r, r2 = ops.descend(alpha, s.z, s.x, q, s.r)
    z, rho = M(r, r2)
    return State(x, r, z, q, rho, *definite.record(ops, s, stop, alpha, s.rho, curvature, r2, rho))


SQUARE = Method("steepest_descent", False, start, step, products_per_step=1, asymmetry=definite.asymmetry)
LEAST_SQUARES = Method("steepest_descent", True, cgls.start, partial(cgls.step, conjugate=False), products_per_step=2)


def steepest_descent(
    A: Any,
    b: Any,
    *,
    least_squares: bool = False,
    damp: float = 0.0,
    x0: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callback | None = None,
    device: str | None = None,
    progress: bool = False,
) -> Result:
    """Solve ``A x = b`` for a Hermitian positive definite ``A``, or least squares, by steepest descent.

    It needs about the square of the steps that `cg` or `lsqr` need, and stops by their rules.

    Parameters
    ----------
    A : matrix or operator
        Anything that `asoperator` takes.
    b : array of shape (m,) or (m, k)
        The right-hand side. Several columns are solved together, and stop separately.
    least_squares : bool, default False
        Minimise ``|A x - b|^2 + damp^2 |x|^2`` instead, for any ``A``. The shape of ``A`` never decides this.
    damp : float, default 0
        The weight of ``|x|`` in the objective.
    x0 : array, optional
        A starting guess, of the shape of the solution. It never changes the problem.
    rtol : float, optional
        The relative tolerance: by default 1e-8 in double precision; in single, 1e-5 for least squares and 1e-4 for
        square systems. ``rtol=0`` with `maxiter` asks for a fixed number of steps, and does not warn.
    atol : float, default 0
        Also stop when ``|b - A x| <= atol``.
    maxiter : int, default 10,000
        The most steps to take.
    M : matrix or operator, optional
        A preconditioner. For a square system it approximates the inverse of ``A``, and is Hermitian positive definite.
        For least squares it is a right preconditioner, ``x = M y``. It does not change the stopping rule.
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
    >>> xinv.steepest_descent([[4, 1], [1, 3]], [6, 7]).x.round(6)
    array([1., 2.])
    >>> xinv.steepest_descent([[1], [1]], [1, 3], least_squares=True).x.round(6)
    array([2.])
    """
    if not least_squares and real_number(damp, "damp"):
        raise ValueError("damp applies to least squares only; pass least_squares=True")
    options = Options.checked(rtol, atol, maxiter, callback, progress)
    return run(LEAST_SQUARES if least_squares else SQUARE, A, b, x0, M, damp, device, options)
