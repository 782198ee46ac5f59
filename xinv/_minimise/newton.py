"""Projected Newton steps, for every smooth objective. Each round makes the host wait only within its inner solve."""

import math
from functools import partial
from typing import Any

from xinv._core import interruption
from xinv._core.protocols import Array, Product, Scalar, Vector
from xinv._core.result import Status
from xinv._minimise import multilevel
from xinv._minimise.direct import DirectSteps
from xinv._minimise.line_search import backtrack
from xinv._minimise.path import UNDAMPED, Solution
from xinv._objective.hessian import Hessian, Watch, jacobi_scaling
from xinv._objective.objective import Gradient, Objective
from xinv._objective.terms import Entropy, Smooth

_MOST_ROUNDS = 1000
_FORCING = 0.05  # By this factor an inner solve shrinks the gradient, until the tolerance is near.
_LOOSE_FORCING = 0.4  # The same, while the bounds cut the steps short.
_LEAST_CURVATURE = 1e-2  # Of a datum's weight.
_LP_FORCING = 0.005  # The same near l1, where a rough step is cut short by the line search.
_CENTRED = 1.0  # The knee comes down once a step promises less than this much of the misfit below it.
_KNEE_STEP = 3.0
_NEAR_L1, _SMALL_MODEL = 1.1, 100
_SHRINK, _TRIALS = 1 / 3, 5
_NEARLY_DONE, _REBUILD = 0.6, 30.0  # A hierarchy serves weights within that factor of its own.


def least_knee(objective: Objective, spread: float, tolerance: float) -> float:
    """Huber's knee, or else the one below which an lp misfit is made quadratic."""
    misfit, context = objective.misfit, objective.problem.context
    if misfit.huber:
        return misfit.huber * objective.standard_deviation
    # The largest datum is of order one.
    return max(0.1 * context.rtol, 10 * context.eps, spread * (tolerance**0.375 if is_rough(objective) else tolerance))


def is_rough(objective: Objective) -> bool:
    """Near l1, a large problem's last digits would cost far more than all the others."""
    misfit = objective.misfit
    return not misfit.huber and misfit.p < _NEAR_L1 and objective.problem.A.shape[1] > _SMALL_MODEL


class Newton:
    """For a quadratic objective, a round is a solve of the stacked system, and the next one checks it."""

    def __init__(self, objective: Objective) -> None:
        assert isinstance(objective.penalty, Smooth)
        self.objective, self._penalty = objective, objective.penalty
        self.hessian = Hessian(objective.problem.A, objective.penalty, weighted=not objective.misfit.is_quadratic)
        self._direct = DirectSteps.where_cheap(objective)
        self._weight_tried = 0.0

    def solve(self, damp: float, x: Vector, tolerance: float, watch: Watch) -> Solution:
        objective, hessian, problem, box = self.objective, self.hessian, self.objective.problem, self.objective.box
        space, ops, quadratic, most = problem.A.domain, hessian.ops, objective.is_quadratic, problem.context.maxiter
        weight, is_lp, xp = objective.weight(damp), objective.misfit.degree < 2, space.xp
        x, spread, pull, blocked = x if box is None else box.project(xp, x), 0.0, None, None
        if is_lp:  # Near l1 the weights are unbounded, so the knee comes down gradually.
            residual = problem.b - problem.A.forward(self._penalty.unknowns(x))
            (spread,) = space.numbers(objective.robust_spread(objective.sizes(residual)))
        knee, reach, before = max(spread, least_knee(objective, spread, tolerance)), 1.0, math.inf
        hessian.weight.set(weight)
        is_near_a_try = self._weight_tried / _REBUILD <= weight <= self._weight_tried * _REBUILD
        patience = math.inf if is_near_a_try else multilevel.patience(objective, weight)
        faster: Product | None = None

        def watched(x: Vector, steps: int, progress: float) -> bool:
            nonlocal patience, faster
            # What is nearly done is better finished.
            if hessian.steps > patience and progress < _NEARLY_DONE:
                patience, faster, self._weight_tried = math.inf, multilevel.preconditioner(objective, weight), weight
            if quadratic:  # Its one round may be the whole solve.
                problem.report(lambda: self._penalty.unknowns(x + hessian.solution()))
            return watch(steps, progress) or faster is not None

        gain: Scalar = math.inf
        accepted: Scalar = 1.0
        for rounds in range(min(most, _MOST_ROUNDS), -1, -1):
            at_last_knee = knee <= 2 * least_knee(objective, spread, tolerance)
            gradient = objective.gradient(x, weight, tolerance**0.375 if is_rough(objective) else tolerance, knee)
            done = (gradient.error <= 1.0) & ((gradient.excess <= 2.0) | (gradient.excess > 0.5 * before))
            median = objective.robust_spread(objective.sizes(gradient.residual)) if is_lp else 0.0
            ops.prefetch(*(findings := (done, accepted, gain, median, gradient.excess, gradient.error, gradient.blur)))
            ops.prefetch(*gradient.norms)
            if not (last := not rounds or not most or interruption.obeyed()) and ops.might_hold(done == 0):
                forcing = _FORCING if box is None else ops.where(accepted == 1, _FORCING, _LOOSE_FORCING)
                forcing = _LP_FORCING if is_lp else forcing
                reduction = ops.maximum(ops.div(0.3, ops.maximum(gradient.excess, 3.0)), 0.0 if quadratic else forcing)
                curvatures, value = self._prepare(x, weight, gradient, pull, blocked, knee), quadratic * gradient.value
                if self._direct and curvatures is not None:
                    step = self._direct.step(gradient.downhill, curvatures, weight, _moving(xp, gradient, blocked))
                    watch(1, 0.0)
                else:
                    step = hessian.solve(
                        gradient.downhill, ops.where(done, 2.0, reduction), most, value, partial(watched, x)
                    )
                    most -= hessian.steps * quadratic
            done, accepted, gain, spread, excess, error, blur = space.numbers(*findings)
            reach = 1.0 if accepted else reach * _SHRINK**_TRIALS
            stalled = reach < space.eps**0.75 or not math.isfinite(excess) or (quadratic and excess > 0.7 * before)
            if (done and at_last_knee) or stalled or last:
                status = Status.MAX_ITERATIONS if last else Status.STAGNATED
                status = Status.CONVERGED if at_last_knee and max(error, blur) <= 1 else status
                return Solution(x, status, objective.point(*space.numbers(*gradient.norms)))
            centred = done or gain <= _CENTRED * knee**objective.misfit.p * math.sqrt(min(problem.A.shape))
            if quadratic:
                x = x + step
            elif not done:
                if gradient.free is not None and gradient.diagonal is not None:
                    # The others go straight to their bounds.
                    step = xp.where(gradient.free, step, space.quotient(gradient.downhill, gradient.diagonal))
                moving = step if gradient.free is None else step * space.reals(gradient.free)
                gain = space.dot(gradient.downhill, self._penalty.unknowns(moving))
                x, accepted, change = self._search(x, step, weight, gradient, knee, reach)
                if box is not None:
                    # One that a step pushes onto a bound stays there, until a whole step has been taken.
                    pushed = ((x <= box.lower) & (step < 0)) | ((x >= box.upper) & (step > 0))
                    blocked = (pushed if blocked is None else pushed | blocked) & (ops.to_array(accepted) < 1)
                pull = (
                    None
                    if curvatures is None or objective.counts
                    else gradient.weights * gradient.residual - curvatures * change
                )
            if not quadratic:
                problem.report(partial(self._penalty.unknowns, x))
            before = excess if at_last_knee and faster is None else math.inf
            if faster is not None:
                self.hessian, faster = (hessian := Hessian(problem.A, self._penalty, M=faster)), None
                hessian.weight.set(weight)
            if centred and not at_last_knee:
                knee = max(knee / _KNEE_STEP, least_knee(objective, spread, tolerance))
        raise AssertionError("the last round returns")

    def _prepare(
        self, x: Vector, weight: float, gradient: Gradient, pull: Vector | None, blocked: Array | None, knee: float
    ) -> Array | None:
        """Set the Hessian and its preconditioner. Returns the curvature of each datum's misfit."""
        objective, A, xp = self.objective, self.objective.problem.A, self.objective.problem.A.domain.xp
        if isinstance(self._penalty, Entropy):
            self._penalty.reciprocals.set(1 / x)
            self.hessian.scaling.set(x)
        elif gradient.diagonal is not None:
            scaling = jacobi_scaling(A, gradient.diagonal, damped=weight > (UNDAMPED * objective.balance[0]) ** 2)
            if (free := _moving(xp, gradient, blocked)) is not None:
                scaling = scaling * A.domain.reals(free)
            self.hessian.scaling.set(scaling)
        if (curvatures := gradient.weights) is None:
            return None
        if pull is not None and A.ops.dtype.kind != "c":
            # The true curvature would overshoot, and the weights alone converge slowly. So the one gives way to the
            # other as far as the last step predicted each datum's pull (Chan, Golub and Mulet, 1999).
            agreement = A.domain.clip(A.range.quotient(pull, curvatures * gradient.residual), -1.0, 1.0)
            share = A.domain.clip(1 - (2 - objective.misfit.p) * agreement, low=_LEAST_CURVATURE)
            curvatures = xp.where(objective.sizes(gradient.residual) > knee, share * curvatures, curvatures)
        self.hessian.curvatures.set(curvatures)
        return curvatures

    def _search(
        self, x: Vector, step: Vector, weight: float, gradient: Gradient, knee: float, reach: float
    ) -> tuple[Vector, Scalar, Vector | None]:
        """The next iterate, the length of the step, and under a robust misfit the change of the predicted data."""
        objective, penalty, A, r = self.objective, self._penalty, self.objective.problem.A, gradient.residual
        robust, straight = not objective.misfit.is_quadratic, objective.box is None and penalty.is_quadratic
        image = A.forward(penalty.unknowns(step)) if straight else None
        terms, size = objective.misfit_terms(r, knee) if robust else None, abs(gradient.value)
        if objective.counts:  # Each deviance is a small difference of larger terms, and rounds as they do.
            size = size + A.range.dot(A.range.xp.abs(r), A.range.xp.abs(objective.problem.b))

        def trial(length: Scalar) -> Vector:
            moved = penalty.moved(x, A.ops.to_array(length) * step)
            return moved if objective.box is None else objective.box.project(A.domain.xp, moved)

        def change_at(length: Scalar, move: Vector) -> Vector:
            return A.forward(move) if image is None else A.ops.to_array(length) * image

        def helps(length: Scalar) -> Scalar:
            change = change_at(length, move := trial(length) - x)
            if robust:
                rise = A.range.sum(objective.misfit_terms(r - change, knee) - terms)
            else:
                rise = A.range.dot(change, change - 2 * r)
            return rise + weight * penalty.rise(x, gradient.force, move) <= 4 * A.domain.eps * size

        accepted = backtrack(A.ops, helps, reach, _SHRINK, _TRIALS)
        if objective.box is not None and gradient.free is not None:
            # The step is sound as far as the first bound, which halving would never reach.
            xp, (lower, upper) = A.domain.xp, objective.box
            nearness = A.domain.quotient(step, xp.where(step > 0, upper, lower) - x) * A.domain.reals(gradient.free)
            first = A.ops.div(1 + 4 * A.domain.eps, A.domain.max(nearness))
            if A.ops.might_hold(further := (accepted < first) & (first < 1.0)):
                accepted = A.ops.where(further & helps(A.ops.where(further, first, 0.0)), first, accepted)
        following = trial(accepted)
        return following, accepted, change_at(accepted, following - x) if robust else None


def _moving(xp: Any, gradient: Gradient, blocked: Array | None) -> Array | None:
    """Whether each unknown takes part in a step, if there are bounds."""
    return gradient.free if gradient.free is None or blocked is None else gradient.free & xp.logical_not(blocked)
