"""Products for large matrices, stored to suit the caches and the SIMD lanes.

The matrix is cut into tiles: a block of rows, which is one task, by a panel of columns, narrow enough for its part of
``x`` to stay in cache and for 16-bit indices. Within a tile, rows are sorted by length and interleaved eight at a time
into slices, padded with zeros. A product reads a value and two bytes for each entry.
"""

from typing import Any

import numpy as np

from xinv_cpu.jit import Array, hot, kernel
from xinv_cpu.lanes import LANES, fma, gather, gather_pairs, lane, load, prefetch, prefetch_far, splat
from xinv_cpu.rowwise import AHEAD, add_four_terms, add_lanes, entry
from xinv_cpu.tasks import pack
from xinv_cpu.vectors import dot_range, partial_sums, run_and_sum, scale_range
from xinv_portable.types import Product

_CACHED_LENGTH = 1 << 18  # Of x. A longer one is pushed out of the caches by the stream of entries.


@hot
def _next_panel(task: int, panel: int, matrix: Any, length: int) -> tuple[int, int]:
    """The part of x to ask for during a tile. The next tile reads it in an order that the hardware cannot foresee."""
    _, panel_width, tiles, starts = matrix[:4]
    if length <= _CACHED_LENGTH or panel + 1 == tiles.shape[1]:
        return 0, 0
    entries = starts[tiles[task, panel + 1, 1]] - starts[tiles[task, panel + 1, 0]]
    return (panel + 1) * panel_width, (panel + 2) * panel_width if 4 * entries > panel_width else 0


@hot
def _vector_task(task: int, matrix: Any, a: float, x: Array, b: float, y: Array, partner: Array, sums: Array) -> None:
    bounds, panel_width, tiles, starts, rows, columns, values = matrix
    first, last = bounds[task], bounds[task + 1]
    scale_range(b, y, first, last, LANES)
    for panel in range(tiles.shape[1] if a else 0):
        coming, beyond = _next_panel(task, panel, matrix, len(x))
        for piece in range(np.uint64(tiles[task, panel, 0]), np.uint64(tiles[task, panel, 1])):
            prefetch(rows, (np.int64(piece) + 64) * LANES)
            total = splat(0.0)
            for k in range(starts[piece], starts[piece + np.uint64(1)], LANES):
                prefetch(values, k + AHEAD // 2)
                prefetch(columns, k + AHEAD // 2)
                if coming < beyond:
                    prefetch_far(x, coming)
                    coming += LANES
                total = fma(load(values, k, k + LANES), gather(x, panel * panel_width, columns, k), total)
            for index in range(LANES):
                y[np.uint64(first + rows[piece, index])] += a * lane(total, index)
    dot_range(partner, y, first, last, sums[task])


@kernel
def _vector_product(
    board: Array, matrix: Any, a: float, x: Array, b: float, y: Array, partner: Array, sums: Array
) -> float:
    partials = partial_sums(len(matrix[0]) - 1, sums)
    return run_and_sum(board, pack(_vector_task, (matrix, a, x, b, y, partner, partials)), partials, sums)


@hot
def _complex_task(task: int, matrix: Any, a: float, x: Array, b: float, y: Array, flat: Any, sums: Array) -> None:
    bounds, panel_width, tiles, starts, rows, columns, values, conjugate = matrix
    first, last = bounds[task], bounds[task + 1]
    _, flat_y, flat_x, parts = flat
    turn, half = -1j if conjugate else 1j, LANES // 2
    scale_range(b, flat_y, 2 * first, 2 * last, LANES)
    for panel in range(tiles.shape[1] if a else 0):
        for piece in range(np.uint64(tiles[task, panel, 0]), np.uint64(tiles[task, panel, 1])):
            upper = upper_crossed = lower = lower_crossed = splat(0.0)
            for k in range(starts[piece], starts[piece + np.uint64(1)], LANES):
                prefetch(values, k + AHEAD // 2)
                prefetch(values, k + AHEAD // 2 + half)
                prefetch(columns, k + AHEAD // 2)
                operands = gather_pairs(flat_x, panel * panel_width, columns, k)
                upper, upper_crossed = add_four_terms(values, parts, k, operands, upper, upper_crossed)
                operands = gather_pairs(flat_x, panel * panel_width, columns, k + half)
                lower, lower_crossed = add_four_terms(values, parts, k + half, operands, lower, lower_crossed)
            upper, lower = (
                fma(a, fma(turn, upper_crossed, upper), splat(0.0)),
                fma(a, fma(turn, lower_crossed, lower), splat(0.0)),
            )
            for index in range(half):
                y[np.uint64(first + rows[piece, index])] += complex(lane(upper, 2 * index), lane(upper, 2 * index + 1))
                y[np.uint64(first + rows[piece, half + index])] += complex(
                    lane(lower, 2 * index), lane(lower, 2 * index + 1)
                )
    dot_range(flat[0], flat[1], 2 * first, 2 * last, sums[task])


@kernel
def _complex_product(
    board: Array, matrix: Any, a: float, x: Array, b: float, y: Array, flat: Any, sums: Array
) -> float:
    partials = partial_sums(len(matrix[0]) - 1, sums)
    return run_and_sum(board, pack(_complex_task, (matrix, a, x, b, y, flat, partials)), partials, sums)


@hot
def _block_task(task: int, matrix: Any, a: Array, x: Array, b: Array, y: Array, partner: Array, sums: Array) -> None:
    bounds, panel_width, tiles, starts, rows, columns, values, width, conjugate = matrix
    first, last = bounds[task], bounds[task + 1]
    scale_range(b, y, first * width, last * width, sums.shape[1])
    for panel in range(tiles.shape[1]):
        for piece in range(tiles[task, panel, 0], tiles[task, panel, 1]):
            start, end = np.uint64(starts[piece]), np.uint64(starts[piece + 1])
            for chunk in range(0, width, LANES):
                origin = panel * panel_width * width + chunk
                # A panel of many columns outgrows the caches, so ask for the next slice's rows of x and y.
                lead, last_entry = end - start, np.uint64(len(columns) - 2)
                for index in range(LANES if piece + 1 < len(rows) else 0):
                    prefetch(y, (first + rows[piece + 1, index]) * width + chunk)
                # Two rows at a time hide the latency of the additions.
                for index in range(0, LANES, 2):
                    upper = lower = splat(0.0)
                    for k in range(start + np.uint64(index), end, np.uint64(LANES)):
                        prefetch(values, np.int64(k) + AHEAD)
                        prefetch(columns, np.int64(k) + AHEAD)
                        below, later = k + np.uint64(1), k + lead if k + lead < last_entry else last_entry
                        prefetch(x, origin + columns[later] * width)
                        prefetch(x, origin + columns[later + np.uint64(1)] * width)
                        upper = fma(entry(values, k, conjugate), load(x, origin + columns[k] * width, len(x)), upper)
                        operand = load(x, origin + columns[below] * width, len(x))
                        lower = fma(entry(values, below, conjugate), operand, lower)
                    add_lanes(a, upper, y, first + rows[piece, index], width, chunk)
                    add_lanes(a, lower, y, first + rows[piece, index + 1], width, chunk)
    dot_range(partner, y, first * width, last * width, sums[task])


@kernel
def _block_product(
    board: Array, matrix: Any, a: Array, x: Array, b: Array, y: Array, partner: Array, sums: Array
) -> float:
    partials = partial_sums(len(matrix[0]) - 1, sums)
    return run_and_sum(board, pack(_block_task, (matrix, a, x, b, y, partner, partials)), partials, sums)


class Slices:
    """A matrix in tiles and slices.

    Block i has the rows from ``bounds[i]``. ``tiles[i, j]`` is the range of slices in block i and panel j. Slice s has
    the entries from ``starts[s]`` of ``columns`` and ``values``, and its rows within the block are ``rows[s]``.
    """

    name = "tiles"

    def __init__(
        self, bounds: Array, panel_width: int, tiles: Array, starts: Array, rows: Array, columns: Array, values: Array
    ) -> None:
        self._arrays = (bounds, panel_width, tiles, starts, rows, columns, values)

    def bind(self, ops: Any, conjugate: bool) -> Product:
        return ops.matrix_product(
            (_vector_product, _complex_product, _block_product), self._arrays, len(self._arrays[-1]), conjugate
        )
