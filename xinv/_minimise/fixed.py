"""The damping path under a prior with a fixed part. At any one damping, that equals a prior without."""

import math
from dataclasses import replace
from functools import cached_property

from xinv._core.protocols import Vector
from xinv._minimise.composed import ComposedPath, SolutionsOf
from xinv._minimise.path import Solution
from xinv._minimise.solutions import Solutions
from xinv._objective.hessian import Watch
from xinv._objective.objective import Objective


class FixedPriorPath(ComposedPath):
    """Each damping is a problem of its own. The iterates are the unknowns alone, which all of those share."""

    minimiser: "_EachAlone"

    def __init__(self, objective: Objective, start: Vector | None, solutions_of: SolutionsOf) -> None:
        super().__init__(objective, _EachAlone(objective, solutions_of), start)
        self._solutions_of = solutions_of
        self._dofs: dict[float, float | None] = {}
        if not objective.is_quadratic:  # Its solves are less accurate, and a search must allow for that.
            self.precision = self._like_it.path.precision
            self.close_enough = self._like_it.path.close_enough
            self.saturates = self._like_it.path.saturates

    @property
    def scale(self) -> float:
        return self._like_it.path.scale

    def residual_dof(self, damp: float) -> float | None:
        if damp not in self._dofs:
            solutions, own_damp = self.minimiser.at(damp, None)
            self._dofs[damp] = solutions.residual_dof(own_damp)
        return self._dofs[damp]

    @cached_property
    def _like_it(self) -> Solutions:
        """The solutions without the fixed part. Beside a covariance it stays, or that would have to be inverted."""
        prior = self.objective.prior
        like = prior.weighted(1.0, 0.0 if prior.has_L and prior.is_scaled else 1.0)
        return self._solutions_of(replace(self.objective, prior=like), None)


class _EachAlone:
    def __init__(self, objective: Objective, solutions_of: SolutionsOf) -> None:
        self._objective = objective
        self._solutions_of = solutions_of
        self._latest: dict[float, tuple[Solutions, float]] = {}

    def at(self, damp: float, start: Vector | None) -> tuple[Solutions, float]:
        """The solutions of the objective that this one equals at a damping, and their own damping for that."""
        if damp not in self._latest:
            objective, own_damp = self._objective.at(damp)
            self._latest = {damp: (self._solutions_of(objective, start), own_damp)}
        return self._latest[damp]

    def solve(self, damp: float, x: Vector | None, tolerance: float, watch: Watch) -> Solution:
        solutions, own_damp = self.at(damp, x)
        solution = solutions.solve(own_damp, tolerance)
        unknowns = solutions.objective.penalty.unknowns(solution.x)
        roughness = self._scaled_roughness(unknowns, damp, solution.point.roughness)
        return solution._replace(x=unknowns, point=solution.point._replace(roughness=roughness))

    def _scaled_roughness(self, unknowns: Vector, damp: float, whole: float) -> float:
        """The roughness under the part of the prior that the damping scales, given that under all of it."""
        prior = self._objective.prior
        if not prior.is_scaled:
            return 0.0
        if prior.entropy_spans:  # Its roughness is the entropy alone.
            return whole
        if prior.has_L or not damp:
            return self._roughness(self._scaled_part, unknowns) if prior.has_L else math.inf
        fixed = self._roughness(self._fixed_part, unknowns) / damp
        return math.sqrt(max(whole**2 - fixed**2, 0.0))

    def _roughness(self, objective: Objective, unknowns: Vector) -> float:
        value = objective.penalty.value(unknowns)
        assert value is not None
        return objective.penalty.roughness(objective.problem.A.domain.numbers(value)[0])

    @cached_property
    def _scaled_part(self) -> Objective:
        return replace(self._objective, prior=self._objective.prior.weighted(1.0, 0.0))

    @cached_property
    def _fixed_part(self) -> Objective:
        prior = self._objective.prior.weighted(0.0, self._objective.fixed_factor)
        return replace(self._objective, prior=prior, inverts_covariance=True)
