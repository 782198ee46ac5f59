"""Shares the rows of a matrix evenly among the blocks of a launch. ``kernels/rows.cu`` explains the terms."""

from typing import NamedTuple

import cupy
import numpy as np

from xinv_cuda.launcher import BLOCK, Launch, blocks_in_a_wave, kernel
from xinv_cuda.rows import DeviceRows, pointers_for

_SEGMENT_WORK = 2  # As in rows.cu.
_LEAST_WORK, _ENOUGH_WORK, _MOST_WORK = 1 << 10, 1 << 13, 1 << 16  # Of a chunk.
_LONG, _SHORTEST_PIECE = 16, 256  # Times the mean row, and entries.


class LongRows(NamedTuple):
    """Row ``rows[k]`` is the sum of the pieces from ``first_pieces[k]`` on."""

    rows: cupy.ndarray
    first_pieces: cupy.ndarray
    pieces: int


class Segments(NamedTuple):
    """Ranges of the CSR arrays, and where their sums go."""

    starts: cupy.ndarray
    lengths: cupy.ndarray
    targets: cupy.ndarray | None
    long_rows: LongRows | None


class Chunks(NamedTuple):
    """A row of ``table`` for each block, which kernels read as a ``Chunk``, and the threads of a block."""

    table: cupy.ndarray
    threads: int

    def index_bytes(self) -> cupy.ndarray:
        return self.table.view(np.int16)[:, 3 * self.table.itemsize // 2 + 1]


def launch_shape(rows: DeviceRows) -> tuple[int, int]:
    """Blocks, and threads for each. They come in whole waves of what the card holds, so that none leaves it idle."""
    work, wave = _work(rows), blocks_in_a_wave()
    if work <= wave * _LEAST_WORK:
        return max(-(-work // _LEAST_WORK), 1), BLOCK
    if work <= wave * _ENOUGH_WORK:  # Smaller chunks would have too few rows to share what they gather.
        return wave // 2, 2 * BLOCK
    return wave * -(-work // (wave * _MOST_WORK)), BLOCK


def segments_of(rows: DeviceRows, order: cupy.ndarray | None) -> Segments:
    """The rows in some order. One is cut if it would hold up the others in its block, or its block the launch."""
    (starts, lengths), index, height = rows.extents(order), rows.indices.dtype, max(rows.shape[0], 1)
    fair = max(_work(rows) // launch_shape(rows)[0] // 4, _LEAST_WORK)
    longest = int(np.clip(_LONG * len(rows.data) // height, _SHORTEST_PIECE, fair))
    if len(rows.data) <= longest or lengths.max() <= longest:
        return Segments(starts, lengths, order, None)
    counts = cupy.maximum(-(-lengths // longest), 1)
    firsts, cut = pointers_for(counts), cupy.flatnonzero(counts > 1)
    places = cupy.arange(int(firsts[-1]), dtype=index)
    owners = cupy.searchsorted(firsts, places, "right") - 1
    sizes = -(-lengths // counts)[owners]
    offsets, is_piece = (places - firsts[owners]) * sizes, counts[owners] > 1
    targets = cupy.where(is_piece, -is_piece.cumsum(), owners if order is None else order[owners])
    first_pieces, pieces = pointers_for(counts[cut].astype(np.int64)), len(places) - height + len(cut)
    long_rows = LongRows((cut if order is None else order[cut]).astype(np.int64), first_pieces, pieces)
    sizes = cupy.minimum(sizes, lengths[owners] - offsets)
    return Segments(starts[owners] + offsets, sizes, targets.astype(index), long_rows)


def plan_chunks(rows: DeviceRows, pointers: cupy.ndarray, packed: Segments | None = None) -> Chunks:
    """The pointers are those of the segments' words."""
    blocks, threads = launch_shape(rows)
    table, plan = cupy.empty((blocks, 4), pointers.dtype), kernel("rows.cu", "plan_chunks", pointers.dtype)
    source = (None, None, None) if packed is None else (packed.starts, packed.lengths, rows.indices)
    Launch(plan, (blocks,), threads, len(pointers) - 1, pointers, *source, table)()
    return Chunks(table, threads)


def _work(rows: DeviceRows) -> int:
    return len(rows.data) + _SEGMENT_WORK * rows.shape[0]
