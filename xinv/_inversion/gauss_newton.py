"""Gauss-Newton steps that aim no further than the linearisation can be trusted.

A step is held back by also penalising ``|L (m - m_k)|^2``. Together with the prior that is again one prior, about a
reference that lies between the caller's and ``m_k``. So each step is an ordinary inversion, whatever the prior.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from xinv._core import interruption
from xinv._core.protocols import Vector
from xinv._core.result import Status
from xinv._inversion.forward import Forward
from xinv._inversion.jacobian_check import check_jacobian
from xinv._inversion.solving import Solved, solve_linear
from xinv._inversion.step_search import Iterate, StepSearch
from xinv._inversion.trust_region import (
    ON_TARGET,
    STALL_GAIN,
    Progress,
    TrustRegion,
    has_settled,
    has_stalled,
    is_stuck,
)
from xinv._minimise.methods import solutions_of
from xinv._minimise.refit import is_within
from xinv._minimise.rules import LINEAR_RULES, Choice
from xinv._objective.objective import Objective, Point
from xinv._objective.problem import Problem

_DEFAULT_FTOL = 1e-3  # Of the objective, for the gain of a step at a kink. A caller's rtol gives its root instead.
_STEP_TOLERANCE = 100.0  # Times rtol, and the size of the model. A shorter step has vanished.
_LEAST_HOLD = 0.01  # Of the balanced damping. Under a lighter one, a step is held back as if by this.
_CREEPING_FIT = 1 + 2e-6  # The reduced chi-square at which creeping has fitted the data, to the precision of a search.
_FOLD_MISMATCH = 1.02  # The factor by which a fixed prior may be off at the end, about as much as the model is.
_LEAST_KEPT = 1e-2  # Of the reference's part in the blend, as far as the weight of a fixed prior goes.

_NO_HELP = "no Gauss-Newton step helps; check the Jacobian"
_OUT_OF_STEPS = "Gauss-Newton ran out of steps; raise max_steps"
_OUT_OF_REACH = (
    "chi-square cannot be brought down to N: this is the best fit found, with a reduced value of {:.3g}; "
    "raise sigma, refine the model, try a robust misfit, or start elsewhere"
)


@dataclass(frozen=True, eq=False)
class GaussNewton:
    """What a nonlinear inversion has beyond its objective, whose problem is about zeros and so holds the data."""

    forward: Forward
    start: Iterate
    first_linearised: Problem
    reference: Vector | None
    """The unknowns to which the prior pulls. Without them the steps creep: the prior acts on each step."""
    max_steps: int
    checks_jacobian: bool

    def solve(self, objective: Objective, rule: float | str, previous: Solved | None, method: str) -> Solved:
        """Take the steps: from the start, or from where an earlier solution ended."""
        if previous is None or previous.point_reached is None:
            return _Run(self, objective, rule, method, self.first_linearised).solve(self.start)
        checked = replace(self, checks_jacobian=False)
        return _Run(checked, objective, rule, method, previous.objective.problem).solve(
            Iterate(*previous.point_reached)
        )


class _Step(NamedTuple):
    iterate: Iterate
    solved: Solved
    damp: float
    """That on the model, without what held the step back."""
    progress: Progress
    is_relaxed: bool
    """Whether it aimed short of the rule's own damping."""


class _Ending(NamedTuple):
    step: _Step
    rule_failure: str | None = None
    convergence_failure: str | None = None


class _Run:
    """The steps for one objective and one rule."""

    def __init__(self, setup: GaussNewton, objective: Objective, rule: float | str, method: str, linearised: Problem):
        self._setup = setup
        self._stated = objective
        self._asked = rule
        # At a given damping, a fixed prior is just a part of an ordinary one.
        self._rule: float | str
        self._objective, self._rule = (objective, rule) if isinstance(rule, str) else objective.at(rule)
        self._method = method
        self._problem = objective.problem
        self._data = objective.problem.reference_residual
        self._context = objective.problem.context
        self._linearised = linearised
        """The problem that has the latest Jacobian."""
        self._space = linearised.G.domain
        self._size = linearised.transform.size
        self._is_creeping = setup.reference is None
        self._needs_check = setup.checks_jacobian
        self._trust = TrustRegion()
        self._history: list[Progress] = []
        self._folded_at: float | None = None
        """The damping at which a fixed prior is taken into the scaled one, while a rule looks for the next."""
        self._may_fold = isinstance(rule, str) and objective.prior.has_fixed_part and objective.prior.is_scaled

    def solve(self, now: Iterate) -> Solved:
        best = None
        while True:
            was_held = bool(self._trust.lm_damping)
            step = self._step(now)
            now = step.iterate
            self._history.append(step.progress)
            self._report(now)
            self._trust.update(step.progress, 0.0 if step.solved.choice.reference_fits else step.damp)
            if best is None or step.progress.reduced_chi2 < best.progress.reduced_chi2:
                best = step
            ending = self._ending(step, best, was_held=was_held)
            if self._folded_at is not None and not self._fold_holds(step, ending):
                ending = None
            if self._may_fold:
                self._folded_at = step.damp or None
            if ending is not None:
                return self._solved(ending, is_latest=ending.step is step)
            self._linearise(now, has_moved=bool(step.progress.length))

    def _fold_holds(self, step: _Step, ending: _Ending | None) -> bool:
        """Whether a step under a folded prior may stand. If not, the steps from now on take the fixed prior as it is.

        Under a fixed prior each damping is a problem of its own, where a folded one needs one run for all. It is exact
        once the rule's damping stays the same from step to step.
        """
        assert self._folded_at is not None
        is_exact = is_within(step.damp, self._folded_at, _FOLD_MISMATCH)
        has_to_end = interruption.obeyed() or len(self._history) == self._setup.max_steps
        if has_to_end or (is_exact if ending else not step.solved.choice.failure):
            return True
        self._may_fold = False
        self._folded_at = None
        return False

    def _ending(self, step: _Step, best: _Step, *, was_held: bool) -> _Ending | None:
        """The step to return and what is wrong with it, if the run is to end."""
        history = self._history
        progress = step.progress
        choice = step.solved.choice
        if self._is_creeping and self._rule == "chi2" and progress.reduced_chi2 <= _CREEPING_FIT:
            return _Ending(step)
        was_limited = step.is_relaxed or (was_held and not step.damp)
        has_vanished = progress.step_over_tolerance <= 1 and not was_limited
        # Where the smoothest model fits, chi-square stays below N, and the steps end as under a given damping.
        is_smoothest = choice.reference_fits and not step.is_relaxed and progress.reduced_chi2 < 1
        ftol = self._context.rtol**0.5 if self._context.has_rtol else _DEFAULT_FTOL
        if interruption.due() or has_vanished or has_settled(history, step.damp if is_smoothest else self._rule, ftol):
            return _Ending(step, choice.failure)

        least = best.progress.reduced_chi2
        falls_short = self._rule == "chi2" and least > 1 + ON_TARGET
        if falls_short and (has_stalled(history) or (is_stuck(history) and best.progress is not history[0])):
            return _Ending(best, _OUT_OF_REACH.format(least))
        if is_stuck(history) or len(history) == self._setup.max_steps:
            return _Ending(best if falls_short else step, None, _OUT_OF_STEPS if progress.length else _NO_HELP)
        return None

    def _linearise(self, now: Iterate, *, has_moved: bool) -> None:
        """Renew the Jacobian. It is tested after the first step, since at a plain start many wrong ones are right."""
        parameters = now.unknowns[: self._size]
        if has_moved:
            self._linearised = self._setup.forward.linearised(self._problem, parameters)
        if self._needs_check and not interruption.obeyed():
            self._needs_check = False
            check_jacobian(self._setup.forward, self._objective, self._linearised, parameters)

    def _report(self, now: Iterate) -> None:
        if self._context.observer is not None:
            model_of = self._problem.transform.model_of
            self._context.observer(lambda: (model_of(now.unknowns[: self._size]), self._data - now.predicted))

    def _predict(self, unknowns: Vector) -> Vector:
        predicted = self._setup.forward.predict(self._problem, self._problem.transform.model_of(unknowns[: self._size]))
        if not self._problem.corrections:
            return predicted
        return predicted + self._linearised.predicted(self._corrections_of(unknowns))

    def _corrections_of(self, unknowns: Vector) -> Vector:
        return self._space.xp.concat([0 * unknowns[: self._size], unknowns[self._size :]])

    def _tangent(self, objective: Objective, now: Iterate, centre: Vector) -> Objective:
        """The linearised objective, whose penalty is least at a centre."""
        linearised = self._linearised
        tangent = replace(
            self._problem,
            G=linearised.G,
            G_of_model=linearised.G_of_model,
            reference=centre[: self._size],
            reference_residual=self._data - now.predicted + linearised.predicted(now.unknowns - centre),
            is_observed=False,
        )
        return replace(objective, problem=tangent.scaled())

    def _step(self, now: Iterate) -> _Step:
        base = now.unknowns if self._setup.reference is None else self._setup.reference
        plain = self._tangent(self._objective, now, base)
        if self._may_fold:
            self._folded_at = self._folded_at or self._first_damping(plain)
            plain, _ = plain.at(self._folded_at)
        damp, blend = self._hold(plain)
        is_last = len(self._history) == self._setup.max_steps - 1
        is_relaxed = False
        held, centre = self._held(plain, now, base, blend)
        if self._rule == "chi2" and not is_last:
            reduced = self._reduced_chi2(plain, now)
            solved, is_relaxed = self._aimed(held, now, centre, reduced, self._trust.least_damp / (1 - blend) ** 0.5)
            if is_relaxed and solved.choice.reference_fits and not self._is_creeping and not plain.prior.entropy_spans:
                # The smoothest model would meet so modest an aim, but all that the start knows would be lost.
                blend = 1.0
                held, centre = self._held(plain, now, base, blend)
                solved, _ = self._aimed(held, now, centre, reduced, 0.0)
        else:
            solved = solve_linear(held, damp, (now.unknowns - centre) / held.problem.model_unit, self._method)
        own_damp = solved.choice.damp * (1 - blend) ** 0.5 if isinstance(self._rule, str) else self._rule
        corrections = centre[self._size :] + held.problem.model_unit * solved.unknowns[self._size :]
        move = self._space.xp.concat([solved.objective.parameters_of(solved.unknowns), corrections]) - now.unknowns
        iterate, progress = self._taken(solved.objective, own_damp, now, move, base)
        return _Step(iterate, solved, own_damp, progress, is_relaxed)

    def _first_damping(self, objective: Objective) -> float:
        """A guess at it, from the part of the prior that it scales."""
        return solutions_of(objective, None, self._method).path.scale

    def _hold(self, objective: Objective) -> tuple[float | str, float]:
        """The damping of a step, and the share of the way from the reference to the model at which its centre lies."""
        rule = self._rule
        lm_damping = self._trust.lm_damping
        has_L = objective.penalty.is_quadratic and objective.quadratic_penalty.has_L
        if not (lm_damping and has_L) or rule in (*LINEAR_RULES, "holdout"):
            return rule, 0.0
        if isinstance(rule, str):
            return rule, lm_damping / (1 + lm_damping)
        on_step = lm_damping * max(rule, _LEAST_HOLD * objective.balanced_damp()) ** 2
        return (rule**2 + on_step) ** 0.5, on_step / (rule**2 + on_step)

    def _held(self, plain: Objective, now: Iterate, base: Vector, blend: float) -> tuple[Objective, Vector]:
        """The linearised objective about a blend of the reference and the model, and that centre."""
        if not blend:
            return plain, base
        centre = base + blend * (now.unknowns - base)
        # The rule raises the damping to make up for the nearer centre, and a fixed prior must keep pace with that.
        held = replace(plain, fixed_factor=max(1 - blend, _LEAST_KEPT) ** -0.5)
        return self._tangent(held, now, centre), centre

    def _aimed(
        self, objective: Objective, now: Iterate, centre: Vector, reduced: float, least_damp: float
    ) -> tuple[Solved, bool]:
        """The step to a share of the present chi-square, and whether it stops short of N for want of trust."""
        problem = objective.problem
        start = (now.unknowns - centre) / problem.model_unit

        def towards(goal: float) -> Solved:
            aimed = replace(objective, problem=replace(problem, target_share=goal**0.5))
            return solve_linear(aimed, "chi2", start, self._method)

        goal = max(self._trust.share * reduced, 1.0)
        solved = towards(goal)
        if solved.choice.failure and not solved.choice.reference_fits:
            least = (solved.solution.point.misfit / problem.census.expected_norm) ** 2
            # The very least would take a wild step, so go halfway there while that is worth a step.
            if reduced > (1 + STALL_GAIN) * least:
                goal = (reduced * least) ** 0.5
                solved = towards(goal)
        if solved.choice.damp < least_damp:
            return Solved(solved.solutions, "chi2", *solved.solutions.fit(least_damp)), True
        return solved, goal > 1

    def _taken(
        self, objective: Objective, damp: float, now: Iterate, move: Vector, base: Vector
    ) -> tuple[Iterate, Progress]:
        """Go as far along a step as helps."""
        measure = objective
        if self._is_creeping:
            damp = 0.0
        elif objective.prior.has_fixed_part:
            measure, damp = replace(objective, fixed_factor=1.0).at(damp)
        may_be_infeasible = not self._history and objective.has_constraints
        search = StepSearch(measure, damp, self._data, now, move, base)
        found = search.search(self._predict, may_be_infeasible=may_be_infeasible)

        space = self._space
        unit = objective.problem.model_unit
        whole, size, distance = space.numbers(
            *(space.norm(x / unit) for x in (move, now.unknowns, now.unknowns - base))
        )
        # A step that was held back understates both what is left to gain and how far there is to go.
        held_by = 1 + self._trust.lm_damping
        tolerance = _STEP_TOLERANCE * max(self._context.rtol, self._context.eps) * size
        if not self._is_creeping:
            tolerance /= held_by
        progress = Progress(
            length=found.length,
            gain_ratio=found.gain_ratio,
            predicted_reduction=held_by * found.predicted_reduction,
            actual_reduction=found.actual_reduction,
            step_over_tolerance=whole / tolerance if tolerance else math.inf if whole else 0.0,
            relative_step=found.length * whole / (distance or size or 1.0),
            reduced_chi2=self._reduced_chi2(objective, found.iterate),
        )
        return found.iterate, progress

    def _reduced_chi2(self, objective: Objective, iterate: Iterate) -> float:
        problem = objective.problem
        (norm,) = self._space.numbers(objective.misfit.norm(problem.weighted_residual(self._data - iterate.predicted)))
        return float(problem.data_unit * norm / problem.census.expected_norm) ** 2

    def _solved(self, ending: _Ending, *, is_latest: bool) -> Solved:
        """The result, linearised where the step ended and without what held it back."""
        step = ending.step
        unknowns = step.iterate.unknowns
        last = step.solved.objective
        if not is_latest:
            self._linearised = last.problem
        self._linearise(step.iterate, has_moved=bool(step.progress.length))
        centre = unknowns - self._corrections_of(unknowns) if self._setup.reference is None else self._setup.reference
        objective = self._tangent(self._stated, step.iterate, centre)
        if last.spread:
            objective = replace(objective, spread=last.spread * last.problem.data_unit / objective.problem.data_unit)
        x = (unknowns - centre) / objective.problem.model_unit
        status = Status.MAX_ITERATIONS if ending.convergence_failure else step.solved.solution.status
        return Solved(
            solutions=solutions_of(objective, x, self._method),
            asked=self._asked,
            choice=Choice(
                step.damp if isinstance(self._asked, str) else self._asked,
                ending.rule_failure,
                noise=step.solved.choice.noise,
            ),
            solution=step.solved.solution._replace(x=x, status=status, point=Point(math.nan, math.nan)),
            convergence_failure=ending.convergence_failure,
            steps=len(self._history),
            point_reached=step.iterate,
        )
