"""Projected quasi-Newton steps, for least squares within bounds.

Each change of the active bounds ends a Newton step's inner solve, and with it all that the solve had learnt. The
limited-memory BFGS update keeps that, and a step costs just one product each way.
"""

import math

import numpy as np

from xinv._core import interruption
from xinv._core.protocols import Array, Scalar, Vector
from xinv._core.result import Status
from xinv._core.space import Space
from xinv._minimise.newton import Newton
from xinv._minimise.path import Solution, is_damped
from xinv._objective import optimality
from xinv._objective.hessian import Watch, jacobi_scaling
from xinv._objective.objective import Objective
from xinv._objective.optimality import Check
from xinv_portable.arrays import assign

_FEWEST_PAIRS = 8
_MOST_PAIRS = 60  # Between the two, as many are kept as cost no more than a product does.
_STEPS_PER_LOOK = 8
_PATIENCE = 400  # So many steps that do not halve the gradient hand the rest to Newton's method.
_OVERSHOOT = 0.7  # A descent aims at this share of what the check needs, as it measures the gradient otherwise.


class _Pairs:
    """The latest steps and changes of the gradient, in the compact form of Byrd, Nocedal and Schnabel (1994).

    They lie in a ring, so that no array moves. The small matrices are in the same order.
    """

    def __init__(self, space: Space, count: int) -> None:
        self._space = space
        self._count = count
        self._taken = 0
        self._identity = space.array(np.eye(count))
        self._steps = space.xp.stack([space.zeros()] * count)
        self._changes = space.xp.stack([space.zeros()] * count)
        self._inverse = 0 * self._identity
        """The inverse of the upper triangle of their inner products."""
        self._curvatures = 0 * self._identity[0, :]
        """The diagonal of that triangle."""
        self._gain: Scalar = 1.0
        """The factor on the first guess at the inverse Hessian."""

    def add(self, step: Vector, change: Vector, scaling: Array) -> None:
        """Replace the oldest pair. One without positive curvature counts for nothing."""
        space = self._space
        ops = space.ops
        place = self._taken % self._count
        self._taken += 1
        self._steps = assign(self._steps, place, step)
        self._changes = assign(self._changes, place, change)

        newest = self._identity[place, :]
        others = 1 - newest
        curvature = space.dot(step, change)
        reciprocal = ops.to_array(ops.where(curvature > 0.0, ops.div(1.0, curvature), 0.0))
        inverse = others[:, None] * self._inverse * others
        column = reciprocal * (newest - inverse @ space.array(ops.inner_products(self._steps, change)))
        self._inverse = inverse + column[:, None] * newest
        self._curvatures = others * self._curvatures + ops.to_array(curvature) * newest
        self._gain = ops.where(curvature > 0.0, ops.div(curvature, space.dot(change, scaling * change)), self._gain)

    def inverse_times(self, vector: Vector, scaling: Array) -> Vector:
        """The product with the inverse Hessian that the pairs suggest."""
        space = self._space
        ops = space.ops
        first = self._inverse @ space.array(ops.inner_products(self._steps, vector))
        rest, _ = ops.subtract(first, self._changes, ops.vector(vector, space.length))
        step = ops.to_array(self._gain) * scaling * rest
        second = (space.array(ops.inner_products(self._changes, step)) - self._curvatures * first) @ self._inverse
        return ops.subtract(second, self._steps, step)[0]


class QuasiNewton:
    """Newton's method takes over where these steps make too little progress."""

    def __init__(self, objective: Objective) -> None:
        assert objective.box is not None
        self._objective = objective
        self._box = objective.box
        self._A = A = objective.problem.A
        self._newton = Newton(objective)
        cost = objective.problem.product_cost
        room = objective.problem.context.memory // (2 * A.domain.length * A.ops.dtype.itemsize)
        self._pair_count = int(max(min(cost / (4 * A.domain.length), _MOST_PAIRS, room), _FEWEST_PAIRS))
        self._is_wide_and_full = A.shape[0] < A.shape[1] and 4 * cost >= A.shape[0] * A.shape[1]

    def solve(self, damp: float, x: Vector, tolerance: float, watch: Watch) -> Solution:
        objective = self._objective
        space = self._A.domain
        weight = objective.weight(damp)
        x = self._box.project(space.xp, x)
        pairs = _Pairs(space, self._pair_count)
        steps_left = objective.problem.context.maxiter
        earlier = math.inf
        while steps_left > 0 and not interruption.obeyed():
            check = optimality.check(objective, x, weight, tolerance)
            over_target, over_tolerance, rounding_ratio, *norms = space.numbers(
                check.over_target, check.over_tolerance, check.rounding_ratio, *check.norms
            )
            shortfall = max(over_tolerance, over_target / 2)
            if max(shortfall, rounding_ratio) <= 1:
                return Solution(x, Status.CONVERGED, objective.point(*norms), "quasi_newton")
            if not 1 < shortfall < earlier / 2:
                break
            earlier = shortfall
            x, taken = self._descend(x, check, weight, pairs, _OVERSHOOT / shortfall, steps_left, watch)
            steps_left -= taken
        return self._newton.solve(damp, x, tolerance, watch)._replace(method="quasi_newton")

    def _scaling(self, check: Check, weight: float) -> Array:
        """The first guess at the inverse Hessian, as a diagonal."""
        assert check.diagonal is not None
        space = self._A.domain
        damped = is_damped(self._objective, weight)
        if not (damped and self._is_wide_and_full):
            return jacobi_scaling(space, check.diagonal, is_damped=damped)
        # A full matrix with few rows has a few large singular values, of which its diagonal says nothing.
        of_prior = weight * self._objective.quadratic_penalty.column_norms**2
        return 1 / space.xp.where(of_prior > 0, of_prior, check.diagonal + space.eps)

    def _descend(
        self, x: Vector, check: Check, weight: float, pairs: _Pairs, reduction: float, most: int, watch: Watch
    ) -> tuple[Vector, int]:
        """Take steps until the free part of the gradient has shrunk by so much, or has long stopped shrinking."""
        space = self._A.domain
        scaling = self._scaling(check, weight)
        negative_gradient = check.negative_gradient
        least_share = math.inf
        last_halving = 0
        for step in range(most):
            free = 1 - space.reals(self._box.blocks(x, negative_gradient))
            free_gradient = free * negative_gradient
            metric = free * scaling
            if not step:
                first_square = space.dot(free_gradient, metric * free_gradient)
            elif not step % _STEPS_PER_LOOK:
                square = space.dot(free_gradient, metric * free_gradient)
                (share,) = space.numbers(space.ops.sqrt(space.ops.div(square, first_square)))
                self._objective.problem.report(x)
                if share < least_share / 2:
                    least_share = share
                    last_halving = step
                if watch(_STEPS_PER_LOOK, 0.0) or not share > reduction or step > last_halving + _PATIENCE:
                    return x, step
            direction = free * pairs.inverse_times(free_gradient, metric)
            move = self._descending_move(x, direction, metric, free_gradient, negative_gradient)
            change = self._hessian_times(move, weight)
            length = self._best_length(x, move, change, negative_gradient)
            x = self._box.project(space.xp, x + length * move)
            negative_gradient = negative_gradient - length * change
            pairs.add(move, change, metric)
        return x, most

    def _descending_move(
        self, x: Vector, direction: Vector, metric: Array, free_gradient: Vector, negative_gradient: Vector
    ) -> Vector:
        """The move to the projection of a step. The bounds may bend that uphill, but never one along the gradient."""
        space = self._A.domain
        move = self._box.project(space.xp, x + direction) - x
        is_uphill = space.dot(negative_gradient, move) <= 0.0
        if not space.ops.might_hold(is_uphill):
            return move
        share = space.ops.to_array(space.ops.where(is_uphill, 1.0, 0.0))
        return (1 - share) * move + share * (self._box.project(space.xp, x + metric * free_gradient) - x)

    def _hessian_times(self, move: Vector, weight: float) -> Vector:
        of_data = self._A.adjoint(self._A.forward(move))
        return of_data + weight * self._objective.quadratic_penalty.half_gradient_and_value(move)[0]

    def _best_length(self, x: Vector, move: Vector, change: Vector, negative_gradient: Vector) -> Array:
        """The length at which the quadratic is least, or at which the move meets a bound, if that comes first."""
        space = self._A.domain
        ops = space.ops
        nearness = space.max(space.quotient(move, self._box.room(space.xp, x, move)))
        best = ops.div(space.dot(negative_gradient, move), space.dot(move, change))
        return ops.to_array(ops.where(best * nearness > 1.0, ops.div(1.0, nearness), best))
