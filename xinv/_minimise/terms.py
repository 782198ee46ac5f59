"""An objective as a sum of terms ``f(K x)``, each known to the primal-dual method by its proximal map."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

from xinv._core.protocols import Array, Scalar, Vector
from xinv._core.random import stream
from xinv._objective.objective import Objective
from xinv._objective.penalties import RoughnessPenalty
from xinv._objective.prior import BoundTerm
from xinv._objective.problem import Problem
from xinv._objective.proximal import GroupL1
from xinv._operators.algebra import Identity
from xinv._operators.binding import BoundOperator

_WEIGHT_CAP_FACTOR = 10.0  # Once a norm's weight is this far above every multiplier, more changes only its rounding.
_OUTLIER = 30.0  # Standard deviations. No residual counts for more in the objective that the gap is a share of.


class Assessment(NamedTuple):
    """A term at ``K x``. Its multipliers are its slope at some point near that, so they give a tangent below it."""

    value: Scalar
    bregman_gap: Scalar
    """How far the term lies above that tangent."""
    violation: Scalar = 0.0
    """For a constraint, how far ``K x`` is from meeting it, over its own size."""


class Term(ABC):
    """``weight`` is set for each damping, and ``dual_step``, the step length of the multipliers, at each restart."""

    weight = 1.0
    dual_step = 0.0
    is_traceable = True
    """Whether `dual_prox` can run within `Ops.entrywise`."""
    is_constraint = False

    def __init__(self, K: BoundOperator) -> None:
        self.K = K
        self.space = K.range

    @abstractmethod
    def dual_prox(self, xp: Any, shifted: Array, dual_step: Any, weight: Any) -> Array:
        """The proximal map of f's conjugate: the slope of f at ``(shifted - result) / dual_step``.

        It is a function for `Ops.entrywise`, so the two numbers come as arguments, and ``shifted`` comes `in_rows`.
        """

    @abstractmethod
    def assess(self, image: Vector, shifted: Vector, multipliers: Vector) -> Assessment:
        """Judge ``image = K x`` by the multipliers that `dual_prox` gave for ``shifted``."""

    @abstractmethod
    def typical_multiplier(self, residual: float, image: float) -> float:
        """A guess at the size of a multiplier, from those of a residual and of an entry of K x."""

    def in_rows(self, vector: Vector) -> Array:
        """The vector in a shape that has the entries that act together in one column."""
        return vector

    @cached_property
    def column_norms(self) -> Array:
        squares = self.K.exact_column_squares()
        return self.K.column_norms(stream(0, "columns of a block")) if squares is None else self.space.xp.sqrt(squares)

    @cached_property
    def gram(self) -> Array:
        dense = self.K.dense()
        return self.space.totals(self.space.adjoint_of(dense) @ dense)

    def _tangent_point(self, image: Vector, shifted: Vector, multipliers: Vector) -> tuple[Vector, Vector]:
        """The point at which the multipliers are a slope, and the way from there to the image."""

        def of_entries(xp: Any, image: Array, shifted: Array, multipliers: Array, dual_step: Any) -> list[Array]:
            near = (shifted - multipliers) / dual_step
            return [near, image - near]

        operands = image, shifted, multipliers, self.dual_step
        near, offset = self.space.ops.entrywise(of_entries, operands, [self.space.zeros(), self.space.zeros()])
        return near, offset


class DataTerm(Term):
    """The misfit. Its K is the A of ``balanced``, whose heaviest rows may be capped, so that one step suits all."""

    def __init__(self, objective: Objective, balanced: Problem) -> None:
        super().__init__(balanced.A)
        self.column_norms = balanced.column_norms
        self.is_traceable = objective.loss.is_traceable
        self._misfit = objective.misfit
        self._b = balanced.b
        self._gains = None if balanced is objective.problem or balanced.row_caps is None else 1 / balanced.row_caps
        self._squared_gains = None if self._gains is None else self._gains**2
        self._knows_spread = objective.problem.weighting.is_stated or objective.spread is not None

    def residual(self, image: Vector) -> Vector:
        """That of the real problem."""
        return self._restored(self._b - image)

    def dual_prox(self, xp: Any, shifted: Array, dual_step: Any, weight: Any) -> Array:
        step = 1 / dual_step
        residual = self.residual(step * shifted)
        steps = step if self._squared_gains is None else step * self._squared_gains
        return -self._restored(self._misfit.proximal_slopes(xp, residual, steps))

    def assess(self, image: Vector, shifted: Vector, multipliers: Vector) -> Assessment:
        space = self.space
        operands: list[Any] = [image, shifted, multipliers, self.dual_step]
        if self._misfit.loss.is_robust:
            spread = self._misfit.standard_deviation
            operands.append(
                _OUTLIER * (spread if self._knows_spread else self._misfit.robust_spread(self.residual(image)))
            )
        if self.is_traceable:
            room = [space.xp.empty_like(image, dtype=space.real_part(image).dtype) for _ in range(2)]
            values, gaps = space.ops.entrywise(self._values_and_gaps, operands, room)
        else:
            values, gaps = self._values_and_gaps(space.xp, *operands[:4], *map(space.ops.to_array, operands[4:]))
        return Assessment(space.sum(values), space.sum(gaps))

    def typical_multiplier(self, residual: float, image: float) -> float:
        return self._misfit.typical_slope(residual)

    def _values_and_gaps(
        self, xp: Any, image: Array, shifted: Array, multipliers: Array, dual_step: Any, limit: Any = None
    ) -> list[Array]:
        near = (shifted - multipliers) / dual_step
        offset = image - near
        residual = self.residual(image)
        values = self._misfit.terms(xp, residual)
        is_complex = self.space.ops.dtype.kind == "c"
        along_tangent = xp.real(xp.conj(multipliers) * offset) if is_complex else multipliers * offset
        gaps = values - self._misfit.terms(xp, self.residual(near)) - along_tangent
        if limit is None:
            return [values, gaps]
        # An outlier's gap is mere rounding of its huge value, and that value is no measure of the others' accuracy.
        is_rounding = xp.abs(self._restored(offset)) < self.space.eps**0.5 * xp.abs(residual)
        return [self._misfit.terms(xp, residual, limit=limit), xp.where(is_rounding, xp.zeros_like(gaps), gaps)]

    def _restored(self, values: Array) -> Array:
        return values if self._gains is None else values * self._gains


class SquaresTerm(Term):
    """The quadratic priors."""

    def __init__(self, squares: RoughnessPenalty) -> None:
        super().__init__(squares.prior.L)
        self.column_norms = squares.column_norms

    def dual_prox(self, xp: Any, shifted: Array, dual_step: Any, weight: Any) -> Array:
        return shifted * (2 * weight / (2 * weight + dual_step))

    def assess(self, image: Vector, shifted: Vector, multipliers: Vector) -> Assessment:
        _, offset = self._tangent_point(image, shifted, multipliers)
        return Assessment(self.weight * self.space.dot(image, image), self.weight * self.space.dot(offset, offset))

    def typical_multiplier(self, residual: float, image: float) -> float:
        return min(2 * self.weight * image, 2 * residual * self.weight**0.5)


class PriorTerm(Term):
    """One proximal term of the prior."""

    def __init__(self, term: BoundTerm) -> None:
        super().__init__(term.K)
        self.function = term.function
        self.factor = term.factor
        self.span = term.span
        """The unknowns that are its argument, if K does no more than pick them out."""
        self.is_traceable = term.function.is_traceable
        self.is_constraint = term.function.is_constraint
        self.typical_slope = 1.0
        """That of its function, which for a norm is 1."""

    def in_rows(self, vector: Vector) -> Array:
        parts = self.function.parts
        return vector if parts == 1 else self.space.xp.reshape(vector, (parts, -1))

    def dual_prox(self, xp: Any, shifted: Array, dual_step: Any, weight: Any) -> Array:
        return self.function.dual_prox(xp, shifted, dual_step, weight) if self.weight else 0 * shifted

    def exact_point(self, shifted: Vector) -> Vector:
        """The tangent point, straight from the proximal map, and so with its exact zeros or constraint."""
        return self.function.prox(self.space.xp, shifted / self.dual_step, self.weight / self.dual_step)

    def assess(self, image: Vector, shifted: Vector, multipliers: Vector) -> Assessment:
        space = self.space
        ops = space.ops
        if not self.weight:
            return Assessment(0.0, 0.0)
        if self.function.is_norm:
            near, offset = self._tangent_point(image, shifted, multipliers)
            cap = _WEIGHT_CAP_FACTOR * space.max(self.function.lengths(space, multipliers))
            weight = ops.where(cap < self.weight, cap, self.weight)
        else:
            near = self.exact_point(shifted)
            offset = image - near
            weight = self.weight
        value = weight * self.function.value(space, image)
        value_near = weight * self.function.value(space, near)
        gap = value - value_near - space.dot(multipliers, offset)
        if self.function.is_norm:
            return Assessment(value, gap)
        # Outside the function's domain, the way back into it may cost as much as the multipliers say.
        is_inside = not self.is_constraint and bool(abs(value) < float("inf"))
        if is_inside:
            return Assessment(abs(value), gap)
        distance = space.norm(offset)
        violation = ops.div(distance, space.norm(image) + space.norm(near))
        return Assessment(abs(value_near), distance * space.norm(multipliers), violation)

    def zero_count(self, shifted: Vector) -> Scalar:
        """For a norm, how many of its groups vanish at the tangent point."""
        return self.space.sum(self.function.lengths(self.space, shifted) <= self.weight)

    def typical_multiplier(self, residual: float, image: float) -> float:
        return self.weight * self.typical_slope


class CellTerm(Term):
    """What acts on each unknown alone: the bounds, and the l1 norms of the unknowns themselves.

    Its proximal map takes a step length for each unknown, so under a diagonal metric it needs no multipliers.
    """

    is_constraint = True

    def __init__(self, objective: Objective) -> None:
        space = objective.problem.A.domain
        super().__init__(BoundOperator(Identity(space.length), space))
        self._box = objective.box
        self._norm = GroupL1()
        terms = objective.composite_penalty.cell_terms
        self.factors = space.reals(space.real_part(space.zeros()))
        """The factor on the magnitude of each unknown."""
        for term in terms:
            self.factors = self.factors + term.factor * space.real_part(term.K.adjoint(term.K.range.zeros() + 1))
        self.has_norm = any(term.factor for term in terms)
        self.is_idle = self._box is None and not self.has_norm
        self.scales: Any = 1.0
        """The factor on the dual step for each unknown."""

    def prox(self, xp: Any, x: Array, steps: Array, weight: Any) -> Array:
        """The proximal map. It gives exact zeros, and meets the bounds exactly."""
        if self.weight:
            x = self._norm.prox(xp, x, weight * steps * self.factors)
        return x if self._box is None else self._box.project(xp, x)

    def dual_prox(self, xp: Any, shifted: Array, dual_step: Any, weight: Any) -> Array:
        (x,) = self.exact_point(xp, shifted, dual_step, weight)
        return shifted - x * (dual_step * self.scales)

    def exact_point(self, xp: Any, shifted: Array, dual_step: Any, weight: Any) -> list[Array]:
        """The unknowns at which `dual_prox` gives a slope, as a function for `Ops.entrywise`."""
        steps = 1 / (dual_step * self.scales)
        return [self.prox(xp, steps * shifted, steps, weight)]

    def assess(self, image: Vector, shifted: Vector, multipliers: Vector) -> Assessment:
        """The answer is taken at this term's tangent point, so it has no gap."""
        value = self.weight * self.space.sum(self.factors * self.space.xp.abs(image)) if self.weight else 0.0
        return Assessment(value, 0.0)

    def typical_multiplier(self, residual: float, image: float) -> float:
        return self.weight
