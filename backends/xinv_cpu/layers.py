"""Guesses at a ray that take the cells under its two ends for flat layers.

Where cells are far wider than thick, the network's nodes lie too far apart to tell which layer carries the first
arrival. In flat layers each ray's time has a closed form, which names that layer. Bending does the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from xinv_cpu.bending import Path, new_path, place_point, shortened
from xinv_cpu.jit import Array, helper, hot
from xinv_cpu.segments import Mesh, cell_at
from xinv_cpu.shortest_paths import cell_of, stride_along

_BISECTIONS = 22  # The time is stationary in the ray parameter, so its error is far smaller than theirs.


class Column(NamedTuple):
    """The layers above and below a sensor, which lies in ``layer`` at ``level``."""

    walls: Array
    slowness: Array
    layer: int
    level: float


@helper
def _extend(mesh: Mesh, slowness: Array, path: Path, count: int, start: Array, end: Array, last: int) -> int:
    """Continue a path of ``count`` segments along a line, up to the cell ``last``.

    Returns the new count, or 0 if the line meets a masked cell.
    """
    there = cell_of(mesh, last)
    point = np.empty(3)
    while count and path.cells[count - 1] != last:
        here = cell_of(mesh, path.cells[count - 1])
        nearest, least = 0, np.inf
        for axis in range(3):
            if here[axis] != there[axis]:
                wall = mesh.edges[axis, here[axis] + (there[axis] > here[axis])]
                t = (wall - start[axis]) / (end[axis] - start[axis]) if end[axis] != start[axis] else 0.0
                if t < least:
                    nearest, least = axis, t
        is_ascending = there[nearest] > here[nearest]
        path.cells[count] = path.cells[count - 1] + (1 if is_ascending else -1) * stride_along(mesh, nearest)
        if slowness[path.cells[count]] == np.inf or count + 1 == len(path.cells):
            return 0
        for axis in range(3):  # A sensor may lie beside its cell, and so may the line.
            low, high = mesh.edges[axis, here[axis]], mesh.edges[axis, here[axis] + 1]
            point[axis] = min(max(start[axis] + min(max(least, 0.0), 1.0) * (end[axis] - start[axis]), low), high)
        point[nearest] = mesh.edges[nearest, here[nearest] + is_ascending]
        place_point(path, count, point, nearest)
        count += 1
    return count


@helper
def polyline(mesh: Mesh, slowness: Array, corners: Array, cells: Array) -> Path:
    """The path along straight lines between corners that lie in these cells. It is empty if it meets a masked cell."""
    path = new_path(3 * (mesh.shape[0] + mesh.shape[1] + mesh.shape[2]))
    path.cells[0] = cells[0]
    place_point(path, 0, corners[0], 0)
    count = np.int64(1)
    for corner in range(1, len(cells)):
        count = _extend(mesh, slowness, path, count, corners[corner - 1], corners[corner], cells[corner])
    place_point(path, count, corners[len(cells) - 1], 0)
    return shortened(path, count)


@helper
def straight_line(mesh: Mesh, slowness: Array, guide: Path) -> Path:
    """The line between the ends of a path."""
    last = len(guide.cells)
    corners, cells = np.empty((2, 3)), np.empty(2, np.int64)
    cells[0], cells[1] = guide.cells[0], guide.cells[last - 1]
    for axis in range(3):
        corners[0, axis], corners[1, axis] = guide.points[0, axis], guide.points[last, axis]
    return polyline(mesh, slowness, corners, cells)


@hot
def _cell_in_layer(mesh: Mesh, across: int, layer: int, start: Array, end: Array, share: float) -> int:
    """The cell of a layer that lies under the point a share of the way from start to end."""
    flat = 0
    for axis in range(3):
        position = start[axis] + share * (end[axis] - start[axis])
        index = layer if axis == across else cell_at(mesh.edges[axis], mesh.shape[axis], position)
        flat += index * stride_along(mesh, axis)
    return flat


@hot
def _crossing(thickness: float, slowness: float, ray_parameter: float) -> tuple[float, float]:
    """The delay and the sideways reach of a ray in one layer. Both are infinite if the ray cannot enter it.

    A ray of parameter p over an offset x takes the time ``p x``, plus ``h sqrt(s^2 - p^2)`` for each layer of
    thickness h and slowness s.
    """
    if not thickness:
        return 0.0, 0.0
    if not slowness > ray_parameter:
        return np.inf, np.inf
    vertical_slowness = math.sqrt(slowness**2 - ray_parameter**2)
    return thickness * vertical_slowness, thickness * ray_parameter / vertical_slowness


@hot
def _leg(column: Column, goal: int, ray_parameter: float, reaches: Array) -> tuple[float, float]:
    """The delay and the reach from a sensor to the near wall of a layer. ``reaches`` gets the reach at each wall."""
    direction = 1 if goal > column.layer else -1
    level = column.level
    delay = reach = 0.0
    for layer in range(column.layer, goal, direction):
        wall = column.walls[layer + (direction > 0)]
        further_delay, further_reach = _crossing(abs(wall - level), column.slowness[layer], ray_parameter)
        level = wall
        delay += further_delay
        reach += further_reach
        reaches[abs(layer - column.layer)] = reach
    return delay, reach


@helper
def _column(mesh: Mesh, slowness: Array, across: int, cell: int, sensor: Array) -> Column:
    layer = cell_of(mesh, cell)[across]
    values = np.empty(mesh.shape[across])
    for other in range(len(values)):
        values[other] = slowness[cell + (other - layer) * stride_along(mesh, across)]
    return Column(mesh.edges[across], values, layer, sensor[across])


@hot
def _entry(column: Column, layer: int) -> float:
    """The level in a layer that is nearest to the sensor."""
    return min(max(column.level, column.walls[layer]), column.walls[layer + 1])


@hot
def _transmitted(start: Column, end: Column, offset: float, to_beat: float, reaches: Array) -> tuple[float, float]:
    """The time and the parameter of the ray that goes from the start's layer to the end's without turning back."""
    entry = _entry(start, end.layer)
    low, high, delay = 0.0, to_beat / offset, np.inf
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        first_delay, first_reach = _leg(start, end.layer, middle, reaches)
        last_delay, last_reach = _crossing(abs(end.level - entry), end.slowness[end.layer], middle)
        if first_reach + last_reach < offset:
            low, delay = middle, first_delay + last_delay
        else:
            high = middle
    return low * offset + delay, low


@helper
def layered_ray(mesh: Mesh, slowness: Array, across: int, guide: Path, to_beat: float) -> Path:
    """The first arrival between the ends of a path, were the layers flat. It is empty unless it beats a given time.

    The layers are stacked along the axis ``across``.
    """
    first, last = guide.cells[0], guide.cells[len(guide.cells) - 1]
    start, end = guide.points[0], guide.points[len(guide.cells)]
    offset, columns = 0.0, 1
    for axis in range(3):
        if axis != across:
            offset = math.hypot(offset, end[axis] - start[axis])
            columns += abs(cell_of(mesh, last)[axis] - cell_of(mesh, first)[axis])
    if not offset:
        return new_path(0)
    ends = _column(mesh, slowness, across, first, start), _column(mesh, slowness, across, last, end)
    reaches = np.empty((2, mesh.shape[across]))

    least, ray_parameter = _transmitted(ends[0], ends[1], offset, to_beat, reaches[0])
    deepest = ends[1].layer
    for layer in range(mesh.shape[across]):
        mean = 0.0
        for column in range(columns):
            mean += slowness[_cell_in_layer(mesh, across, layer, start, end, (column + 0.5) / columns)] / columns
        if mean * offset < min(least, to_beat):
            start_delay, start_reach = _leg(ends[0], layer, mean, reaches[0])
            end_delay, end_reach = _leg(ends[1], layer, mean, reaches[1])
            time = mean * offset + start_delay + end_delay
            # A head wave runs along one wall, so the ends cannot lie on opposite sides of its layer.
            entries = _entry(ends[0], layer), _entry(ends[1], layer)
            if time < least and start_reach + end_reach < offset and entries[0] == entries[1]:
                least, ray_parameter, deepest = time, mean, layer
    if not least < to_beat:
        return new_path(0)

    count = 2 + abs(deepest - ends[0].layer) + abs(deepest - ends[1].layer)
    corners, cells = np.empty((count, 3)), np.empty(count, np.int64)
    for side in range(2):
        own = ends[side]
        _leg(own, deepest, ray_parameter, reaches[side])
        direction = 1 if deepest > own.layer else -1
        for step in range(abs(deepest - own.layer) + 1):
            corner, layer = count - 1 - step if side else step, own.layer + direction * step
            share = abs(side - (reaches[side, step - 1] / offset if step else 0.0))
            for axis in range(3):
                corners[corner, axis] = start[axis] + share * (end[axis] - start[axis])
            corners[corner, across] = _entry(own, layer) if step else own.level
            cells[corner] = _cell_in_layer(mesh, across, layer, start, end, share)
    for axis in range(3):
        corners[count - 1, axis] = end[axis]
    cells[0], cells[count - 1] = first, last
    return polyline(mesh, slowness, corners, cells)
