"""The penalty of a prior with entropy."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from xinv._core.plan import Weights
from xinv._core.protocols import Array, Ops, Scalar, Vector
from xinv._objective.penalties import Balance, Curvature, RoughnessPenalty, Scales, SmoothPenalty
from xinv._objective.prior import BoundPrior
from xinv._objective.problem import Problem

_LEAST_SHARE = 1e-6  # Of the largest cell. Up to it, a cell may grow exponentially in one step.


class EntropyPenalty(SmoothPenalty):
    """``2 sum(x ln(x / (c q)) - x + c q)`` for each block with entropy, plus the squares of the other blocks.

    Here q is the block's default model, scaled to a sum of 1, and ``ln c = sum(p ln(x / q))`` for ``p = x / sum(x)``.
    With c renewed at every step, the objective is stationary where the entropy of p is greatest for its misfit.
    """

    def __init__(self, problem: Problem, prior: BoundPrior, default: Vector) -> None:
        super().__init__(problem, prior, prior.space.length, problem.model_unit**0.5)
        xp = self.space.xp
        places: Any = np.arange(self.length)
        self._blocks = [self.space.reals((span.start <= places) & (places < span.stop)) for span in prior.entropy_spans]
        self._cells = sum(self._blocks[1:], self._blocks[0])
        """1 for the unknowns that have entropy, and 0 for the others."""
        default = self._positive(self.space.ops.vector(default, self.length))
        self._shares = self._positive(sum(block * default / xp.sum(block * default) for block in self._blocks))
        self._squares = RoughnessPenalty(problem, prior) if prior.has_squares else None
        self._weight_of_squares = prior.unit**2 * problem.model_unit
        """The weight of the squares, over that of the entropy."""

    def roughness(self, value: float) -> float:
        return value

    def first_iterate(self, start: Vector | None) -> Vector:
        return self._level * self._cells * self._shares if start is None else self.unknowns(start)

    @property
    def balance(self) -> Balance:
        root = (self._data_norm or 1.0) / self._level**0.5
        return Balance(root, root)

    def value(self, unknowns: Vector) -> None:
        return None

    def half_gradient_and_value(self, x: Vector) -> tuple[Vector, Scalar]:
        """The value that it gives is minus the entropy."""
        xp = self.space.xp
        logs = xp.log(self._positive(x) / self._shares)
        half_gradient = self._half_gradient_of_squares(x)
        divergence: Any = 0.0
        for block in self._blocks:
            total = xp.sum(block * x)
            mean = xp.sum(block * x * logs) / total
            half_gradient = half_gradient + block * (logs - mean)
            divergence = divergence + mean - xp.log(total)
        return half_gradient, self.space.ops.from_array(divergence)

    def rise(self, x: Vector, half_gradient: Vector, move: Vector) -> Scalar:
        xp = self.space.xp
        after = x + move
        growth = xp.where(self._cells * after > 0, xp.log1p(move / self._positive(x)), xp.zeros_like(x))
        rise = 2.0 * self.space.sum(move * (half_gradient - self._cells) + after * growth)
        return rise + self._weight_of_squares * self._squares.value(move) if self._squares else rise

    def curvature(self, ops: Ops) -> Curvature:
        reciprocals = self._reciprocals = Weights(ops)
        of_squares = self._squares.curvature(ops) if self._squares else None

        def apply(weight: Scalar, p: Vector, q: Vector) -> tuple[Vector, Scalar]:
            if of_squares is not None:
                q, _ = of_squares(weight * self._weight_of_squares, p, q)
            return reciprocals(weight, p, 1.0, q, p)

        return apply

    def expand_about(self, x: Vector) -> None:
        self._reciprocals.set(self._cells / self._positive(x))

    def diagonal(self, x: Vector) -> Array:
        own = self._cells / self._positive(x)
        return own + self._weight_of_squares * self._squares.diagonal(x) if self._squares else own

    def own_scaling(self, x: Vector, diagonal: Array, weight: float) -> Array:
        """The cells differ by many decades, so the inverse of the entropy's own curvature serves best."""
        return self.space.xp.where(self._cells > 0, x, self.space.quotient(weight, diagonal))

    def scales(self, x: Vector, gradient: Vector, half_gradient: Vector, weight: float, value: Scalar) -> Scales:
        """A cell counts by its size, or by that to which it would grow."""
        space = self.space
        growth = space.xp.exp(space.clip(gradient / weight, 0.0, -self._least_log))
        importance = self._positive(space.clip(x * growth / self._largest(x), high=1.0))
        prior_columns = self._cells + space.xp.abs(half_gradient)
        return Scales(importance * gradient, self.problem.column_norms, prior_columns, weight, weight)

    def moved(self, x: Vector, step: Vector) -> Vector:
        """A cell shrinks exponentially, and so stays positive. None underflows, or it could never return."""
        xp = self.space.xp
        relative = step / self._positive(x)
        headroom = xp.log(self._largest(x) / self._positive(x))
        rising = xp.maximum(xp.log1p(xp.abs(relative)), xp.minimum(relative, headroom + math.log(_LEAST_SHARE)))
        exponents = xp.maximum(xp.where(relative < 0, relative, rising), headroom + self._least_log)
        return xp.where(self._cells > 0, x * xp.exp(exponents), x + step)

    @property
    def _least_log(self) -> float:
        """The logarithm of the least cell over the largest."""
        return 4 * math.log(self.space.eps)

    @cached_property
    def _data_norm(self) -> float:
        data = self.problem.A.range
        return data.numbers(data.norm(self.problem.without_wild_data().b))[0]

    @cached_property
    def _level(self) -> float:
        """The sum of a default model whose data are as large as the real ones."""
        data = self.problem.A.range
        (image_norm,) = data.numbers(data.norm(self.problem.A.forward(self._cells * self._shares)))
        return self._data_norm / image_norm if self._data_norm and image_norm else 1.0

    def _positive(self, values: Any) -> Array:
        """The values of the cells that have entropy, and 1 for the other unknowns."""
        return self.space.xp.where(self._cells > 0, values, self.space.xp.ones_like(values))

    def _largest(self, x: Vector) -> Array:
        """For each cell, the largest in its block."""
        return self._positive(sum(block * self.space.xp.max(block * x) for block in self._blocks))

    def _half_gradient_of_squares(self, x: Vector) -> Vector:
        if self._squares is None:
            return self.space.xp.zeros_like(x)
        return self._weight_of_squares * self._squares.half_gradient_and_value(x)[0]
