"""LSQR (Paige and Saunders, 1982). Damping is part of A, so one rotation a step is enough."""

from typing import Any, NamedTuple

from xinv._core.loop import Method
from xinv._core.options import Callback, Options
from xinv._core.protocols import LinearMap, Ops, Preconditioner, Scalar, Vector
from xinv._core.ranks import collective
from xinv._core.result import Result
from xinv._core.stopping import RUNNING, Log, Stop, record_least_squares
from xinv._core.system import Point
from xinv._solvers.differentiable import run
from xinv._spectrum import golub_kahan


class State(NamedTuple):
    """The names are the paper's."""

    x: Vector
    w: Vector
    basis: golub_kahan.Bidiagonalisation
    rhobar: Scalar
    phibar: Scalar
    log: Log


def start(ops: Ops, A: LinearMap, M: Preconditioner, point: Point, log: Log) -> State:
    """The first direction is the first right vector."""
    basis = golub_kahan.start(ops, M, point)
    w, _ = ops.axpby(ops.div(1.0, basis.alpha), basis.z, 0.0, ops.zeros(A.shape[1]))
    return State(point.x, w, basis, basis.alpha, basis.beta, log)


def step(ops: Ops, A: LinearMap, M: Preconditioner, stop: Stop, s: State) -> State:
    """Extend the bidiagonal matrix, rotate its new entry away, and move x."""
    div = ops.div
    basis = golub_kahan.step(ops, A, M, s.basis)
    alpha, beta = basis.alpha, basis.beta

    rho = ops.hypot(s.rhobar, beta)
    cos, sin = div(s.rhobar, rho), div(beta, rho)
    theta, rhobar = sin * alpha, -cos * alpha
    phi, phibar = cos * s.phibar, sin * s.phibar

    length = ops.where((s.log.outcome == RUNNING) & ops.isfinite(beta), div(phi, rho), 0.0)
    x, x2, w = ops.advance(length, s.x, div(1.0, alpha), basis.z, -div(theta, rho), s.w)
    normal, gain = phibar * abs(cos) * basis.v_norm, ops.hypot(s.basis.alpha, beta)
    log = record_least_squares(ops, s.log, stop, phibar, normal, gain, x2, alpha, rho * rho, theta * theta)
    return State(x, w, basis, rhobar, phibar, log)


METHOD = Method("lsqr", True, start, step, products_per_step=2, lanczos=True)


@collective
def lsqr(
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
    """Minimise ``|A x - b|^2 + damp^2 |x|^2`` by LSQR, for any ``A``.

    With ``r = b - A x``, it stops at ``|r| <= max(rtol |b|, atol)`` or ``|A'r - damp^2 x| <= rtol |A| |r|``, with the
    damping rows counted in the norms. Without `x0` and `M`, it finds the shortest of several minimisers.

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
    >>> xinv.lsqr([[1, 2], [-4, 5], [-1, 3], [2, -7]], [5, 6, 5, -12]).x.round(6)
    array([1., 2.])
    """
    return run(METHOD, A, b, x0, M, damp, device, Options.checked(rtol, atol, maxiter, callback, progress))
