"""How far a Gauss-Newton step may go, and when the steps have ended."""

from dataclasses import dataclass
from typing import NamedTuple

ON_TARGET = 0.01
"""Chi-square within this share of N has met that rule."""
SMALL_REDUCTION = 0.02
"""A step that predicts less than this share of the objective is one of the last."""
STALL_GAIN = 0.01
"""Steps that close less than this share of the way to N are not worth taking."""

# The gain ratios below which a step was poor, above which it was good, and within which of 1 the problem is linear.
_POOR = 0.25
_GOOD = 0.7
_LINEAR = 0.01

# The share of chi-square at which a step aims: at first, where the problem is linear, and after poor steps.
_FIRST_SHARE = 0.3
_LEAST_SHARE = 1e-4
_LEAST_SHARE_AFTER_POOR = 0.1
_MOST_SHARE = 0.95

_FIRST_LM_DAMPING = 0.25  # The first poor step multiplies this, so that the step weighs as much as the model.
_LM_FACTOR = 4.0  # Its square, if the line search took under a quarter of the step.

# By these factors the rule's damping may fall in one step: after a poor one, a fair one, a good one and a linear one.
_FALL_AFTER_POOR = 1.2
_FALL_AFTER_FAIR = 1.5
_FALL_AFTER_GOOD = 3.0
_FALL_WHERE_LINEAR = 1e3

_SMALL_STEP = 1e-2  # Of the distance from the reference.
_STILL_SHRINKING = 0.95  # Of the last step. Steps that shrink this fast will vanish, and are followed until then.
_REDUCTION_BESIDE_KINK = 0.25
_STALL_STEPS = 6
_MOST_FAILURES = 3  # Each is held back harder than the last, so by then even a tiny step has not helped.


class Progress(NamedTuple):
    """What a step came to. The reductions are shares of the objective."""

    length: float
    """The part of the step that was taken."""
    gain_ratio: float
    """The actual reduction over that which the linearisation predicted for the whole step."""
    predicted_reduction: float
    actual_reduction: float
    step_over_tolerance: float
    """For the whole step."""
    relative_step: float
    """The part taken, over the distance from the reference."""
    reduced_chi2: float


@dataclass
class TrustRegion:
    """The three limits on the next step."""

    lm_damping: float = 0.0
    """As in the method of Levenberg and Marquardt: the penalty on the step, over that on the model."""
    share: float = _FIRST_SHARE
    """The share of the present chi-square at which the step aims."""
    least_damp: float = 0.0

    def update(self, progress: Progress, damp: float) -> None:
        """Tighten the limits after a poor step, and loosen them after a good one."""
        if progress.length < 1 or progress.gain_ratio < _POOR:
            factor = _LM_FACTOR if progress.length >= 1 / _LM_FACTOR else _LM_FACTOR**2
            self.lm_damping = factor * max(self.lm_damping, _FIRST_LM_DAMPING)
            self.share = min(max(self.share, _LEAST_SHARE_AFTER_POOR) ** 0.5, _MOST_SHARE)
            self.least_damp = damp / _FALL_AFTER_POOR
        elif progress.gain_ratio > _GOOD:
            is_linear = abs(progress.gain_ratio - 1) < _LINEAR
            self.lm_damping = self.lm_damping / _LM_FACTOR if self.lm_damping >= 1 else 0.0
            self.share = max(self.share**2, _LEAST_SHARE if is_linear else _FIRST_SHARE)
            self.least_damp = damp / (_FALL_WHERE_LINEAR if is_linear else _FALL_AFTER_GOOD)
        else:
            self.least_damp = damp / _FALL_AFTER_FAIR


def has_settled(steps: list[Progress], rule: float | str, ftol: float) -> bool:
    """Whether the steps have stopped gaining, as at a kink, where they never vanish.

    While they shrink, or gain what they predict, they are to go on.
    """
    last_two = steps[-2:]
    if len(steps) < 2 or any(step.actual_reduction > ftol or step.relative_step > _SMALL_STEP for step in last_two):
        return False
    before, last = last_two
    is_sound = last.length == 1 and last.gain_ratio >= _POOR
    if is_sound and last.step_over_tolerance < _STILL_SHRINKING * before.step_over_tolerance:
        return False
    if all(step.length == 1 and step.gain_ratio > _GOOD for step in last_two):
        return False
    if rule == "chi2":
        return abs(last.reduced_chi2 - 1) <= ON_TARGET
    # Beside a kink the linearisation keeps predicting something. Unlike a wrong one, it holds for short steps.
    are_short = all(step.relative_step <= _SMALL_STEP / 4 for step in last_two)
    is_beside_kink = are_short and max(before.gain_ratio, last.gain_ratio) >= _POOR
    least_predicted = min(step.predicted_reduction for step in steps[-4:])
    return least_predicted <= (_REDUCTION_BESIDE_KINK if is_beside_kink else SMALL_REDUCTION)


def has_stalled(steps: list[Progress]) -> bool:
    """Whether chi-square is still above N, and the last steps have hardly brought it nearer."""
    if len(steps) <= _STALL_STEPS:
        return False
    earlier = min(step.reduced_chi2 for step in steps[:-_STALL_STEPS])
    recent = min(step.reduced_chi2 for step in steps[-_STALL_STEPS:])
    return min(earlier, recent) > 1 + ON_TARGET and earlier - recent < STALL_GAIN * (earlier - 1)


def is_stuck(steps: list[Progress]) -> bool:
    """Whether no part of any of the last steps has helped."""
    return len(steps) >= _MOST_FAILURES and not any(step.length for step in steps[-_MOST_FAILURES:])
