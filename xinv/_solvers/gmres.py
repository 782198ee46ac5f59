"""Restarted GMRES (Saad and Schultz, 1986). A cycle is one run of the loop, which forms x only at its end."""

from functools import partial
from typing import Any, NamedTuple

from xinv._core.checks import whole_number
from xinv._core.loop import Method
from xinv._core.options import Callback, Options
from xinv._core.protocols import LinearMap, Ops, Preconditioner, Scalar, Vector
from xinv._core.result import Result
from xinv._core.stopping import PAUSED, RUNNING, SINGULAR, Log, Stop, record_square
from xinv._core.system import Point, System
from xinv._solvers.differentiable import run
from xinv_portable.arnoldi import Cycle


class State(NamedTuple):
    """``x`` and ``beta = |r|`` are those at the start of the cycle, v is its latest vector, and w is work space."""

    x: Vector
    beta: Scalar
    v: Vector
    w: Vector
    cycle: Cycle
    steps_left: Scalar
    log: Log


def step(at_end: float, ops: Ops, A: LinearMap, M: Preconditioner, stop: Stop, s: State) -> State:
    """Orthogonalise the next product against the whole basis, and find the least residual over that."""
    w, _ = A.apply(1.0, M(s.v, 1.0)[0], 0.0, s.w)
    cycle, v, share, soundness = ops.extend(s.cycle, w, s.v, s.log.outcome == RUNNING)
    is_over = (s.steps_left <= 1.0) & (s.log.remaining > 1.0)
    trouble = ops.where(soundness > 0.0, ops.where(is_over, at_end, RUNNING), SINGULAR if at_end == PAUSED else at_end)
    log = record_square(ops, s.log, stop, share * s.beta, share <= stop.eps, trouble, soundness)
    return State(s.x, s.beta, v, w, cycle, s.steps_left - 1.0, log)


def method_with(restart: int, at_end: float = PAUSED) -> Method:
    """``at_end`` is the outcome of a cycle that has not converged."""

    def bind(system: System) -> Method:
        ops, size = system.ops, min(restart, system.A.shape[0])
        first: Any = None  # On a device, only this state has the scalars of the cycle.

        def start(ops: Ops, A: LinearMap, M: Preconditioner, point: Point, log: Log) -> State:
            nonlocal first
            beta = ops.sqrt(point.r2)
            v, _ = ops.axpby(0.0, point.r, ops.div(1.0, beta), point.r)
            cycle = Cycle.begun(ops, v, size, first and first.cycle)
            first = State(point.x, beta, v, ops.zeros(A.shape[0]), cycle, ops.scalar(float(size)), log)
            return first

        def iterate(s: State) -> Vector:
            move, _ = system.M(ops.view(s.cycle.combination(ops)), 1.0)
            return ops.axpby(first.beta, move, 1.0, ops.vector(s.x, system.A.shape[0]))[0]

        return method._replace(start=start, iterate=iterate)

    unbound: Any = None
    method = Method("gmres", False, unbound, partial(step, at_end), 1, is_definite=False, is_hermitian=False, bind=bind)
    return method


def gmres(
    A: Any,
    b: Any,
    *,
    restart: int = 30,
    x0: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callback | None = None,
    device: str | None = None,
    progress: bool = False,
) -> Result:
    """Solve ``A x = b`` for any square ``A``, by restarted GMRES. The residual never rises.

    It stops at ``|b - A x| <= max(rtol |b|, atol)``.

    Parameters
    ----------
    A : matrix or operator
        Anything that `asoperator` takes.
    b : array of shape (m,) or (m, k)
        The right-hand side. Several columns are solved together, and stop separately.
    restart : int, default 30
        The steps in a cycle, and the vectors that it stores. More may take far fewer steps, but each costs more.
    x0 : array, optional
        A starting guess, of the shape of the solution. It never changes the problem.
    rtol : float, optional
        The relative tolerance: by default 1e-8 in double precision, and 1e-4 in single. ``rtol=0`` with `maxiter`
        asks for a fixed number of steps, and does not warn.
    atol : float, default 0
        Also stop when ``|b - A x| <= atol``.
    maxiter : int, default 10,000
        The most steps to take.
    M : matrix or operator, optional
        An approximate inverse of ``A``, of any kind. It is applied on the right, and does not change the stopping rule.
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
    >>> xinv.gmres([[0, 1], [2, 3]], [2, 8]).x.round(6)
    array([1., 2.])
    """
    options = Options.checked(rtol, atol, maxiter, callback, progress)
    return run(method_with(whole_number(restart, "restart", least=1)), A, b, x0, M, 0.0, device, options)
