"""The vector primitives, as pure functions on any array library."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xinv_portable.host import HostOps
from xinv_portable.types import Array, Product, Scalar, Vector


class PortableOps(HostOps):
    """Returns new arrays and overwrites none, so it also runs on JAX."""

    def __init__(self, backend: Any, dtype: np.dtype[Any], columns: int) -> None:
        super().__init__(backend, dtype, columns)
        self.xp = backend.xp
        self._real = np.finfo(dtype).dtype

    def zeros(self, length: int) -> Vector:
        return self.xp.zeros(
            self.shape(length), dtype=self.backend.native_dtype(self.dtype), device=self.backend.device
        )

    def vector(self, array: Array, length: int) -> Vector:
        return self.xp.concat([self.view(array), self.zeros(length - array.shape[0])], axis=0)

    def view(self, array: Array) -> Vector:
        return self.xp.reshape(self.backend.asarray(array, self.dtype), self.shape(array.shape[0]))

    def join(self, parts: Sequence[Vector], vector: Vector) -> Vector:
        return self.xp.concat(list(parts), axis=0)

    def dot(self, x: Vector, y: Vector) -> Scalar:
        terms = self.xp.real(self.xp.conj(x) * y) if self.dtype.kind == "c" else x * y
        # Libraries sum pairwise along rows only; in single precision a running sum down a column loses digits.
        if self.columns == 1:
            return float(self.xp.sum(terms))
        return np.array([float(self.xp.sum(terms[:, j])) for j in range(self.columns)])

    def advance(
        self, alpha: Scalar, x: Vector, a: Scalar, z: Vector, b: Scalar, p: Vector
    ) -> tuple[Vector, Scalar, Vector]:
        return *self.axpby(alpha, p, 1.0, x), self._sum(a, z, b, p)

    def function(self, apply: Callable[[Vector], Array], length: int) -> Product:
        def product(a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None) -> tuple[Vector, Scalar]:
            return self.axpby(a, apply(x), b, y, partner)

        return product

    def dense(self, matrix: Array, *, transpose: bool, conjugate: bool) -> Product:
        xp = self.xp
        oriented = matrix.T if transpose else matrix
        if conjugate:
            return self.function(lambda x: xp.conj(oriented @ xp.conj(x)), oriented.shape[0])
        return self.function(lambda x: oriented @ x, oriented.shape[0])

    def clip(self, lower: Vector, upper: Vector) -> Product:
        return self.function(lambda x: self.xp.minimum(self.xp.maximum(x, lower), upper), lower.shape[0])

    def diagonal(self, entries: Array, *, conjugate: bool) -> Product:
        entries = self.backend.asarray(self.xp.conj(entries) if conjugate else entries, self.dtype)
        factors = entries if self.columns == 1 else entries[:, None]
        return self.function(lambda x: factors * x, entries.shape[0])

    def axpby(self, a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None) -> tuple[Vector, Scalar]:
        y = self._sum(a, x, b, y)
        return y, self.dot(y if partner is None else partner, y)

    def _sum(self, a: Scalar, x: Vector, b: Scalar, y: Vector) -> Vector:
        """``a x + b y`` in a new array, since x may be a buffer that a caller's function reuses."""
        if isinstance(b, float) and isinstance(a, float) and a and not b:
            return float(a) * x
        return self._times(a, x) + self._times(b, y)

    def _times(self, coefficient: Any, x: Vector) -> Vector:
        if np.ndim(coefficient) == 0:
            if coefficient == 1:
                return x
            return float(coefficient) * x if coefficient else self.xp.zeros_like(x)
        factors = self.backend.asarray(coefficient, self._real)
        if coefficient.all():
            return factors * x
        return self.xp.where(factors == 0, self.xp.zeros_like(x), factors * x)


class TorchOps(PortableOps):
    """With one right-hand side it works in place, by the scaled sum and the dot product that each take one pass."""

    def __init__(self, backend: Any, dtype: np.dtype[Any], columns: int) -> None:
        super().__init__(backend, dtype, columns)
        self._torch = sys.modules["torch"]

    def dot(self, x: Any, y: Any) -> Scalar:
        if self.columns == 1 and self._real == np.float64:  # In single precision, its running sums would lose digits.
            return x.vdot(y).item().real
        return super().dot(x, y)

    def _sum(self, a: Any, x: Any, b: Any, y: Any) -> Vector:
        if self.columns > 1 or not a:
            return super()._sum(a, x, b, y)
        if not b:
            return self._torch.mul(x, a, out=y)
        if a == 1:
            return self._torch.add(x, y, alpha=b, out=y)
        return y.add_(x, alpha=a) if b == 1 else self._torch.add(a * x, y, alpha=b, out=y)
