"""MINRES (Paige and Saunders, 1975). The Lanczos matrix of a Hermitian A is real, and so are all its scalars."""

from typing import Any, NamedTuple

from xinv._core.loop import Method
from xinv._core.options import Callback, Options
from xinv._core.protocols import LinearMap, Ops, Preconditioner, Scalar, Vector
from xinv._core.result import Result
from xinv._core.stopping import BAD_PRECONDITIONER, RUNNING, SINGULAR, Log, Stop, record_square
from xinv._core.system import Point, unpreconditioned
from xinv._solvers.definite import Drift, asymmetry, no_drift
from xinv._solvers.differentiable import run


class Lanczos(NamedTuple):
    """The last two vectors, unnormalised, with their lengths in the preconditioner's metric. ``z = M v``."""

    old: Vector
    old_beta: Scalar
    v: Vector
    beta: Scalar
    z: Vector
    beta2: Scalar


class Directions(NamedTuple):
    """The last two, each times its pivot gamma, and the inner products of the directions themselves."""

    old: Vector
    old_gamma: Scalar
    w: Vector
    gamma: Scalar
    old2: Scalar
    cross: Scalar
    w2: Scalar


class State(NamedTuple):
    """The names are the paper's. The residual is kept only under a preconditioner, where ``phibar`` is not its norm."""

    x: Vector
    r: Vector | None
    basis: Lanczos
    directions: Directions
    cos: Scalar
    sin: Scalar
    deltabar: Scalar
    epsilon: Scalar
    phibar: Scalar
    drift: Drift
    log: Log


def start(ops: Ops, A: LinearMap, M: Preconditioner, point: Point, log: Log) -> State:
    """The first Lanczos vector is the residual."""
    size, zero = A.shape[0], ops.scalar(0.0)
    r, (z, beta2) = None if M is unpreconditioned else ops.vector(point.r, size), M(point.r, point.r2)
    basis = Lanczos(ops.zeros(size), zero, point.r, beta := ops.sqrt(abs(beta2)), z, beta2)
    directions = Directions(ops.zeros(size), zero, ops.zeros(size), zero, zero, zero, zero)
    return State(point.x, r, basis, directions, ops.scalar(-1.0), zero, zero, zero, beta, no_drift(ops), log)


def step(ops: Ops, A: LinearMap, M: Preconditioner, stop: Stop, s: State) -> State:
    """Extend the tridiagonal matrix, rotate its new entry away, and move x."""
    div, where, b, d = ops.div, ops.where, s.basis, s.directions
    v, curvature = A.apply(div(1.0, b.beta), b.z, -div(b.beta, b.old_beta), b.old, b.z)
    alpha = div(curvature, b.beta)
    delta, gammabar = s.cos * s.deltabar + s.sin * alpha, s.sin * s.deltabar - s.cos * alpha
    w, _ = ops.axpby(div(1.0, b.beta), b.z, -div(s.epsilon, d.old_gamma), d.old)
    old_w, w = ops.swap(ops.axpby(-div(delta, d.gamma), d.w, 1.0, w)[0], d.w)
    v, v2 = ops.axpby(-div(alpha, b.beta), b.v, 1.0, v)
    old_v, v = ops.swap(v, b.v)
    z, beta2 = M(v, v2)

    beta = ops.sqrt(abs(beta2))
    gamma, norm = ops.hypot(gammabar, beta), ops.maximum(s.drift.norm, ops.hypot(alpha, beta))
    # Where the space is exhausted, rounding may leave a square of either sign.
    is_definite = (b.beta2 > 0.0) & (beta2 >= -stop.eps * norm * norm)
    trouble = where(is_definite, where(gamma > 4 * stop.eps * norm, RUNNING, SINGULAR), BAD_PRECONDITIONER)
    moves = (s.log.outcome == RUNNING) & (trouble == RUNNING) & ops.isfinite(gamma)
    cos, sin = where(moves, div(gammabar, gamma), 0.0), where(moves, div(beta, gamma), 1.0)
    phi, phibar = cos * s.phibar, sin * s.phibar
    x, _ = ops.axpby(where(moves, div(phi, gamma), 0.0), w, 1.0, s.x)
    r, residual = s.r, phibar
    if r is not None:
        r, r2 = ops.axpby(where(moves, -div(phi, gamma), 0.0), v, sin * sin, r)
        residual = ops.sqrt(r2)

    cross = -div(delta * d.w2 + s.epsilon * d.cross, gamma)
    w2 = div(1.0 + delta * (delta * d.w2 + 2.0 * s.epsilon * d.cross) + s.epsilon * s.epsilon * d.old2, gamma * gamma)
    drift = Drift(norm, s.drift.travel2 + where(moves, phi * phi * w2, 0.0))
    settled = moves & (phibar * phibar <= stop.eps * stop.eps * norm * norm * drift.travel2)
    log = record_square(ops, s.log, stop, residual, settled, trouble, gamma)
    basis, directions = Lanczos(old_v, b.beta, v, beta, z, beta2), Directions(old_w, d.gamma, w, gamma, d.w2, cross, w2)
    return State(x, r, basis, directions, cos, sin, -s.cos * beta, s.sin * beta, phibar, drift, log)


METHOD = Method("minres", False, start, step, products_per_step=1, asymmetry=asymmetry, is_definite=False)


def minres(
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
    """Solve ``A x = b`` for a Hermitian ``A``, which may be indefinite, by MINRES.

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
        A Hermitian positive definite preconditioner. It does not change the stopping rule.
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
    >>> xinv.minres([[0, 1], [1, 3]], [2, 7]).x.round(6)
    array([1., 2.])
    """
    options = Options.checked(rtol, atol, maxiter, callback, progress)
    return run(METHOD, A, b, x0, M, 0.0, device, options)
