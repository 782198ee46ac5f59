"""Functions that need not be smooth, and are known by their value and their proximal map."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from xinv._core.checks import as_array
from xinv._core.protocols import Array, Scalar, Vector
from xinv._core.random import stream
from xinv._core.space import Space, quotient
from xinv._objective.bounds import Box
from xinv._objective.context import Context
from xinv._operators.base import Operator
from xinv_portable.arrays import to_numpy

_EXTREME_STEP = 1e20  # Only a projection gives the same answer for this step as for its reciprocal.


class Proximal(ABC):
    """A function f of a vector, with all that a minimiser may ask about it."""

    parts = 1
    """The vector has so many parts of equal length, and the entries at one place in each act together."""
    is_norm = False
    """Whether it is a sum of the `lengths` of those groups of entries."""
    is_constraint = False
    """Whether it is 0 within a set and infinite outside it, so that no factor changes it."""
    is_traceable = True
    """Whether `prox` and `dual_prox` can run within `Ops.entrywise`."""

    @abstractmethod
    def value(self, space: Space, v: Vector) -> Scalar: ...

    @abstractmethod
    def prox(self, xp: Any, v: Array, step: Any) -> Array:
        """The z that minimises ``step f(z) + |z - v|^2 / 2``."""

    def dual_prox(self, xp: Any, shifted: Array, dual_step: Any, weight: Any) -> Array:
        """The proximal map of the conjugate of ``weight f``, by Moreau's identity."""
        return shifted - dual_step * self.prox(xp, shifted / dual_step, weight / dual_step)

    def lengths(self, space: Space, v: Vector) -> Array:
        """For a norm, the length of each group."""
        raise NotImplementedError

    def on_back_end(self, context: Context, space: Space) -> "Proximal":
        """The same function for vectors of this space."""
        return self

    def in_units(self, unit: float) -> "Proximal":
        """The function ``f(unit v) / unit``, which for a norm is f itself."""
        return self if self.is_norm else _InUnits(self, unit)


class ProximalTerm(NamedTuple):
    """``factor * function(operator @ m[span])``. None stands for the identity, and for all of m."""

    function: Proximal
    operator: Operator | None = None
    factor: float = 1.0
    span: slice | None = None


class GroupL1(Proximal):
    """The sum of the lengths of groups of entries. With one part it is the l1 norm."""

    is_norm = True

    def __init__(self, parts: int = 1, *, is_complex: bool = False) -> None:
        self.parts = parts
        self._is_complex = is_complex

    def on_back_end(self, context: Context, space: Space) -> Proximal:
        return GroupL1(self.parts, is_complex=space.ops.dtype.kind == "c")

    def value(self, space: Space, v: Vector) -> Scalar:
        return space.sum(self.lengths(space, v))

    def lengths(self, space: Space, v: Vector) -> Array:
        if self.parts == 1:
            return space.xp.abs(v)
        groups = space.xp.reshape(space.ops.view(v), (self.parts, -1))
        room = space.xp.empty_like(groups[0, :], dtype=space.real_part(groups).dtype)
        return space.ops.entrywise(lambda xp, groups: [self._lengths(xp, groups)], [groups], [room])[0]

    def prox(self, xp: Any, v: Array, step: Any) -> Array:
        kept = 1 - quotient(xp, step, self._lengths(xp, v))
        return v * xp.maximum(kept, xp.zeros_like(kept))

    def dual_prox(self, xp: Any, shifted: Array, dual_step: Any, weight: Any) -> Array:
        """The projection of each group onto the ball whose radius is the weight."""
        lengths = self._lengths(xp, shifted)
        return shifted * (weight / xp.maximum(lengths, xp.full_like(lengths, weight)))

    def _lengths(self, xp: Any, groups: Array) -> Array:
        """The lengths, from a vector or from an array with a row for each part."""
        if self.parts == 1:
            return xp.abs(groups)
        squares = xp.real(xp.conj(groups) * groups) if self._is_complex else groups * groups
        return xp.sqrt(xp.sum(squares, axis=0))


class WithinBox(Proximal):
    """The constraint that each entry lies between its bounds."""

    is_constraint = True

    def __init__(self, box: Box) -> None:
        self._box = box

    def value(self, space: Space, v: Vector) -> Scalar:
        return 0.0

    def prox(self, xp: Any, v: Array, step: Any) -> Array:
        return self._box.project(xp, v)


class CallersProximal(Proximal):
    """The functions that were given to `xinv.priors.proximal`."""

    is_traceable = False

    def __init__(self, value: Callable[[Any], Any], prox: Callable[[Any, float], Any]) -> None:
        self._value = value
        self._prox = prox
        self._context: Context
        self._space: Space

    def on_back_end(self, context: Context, space: Space) -> Proximal:
        bound = CallersProximal(self._value, self._prox)
        bound._context = context
        bound._space = space
        bound._examine(space.random(stream(0, "proximal map"), 1)[:, 0])
        return bound

    def value(self, space: Space, v: Vector) -> float:
        if self.is_constraint:
            return 0.0
        result = as_array(self._value(self._context.for_callers_function(v)), "the result of the prior's value")
        if result.ndim:
            raise ValueError(f"the prior's value must return one number, not shape {tuple(result.shape)}")
        return float(to_numpy(result))

    def prox(self, xp: Any, v: Array, step: Any) -> Array:
        result = self._prox(self._context.for_callers_function(v), float(step))
        result = as_array(result, "the result of the prior's prox")
        if tuple(result.shape) != tuple(v.shape):
            raise ValueError(f"the prior's prox must return shape {tuple(v.shape)}, not {tuple(result.shape)}")
        return self._space.array(result)

    def _examine(self, v: Vector) -> None:
        """Learn whether it is a constraint, and refuse a prox whose answer for half or twice the step is better."""
        space = self._space
        xp = space.xp
        difference = self.prox(xp, v, _EXTREME_STEP) - self.prox(xp, v, 1 / _EXTREME_STEP)
        self.is_constraint = space.numbers(space.norm(difference))[0] == 0

        def squared(vector: Vector) -> float:
            return space.numbers(space.dot(vector, vector))[0]

        step = 0.3  # About the size of the entries, so that a threshold removes some and not all.
        own = self.prox(xp, v, step)
        if not math.isfinite(squared(own)):
            raise ValueError("the prior's prox gave NaN or infinity for a finite vector")
        of_own = step * self.value(space, own) + squared(own - v) / 2
        for other in (self.prox(xp, v, step / 2), self.prox(xp, v, 2 * step)):
            of_other = step * self.value(space, other) + squared(other - v) / 2
            if of_own - of_other > squared(own - other) / 4 + space.eps**0.5 * abs(of_own):
                raise ValueError("the prior's prox(v, step) must give the z of least step * value(z) + |z - v|**2 / 2")


class _InUnits(Proximal):
    def __init__(self, function: Proximal, unit: float) -> None:
        self._function = function
        self._unit = unit
        self.is_constraint = function.is_constraint
        self.is_traceable = function.is_traceable

    def value(self, space: Space, v: Vector) -> Scalar:
        return self._function.value(space, self._unit * v) * (1 / self._unit)

    def prox(self, xp: Any, v: Array, step: Any) -> Array:
        return self._function.prox(xp, self._unit * v, self._unit * step) / self._unit
