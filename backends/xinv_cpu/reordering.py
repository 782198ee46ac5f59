"""Storing like rows side by side, so that a tile reads fewer entries of x, and its slices need less padding."""

from typing import Any

import numpy as np
import scipy.sparse

from xinv_cpu.jit import Array
from xinv_cpu.rowwise import Rows
from xinv_cpu.sliced import Slices
from xinv_portable.types import Product

_FEWEST_ENTRIES = 1 << 22  # A smaller matrix stays in the last cache, in any order.
_SHORTEST_ROWS = 64  # On average. Every product permutes a vector, which must be cheap beside the entries.
_SPAN_CLASSES = 16
_WINDOWS, _WINDOW_ENTRIES = 4, 1 << 18
_WORTHWHILE = 0.85


def local_order(rows: Any) -> Array | None:
    """The rows of a CSR matrix by their reach and then their middle column, unless their own order is about as good."""
    (height, width), pointers = rows.shape, rows.indptr
    entries = int(pointers[-1])
    if entries < max(_FEWEST_ENTRIES, _SHORTEST_ROWS * height):
        return None
    begins, lengths = pointers[:-1], np.diff(pointers)
    first, middle, last = (
        rows.indices.take(begins + offset, mode="clip").astype(np.int64) for offset in (0, lengths // 2, lengths - 1)
    )
    order = np.argsort(np.abs(last - first) * _SPAN_CLASSES // width * width + middle, kind="stable")
    return order if _columns_read(rows, order) < _WORTHWHILE * _columns_read(rows, np.arange(height)) else None


def _columns_read(rows: Any, order: Array) -> float:
    """The distinct columns for each entry, within some windows of consecutive rows."""
    count = _WINDOW_ENTRIES * len(order) // int(rows.indptr[-1]) + 1
    distinct = entries = 0
    for part in np.array_split(order, _WINDOWS):
        columns, seen = rows[part[len(part) // 2 :][:count]].indices, np.zeros(rows.shape[1], bool)
        seen[columns] = True
        distinct, entries = distinct + int(np.count_nonzero(seen)), entries + len(columns)
    return distinct / max(entries, 1)


class Reordered:
    """The slices of ``A[order]`` or of its transpose, with the permutation that hides that order from the caller."""

    def __init__(self, slices: Slices, order: Array, *, transpose: bool) -> None:
        self._slices, self._length, self._transpose = slices, len(order), transpose
        index = np.int32 if len(order) < 2**31 - 1 else np.int64
        arrays = np.ones(len(order)), order.astype(index), np.arange(len(order) + 1, dtype=index)
        selection = scipy.sparse.csr_array(arrays, shape=(len(order), len(order)))
        self._permutation = Rows(selection if transpose else selection.T.tocsr())

    def bind(self, ops: Any, conjugate: bool) -> Product:
        stages = self._slices.bind(ops, conjugate), self._permutation.bind(ops, False)
        (first, second), between = stages[::-1] if self._transpose else stages, ops.zeros(self._length)
        return lambda a, x, b, y, partner=None: second(a, first(1.0, x, 0.0, between)[0], b, y, partner)
