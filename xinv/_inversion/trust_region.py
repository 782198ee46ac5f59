"""How far a Gauss-Newton step may go, and when the steps have ended."""

from dataclasses import dataclass
from typing import NamedTuple

ON_TARGET, SMALL_PROMISE, STALL_GAIN = 0.01, 0.02, 0.01
_POOR, _GOOD = 0.25, 0.7
_FIRST_SHARE, _LEAST_SHARE, _MOST_SHARE = 0.3, 1e-4, 0.95
_SMALL_STEP, _KINK_PROMISE = 1e-2, 0.25
_STALL_STEPS, _MOST_FAILURES = 6, 3


class Progress(NamedTuple):
    """What a step came to. The promise and the gain are shares of the objective."""

    length: float
    """The part of the step that was taken."""
    agreement: float
    """The gain, over what the linearisation promised."""
    promise: float
    gain: float
    stride: float
    """The whole step, over the tolerance."""
    reach: float
    """The part taken, over the distance from the reference."""
    reduced_chi2: float


@dataclass
class Trust:
    """How far the next step may go."""

    caution: float = 0.0
    """The penalty on the step over that on the model."""
    share: float = _FIRST_SHARE
    """Of chi-square, at which it aims."""
    least_damp: float = 0.0

    def learn(self, agreement: float, length: float, damp: float) -> None:
        self.least_damp = damp / 1.5
        if length < 1 or agreement < _POOR:
            self.caution = max(self.caution, 0.25) * (4.0 if length >= 0.25 else 16.0)
            self.share, self.least_damp = min(max(self.share, 0.1) ** 0.5, _MOST_SHARE), damp / 1.2
        elif agreement > _GOOD:
            is_linear = abs(agreement - 1) < 0.01
            self.caution = self.caution / 4 * (self.caution >= 1)
            self.share = max(self.share**2, _LEAST_SHARE if is_linear else _FIRST_SHARE)
            self.least_damp = damp / (1e3 if is_linear else 3.0)


def has_settled(steps: list[Progress], rule: float | str, calm: float) -> bool:
    """At a kink the steps never vanish, but they stop gaining. While they shrink, or gain what they promise, go on."""
    if len(steps) < 2 or not all(step.gain <= calm and step.reach <= _SMALL_STEP for step in steps[-2:]):
        return False
    before, last = steps[-2:]
    is_shrinking = last.length == 1 and last.agreement >= _POOR and last.stride < 0.95 * before.stride
    if is_shrinking or all(step.length == 1 and step.agreement > _GOOD for step in steps[-2:]):
        return False
    if rule == "chi2":
        return abs(last.reduced_chi2 - 1) <= ON_TARGET
    # Beside a kink the linearisation keeps promising something. Unlike a wrong one, it holds for short steps.
    is_beside_kink = (
        all(4 * step.reach <= _SMALL_STEP for step in steps[-2:]) and max(before.agreement, last.agreement) >= _POOR
    )
    return min(step.promise for step in steps[-4:]) <= (_KINK_PROMISE if is_beside_kink else SMALL_PROMISE)


def has_stalled(steps: list[Progress]) -> bool:
    if len(steps) <= _STALL_STEPS:
        return False
    earlier, recent = (
        min(step.reduced_chi2 for step in part) for part in (steps[:-_STALL_STEPS], steps[-_STALL_STEPS:])
    )
    return min(earlier, recent) > 1 + ON_TARGET and earlier - recent < STALL_GAIN * (earlier - 1)


def is_stuck(steps: list[Progress]) -> bool:
    return len(steps) >= _MOST_FAILURES and not any(step.length for step in steps[-_MOST_FAILURES:])
