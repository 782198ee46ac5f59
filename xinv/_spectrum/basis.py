"""A growing set of vectors, and orthogonalisation against it."""

from typing import Any

import array_api_compat as compat
import numpy as np

from xinv._core.protocols import Array, HostArray, Scalar, Vector
from xinv._core.space import Space
from xinv_portable.arrays import assign, to_numpy

_KEPT = 0.5  # A pass that keeps this share of a vector's square leaves it orthogonal to rounding (Daniel et al., 1976).


class Basis:
    """Vectors as the rows of one array. It grows as needed, up to ``capacity``. Nothing here makes the host wait."""

    def __init__(self, space: Space, capacity: int, *, reserve: int | None = None) -> None:
        self.space, self.capacity, self.size = space, capacity, 0
        # JAX compiles each operation anew for each shape, so there the unused rows take part, as zeros.
        self._fixed_shape = compat.is_jax_namespace(space.xp)
        self._rows = self._allocate(capacity if reserve is None else min(reserve, capacity))

    @property
    def rows(self) -> Array:
        return self._rows[: self.size, :]

    def append(self, vector: Vector, norm: Scalar) -> None:
        """Add ``vector / norm``."""
        if self.size == self._rows.shape[0]:
            self._rows = assign(self._allocate(min(2 * self.size, self.capacity)), slice(self.size), self._rows)
        place, ops = self._rows[self.size, :], self.space.ops
        row, _ = ops.axpby(ops.div(1.0, norm), vector, 0.0, place)
        if row is not place:
            self._rows = assign(self._rows, self.size, row)
        self.size += 1

    def extend(self, rows: Array) -> None:
        """Add some rows as they are, to a basis that has room reserved for them."""
        self._rows = assign(self._rows, slice(self.size, self.size + rows.shape[0]), rows)
        self.size += rows.shape[0]

    def truncate(self, size: int) -> None:
        """Keep only the first rows."""
        if self._fixed_shape and size < self.size:
            self._rows = assign(self._rows, slice(size, None), self._allocate(1))
        self.size = min(size, self.size)

    def project_out(
        self, vector: Vector, square: Scalar, *, duals: "Basis | None" = None, taken: list[Any] | None = None
    ) -> tuple[Vector, Scalar]:
        """The part of a vector that is orthogonal to the rows, and its squared norm, or 0 if only rounding is left.

        With ``duals``, which are C times the rows, it is orthogonal in the metric of C. The coefficients
        are appended to ``taken``.
        """
        if not self.size:
            return vector, square
        space, ops = self.space, self.space.ops
        rows, against = ((each._rows if self._fixed_shape else each.rows)[None, :, :] for each in (self, duals or self))
        found = ops.orthogonalise(rows, against, float(self.size), vector, _KEPT, space if space.ranks else None)
        if taken is not None:
            taken.append(found.coefficients[0, :])
        return found.vector, ops.where(found.square <= _KEPT * found.between, 0.0, found.square)

    def fresh(self, generator: np.random.Generator) -> tuple[Vector, Scalar]:
        """A random vector orthogonal to the rows, and its squared norm."""
        vector = self.space.ops.vector(self.space.random(generator, 1), self.space.length)
        return self.project_out(vector, self.space.dot(vector, vector))

    def combine(self, weights: HostArray) -> Array:
        """Combinations of the first rows: one for a vector of weights, or a row for each column of a matrix."""
        return self.space.array(np.ascontiguousarray(weights.T)) @ self._rows[: len(weights), :]

    def replace(self, weights: HostArray) -> None:
        """Keep only some combinations of the rows."""
        self.size = weights.shape[1]
        if self._fixed_shape:
            weights = np.pad(weights, [(0, self._rows.shape[0] - extent) for extent in weights.shape])
        self._rows = assign(self._rows, slice(weights.shape[1]), self.combine(weights))

    def _allocate(self, count: int) -> Array:
        like = self.space.ops.zeros(0)
        return self.space.xp.zeros((count, self.space.length), dtype=like.dtype, device=compat.device(like))


def total(passes: list[Any], size: int) -> HostArray:
    """The coefficients that `Basis.project_out` took out, on the host."""
    return sum((to_numpy(coefficients)[:size] for coefficients in passes), np.zeros(size))
