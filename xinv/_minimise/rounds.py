"""What the methods with Newton steps share: when their rounds end, and with what verdict."""

from xinv._core.protocols import Ops, Scalar
from xinv._core.result import Status
from xinv._objective.optimality import Check

MOST_ROUNDS = 1000
"""Newton's method needs tens. This many mean that it is not converging."""

_NEAR_TARGET = 2.0  # A gradient within this factor of its target is not worth another round.
_OVERSHOOT = 0.3  # An inner solve aims at this share of the target, since its residual only estimates the gradient.


def is_finished(check: Check, earlier_over_target: float) -> Scalar:
    """Whether the gradient is within the tolerance, and is either near its target or has stopped halving."""
    has_slowed = check.over_target > earlier_over_target / 2
    return (check.over_tolerance <= 1.0) & ((check.over_target <= _NEAR_TARGET) | has_slowed)


def reduction_to_target(ops: Ops, check: Check) -> Scalar:
    """The factor by which an inner solve must shrink the gradient for it to meet the target. It is at most a tenth."""
    return ops.div(_OVERSHOOT, ops.maximum(check.over_target, 10 * _OVERSHOOT))


def verdict(over_tolerance: float, rounding_ratio: float, *, is_out_of_steps: bool) -> Status:
    """The status of an iterate at which the rounds have ended."""
    if max(over_tolerance, rounding_ratio) <= 1:
        return Status.CONVERGED
    return Status.MAX_ITERATIONS if is_out_of_steps else Status.STAGNATED
