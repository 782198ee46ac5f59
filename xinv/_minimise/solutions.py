"""All the solutions of one objective: at any damping, and by any rule."""

from typing import Any

import numpy as np

from xinv._core.protocols import HostArray
from xinv._minimise import evidence, rules, table
from xinv._minimise.path import ROUGH_TOLERANCE, Path, Solution, Trace, WarmStartedPath
from xinv._minimise.rules import Choice
from xinv._objective.objective import Objective, Point

_HEAVIEST = 1e4  # Of the path's scale. Only what the damping leaves free is resolved there.


class Solutions:
    """Those along one path. The subclasses choose among several paths. All keep their work for later questions."""

    def __init__(self, objective: Objective, path: WarmStartedPath) -> None:
        self.objective = objective
        self.problem = objective.problem
        self.path = path
        self._chosen_points: dict[float, Point] = {}

    def fit(self, damp: float | str) -> tuple[Choice, Solution]:
        """The damping that a number or a rule stands for, and its solution."""
        choice, solution = self._follow(damp, needs_solution=True)
        assert solution is not None
        self._chosen_points[choice.damp] = solution.point
        return choice, solution

    def solve(self, damp: float, tolerance: float) -> Solution:
        """The solution at a damping, to at least this tolerance."""
        return self.path.solve(damp, tolerance)

    def choose(self, rule: str) -> Choice:
        """The damping that a rule picks."""
        choice, _ = self._follow(rule, needs_solution=False)
        self._chosen_points[choice.damp] = self._any_point(choice.damp)
        return choice

    def point(self, damp: float) -> Point:
        """The point of the trade-off curve."""
        return self._chosen_points.get(damp) or self._any_point(damp)

    def known_dampings(self) -> HostArray:
        """The dampings whose points cost nothing more, in ascending order."""
        return np.unique(self.path.known_dampings())

    def add_point(self, damp: float) -> None:
        """Find a point of the curve roughly."""
        self.path.solve(damp, ROUGH_TOLERANCE)

    def residual_dof(self, damp: float) -> float | None:
        """``N - trace R``, if the method can tell it without a linearisation."""
        return self.path.residual_dof(damp)

    def trace(self, damp: float, is_rough: bool) -> Trace:
        """What the evidence needs of the trace, for a quadratic objective. A rough one may come from a single probe."""
        dof = self.residual_dof(damp)
        most_dof = self.residual_dof(_HEAVIEST * self.path.scale)
        assert dof is not None
        assert most_dof is not None
        return Trace(max(most_dof - dof, 0.0), dof, self._has_exact_trace)

    @property
    def _has_exact_trace(self) -> bool:
        return table.has_exact_trace(self.problem.A.shape)

    def _choice_on(self, path: Path, damp: float | str) -> Choice:
        """The damping that a number or a rule stands for."""
        if not isinstance(damp, str):
            return Choice(damp)
        if damp == "chi2":
            return rules.match_misfit(path, self.problem.target_share * self.problem.census.expected_norm)
        if damp == "evidence":
            return evidence.most_probable(path, self.trace)
        if damp == "gcv":
            residual_dof: Any = self.residual_dof
            return rules.cross_validate(path, residual_dof, is_exact=self._has_exact_trace)
        return rules.corner(path) if damp == "lcurve" else rules.fit_exactly(path)

    def _any_point(self, damp: float) -> Point:
        return self.path.known_point(damp) or self.path.point(damp)

    def _follow(self, damp: float | str, *, needs_solution: bool) -> tuple[Choice, Solution | None]:
        self.path.is_cut_short = False
        choice = self._choice_on(self.path, damp)
        return choice, self.path.solve(choice.damp) if needs_solution else None
