"""From a problem, a prior and a misfit to a solution, and from that to a fit."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from xinv._core import interruption
from xinv._core.protocols import Array, HostArray, Vector
from xinv._engines.linear import Linear, Reweighted
from xinv._inversion.fit import Fit, how_chosen, make_fit
from xinv._inversion.tradeoff import Tradeoff
from xinv._minimise.path import Solution
from xinv._minimise.routes import Routes
from xinv._minimise.rules import RULES, Choice, checked_damp
from xinv._minimise.sparse_path import SparsePath
from xinv._objective.misfits import Misfit
from xinv._objective.objective import Objective
from xinv._objective.prior import BoundPrior
from xinv._objective.problem import Problem
from xinv._objective.terms import Box

_MOST_REFITS, _SETTLED = 12, 0.02
_NOT_SMOOTH = (
    "under an l1 prior the model is no linear function of the data, and has no Hessian at its zeros; "
    "for its scatter, invert the data again with fresh noise"
)


class Solved(NamedTuple):
    """``damp`` is the number or the rule that was asked for."""

    routes: Routes
    damp: float | str
    choice: Choice
    solution: Solution

    @property
    def unknowns(self) -> Vector:
        return self.routes.objective.penalty.unknowns(self.solution.x)

    def as_fit(self, method: str, rules: tuple[str, ...], **more: Any) -> Fit:
        routes, damp, choice, solution = self
        tradeoff = Tradeoff(routes, rules, choice.damp)
        facts: dict[str, Any] = {"trouble": choice.trouble, "damp": choice.damp, "tradeoff": tradeoff}
        return make_fit(
            routes.problem, self.unknowns, solution.status, (method, how_chosen(damp, choice)), **facts | more
        )


@dataclass(frozen=True, eq=False)
class Inversion:
    """What `xinv.invert` was asked, apart from the damping."""

    problem: Problem
    prior: BoundPrior
    misfit: Misfit
    bounds: Box | None
    """On the model."""
    kept: Array | None = None
    """1 for the data that are not rejected, and 0 for the others."""

    @staticmethod
    def checked(
        problem: Problem, prior: Any, misfit: Misfit, bounds: tuple[HostArray, HostArray] | None
    ) -> "Inversion":
        space = problem.A.domain
        if bounds is not None and space.ops.dtype.kind == "c":
            raise TypeError("bounds need real G and d")
        prior = BoundPrior(prior, space, problem.size)
        problem.context.prior_operators = prior.operators
        problem.context.require_alike(
            prior=prior.description, misfit=misfit, **{"whether bounds is given": bool(bounds)}
        )
        return Inversion(problem, prior, misfit, bounds and Box(*map(space.reals, bounds)))

    def checked_damp(self, damp: Any) -> float | str:
        damp = self.prior.default_damp if damp is None else damp
        if self.rules != tuple(RULES):
            what = "an l1 prior" if self.prior.sparse_terms else "a Poisson misfit"
            if isinstance(damp, str) and damp in ("lcurve", "gcv"):
                raise ValueError(f"damp={damp!r} rests on a linear fit, which {what} has not; use 'chi2' or a number")
        return checked_damp(damp, self.problem, self.rules)

    @property
    def rules(self) -> tuple[str, ...]:
        return ("chi2",) if self.prior.sparse_terms or self.misfit.counts is not None else tuple(RULES)

    def objective(self) -> Objective:
        problem, space, box = self.problem, self.problem.A.domain, None
        if self.bounds is not None:  # Corrections have none.
            rest = space.zeros()[problem.size :] + math.inf
            lower, upper = ((limit - problem.reference) / problem.model_unit for limit in self.bounds)
            box = Box(space.xp.concat([lower, -rest]), space.xp.concat([upper, rest]))
        return Objective.under(problem, self.prior, self.misfit, box)

    def solve(self, damp: float | str, start: Vector | None) -> Solved:
        """``start`` is a guess at the unknowns, or an earlier solution's iterate."""
        problem, space, objective = self.problem, self.problem.A.domain, self.objective()
        if objective.is_quadratic or not self._needs_linear_problem(damp):
            routes = Routes(objective, start)
            return Solved(routes, damp, *routes.fit(damp))
        # The L-curve and cross-validation are linear ideas, and without errors Huber's knee needs a unit. All three
        # come from the reweighted problem without bounds, in turn with the model, until they settle.
        linear, before = Routes(Objective.under(problem, self.prior)), (math.nan, math.nan)
        for _ in range(_MOST_REFITS):
            if self._needs_spread and math.isnan(before[0]):
                residual = problem.b - problem.A.forward(Solved(linear, damp, *linear.fit(damp)).unknowns)
                objective = replace(
                    objective, spread=space.numbers(objective.robust_spread(objective.sizes(residual)))[0]
                )
            choice = linear.choose(damp) if isinstance(damp, str) else Choice(damp)
            routes = Routes(objective, start)
            solved = Solved(routes, damp, choice, routes.fit(choice.damp)[1])
            now = (choice.damp, objective.spread or 0.0)
            settled = all(abs(new - old) <= _SETTLED * old for new, old in zip(now, before, strict=True))
            if settled or self.misfit.p == 2 or interruption.obeyed():
                break
            before, near = now, Reweighted(objective, start := solved.solution.x)
            linear = near.routes if isinstance(damp, str) else linear
            objective = replace(objective, spread=near.spread or objective.spread) if self._needs_spread else objective
        return solved

    def as_fit(self, solved: Solved, steps: str = "", **more: Any) -> Fit:
        routes, x, damp, objective = solved.routes, solved.solution.x, solved.choice.damp, solved.routes.objective
        method = (
            f"{steps}{self.misfit} with {self.prior.description}"
            + " in a basis" * bool(self.problem.basis)
            + ", within bounds" * (self.bounds is not None)
        )

        def move(other: Any) -> Fit:
            other = self.checked_damp(other)
            if objective.is_quadratic or not self._needs_linear_problem(other):
                return self.as_fit(Solved(routes, other, *routes.fit(other)))
            return self.as_fit(self.solve(other, x))

        facts: dict[str, Any] = {"move": move, "kept": self.kept, "model": self.model_of(solved)}
        if objective.counts:
            residual = self.problem.b - self.problem.A.forward(solved.unknowns)
            facts["deviances"] = objective.counts.deviances(residual), objective.counts.expected(residual)
        if isinstance(routes.solves, SparsePath):
            facts |= {
                "freedom": routes.solves.freedom_at(damp),
                "linear": lambda: Linear(self.problem, refusal=_NOT_SMOOTH),
            }
            facts["weights"] = Reweighted(objective, x).weights
        elif objective.is_quadratic:
            facts |= {"freedom": lambda: routes.freedom(damp), "linear": lambda: Linear(self.problem, routes, damp)}
        else:
            near = Reweighted(objective, x)
            facts |= {"freedom": lambda: near.routes.freedom(damp), "linear": lambda: near.linear(damp)}
            facts |= {"weights": near.weights, "residual_norm": near.residual_norm}
        return solved.as_fit(method, tuple(RULES) if objective.is_quadratic else ("chi2",), **facts | more)

    def model_of(self, solved: Solved) -> Vector:
        """Adding the reference back could leave the bounds by a rounding error."""
        model = self.problem.model_of(solved.unknowns)
        return model if self.bounds is None else self.bounds.project(self.problem.A.domain.xp, model)

    @property
    def _needs_spread(self) -> bool:
        return bool(self.misfit.huber) and not self.problem.weighting.stated

    def _needs_linear_problem(self, damp: float | str) -> bool:
        return self._needs_spread or damp in ("lcurve", "gcv")
