"""Conjugate gradients (Hestenes and Stiefel, 1952)."""

from typing import Any, NamedTuple

from xinv._core.loop import Method
from xinv._core.options import Callback, Options
from xinv._core.protocols import LinearMap, Ops, Preconditioner, Scalar, Vector
from xinv._core.result import Result
from xinv._core.stopping import Log, Stop
from xinv._core.system import Point
from xinv._solvers import definite
from xinv._solvers.differentiable import run


class State(NamedTuple):
    """``rho = <r, M r>``; ``p2`` is the squared length of p in the preconditioner's metric; q is work space."""

    x: Vector
    r: Vector
    p: Vector
    q: Vector
    rho: Scalar
    p2: Scalar
    drift: definite.Drift
    log: Log


def start(ops: Ops, A: LinearMap, M: Preconditioner, point: Point, log: Log) -> State:
    """The first direction is the preconditioned residual."""
    size = A.shape[0]
    z, rho = M(point.r, point.r2)
    return State(point.x, point.r, ops.vector(z, size), ops.zeros(size), rho, rho, definite.no_drift(ops), log)


def step(ops: Ops, A: LinearMap, M: Preconditioner, stop: Stop, s: State) -> State:
    """Minimise along p, and make the next direction conjugate to it."""
    q, curvature = A.apply(1.0, s.p, 0.0, s.q, s.p)
    alpha = definite.step_length(ops, s.log, s.rho, curvature)
    r, r2 = ops.axpby(-alpha, q, 1.0, s.r)
    z, rho = M(r, r2)
    beta = ops.div(rho, s.rho)
    x, _, p = ops.advance(alpha, s.x, 1.0, z, beta, s.p)
    drift, log = definite.record(ops, s, stop, alpha, s.p2, curvature, r2, rho)
    return State(x, r, p, q, rho, rho + beta * beta * s.p2, drift, log)


METHOD = Method("cg", False, start, step, products_per_step=1, asymmetry=definite.asymmetry, lanczos=True)


def cg(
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
    """Solve ``A x = b`` for a Hermitian positive definite ``A``, by conjugate gradients.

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
    >>> xinv.cg([[4, 1], [1, 3]], [6, 7]).x.round(6)
    array([1., 2.])
    """
    return run(METHOD, A, b, x0, M, 0.0, device, Options.checked(rtol, atol, maxiter, callback, progress))
