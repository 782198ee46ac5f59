"""The lengths of straight segments in the cells of a rectilinear grid, as a sparse matrix."""

import math
from typing import Any

import numpy as np

from xinv_cpu.jit import Array, helper, hot, kernel
from xinv_cpu.lanes import choose
from xinv_cpu.segments import (
    TASK_SEGMENTS,
    Mesh,
    Passage,
    exit_from,
    is_on_wall,
    is_short,
    locate,
    new_passage,
    readable,
)
from xinv_cpu.tasks import pack, run, task_range
from xinv_cpu.team import TASK_SIZE, current_team


def trace(mesh: Mesh, starts: Array, ends: Array) -> tuple[tuple[Array, Array, Array], Array]:
    """Sorted CSR arrays with a row for each segment, and whether each lies partly outside the model."""
    board = current_team().board(len(starts) * TASK_SIZE // TASK_SEGMENTS)
    index = np.int32 if math.prod(mesh.shape.tolist()) < 2**31 else np.int64
    counts, short, points = np.zeros(len(starts), np.int64), np.zeros(len(starts), bool), readable(starts, ends)
    # The walls that a segment crosses bound its entries, so a task knows where to write without tracing twice.
    room = np.zeros(-(-len(starts) // TASK_SEGMENTS) + 1, np.int64)
    _trace(board, mesh, points, room, counts, short, np.empty(0, index), np.empty(0))
    np.cumsum(room, out=room)
    index = index if room[-1] < 2**31 else np.int64
    columns, lengths = np.empty(room[-1] + 1, index), np.empty(room[-1] + 1)
    _trace(board, mesh, points, room, counts, short, columns, lengths)
    pointers = np.append(0, np.cumsum(counts))
    for array in (columns, lengths):
        bounds = np.append(pointers[:-1:TASK_SEGMENTS], pointers[-1])
        for task in np.flatnonzero(bounds[:-1] < room[:-1]):
            array[bounds[task] : bounds[task + 1]] = array[room[task] : room[task] + bounds[task + 1] - bounds[task]]
        array.resize(pointers[-1], refcheck=False)
    return (lengths, columns, pointers.astype(index)), short


@hot
def _unmasked(columns: Array, cell: int, below: tuple[int, int]) -> int:
    """The column of a cell, or where it is masked of a neighbour that shares the ray, or -1."""
    for choice in range(4):
        column = columns[cell - (choice & 1) * below[0] - (choice >> 1) * below[1]]
        if column >= 0:
            return column
    return -1


@hot
def _walk(mesh: Mesh, passage: Passage, span: Any, crossings: Array, found: Array, parts: Array, ends: Array) -> int:
    """Write the entries in the order of the ray, and return their count.

    ``found`` gets each one's column, and how many walls it lies beyond: of the first axis, and of the first two. The
    entries that share such a number are a run, and ``ends`` gets their bounds.
    """
    (t, leave, length, sliver), count, cell, stride, total, below = span, 0, 0, 1, 0, (0, 0)
    places, moves = (0, 0, 0), (0, 0, 0)
    for axis in range(2, -1, -1):
        first, walls, place = passage.first[axis], abs(passage.last[axis] - passage.first[axis]), total + 2 - axis
        onward = 1 if passage.step[axis] > 0 else -1
        for wall in range(walls):
            crossings[np.uint64(place + wall)] = exit_from(mesh, passage, axis, first + onward * wall)
        crossings[place + walls] = leave
        places, moves = (place, places[0], places[1]), (onward * stride, moves[0], moves[1])
        below = (stride, below[0]) if is_on_wall(mesh, passage, axis) else below
        cell, total, stride = cell + first * stride, total + walls, stride * mesh.shape[axis]
    (i, j, k), slab, line = places, 0, 0
    for _ in range(total + 1):
        x, y, z = crossings[np.uint64(i)], crossings[np.uint64(j)], crossings[np.uint64(k)]
        by_x, by_y = (x <= y) & (x <= z), (y < x) & (y <= z)
        until = min(x, y, z)
        if until - t > sliver:
            column, here = _unmasked(mesh.columns, cell, below) if len(mesh.columns) else cell, np.uint64(count)
            found[0, here], found[1, here], found[2, here], parts[here] = column, slab, line, (until - t) * length
            t, count = until, count + (column >= 0)
        ends[0, np.uint64(slab + 1)] = ends[1, np.uint64(line + 1)] = count
        cell += choose(by_x, moves[0], choose(by_y, moves[1], moves[2]))
        i, j, k, slab, line = i + by_x, j + by_y, k + 1 - by_x - by_y, slab + by_x, line + by_x + by_y
    return count


@hot
def _sort(passage: Passage, count: int, found: Array, parts: Array, ends: Array, cells: Array, lengths: Array) -> float:
    """A ray is monotone in each axis, so reversing its runs sorts its cells. Returns their total length."""
    slabs_descend, total = passage.step[1] < 0, 0.0
    lines_descend = passage.step[2] != 0 and (passage.step[2] < 0) != slabs_descend
    for k in range(count):
        slab, line = found[1, k], found[2, k]
        place = ends[1, np.uint64(line)] + ends[1, np.uint64(line + 1)] - 1 - k if lines_descend else k
        place = ends[0, np.uint64(slab)] + ends[0, np.uint64(slab + 1)] - 1 - place if slabs_descend else place
        cells[np.uint64(place)], lengths[np.uint64(place)] = found[0, k], parts[k]
        total += parts[k]
    return total


@helper
def _trace_task(
    task: int, mesh: Mesh, points: Any, room: Array, counts: Array, short: Array, cells: Array, lengths: Array
) -> None:
    most, passage, place = mesh.shape[0] + mesh.shape[1] + mesh.shape[2] + 2, new_passage(), room[task]
    crossings, parts = np.empty(most), np.empty(most)
    found, ends = np.empty((3, most), np.int64), np.empty((2, most), np.int64)
    ends[0, 0] = ends[1, 0] = 0
    first, last = task_range(task, TASK_SEGMENTS, len(counts))
    for row in range(first, last):
        span = locate(mesh, points, row, passage)
        if len(cells) == 0:
            for axis in range(3):
                room[task + 1] += abs(passage.last[axis] - passage.first[axis])
            room[task + 1] += span[1] > span[0]
            continue
        counts[row] = count = _walk(mesh, passage, span, crossings, found, parts, ends) if span[1] > span[0] else 0
        inside = _sort(passage, count, found, parts, ends, cells[place:], lengths[place:])
        short[row], place = is_short(passage, span[2], inside), place + count


@kernel
def _trace(
    board: Array, mesh: Mesh, points: Any, room: Array, counts: Array, short: Array, cells: Array, lengths: Array
) -> None:
    """With empty ``cells``, find only the room that each task needs."""
    run(board, len(room) - 1, pack(_trace_task, (mesh, points, room, counts, short, cells, lengths)))
