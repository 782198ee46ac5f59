"""Complex coefficients, on primitives whose scalars are all real. For real vectors they cost nothing."""

from typing import Any, NamedTuple

from xinv._core.protocols import Ops, Scalar, Vector


class Number(NamedTuple):
    """A real one has no imaginary part."""

    real: Any
    imag: Any = None

    def times(self, other: "Number") -> "Number":
        if self.imag is None:
            return Number(self.real * other.real)
        return Number(self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real)

    def conjugate(self) -> "Number":
        return self if self.imag is None else Number(self.real, -self.imag)

    def scaled(self, factor: Scalar) -> "Number":
        return Number(*(None if part is None else factor * part for part in self))


class Field:
    """The numbers of one solve."""

    def __init__(self, ops: Ops, length: int) -> None:
        self._ops, self._is_complex = ops, ops.dtype.kind == "c"
        if self._is_complex:
            self._axpby, self._work = ops.complex_axpby(length), ops.zeros(length)

    def number(self, value: float) -> Number:
        return Number(self._ops.scalar(value), self._ops.scalar(0.0) if self._is_complex else None)

    def size(self, a: Number) -> Scalar:
        return abs(a.real) if a.imag is None else self._ops.hypot(a.real, a.imag)

    def where(self, condition: Scalar, a: Number, otherwise: float = 0.0) -> Number:
        where = self._ops.where
        return Number(where(condition, a.real, otherwise), None if a.imag is None else where(condition, a.imag, 0.0))

    def div(self, a: Number, b: Number) -> Number:
        """It is 0 where the divisor is."""
        if a.imag is None:
            return Number(self._ops.div(a.real, b.real))
        reciprocal = self._ops.div(1.0, self.size(b))
        return a.times(b.conjugate().scaled(reciprocal)).scaled(reciprocal)

    def inner(self, x: Vector, y: Vector, real: Scalar) -> Number:
        """``<x, y>``, given the real part that a primitive has summed."""
        return Number(real, self._axpby(0.0, 1.0, x, 0.0, self._work, y)[1] if self._is_complex else None)

    def add(self, a: Number, x: Vector, y: Vector, partner: Vector | None = None) -> tuple[Vector, Scalar]:
        """``y + a x``, and its sum as for a `Product`."""
        return self.combine(a, x, 1.0, y, partner)

    def combine(
        self, a: Number, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None
    ) -> tuple[Vector, Scalar]:
        """``a x + b y``, and its sum as for a `Product`."""
        if a.imag is None:
            return self._ops.axpby(a.real, x, b, y, partner)
        return self._axpby(a.real, a.imag, x, b, y, partner)

    def add_to_multiple(self, x: Vector, b: Number, y: Vector) -> Vector:
        """``x + b y``."""
        if b.imag is None:
            return self._ops.axpby(1.0, x, b.real, y)[0]
        turned, _ = self._axpby(0.0, b.imag, y, 0.0, self._work)
        return self._ops.axpby(1.0, turned, 1.0, self._ops.axpby(1.0, x, b.real, y)[0])[0]
