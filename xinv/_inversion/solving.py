"""The solution of a linear problem, for a number or a rule. Where a fit must set up the next, it fits again."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from xinv._core import interruption
from xinv._core.protocols import Vector
from xinv._core.result import Status
from xinv._engines.reweighted import Reweighted
from xinv._inversion.holdout import held_out_choice
from xinv._minimise import table
from xinv._minimise.methods import solutions_of
from xinv._minimise.path import Solution
from xinv._minimise.refit import is_within, refit
from xinv._minimise.rules import LINEAR_RULES, Choice
from xinv._minimise.solutions import Solutions
from xinv._objective.losses import LEAST_SQUARES
from xinv._objective.objective import Objective

CHI2_OR_HOLDOUT = "chi2, or else holdout"
"""The default where the evidence does not apply. Chi-square may level off above N, as it does if G is inexact."""

_MOST_FITS = 12
_SETTLED = 1.02  # The factor within which two fits in a row must agree on the damping and on the spread.
_STILL_MOVING = 1.25  # A flat score may keep the damping from settling. A spread that moves by more is a failure.


@dataclass(frozen=True, eq=False)
class Solved:
    """The result of the inner call. For a nonlinear problem, the objective is the linearised one where it ended."""

    solutions: Solutions
    asked: float | str
    """The number or the rule."""
    choice: Choice
    solution: Solution
    convergence_failure: str | None = None
    """Why it did not converge, if the status alone would mislead."""
    steps: int = 0
    """Those of Gauss-Newton."""
    point_reached: tuple[Vector, Vector] | None = None
    """For a nonlinear problem, the parameters with the corrections, and the data that they predict."""

    @property
    def objective(self) -> Objective:
        return self.solutions.objective

    @property
    def unknowns(self) -> Vector:
        return self.solution.x[: self.objective.problem.A.domain.length]

    def failed(self, cause: str) -> "Solved":
        """The same result, marked as not converged."""
        return replace(self, solution=self.solution._replace(status=Status.MAX_ITERATIONS), convergence_failure=cause)


def solve_linear(objective: Objective, damp: float | str, start: Vector | None, method: str) -> Solved:
    """Solve, given any guess at the unknowns or the iterate of an earlier solution."""
    if damp == CHI2_OR_HOLDOUT:
        solved = solve_linear(objective, "chi2", start, method)
        has_levelled_off = solved.choice.failure and not solved.choice.reference_fits and not interruption.obeyed()
        return (
            _by_holdout(objective, start, method) if has_levelled_off and objective.problem.census.used > 1 else solved
        )
    if damp == "holdout":
        return _by_holdout(objective, start, method)
    if not needs_refits(objective, damp, method):
        solutions = solutions_of(objective, start, method)
        return Solved(solutions, damp, *solutions.fit(damp))
    return _Refits(objective, damp, method).solve(start)


def needs_refits(objective: Objective, damp: float | str, method: str) -> bool:
    """Whether the rule, or the unit of the loss, has to come from other fits."""
    if damp in ("holdout", CHI2_OR_HOLDOUT):
        return True
    return _needs_spread(objective) or (damp in LINEAR_RULES and not table.is_linear(objective, method))


def _by_holdout(objective: Objective, start: Vector | None, method: str) -> Solved:
    if _needs_spread(objective):
        problem = objective.problem
        pilot = _by_holdout(replace(objective, problem=problem.without_wild_data(), loss=LEAST_SQUARES), start, "auto")
        (spread,) = problem.A.range.numbers(
            objective.misfit.robust_spread(problem.b - problem.A.forward(pilot.unknowns))
        )
        objective = replace(objective, spread=spread)
    choice = held_out_choice(objective, start, method)
    solutions = solutions_of(objective, start, method)
    return Solved(solutions, "holdout", choice, solutions.fit(choice.damp)[1])


def _needs_spread(objective: Objective) -> bool:
    return objective.loss.needs_spread and not objective.problem.weighting.is_stated


class _Setting(NamedTuple):
    """What one fit takes from the last."""

    spread: float | None
    linear: Solutions
    """Those of the least-squares problem that stands in for the real one."""
    start: Vector | None
    earlier_damp: float | None
    earlier_spread: float | None


class _Refits:
    """The evidence, the L-curve and GCV are linear ideas, and without errors Huber's knee needs a unit.

    All these come from the reweighted problem without bounds, in turn with the model, until they settle.
    """

    def __init__(self, objective: Objective, damp: float | str, method: str) -> None:
        self._objective = objective
        self._damp = damp
        self._method = method

    def solve(self, start: Vector | None) -> Solved:
        linear = self._first_linear()
        first = _Setting(self._first_spread(linear), linear, start, None, None)
        last, solved, is_settled = refit(self._fit, self._revised, first, _MOST_FITS)
        if is_settled or is_within(last.spread or 0.0, last.earlier_spread or 0.0, _STILL_MOVING):
            return solved
        return solved.failed(f"the unit of Huber's misfit did not settle in {_MOST_FITS} fits; give sigma")

    def _first_linear(self) -> Solutions:
        problem = self._objective.problem.without_wild_data()
        if isinstance(self._damp, str):
            return solutions_of(self._objective.as_least_squares(problem))
        return solutions_of(replace(self._objective, problem=problem, loss=LEAST_SQUARES, bounds=None))

    def _first_spread(self, linear: Solutions) -> float | None:
        if not _needs_spread(self._objective):
            return None
        problem = self._objective.problem
        unknowns = Solved(linear, self._damp, *linear.fit(self._damp)).unknowns
        spread = self._objective.misfit.robust_spread(problem.b - problem.A.forward(unknowns))
        return problem.A.range.numbers(spread)[0]

    def _fit(self, setting: _Setting) -> Solved:
        choice = setting.linear.choose(self._damp) if isinstance(self._damp, str) else Choice(self._damp)
        solutions = solutions_of(replace(self._objective, spread=setting.spread), setting.start, self._method)
        return Solved(solutions, self._damp, choice, solutions.fit(choice.damp)[1])

    def _revised(self, setting: _Setting, solved: Solved) -> _Setting | None:
        damp = solved.choice.damp
        if self._objective.loss.is_quadratic:  # It has no weights to change.
            return None
        has_same_damp = setting.earlier_damp is not None and is_within(damp, setting.earlier_damp, _SETTLED)
        if has_same_damp and is_within(setting.spread or 0.0, setting.earlier_spread or 0.0, _SETTLED):
            return None
        near = Reweighted(solved.objective, solved.unknowns)
        linear = setting.linear
        if isinstance(self._damp, str):
            problem = near.problem_for_evidence() if self._damp == "evidence" else near.problem_for_rules()
            linear = solutions_of(self._objective.as_least_squares(replace(problem, is_observed=False)))
        spread = (near.spread or setting.spread) if _needs_spread(self._objective) else None
        return _Setting(spread, linear, solved.solution.x, damp, setting.spread)
