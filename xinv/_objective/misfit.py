"""A loss, summed over the data of a problem and in the problem's own units."""

from typing import Any, NamedTuple

import numpy as np

from xinv._core.protocols import Array, Scalar, Vector
from xinv._core.space import quotient
from xinv._objective.losses import KnownLoss, clipped
from xinv._objective.problem import Problem

MEDIAN_TO_STD = 1.4826
"""The standard deviation of normal errors, over their median size."""

_CLIP = 2.0  # Under a robust loss, chi-square counts no residual for more than so many standard deviations.
_CLIPPED_SQUARE = 0.920537  # The mean of min(z^2, _CLIP^2) for a standard normal z.
_SMALL_CHANGE = 1e-6  # Of a residual. The slope then tells the change of its loss better than a difference does.


class Derivatives(NamedTuple):
    """Half the misfit's gradient in the residuals, and a weight for each that Newton's method can take as curvature."""

    weighted_residual: Vector
    weights: Array


class Misfit:
    """``sum(w^2 unit^2 loss(r / (w unit)))``, for the residual ``r = b - A x`` and the problem's row weights w.

    ``unit`` is one standard deviation, or 1 for a homogeneous loss. Times ``data_unit ** degree``, it is the caller's
    misfit. Where a method takes a ``threshold``, a corner at zero is replaced by a parabola within it.
    """

    def __init__(self, problem: Problem, loss: KnownLoss, spread: float | None = None) -> None:
        """``spread`` is the standard deviation of the `sizes`, if the errors do not state it."""
        self.problem = problem
        self.loss = loss
        self.space = problem.A.range
        self.standard_deviation = spread or 1 / problem.data_unit
        self.degree = loss.degree or 2.0
        self._unit = 1.0 if loss.degree else self.standard_deviation
        self._is_complex = self.space.ops.dtype.kind == "c"
        weights = problem.row_weights
        self._scales: Any = self._unit if weights is None else self._unit * weights
        self._inverse_scales: Any = (
            1 / self._unit if weights is None else self.space.quotient(1.0, self._unit * weights)
        )
        self._squared_scales = self._scales * self._scales

    def arguments(self, xp: Any, residual: Vector) -> Array:
        """What the loss is a function of. It is 0 for data that have no weight."""
        return (xp.abs(residual) if self._is_complex else residual) * self._inverse_scales

    def sizes(self, residual: Vector) -> Array:
        """The magnitudes of the residuals without their row weights, and 0 for data that have none."""
        sizes = self.space.xp.abs(residual)
        return sizes if self.problem.row_weights is None else self.space.quotient(sizes, self.problem.row_weights)

    def robust_spread(self, residual: Vector) -> Scalar:
        """The standard deviation that the median size suggests."""
        return MEDIAN_TO_STD * self.space.median(self.sizes(residual), self.problem.used, self.problem.census.used)

    def terms(self, xp: Any, residual: Vector, threshold: float = 0.0, limit: Any = None) -> Array:
        """The part of each datum. With a ``limit``, no residual counts for more than one of that size."""
        t = self.arguments(xp, residual)
        if limit is not None:
            t = clipped(t, limit / self._unit)
        values = self.loss.value(t)
        if threshold:
            edges = self._beyond(xp.zeros_like(t), threshold, like=t)
            parabola = self.loss.derivative(edges) / (2 * edges)
            outer = values - self.loss.value(edges) + parabola * edges * edges
            values = xp.where(xp.abs(t) <= threshold / self._unit, parabola * t * t, outer)
        return values * self._squared_scales

    def rise(self, residual: Vector, terms: Array, change: Vector, threshold: float = 0.0) -> Scalar:
        """How much the misfit grows if the predictions change by so much. ``terms`` are those before."""
        xp = self.space.xp
        rises = self.terms(xp, residual - change, threshold) - terms
        if self.problem.tame is not None:
            # The residual of a fill value is too large to register the change, but its slope still acts on the model.
            midway = self.derivatives(residual - change / 2, threshold).weighted_residual
            by_slope = -2 * self.space.real_part(self.space.conj(midway) * change)
            rises = xp.where(xp.abs(change) < _SMALL_CHANGE * xp.abs(residual), by_slope, rises)
        return self.space.sum(rises)

    def derivatives(self, residual: Vector, threshold: float = 0.0) -> Derivatives:
        """The weights are those of iteratively reweighted least squares, or for a deviance its curvatures."""
        t = self.arguments(self.space.xp, residual)
        if self.loss.is_deviance:
            return Derivatives(self.loss.derivative(t) * self._scales / 2, self.loss.curvature(t) / 2)
        t = self._beyond(t, threshold)
        weights = self.loss.derivative(t) / (2 * t)
        return Derivatives(weights * residual, weights)

    def curvatures(self, residual: Vector, weights: Array, threshold: float) -> Array:
        """Half the second derivative of each term, given the weights of `derivatives`."""
        xp = self.space.xp
        t = self.arguments(xp, residual)
        outer = self.loss.curvature(self._beyond(t, threshold)) / 2
        return xp.where(xp.abs(t) <= threshold / self._unit, weights, outer)

    def proximal_slopes(self, xp: Any, residual: Vector, step: Any) -> Vector:
        """The misfit's gradient at the r that minimises ``step * misfit(r) + |r - residual|^2 / 2``."""
        if self.loss.is_quadratic:
            return residual * (2 / (1 + 2 * step))
        assert self.loss.prox is not None
        t = self.arguments(xp, residual)
        nearest = self.loss.prox(t, step)
        slopes = (t - nearest) / step
        if self.loss.is_robust:  # For an outlier that difference has lost its digits.
            slopes = xp.where(xp.abs(nearest) > xp.abs(t) / 2, self.loss.derivative(nearest), slopes)
        slopes = slopes * self._scales
        return residual * quotient(xp, slopes, xp.abs(residual)) if self._is_complex else slopes

    def typical_slope(self, size: float) -> float:
        """Roughly the slope of one term, for a small residual of this size."""
        if self.loss.is_flat_at_zero:
            return 2 * size
        power = self.loss.power_at_zero
        return float(power * self.loss.factor_at_zero * self._unit * (size / self._unit) ** (power - 1))

    def norm(self, residual: Vector) -> Scalar:
        """The root of chi-square, or of what stands for it and has the same mean."""
        problem = self.problem
        space = self.space
        if self.loss.expected is not None:
            expected = self.loss.expected(self.arguments(space.xp, residual))
            deviance = abs(space.sum(self.terms(space.xp, residual)))
            ratio = space.ops.div(deviance, space.sum(problem.weighted(problem.weighted(expected))))
            return problem.census.expected_norm * space.ops.sqrt(ratio)
        if not self.loss.is_robust:
            return space.norm(residual)
        sizes = space.clip(self.sizes(residual), high=_CLIP * self.standard_deviation)
        return space.norm(problem.weighted(sizes)) * _CLIPPED_SQUARE**-0.5

    def limit_for(self, predicted: Vector) -> Any:
        """The size beyond which a residual is not to enlarge any tolerance, or None if there are no wild data."""
        if self.problem.tame is None:
            return None
        largest = self.space.max(self.space.xp.abs(predicted))
        return self.space.ops.to_array(self.space.ops.maximum(largest, 2.0))  # The tame data are below 2.

    def norm_within(self, values: Vector, limit: Any) -> Scalar:
        """The norm of data or of residuals, where none counts for more than the limit."""
        return self.space.norm(values if limit is None else clipped(self.space.xp.abs(values), limit))

    def _beyond(self, t: Array, threshold: float, like: Array | None = None) -> Array:
        """The arguments, moved out to the threshold on their own side, or on that of ``like``. None is then zero."""
        xp = self.space.xp
        least = max(max(threshold, self.space.eps**2) / self._unit, float(np.finfo(self.space.real).tiny))
        edges = xp.where((t if like is None else like) < 0, xp.full_like(t, -least), xp.full_like(t, least))
        return xp.where(xp.abs(t) < least, edges, t)
