"""Storing like rows side by side, so that a tile reads fewer entries of x, and its slices need less padding."""

from typing import Any

import numpy as np

from xinv_cpu.jit import Array, hot, kernel
from xinv_cpu.lanes import LANES, fma, gather, load, masked_fma, splat, store
from xinv_cpu.rowwise import add_lanes
from xinv_cpu.sliced import Slices
from xinv_cpu.tasks import pack, task_range
from xinv_cpu.vectors import dot_range, partial_sums, run_and_sum, scale_range
from xinv_portable.structure import local_order
from xinv_portable.types import Product

_FEWEST_ENTRIES = 1 << 22  # A smaller matrix stays in the last cache, in any order.
_SHORTEST_ROWS = 64  # On average. Every product permutes a vector, which must be cheap beside the entries.
_TILE_ENTRIES = 1 << 18
_TASK_ROWS = 1 << 13


def order_for_tiles(rows: Any) -> Any:
    """A better order for the rows of a CSR matrix, or None."""
    entries = int(rows.indptr[-1])
    if entries < max(_FEWEST_ENTRIES, _SHORTEST_ROWS * rows.shape[0]):
        return None
    return local_order(np, rows, entries // _TILE_ENTRIES)


@hot
def _vector_task(task: int, picks: Any, a: float, x: Array, b: float, y: Array, partner: Array, sums: Array) -> None:
    first, last = task_range(task, _TASK_ROWS, len(y))
    total = splat(0.0)
    for row in range(first, last, LANES):
        kept = masked_fma(splat(b), load(y, row, last), splat(0.0))
        store(y, row, last, masked_fma(splat(a), gather(x, 0, picks[0], row), kept))
        total = fma(load(partner, row, last), load(y, row, last), total)
    store(sums[task], 0, LANES, total)


@kernel
def _vector_pick(
    board: Array, picks: Any, a: float, x: Array, b: float, y: Array, partner: Array, sums: Array
) -> float:
    partials = partial_sums(-(-len(y) // _TASK_ROWS), sums)
    return run_and_sum(board, pack(_vector_task, (picks, a, x, b, y, partner, partials)), partials, sums)


@hot
def _block_task(task: int, picks: Any, a: Array, x: Array, b: Array, y: Array, partner: Array, sums: Array) -> None:
    sources, width, _ = picks
    first, last = task_range(task, _TASK_ROWS, len(y) // width)
    scale_range(b, y, first * width, last * width, sums.shape[1])
    for row in range(first, last):
        for chunk in range(0, width, LANES):
            add_lanes(a, load(x, np.int64(sources[row]) * width + chunk, len(x)), y, row, width, chunk)
    dot_range(partner, y, first * width, last * width, sums[task])


@kernel
def _block_pick(board: Array, picks: Any, a: Array, x: Array, b: Array, y: Array, partner: Array, sums: Array) -> float:
    partials = partial_sums(-(-(len(y) // picks[1]) // _TASK_ROWS), sums)
    return run_and_sum(board, pack(_block_task, (picks, a, x, b, y, partner, partials)), partials, sums)


class Reordered:
    """The slices of ``A[order]`` or of its transpose, with the permutation that hides that order from the caller."""

    name = "tiles, sorted"

    def __init__(self, slices: Slices, order: Array, *, transpose: bool) -> None:
        self._slices, self._length, self._transpose = slices, len(order), transpose
        sources = np.pad(order if transpose else np.argsort(order), (0, LANES))  # The last lanes read past the end.
        self._picks = (sources.astype(np.uint32 if len(order) < 2**32 else np.uint64),)

    def bind(self, ops: Any, conjugate: bool) -> Product:
        permute = ops.matrix_product((_vector_pick, None, _block_pick), self._picks, self._length, False)
        multiply, between = self._slices.bind(ops, conjugate), ops.zeros(self._length)
        first, second = (permute, multiply) if self._transpose else (multiply, permute)
        return lambda a, x, b, y, partner=None: second(a, first(1.0, x, 0.0, between)[0], b, y, partner)
