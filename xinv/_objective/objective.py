"""A misfit, a penalty and bounds: the one statement of what is minimised, and the check of an answer."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from xinv._core.options import default_rtol
from xinv._core.protocols import Array, Scalar, Vector
from xinv._core.space import Space, quotient
from xinv._objective.misfits import Counts, Misfit
from xinv._objective.prior import BoundPrior
from xinv._objective.problem import Problem
from xinv._objective.sparsity import Sparsity
from xinv._objective.terms import Box, Covariance, Entropy, Penalty, Quadratic, Roughness, Smooth

_ROUNDING = 10.0  # In units of eps: what a recomputed gradient may owe to rounding.
_AIM = 0.01  # Of the tolerance, for the root mean square of the gradient. The model's error is larger than that.
_PRIOR_SHARE = 1e3  # The aim resolves the prior's force too, even where that of the data is this much greater.
_BLUR = 1e-4  # Of the residual: the most that rounding a model may move its data.
_CLIP, _CLIPPED_SQUARE = 2.0, 0.920537  # The second is the mean of min(z^2, _CLIP^2) for a standard normal z.
_STIFFEST = 100.0
_LOPSIDED, _LARGEST_INVERTED = 1e4, 3000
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
    def quadratic(self) -> Quadratic:
        """The penalty, for a method that needs it to come from a prior."""
        assert isinstance(self.penalty, Quadratic)
        return self.penalty

    @staticmethod
    def under(problem: Problem, prior: BoundPrior, misfit: Misfit = Misfit(), box: Box | None = None) -> "Objective":  # noqa: B008
        """A covariance is inverted for bounds, and where its variances are too unlike for products alone."""
        if prior.sparse_terms:
            return Objective(problem, Sparsity(problem, prior), misfit, box)
        if not prior.has_L and box is None:
            objective, space = Objective(problem, Covariance(problem, prior), misfit), problem.A.domain
            if problem.size > _LARGEST_INVERTED or not objective.is_lopsided:
                return objective
            variances = space.quotient(objective.quadratic.column_norms, problem.column_norms)
            typical, greatest = space.numbers(space.geometric_mean(variances), space.max(variances))
            try:
                if greatest < _LOPSIDED**2 * typical or not prior.L:
                    return objective
            except ValueError:  # The covariance is singular.
                return objective
        return Objective(problem, Roughness(problem, prior), misfit, box)

    @property
    def is_quadratic(self) -> bool:
        return self.misfit.is_quadratic and self.box is None and self.penalty.is_quadratic

    @property
    def damp_unit(self) -> float:
        """The damping whose `weight` is 1."""
        return self.problem.data_unit ** (self.misfit.degree / self.penalty.power) / self.penalty.unit

    def weight(self, damp: float) -> float:
        """It is capped where the data have long lost their say, so that its products stay in range."""
        most = 1e38 if self.problem.context.ops.backend.has_double else 1e8
        return min(float(damp / self.damp_unit), most) ** self.penalty.power

    @cached_property
    def counts(self) -> Counts | None:
        return None if self.misfit.counts is None else Counts(self.problem, self.misfit.counts)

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

    @property
    def is_lopsided(self) -> bool:
        """Whether the prior leaves some unknowns far freer than the others."""
        return self.balance[1] > _LOPSIDED * self.balance[0]

    def sizes(self, residual: Vector, xp: Any = None) -> Array:
        """The magnitudes of the residuals without their row weights, and 0 for data that have none."""
        xp, rows = xp or self.problem.A.range.xp, self.problem.row_weights
        return xp.abs(residual) if rows is None else quotient(xp, xp.abs(residual), rows)

    def robust_spread(self, sizes: Array) -> Scalar:
        """The standard deviation that the median size suggests."""
        return MEDIAN_TO_STD * self.problem.A.range.median(sizes, self.problem.used, self.problem.census[0])

    def point(self, misfit: float, value: float) -> Point:
        return Point(self.problem.data_unit * misfit, self.penalty.roughness(value))

    def misfit_terms(self, residual: Vector, knee: float) -> Array:
        if self.counts:
            return self.counts.values(residual)
        weighted = self.problem.weighted
        return weighted(weighted(self.misfit.values(self.problem.A.range.xp, self.sizes(residual), knee)))

    def weight_of_squares(self, damp: float) -> float:
        """Beside l1 terms."""
        assert isinstance(self.penalty, Sparsity)
        return Objective(self.problem, self.penalty.squares, self.misfit).weight(damp) if self.penalty.squares else 0.0

    def penalty_at(self, unknowns: Vector, damp: float) -> Scalar | None:
        """With its weight. That of a covariance is unknown for a model that did not come from it."""
        penalty = self.penalty
        if isinstance(penalty, Sparsity):
            squares = penalty.squares.force(unknowns)[1] if penalty.squares else 0.0
            return self.weight(damp) * penalty.magnitudes(unknowns) + self.weight_of_squares(damp) * squares
        return self.weight(damp) * penalty.force(unknowns)[1] if isinstance(penalty, Roughness) else None

    def misfit_norm(self, residual: Vector) -> Scalar:
        """The root of chi-square, or of what stands for it and has the same mean."""
        problem, data = self.problem, self.problem.A.range
        if self.counts:
            expected = data.sum(problem.weighted(problem.weighted(self.counts.expected(residual))))
            return problem.census[1] * data.ops.sqrt(
                data.ops.div(abs(data.sum(self.counts.values(residual))), expected)
            )
        if self.misfit.p == 2:
            return data.norm(residual)
        clipped = data.clip(self.sizes(residual), high=_CLIP * self.standard_deviation)
        return data.norm(problem.weighted(clipped)) * _CLIPPED_SQUARE**-0.5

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
        if not self.misfit.is_quadratic:
            if self.counts:
                pull, weights = self.counts.derivatives(residual)
                # One prediction near zero would make the floor for rounding hide every slope.
                usual = data.clip(weights, high=_STIFFEST)
            else:
                usual = weights = self.misfit.weights(xp, self.sizes(residual), knee)
                pull = weights * residual
            value, misfit = data.sum(self.misfit_terms(residual, knee)), self.misfit_norm(residual)
            mean_weight = data.sum(usual) * (1 / data.size)
            rounding = data.norm(usual * problem.b) + data.norm(usual) * extent * data.size**-0.5
        downhill, pull_norm = problem.A.adjoint(pull) - weight * force, data.norm(pull)
        value, diagonal, free, slopes = value + weight * roughness, None, None, downhill

        # The prior's force on each unknown is to be measured against its column times one number, its rounding another.
        if isinstance(penalty, Covariance):  # Where C is singular, only C times the gradient must vanish.
            slopes, of_data, of_prior = penalty.prior.C.forward(downhill), penalty.column_norms, xp.abs(unknowns)
            prior_pull, prior_rounding = 0.0, weight
        elif isinstance(penalty, Roughness):
            of_prior, typical = penalty.column_norms, factor(mean_weight)
            diagonal = space.map(lambda data, prior: typical * data * data + weight * prior * prior, of_data, of_prior)
            prior_pull, prior_rounding = weight * ops.sqrt(roughness), weight * space.norm(of_prior * unknowns)
        else:  # A cell counts by its size, or by that to which it would grow.
            reach = x * xp.exp(space.clip(downhill / weight, 0.0, -4 * math.log(space.eps))) / xp.max(x)
            slopes, of_prior = downhill * space.clip(reach, high=1.0), 1 + xp.abs(force)
            prior_pull = prior_rounding = weight
        if self.box is not None and diagonal is not None:
            stiffness = xp.where(diagonal > 0, diagonal, xp.ones_like(diagonal))
            slopes = Box(*(stiffness * (limit - x) for limit in self.box)).project(xp, downhill)
            free = slopes == downhill
        pulls, floors = (
            map(factor, (pull_norm, prior_pull)),
            (factor(_ROUNDING * eps * r) for r in (rounding, prior_rounding)),
        )
        ratios = space.map(partial(_ratios, space, tolerance, *pulls, *floors), slopes, of_data, of_prior)
        excess, error = space.norm(ratios[0, :]), space.max(ratios[1, :])

        if isinstance(penalty, Covariance) and weight:  # g' C g / weight bounds what the objective could still lose.
            bound = ops.div(ops.sqrt(abs(space.dot(downhill, slopes))), tolerance * ops.sqrt(weight * value))
            excess, error = (ops.where(new < old, new, old) for new, old in ((bound, excess), (0.01 * bound, error)))
        elif self.box is None and not isinstance(penalty, Entropy):
            # Under heavy damping the floor hides what the prior leaves free. The slope along x itself does not.
            allowed = tolerance**0.5 * (pull_norm * data.norm(predicted) + weight * roughness)
            along = abs(data.dot(pull, predicted) - weight * roughness)
            error = ops.maximum(error, ops.div(along, allowed + _ROUNDING * eps * rounding * b_norm))
        # The floor grows with the model, so a model that is large enough to drown its own residual is no answer.
        blur = ops.div(eps * extent, _BLUR * residual_norm + 100 * default_rtol(problem.context.dtype, True) * b_norm)
        error = ops.where(ops.isfinite(value + excess), error, math.inf)
        return Gradient(
            residual, weights, force, downhill, diagonal, free, value, excess, error, blur, (misfit, roughness)
        )


def _ratios(space: Space, tolerance: float, *arguments: Array) -> Array:
    """Each slope over the aim, and over what is allowed."""
    (data_pull, prior_pull, data_floor, prior_floor, slopes, of_data, of_prior), xp = arguments, space.xp
    floor = data_floor * of_data + prior_floor * of_prior + float(np.finfo(space.real).tiny)
    data, prior, sizes = data_pull * of_data, prior_pull * of_prior, xp.abs(slopes)
    strict = xp.where(prior > 0, xp.minimum(data, _PRIOR_SHARE * prior), data)
    aim = tolerance * min(3.0, _AIM * space.length**0.5) * (strict + prior)
    return xp.stack([sizes / (aim + floor), sizes / (tolerance * (data + prior) + floor)])
