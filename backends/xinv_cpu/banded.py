"""Products for matrices whose entries lie on a few diagonals, such as stencils. They need no indices."""

from typing import Any

import numpy as np

from xinv_cpu.jit import Array, hot, kernel
from xinv_cpu.lanes import (
    LANES,
    fma,
    is_double,
    load,
    masked_fma,
    prefetch,
    splat,
    store,
)
from xinv_cpu.rowwise import add_four_terms, add_lanes, entry, unsigned
from xinv_cpu.tasks import pack, run, task_range
from xinv_cpu.team import TASK_SIZE, current_team
from xinv_cpu.vectors import dot_range, partial_sums, partner_of, run_and_sum, scale_range
from xinv_portable.structure import BandLayout, band_layout, band_stride, most_diagonals
from xinv_portable.types import Product

_TASK_ROWS = TASK_SIZE // 2
_AHEAD, _AHEAD_OF_DOUBLES = 384, 128


@hot
def _finish(product: Any, a: float, b: float, y: Array, partner: Array, start: int, end: int, total: Any) -> Any:
    """Store ``a product + b y`` for one set of lanes, and add their terms to the sum."""
    prefetch(y, start + _AHEAD)
    updated = masked_fma(splat(a), product, masked_fma(splat(b), load(y, start, end), splat(0.0)))
    store(y, start, end, updated)
    return fma(partner_of(updated, partner, y, start, end), updated, total)


@hot
def _vector_task(task: int, matrix: Any, a: float, x: Array, b: float, y: Array, partner: Array, sums: Array) -> None:
    offsets, starts, values = matrix
    first, last = task_range(task, _TASK_ROWS, len(y))
    total = splat(0.0)
    ahead = _AHEAD_OF_DOUBLES if is_double(x) else _AHEAD
    # Two sets of lanes share the work on the offsets, which in single precision would take longer than the memory.
    for row in range(first, last, 2 * LANES):
        upper = lower = splat(0.0)
        for band in range(len(offsets)):
            column, place = row + offsets[band], row + starts[band]
            prefetch(values, place + ahead)
            prefetch(x, column + ahead)
            if is_double(x):  # Sixteen floats are one cache line, and as many doubles are two.
                prefetch(values, place + LANES + ahead)
                prefetch(x, column + LANES + ahead)
            upper = fma(load(values, place, len(values)), load(x, column, len(x)), upper)
            lower = fma(load(values, place + LANES, len(values)), load(x, column + LANES, len(x)), lower)
        total = _finish(upper, a, b, y, partner, row, last, total)
        total = _finish(lower, a, b, y, partner, row + LANES, last, total)
    store(sums[task], 0, LANES, total)


@kernel
def _vector_product(
    board: Array, matrix: Any, a: float, x: Array, b: float, y: Array, partner: Array, sums: Array
) -> float:
    partials = partial_sums(-(-len(y) // _TASK_ROWS), sums)
    return run_and_sum(board, pack(_vector_task, (matrix, a, x, b, y, partner, partials)), partials, sums)


@hot
def _complex_task(task: int, matrix: Any, a: float, x: Array, b: float, y: Array, flat: Any, sums: Array) -> None:
    offsets, starts, values, conjugate = matrix
    partner, flat_y, flat_x, flat_values = flat
    first, last = task_range(task, _TASK_ROWS, len(y))
    total, turn = splat(0.0), -1j if conjugate else 1j
    for row in range(first, last, LANES // 2):
        direct = crossed = splat(0.0)
        for band in range(len(offsets)):
            column, place = 2 * (row + offsets[band]), row + starts[band]
            prefetch(values, place + _AHEAD)
            prefetch(flat_x, column + _AHEAD)
            operand = load(flat_x, column, len(flat_x))
            direct, crossed = add_four_terms(values, flat_values, place, operand, direct, crossed)
        total = _finish(fma(turn, crossed, direct), a, b, flat_y, partner, 2 * row, 2 * last, total)
    store(sums[task], 0, LANES, total)


@kernel
def _complex_product(
    board: Array, matrix: Any, a: float, x: Array, b: float, y: Array, flat: Any, sums: Array
) -> float:
    partials = partial_sums(-(-len(y) // _TASK_ROWS), sums)
    return run_and_sum(board, pack(_complex_task, (matrix, a, x, b, y, flat, partials)), partials, sums)


@hot
def _block_task(task: int, matrix: Any, a: Array, x: Array, b: Array, y: Array, partner: Array, sums: Array) -> None:
    offsets, starts, values, width, conjugate = matrix
    first, last = task_range(task, _TASK_ROWS, len(y) // width)
    scale_range(b, y, first * width, last * width, sums.shape[1])
    for row in range(first, last):
        for chunk in range(0, width, LANES):
            total = splat(0.0)
            for band in range(len(offsets)):
                place = (row + offsets[band]) * width
                if 0 <= place < len(x):
                    total = fma(entry(values, row + starts[band], conjugate), load(x, place + chunk, len(x)), total)
            add_lanes(a, total, y, row, width, chunk)
    dot_range(partner, y, first * width, last * width, sums[task])


@kernel
def _block_product(
    board: Array, matrix: Any, a: Array, x: Array, b: Array, y: Array, partner: Array, sums: Array
) -> float:
    partials = partial_sums(-(-(len(y) // matrix[3]) // _TASK_ROWS), sums)
    return run_and_sum(board, pack(_block_task, (matrix, a, x, b, y, partner, partials)), partials, sums)


@kernel
def _mark_diagonals(pointers: Array, columns: Array, marks: Array, most: int) -> bool:
    """Set ``marks[rows + offset]`` for each diagonal in use. Gives up beyond ``most`` of them."""
    rows, count = len(pointers) - 1, 0
    for row in range(rows):
        for k in range(pointers[row], pointers[row + 1]):
            place = rows + np.int64(columns[k]) - row
            if not marks[place]:
                marks[place] = 1
                count += 1
        if count > most:
            return False
    return True


@hot
def _fill_task(task: int, pointers: Array, columns: Array, values: Array, band_of: Array, bands: Array) -> None:
    rows = len(pointers) - 1
    first, last = task_range(task, _TASK_ROWS, rows)
    for row in range(first, last):
        for k in range(pointers[row], pointers[row + 1]):
            bands[band_of[rows + np.int64(columns[k]) - row], row] += values[k]


@kernel
def _fill(board: Array, pointers: Array, columns: Array, values: Array, band_of: Array, bands: Array) -> None:
    run(board, -(-(len(pointers) - 1) // _TASK_ROWS), pack(_fill_task, (pointers, columns, values, band_of, bands)))


def find_bands(rows: Any) -> BandLayout | None:
    """The banded form of a CSR matrix, or None where it would be larger."""
    height, width = rows.shape
    pointers, columns = unsigned(rows.indptr), unsigned(rows.indices)
    band_of = np.zeros(height + width, np.uint8)
    if not _mark_diagonals(pointers, columns, band_of, most_diagonals(rows)):
        return None
    offsets = np.flatnonzero(band_of) - height
    band_of[offsets + height] = np.arange(len(offsets))
    bands = np.zeros((len(offsets), band_stride(height)), rows.dtype)
    _fill(current_team().board(len(columns)), pointers, columns, rows.data, band_of, bands)
    return band_layout(np, offsets, bands, rows.shape)


class Bands:
    """Reads each value once, and half of a symmetric matrix."""

    name = "bands"

    def __init__(self, layout: BandLayout) -> None:
        self._arrays = tuple(layout)

    @classmethod
    def diagonal(cls, entries: Array) -> "Bands":
        return cls(BandLayout(np.zeros(1, np.int64), np.zeros(1, np.int64), entries))

    def bind(self, ops: Any, conjugate: bool) -> Product:
        return ops.matrix_product(
            (_vector_product, _complex_product, _block_product), self._arrays, len(self._arrays[2]), conjugate
        )
