"""Restarted and flexible GMRES (Saad and Schultz, 1986; Saad, 1993).

A cycle is one run of the loop, which forms x only at its end. A step needs no rotations of the Hessenberg matrix. It
keeps the direction of the residual as a vector, and the inner product of that with ``A v`` is the entry that the next
rotation would act on.
"""

from functools import cache, partial
from typing import Any, NamedTuple

from xinv._core.checks import whole_number
from xinv._core.loop import Method
from xinv._core.options import Callback, Options
from xinv._core.protocols import LinearMap, Ops, Preconditioner, Scalar, Vector
from xinv._core.result import Result
from xinv._core.stopping import PAUSED, RUNNING, SINGULAR, Log, Stop, record_square
from xinv._core.system import Point, System
from xinv._solvers.differentiable import run
from xinv._solvers.field import Field
from xinv_portable.arnoldi import Cycle

_SHORT = 1 << 11  # Vectors whose second pass of Gram-Schmidt costs too little to be worth avoiding.


class State(NamedTuple):
    """``x`` and ``beta = |r|`` are those at the start of the cycle, v is its latest vector, and w is work space."""

    x: Vector
    beta: Scalar
    v: Vector
    w: Vector
    direction: Vector
    """Of the residual, with unit length."""
    share: Scalar
    """The residual's norm over beta."""
    loss: Scalar
    """Of orthogonality: the largest cosine so far between a new vector and the residual, which should be zero."""
    rows: Scalar
    """Of the basis, that are in use."""
    cycle: Cycle
    images: Cycle | None
    """Of the basis under M, from their second row on. A function may differ from call to call, so they are kept."""
    log: Log


def step(at_end: float, field: Field, ops: Ops, A: LinearMap, M: Preconditioner, stop: Stop, s: State) -> State:
    """Orthogonalise the next product against the whole basis, and find the least residual over that."""
    where, is_running = ops.where, s.log.outcome == RUNNING
    z, _ = M(s.v, 1.0)
    w, real_part = A.apply(1.0, z, 0.0, s.w, s.direction)
    diagonal = field.inner(s.direction, w, real_part)
    # One pass magnifies the loss by as much as it shortens w. A second follows if that could exceed sqrt(eps).
    risky_share = 2.0 if w.shape[0] <= _SHORT else (s.loss + stop.eps) * (s.loss + stop.eps) * (1 / stop.eps)
    found = ops.orthogonalise(s.cycle.basis, s.cycle.basis, where(is_running, s.rows, 0.0), w, risky_share)
    whole, below = ops.sqrt(found.before), ops.sqrt(found.square)
    pivot = ops.hypot(field.size(diagonal), below)
    is_sound = is_running & (pivot > 4 * stop.eps * whole) & ops.isfinite(whole)  # A lesser pivot would blow x up.
    place, images, v = where(is_sound, s.rows, 0.0), s.images, s.v
    if images is not None:
        images, v, _ = ops.extend(images, place, found._replace(vector=z, square=1.0), v, z)
    cycle, v, overlap = ops.extend(s.cycle, place, found, v, s.direction)
    cosine, sine = diagonal.scaled(ops.div(1.0, pivot)), ops.div(below, pivot)
    direction, _ = field.combine(cosine.conjugate(), v, -sine, s.direction)
    share = where(is_sound, where(below > stop.eps * whole, sine * s.share, 0.0), s.share)
    is_over = (s.rows >= cycle.hessenberg.shape[1]) & (s.log.remaining > 1.0)
    trouble = where(is_sound, where(is_over, at_end, RUNNING), SINGULAR if at_end == PAUSED else at_end)
    log = record_square(ops, s.log, stop, share * s.beta, share <= stop.eps, trouble, whole)
    loss = ops.maximum(s.loss, abs(overlap))
    return State(s.x, s.beta, v, found.vector, direction, share, loss, s.rows + 1.0, cycle, images, log)


@cache
def method_with(restart: int, at_end: float = PAUSED) -> Method:
    """``at_end`` is the outcome of a cycle that has not converged."""

    def bind(system: System) -> Method:
        ops, length = system.ops, system.A.shape[0]
        size = min(restart, length)

        def start(ops: Ops, A: LinearMap, M: Preconditioner, point: Point, log: Log) -> State:
            beta, one = ops.sqrt(point.r2), ops.scalar(1.0)
            v, _ = ops.axpby(0.0, point.r, ops.div(1.0, beta), point.r)
            cycle = Cycle.begun(ops, v, size, system.spent and system.spent.cycle)
            images = Cycle.begun(ops, v, size, system.spent and system.spent.images) if system.M_may_vary else None
            return State(
                point.x, beta, v, ops.zeros(length), ops.vector(v, length), one, 0 * one, one, cycle, images, log
            )

        def iterate(s: State) -> Vector:
            knows_count = ops.backend.on_host and not ops.in_graph
            steps = min(int(ops.read(s.rows).max()), size) if knows_count else size
            if s.images is None:
                move, _ = system.M(s.cycle.combination(ops, steps), 1.0)
            else:
                move = s.cycle._replace(basis=s.images.basis[:, 1:, :]).combination(ops, steps)
            return ops.axpby(s.beta, move, 1.0, ops.vector(s.x, length))[0]

        return method._replace(start=start, step=partial(step, at_end, Field(ops, length)), iterate=iterate)

    unbound: Any = None
    method = Method("gmres", False, unbound, unbound, 1, is_definite=False, is_hermitian=False, bind=bind)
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
        A function need not be linear, so it can be an inner solve. The cycle then stores twice the vectors.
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
