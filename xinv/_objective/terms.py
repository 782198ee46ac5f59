"""Bounds, and the smooth penalties of an objective. Each of those gives its value and half its derivatives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

from xinv._core.plan import Weights
from xinv._core.protocols import Array, Ops, Scalar, Vector
from xinv._core.random import stream
from xinv._objective.prior import BoundPrior
from xinv._objective.problem import Problem

Curvature = Callable[[Scalar, Vector, Vector], tuple[Vector, Scalar]]
"""Maps a weight, p and q to q plus the weighted Hessian times p, and the inner product of that with p."""

_LEAST_SHARE = 1e-6  # Of the largest cell. Up to it, a cell may grow exponentially in one step.


class Box(NamedTuple):
    """Bounds on each unknown."""

    lower: Array
    upper: Array

    def project(self, xp: Any, x: Vector) -> Vector:
        return xp.minimum(xp.maximum(x, self.lower), self.upper)


class Penalty:
    """A term of the model alone. Its iterate starts with the unknowns, and has ``length`` entries in all."""

    power = 2
    """Of the damping, in the term's weight."""
    is_quadratic = True

    def __init__(self, problem: Problem, length: int, unit: float) -> None:
        self.problem, self.space, self.length = problem, problem.A.domain, length
        self.unit = unit
        """The caller's term is this to the `power`, times ours."""

    def unknowns(self, x: Vector) -> Vector:
        return x[: self.space.length, ...]

    def roughness(self, value: float) -> float:
        """What the trade-off curve shows for a value."""
        return self.unit * max(value, 0.0) ** (1 / self.power)


class Smooth(Penalty, ABC):
    """A penalty with derivatives."""

    @abstractmethod
    def force(self, x: Vector) -> tuple[Vector, Scalar]:
        """Half the gradient, and the value."""

    @abstractmethod
    def rise(self, x: Vector, force: Vector, move: Vector) -> Scalar:
        """The change of the value, without the cancellation of a difference."""

    @abstractmethod
    def curvature(self, ops: Ops) -> Curvature: ...

    def moved(self, x: Vector, step: Vector) -> Vector:
        return x + step


class Quadratic(Smooth):
    """The penalty of a prior. Its iterate has ``parts`` times as many entries as there are unknowns."""

    parts = 1

    def __init__(self, problem: Problem, prior: BoundPrior) -> None:
        super().__init__(problem, self.parts * prior.space.length, prior.unit * problem.model_unit)
        self.prior = prior

    @cached_property
    @abstractmethod
    def column_norms(self) -> Array: ...


class Roughness(Quadratic):
    """``|L x|^2``."""

    @cached_property
    def column_norms(self) -> Array:
        if self.prior.is_plain:
            return self.space.xp.ones_like(self.problem.column_norms)
        if self.prior.L.local.has_entries_on_host() and (squares := self.prior.L.exact_column_squares()) is not None:
            return self.space.xp.sqrt(squares)
        return self.prior.L.column_norms(stream(self.problem.context.seed, "columns of L"))

    def force(self, x: Vector) -> tuple[Vector, Scalar]:
        image = self.prior.L.forward(x)
        return self.prior.L.adjoint(image), self.space.dot(image, image)

    def rise(self, x: Vector, force: Vector, move: Vector) -> Scalar:
        image = self.prior.L.forward(move)
        return 2.0 * self.space.dot(force, move) + self.space.dot(image, image)

    def curvature(self, ops: Ops) -> Curvature:
        if self.prior.is_plain:
            return lambda weight, p, q: ops.axpby(weight, p, 1.0, q, p)
        L, image = self.prior.L.maps(ops.columns)[1], ops.zeros(self.prior.L.shape[0])
        return lambda weight, p, q: L.adjoint(weight, L.apply(1.0, p, 0.0, image)[0], 1.0, q, p)


class Covariance(Quadratic):
    """``x' inv(C) x``. The iterate is x followed by a w with ``x = C w``, so that C is never inverted."""

    parts = 2

    @cached_property
    def column_norms(self) -> Array:
        """Of ``A C``."""
        probes = self.problem.A.probes(stream(self.problem.context.seed, "columns of A C"))
        return self.space.root_mean_square(map(self.prior.C.forward, probes))

    def force(self, x: Vector) -> tuple[Vector, Scalar]:
        return (w := x[self.space.length :]), self.space.dot(self.unknowns(x), w)

    def rise(self, x: Vector, force: Vector, move: Vector) -> Scalar:
        return self.space.dot(self.unknowns(move), 2 * force + move[self.space.length :])

    def curvature(self, ops: Ops) -> Curvature:
        size = self.space.length
        return lambda weight, p, q: ops.axpby(weight, p[size:, ...], 1.0, q, p[:size, ...])


class Entropy(Smooth):
    """``2 sum(x ln(x / c q) - x + c q)``, for the ``shares`` q.

    With ``ln c = sum(p ln(x / q))``, renewed at every step, it is stationary where the entropy of ``p = x / sum(x)``
    is greatest for its misfit.
    """

    is_quadratic = False

    def __init__(self, problem: Problem, shares: Array) -> None:
        super().__init__(problem, problem.size, problem.model_unit**0.5)
        self._shares = shares

    def roughness(self, value: float) -> float:
        return value

    def force(self, x: Vector) -> tuple[Vector, Scalar]:
        """The value given is minus the entropy."""
        xp = self.space.xp
        logs, total = xp.log(x / self._shares), xp.sum(x)
        mean = xp.sum(x * logs) / total
        return logs - mean, self.space.ops.from_array(mean - xp.log(total))

    def rise(self, x: Vector, force: Vector, move: Vector) -> Scalar:
        xp, after = self.space.xp, x + move
        growth = xp.where(after > 0, xp.log1p(move / x), xp.zeros_like(x))
        return 2.0 * self.space.sum(move * (force - 1) + after * growth)

    def curvature(self, ops: Ops) -> Curvature:
        """The caller sets `reciprocals` at each iterate."""
        self.reciprocals = reciprocals = Weights(ops)
        return lambda weight, p, q: reciprocals(weight, p, 1.0, q, p)

    def moved(self, x: Vector, step: Vector) -> Vector:
        """A cell shrinks exponentially, and so stays positive. None underflows, or it could never return."""
        xp, relative, level = self.space.xp, step / x, self.space.xp.log(self.space.xp.max(x) / x)
        rising = xp.maximum(xp.log1p(xp.abs(relative)), xp.minimum(relative, level + math.log(_LEAST_SHARE)))
        return x * xp.exp(xp.maximum(xp.where(relative < 0, relative, rising), level + 4 * math.log(self.space.eps)))
