"""A misfit, a penalty and bounds: the one statement of what is minimised, and the check of an answer."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from xinv._core.options import default_rtol
from xinv._core.protocols import Array, Scalar, Vector
from xinv._objective.problem import Problem
from xinv._objective.terms import Box, Covariance, Entropy, Misfit, Penalty, Roughness, Smooth

_ROUNDING = 10.0  # In units of eps: what a recomputed gradient may owe to rounding.
_AIM = 0.01  # Of the tolerance, for the root mean square of the gradient. The model's error is larger than that.
_PRIOR_SHARE = 1e3  # The aim resolves the prior's force too, even where that of the data is this much greater.
_BLUR = 1e-4  # Of the residual: the most that rounding a model may move its data.
_CLIP, _CLIPPED_SQUARE = 2.0, 0.920537  # The second is the mean of min(z^2, _CLIP^2) for a standard normal z.
MEDIAN_TO_STD = 1.4826


class Point(NamedTuple):
    """The misfit's norm and the roughness at one damping, in the caller's units."""

    misfit: float
    roughness: float


class Gradient(NamedTuple):
    """The objective at an iterate, from a recomputed residual."""

    residual: Vector
    weights: Array | None
    force: Vector
    downhill: Vector
    """Minus half the gradient."""
    diagonal: Array | None
    """Of half the Hessian, roughly."""
    free: Array | None
    """Whether each unknown is clear of its bounds."""
    value: Scalar
    excess: Scalar
    """The gradient over what a minimiser aims at."""
    error: Scalar
    """The gradient over what the tolerance allows. An answer needs at most 1."""
    blur: Scalar
    """The rounding error of the model's data, over what is allowed. An answer needs at most 1."""
    norms: tuple[Scalar, Scalar]
    """What `Objective.point` takes."""


@dataclass(frozen=True, eq=False)
class Objective:
    """``misfit(b - A x) + weight penalty(x)``, within a box."""

    problem: Problem
    penalty: Penalty
    misfit: Misfit = Misfit()  # noqa: RUF009
    box: Box | None = None
    spread: float | None = None
    """The standard deviation of the residuals, as `sizes` gives them, if the errors do not state it."""

    @property
    def is_quadratic(self) -> bool:
        return self.misfit.p == 2 and self.box is None and self.penalty.is_quadratic

    @property
    def damp_unit(self) -> float:
        """The damping whose `weight` is 1."""
        return self.problem.data_unit ** (self.misfit.degree / self.penalty.power) / self.penalty.unit

    def weight(self, damp: float) -> float:
        """It is capped where the data have long lost their say, so that its products stay in range."""
        most = 1e38 if self.problem.context.ops.backend.has_double else 1e8
        return min(damp / self.damp_unit, most) ** self.penalty.power

    @property
    def standard_deviation(self) -> float:
        return self.spread or 1 / self.problem.data_unit

    @cached_property
    def balance(self) -> tuple[float, float]:
        """The root of the weight at which data and prior have an equal say on a typical unknown, and the greatest."""
        penalty, space, of_data = self.penalty, self.problem.A.domain, self.problem.column_norms
        assert isinstance(penalty, Roughness | Covariance)
        if isinstance(penalty, Roughness):
            ratios = space.quotient(of_data, penalty.column_norms)
        else:
            ratios = space.xp.sqrt(of_data * penalty.column_norms)
        typical, greatest = space.numbers(space.geometric_mean(ratios), space.max(ratios))
        return typical, greatest

    def sizes(self, residual: Vector) -> Array:
        """The magnitudes of the residuals without their row weights, and 0 for data that have none."""
        space, rows = self.problem.A.range, self.problem.row_weights
        return space.xp.abs(residual) if rows is None else space.quotient(space.xp.abs(residual), rows)

    def robust_spread(self, sizes: Array) -> Scalar:
        """The standard deviation that the median size suggests."""
        return MEDIAN_TO_STD * self.problem.A.range.median(sizes, self.problem.used, self.problem.census[0])

    def point(self, misfit: float, value: float) -> Point:
        return Point(self.problem.data_unit * misfit, self.penalty.roughness(value))

    def misfit_terms(self, residual: Vector, knee: float) -> Array:
        weighted = self.problem.weighted
        return weighted(weighted(self.misfit.values(self.problem.A.range.xp, self.sizes(residual), knee)))

    def gradient(self, x: Vector, weight: float, tolerance: float, knee: float = 0.0) -> Gradient:
        """Each entry is judged against the lengths of its own columns, so no choice of units can hide one."""
        problem, penalty, data, space = self.problem, self.penalty, self.problem.A.range, self.problem.A.domain
        assert isinstance(penalty, Smooth)
        xp, ops, eps, factor = space.xp, space.ops, problem.context.eps, space.ops.to_array
        unknowns, of_data, (force, roughness) = penalty.unknowns(x), problem.column_norms, penalty.force(x)
        predicted = problem.A.forward(unknowns)
        residual, extent, b_norm = problem.b - predicted, space.norm(of_data * unknowns), data.norm(problem.b)
        weights, pull, mean_weight, rounding = None, residual, 1.0, b_norm + extent
        misfit = residual_norm = data.norm(residual)
        value = misfit * misfit
        if self.misfit.p < 2:
            sizes = self.sizes(residual)
            weights, value = self.misfit.weights(xp, sizes, knee), data.sum(self.misfit_terms(residual, knee))
            pull, mean_weight = weights * residual, data.sum(weights) * (1 / data.size)
            rounding = data.norm(weights * problem.b) + data.norm(weights) * extent * data.size**-0.5
            # Chi-square is taken with large residuals clipped, and scaled to keep its mean.
            clipped = xp.minimum(sizes, xp.full_like(sizes, _CLIP * self.standard_deviation))
            misfit = data.norm(problem.weighted(clipped)) * _CLIPPED_SQUARE**-0.5
        downhill, pull_norm = problem.A.adjoint(pull) - weight * force, data.norm(pull)
        value, diagonal, free, slopes = value + weight * roughness, None, None, downhill

        if isinstance(penalty, Covariance):  # Where C is singular, only C times the gradient must vanish.
            slopes, of_data, of_prior = penalty.prior.C.forward(downhill), penalty.column_norms, 0.0
            prior_rounding = weight * xp.abs(unknowns)
        elif isinstance(penalty, Roughness):
            lengths = penalty.column_norms
            diagonal = factor(mean_weight) * of_data**2 + weight * lengths**2
            of_prior = factor(weight * ops.sqrt(roughness)) * lengths
            prior_rounding = factor(weight * space.norm(lengths * unknowns)) * lengths
        else:  # A cell counts by its size, or by that to which it would grow.
            reach = x * xp.exp(xp.clip(downhill / weight, 0.0, -4 * math.log(space.eps))) / xp.max(x)
            slopes, of_prior, prior_rounding = downhill * xp.clip(reach, max=1.0), weight, weight * (1 + xp.abs(force))
        if self.box is not None:
            stiffness = xp.where(diagonal > 0, diagonal, xp.ones_like(diagonal))
            slopes = Box(*(stiffness * (limit - x) for limit in self.box)).project(xp, downhill)
            free = slopes == downhill

        floor = _ROUNDING * eps * (factor(rounding) * of_data + prior_rounding)
        of_data = factor(pull_norm) * of_data
        strict = xp.where(
            of_prior + 0 * of_data > 0, xp.minimum(of_data, _PRIOR_SHARE * of_prior + 0 * of_data), of_data
        )
        aim = tolerance * min(1.0, _AIM * space.length**0.5) * (strict + of_prior)
        excess = space.norm(space.quotient(xp.abs(slopes), aim + floor))
        error = space.max(space.quotient(xp.abs(slopes), tolerance * (of_data + of_prior) + floor))
        if isinstance(penalty, Covariance) and weight:  # g' C g / weight bounds what the objective could still lose.
            bound = ops.div(ops.sqrt(abs(space.dot(downhill, slopes))), tolerance * ops.sqrt(weight * value))
            excess, error = (
                ops.where(bound < excess, bound, excess),
                ops.where(0.01 * bound < error, 0.01 * bound, error),
            )
        elif self.box is None and not isinstance(penalty, Entropy):
            # Under heavy damping the floor hides what the prior leaves free. The slope along x itself does not.
            allowed = tolerance**0.5 * (pull_norm * data.norm(predicted) + weight * roughness)
            along = abs(data.dot(pull, predicted) - weight * roughness)
            error = ops.maximum(error, ops.div(along, allowed + _ROUNDING * eps * rounding * b_norm))
        # The floor grows with the model, so a model that is large enough to drown its own residual is no answer.
        blur = ops.div(eps * extent, _BLUR * residual_norm + 100 * default_rtol(problem.context.dtype, True) * b_norm)
        error = ops.where(ops.isfinite(value + space.dot(downhill, downhill)), error, math.inf)
        return Gradient(
            residual, weights, force, downhill, diagonal, free, value, excess, error, blur, (misfit, roughness)
        )
