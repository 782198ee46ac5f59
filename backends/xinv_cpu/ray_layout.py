"""Builds `Rays` from end points, and tallies them cell by cell."""

import math
from typing import Any

import numpy as np

from xinv_cpu.jit import Array, helper, hot, kernel
from xinv_cpu.lanes import prefetch
from xinv_cpu.ray_sums import FAR, crossing, other_axes, strides_of
from xinv_cpu.segments import (
    ROUNDING,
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
from xinv_portable.types import Rays

MOST_RAYS = 2**31 - 1
SHORT, ON_WALL = 1, 2

_LONGEST_EVEN = 4096  # Along a longer axis, adding up a rounded advance would lose digits.
_KEY_BITS = 30
_MOST_TALLIES = 8


def lay_out(mesh: Mesh, starts: Array, ends: Array, factors: Array | None) -> tuple[Rays, Array]:
    """The rays, each times its factor, and a mark on those that are `SHORT` or `ON_WALL`.

    The first lie partly outside the grid. The second may change their line with the mask, and are left out.
    """
    count, others, points = len(starts), len(mesh.signs) - 1, readable(starts, ends)
    shift, is_even = 60 - int(mesh.shape.max()).bit_length(), bool(mesh.shape.max() <= _LONGEST_EVEN)
    walls = np.full((3, mesh.edges.shape[1] + 1), FAR)
    for axis, cells in enumerate(mesh.shape):
        shares = (mesh.edges[axis, : cells + 1] - mesh.edges[axis, 0]) / (mesh.edges[axis, cells] - mesh.edges[axis, 0])
        is_even &= bool(np.abs(shares - np.arange(cells + 1) / cells).max() <= 2 * ROUNDING)
        walls[axis, : cells + 1] = np.ldexp(shares * cells, shift)
    if is_even:
        walls = np.where(walls < FAR, np.arange(walls.shape[1]) << shift, FAR)
    eighths = np.arange(0 if is_even else 8 * mesh.shape.max() + 2) << (shift - 3)
    buckets = np.array([np.searchsorted(along, eighths, "right") - 1 for along in walls], np.int32)

    board = current_team().board(count * TASK_SIZE // TASK_SEGMENTS)
    keys, marks = np.empty(count, np.int64), np.empty(count, np.int8)
    _find_keys(board, mesh, points, keys, marks)
    keys.sort()
    groups = np.searchsorted(keys, np.arange(4) << 61)
    cells = np.empty((count, 2 + 2 * others), np.int32)
    cells[:, 0] = np.bitwise_and(keys, MOST_RAYS, out=keys)
    del keys
    records = np.empty((count, 2 + others), np.int64), np.empty((count, 1 + others)), cells
    rays = Rays(mesh.shape, mesh.edges, mesh.columns, shift, is_even, walls, buckets, groups, *records, 0.0)
    _record(board, mesh, points, marks, rays)
    if factors is not None:
        rays.rates[:, 0] *= factors[cells[:, 0]]
    return rays._replace(capacity=float(rays.rates[:, 0].sum())), marks


@hot
def _in_cells(mesh: Mesh, axis: int, length: float) -> float:
    return length / (mesh.edges[axis, mesh.shape[axis]] - mesh.edges[axis, 0]) * mesh.shape[axis]


@hot
def _position(mesh: Mesh, passage: Passage, axis: int, t: float) -> float:
    """In mean cells."""
    offset = passage.start[axis] - mesh.edges[axis, 0] + t * passage.step[axis]
    return min(max(_in_cells(mesh, axis, offset), 0.0), float(mesh.shape[axis]))


@hot
def _main_axis(mesh: Mesh, passage: Passage) -> int:
    main, most = 0, 0.0
    for axis in range(len(mesh.signs)):
        cells = abs(_in_cells(mesh, axis, passage.step[axis]))
        if cells > most:
            main, most = axis, cells
    return main


@helper
def _key_task(task: int, mesh: Mesh, points: Any, keys: Array, marks: Array) -> None:
    """A key has the main axis, then the interleaved bits of both ends, and last the row."""
    passage, axes = new_passage(), len(mesh.signs)
    (first, last), bits = task_range(task, TASK_SEGMENTS, len(keys)), _KEY_BITS // (2 * axes)
    for row in range(first, last):
        enter, leave, length, _ = locate(mesh, points, row, passage)
        main, key, on_wall = _main_axis(mesh, passage), 0, False
        for axis in range(axes):
            on_wall |= len(mesh.columns) > 0 and is_on_wall(mesh, passage, axis)
            for end in range(2):
                t = leave if end == (passage.step[main] > 0) else enter
                level = min(int(_position(mesh, passage, axis, t) / mesh.shape[axis] * (1 << bits)), (1 << bits) - 1)
                for bit in range(bits):
                    key |= (level >> bit & 1) << (2 * (bit * axes + axis) + end)
        keys[row] = main << 61 | key << 31 | row
        marks[row] = SHORT * is_short(passage, length, (leave - enter) * length) + ON_WALL * on_wall


@kernel
def _find_keys(board: Array, mesh: Mesh, points: Any, keys: Array, marks: Array) -> None:
    run(board, -(-len(keys) // TASK_SEGMENTS), pack(_key_task, (mesh, points, keys, marks)))


@hot
def _trim(rays: Rays, ray: int) -> None:
    """Drop a crossing that rounding has put after the other axis's next wall, so that a walk need not count."""
    cells, positions, is_sound = rays.cells[ray], rays.positions[ray], False
    while not is_sound:
        is_sound = True
        for own in range(2):
            other, count = 1 - own, abs(cells[3 + 2 * own] - cells[2 + 2 * own])
            beyond = positions[2 + other] + abs(cells[3 + 2 * other] - cells[2 + 2 * other]) * int(
                rays.rates[ray, 2 - own]
            )
            last = positions[2 + own] + (count - 1) * int(rays.rates[ray, 1 + own])
            if count and (last > beyond if own == 0 else last >= beyond):
                cells[3 + 2 * own] -= 1 if cells[3 + 2 * own] > cells[2 + 2 * own] else -1
                is_sound = False


@helper
def _record_task(task: int, mesh: Mesh, points: Any, marks: Array, rays: Rays) -> None:
    passage, unit, (first, last) = new_passage(), 2.0**rays.shift, task_range(task, TASK_SEGMENTS, len(marks))
    for ray in range(first, last):
        for ends in points:
            prefetch(ends, np.int64(rays.cells[min(ray + 4, last - 1), 0]) * ends.shape[1])
        row = np.int64(rays.cells[ray, 0])
        enter, leave, length, sliver = locate(mesh, points, row, passage)
        main, is_kept = _main_axis(mesh, passage), leave > enter and not marks[row] & ON_WALL
        speed, is_reversed = abs(_in_cells(mesh, main, passage.step[main])), passage.step[main] < 0
        low = int(unit * _position(mesh, passage, main, leave if is_reversed else enter)) if is_kept else 0
        high = int(unit * _position(mesh, passage, main, enter if is_reversed else leave)) if is_kept else 0
        rays.positions[ray, 0], rays.positions[ray, 1], rays.rates[ray, 0] = low, high, length / speed if is_kept else 0
        rays.cells[ray, 1] = math.frexp(unit * (sliver * speed + 2 * ROUNDING * mesh.shape[main]))[1] if is_kept else 0
        for other in range(len(mesh.signs) - 1):
            axis = other_axes(main)[other]
            start, end = (passage.first[axis], passage.last[axis]) if is_kept else (0, 0)
            start, end = (end, start) if is_reversed else (start, end)
            position, rate, is_rising = FAR, float(FAR) if rays.is_even else 0.0, end > start
            if start != end:
                cell = start + (1 if is_rising else -1) * is_reversed
                position = int(unit * _position(mesh, passage, main, exit_from(mesh, passage, axis, cell)))
                position = min(max(position, low), high)
            if abs(end - start) > 1:
                # Rounding must not carry the last crossing beyond the end.
                span = abs(mesh.edges[axis, end + 1 - is_rising] - mesh.edges[axis, start + is_rising])
                rate = min(unit * speed / abs(passage.step[axis]), (high - position) / span)
                rate /= _in_cells(mesh, axis, 1.0) if rays.is_even else 1.0
            rays.positions[ray, 2 + other], rays.rates[ray, 1 + other] = position, rate
            rays.cells[ray, 2 + 2 * other], rays.cells[ray, 3 + 2 * other] = start, end
        if rays.is_even and len(mesh.signs) == 3:
            _trim(rays, ray)


@kernel
def _record(board: Array, mesh: Mesh, points: Any, marks: Array, rays: Rays) -> None:
    run(board, -(-len(marks) // TASK_SEGMENTS), pack(_record_task, (mesh, points, marks, rays)))


def tally(rays: Rays, weights: Array | None = None) -> Array:
    """For each cell of the whole grid, the rays in it, or the sum of the squares of their weighted lengths."""
    cells, work = int(rays.shape.prod()), len(rays.cells) * int(rays.shape.max())
    # The parts do not follow the threads, so neither does the rounding.
    totals = np.zeros((int(np.clip(work // max(16 * cells, 8 * TASK_SIZE), 1, _MOST_TALLIES)), cells))
    _tally(current_team().board(work), rays, *readable(np.empty(0) if weights is None else weights), totals)
    return totals.sum(axis=0)


@hot
def _tally_ray(rays: Rays, main: int, ray: int, weights: Array, totals: Array) -> None:
    (b, c), strides, walls, has_c = other_axes(main), strides_of(rays), rays.walls[main], rays.rates.shape[1] > 2
    j, last_j = (rays.cells[ray, 2], rays.cells[ray, 3]) if rays.rates.shape[1] > 1 else (np.int32(0), np.int32(0))
    k, last_k = (rays.cells[ray, 4], rays.cells[ray, 5]) if has_c else (np.int32(0), np.int32(0))
    x, end, sliver, rate = rays.positions[ray, 0], rays.positions[ray, 1], 1 << rays.cells[ray, 1], rays.rates[ray, 0]
    unit = weights[rays.cells[ray, 0]] * rate / (1 << rays.shift) if len(weights) else 0.0
    # A ray that is shorter than a sliver still has its cell.
    sliver = min(sliver, (end - x) >> 2)
    i = min(
        x >> rays.shift if rays.is_even else np.int64(rays.buckets[main, x >> (rays.shift - 3)]), rays.shape[main] - 1
    )
    while x < end and rate:
        at_b = crossing(rays, ray, 0, b, j) if j != last_j else FAR
        at_c = crossing(rays, ray, 1, c, k) if k != last_k else FAR
        until, line = min(at_b, at_c, end), j * strides[b] + k * strides[c]
        while True:
            reached = min(until, walls[np.uint64(i + 1)])
            if reached - x > sliver:
                length, x = (reached - x) * unit, reached
                totals[np.uint64(line + i * strides[main])] += length * length if len(weights) else 1.0
            if reached == until or i + 1 == rays.shape[main]:
                break
            i += 1
        if at_b == at_c == FAR:
            break
        if at_b <= at_c:
            j += 1 if last_j > j else -1
        else:
            k += 1 if last_k > k else -1


@hot
def _tally_task(task: int, rays: Rays, weights: Array, totals: Array) -> None:
    for main in range(3):
        for first in range(
            rays.groups[main] + task * TASK_SEGMENTS, rays.groups[main + 1], len(totals) * TASK_SEGMENTS
        ):
            for ray in range(first, min(first + TASK_SEGMENTS, rays.groups[main + 1])):
                _tally_ray(rays, main, ray, weights, totals[task])


@kernel
def _tally(board: Array, rays: Rays, weights: Array, totals: Array) -> None:
    run(board, len(totals), pack(_tally_task, (rays, weights, totals)))
