"""How a corner of the loss is rounded off for Newton's method: within a threshold that comes down gradually."""

import math

from xinv._minimise import table
from xinv._objective.objective import Objective

_NEAR_L1 = 1.1  # A loss of a lower power has a corner that is nearly as sharp as that of l1.
_ROUGH_EXPONENT = 0.375  # It turns the default tolerance of 1e-8 into 1e-3, which gives the objective to about 1e-4.
_SHRINK = 3.0  # From one threshold to the next. The last solution is then still near enough for Newton's method.
_LEAST_SHARE = 1e-4  # Of the residuals' spread: the most that the floor for exact fits may raise the threshold to.


def is_rough(objective: Objective) -> bool:
    """Whether the last digits would cost far more than all the others, and are done without."""
    is_large = objective.problem.A.shape[1] > table.FULL_ACCURACY_NEAR_L1_UP_TO
    return objective.loss.power_at_zero < _NEAR_L1 and is_large


def working_tolerance(objective: Objective, tolerance: float) -> float:
    """The tolerance for the gradient, and for the threshold over the residuals' spread."""
    return float(tolerance**_ROUGH_EXPONENT if is_rough(objective) else tolerance)


def last_threshold(objective: Objective, spread: float, tolerance: float) -> float:
    """The threshold of the answer, for residuals of this spread. It is 0 for a loss without a corner."""
    if not objective.loss.has_corner:
        return 0.0
    context = objective.problem.context
    # The data are of order one. If they can be fitted exactly, the spread shrinks with the threshold, down to rounding.
    floor = max(min(0.1 * context.rtol, _LEAST_SHARE * spread), 10 * context.eps)
    return max(floor, spread * working_tolerance(objective, tolerance))


class Continuation:
    """The threshold during one solve. It starts at the spread of the residuals."""

    def __init__(self, objective: Objective, spread: float, tolerance: float, *, starts_at_end: bool) -> None:
        self._objective = objective
        self._tolerance = tolerance
        self.spread = spread
        self.threshold = self._last if starts_at_end else max(spread, self._last)

    @property
    def has_ended(self) -> bool:
        return self.threshold <= 2 * self._last

    def is_centred(self, decrease: float) -> bool:
        """Whether a step that promises this much is small beside the loss within the threshold."""
        misfit = self._objective.misfit
        within = misfit.typical_slope(self.threshold) * self.threshold / misfit.loss.power_at_zero
        return decrease <= within * math.sqrt(min(misfit.problem.A.shape))

    def lower(self) -> None:
        self.threshold = max(self.threshold / _SHRINK, self._last)

    @property
    def _last(self) -> float:
        return last_threshold(self._objective, self.spread, self._tolerance)
