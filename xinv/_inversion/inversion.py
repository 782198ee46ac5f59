"""A checked inversion, apart from its damping, and its solution for one."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from xinv._core.checks import one_of, real_number
from xinv._core.protocols import Array, Vector
from xinv._inversion.arguments import Wording
from xinv._inversion.gauss_newton import GaussNewton
from xinv._inversion.solving import CHI2_OR_HOLDOUT, Solved, needs_refits, solve_linear
from xinv._minimise.rules import EXACT, LINEAR_RULES, RULES
from xinv._objective.losses import huber
from xinv._objective.objective import Objective


@dataclass(frozen=True, eq=False)
class Inversion:
    """An objective, and how to solve it."""

    objective: Objective
    method: str = "auto"
    start: Vector | None = None
    """A guess at the unknowns of a linear problem."""
    gauss_newton: GaussNewton | None = None
    """For a nonlinear problem."""
    kept: Array | None = None
    """1 for the data that are not rejected, and 0 for the others."""
    group_weights: Mapping[Any, float] = field(default_factory=dict)
    """Those that were estimated."""
    wording: Wording = Wording()  # noqa: RUF009

    def checked_damp(self, damp: Any) -> float | str:
        """A number, or the name of a rule that this inversion allows."""
        prior = self.objective.prior
        problem = self.objective.problem
        problem.context.require_alike(damp=damp)
        if damp is None:
            damp = self._default_damp()
            if damp in (EXACT, CHI2_OR_HOLDOUT):
                return damp
        if problem.weighting.estimates_groups and (self._what_is_not_linear() or damp in ("chi2", "holdout")):
            raise ValueError(
                "group_weights='estimated' rests on the evidence, and so on a quadratic prior and on normal errors; "
                "give damp='evidence' or a number"
            )
        if not isinstance(damp, str):
            if not real_number(damp, "damp") and prior.entropy_spans:
                raise ValueError("damp must be above 0 under entropy, which is what keeps the model positive")
            return real_number(damp, "damp")
        one_of(damp, "damp, if it is no number,", RULES)
        if not prior.is_scaled:
            raise ValueError(f"damp={damp!r} has nothing to choose, as no damping changes this prior; leave damp out")
        if damp in LINEAR_RULES and self._what_is_not_linear():
            cause = self._what_is_not_linear()
            raise ValueError(
                f"damp={damp!r} rests on a linear fit, which {cause} has not; use 'chi2', 'holdout' or a number"
            )
        if damp == "chi2" and not problem.weighting.is_stated:
            raise ValueError("damp='chi2' needs the errors of the data; give sigma, or another damp")
        return damp

    def solve(self, damp: float | str, previous: Solved | None = None) -> Solved:
        """Solve, perhaps starting from the solution of a like inversion."""
        if previous is None and not self.objective.loss.is_convex:
            # From afar such a loss takes every datum for an outlier, so it starts from a robust fit that is convex.
            previous = self.by_huber(damp)
        if self.gauss_newton is not None:
            return self.gauss_newton.solve(self.objective, damp, previous, self.method)
        return solve_linear(self.objective, damp, self.start if previous is None else previous.solution.x, self.method)

    def solve_again(self, damp: float | str, previous: Solved) -> Solved:
        """Solve for another damping, reusing what an earlier solution of this same inversion has found."""
        if self.gauss_newton is None and not needs_refits(self.objective, damp, self.method):
            return Solved(previous.solutions, damp, *previous.solutions.fit(damp))
        return self.solve(damp, previous)

    def by_huber(self, damp: float | str) -> Solved:
        """The solution under Huber's loss, with the damping that has the same effect there."""
        loss = self.objective.loss
        if not isinstance(damp, str) and loss.power_at_zero == 2:
            damp /= loss.factor_at_zero**0.5
        return replace(self, objective=replace(self.objective, loss=huber()), method="auto").solve(damp)

    def _default_damp(self) -> float | str:
        prior = self.objective.prior
        if not prior.is_scaled:
            return 1.0
        weighting = self.objective.problem.weighting
        if weighting.folds is not None:
            return "holdout"
        if prior.default_damp is not None:
            return prior.default_damp
        if weighting.estimates_groups:
            return "evidence"
        if prior.entropy_spans:
            return "chi2" if weighting.is_stated else EXACT
        is_linear = self.gauss_newton is None
        loss = self.objective.loss
        # At a corner of the loss, the weights of the linear problem that the evidence needs have no limit.
        if is_linear and not self._what_is_not_linear() and not (loss.has_corner and weighting.is_stated):
            return "evidence"
        if weighting.is_stated:
            return CHI2_OR_HOLDOUT if is_linear else "chi2"
        return "holdout" if self._what_is_not_linear() else "gcv"

    def _what_is_not_linear(self) -> str | None:
        """What keeps the fit from being linear in the data even near its model."""
        prior = self.objective.prior
        if prior.entropy_spans:
            return "maximum entropy"
        if prior.has_scaled_terms:
            return "an l1 prior" if all(term.function.is_norm for term in prior.terms) else "a proximal prior"
        return "a Poisson misfit" if self.objective.loss.is_deviance else None
