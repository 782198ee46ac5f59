"""LSMR (Fong and Saunders, 2011). Damping is part of A, so two rotations a step are enough."""

from typing import Any, NamedTuple

from xinv._core.loop import Method
from xinv._core.options import Callback, Options
from xinv._core.protocols import LinearMap, Ops, Preconditioner, Scalar, Vector
from xinv._core.ranks import collective
from xinv._core.result import Result
from xinv._core.stopping import RUNNING, Log, Stop, record_least_squares
from xinv._core.system import Point, unpreconditioned
from xinv._solvers.differentiable import run
from xinv._spectrum import golub_kahan


class State(NamedTuple):
    """The names are the paper's, apart from three.

    LSMR's residual is ``sbar^2`` times its last one, plus ``cbar^2`` times LSQR's. That gives its norm from LSQR's,
    ``phibar``, and the distance between the two, ``gap``. It also gives ``g = A'r``, which is kept only under a
    preconditioner, where ``zetabar`` is the norm of ``M'g`` instead.
    """

    x: Vector
    h: Vector
    hbar: Vector
    g: Vector | None
    basis: golub_kahan.Bidiagonalisation
    alphabar: Scalar
    zetabar: Scalar
    rho_rhobar: Scalar
    cbar: Scalar
    sbar: Scalar
    phibar: Scalar
    gap: Scalar
    log: Log


def start(ops: Ops, A: LinearMap, M: Preconditioner, point: Point, log: Log) -> State:
    """The first direction is the first right vector."""
    size, zero, one = A.shape[1], ops.scalar(0.0), ops.scalar(1.0)
    g = None if M is unpreconditioned else ops.vector(point.g, size)
    basis = golub_kahan.start(ops, M, point)
    alpha, beta = basis.alpha, basis.beta
    h, _ = ops.axpby(ops.div(1.0, alpha), basis.z, 0.0, ops.zeros(size))
    return State(point.x, h, ops.zeros(size), g, basis, alpha, alpha * beta, one, one, zero, beta, zero, log)


def step(ops: Ops, A: LinearMap, M: Preconditioner, stop: Stop, s: State) -> State:
    """Extend the bidiagonal matrix, update its two factorisations, and move x."""
    div, hypot = ops.div, ops.hypot
    basis = golub_kahan.step(ops, A, M, s.basis)
    alpha, beta = basis.alpha, basis.beta

    rho = hypot(s.alphabar, beta)
    cos, sin = div(s.alphabar, rho), div(beta, rho)
    theta, alphabar = sin * alpha, cos * alpha

    thetabar, rhobar = s.sbar * rho, hypot(s.cbar * rho, theta)
    cbar, sbar = div(s.cbar * rho, rhobar), div(theta, rhobar)
    zeta, zetabar = cbar * s.zetabar, -sbar * s.zetabar

    length = ops.where((s.log.outcome == RUNNING) & ops.isfinite(alpha + beta), div(zeta, rho * rhobar), 0.0)
    hbar, _ = ops.axpby(1.0, s.h, -div(thetabar * rho, s.rho_rhobar), s.hbar)
    h, _ = ops.axpby(div(1.0, alpha), basis.z, -div(theta, rho), s.h)
    x, x2 = ops.axpby(length, hbar, 1.0, s.x)

    phibar, gap = -sin * s.phibar, sbar * sbar * hypot(s.gap, cos * s.phibar)
    g, normal = s.g, abs(zetabar)
    if g is not None:
        g, g2 = ops.axpby(cbar * cbar * cos * phibar, basis.v, sbar * sbar, g)
        normal = ops.sqrt(g2)
    residual, gain = hypot(phibar, gap), hypot(s.basis.alpha, beta)
    log = record_least_squares(ops, s.log, stop, residual, normal, gain, x2, alpha, rho * rho, theta * theta)
    return State(x, h, hbar, g, basis, alphabar, zetabar, rho * rhobar, cbar, sbar, phibar, gap, log)


METHOD = Method("lsmr", True, start, step, products_per_step=2, lanczos=True)


@collective
def lsmr(
    A: Any,
    b: Any,
    *,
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
    """Minimise ``|A x - b|^2 + damp^2 |x|^2`` by LSMR, for any ``A``.

    It stops by the rule of `lsqr`. The norm of ``A'r`` falls at every step, so it can stop a little sooner.

    Parameters
    ----------
    A : matrix or operator
        Anything that `asoperator` takes.
    b : array of shape (m,) or (m, k)
        The right-hand side. Several columns are solved together, and stop separately.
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
    >>> xinv.lsmr([[1, 2], [-4, 5], [-1, 3], [2, -7]], [5, 6, 5, -12]).x.round(6)
    array([1., 2.])
    """
    return run(METHOD, A, b, x0, M, damp, device, Options.checked(rtol, atol, maxiter, callback, progress))
