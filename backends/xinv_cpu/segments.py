"""Where a straight segment enters and leaves a rectilinear grid, and which walls it crosses between."""

import math
from typing import Any, NamedTuple

import numpy as np

from xinv_cpu.jit import Array, helper, hot

ROUNDING = 8 * 2.0**-52
TASK_SEGMENTS = 256


class Mesh(NamedTuple):
    """A grid as the kernels take it. One of fewer than three axes has one cell along each of the others."""

    edges: Array
    """A padded row for each axis, which ascends, since a descending axis is mirrored."""
    signs: Array
    """For each of the grid's own axes: -1 if it is mirrored, and else 1."""
    shape: Array
    columns: Array
    """Each cell's place in the model, or -1 where it is masked. It is empty where there is no mask."""

    @classmethod
    def of(cls, edges: Any, mask: Array | None) -> "Mesh":
        signs = np.array([np.sign(along[1] - along[0]) for along in edges])
        rows = [*(sign * along for sign, along in zip(signs, edges, strict=True)), *[[0.0, 1.0]] * (3 - len(edges))]
        padded = np.stack([np.pad(along, (0, max(map(len, rows)) - len(along)), "edge") for along in rows])
        shape = np.array([len(along) - 1 for along in rows], np.int64)
        columns: Any = [] if mask is None else np.where(mask.ravel(), np.cumsum(mask) - 1, -1)
        return cls(padded, signs, shape, np.asarray(columns, np.int64))


class Passage(NamedTuple):
    """Room for what `locate` finds along each axis. A point of the segment is ``start + t step``."""

    start: Array
    step: Array
    first: Array
    """The cell in which it starts, or enters the grid."""
    last: Array


def readable(*arrays: Array) -> tuple[Array, ...]:
    """Arrays of one type for Numba, whatever their order and flags were."""
    views = tuple(np.require(array, np.float64, ["C", "A"]).view() for array in arrays)
    for view in views:
        view.flags.writeable = False
    return views


@helper
def new_passage() -> Passage:
    """With the axes that the grid lacks already filled in."""
    reals, cells = np.empty(6), np.empty(6, np.int64)
    for place in range(6):
        reals[place], cells[place] = 0.0, 0
    return Passage(reals[:3], reals[3:], cells[:3], cells[3:])


@hot
def cell_at(edges: Array, cells: int, position: float) -> int:
    """The cell that holds a position. An inner edge belongs to the cell above it."""
    low, high = 0, cells
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if edges[middle] <= position else (low, middle)
    return low


@hot
def exit_from(mesh: Mesh, passage: Passage, axis: int, cell: int) -> float:
    """The t at which the segment leaves a cell, by a wall across this axis."""
    return (mesh.edges[axis, cell + (passage.step[axis] > 0)] - passage.start[axis]) / passage.step[axis]


@hot
def _coordinate(mesh: Mesh, points: Array, row: int, axis: int) -> float:
    """A station meant to be on the border may miss it by rounding."""
    low, high, value = mesh.edges[axis, 0], mesh.edges[axis, mesh.shape[axis]], mesh.signs[axis] * points[row, axis]
    tolerance = ROUNDING * max(abs(low), abs(high))
    value = low if abs(value - low) <= tolerance else value
    return high if abs(value - high) <= tolerance else value


@hot
def _find_cells(mesh: Mesh, passage: Passage, axis: int, enter: float, leave: float, sliver: float) -> None:
    """The positions of the ends give a guess, which the walls' own values of t correct."""
    start, step, edges, cells = passage.start[axis], passage.step[axis], mesh.edges[axis], mesh.shape[axis]
    first, last = cell_at(edges, cells, start + enter * step), cell_at(edges, cells, start + leave * step)
    if step != 0:
        onward = 1 if step > 0 else -1
        while exit_from(mesh, passage, axis, first) - enter <= sliver:
            if not exit_from(mesh, passage, axis, first) < leave - sliver:
                break
            first += onward
        while (last - first) * onward < 0 or exit_from(mesh, passage, axis, last) < leave - sliver:
            last += onward
        while last != first and not exit_from(mesh, passage, axis, last - onward) < leave - sliver:
            last -= onward
    passage.first[axis], passage.last[axis] = first, last


@helper
def locate(mesh: Mesh, ends: Any, row: int, passage: Passage) -> tuple[float, float, float, float]:
    """Fill a passage. Returns the range of t in the grid, which is (0, 0) for a miss, the length, and the least t.

    Near a corner, rounding leaves slivers in cells that the ray only touches. Those within the least t go to a
    neighbour.
    """
    axes, order, length, reach, enter, leave = len(mesh.signs), 0.0, 0.0, 0.0, 0.0, 1.0
    for axis in range(axes):
        start, end = _coordinate(mesh, ends[0], row, axis), _coordinate(mesh, ends[1], row, axis)
        # Tracing always from the lesser end makes a ray's row the same in both directions, to the bit.
        order = order if order else end - start
        start, step = (end, start - end) if order < 0 else (start, end - start)
        passage.start[axis], passage.step[axis] = start, step
        length, reach = math.hypot(length, step), max(reach, abs(start) + abs(step))
        low, high = mesh.edges[axis, 0], mesh.edges[axis, mesh.shape[axis]]
        if step != 0:
            near, far = (low, high) if step > 0 else (high, low)
            enter, leave = max(enter, (near - start) / step), min(leave, (far - start) / step)
        elif not low <= start <= high:
            leave = -1.0
    sliver = min(ROUNDING * reach / length, 1e-6)
    is_inside = length > 0 and leave - enter > sliver
    enter, leave = (enter, leave) if is_inside else (0.0, 0.0)
    for axis in range(axes):
        passage.first[axis] = passage.last[axis] = 0
        if is_inside:
            _find_cells(mesh, passage, axis, enter, leave, sliver)
    return enter, leave, length, sliver


@hot
def is_on_wall(mesh: Mesh, passage: Passage, axis: int) -> bool:
    """Whether the segment lies in an inner wall across this axis."""
    cell = passage.first[axis]
    return passage.step[axis] == 0 and cell > 0 and passage.start[axis] == mesh.edges[axis, cell]


@hot
def is_short(passage: Passage, length: float, inside: float) -> bool:
    """Whether more of the segment than rounding explains lies outside the model."""
    reach = 0.0
    for axis in range(3):
        reach = max(reach, abs(passage.start[axis]), abs(passage.start[axis] + passage.step[axis]))
    return inside < length - 1e-9 * length - 4 * ROUNDING * reach
