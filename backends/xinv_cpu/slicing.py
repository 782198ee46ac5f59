"""Builds the sliced form of a CSR matrix, or of its transpose, straight from the CSR arrays.

A segment is one row's part of one panel. Each task takes a range of CSR rows, which is a block of the matrix or a panel
of the transpose, and so owns whole tiles. It keeps a table with a place for each of their segments: first the segment's
length, then where its next entry goes. One pass finds the sizes, and a second fills the arrays.
"""

from typing import Any

import numpy as np

from xinv_cpu.jit import Array, helper, hot, kernel
from xinv_cpu.lanes import LANES, prefetch
from xinv_cpu.machine import cache_bytes
from xinv_cpu.rowwise import AHEAD, balanced_bounds, unsigned
from xinv_cpu.sliced import Slices
from xinv_cpu.tasks import pack, run
from xinv_cpu.team import TASK_SIZE, current_team

_LOCAL_INDICES = 1 << 16
_SEGMENT_LENGTH = 2.5  # Mean entries a segment, were they spread evenly, below which panels are widened.
_FEWEST_BLOCKS = 32
_KEPT_TABLES = 8  # Entries for each place in them.
_TABLE_PER_ENTRY = 4  # With larger tables than this, the matrix is too scattered to gain from tiles.


def slice_rows(rows: Any, order: Array | None, *, transpose: bool) -> Slices | None:
    """The sliced form, with the CSR rows in any order, or None where it would take more memory than CSR."""
    height, width = rows.shape[::-1] if transpose else rows.shape
    entries = int(rows.indptr[-1])
    density = entries / (height * width)
    narrowest, widest = cache_bytes(1) // 8, min(cache_bytes(2) // 16, _LOCAL_INDICES)
    shift = int(np.log2(np.clip(2 * _SEGMENT_LENGTH / density, min(narrowest, widest), widest)))
    # A tile should use each entry of x a few times, but there must be enough blocks to share among threads.
    blocks = int(np.clip(max(height * density / 4, _FEWEST_BLOCKS), 1, max(entries // TASK_SIZE, 1)))
    begins, ends, pointers = rows.indptr[:-1], rows.indptr[1:], rows.indptr
    if order is not None:
        begins, ends, pointers = begins[order], ends[order], np.append(0, np.cumsum(np.diff(pointers)[order]))
    rows_ahead = AHEAD * rows.shape[0] // entries + 1
    source = (unsigned(begins), unsigned(ends), rows_ahead, unsigned(rows.indices), rows.data)
    bounds = _block_bounds(_column_pointers(rows) if transpose else pointers, blocks)
    panels = -(-width >> shift)
    ranges = np.minimum(np.arange(panels + 1) << shift, width) if transpose else bounds

    lowest, highest = np.zeros((2, len(ranges) - 1), np.int64)
    _column_spans(current_team().board(entries), source, ranges, lowest, highest)
    table_sizes = highest - lowest if transpose else (-(-highest >> shift) - (lowest >> shift)) * np.diff(bounds)
    if table_sizes.sum() + len(bounds) * panels > _TABLE_PER_ENTRY * entries:
        return None
    if transpose:
        spans = np.searchsorted(bounds, lowest, "right") - 1, np.searchsorted(bounds, highest)
    else:
        spans = lowest >> shift, -(-highest >> shift)

    plan = (ranges, np.stack(spans, axis=1), bounds, shift, transpose)
    tiles = np.zeros((len(bounds) - 1, panels, 2), np.int64)

    # Where they are small beside the matrix, the tables of the first pass are kept, and spare the second its count.
    if transpose:
        table_sizes = bounds[spans[1]] - bounds[spans[0]]
    table_starts = np.append(0, np.cumsum(np.maximum(table_sizes, 0)))
    kept = table_starts, np.zeros(table_starts[-1] * (_KEPT_TABLES * table_starts[-1] <= entries), np.int64)

    def build(cursors: Array, slices: int, padded: int) -> tuple[Array, ...]:
        arrays = (
            np.full(slices + 1, padded),
            np.zeros((slices, LANES), np.uint16),
            np.zeros(padded, np.uint16),
            np.zeros(padded, rows.dtype),
        )
        _build(current_team().board(entries), source, plan, kept, cursors, tiles, arrays)
        return arrays

    sizes = np.zeros((len(ranges) - 1, 2), np.int64)
    build(sizes, 0, 0)
    slices, padded = sizes.sum(axis=0)
    needed = padded * (rows.data.itemsize + 2) + slices * (8 + 2 * LANES) + tiles.nbytes
    if needed > rows.data.nbytes + rows.indices.nbytes + rows.indptr.nbytes:
        return None
    return Slices(bounds, 1 << shift, tiles, *build(np.cumsum(sizes, axis=0) - sizes, slices, padded))


def _column_pointers(rows: Any) -> Array:
    """Roughly the transpose's row pointers, from a sample of the entries."""
    sample = rows.indices[: rows.indptr[-1] : 1 + 2 * (int(rows.indptr[-1]) >> 19)]
    return np.concatenate([[0], np.cumsum(np.bincount(sample, minlength=rows.shape[1]))])


def _block_bounds(pointers: Array, blocks: int) -> Array:
    bounds = balanced_bounds(pointers, blocks)
    cuts = [np.arange(bounds[i], bounds[i + 1], _LOCAL_INDICES) for i in range(len(bounds) - 1)]
    return np.concatenate([*cuts, bounds[-1:]])


@hot
def _lead(source: Any, row: int) -> Any:
    """From a row's entries to those of a row that is read a little later."""
    begins, _, rows_ahead, _, _ = source
    return np.int64(begins[row + rows_ahead]) - np.int64(begins[row]) if row + rows_ahead < len(begins) else 0


@hot
def _span_task(task: int, source: Any, ranges: Array, lowest: Array, highest: Array) -> None:
    begins, ends, _, columns, _ = source
    low: Any = 1 << 62
    high: Any = -1
    for row in range(ranges[task], ranges[task + 1]):
        if begins[row] < ends[row]:
            least = most = columns[begins[row]]  # In their own type, the compiler compares many at once.
            for k in range(np.uint64(begins[row]), np.uint64(ends[row])):
                least, most = min(least, columns[k]), max(most, columns[k])
            low, high = min(low, np.int64(least)), max(high, np.int64(most))
    lowest[task], highest[task] = low if high >= 0 else 0, high + 1


@kernel
def _column_spans(board: Array, source: Any, ranges: Array, lowest: Array, highest: Array) -> None:
    """Find the half-open range of columns that each range of rows touches."""
    run(board, len(lowest), pack(_span_task, (source, ranges, lowest, highest)))


@hot
def _segment(row: int, column: int, frame: Any) -> Any:
    """An entry's place in its task's table."""
    first_row, height, first_tile, origin, shift, transpose = frame
    return np.uint64(column - origin if transpose else ((column >> shift) - first_tile) * height + row - first_row)


@hot
def _count(source: Any, frame: Any, table: Array) -> None:
    begins, ends, _, columns, _ = source
    for row in range(frame[0], frame[0] + frame[1]):
        lead = _lead(source, row)
        for k in range(begins[row], ends[row]):
            prefetch(columns, np.int64(k) + lead)
            table[_segment(row, np.int64(columns[k]), frame)] += 1


@hot
def _place(source: Any, frame: Any, table: Array, local_columns: Array, local_values: Array) -> None:
    begins, ends, _, columns, values = source
    first_row, height, _, _, shift, transpose = frame
    for row in range(first_row, first_row + height):
        lead = _lead(source, row)
        for k in range(begins[row], ends[row]):
            prefetch(columns, np.int64(k) + lead)
            prefetch(values, np.int64(k) + lead)
            column = np.int64(columns[k])
            segment = _segment(row, column, frame)
            place = table[segment]
            table[segment] = place + LANES
            prefetch(local_values, place + 2 * LANES)
            local_columns[np.uint64(place)] = (row if transpose else column) & ((1 << shift) - 1)
            local_values[np.uint64(place)] = values[k]


@hot
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@helper
def _zeros(length: int) -> Array:
    array = np.empty(length, np.int64)
    for i in range(length):
        array[i] = 0
    return array


@helper
def _longest_first(lengths: Array) -> Array:
    """The segments that have entries, by a counting sort."""
    longest = 0
    for i in range(len(lengths)):
        longest = lengths[i] if lengths[i] > longest else longest
    places = _zeros(longest + 1)
    for i in range(len(lengths)):
        places[lengths[i]] += 1
    count = 0
    for length in range(longest, 0, -1):
        places[length], count = count, count + places[length]
    order = _zeros(count)
    for i in range(len(lengths)):
        if lengths[i]:
            order[places[lengths[i]]] = i
            places[lengths[i]] += 1
    return order


@helper
def _lay_out(lengths: Array, cursor: Array, starts: Array, rows: Array) -> None:
    """Give a tile's segments their slices from ``cursor`` on, and turn their lengths into their first places."""
    order = _longest_first(lengths)
    piece, place = cursor[0], cursor[1]
    for first in range(0, len(order), LANES):
        depth = lengths[order[first]]
        if len(rows):
            starts[piece] = place
            for index in range(LANES):
                if first + index < len(order):
                    rows[piece, index] = order[first + index]
                    lengths[order[first + index]] = place + index
        piece, place = piece + 1, place + LANES * depth
    cursor[0], cursor[1] = piece, place


@helper
def _build_task(task: int, source: Any, plan: Any, kept: Any, cursors: Array, tiles: Array, arrays: Any) -> None:
    ranges, spans, bounds, shift, transpose = plan
    starts, rows, local_columns, local_values = arrays
    height, first_tile, last_tile = ranges[task + 1] - ranges[task], spans[task, 0], spans[task, 1]
    origin = bounds[first_tile] if transpose else 0
    frame = (ranges[task], height, first_tile, origin, shift, transpose)
    table = _zeros(bounds[last_tile] - origin if transpose else (last_tile - first_tile) * height)
    saved = kept[1][kept[0][task] : kept[0][task + 1]]
    if len(rows) and len(saved):
        _copy(saved, table)
    else:
        _count(source, frame, table)
        _copy(table[: len(saved)], saved)
    start = 0
    for tile in range(first_tile, last_tile):
        block, panel = (tile, task) if transpose else (task, tile)
        end = start + bounds[block + 1] - bounds[block]
        tiles[block, panel, 0] = cursors[task, 0]
        _lay_out(table[start:end], cursors[task], starts, rows)
        tiles[block, panel, 1] = cursors[task, 0]
        start = end
    if len(rows):
        _place(source, frame, table, local_columns, local_values)


@kernel
def _build(board: Array, source: Any, plan: Any, kept: Any, cursors: Array, tiles: Array, arrays: Any) -> None:
    """Move each task's cursor past its slices and entries, and fill ``arrays`` unless they are empty."""
    run(board, len(cursors), pack(_build_task, (source, plan, kept, cursors, tiles, arrays)))
