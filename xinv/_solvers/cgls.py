"""Conjugate gradients for least squares (Hestenes and Stiefel, 1952)."""

from typing import Any, NamedTuple

from xinv._core.loop import Method
from xinv._core.options import Callback, Options
from xinv._core.protocols import LinearMap, Ops, Preconditioner, Scalar, Vector
from xinv._core.ranks import collective
from xinv._core.result import Result
from xinv._core.stopping import RUNNING, Log, Stop, record_least_squares
from xinv._core.system import Point
from xinv._solvers.differentiable import run


class State(NamedTuple):
    """``g = A'r`` and ``gamma = |M'g|^2``; q is work space."""

    x: Vector
    r: Vector
    g: Vector
    p: Vector
    q: Vector
    gamma: Scalar
    log: Log


def start(ops: Ops, A: LinearMap, M: Preconditioner, point: Point, log: Log) -> State:
    """The first direction is the preconditioned gradient."""
    z, gamma = M(point.g, point.g2)
    return State(point.x, point.r, point.g, ops.vector(z, A.shape[1]), ops.zeros(A.shape[0]), gamma, log)


def step(ops: Ops, A: LinearMap, M: Preconditioner, stop: Stop, s: State, *, conjugate: bool = True) -> State:
    """Minimise along p. The next direction is conjugate to it, or for steepest descent just the gradient."""
    q, q2 = A.apply(1.0, s.p, 0.0, s.q)
    alpha = ops.where((s.log.outcome == RUNNING) & ops.isfinite(q2), ops.div(s.gamma, q2), 0.0)
    x, x2, r, r2 = ops.descend(alpha, s.p, s.x, q, s.r)
    # The gradient is recomputed: a recurrence for it would lose six digits at condition 1e6.
    g, g2 = A.adjoint(1.0, r, 0.0, s.g)
    z, gamma = M(g, g2)
    beta, gain2 = ops.div(gamma, s.gamma), ops.div(q2, s.gamma)
    p, _ = ops.axpby(1.0, z, beta if conjugate else 0.0, s.p)
    log = record_least_squares(
        ops, s.log, stop, ops.sqrt(A.total(r2)), ops.sqrt(g2), ops.sqrt(gain2), x2, gamma, gain2, beta * gain2
    )
    return State(x, r, g, p, q, gamma, log)


METHOD = Method("cgls", True, start, step, products_per_step=2, lanczos=True)


@collective
def cgls(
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
    """Minimise ``|A x - b|^2 + damp^2 |x|^2`` by conjugate gradients, without forming ``A'A``.

    In exact arithmetic its iterates are those of `lsqr`, and it stops by the same rule.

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
    >>> xinv.cgls([[1, 2], [-4, 5], [-1, 3], [2, -7]], [5, 6, 5, -12]).x.round(6)
    array([1., 2.])
    """
    return run(METHOD, A, b, x0, M, damp, device, Options.checked(rtol, atol, maxiter, callback, progress))
