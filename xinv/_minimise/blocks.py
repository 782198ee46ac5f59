"""An objective with l1 terms as a sum of ``f(K x)``, where each f has a simple proximal map."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

from xinv._core.protocols import Array, Scalar, Vector
from xinv._core.random import stream
from xinv._core.space import quotient
from xinv._objective.objective import Objective
from xinv._objective.sparsity import Norms, Sparsity
from xinv._objective.terms import Roughness
from xinv._operators.algebra import Identity
from xinv._operators.binding import BoundOperator

_AMPLE = 10.0


class Block(ABC):
    """``weight`` is set for each damping. ``stiffness`` is the step length of its multipliers."""

    weight = 1.0
    stiffness = 0.0

    def __init__(self, K: BoundOperator) -> None:
        self.K, self.space, self.xp = K, K.range, K.range.xp

    @abstractmethod
    def multipliers(self, xp: Any, shifted: Array, stiffness: Any, weight: Any) -> Array:
        """The proximal map of f's conjugate: the slope of f at ``(shifted - result) / stiffness``.

        It is a function for `Ops.entrywise`, so the two numbers come as arguments, and ``shifted`` comes `in_rows`.
        """

    def in_rows(self, vector: Vector) -> Array:
        """So that the entries that act together are in one column."""
        return vector

    @abstractmethod
    def value(self, image: Vector) -> Scalar: ...

    def values(self, multipliers: Vector, *images: Vector) -> list[Scalar]:
        """For judging an answer that has these multipliers."""
        return [self.value(image) for image in images]

    @abstractmethod
    def typical(self, residual: float, image: float) -> float:
        """A guess at the size of a multiplier, from those of a residual and of an entry of K x."""

    @cached_property
    def column_norms(self) -> Array:
        squares = self.K.exact_column_squares()
        return self.K.column_norms(stream(0, "columns of a block")) if squares is None else self.xp.sqrt(squares)

    @cached_property
    def gram(self) -> Array:
        dense = self.K.dense()
        return self.space.totals(self.space.adjoint_of(dense) @ dense)


class Data(Block):
    """The misfit."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective.problem.A)
        self._objective, self.column_norms, misfit = objective, objective.problem.column_norms, objective.misfit
        self._knee = misfit.huber * objective.standard_deviation if misfit.huber else 0.0

    def multipliers(self, xp: Any, shifted: Array, stiffness: Any, weight: Any) -> Array:
        objective, step = self._objective, 1 / stiffness
        residual = objective.problem.b - step * shifted
        if objective.counts:
            return -objective.counts.proximal_slopes(xp, residual, step)
        if objective.misfit.p == 2:
            return residual * (-2 / (1 + 2 * step))
        sizes = objective.sizes(residual, xp)
        return -residual * quotient(xp, objective.misfit.proximal_slopes(xp, sizes, step, self._knee), sizes)

    def value(self, image: Vector) -> Scalar:
        return self.space.sum(self._objective.misfit_terms(self._objective.problem.b - image, self._knee))

    def typical(self, residual: float, image: float) -> float:
        return float(self._objective.misfit.degree * residual ** (self._objective.misfit.degree - 1))


class Squares(Block):
    """The quadratic priors."""

    def __init__(self, squares: Roughness) -> None:
        super().__init__(squares.prior.L)
        self.column_norms = squares.column_norms

    def multipliers(self, xp: Any, shifted: Array, stiffness: Any, weight: Any) -> Array:
        return shifted * (2 * weight / (2 * weight + stiffness))

    def value(self, image: Vector) -> Scalar:
        return self.weight * self.space.dot(image, image)

    def typical(self, residual: float, image: float) -> float:
        return min(2 * self.weight * image, 2 * residual * self.weight**0.5)


class Lengths(Block):
    """One l1 term."""

    def __init__(self, norms: Norms) -> None:
        super().__init__(norms.D)
        self.norms = norms

    def multipliers(self, xp: Any, shifted: Array, stiffness: Any, weight: Any) -> Array:
        if not self.weight:
            return 0 * shifted
        lengths = self.norms.of_groups(xp, shifted)
        return shifted * (weight / xp.maximum(lengths, xp.full_like(lengths, weight)))

    def in_rows(self, vector: Vector) -> Array:
        return self.xp.reshape(vector, (self.norms.parts, -1))

    def value(self, image: Vector) -> Scalar:
        return self.weight * self.space.sum(self.norms.lengths(image))

    def values(self, multipliers: Vector, *images: Vector) -> list[Scalar]:
        """Once the weight is well above every multiplier, more of it changes nothing but the cost of rounding."""
        ample = _AMPLE * self.space.max(self.norms.lengths(multipliers))
        weight = self.space.ops.where(ample < self.weight, ample, self.weight)
        return [weight * self.space.sum(self.norms.lengths(image)) for image in images]

    def typical(self, residual: float, image: float) -> float:
        return self.weight


class Cells(Block):
    """What acts on each unknown alone: the bounds, and an l1 term on the model itself."""

    def __init__(self, objective: Objective, penalty: Sparsity) -> None:
        space, size = objective.problem.A.domain, objective.problem.size
        super().__init__(BoundOperator(Identity(space.length), space))
        self._box = objective.box
        self._of_model = space.xp.abs(space.ops.vector(space.zeros()[:size] + 1, space.length))
        self.is_idle = objective.box is None and not penalty.cells
        self.scales: Any = 1.0
        """Of the stiffness, for each unknown."""

    def nearest(self, xp: Any, x: Array, steps: Array, weight: Any) -> Array:
        """The proximal map, for a step length of each unknown. It gives exact zeros, and meets the bounds exactly."""
        if self.weight:
            kept = 1 - quotient(xp, weight * steps * self._of_model, xp.abs(x))
            x = x * xp.maximum(kept, xp.zeros_like(kept))
        return x if self._box is None else self._box.project(xp, x)

    def multipliers(self, xp: Any, shifted: Array, stiffness: Any, weight: Any) -> Array:
        steps = 1 / (stiffness * self.scales)
        return shifted - self.nearest(xp, steps * shifted, steps, weight) / steps

    def model_for(self, xp: Any, shifted: Array, stiffness: Any, weight: Any) -> tuple[Array]:
        """The model at which `multipliers` gives a slope."""
        steps = 1 / (stiffness * self.scales)
        return (self.nearest(xp, steps * shifted, steps, weight),)

    def value(self, image: Vector) -> Scalar:
        return self.weight * self.space.sum(self._of_model * self.xp.abs(image)) if self.weight else 0.0

    def typical(self, residual: float, image: float) -> float:
        return self.weight
