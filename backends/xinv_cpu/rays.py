"""The lengths of straight segments in the cells of a rectilinear grid.

A grid is ``(edges, shape, columns)``: ascending edges with a padded row for each axis, the cells along each axis, and
each cell's column, or -1 where it is masked. ``columns`` is empty where there is no mask.
"""

import math
from typing import Any

import numpy as np

from xinv_cpu.jit import Array, helper, hot, kernel
from xinv_cpu.tasks import pack, run
from xinv_cpu.team import TASK_SIZE, current_team

_TASK_SEGMENTS = 256
_ROUNDING = 8 * np.finfo(np.float64).eps


def trace(grid: Any, starts: Array, ends: Array) -> tuple[Array, Array, Array]:
    """CSR values, columns and row pointers, with a row for each segment."""
    # Tracing always from the lesser end makes a ray's row the same in both directions, to the bit.
    step = ends - starts
    backward = np.take_along_axis(step, np.argmax(step != 0, axis=1)[:, None], axis=1) < 0
    segments = np.stack([np.where(backward, ends, starts), np.where(backward, starts, ends)], axis=1)
    board = current_team().board(len(segments) * TASK_SIZE // _TASK_SEGMENTS)
    index = np.int32 if math.prod(grid[1].tolist()) < 2**31 else np.int64
    pointers = np.zeros(len(segments) + 1, np.int64)
    _trace(board, grid, segments, pointers, np.empty(0, index), np.empty(0))
    np.cumsum(pointers, out=pointers)
    index = index if pointers[-1] < 2**31 else np.int64
    columns, lengths = np.empty(pointers[-1], index), np.empty(pointers[-1])
    if len(columns):
        _trace(board, grid, segments, pointers, columns, lengths)
    return lengths, columns, pointers.astype(index)


@hot
def _cell_at(edges: Array, cells: int, position: float) -> int:
    """The cell that holds a position. An inner edge belongs to the cell above it."""
    low, high = 0, cells
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if edges[middle] <= position else (low, middle)
    return low


@hot
def _clip(grid: Any, segment: Array) -> tuple[float, float]:
    """The range of t for which ``start + t (end - start)`` lies in the grid."""
    edges, shape, _ = grid
    enter, leave = 0.0, 1.0
    for axis in range(len(shape)):
        start, step = segment[0, axis], segment[1, axis] - segment[0, axis]
        low, high = edges[axis, 0], edges[axis, shape[axis]]
        if step != 0:
            near, far = (low, high) if step > 0 else (high, low)
            enter, leave = max(enter, (near - start) / step), min(leave, (far - start) / step)
        elif not low <= start <= high:
            leave = -1.0
    return enter, leave


@hot
def _unmasked(columns: Array, cell: int, below: tuple[int, int]) -> int:
    """The cell, or where it is masked a neighbour that shares the ray, or -1."""
    if len(columns) == 0:
        return cell
    for choice in range(4):
        neighbour = cell - (choice & 1) * below[0] - (choice >> 1) * below[1]
        if columns[neighbour] >= 0:
            return neighbour
    return -1


@helper
def _walk(grid: Any, segment: Array, place: Array, crossing: Array, cells: Array, lengths: Array, first: int) -> int:
    """Count a segment's cells, and write them from ``first`` on unless ``cells`` is empty."""
    edges, shape, columns = grid
    t, leave = _clip(grid, segment)
    length = reach = 0.0
    cell, below = 0, (0, 0)
    for axis in range(len(shape)):
        start, step = segment[0, axis], segment[1, axis] - segment[0, axis]
        length, reach = math.hypot(length, step), max(reach, abs(start) + abs(step))
        place[axis] = _cell_at(edges[axis], shape[axis], start + t * step)
        crossing[axis] = (edges[axis, place[axis] + (step > 0)] - start) / step if step != 0 else np.inf
        cell, below = cell * shape[axis] + place[axis], (below[0] * shape[axis], below[1] * shape[axis])
        if step == 0 and place[axis] > 0 and start == edges[axis, place[axis]]:
            below = (1, below[0])
    # Near a corner, rounding leaves slivers in cells that the ray only touches. They go to a neighbour.
    sliver, count = min(_ROUNDING * reach / length, 1e-6), 0
    while length > 0 and leave - t > sliver:
        nearest = 0
        for axis in range(1, len(shape)):
            nearest = axis if crossing[axis] < crossing[nearest] else nearest
        until = crossing[nearest] if crossing[nearest] < leave - sliver else leave
        if until - t > sliver:
            owner = _unmasked(columns, cell, below)
            if owner >= 0 and len(cells):
                cells[first + count], lengths[first + count] = owner, (until - t) * length
            t, count = until, count + (owner >= 0)
        if until < leave:
            start, step = segment[0, nearest], segment[1, nearest] - segment[0, nearest]
            place[nearest] += 1 if step > 0 else -1
            crossing[nearest] = (edges[nearest, place[nearest] + (step > 0)] - start) / step
            cell = 0
            for axis in range(len(shape)):
                cell = cell * shape[axis] + place[axis]
    return count


@hot
def _sort(shape: Array, segment: Array, cells: Array, lengths: Array, first: int, last: int) -> None:
    """A ray is monotone in each axis, so reversing its runs, axis by axis, sorts its cells."""
    flipped = False
    for axis in range(1, len(shape)):
        if (segment[1, axis] < segment[0, axis]) == flipped:
            continue
        flipped, span = not flipped, 1
        for later in range(axis, len(shape)):
            span *= shape[later]
        start = first
        while start < last:
            end, floor = start, cells[start] // span * span
            while end < last and floor <= cells[end] < floor + span:
                end += 1
            for i in range((end - start) // 2):
                left, right = start + i, end - 1 - i
                cells[left], cells[right] = cells[right], cells[left]
                lengths[left], lengths[right] = lengths[right], lengths[left]
            start = end


@helper
def _trace_task(task: int, grid: Any, segments: Array, pointers: Array, cells: Array, lengths: Array) -> None:
    _, shape, columns = grid
    place, crossing = np.empty(len(shape), np.int64), np.empty(len(shape))
    for row in range(task * _TASK_SEGMENTS, min((task + 1) * _TASK_SEGMENTS, len(segments))):
        count = _walk(grid, segments[row], place, crossing, cells, lengths, pointers[row])
        if len(cells) == 0:
            pointers[row + 1] = count
            continue
        _sort(shape, segments[row], cells, lengths, pointers[row], pointers[row + 1])
        for k in range(pointers[row], pointers[row + 1] if len(columns) else 0):
            cells[k] = columns[cells[k]]


@kernel
def _trace(board: Array, grid: Any, segments: Array, pointers: Array, cells: Array, lengths: Array) -> None:
    run(board, -(-len(segments) // _TASK_SEGMENTS), pack(_trace_task, (grid, segments, pointers, cells, lengths)))
