"""Products straight from CSR arrays: for small or very scattered matrices, and when memory is short."""

from typing import Any

import numpy as np

from xinv_cpu.jit import Array, hot, kernel
from xinv_cpu.lanes import LANES, fma, load, masked_fma, prefetch, splat, store
from xinv_cpu.tasks import pack, run
from xinv_cpu.team import TASK_SIZE
from xinv_cpu.vectors import dot_range, partial_sums, run_and_sum, scale_range
from xinv_portable.types import Product, Scalar, Vector

AHEAD = 768
"""Entries between a prefetch and its use: about 8 KB, enough to cover the latency of memory."""

_SCRATCH_SHARE = 0.05  # Of the matrix's bytes, for the threads' private copies of a transposed product.


def unsigned(indices: Array) -> Array:
    """Checked indices as unsigned, which spares Numba's test for negative ones."""
    return indices.view(f"u{indices.itemsize}")


def balanced_bounds(pointers: Array, parts: int) -> Array:
    """Row bounds that give each of about ``parts`` tasks the same number of entries."""
    # The same dtype on both sides, or searchsorted would copy the pointers.
    inner = np.searchsorted(pointers, np.linspace(0, pointers[-1], parts + 1)[1:-1].astype(pointers.dtype))
    return np.unique(np.concatenate([[0], inner, [len(pointers) - 1]])).astype(np.int64)


@hot
def entry(values: Array, k: int, conjugate: bool) -> Any:
    """A stored value, or its conjugate."""
    return values[k].conjugate() if conjugate else values[k]


@hot
def add_lanes(a: Array, total: Any, y: Array, row: int, width: int, chunk: int) -> None:
    """``y[row, chunk:chunk + 8] += a total``, for ``y`` of ``width`` reals a row."""
    place, end = row * width + chunk, (row + 1) * width
    store(y, place, end, masked_fma(load(a, chunk, chunk + LANES), total, load(y, place, end)))


@hot
def _vector_task(task: int, matrix: Any, a: float, x: Array, b: float, y: Array, partner: Array, sums: Array) -> None:
    bounds, pointers, columns, values = matrix
    one, two = np.uint64(1), np.uint64(2)
    for row in range(np.uint64(bounds[task]), np.uint64(bounds[task + 1])):
        k, end = np.uint64(pointers[row]), np.uint64(pointers[row + one])
        even = odd = 0.0
        while k + one < end:
            prefetch(values, k + np.uint64(AHEAD))
            prefetch(columns, k + np.uint64(AHEAD))
            even += np.float64(values[k]) * x[columns[k]]
            odd += np.float64(values[k + one]) * x[columns[k + one]]
            k += two
        if k < end:
            even += np.float64(values[k]) * x[columns[k]]
        y[row] = (a * (even + odd) if a else 0.0) + (b * y[row] if b else 0.0)
    dot_range(partner, y, bounds[task], bounds[task + 1], sums[task])


@kernel
def _vector_product(
    board: Array, matrix: Any, a: float, x: Array, b: float, y: Array, partner: Array, sums: Array
) -> float:
    partials = partial_sums(len(matrix[0]) - 1, sums)
    return run_and_sum(board, pack(_vector_task, (matrix, a, x, b, y, partner, partials)), partials, sums)


@hot
def _block_task(task: int, matrix: Any, a: Array, x: Array, b: Array, y: Array, partner: Array, sums: Array) -> None:
    bounds, pointers, columns, values, width, conjugate = matrix
    start, end = bounds[task] * width, bounds[task + 1] * width
    scale_range(b, y, start, end, sums.shape[1])
    for row in range(bounds[task], bounds[task + 1]):
        for chunk in range(0, width, LANES):
            total = splat(0.0)
            for k in range(pointers[row], pointers[row + 1]):
                prefetch(values, np.int64(k) + AHEAD)
                total = fma(entry(values, k, conjugate), load(x, np.int64(columns[k]) * width + chunk, len(x)), total)
            add_lanes(a, total, y, row, width, chunk)
    dot_range(partner, y, start, end, sums[task])


@kernel
def _block_product(
    board: Array, matrix: Any, a: Array, x: Array, b: Array, y: Array, partner: Array, sums: Array
) -> float:
    partials = partial_sums(len(matrix[0]) - 1, sums)
    return run_and_sum(board, pack(_block_task, (matrix, a, x, b, y, partner, partials)), partials, sums)


class Rows:
    """``A x`` as one sum a row. Reads a value and an index for each entry."""

    def __init__(self, rows: Any) -> None:
        self._work = int(rows.indptr[-1]) + rows.shape[0]
        bounds = balanced_bounds(rows.indptr, -(-self._work // TASK_SIZE))
        self._arrays = (bounds, unsigned(rows.indptr), unsigned(rows.indices), rows.data)

    def bind(self, ops: Any, conjugate: bool) -> Product:
        return ops.matrix_product(_vector_product, _block_product, self._arrays, self._work, conjugate)


@hot
def _scatter_vector_task(task: int, matrix: Any, x: Array, targets: Array) -> None:
    bounds, pointers, columns, values = matrix
    y = targets[task]
    scale_range(0.0, y, 0, len(y), LANES)
    for row in range(bounds[task], bounds[task + 1]):
        factor = x[row]
        for k in range(pointers[row], pointers[row + 1]):
            prefetch(values, np.int64(k) + AHEAD)
            prefetch(columns, np.int64(k) + AHEAD)
            y[columns[k]] += values[k] * factor


@kernel
def _scatter_vector(board: Array, matrix: Any, x: Array, targets: Array) -> None:
    run(board, len(targets), pack(_scatter_vector_task, (matrix, x, targets)))


@hot
def _scatter_block_task(task: int, matrix: Any, x: Array, targets: Array) -> None:
    bounds, pointers, columns, values, width, conjugate = matrix
    y = targets[task]
    scale_range(0.0, y, 0, len(y), LANES)
    for row in range(bounds[task], bounds[task + 1]):
        for chunk in range(0, width, LANES):
            factors = load(x, row * width + chunk, len(x))
            for k in range(pointers[row], pointers[row + 1]):
                start = np.int64(columns[k]) * width
                updated = fma(entry(values, k, conjugate), factors, load(y, start + chunk, start + width))
                store(y, start + chunk, start + width, updated)


@kernel
def _scatter_block(board: Array, matrix: Any, x: Array, targets: Array) -> None:
    run(board, len(targets), pack(_scatter_block_task, (matrix, x, targets)))


class ScatteredRows:
    """``A.T x`` with no stored transpose: each task adds its rows into a private vector."""

    def __init__(self, rows: Any) -> None:
        self._length = rows.shape[1]
        self._work = int(rows.indptr[-1])
        affordable = (
            _SCRATCH_SHARE * (rows.data.nbytes + rows.indices.nbytes) / max(self._length * rows.data.itemsize, 1)
        )
        parts = 1 << int(np.log2(np.clip(min(affordable, self._work / TASK_SIZE), 1, 32)))
        self._arrays = (balanced_bounds(rows.indptr, parts), unsigned(rows.indptr), unsigned(rows.indices), rows.data)

    def bind(self, ops: Any, conjugate: bool) -> Product:
        parts = len(self._arrays[0]) - 1
        targets = np.zeros((max(parts, 1), *ops.shape(self._length)), ops.dtype)
        flat_targets = ops.flat(targets).reshape(len(targets), -1)[:parts]
        scatter, extra = (_scatter_vector, ()) if ops.width == 1 else (_scatter_block, (ops.width, conjugate))
        matrix = self._arrays + extra

        def product(a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector = None) -> tuple[Vector, Scalar]:
            scatter(ops.team.board(self._work), matrix, ops.flat(x), flat_targets)
            for target in targets:
                y, total = ops.axpby(a, target, b, y, partner)
                b = 1.0
            return y, total

        return product
