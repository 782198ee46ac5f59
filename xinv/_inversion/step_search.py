"""The line search of a Gauss-Newton step, on the real objective and not on its linearisation."""

import math
from collections.abc import Callable
from typing import NamedTuple

from xinv._core.protocols import Scalar, Vector
from xinv._inversion.trust_region import SMALL_REDUCTION
from xinv._minimise.line_search import backtrack
from xinv._objective.objective import Objective

_HALVINGS = 25
_LATE_HALVINGS = 3  # A step that predicts little is not worth many calls of the forward function.
_LINEAR_ENOUGH = 0.5  # Of the change of the data: the most that the linearisation may miss, where that is the test.
_ROUNDING = 100.0  # In units of eps: what a caller's predictions may owe to rounding.


class Iterate(NamedTuple):
    """The parameters, followed by the corrections over their scales, and the data that they predict."""

    unknowns: Vector
    predicted: Vector


class Searched(NamedTuple):
    """Where a search ended. The other fields are those of `Progress`."""

    iterate: Iterate
    length: float
    gain_ratio: float
    predicted_reduction: float
    actual_reduction: float


class StepSearch:
    """``objective`` is linearised at ``now``, and ``centre`` is where its penalty is least."""

    def __init__(self, objective: Objective, damp: float, data: Vector, now: Iterate, move: Vector, centre: Vector):
        self._objective = objective
        self._problem = problem = objective.problem
        self._space = space = problem.A.range
        self._damp = damp
        self._now = now
        self._move = move
        self._centre = centre
        self._residual = problem.weighted_residual(data - now.predicted)
        self._terms = objective.misfit.terms(space.xp, self._residual)
        self._linear_change = problem.weighted_residual(problem.predicted(move))

        penalty = self._penalty_at(0.0)
        self._is_measured = penalty is not None
        self._first_penalty = 0.0 if penalty is None else penalty
        predicted = problem.weighted_residual(now.predicted)
        limit = objective.misfit.limit_for(predicted)
        misfit = space.sum(objective.misfit.terms(space.xp, self._residual, limit=limit))
        self._value, linear_rise, self._data_size, self._change_size = space.numbers(
            misfit + self._first_penalty,
            self._rise(1.0, self._linear_change),
            objective.misfit.norm_within(problem.weighted_residual(data), limit),
            space.norm(self._linear_change),
        )
        self._predicted_fall = -linear_rise
        self._data_rounding = _ROUNDING * problem.context.eps * self._data_size
        self._rounding = self._data_rounding * (2 * abs(self._value) ** 0.5 + self._data_rounding)

    def search(self, predict: Callable[[Vector], Vector], *, may_be_infeasible: bool) -> Searched:
        """The longest part of the step that does not raise the objective.

        From a start that may break a constraint, the longest that has a finite misfit is taken instead.
        """
        space = self._space
        is_forced = may_be_infeasible or not math.isfinite(self._value)
        trials: dict[float, tuple[Iterate, float]] = {}

        def helps(length: float) -> bool:
            unknowns = self._now.unknowns + length * self._move
            reached = Iterate(unknowns, predict(unknowns))
            change = self._problem.weighted_residual(reached.predicted - self._now.predicted)
            rise, miss = space.numbers(self._rise(length, change), space.norm(change - length * self._linear_change))
            trials.clear()
            trials[length] = reached, -rise
            if is_forced:
                return math.isfinite(miss)
            # Where the penalty is unknown, a step also passes if the linearisation holds.
            is_linear = miss <= _LINEAR_ENOUGH * (length * self._change_size + self._data_rounding)
            return rise <= self._rounding or (not self._is_measured and is_linear)

        predicted = abs(self._predicted_fall) / (self._value or 1.0)
        is_late = predicted < SMALL_REDUCTION and self._is_measured and not is_forced
        (length,) = space.numbers(backtrack(space.ops, helps, 1.0, 0.5, _LATE_HALVINGS if is_late else _HALVINGS))
        if not length:
            return Searched(self._now, 0.0, 0.0, predicted, 0.0)
        reached, fall = trials[length]
        if is_forced:
            return Searched(reached, length, 1.0, 1.0, 1.0)
        is_telling = self._is_measured and self._predicted_fall > self._rounding
        gain_ratio = fall / self._predicted_fall if is_telling else 1.0
        return Searched(reached, length, gain_ratio, predicted, abs(fall) / (self._value or 1.0))

    def _penalty_at(self, length: float) -> Scalar | None:
        if not self._damp:
            return 0.0
        departure = self._now.unknowns + length * self._move - self._centre
        return self._objective.weighted_penalty(departure / self._problem.model_unit, self._damp)

    def _rise(self, length: float, change: Vector) -> Scalar:
        """The growth of the objective, if a step of this length changes the weighted data by so much."""
        rise = self._objective.misfit.rise(self._residual, self._terms, change)
        penalty = self._penalty_at(length)
        return rise if penalty is None else rise + (penalty - self._first_penalty)
