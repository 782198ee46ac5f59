"""The one line search."""

from collections.abc import Callable

from xinv._core.protocols import Ops, Scalar


def backtrack(ops: Ops, helps: Callable[[float], Scalar], first: float, shrink: float, trials: int) -> Scalar:
    """The first of some ever shorter step lengths that helps, or 0. A device tries them all, rather than wait."""
    accepted: Scalar = 0.0
    for trial in range(trials):
        length = first * shrink**trial
        accepted = ops.where((accepted == 0.0) & helps(length), length, accepted)
        if not ops.might_hold(accepted == 0.0):
            break
    return accepted
