"""The measures of misfit."""

import math
from dataclasses import dataclass, field
from typing import Any

from xinv._core.checks import real_number
from xinv._core.protocols import Array, Vector
from xinv._core.space import quotient
from xinv._objective.problem import Problem

POISSON = "Poisson misfit"

_PROXIMAL_STEPS = 8
_MANY_COUNTS, _SERIES = 10.0, [k * math.log(k) / math.factorial(k) for k in range(36, 1, -1)]
_SLACK = 1e-6  # In counts: how far the prediction of a zero count may go below zero.


@dataclass(frozen=True)
class Misfit:
    """``sum |r|^p``, made quadratic below a knee: Huber's is ``r^2`` up to it, and ``2 knee |r| - knee^2`` beyond.

    With ``counts`` it is Poisson's deviance instead, which `Counts` works out.
    """

    p: float = 2.0
    huber: float | None = None
    counts: Array | None = field(default=None, compare=False, repr=False)

    @staticmethod
    def checked(misfit: Any, huber: Any) -> "Misfit":
        """For "poisson", the caller adds the counts."""
        if isinstance(misfit, str):
            if misfit == "huber":
                if not (knee := real_number(huber, "huber")):
                    raise ValueError("huber must be positive")
                return Misfit(1.0, knee)
            misfit = {"l1": 1.0, "l2": 2.0, "poisson": 2.0}.get(misfit, misfit)
        if isinstance(misfit, str) or not 1 <= real_number(misfit, "misfit") <= 2:
            raise ValueError(
                f"misfit must be 'l2', 'l1', 'huber', 'poisson', or a number p from 1 to 2, not {misfit!r}"
            )
        return Misfit(float(misfit))

    @property
    def is_quadratic(self) -> bool:
        return self.p == 2 and self.counts is None

    @property
    def degree(self) -> float:
        """The power of the residuals' unit by which it scales."""
        return 2.0 if self.huber else self.p

    def weights(self, xp: Any, sizes: Array, knee: float) -> Array:
        """The w for which ``sum w |r|^2`` has this misfit's gradient."""
        beyond = xp.maximum(sizes, xp.full_like(sizes, knee))
        return knee / beyond if self.huber else self.p / 2 * beyond ** (self.p - 2)

    def values(self, xp: Any, sizes: Array, knee: float) -> Array:
        if not (self.huber or knee):
            return sizes**self.p
        outer = 2 * knee * sizes if self.huber else sizes**self.p
        factor = 1.0 if self.huber else self.p / 2 * knee ** (self.p - 2)
        return xp.where(sizes <= knee, factor * sizes**2, outer - (2 / self.p - 1) * factor * knee**2)

    def proximal_slopes(self, xp: Any, sizes: Array, step: float, knee: float) -> Array:
        """The misfit's slope at the size s that minimises ``step * misfit(s) + (s - sizes)^2 / 2``."""
        if self.huber or self.p == 1:
            slopes = 2 * sizes / (1 + 2 * step) if self.huber else sizes / step
            return xp.minimum(slopes, xp.full_like(slopes, 2 * knee if self.huber else 1.0))
        # In u = s^(p - 1) the equation is convex, so Newton's method comes down to the root from any bound above it.
        power, rate = 1 / (self.p - 1), step * self.p
        u = xp.minimum(sizes ** (self.p - 1), sizes / rate)
        for _ in range(_PROXIMAL_STEPS):
            ratio = u ** (power - 1)
            u = xp.abs(u - ((ratio + rate) * u - sizes) / (power * ratio + rate))
        return self.p * u

    def __str__(self) -> str:
        if self.counts is not None:
            return POISSON
        if self.huber:
            return f"Huber misfit at {self.huber:g}"
        return "least squares" if self.p == 2 else f"l{self.p:g} misfit"


class Counts:
    """Poisson's deviance as a function of a problem's residual, whose rows are divided by ``sqrt(counts + 1)``.

    Below a tiny prediction it goes on as a parabola, so that a trial step never meets an infinity.
    """

    def __init__(self, problem: Problem, counts: Array) -> None:
        self._problem, self._space, self._xp, self._counts = problem, problem.A.range, problem.A.range.xp, counts
        self.variances = counts + 1
        unit = problem.data_unit * self._xp.sqrt(self.variances)
        self._unit = unit if problem.row_weights is None else self._space.quotient(unit, problem.row_weights)
        self._least = self._space.eps ** (2 / 3) * counts

    def predicted(self, residual: Vector) -> Array:
        return self._counts - self._unit * residual

    def deviances(self, residual: Vector) -> Array:
        """Of each datum, without its group's weight."""
        xp, excess = self._xp, self._unit * residual
        beyond = xp.minimum(self._counts - excess - self._least, xp.zeros_like(excess))
        excess = excess + beyond
        inner = -excess - self._counts * xp.log1p(-quotient(xp, excess, self._counts))
        slope, curvature = self._at(self._counts - excess, beyond)
        return 2 * inner + beyond * (2 * slope + curvature * beyond)

    def values(self, residual: Vector) -> Array:
        """In the units of the objective."""
        return self._problem.weighted(self._problem.weighted(self.deviances(residual))) / self._problem.data_unit**2

    def derivatives(self, residual: Vector) -> tuple[Vector, Array]:
        """Half the first and the second of `values`. A zero count lends a little curvature that it does not have."""
        xp, predicted = self._xp, self.predicted(residual)
        beyond = xp.minimum(predicted - self._least, xp.zeros_like(predicted))
        slope, curvature = self._at(predicted - beyond, beyond)
        pull = -(slope + curvature * beyond) * xp.sqrt(self.variances) / self._problem.data_unit
        lent = 0.01 * self._space.reals(self._counts == 0) / (predicted - beyond + 1)
        return self._problem.weighted(pull), self.variances * (curvature + lent)

    def proximal_slopes(self, xp: Any, residual: Vector, step: float) -> Vector:
        """The slope of `values` at the r that minimises ``step * values(r) + |r - residual|^2 / 2``."""
        scale = 2 * step * self.variances
        centre = self.predicted(residual) - scale
        root = xp.sqrt(centre * centre + 4 * scale * self._counts)
        # Each form of the quadratic's root keeps its digits on one side.
        found = xp.where(centre > 0, (centre + root) / 2, quotient(xp, 2 * scale * self._counts, root - centre))
        return quotient(xp, found - centre - scale, step * self._unit)

    def expected(self, residual: Vector) -> Array:
        """The mean deviance of counts that scatter about these predictions: about 1, but less below one count."""
        xp, predicted = self._xp, self._space.clip(self.predicted(residual), low=1e-30)
        few, many = self._space.clip(predicted, high=_MANY_COUNTS), 1 / self._space.clip(predicted, low=_MANY_COUNTS)
        series = xp.zeros_like(few)
        for coefficient in _SERIES:
            series = series * few + coefficient
        exact = 2 * few * (xp.exp(-few) * series * few - xp.log(few))
        return xp.where(predicted < _MANY_COUNTS, exact, 1 + many * (1 / 6 + many * (1 / 6 + many * 19 / 60)))

    def _at(self, predicted: Array, beyond: Array) -> tuple[Array, Array]:
        """Half the deviance's slope and curvature in the prediction."""
        ratios = self._space.quotient(self._counts, predicted)
        wall = self._space.reals((self._counts == 0) & (beyond < -(self._space.eps**0.5))) / _SLACK
        return 1 - ratios, self._space.quotient(ratios, predicted) + wall
