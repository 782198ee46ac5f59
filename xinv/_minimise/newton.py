"""Projected Newton steps, for every smooth objective. Each round makes the host wait only within its inner solve."""

import math
from functools import partial
from typing import Any, NamedTuple

from xinv._core import interruption
from xinv._core.protocols import Array, Scalar, Vector
from xinv._minimise import rounds
from xinv._minimise.continuation import Continuation, working_tolerance
from xinv._minimise.direct import DirectSteps
from xinv._minimise.line_search import backtrack
from xinv._minimise.path import Solution, is_damped
from xinv._objective import optimality
from xinv._objective.hessian import Hessian, Watch, jacobi_scaling
from xinv._objective.objective import Objective
from xinv._objective.optimality import Check

_FORCING = 0.05  # By this factor an inner solve shrinks the gradient, until the tolerance is near.
_FORCING_AT_BOUNDS = 0.4  # The same while the bounds cut the steps short, which would waste a closer solve.
_FORCING_AT_CORNER = 0.005  # The same near a corner of the loss, where the line search cuts a rough step short.
_LEAST_CURVATURE = 1e-2  # Of a datum's weight. It keeps the Hessian regular where the loss is straight.
_SHRINK = 1 / 3  # From one trial length to the next.
_TRIALS = 5  # In one round. A device makes them all, so there are few, and the next round goes on from the last.


class _LastStep(NamedTuple):
    """What a round hands on to the next. Its scalars may still be on a device."""

    length: Scalar = 1.0
    """The part of the step that was taken."""
    decrease: Scalar = math.inf
    """What the whole step promised."""
    blocked: Array | None = None
    """The unknowns that it pushed onto a bound. They stay there until a whole step has been taken."""
    predicted: Vector | None = None
    """The weighted residual that its quadratic model foresaw."""


class Newton:
    """Minimises a smooth objective, within bounds if it has them."""

    def __init__(self, objective: Objective, *, starts_near: bool = False) -> None:
        """If it ``starts_near`` the answer, a corner of the loss is rounded off no more than at the end."""
        self._starts_near = starts_near
        self._objective = objective
        self._penalty = objective.smooth_penalty
        self._A = objective.problem.A
        self._hessian = Hessian(self._A, self._penalty, is_weighted=not objective.loss.is_quadratic)
        self._direct = DirectSteps(objective) if DirectSteps.suits(objective) else None

    def solve(self, damp: float, x: Vector, tolerance: float, watch: Watch) -> Solution:
        objective = self._objective
        space = self._A.domain
        weight = objective.weight(damp)
        self._hessian.weight.set(weight)
        if objective.box is not None:
            x = objective.box.project(space.xp, x)
        continuation = Continuation(objective, self._first_spread(x), tolerance, starts_at_end=self._starts_near)
        last = _LastStep()
        first_length = 1.0
        earlier = math.inf
        rounds_left = min(objective.problem.context.maxiter, rounds.MOST_ROUNDS)
        while True:
            threshold = continuation.threshold
            is_final_threshold = continuation.has_ended
            check = optimality.check(objective, x, weight, working_tolerance(objective, tolerance), threshold)
            is_finished = rounds.is_finished(check, earlier)
            spread = objective.misfit.robust_spread(check.residual) if objective.loss.has_corner else 0.0
            of_check = is_finished, check.over_target, check.over_tolerance, check.rounding_ratio
            space.ops.prefetch(*of_check, last.length, last.decrease, spread, *check.norms)
            is_last = not rounds_left or interruption.obeyed()
            if not is_last and space.ops.might_hold(is_finished == 0):
                curvatures = self._curvatures(check, last, threshold)
                step = self._newton_step(x, weight, check, last, curvatures, is_finished, watch)

            is_finished, over_target, over_tolerance, rounding_ratio = space.numbers(*of_check)
            length, decrease, continuation.spread = space.numbers(last.length, last.decrease, spread)
            first_length = 1.0 if length else first_length * _SHRINK**_TRIALS
            has_stalled = first_length < space.eps**0.75 or not math.isfinite(over_target)
            if (is_finished and is_final_threshold) or has_stalled or is_last:
                error = over_tolerance if is_final_threshold else math.inf
                status = rounds.verdict(error, rounding_ratio, is_out_of_steps=is_last)
                return Solution(x, status, objective.point(*space.numbers(*check.norms)), "newton")

            if not is_finished:
                x, last = self._take(x, step, weight, check, last, curvatures, threshold, first_length)
            objective.problem.report(partial(self._penalty.unknowns, x))
            earlier = over_target if is_final_threshold else math.inf
            if not is_final_threshold and (is_finished or continuation.is_centred(decrease)):
                continuation.lower()
            rounds_left -= 1

    def _first_spread(self, x: Vector) -> float:
        """The spread of the residuals, if the loss has a corner to round off."""
        if not self._objective.loss.has_corner:
            return 0.0
        residual = self._objective.problem.b - self._A.forward(self._penalty.unknowns(x))
        return self._A.range.numbers(self._objective.misfit.robust_spread(residual))[0]

    def _curvatures(self, check: Check, last: _LastStep, threshold: float) -> Array | None:
        """The curvature to assume for each datum's loss.

        The true one would overshoot, and the weights alone converge slowly. So the weights give way to it as far as the
        last step foresaw each datum's weighted residual (Chan, Golub and Mulet, 1999).
        """
        space = self._A.range
        if check.weights is None or last.predicted is None or space.ops.dtype.kind == "c":
            return check.weights
        true = self._objective.misfit.curvatures(check.residual, check.weights, threshold)
        agreement = space.clip(space.quotient(last.predicted, check.weights * check.residual), -1.0, 1.0)
        blended = check.weights - agreement * (check.weights - space.clip(true, low=0.0))
        return space.xp.maximum(space.xp.maximum(blended, true), _LEAST_CURVATURE * check.weights)

    def _newton_step(
        self,
        x: Vector,
        weight: float,
        check: Check,
        last: _LastStep,
        curvatures: Array | None,
        is_finished: Scalar,
        watch: Watch,
    ) -> Vector:
        """The step in the unknowns that no bound holds."""
        ops = self._A.ops
        moving = check.free
        if moving is not None and last.blocked is not None:
            moving = moving & self._A.domain.xp.logical_not(last.blocked)
        if self._direct and curvatures is not None:
            watch(1, 0.0)
            return self._direct.step(check.negative_gradient, curvatures, weight, moving)
        self._penalty.expand_about(x)
        if curvatures is not None:
            self._hessian.curvatures.set(curvatures)
        if check.diagonal is not None:
            scaling = self._scaling(x, weight, check.diagonal)
            self._hessian.scaling.set(scaling if moving is None else scaling * self._A.domain.reals(moving))
        reduction = ops.maximum(rounds.reduction_to_target(ops, check), self._forcing(last))
        # A device cannot tell yet whether it has finished. If it has, the solve is to take no step.
        reduction = ops.where(is_finished, 2.0, reduction)
        return self._hessian.solve(
            check.negative_gradient, reduction, self._objective.problem.context.maxiter, 0.0, watch
        )

    def _scaling(self, x: Vector, weight: float, diagonal: Array) -> Array:
        own = self._penalty.own_scaling(x, diagonal, weight)
        if own is not None:
            return own
        return jacobi_scaling(self._A.domain, diagonal, is_damped=is_damped(self._objective, weight))

    def _forcing(self, last: _LastStep) -> Scalar:
        if self._objective.loss.has_corner:
            return _FORCING_AT_CORNER
        if self._objective.box is None:
            return _FORCING
        return self._A.ops.where(last.length == 1, _FORCING, _FORCING_AT_BOUNDS)

    def _take(
        self,
        x: Vector,
        step: Vector,
        weight: float,
        check: Check,
        last: _LastStep,
        curvatures: Array | None,
        threshold: float,
        first_length: float,
    ) -> tuple[Vector, _LastStep]:
        """Go as far along a step as helps."""
        box = self._objective.box
        space = self._A.domain
        of_free = step
        if check.free is not None and check.diagonal is not None:
            of_free = step * space.reals(check.free)
            # The others go straight to their bounds.
            step = space.xp.where(check.free, step, space.quotient(check.negative_gradient, check.diagonal))
        decrease = space.dot(check.negative_gradient, self._penalty.unknowns(of_free))

        search = _LineSearch(self._objective, x, step, weight, check, threshold)
        length = search.best_length(first_length)
        following = search.iterate_at(length)
        blocked = None
        if box is not None:
            pushed: Any = box.blocks(following, step)
            blocked = (pushed if last.blocked is None else pushed | last.blocked) & (space.ops.to_array(length) < 1)
        predicted = None
        if curvatures is not None and not self._objective.loss.is_deviance:
            predicted = check.weights * check.residual - curvatures * search.change_at(length, following - x)
        return following, _LastStep(length, decrease, blocked, predicted)


class _LineSearch:
    """The objective along one step, which the bounds or the penalty may bend."""

    def __init__(
        self, objective: Objective, x: Vector, step: Vector, weight: float, check: Check, threshold: float
    ) -> None:
        self._objective = objective
        self._penalty = objective.smooth_penalty
        self._A = A = objective.problem.A
        self._x = x
        self._step = step
        self._weight = weight
        self._check = check
        self._threshold = threshold
        is_straight = objective.box is None and self._penalty.is_quadratic
        self._image = A.forward(self._penalty.unknowns(step)) if is_straight else None
        self._terms = None
        if not objective.loss.is_quadratic:
            self._terms = objective.misfit.terms(A.range.xp, check.residual, threshold)
        size = abs(check.value)
        if objective.loss.is_deviance:  # Each deviance is a small difference of larger terms, and rounds as they do.
            size = size + A.range.dot(A.range.xp.abs(check.residual), A.range.xp.abs(objective.problem.b))
        self._rounding = 4 * A.domain.eps * size

    def best_length(self, first: float) -> Scalar:
        """The longest trial that does not raise the objective, or 0."""
        space = self._A.domain
        ops = space.ops
        box = self._objective.box
        length = backtrack(ops, self._helps, first, _SHRINK, _TRIALS)
        if box is None or self._check.free is None:
            return length
        # The step is sound as far as the first bound, which shrinking it would never hit.
        nearness = space.quotient(self._step, box.room(space.xp, self._x, self._step)) * space.reals(self._check.free)
        to_bound = ops.div(1 + 4 * space.eps, space.max(nearness))
        is_further = (length < to_bound) & (to_bound < 1.0)
        if not ops.might_hold(is_further):
            return length
        return ops.where(is_further & self._helps(ops.where(is_further, to_bound, 0.0)), to_bound, length)

    def iterate_at(self, length: Scalar) -> Vector:
        moved = self._penalty.moved(self._x, self._A.ops.to_array(length) * self._step)
        return moved if self._objective.box is None else self._objective.box.project(self._A.domain.xp, moved)

    def change_at(self, length: Scalar, move: Vector) -> Vector:
        """The change of the predicted data, for the move that this length makes."""
        if self._image is None:
            return self._A.forward(self._penalty.unknowns(move))
        return self._A.ops.to_array(length) * self._image

    def _helps(self, length: Scalar) -> Scalar:
        move = self.iterate_at(length) - self._x
        change = self.change_at(length, move)
        residual = self._check.residual
        if self._terms is None:
            rise = self._A.range.dot(change, change - 2 * residual)
        else:
            rise = self._objective.misfit.rise(residual, self._terms, change, self._threshold)
        return rise + self._weight * self._penalty.rise(self._x, self._check.penalty_gradient, move) <= self._rounding
