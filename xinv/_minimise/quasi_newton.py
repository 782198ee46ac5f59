"""Projected quasi-Newton steps, for least squares within bounds.

Each change of the active bounds ends a Newton step's inner solve, and with it all that the solve had learnt. The
limited-memory BFGS update keeps that, and a step costs just one product each way.
"""

import numpy as np

from xinv._core import interruption
from xinv._core.protocols import Array, Scalar, Vector
from xinv._core.result import Status
from xinv._core.space import Space
from xinv._minimise.newton import Newton
from xinv._minimise.path import UNDAMPED, Solution
from xinv._objective.hessian import Watch, jacobi_scaling
from xinv._objective.objective import Gradient, Objective
from xinv._objective.terms import Roughness
from xinv_portable.arrays import assign

_FEWEST_UNKNOWNS, _FEWEST_PAIRS, _MOST_PAIRS = 50, 8, 60
_STEPS_PER_LOOK, _PATIENCE = 8, 400


class _Pairs:
    """The latest steps and changes of the gradient, in the compact form of Byrd, Nocedal and Schnabel (1994)."""

    def __init__(self, space: Space, count: int) -> None:
        self._space, self._count, self._taken, self._places = space, count, 0, space.array(np.eye(count))
        self._steps, self._changes = (space.xp.stack([space.zeros()] * count) for _ in range(2))
        self._inverse, self._curvatures = 0 * self._places, 0 * self._places[0, :]
        """Of the upper triangle of their inner products, and its diagonal."""
        self._gain: Scalar = 1.0

    def add(self, step: Vector, change: Vector, scaling: Array) -> None:
        space, ops, place = self._space, self._space.ops, self._taken % self._count
        curvature, newest = space.dot(step, change), self._places[place, :]
        reciprocal, others = ops.to_array(ops.where(curvature > 0.0, ops.div(1.0, curvature), 0.0)), 1 - newest
        self._steps, self._changes = assign(self._steps, place, step), assign(self._changes, place, change)
        inverse = others[:, None] * self._inverse * others
        column = reciprocal * (newest - inverse @ space.array(ops.inner_products(self._steps, change)))
        self._inverse = inverse + column[:, None] * newest
        self._curvatures = others * self._curvatures + ops.to_array(curvature) * newest
        self._gain = ops.where(curvature > 0.0, ops.div(curvature, space.dot(change, scaling * change)), self._gain)
        self._taken += 1

    def times(self, downhill: Vector, scaling: Array) -> Vector:
        """The inverse Hessian's, as the pairs suggest it."""
        space, ops = self._space, self._space.ops
        first = self._inverse @ space.array(ops.inner_products(self._steps, downhill))
        rest = ops.subtract(first, self._changes, ops.vector(downhill, space.length))[0]
        step = ops.to_array(self._gain) * scaling * rest
        second = (space.array(ops.inner_products(self._changes, step)) - self._curvatures * first) @ self._inverse
        return ops.subtract(second, self._steps, step)[0]


class QuasiNewton:
    """Newton's method checks the answer, and takes over where these steps make too little progress."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._newton, A = objective, Newton(objective), objective.problem.A
        cost = A.range.ranks.max(A.local.product_cost()) if A.range.ranks else A.local.product_cost()
        room = objective.problem.context.memory // (2 * A.domain.length * A.ops.dtype.itemsize)
        self._memory = int(max(min(cost / (4 * A.domain.length), _MOST_PAIRS, room), _FEWEST_PAIRS))
        self._is_wide_and_full = A.shape[0] < A.shape[1] and 4 * cost >= A.shape[0] * A.shape[1]

    @staticmethod
    def suits(objective: Objective) -> bool:
        is_bounded = objective.box is not None and isinstance(objective.penalty, Roughness)
        return is_bounded and objective.misfit.is_quadratic and objective.problem.A.shape[1] >= _FEWEST_UNKNOWNS

    def solve(self, damp: float, x: Vector, tolerance: float, watch: Watch) -> Solution:
        objective, problem, box = self._objective, self._objective.problem, self._objective.box
        assert box is not None
        space, weight, left, before = problem.A.domain, objective.weight(damp), problem.context.maxiter, np.inf
        x, pairs = box.project(space.xp, x), _Pairs(space, self._memory)
        while left > 0 and not interruption.obeyed():
            gradient = objective.gradient(x, weight, tolerance)
            excess, error, blur, *norms = space.numbers(gradient.excess, gradient.error, gradient.blur, *gradient.norms)
            if max(error, blur, excess / 2) <= 1:
                return Solution(x, Status.CONVERGED, objective.point(*norms))
            if not (shortfall := max(error, excess / 2)) < before / 2 or shortfall <= 1:
                break
            before, (x, taken) = shortfall, self._descend(x, gradient, weight, pairs, 0.7 / shortfall, left, watch)
            left -= taken
        return self._newton.solve(damp, x, tolerance, watch)

    def _scaling(self, gradient: Gradient, weight: float) -> Array:
        """A full matrix with few rows has a few large singular values, of which its diagonal says nothing."""
        objective, A = self._objective, self._objective.problem.A
        assert gradient.diagonal is not None
        damped, of_prior = weight > (UNDAMPED * objective.balance[0]) ** 2, objective.quadratic.column_norms**2
        if damped and self._is_wide_and_full:
            return 1 / A.domain.xp.where(of_prior > 0, weight * of_prior, gradient.diagonal + A.domain.eps)
        return jacobi_scaling(A, gradient.diagonal, damped=damped)

    def _descend(
        self, x: Vector, gradient: Gradient, weight: float, pairs: _Pairs, reduction: float, most: int, watch: Watch
    ) -> tuple[Vector, int]:
        """Until the gradient along the free unknowns has shrunk by so much, or has long stopped shrinking."""
        objective, A, box = self._objective, self._objective.problem.A, self._objective.box
        assert box is not None
        space, ops, xp, scaling = A.domain, A.ops, A.domain.xp, self._scaling(gradient, weight)
        downhill, first, (mark, marked) = gradient.downhill, None, (np.inf, 0)
        for step in range(most):
            free = 1 - space.reals(((x <= box.lower) & (downhill < 0)) | ((x >= box.upper) & (downhill > 0)))
            slopes, metric = free * downhill, free * scaling
            first = space.dot(slopes, metric * slopes) if first is None else first
            if step and not step % _STEPS_PER_LOOK:
                (shrunk,) = space.numbers(ops.sqrt(ops.div(space.dot(slopes, metric * slopes), first)))
                objective.problem.report(x)
                mark, marked = (shrunk, step) if shrunk < mark / 2 else (mark, marked)
                if watch(_STEPS_PER_LOOK, 0.0) or not shrunk > reduction or step > marked + _PATIENCE:
                    return x, step
            move = box.project(xp, x + free * pairs.times(slopes, metric)) - x
            # The bounds may bend that step uphill, but never one along the gradient.
            if ops.might_hold(bent := space.dot(downhill, move) <= 0.0):
                share = ops.to_array(ops.where(bent, 1.0, 0.0))
                move = (1 - share) * move + share * (box.project(xp, x + metric * slopes) - x)
            change = A.adjoint(A.forward(move)) + weight * objective.quadratic.force(move)[0]
            nearness = space.max(space.quotient(move, xp.where(move > 0, box.upper, box.lower) - x))
            best = ops.div(space.dot(downhill, move), space.dot(move, change))
            length = ops.to_array(ops.where(best * nearness > 1.0, ops.div(1.0, nearness), best))
            x, downhill = box.project(xp, x + length * move), downhill - length * change
            pairs.add(move, change, metric)
        return x, most
