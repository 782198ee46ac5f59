"""Gauss-Newton steps that aim no further than the linearisation can be trusted.

A step is held back by also penalising ``|L (m - m_k)|^2``. Together with the prior that is again one prior, about a
reference that lies between the caller's and ``m_k``. So each step is an ordinary inversion, whatever the prior.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from xinv._core import interruption
from xinv._core.protocols import Scalar, Vector
from xinv._core.result import Status
from xinv._inversion.fit import Fit
from xinv._inversion.solving import Inversion, Solved
from xinv._inversion.trust_region import (
    ON_TARGET,
    SMALL_PROMISE,
    STALL_GAIN,
    Progress,
    Trust,
    has_settled,
    has_stalled,
    is_stuck,
)
from xinv._minimise.line_search import backtrack
from xinv._minimise.newton import least_knee
from xinv._minimise.path import Solution
from xinv._minimise.routes import Routes
from xinv._minimise.rules import Choice
from xinv._objective.objective import Objective, Point
from xinv._objective.terms import Roughness
from xinv._operators.binding import BoundOperator

_HALVINGS, _LATE_HALVINGS = 25, 3
_LINEAR_ENOUGH, _CALM = 0.5, 1e-3

_NO_HELP = "no Gauss-Newton step helps; check the Jacobian"
_OUT_OF_STEPS = "Gauss-Newton ran out of steps; raise max_steps"
_OUT_OF_REACH = (
    "chi-square cannot be brought down to N: this is the best fit found, with a reduced value of {:.3g}; "
    "raise sigma, refine the model, try a robust misfit, or start elsewhere"
)


class Iterate(NamedTuple):
    """The model, followed by the corrections over their scales, and what they leave of the data."""

    unknowns: Vector
    residuals: Vector


class _Step(NamedTuple):
    """``damp`` is that on the model, without what held the step back."""

    iterate: Iterate
    solved: Solved
    damp: float
    progress: Progress
    is_relaxed: bool
    """Whether it aimed short of the rule's own damping."""


class GaussNewton:
    """``predict`` gives the data of a model, and ``linearise`` its Jacobian with the columns of the corrections."""

    def __init__(
        self,
        inversion: Inversion,
        reference: Vector | None,
        predict: Callable[[Vector], Vector],
        linearise: Callable[[Vector], BoundOperator],
    ) -> None:
        """Without a reference, the steps creep."""
        self._inversion, self._problem = inversion, inversion.problem
        self._predict, self._linearise = predict, linearise
        self._G, self._space, self._size = self._problem.G, self._problem.G.domain, self._problem.size
        self._origin = None if reference is None else self._space.ops.vector(reference, self._space.length)
        self._context, self._trust = self._problem.context, Trust()

    def fit(self, start: Iterate, rule: float | str, max_steps: int) -> Fit:
        context, trust, now, history = self._context, self._trust, start, list[Progress]()
        calm, best = context.rtol**0.5 if context.has_rtol else _CALM, None
        while True:
            if history and history[-1].length:
                self._G = self._linearise(now.unknowns[: self._size])
            was_held, step = bool(trust.caution), self._step(now, rule, is_last=len(history) == max_steps - 1)
            now, progress, choice = step.iterate, step.progress, step.solved.choice
            history.append(progress)
            self._report(now)
            trust.learn(progress.agreement, progress.length, 0.0 if choice.fits_anyway else step.damp)
            best = step if best is None or progress.reduced_chi2 < best.progress.reduced_chi2 else best
            if self._origin is None and rule == "chi2" and progress.reduced_chi2 <= 1 + 2e-6:
                return self._as_fit(step, rule, len(history))
            has_vanished = progress.stride <= 1 and not (step.is_relaxed or (was_held and not step.damp))
            # Where the smoothest model fits, chi-square stays below N, and the steps end as under a given damping.
            is_smoothest = choice.fits_anyway and not step.is_relaxed and progress.reduced_chi2 < 1
            if interruption.due() or has_vanished or has_settled(history, step.damp if is_smoothest else rule, calm):
                return self._as_fit(step, rule, len(history), trouble=choice.trouble)
            least, stuck = best.progress.reduced_chi2, is_stuck(history)
            falls_short = rule == "chi2" and least > 1 + ON_TARGET
            if falls_short and (has_stalled(history) or (stuck and best.progress is not history[0])):
                return self._as_fit(best, rule, len(history), trouble=_OUT_OF_REACH.format(least))
            if stuck or len(history) == max_steps:
                shortfall = _OUT_OF_STEPS if progress.length else _NO_HELP
                return self._as_fit(best if falls_short else step, rule, len(history), shortfall=shortfall)

    def _report(self, now: Iterate) -> None:
        if self._context.observer is not None:
            self._context.observer(lambda: (now.unknowns[: self._size], now.residuals))

    def _tangent(self, now: Iterate, origin: Vector) -> Inversion:
        G, problem = self._G, self._problem
        offsets = now.residuals + 2.0**G.exponent * G.forward(now.unknowns - origin)
        tangent = replace(problem, G=G, reference=origin[: self._size], offsets=offsets, is_observed=False)
        return replace(self._inversion, problem=tangent.scaled())

    def _step(self, now: Iterate, rule: float | str, *, is_last: bool) -> _Step:
        space, xp, trust, is_creeping = self._space, self._space.xp, self._trust, self._origin is None
        base = now.unknowns if self._origin is None else self._origin
        inversion, damp, blend, is_relaxed = self._tangent(now, base), rule, 0.0, False
        objective = inversion.objective()
        if trust.caution and isinstance(objective.penalty, Roughness) and rule not in ("lcurve", "gcv"):
            blend = trust.caution / (1 + trust.caution)
            if not isinstance(rule, str):
                held = trust.caution * max(rule, 0.01 * objective.damp_unit * objective.balance[0]) ** 2
                damp, blend = (rule * rule + held) ** 0.5, held / (rule * rule + held)

        def held_at(blend: float) -> tuple[Inversion, Vector, Vector]:
            origin = base + blend * (now.unknowns - base)
            held = self._tangent(now, origin) if blend else inversion
            return held, origin, (now.unknowns - origin) / held.problem.model_unit

        inversion, origin, start = held_at(blend)
        if rule == "chi2" and not is_last:
            reduced = self._reduced_chi2(objective, now.residuals)
            solved, is_relaxed = self._aimed(inversion, start, reduced, trust.least_damp / (1 - blend or 1) ** 0.5)
            if is_relaxed and solved.choice.fits_anyway and not is_creeping:
                # The smoothest model would meet so modest an aim, but all that the start knows would be lost.
                inversion, origin, start = held_at(blend := 1.0)
                solved = self._aimed(inversion, start, reduced, 0.0)[0]
        else:
            solved = inversion.solve(damp, start)
        problem = inversion.problem
        rest = origin[self._size :] + problem.model_unit * solved.unknowns[self._size :]
        move = xp.concat([inversion.model_of(solved), rest]) - now.unknowns
        own = solved.choice.damp * (1 - blend) ** 0.5 if isinstance(rule, str) else rule
        reached, *findings = self._search(solved.routes.objective, 0.0 if is_creeping else own, now, move, base)
        sizes = (space.norm(vector / problem.model_unit) for vector in (move, now.unknowns, now.unknowns - base))
        stride, size, distance = space.numbers(*sizes)
        least = 100 * max(self._context.rtol, self._context.eps) * size / (1 + trust.caution * (not is_creeping))
        length, agreement, promise, gain = findings
        progress = Progress(
            length,
            agreement,
            promise * (1 + trust.caution),
            gain,
            stride / least if least else math.inf if stride else 0.0,
            length * stride / (distance or size or 1.0),
            self._reduced_chi2(solved.routes.objective, reached.residuals),
        )
        return _Step(reached, solved, own, progress, is_relaxed)

    def _aimed(self, inversion: Inversion, start: Vector, reduced: float, least_damp: float) -> tuple[Solved, bool]:
        """The step to a share of the present chi-square, and whether it stops short of N for want of trust."""

        def towards(goal: float) -> Solved:
            return replace(inversion, problem=replace(inversion.problem, aim=goal**0.5)).solve("chi2", start)

        solved = towards(goal := max(self._trust.share * reduced, 1.0))
        if solved.choice.trouble and not solved.choice.fits_anyway:
            least = (solved.solution.point.misfit / inversion.problem.census[1]) ** 2
            # The very least would take a wild step, so go halfway there while that is worth a step.
            if reduced > (1 + STALL_GAIN) * least:
                solved = towards(goal := (reduced * least) ** 0.5)
        if solved.choice.damp < least_damp:
            return Solved(solved.routes, "chi2", *solved.routes.fit(least_damp)), True
        return solved, goal > 1

    def _search(
        self, objective: Objective, damp: float, now: Iterate, move: Vector, base: Vector
    ) -> tuple[Iterate, float, float, float, float]:
        """The longest part of a step that does not raise the objective, and the first four fields of `Progress`."""
        problem, data, G, eps = objective.problem, objective.problem.A.range, self._G, self._context.eps
        knee = least_knee(objective, 0.0, 0.0) if objective.misfit.huber else 0.0
        change, found = 2.0**G.exponent * G.forward(move), (now, 0.0, 0.0)
        shift = 2.0**G.exponent * G.forward(self._corrections(move)) if self._size < self._space.length else 0.0
        offsets = self._problem.offsets
        if self._size < self._space.length:
            offsets = offsets - 2.0**G.exponent * G.forward(self._corrections(now.unknowns))

        def value(length: float, residuals: Vector) -> Scalar:
            penalty = objective.penalty_at((now.unknowns + length * move - base) / problem.model_unit, damp)
            misfit = data.sum(objective.misfit_terms(_whitened(objective, residuals), knee))
            return misfit if penalty is None else misfit + penalty

        is_measured = not damp or objective.penalty_at(move, damp) is not None
        sizes = data.norm(_whitened(objective, self._problem.offsets)), data.norm(_whitened(objective, change))
        before, promised, scale, extent = data.numbers(
            value(0.0, now.residuals), value(1.0, now.residuals - change), *sizes
        )
        rounding = 200 * eps * scale * (before**0.5 + 50 * eps * scale)

        def helps(length: float) -> bool:
            nonlocal found
            unknowns = now.unknowns + length * move
            residuals = offsets - length * shift - self._predict(unknowns[: self._size])
            miss = data.norm(_whitened(objective, now.residuals - length * change - residuals))
            after, miss = data.numbers(value(length, residuals), miss)
            found = Iterate(unknowns, residuals), before - after, miss / (length * extent + 100 * eps * scale or 1.0)
            # Without L the penalty is unknown, so a step also passes where the linearisation holds.
            return after <= before + rounding or (not is_measured and found[2] <= _LINEAR_ENOUGH)

        promise = abs(before - promised) / (before or 1.0)
        trials = _LATE_HALVINGS if promise < SMALL_PROMISE and is_measured else _HALVINGS
        if not (length := float(self._space.numbers(backtrack(data.ops, helps, 1.0, 0.5, trials))[0])):
            return now, 0.0, 0.0, promise, 0.0
        reached, gain, _ = found
        agreement = gain / (before - promised) if before - promised > rounding else 1.0
        return reached, length, agreement if is_measured else 1.0, promise, abs(gain) / (before or 1.0)

    def _corrections(self, unknowns: Vector) -> Vector:
        return self._space.xp.concat([0 * unknowns[: self._size], unknowns[self._size :]])

    def _reduced_chi2(self, objective: Objective, residuals: Vector) -> float:
        problem = objective.problem
        (norm,) = self._space.numbers(objective.misfit_norm(_whitened(objective, residuals)))
        return float(problem.data_unit * norm / problem.census[1]) ** 2

    def _as_fit(
        self, step: _Step, rule: float | str, count: int, *, trouble: str | None = None, shortfall: str | None = None
    ) -> Fit:
        """Linearised where the step ended, and without what held it back."""
        (unknowns, residuals), last = step.iterate, step.solved.routes.objective
        status = Status.MAX_ITERATIONS if shortfall else step.solved.solution.status
        self._G = self._linearise(unknowns[: self._size]) if step.progress.length else last.problem.G
        origin = unknowns - self._corrections(unknowns) if self._origin is None else self._origin
        inversion = self._tangent(step.iterate, origin)
        problem, x = inversion.problem, (unknowns - origin) / inversion.problem.model_unit
        objective = replace(
            inversion.objective(), spread=last.spread and last.spread * last.problem.data_unit / problem.data_unit
        )
        solution = Solution(x, status, Point(math.nan, math.nan))
        solved = Solved(Routes(objective, x), rule, Choice(step.damp, trouble and step.solved.choice.trouble), solution)
        facts = {"model": unknowns[: self._size], "residuals": residuals, "trouble": trouble, "move": None}
        strategy = "creeping" if self._origin is None else "jumping"
        return inversion.as_fit(solved, f"{count} Gauss-Newton steps ({strategy}) of ", shortfall=shortfall, **facts)


def _whitened(objective: Objective, residuals: Vector) -> Vector:
    problem = objective.problem
    return problem.weighted(problem.weighting.whiten(residuals / problem.peak))
