"""Bends a path until Snell's law holds at every wall.

A path is a chain of cells that share faces, with a point on each of those faces. For a given chain its time is a convex
function of the points, which Newton's method minimises. Where the path then presses against an edge of the cells, the
chain is led round the other side, and so on while that gains time.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from xinv_cpu.jit import Array, helper, hot
from xinv_cpu.segments import Mesh
from xinv_cpu.shortest_paths import cell_of, distance, next_axis, stride_along

# These are shares of a cell's side. A length is rounded off by each bluntness in turn, since it has no derivative at
# zero, and points that lie together would part too slowly under the last alone.
_BLUNT = 1e-2, 1e-4, 1e-6
_NO_LENGTH = 1e-3, 3e-2  # The second holds once a round has gained nothing.
_AT_AN_END = 1e-9  # Any more would move a sensor into another cell.
_MOST_STEPS, _MOST_HALVINGS, _MOST_ROUNDS = 30, 12, 100


class Path(NamedTuple):
    """Segment i lies in ``cells[i]``, between points i and i + 1. Point i lies on a face across ``axes[i]``."""

    cells: Array
    points: Array
    axes: Array


@helper
def new_path(segments: int) -> Path:
    """With room for so many."""
    return Path(np.empty(segments, np.int64), np.empty((segments + 1, 3)), np.empty(segments + 1, np.int64))


@hot
def place_point(path: Path, index: int, point: Array, axis: int) -> None:
    """Copy a point into a path."""
    path.points[index, 0], path.points[index, 1], path.points[index, 2] = point[0], point[1], point[2]
    path.axes[index] = axis


@helper
def shortened(path: Path, count: int) -> Path:
    """Its first segments."""
    return Path(path.cells[:count], path.points[: count + 1], path.axes[: count + 1])


@helper
def time_along(path: Path, slowness: Array) -> float:
    """Infinite for a path without segments, which stands for none."""
    total = 0.0 if len(path.cells) else np.inf
    for i in range(len(path.cells)):
        total += slowness[path.cells[i]] * distance(path.points[i], path.points[i + 1])
    return total


@helper
def _least_side(mesh: Mesh, flat: int) -> float:
    cell, side = cell_of(mesh, flat), np.inf
    for axis in range(len(mesh.signs)):
        side = min(side, mesh.edges[axis, cell[axis] + 1] - mesh.edges[axis, cell[axis]])
    return side


@helper
def _quickest_beside(mesh: Mesh, slowness: Array, flat: int, start: Array, end: Array, near: float) -> int:
    """A segment that lies in a wall belongs to the quicker side."""
    cell = cell_of(mesh, flat)
    for axis in range(len(mesh.signs)):
        for side in range(2):
            wall, other = mesh.edges[axis, cell[axis] + side], flat + (2 * side - 1) * stride_along(mesh, axis)
            is_in_wall = max(abs(start[axis] - wall), abs(end[axis] - wall)) < near
            if is_in_wall and 0 < cell[axis] + side < mesh.shape[axis] and slowness[other] < slowness[flat]:
                return other
    return flat


@helper
def _rechained(mesh: Mesh, slowness: Array, path: Path, no_length: float) -> Path:
    """Without segments of no length, and so led round each edge that it touches by another way than before."""
    chain, count, previous = new_path(3 * len(path.cells)), 0, 0
    place_point(chain, 0, path.points[0], 0)
    last = len(path.cells) - 1
    while last and distance(path.points[last], path.points[last + 1]) < _AT_AN_END * _least_side(
        mesh, path.cells[last]
    ):
        last -= 1
    for i in range(len(path.cells)):
        start, end = path.points[i], path.points[i + 1]
        near = (no_length if count and i < last else _AT_AN_END) * _least_side(mesh, path.cells[i])
        if distance(start, end) < near and (count or i < last):
            continue
        target, preferred = (
            _quickest_beside(mesh, slowness, path.cells[i], start, end, near),
            path.axes[previous + 1] + 1,
        )
        if not count:
            chain.cells[0], count = target, 1
        while chain.cells[count - 1] != target:
            here = chain.cells[count - 1]
            axis = next_axis(mesh, slowness, here, target, preferred)
            if axis < 0 or count == len(chain.cells):
                return shortened(chain, 0)
            chain.cells[count] = here + (
                1 if cell_of(mesh, target)[axis] > cell_of(mesh, here)[axis] else -1
            ) * stride_along(mesh, axis)
            place_point(chain, count, start, axis)
            count += 1
        previous = i
    place_point(chain, count, path.points[len(path.cells)], 0)
    return shortened(chain, count)


@hot
def _blunt_time(points: Array, segments: Array) -> float:
    total = 0.0
    for i in range(len(segments)):
        total += segments[i, 0] * math.sqrt(distance(points[i], points[i + 1]) ** 2 + segments[i, 1])
    return total


@hot
def _curvature(segment: Array, p: int, q: int) -> float:
    """The true one, once the dual direction has caught up with the segment's own (Chan, Golub and Mulet, 1999)."""
    return (
        segment[0] / segment[2] * ((p == q) - (segment[3 + p] * segment[6 + q] + segment[3 + q] * segment[6 + p]) / 2)
    )


@helper
def _newton_step(path: Path, segments: Array, limits: Array, blocks: Array, step: Array) -> float:
    """Solve the system of 2 by 2 blocks on three diagonals, and return the gain that it promises.

    A row of ``blocks`` has a point's two unknowns, and the product of its inverse block with its link to the next.
    """
    count, points, promise, was_free = len(segments), path.points, 0.0, (False, False)
    for i in range(1, count):
        p, q, before, after = (path.axes[i] + 1) % 3, (path.axes[i] + 2) % 3, segments[i - 1], segments[i]
        f, g = after[0] * after[3 + p] - before[0] * before[3 + p], after[0] * after[3 + q] - before[0] * before[3 + q]
        free_p = points[i, p] < limits[i, p, 1] if f > 0 else points[i, p] > limits[i, p, 0]
        free_q = points[i, q] < limits[i, q, 1] if g > 0 else points[i, q] > limits[i, q, 0]
        a = _curvature(before, p, p) + _curvature(after, p, p) if free_p else 1.0
        c = _curvature(before, q, q) + _curvature(after, q, q) if free_q else 1.0
        b = (_curvature(before, p, q) + _curvature(after, p, q)) * (free_p & free_q)
        f, g = f * free_p, g * free_q
        if i > 1:
            r, s, last = (path.axes[i - 1] + 1) % 3, (path.axes[i - 1] + 2) % 3, blocks[i - 1]
            rp, rq = (
                -_curvature(before, r, p) * (was_free[0] & free_p),
                -_curvature(before, r, q) * (was_free[0] & free_q),
            )
            sp, sq = (
                -_curvature(before, s, p) * (was_free[1] & free_p),
                -_curvature(before, s, q) * (was_free[1] & free_q),
            )
            x, y, z = last[2], last[3], last[4]
            last[2], last[3], last[4], last[5] = x * rp + y * sp, x * rq + y * sq, y * rp + z * sp, y * rq + z * sq
            a, b, c = a - rp * last[2] - sp * last[4], b - rp * last[3] - sp * last[5], c - rq * last[3] - sq * last[5]
            f, g = f - rp * last[0] - sp * last[1], g - rq * last[0] - sq * last[1]
        own, determinant, was_free = blocks[i], a * c - b * b, (free_p, free_q)
        own[2], own[3], own[4] = c / determinant, -b / determinant, a / determinant
        own[0], own[1] = own[2] * f + own[3] * g, own[3] * f + own[4] * g
        promise += (f * own[0] + g * own[1]) / 2
    for i in range(count - 1, 0, -1):
        own = blocks[i]
        if i + 1 < count:
            own[0] -= own[2] * blocks[i + 1, 0] + own[3] * blocks[i + 1, 1]
            own[1] -= own[4] * blocks[i + 1, 0] + own[5] * blocks[i + 1, 1]
        step[i, path.axes[i]], step[i, (path.axes[i] + 1) % 3], step[i, (path.axes[i] + 2) % 3] = 0.0, own[0], own[1]
    return promise


@helper
def _tighten(mesh: Mesh, slowness: Array, path: Path, tolerance: float) -> None:
    """Move the points within their faces.

    A row of ``segments`` has the slowness, the squared bluntness, the blunt length, the direction, and its dual.
    """
    count, points = len(path.cells), path.points
    segments, blocks, limits = np.empty((count, 9)), np.empty((count, 6)), np.empty((count + 1, 3, 2))
    step, trial = np.empty((count + 1, 3)), np.empty((count + 1, 3))
    for i in range(count + 1):
        here, before = cell_of(mesh, path.cells[min(i, count - 1)]), cell_of(mesh, path.cells[max(i - 1, 0)])
        for axis in range(3):
            low = mesh.edges[axis, max(here[axis], before[axis])]
            high = mesh.edges[axis, min(here[axis], before[axis]) + 1]
            low, high = (low, high) if 0 < i < count and axis < len(mesh.signs) else (points[i, axis], points[i, axis])
            limits[i, axis, 0], limits[i, axis, 1], step[i, axis] = low, high, 0.0
            points[i, axis] = min(max(points[i, axis], low), high)
    for stage in range(len(_BLUNT) - (tolerance > _BLUNT[-1] / 10)):
        for i in range(count):
            segments[i, 0] = slowness[path.cells[i]]
            segments[i, 1] = (_BLUNT[stage] * _least_side(mesh, path.cells[i])) ** 2
        _descend(path, segments, limits, blocks, step, trial, stage == 0, tolerance * (1 if stage else 100))


@helper
def _descend(
    path: Path, segments: Array, limits: Array, blocks: Array, step: Array, trial: Array, is_new: bool, tolerance: float
) -> None:
    count, points = len(path.cells), path.points
    time = _blunt_time(points, segments)
    for number in range(_MOST_STEPS):
        for i in range(count):
            segment = segments[i]
            segment[2] = math.sqrt(distance(points[i], points[i + 1]) ** 2 + segment[1])
            for axis in range(3):
                segment[3 + axis] = (points[i + 1, axis] - points[i, axis]) / segment[2]
                segment[6 + axis] = segment[6 + axis] if number or not is_new else 0.99 * segment[3 + axis]
        if not _newton_step(path, segments, limits, blocks, step) > tolerance * time:
            return
        reached, share = np.inf, 1.0
        for _ in range(_MOST_HALVINGS):
            for i in range(count + 1):
                for axis in range(3):
                    trial[i, axis] = min(
                        max(points[i, axis] + share * step[i, axis], limits[i, axis, 0]), limits[i, axis, 1]
                    )
            reached, share = _blunt_time(trial, segments), share / 3
            if reached < time:
                break
        if not reached < time:
            return
        for i in range(count):
            _update_dual(segments[i], trial[i], trial[i + 1])
        for i in range(count):
            place_point(path, i, trial[i], path.axes[i])
        time = reached


@hot
def _update_dual(segment: Array, start: Array, end: Array) -> None:
    """By the linearisation of ``length * dual = end - start``, kept within the unit ball."""
    growth = size = 0.0
    for axis in range(3):
        growth += segment[3 + axis] * ((end[axis] - start[axis]) / segment[2] - segment[3 + axis])
    for axis in range(3):
        segment[6 + axis] = (end[axis] - start[axis]) / segment[2] - growth * segment[6 + axis]
        size += segment[6 + axis] ** 2
    factor = 0.9999 / max(math.sqrt(size), 0.9999)
    for axis in range(3):
        segment[6 + axis] *= factor


@helper
def bend(mesh: Mesh, slowness: Array, path: Path, tolerance: float) -> Any:
    """The quickest path near one whose cells need only touch, and its time. Gains below the tolerance are left."""
    best, least, idle = path, time_along(path, slowness), 0
    for _ in range(_MOST_ROUNDS):
        path = _rechained(mesh, slowness, path, _NO_LENGTH[idle])
        if not len(path.cells):
            break
        _tighten(mesh, slowness, path, tolerance)
        time = time_along(path, slowness)
        idle = 0 if time < least * (1 - 10 * tolerance) else idle + 1
        if time < least:
            best, least = path, time
        if idle == 2:
            break
    return best, least
