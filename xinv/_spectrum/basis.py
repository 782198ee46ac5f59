"""A growing set of vectors, and orthogonalisation against it."""

from typing import Any

import array_api_compat as compat
import numpy as np

from xinv._core.protocols import Array, HostArray, Vector
from xinv._operators.binding import Workbench
from xinv_portable.arrays import assign
from xinv_portable.backend import to_numpy

_KEPT = 0.7  # A pass that keeps this share of a vector's norm leaves it orthogonal to rounding (Daniel et al., 1976).
_PASSES = 3


class Basis:
    """Vectors as the rows of one array. It grows as needed, up to ``capacity``."""

    def __init__(self, bench: Workbench, length: int, capacity: int, *, reserve: int | None = None) -> None:
        self._bench, self._xp = bench, bench.ops.backend.xp
        self.length, self.capacity, self.size = length, capacity, 0
        # JAX compiles each operation anew for each shape, so there the unused rows take part, as zeros.
        self._fixed_shape = compat.is_jax_namespace(self._xp)
        self._rows = self._allocate(capacity if reserve is None else min(reserve, capacity))

    @property
    def rows(self) -> Array:
        return self._rows[: self.size, :]

    def append(self, vector: Vector, norm: float) -> None:
        """Add ``vector / norm``."""
        if self.size == self._rows.shape[0]:
            self._rows = assign(self._allocate(min(2 * self.size, self.capacity)), slice(self.size), self._rows)
        place = self._rows[self.size, :]
        row, _ = self._bench.ops.axpby(1 / norm if norm else 0.0, vector, 0.0, place)
        if row is not place:
            self._rows = assign(self._rows, self.size, row)
        self.size += 1

    def project_out(self, vector: Vector, norm: float, taken: list[Any] | None = None) -> tuple[Vector, float]:
        """The part of a vector that is orthogonal to the rows, and its norm, which is 0 if only rounding is left.

        The coefficients of each pass are appended to ``taken``.
        """
        for _ in range(_PASSES if self.size else 0):
            rows = self._rows if self._fixed_shape else self.rows
            coefficients = self._bench.ops.inner_products(rows, vector)
            if taken is not None:
                taken.append(coefficients)
            vector, square = self._bench.ops.subtract(coefficients, rows, vector)
            before, norm = norm, self._bench.root(square)
            if norm > _KEPT * before:
                return vector, norm
        return vector, 0.0 if self.size else norm

    def fresh(self) -> tuple[Vector, float]:
        """A random vector orthogonal to the rows, and its norm."""
        vector = self._bench.random(self.length)
        return self.project_out(vector, self._bench.root(self._bench.ops.dot(vector, vector)))

    def combine(self, weights: HostArray) -> Array:
        """Combinations of the first rows: one for a vector of weights, or a row for each column of a matrix."""
        ops = self._bench.ops
        return ops.backend.asarray(np.ascontiguousarray(weights.T), ops.dtype) @ self._rows[: len(weights), :]

    def replace(self, weights: HostArray) -> None:
        """Keep only some combinations of the rows."""
        self.size = weights.shape[1]
        if self._fixed_shape:
            weights = np.pad(weights, [(0, self._rows.shape[0] - extent) for extent in weights.shape])
        self._rows = assign(self._rows, slice(weights.shape[1]), self.combine(weights))

    def _allocate(self, count: int) -> Array:
        like = self._bench.ops.zeros(0)
        return self._xp.zeros((count, self.length), dtype=like.dtype, device=compat.device(like))


def total(passes: list[Any], size: int) -> HostArray:
    """The coefficients that `Basis.project_out` took out, on the host."""
    return sum((to_numpy(coefficients)[:size] for coefficients in passes), np.zeros(size))
