"""BiCGStab (van der Vorst, 1992), with two guards against its breakdowns.

The shadow residual has a random part, so that no structure in A or b can make it orthogonal to what matters. And where
the second half-step would nearly vanish, it is lengthened (Sleijpen and van der Vorst, 1995).
"""

from functools import partial
from typing import Any, NamedTuple

from xinv._core.loop import Method
from xinv._core.options import Callback, Options
from xinv._core.protocols import LinearMap, Ops, Preconditioner, Scalar, Vector
from xinv._core.random import random_vector, stream
from xinv._core.result import Result
from xinv._core.stopping import PAUSED, RUNNING, Log, Stop, record_square
from xinv._core.system import Point, System
from xinv._solvers.differentiable import run
from xinv._solvers.field import Field, Number

_LEAST_COSINE, _SAFE_COSINE = 1e-4, 0.7  # Lengthening more often than this slows ill-conditioned problems.
_BLOW_UP = -0.75  # A run is lost once its residual is eps to this power times its least.


class Record(NamedTuple):
    """The least and the greatest residual of the run, and the steps since the least."""

    least: Scalar
    most: Scalar
    waited: Scalar


class State(NamedTuple):
    """``rho = <shadow, r>``, and v and t are work space."""

    x: Vector
    r: Vector
    shadow: Vector
    p: Vector
    v: Vector
    t: Vector
    rho: Number
    record: Record
    log: Log


def start(
    field: Field, noise: Vector | None, ops: Ops, A: LinearMap, M: Preconditioner, point: Point, log: Log
) -> State:
    """The first direction is the residual."""
    size, r = A.shape[0], point.r
    shadow = ops.zeros(size) if noise is None else ops.vector(noise, size)
    shadow, real = ops.axpby(ops.div(1.0, ops.sqrt(point.r2)), r, size**-0.5, shadow, r)
    rho, record = field.inner(shadow, r, real), Record(log.residual, log.residual, ops.scalar(0.0))
    return State(point.x, r, shadow, ops.vector(r, size), ops.zeros(size), ops.zeros(size), rho, record, log)


def step(field: Field, system: System, ops: Ops, A: LinearMap, M: Preconditioner, stop: Stop, s: State) -> State:
    """A step of biconjugate gradients, and then one that minimises the residual."""
    running, (z, _) = s.log.outcome == RUNNING, M(s.p, 1.0)
    v, real = A.apply(1.0, z, 0.0, s.v, s.shadow)
    sigma = field.inner(s.shadow, v, real)
    alpha = field.where(running & ops.isfinite(field.size(sigma)), field.div(s.rho, sigma))
    x, _ = field.add(alpha, z, s.x)
    r, r2 = field.add(alpha.scaled(-1.0), v, s.r)
    t, omega, t2, is_open = s.t, alpha.scaled(0.0), 0.0 * r2, ops.sqrt(r2) > stop.residual
    if ops.might_hold(is_open):
        z, _ = M(r, r2)
        t, t2 = A.apply(1.0, z, 0.0, s.t)
        omega = field.where(running & is_open & ops.isfinite(t2), _second_length(field, ops, t, t2, r, r2))
        x, _ = field.add(omega, z, x)
        r, r2 = field.add(omega.scaled(-1.0), t, r)
    else:
        system.products -= ops.columns
    rho, residual = field.inner(s.shadow, r, ops.dot(s.shadow, r)), ops.sqrt(r2)
    beta = field.where(running, field.div(rho, s.rho).times(field.div(alpha, omega)))
    p = field.add_to_multiple(r, beta, field.add(omega.scaled(-1.0), v, s.p)[0])

    is_best, (least, most, waited) = residual < s.record.least, s.record
    record = Record(
        ops.where(is_best, residual, least), ops.maximum(most, residual), ops.where(is_best, 0.0, waited + 1.0)
    )
    # In exact arithmetic it ends within n steps, so far more without a gain are in vain.
    is_lost = (field.size(beta) == 0.0) | (residual > stop.eps**_BLOW_UP * least) | (waited > 20.0 * A.shape[0] + 200)
    trouble = ops.where(is_lost & (s.log.remaining > 1.0), PAUSED, RUNNING)
    log = record_square(ops, s.log, stop, residual, residual <= stop.eps * most, trouble, field.size(sigma) + t2)
    return State(x, r, s.shadow, p, v, t, rho, record, log)


def _second_length(field: Field, ops: Ops, t: Vector, t2: Scalar, r: Vector, r2: Scalar) -> Number:
    overlap = field.inner(t, r, ops.dot(t, r))
    size = field.size(overlap)
    phase = field.where(size > 0.0, overlap.scaled(ops.div(1.0, size)), 1.0)
    most = ops.sqrt(t2 * r2)
    return phase.scaled(ops.div(ops.where(size < _LEAST_COSINE * most, _SAFE_COSINE * most, size), t2))


def method_with(*, random_shadow: bool) -> Method:
    """Without a random part, the shadow is the textbook's."""

    def bind(system: System) -> Method:
        ops, size = system.ops, system.A.shape[0]
        field, noise = Field(ops, size), random_vector(ops, size, stream(0, "shadow")) if random_shadow else None
        return method._replace(start=partial(start, field, noise), step=partial(step, field, system))

    unbound: Any = None
    method = Method("bicgstab", False, unbound, unbound, 2, is_definite=False, is_hermitian=False, bind=bind)
    return method


METHOD = method_with(random_shadow=True)


def bicgstab(
    A: Any,
    b: Any,
    *,
    x0: Any = None,
    rtol: float | None = None,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callback | None = None,
    device: str | None = None,
    progress: bool = False,
) -> Result:
    """Solve ``A x = b`` for any square ``A``, by BiCGStab. A step takes two products, and stores no basis.

    It stops at ``|b - A x| <= max(rtol |b|, atol)``.

    Parameters
    ----------
    A : matrix or operator
        Anything that `asoperator` takes.
    b : array of shape (m,) or (m, k)
        The right-hand side. Several columns are solved together, and stop separately.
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
    >>> xinv.bicgstab([[0, 1], [2, 3]], [2, 8]).x.round(6)
    array([1., 2.])
    """
    options = Options.checked(rtol, atol, maxiter, callback, progress)
    return run(METHOD, A, b, x0, M, 0.0, device, options)
