"""Poisson's deviance, as a loss."""

import math

from array_api_compat import array_namespace

from xinv._core.protocols import Array
from xinv._core.space import Space, quotient
from xinv._objective.losses import KnownLoss

_MANY_COUNTS = 10.0  # From this mean on, the asymptotic series of the expected deviance is good to four digits.
_SERIES = [k * math.log(k) / math.factorial(k) for k in range(36, 1, -1)]
_WALL_WIDTH = 1e-6  # In counts: how far the prediction of a zero count may go below zero.
_LENT_CURVATURE = 0.01  # A zero count has no curvature, so Newton's method borrows this share of that of one count.
_LEAST_VARIANCE = 1e-6  # In counts. It keeps the information finite where the prediction is zero.


def poisson(counts: Array, space: Space) -> KnownLoss:
    """The deviance ``2 (mu - d + d log(d / mu))``, as a loss of ``r = (d - mu) / sqrt(d + 1)``."""
    deviance = _Deviance(counts, space)
    return KnownLoss(
        deviance.value,
        deviance.derivative,
        deviance.prox,
        curvature=deviance.curvature,
        expected=deviance.expected,
        information=deviance.information,
        name="Poisson misfit",
        is_robust=False,
    )


class _Deviance:
    """Below a tiny prediction it goes on as a parabola, so that a trial step never meets an infinity."""

    def __init__(self, counts: Array, space: Space) -> None:
        self._space = space
        self._counts = counts
        self._variances = counts + 1
        self._deviations = space.xp.sqrt(self._variances)
        self._least = space.eps ** (2 / 3) * counts
        self._walls = space.reals(counts == 0) / _WALL_WIDTH

    def value(self, r: Array) -> Array:
        xp = array_namespace(r)
        overshoot, slope, curvature = self._expansion(r)
        excess = self._deviations * r + overshoot
        inner = -excess - self._counts * xp.log1p(-quotient(xp, excess, self._counts + xp.zeros_like(r)))
        return 2 * inner + overshoot * (2 * slope + curvature * overshoot)

    def derivative(self, r: Array) -> Array:
        overshoot, slope, curvature = self._expansion(r)
        return -2 * self._deviations * (slope + curvature * overshoot)

    def curvature(self, r: Array) -> Array:
        overshoot, _, curvature = self._expansion(r)
        lent = _LENT_CURVATURE * self._space.reals(self._counts == 0) / (self._predicted(r) - overshoot + 1)
        return 2 * self._variances * (curvature + lent)

    def prox(self, r: Array, step: Array) -> Array:
        xp = array_namespace(r)
        scale = 2 * step * self._variances
        centre = self._predicted(r) - scale
        root = xp.sqrt(centre * centre + 4 * scale * self._counts)
        # Each form of the quadratic's root keeps its digits on one side.
        predicted = xp.where(centre > 0, (centre + root) / 2, quotient(xp, 2 * scale * self._counts, root - centre))
        return (self._counts - predicted) / self._deviations

    def expected(self, r: Array) -> Array:
        """The mean deviance of counts that scatter about these predictions: about 1, but less below one count."""
        space = self._space
        xp = space.xp
        predicted = space.clip(self._predicted(r), low=1e-30)
        few = space.clip(predicted, high=_MANY_COUNTS)
        series = xp.zeros_like(few)
        for coefficient in _SERIES:
            series = series * few + coefficient
        for_few = 2 * few * (xp.exp(-few) * series * few - xp.log(few))
        small = 1 / space.clip(predicted, low=_MANY_COUNTS)
        for_many = 1 + small * (1 / 6 + small * (1 / 6 + small * 19 / 60))
        return xp.where(predicted < _MANY_COUNTS, for_few, for_many)

    def information(self, r: Array) -> Array:
        """The weight of each squared residual that makes the count's variance its prediction."""
        return self._variances / self._space.clip(self._predicted(r), low=_LEAST_VARIANCE)

    def _predicted(self, r: Array) -> Array:
        return self._counts - self._deviations * r

    def _expansion(self, r: Array) -> tuple[Array, Array, Array]:
        """How far each prediction is below its least value, and half the deviance's slope and curvature above that."""
        xp = array_namespace(r)
        predicted = self._predicted(r)
        zeros = xp.zeros_like(predicted)
        overshoot = xp.minimum(predicted - self._least, zeros)
        ratios = quotient(xp, self._counts, predicted - overshoot)
        walls = xp.where(overshoot < -(self._space.eps**0.5), self._walls, zeros)
        return overshoot, 1 - ratios, quotient(xp, ratios, predicted - overshoot) + walls
