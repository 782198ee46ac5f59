"""The vector primitives on NumPy arrays, in place."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xinv_cpu import bases, vectors
from xinv_cpu.banded import Bands
from xinv_cpu.jit import Array, Kernel
from xinv_cpu.lanes import LANES
from xinv_cpu.team import Team, current_team
from xinv_portable.arnoldi import Cycle
from xinv_portable.host import InPlaceOps
from xinv_portable.types import Product, Remainder, Scalar, Totals, Vector

_CACHE_LINE = 64
_LEAST_SHARED_BASIS = 100_000  # Entries. A smaller one stays in one core's cache, which waking another would spoil.
_ALONE = Team(1).board(0)


class CpuOps(InPlaceOps):
    """Hands vectors to the kernels as flat real arrays, with ``width`` reals a row. Serves one thread."""

    def __init__(self, backend: Any, dtype: np.dtype[Any], columns: int) -> None:
        super().__init__(backend, dtype, columns)
        self.team = current_team()
        parts = 2 if dtype.kind == "c" else 1
        self.width = parts * columns
        self._real = np.finfo(dtype).dtype
        self._double = np.result_type(dtype, np.float64)
        self._column_at = np.arange(math.lcm(self.width, LANES)) % self.width // parts
        self._sums = np.empty(len(self._column_at))
        self._axpby = self._product(vectors.axpby, (), 0)

    def zeros(self, length: int) -> Vector:
        size = length * self.columns * self.dtype.itemsize
        memory = np.zeros(size + _CACHE_LINE, np.uint8)
        start = -memory.ctypes.data % _CACHE_LINE
        return memory[start : start + size].view(self.dtype).reshape(self.shape(length))

    def flat(self, vector: Vector) -> Array:
        return vector.reshape(-1).view(self._real)

    def axpby(self, a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None) -> tuple[Vector, Scalar]:
        return self._axpby(a, x, b, y, partner)

    def dot(self, x: Vector, y: Vector) -> Scalar:
        return self._fold(vectors.dot(self.team.board(len(y) * self.columns), self.flat(x), self.flat(y), self._sums))

    def advance(
        self, alpha: Scalar, x: Vector, a: Scalar, z: Vector, b: Scalar, p: Vector
    ) -> tuple[Vector, Scalar, Vector]:
        board = self.team.board(len(x) * self.columns)
        if self.width == 1:
            return x, vectors.advance(board, alpha, x, a, z, b, p, self._sums), p
        flat, per_lane = self.flat, self.per_lane
        total = vectors.advance(board, per_lane(alpha), flat(x), per_lane(a), flat(z), per_lane(b), flat(p), self._sums)
        return x, self._fold(total), p

    def inner_products(self, rows: Array, x: Vector) -> Array:
        sums = np.empty(len(rows), self._double)
        bases.inner_products(self.team.board(rows.size), rows.view(self._real), self.flat(x), sums.view(np.float64))
        return sums

    def subtract(self, weights: Array, rows: Array, y: Vector) -> tuple[Vector, Scalar]:
        weights = np.ascontiguousarray(weights, self._double)
        return y, bases.subtract(self.team.board(rows.size), rows.view(self._real), weights, self.flat(y))

    def orthogonalise(
        self, basis: Array, duals: Array, count: Any, w: Vector, share: Any, totals: Totals | None = None
    ) -> Remainder:
        if totals is not None:
            return super().orthogonalise(basis, duals, count, w, share, totals)

        if self.dtype.kind == "c":
            rows, duals = basis.view(self._real), duals.view(self._real)
        else:
            rows = basis

        def one_column(j: int, used: int, vector: Array, share: float, coefficients: Array) -> Any:
            work = used * len(vector)
            board = self.team.board(work) if work > _LEAST_SHARED_BASIS else _ALONE
            return bases.orthogonalise(
                board, rows[j, :used], duals[j, :used], vector.view(self._real), share, coefficients
            )

        if self.columns == 1:
            coefficients = np.empty((1, int(count)), self._double)
            return Remainder(w, coefficients, *one_column(0, int(count), w, share, coefficients[0]))
        counts, shares = self.read(count).astype(int), self.read(share)
        coefficients, squares = np.zeros((self.columns, counts.max()), self._double), np.zeros((self.columns, 3))
        for j in np.flatnonzero(counts).tolist():
            contiguous = basis[j, counts[j]]
            contiguous[:] = w[:, j]
            squares[j] = one_column(j, counts[j], contiguous, shares[j], coefficients[j, : counts[j]])
            w[:, j] = contiguous
            if not np.isfinite(squares[j, 2]):
                contiguous[:] = 0
        return Remainder(w, coefficients, *squares.T)

    def extend(
        self, cycle: Cycle, place: Any, found: Remainder, v: Vector, partner: Vector
    ) -> tuple[Cycle, Vector, Scalar]:
        if self.columns > 1:
            return super().extend(cycle, place, found, v, partner)
        # The general way takes a quarter of a small step.
        row, norm = int(place), self.sqrt(found.square)
        v, overlap = self._axpby(self.div(1.0, norm), found.vector, 0.0, v, partner)
        if row:
            cycle.basis[0, row] = v
            cycle.hessenberg[0, row - 1, :row] = found.coefficients[0]
            cycle.hessenberg[0, row - 1, row] = norm
        return cycle, v, overlap

    def narrow_dense(self, matrix: Any, *, transpose: bool, conjugate: bool) -> Product:
        if self.width > 1 or not (matrix.flags.c_contiguous or matrix.flags.f_contiguous):
            return super().narrow_dense(matrix, transpose=transpose, conjugate=conjugate)
        rows, transpose = (matrix, transpose) if matrix.flags.c_contiguous else (matrix.T, not transpose)
        kernel, result = bases.combine_rows if transpose else bases.times_rows, self.zeros(rows.shape[transpose])

        def apply(x: Vector) -> Vector:
            kernel(self.team.board(rows.size), rows, x, result)
            return result

        return self.function(apply, len(result))

    def kronecker(self, matrices: Sequence[Any]) -> Callable[[Vector], Vector]:
        if self.dtype != np.float64 or any(len(set(matrix.shape)) > 1 for matrix in matrices):
            return super().kronecker(matrices)
        transposed = [np.ascontiguousarray(matrix.T) for matrix in matrices]
        if self.columns == 1:
            return lambda x: bases.along_axes(x, transposed)
        return lambda x: np.stack([bases.along_axes(column, transposed) for column in x.T], axis=1)

    def function(self, apply: Callable[[Vector], Array], length: int) -> Product:
        def product(a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None) -> tuple[Vector, Scalar]:
            return self.axpby(a, np.ascontiguousarray(apply(x)), b, y, partner)

        return product

    def library_product(self, apply: Callable[[Vector, Vector], Any], length: int) -> Product:
        result = self.zeros(length)
        return self.function(lambda x: apply(x, result), length)

    def diagonal(self, entries: Array, *, conjugate: bool) -> Product:
        return Bands.diagonal(np.ascontiguousarray(entries)).bind(self, conjugate)

    def complex_axpby(self, length: int) -> Callable[..., tuple[Vector, Scalar]]:
        def product(real: Scalar, *others: Any) -> tuple[Vector, Scalar]:
            return self._product(vectors.complex_axpby, (self.per_lane(real),), 0)(*others)

        return product

    def matrix_product(self, kernels: Sequence[Any], arrays: tuple[Any, ...], work: int, conjugate: bool) -> Product:
        """A storage form's product, by its kernel for one real vector, for one complex vector, or for several.

        The last also serves where the second is None.
        """
        real, one_complex, block = kernels
        if self.width == 1:
            return self._product(real, (arrays,), work)
        if self.columns > 1 or one_complex is None:
            return self._product(block, ((*arrays, self.width, conjugate),), work)
        matrix, flat, stored = (*arrays, conjugate), self.flat, arrays[-1].view(np.finfo(arrays[-1].dtype).dtype)

        def product(a: Any, x: Vector, b: Any, y: Vector, partner: Vector | None = None) -> tuple[Vector, Scalar]:
            reals = flat(y if partner is None else partner), flat(y), flat(x), stored
            return y, one_complex(self.team.board(work), matrix, float(a), x, float(b), y, reals, self._sums)

        return product

    def _product(self, kernel: Kernel, matrix: Sequence[Any], work: int) -> Product:
        board, sums, flat, per_lane = self.team.board, self._sums, self.flat, self.per_lane

        def plain(a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None) -> tuple[Vector, Scalar]:
            return y, kernel(board(work or len(y)), *matrix, a, x, b, y, y if partner is None else partner, sums)

        def interleaved(
            a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None
        ) -> tuple[Vector, Scalar]:
            other = flat(y if partner is None else partner)
            total = kernel(
                board(work or len(y) * self.columns), *matrix, per_lane(a), flat(x), per_lane(b), flat(y), other, sums
            )
            return y, self._fold(total)

        return plain if self.width == 1 else interleaved

    def per_lane(self, coefficient: Any) -> Array:
        """A coefficient for each place in the period."""
        if np.ndim(coefficient) == 0:
            return np.full(len(self._column_at), coefficient, np.float64)
        return coefficient[self._column_at]

    def _fold(self, total: float) -> Scalar:
        return total if self.columns == 1 else np.bincount(self._column_at, self._sums)
