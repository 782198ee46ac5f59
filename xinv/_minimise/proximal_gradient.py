"""Accelerated proximal gradient steps (Beck and Teboulle, 2009), for least squares under a prior with a plain prox.

The momentum starts again when a step turns against it (O'Donoghue and Candès, 2015). The step length needs no estimate
of a norm: each step shows the curvature along itself, and the length follows the greatest so far.

A step from v to x, of length t, leaves a subgradient at x that is no longer than ``|x - v| / t``. So the check is that
of `xinv._minimise.gap`, without any Bregman gaps.
"""

import math
from typing import NamedTuple

from xinv._core.protocols import Array, Scalar, Vector
from xinv._core.result import Status
from xinv._minimise.gap import LEAST_DISTANCE
from xinv._minimise.path import Solution
from xinv._minimise.primal_dual import PrimalDual
from xinv._objective.hessian import Watch, jacobi_scaling

_STEPS_PER_LOOK = 8
_KEPT_LOOKS = 12
_STRETCH = 1.3  # Of the textbook's step. Under full momentum, steps are stable up to 4/3 of that.
_MARGIN = 1.02  # On a curvature that has proved greater than the step allowed for.


class _Point(NamedTuple):
    """Unknowns, and their residuals less the data's: ``A x - b``."""

    x: Vector
    excess: Vector

    def beyond(self, earlier: "_Point", share: Array) -> "_Point":
        return _Point(*(now + share * (now - before) for now, before in zip(self, earlier, strict=True)))


class _State(NamedTuple):
    point: _Point
    earlier: _Point
    steps_since_restart: Scalar
    curvature: Scalar
    """The greatest so far."""
    subgradient: Scalar
    """A bound on the length of one at the point."""
    argument: Vector
    """That of the prior's function at the point, with its exact zeros."""


class ProximalGradient(PrimalDual):
    """The primal-dual method goes on from these steps, once they have cost as much as its dense metric will."""

    def solve(self, damp: float, iterate: Vector, tolerance: float, watch: Watch) -> Solution:
        problem = self._problem
        space = self._space
        most = min(problem.context.maxiter, max(self._dense_after - self._steps, 0 if self._steps else _STEPS_PER_LOOK))
        if not most:
            return super().solve(damp, iterate, tolerance, watch)
        accuracy = self.accuracy(tolerance)
        self._set_weights(damp)
        state = self._first_state(iterate[: space.length])
        looks = [(0, state.point.x)]
        step = 0
        while True:
            count = math.ceil(min(_STEPS_PER_LOOK, most - step))
            for _ in range(count):
                state = self._step(state)
            step += count
            self._steps += count
            halfway = next(x for at, x in reversed(looks) if 2 * at <= step)
            gap, misfit_norm, prior_value, self.zeros[damp], since, curvature = space.numbers(
                *self._judged(state, halfway), state.steps_since_restart, state.curvature
            )
            # On a GPU a scalar is a formula in the earlier ones, which would grow with every step.
            state = state._replace(steps_since_restart=since, curvature=curvature)
            problem.report(state.point.x)
            is_stopped = watch(count, 0.0) or step >= problem.context.maxiter or not math.isfinite(gap)
            if gap <= accuracy or is_stopped or step >= most:
                break
            if step > 1.1 * looks[-1][0]:
                looks = [*looks[1 - _KEPT_LOOKS :], (step, state.point.x)]
        reached = space.ops.vector(space.xp.concat([state.point.x, 2 * state.point.excess]), iterate.shape[0])
        if not (gap <= accuracy or is_stopped):
            return super().solve(damp, reached, tolerance, watch)
        status = Status.CONVERGED if gap <= accuracy else Status.MAX_ITERATIONS
        return Solution(reached, status, self._objective.point(misfit_norm, prior_value), "proximal_gradient")

    def _first_state(self, x: Vector) -> _State:
        """The first curvature is that along the gradient for the data alone, which leans towards the greatest."""
        A = self._problem.A
        space = self._space
        squares = self._terms.data.column_norms**2
        # Only a prox that acts on each unknown alone can take a step length for each.
        self._scaling = 1.0 if self._terms.of_prior else jacobi_scaling(space, squares, is_damped=True)
        direction = self._scaling * A.adjoint(self._problem.b)
        image = A.forward(direction)
        curvature = space.ops.div(2 * A.range.dot(image, image), self._squared_length(direction))
        point = _Point(x, A.forward(x) - self._problem.b)
        return _State(point, point, 0.0, space.ops.where(curvature > 0.0, curvature, 1.0), 0.0, x)

    def _step(self, s: _State) -> _State:
        A = self._problem.A
        space = self._space
        ops = space.ops
        ahead = s.point.beyond(s.earlier, ops.to_array(ops.div(s.steps_since_restart, s.steps_since_restart + 3.0)))
        lengths = ops.to_array(ops.div(_STRETCH, s.curvature)) * self._scaling
        x, argument = self._prox(ahead.x - (2 * lengths) * A.adjoint(ahead.excess), lengths)
        point = _Point(x, A.forward(x) - self._problem.b)

        move = x - ahead.x
        change = point.excess - ahead.excess
        squared_length = self._squared_length(move)
        # The rounding errors of the products must not pass for curvature.
        rounding = (10 * self._problem.context.eps) ** 2 * self._squared_length(x) * s.curvature
        curvature = ops.div(2 * A.range.dot(change, change) - rounding, squared_length)
        is_too_long = curvature > s.curvature
        has_turned = space.dot(move / self._scaling, x - s.point.x) < 0.0
        return _State(
            point=point,
            earlier=s.point,
            steps_since_restart=ops.where(has_turned, 0.0, ops.where(is_too_long, 0.0, s.steps_since_restart + 1.0)),
            curvature=ops.where(is_too_long, _MARGIN * curvature, s.curvature),
            subgradient=ops.maximum(curvature, ops.div(s.curvature, _STRETCH)) * ops.sqrt(squared_length),
            argument=argument,
        )

    def _prox(self, v: Vector, lengths: Array) -> tuple[Vector, Vector]:
        """The unknowns, and the argument of the prior's function."""
        xp = self._space.xp
        if not self._terms.of_prior:
            x = self._terms.cells.prox(xp, v, lengths, self._weight)
            return x, x
        (term,) = self._terms.of_prior
        gain = term.K.isometry
        assert gain is not None
        argument = term.K.forward(v)
        if term.weight:
            argument = xp.reshape(term.function.prox(xp, term.in_rows(argument), gain * term.weight * lengths), (-1,))
        return term.K.adjoint(argument) / gain, argument

    def _squared_length(self, move: Vector) -> Scalar:
        return self._space.dot(move, move / self._scaling)

    def _judged(self, state: _State, halfway: Vector) -> list[Scalar]:
        """The gap as a share of the objective, the misfit's norm, the prior's value, and the count of its zeros."""
        space = self._space
        ops = space.ops
        x = state.point.x
        misfit_norm = self._problem.A.range.norm(state.point.excess)
        if self._terms.of_prior:
            (term,) = self._terms.of_prior
            value = term.factor * term.function.value(space, state.argument)
            zeros = space.sum(state.argument == 0)
        else:
            factors = self._terms.cells.factors
            value = space.sum(factors * space.xp.abs(x))
            zeros = space.sum((x == 0) & (factors > 0))
        squared_distance = ops.maximum(self._squared_length(x - halfway), LEAST_DISTANCE**2 * self._squared_length(x))
        total = misfit_norm * misfit_norm + self._weight * abs(value) + self._floor
        gap = ops.div(state.subgradient * ops.sqrt(squared_distance), total)
        return [ops.where(ops.isfinite(total), gap, math.nan), misfit_norm, value, zeros]
