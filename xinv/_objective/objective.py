"""The one statement of what is minimised: a loss on the data, a prior, and bounds."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from xinv._core.protocols import Scalar, Vector
from xinv._objective.bounds import Bounds, Box
from xinv._objective.composite import CompositePenalty
from xinv._objective.entropy import EntropyPenalty
from xinv._objective.losses import LEAST_SQUARES, KnownLoss
from xinv._objective.misfit import Misfit
from xinv._objective.penalties import CovariancePenalty, Penalty, QuadraticPenalty, RoughnessPenalty, SmoothPenalty
from xinv._objective.prior import BoundPrior, BoundTerm
from xinv._objective.problem import Problem
from xinv._objective.proximal import ProximalTerm, WithinBox

# At these roots of the weight the data have long lost their say, and products with it still stay in range.
_HEAVIEST_IN_DOUBLE = 1e38
_HEAVIEST_IN_SINGLE = 1e8


class Point(NamedTuple):
    """The misfit's norm and the roughness at one damping, in the caller's units."""

    misfit: float
    roughness: float


@dataclass(frozen=True, eq=False)
class Objective:
    """``misfit(b - A x) + weight(damp) penalty(x)``, for x within `box`.

    The fields state it, and the properties are its parts in the problem's own units. So a variant of it, for other
    weights or another prior, is made by `dataclasses.replace`.
    """

    problem: Problem
    prior: BoundPrior
    loss: KnownLoss = LEAST_SQUARES
    bounds: Bounds | None = None
    default_model: Vector | None = None
    """Under entropy, the shape that the model has where the data say nothing."""
    spread: float | None = None
    """The standard deviation of the residuals, if the loss needs one and the errors do not state it."""
    fixed_factor: float = 1.0
    """A factor on the prior's fixed part, by which a Gauss-Newton step is held back."""
    inverts_covariance: bool = False
    """Whether a covariance is to be used through a dense factor of its inverse."""
    is_split: bool = False
    """Whether it is for the primal-dual method even if it is smooth."""

    @cached_property
    def misfit(self) -> Misfit:
        return Misfit(self.problem, self.loss, self.spread)

    @cached_property
    def penalty(self) -> Penalty:
        if self.prior.entropy_spans:
            assert self.default_model is not None
            return EntropyPenalty(self.problem, self.prior, self.default_model)
        if self.is_split or not self.is_smooth:
            return CompositePenalty(self.problem, self.prior, [*self.prior.terms, *self._bounds_through_basis()])
        if self.prior.has_L or self.bounds is not None or self.inverts_covariance:
            return RoughnessPenalty(self.problem, self.prior)
        return CovariancePenalty(self.problem, self.prior)

    @cached_property
    def box(self) -> Box | None:
        """The bounds on x. Corrections have none."""
        if self.bounds is None or self.bounds.parameters is None:
            return None
        problem = self.problem
        space = problem.A.domain
        lower, upper = ((limit - problem.reference) / problem.model_unit for limit in self.bounds.parameters)
        infinite = space.zeros()[problem.size :] + math.inf
        return Box(space.xp.concat([lower, -infinite]), space.xp.concat([upper, infinite]))

    @property
    def smooth_penalty(self) -> SmoothPenalty:
        """The penalty, for a method that needs its derivatives."""
        assert isinstance(self.penalty, SmoothPenalty)
        return self.penalty

    @property
    def quadratic_penalty(self) -> QuadraticPenalty:
        """The penalty, for a method that needs it to be quadratic."""
        assert isinstance(self.penalty, QuadraticPenalty)
        return self.penalty

    @property
    def composite_penalty(self) -> CompositePenalty:
        """The penalty, for a method that takes its terms one by one."""
        assert isinstance(self.penalty, CompositePenalty)
        return self.penalty

    @property
    def is_smooth(self) -> bool:
        """Whether the prior has derivatives, and any bounds are a box."""
        return not self.prior.terms and (self.bounds is None or self.bounds.parameters is not None)

    @property
    def has_constraints(self) -> bool:
        """Whether it has any beyond a box."""
        is_through_basis = self.bounds is not None and self.bounds.parameters is None
        return is_through_basis or any(term.function.is_constraint for term in self.prior.terms)

    @property
    def is_quadratic(self) -> bool:
        """Whether it is to be solved as linear least squares."""
        has_quadratic_prior = self.is_smooth and not self.prior.entropy_spans and not self.is_split
        return self.loss.is_quadratic and self.bounds is None and has_quadratic_prior

    def as_least_squares(self, problem: Problem) -> "Objective":
        """Least squares for another problem, under the squares of this prior alone."""
        return Objective(problem, self.prior.without_terms(), fixed_factor=self.fixed_factor)

    def at(self, damp: float) -> tuple["Objective", float]:
        """An objective without a fixed prior, and the damping at which it equals this one at ``damp``."""
        if not self.prior.has_fixed_part:
            return self, damp
        if not damp:
            return replace(self, prior=self.prior.weighted(0.0, self.fixed_factor)), 1.0
        return replace(self, prior=self.prior.weighted(1.0, self.fixed_factor / damp)), damp

    def damp_unit(self, penalty: Penalty | None = None) -> float:
        """The damping at which the penalty, or a part of it, has the weight 1."""
        penalty = penalty or self.penalty
        return float(self.problem.data_unit ** (self.misfit.degree / penalty.power) / penalty.unit)

    def weight(self, damp: float, penalty: Penalty | None = None) -> float:
        """The factor on the penalty, or on a part of it."""
        heaviest = _HEAVIEST_IN_DOUBLE if self.problem.context.backend.has_double else _HEAVIEST_IN_SINGLE
        return float(min(damp / self.damp_unit(penalty), heaviest) ** (penalty or self.penalty).power)

    def balanced_damp(self) -> float:
        """A damping at which a smooth prior and the data weigh about the same."""
        return self.damp_unit() * self.smooth_penalty.balance.typical

    def weighted_penalty(self, unknowns: Vector, damp: float) -> Scalar | None:
        """The prior's part of the objective, unless it is known only for a minimiser's own iterates."""
        value = self.penalty.value(unknowns)
        if value is None:
            return None
        value = self.weight(damp) * value
        squares = None if self.penalty.is_smooth else self.composite_penalty.squares
        return value + self.weight(damp, squares) * squares.value(unknowns) if squares else value

    def point(self, misfit_norm: float, penalty: float) -> Point:
        """The point of the trade-off curve for these values, which are in the problem's units."""
        return Point(self.problem.data_unit * misfit_norm, self.penalty.roughness(penalty))

    def parameters_of(self, unknowns: Vector) -> Vector:
        """The parameters, kept exactly within their bounds, which the way back from x could leave by rounding."""
        parameters = self.problem.parameters_of(unknowns)
        box = self.bounds and self.bounds.parameters
        return parameters if box is None else box.project(self.problem.A.domain.xp, parameters)

    def model_of(self, parameters: Vector) -> Vector:
        """The model, likewise kept within its bounds."""
        model = self.problem.transform.model_of(parameters)
        return model if self.bounds is None else self.bounds.model.project(self.problem.A.domain.xp, model)

    def _bounds_through_basis(self) -> list[BoundTerm]:
        problem = self.problem
        if self.bounds is None or self.bounds.parameters is not None:
            return []
        origin = problem.transform.model_of(problem.reference)
        within = WithinBox(Box(self.bounds.model.lower - origin, self.bounds.model.upper - origin))
        return [self.prior.bound_term(ProximalTerm(within, problem.transform.basis, span=slice(0, problem.size)))]
