"""Products straight from CSR arrays: for small or very scattered matrices, and when memory is short."""

from typing import Any

import numpy as np

from xinv_cpu.jit import Array, hot, kernel
from xinv_cpu.lanes import (
    LANES,
    first_half,
    fma,
    imaginary_parts,
    is_complex,
    load,
    masked_fma,
    prefetch,
    real_parts,
    splat,
    store,
)
from xinv_cpu.tasks import pack, run
from xinv_cpu.team import TASK_SIZE
from xinv_cpu.vectors import dot_range, partial_sums, run_and_sum, scale_range
from xinv_portable.types import Product, Scalar, Vector

AHEAD = 768
"""Entries between a prefetch and its use: about 8 KB, enough to cover the latency of memory."""

_SPARE_SHARE = 0.03  # Of the matrix's bytes, for the threads' private copies of a transposed product.


def unsigned(indices: Array) -> Array:
    """Checked indices as unsigned, which spares Numba's test for negative ones."""
    return indices.view(f"u{indices.itemsize}")


def balanced_bounds(pointers: Array, parts: int) -> Array:
    """Row bounds that give each of about ``parts`` tasks the same number of entries."""
    if parts <= 1 and len(pointers) > 1:
        return np.array([0, len(pointers) - 1], np.int64)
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
def vector_task(task: int, matrix: Any, a: float, x: Array, b: float, y: Array, partner: Array, sums: Array) -> None:
    """One task's rows of ``y <- a A x + b y``."""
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
    return run_and_sum(board, pack(vector_task, (matrix, a, x, b, y, partner, partials)), partials, sums)


@hot
def add_four_terms(values: Array, parts: Array, place: int, operands: Any, direct: Any, crossed: Any) -> Any:
    """Add four stored values times four complex numbers. ``crossed`` still lacks its factor of i or -i.

    ``parts`` are the same values as a flat real array.
    """
    if not is_complex(values):
        return fma(first_half(load(parts, place, len(parts))), operands, direct), crossed
    entries = load(parts, 2 * place, len(parts))
    return fma(real_parts(entries), operands, direct), fma(imaginary_parts(entries), operands, crossed)


@hot
def _complex_sum(a: float, total: complex, b: float, old: complex) -> complex:
    """``a total + b old``, in which a zero coefficient masks its operand."""
    first = complex(a * total.real, a * total.imag) if a else 0j
    return first + complex(b * old.real, b * old.imag) if b else first


@hot
def _complex_term(values: Array, k: int, conjugate: bool, x: complex) -> complex:
    """A stored value or its conjugate, times an entry of a vector. A real value takes half the work."""
    real = np.float64(values[k].real)
    if not is_complex(values):
        return complex(real * x.real, real * x.imag)
    imaginary = np.float64(-values[k].imag if conjugate else values[k].imag)
    return complex(real * x.real - imaginary * x.imag, real * x.imag + imaginary * x.real)


@hot
def _complex_task(task: int, matrix: Any, a: float, x: Array, b: float, y: Array, flat: Any, sums: Array) -> None:
    bounds, pointers, columns, values, conjugate = matrix
    for row in range(np.uint64(bounds[task]), np.uint64(bounds[task + 1])):
        total = 0j
        for k in range(np.uint64(pointers[row]), np.uint64(pointers[row + np.uint64(1)])):
            prefetch(values, k + np.uint64(AHEAD // 2))
            total += _complex_term(values, k, conjugate, x[columns[k]])
        y[row] = _complex_sum(a, total, b, y[row])
    dot_range(flat[0], flat[1], 2 * bounds[task], 2 * bounds[task + 1], sums[task])


@kernel
def _complex_product(
    board: Array, matrix: Any, a: float, x: Array, b: float, y: Array, flat: Any, sums: Array
) -> float:
    partials = partial_sums(len(matrix[0]) - 1, sums)
    return run_and_sum(board, pack(_complex_task, (matrix, a, x, b, y, flat, partials)), partials, sums)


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

    name = "CSR"

    def __init__(self, rows: Any) -> None:
        self._work = int(rows.indptr[-1]) + rows.shape[0]
        bounds = balanced_bounds(rows.indptr, -(-self._work // TASK_SIZE))
        self.arrays = (bounds, unsigned(rows.indptr), unsigned(rows.indices), rows.data)
        self.is_one_task = len(bounds) == 2 and max(rows.shape) <= TASK_SIZE

    def bind(self, ops: Any, conjugate: bool) -> Product:
        return ops.matrix_product(
            (_vector_product, _complex_product, _block_product), self.arrays, self._work, conjugate
        )


@hot
def _scatter_vector_task(task: int, matrix: Any, a: float, x: Array, y: Array, spares: Array) -> None:
    bounds, pointers, columns, values = matrix
    target = spares[task - 1] if task else y
    scale_range(0.0, target, 0, len(y) if task else 0, LANES)
    for row in range(bounds[task], bounds[task + 1]):
        factor = a * x[row] if a else 0.0
        for k in range(pointers[row], pointers[row + 1]):
            prefetch(values, np.int64(k) + AHEAD)
            prefetch(columns, np.int64(k) + AHEAD)
            target[columns[k]] += values[k] * factor


@kernel
def _scatter_vector(board: Array, matrix: Any, a: float, x: Array, y: Array, spares: Array) -> None:
    run(board, len(matrix[0]) - 1, pack(_scatter_vector_task, (matrix, a, x, y, spares)))


@hot
def _scatter_block_task(task: int, matrix: Any, a: Array, x: Array, y: Array, spares: Array) -> None:
    bounds, pointers, columns, values, width, conjugate = matrix
    target = spares[task - 1] if task else y
    scale_range(0.0, target, 0, len(y) if task else 0, LANES)
    for row in range(bounds[task], bounds[task + 1]):
        for chunk in range(0, width, LANES):
            factors = masked_fma(load(a, chunk, len(a)), load(x, row * width + chunk, len(x)), splat(0.0))
            for k in range(pointers[row], pointers[row + 1]):
                start = np.int64(columns[k]) * width
                updated = fma(entry(values, k, conjugate), factors, load(target, start + chunk, start + width))
                store(target, start + chunk, start + width, updated)


@kernel
def _scatter_block(board: Array, matrix: Any, a: Array, x: Array, y: Array, spares: Array) -> None:
    run(board, len(matrix[0]) - 1, pack(_scatter_block_task, (matrix, a, x, y, spares)))


class ScatteredRows:
    """``A.T x`` with no stored transpose: the first task adds its rows into y, each other one into a spare."""

    name = "scattered rows"

    def __init__(self, rows: Any) -> None:
        self._length = rows.shape[1]
        self._work = int(rows.indptr[-1])
        spares = _SPARE_SHARE * (rows.data.nbytes + rows.indices.nbytes) / max(self._length * rows.data.itemsize, 1)
        parts = 1 << int(np.log2(np.clip(min(1 + spares, self._work / TASK_SIZE), 1, 32)))
        self._arrays = (balanced_bounds(rows.indptr, parts), unsigned(rows.indptr), unsigned(rows.indices), rows.data)

    def bind(self, ops: Any, conjugate: bool) -> Product:
        spares = np.zeros((max(len(self._arrays[0]) - 2, 0), *ops.shape(self._length)), ops.dtype)
        flat_spares = ops.flat(spares).reshape(len(spares), self._length * ops.width)
        scatter, extra = (_scatter_vector, ()) if ops.width == 1 else (_scatter_block, (ops.width, conjugate))
        matrix = self._arrays + extra

        def product(a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None) -> tuple[Vector, Scalar]:
            ops.axpby(0.0, y, b, y)
            factor = a if ops.width == 1 else ops.per_lane(a)
            scatter(ops.team.board(self._work), matrix, factor, ops.flat(x), ops.flat(y), flat_spares)
            for spare in spares:
                ops.axpby(1.0, spare, 1.0, y)
            return y, ops.dot(y if partner is None else partner, y)

        return product
