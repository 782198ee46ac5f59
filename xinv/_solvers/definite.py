"""What CG and steepest descent share: the guards for a matrix that must be Hermitian positive definite."""

from typing import Any, NamedTuple

from xinv._core.protocols import Ops, Scalar, Vector
from xinv._core.stopping import BAD_PRECONDITIONER, INDEFINITE, RUNNING, Log, Stop, record_square
from xinv._core.system import System
from xinv._operators.adjoint_check import adjoint_tolerance


class Drift(NamedTuple):
    """Gauges the rounding error in the recurred residual: about eps times the norm times the distance travelled.

    Both are in the preconditioner's metric, so that a badly scaled matrix with a fitting M is not cut short.
    """

    norm: Scalar
    travel2: Scalar


def no_drift(ops: Ops) -> Drift:
    """The gauge at the start of a run."""
    return Drift(ops.scalar(0.0), ops.scalar(0.0))


def step_length(ops: Ops, log: Log, rho: Scalar, curvature: Scalar) -> Scalar:
    """The exact line search; zero in a column that has stopped or is about to."""
    return ops.where((log.outcome == RUNNING) & (curvature > 0.0) & (rho > 0.0), ops.div(rho, curvature), 0.0)


def record(
    ops: Ops, s: Any, stop: Stop, alpha: Scalar, p2: Scalar, curvature: Scalar, r2: Scalar, rho: Scalar
) -> tuple[Drift, Log]:
    """Log a step of length ``alpha``, along a direction whose squared length in that metric is ``p2``."""
    pivot2 = ops.div(1.0, alpha)
    norm = ops.maximum(s.drift.norm, pivot2)
    travel2 = s.drift.travel2 + alpha * alpha * p2
    settled = (rho > 0.0) & (rho <= stop.eps * stop.eps * norm * norm * travel2)
    trouble = ops.where(
        (rho > 0.0) & (s.rho > 0.0), ops.where(curvature > 0.0, RUNNING, INDEFINITE), BAD_PRECONDITIONER
    )
    factor = pivot2, pivot2 * ops.div(rho, s.rho)
    return Drift(norm, travel2), record_square(
        ops, s.log, stop, ops.sqrt(r2), settled, trouble, curvature + rho, *factor
    )


def asymmetry(system: System, x: Vector) -> Scalar:
    """By how much more than rounding ``<b, A y>`` differs from ``<y, A b>``, for a y made of x and ``A b``.

    Random vectors would also condemn a matrix that is symmetric on the space that matters, as with Dirichlet rows.
    """
    ops, b, size = system.ops, system.b, system.A.shape[0]
    Ab, Ab2 = system.A.apply(1.0, b, 0.0, ops.zeros(size))
    y, _ = ops.axpby(ops.div(1.0, ops.sqrt(ops.dot(x, x))), x, 0.0, ops.zeros(size))
    y, y2 = ops.axpby(ops.div(2.0, ops.sqrt(Ab2)), Ab, 1.0, y)
    _, b_Ay = system.A.apply(1.0, y, 0.0, ops.zeros(size), b)
    system.products += 2 * ops.columns
    scale = ops.sqrt(y2 * ops.maximum(Ab2, ops.dot(b, b)))
    return abs(b_Ay - ops.dot(y, Ab)) - adjoint_tolerance(ops.dtype) * scale
