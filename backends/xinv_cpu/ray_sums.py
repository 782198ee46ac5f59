"""Products with `Rays`, through tables of running sums.

The adjoint adds into the tables in integers. So each thread can have its own, and yet the result does not depend on
their number. One text walks a ray for both products: its flags are constants, which the compiler folds.
"""

import math
from typing import Any

import numpy as np

from xinv_cpu.jit import Array, hot, kernel
from xinv_cpu.lanes import choose, prefetch
from xinv_cpu.tasks import fetch_add, pack, run, task_range
from xinv_cpu.team import TASK_SIZE
from xinv_portable.types import Product, Rays, Scalar, Vector

FAR = 1 << 61
"""A position beyond every grid, and the largest sum in a table of the adjoint."""

_TASK_RAYS, _AHEAD, _BUNDLE = 256, 8, 32


@hot
def other_axes(main: int) -> tuple[int, int]:
    """In ascending order."""
    return 1 if main == 0 else 0, 1 if main == 2 else 2


@hot
def strides_of(rays: Rays) -> tuple[int, int, Any]:
    """Of the grid's cells."""
    return rays.shape[1] * rays.shape[2], rays.shape[2], np.int64(1)


@hot
def crossing(rays: Rays, ray: int, other: int, axis: int, cell: int) -> int:
    """The position at which a ray leaves a cell of another axis."""
    start, rate = rays.cells[ray, 2 + 2 * other], rays.rates[ray, 1 + other]
    if rays.is_even:
        return rays.positions[ray, 2 + other] + abs(cell - start) * int(rate)
    side, edges = rays.cells[ray, 3 + 2 * other] > start, rays.edges[axis]
    return rays.positions[ray, 2 + other] + int(abs(edges[np.uint64(cell + side)] - edges[start + side]) * rate)


@hot
def _within(rays: Rays, main: int, x: int, least: int, is_even: bool) -> tuple[int, float]:
    """The cell at a position, which is not before ``least``, and the share of the cell that lies behind."""
    if is_even:
        return x >> rays.shift, (x & ((1 << rays.shift) - 1)) * (1 / (1 << rays.shift))
    walls = rays.walls[main]
    cell: Any = max(np.int64(rays.buckets[main, np.uint64(x >> (rays.shift - 3))]), least)
    cell += x >= walls[np.uint64(cell + 1)]
    while x >= walls[np.uint64(cell + 1)]:
        cell += 1
    return cell, (x - walls[np.uint64(cell)]) / (walls[np.uint64(cell + 1)] - walls[np.uint64(cell)])


@hot
def _touch(table: Any, place: int, share: float, weight: int, adjoint: bool) -> float:
    """Interpolate in a table, or spread a weight into it."""
    (reals, integers), here, after = table, np.uint64(place), np.uint64(place + 1)
    if adjoint:
        part = int(share * weight)
        integers[after] += part
        integers[here] += weight - part
        return 0.0
    return reals[here] + share * (reals[after] - reals[here])


@hot
def _across_a_plane(rays: Rays, main: int, ray: int, table: Any, weight: int, adjoint: bool, is_even: bool) -> float:
    """The crossings of a ray in a flat grid, each of which reads its wall's row."""
    axis, start, end, row = 1 - main, np.int64(rays.cells[ray, 2]), np.int64(rays.cells[ray, 3]), rays.shape[main] + 2
    sign, x, advance, cell, total = 1 if end > start else -1, rays.positions[ray, 2], int(rays.rates[ray, 1]), 0, 0.0
    line, first, rate = (rays.shape[axis] + start - (sign < 0)) * row, x, rays.rates[ray, 1]
    wall, edges = start + (sign > 0), rays.edges[axis]
    origin = edges[wall]
    for _ in range(abs(end - start)):
        x = x if is_even else first + int(abs(edges[np.uint64(wall)] - origin) * rate)
        cell, share = _within(rays, main, x, cell, is_even)
        total += _touch(table, line + cell, share, sign * weight, adjoint)
        x, line, wall = x + advance, line + sign * row, wall + sign
    return sign * total


@hot
def _across_a_box(rays: Rays, main: int, ray: int, table: Any, weight: int, adjoint: bool, is_even: bool) -> float:
    """The crossings in the order of their positions. Where two tie, either order leaves each line that it enters."""
    (b, c), row, cells, cell, total = other_axes(main), rays.shape[main] + 2, rays.cells[ray], 0, 0.0
    left_b, left_c = abs(np.int64(cells[3] - cells[2])), abs(np.int64(cells[5] - cells[4]))
    sign_b, sign_c = 1 if cells[3] > cells[2] else -1, 1 if cells[5] > cells[4] else -1
    line, jump_b, jump_c = (cells[2] * rays.shape[c] + cells[4]) * row, sign_b * rays.shape[c] * row, sign_c * row
    at_b, at_c = rays.positions[ray, 2], rays.positions[ray, 3]
    advance_b, advance_c = int(rays.rates[ray, 1]), int(rays.rates[ray, 2])
    for _ in range(left_b + left_c):
        by_b = at_b <= at_c
        cell, share = _within(rays, main, choose(by_b, at_b, at_c), cell, is_even)
        following = line + choose(by_b, jump_b, jump_c)
        left = _touch(table, line + cell, share, weight, adjoint)
        total += left - _touch(table, following + cell, share, -weight, adjoint)
        line, left_b, left_c = following, left_b - by_b, left_c - 1 + by_b
        if is_even:  # The layout has made sure that no wall beyond the last comes before a true crossing.
            at_b, at_c = choose(by_b, at_b + advance_b, at_b), choose(by_b, at_c, at_c + advance_c)
        else:
            at_b = choose(left_b > 0, crossing(rays, ray, 0, b, cells[3] - sign_b * left_b), FAR)
            at_c = choose(left_c > 0, crossing(rays, ray, 1, c, cells[5] - sign_c * left_c), FAR)
    return total


@hot
def _along(rays: Rays, main: int, ray: int, table: Any, weight: int, adjoint: bool, is_even: bool) -> float:
    others, cells, total = rays.rates.shape[1] - 1, rays.cells[ray], 0.0
    for end in range(2):
        line = np.int64(cells[2 + end]) if others else 0
        line = line * rays.shape[other_axes(main)[1]] + cells[4 + end] if others == 2 else line
        cell, share = _within(rays, main, rays.positions[ray, end], 0, is_even)
        total = _touch(table, line * (rays.shape[main] + 2) + cell, share, (2 * end - 1) * weight, adjoint) - total
    if others == 1:
        return total + _across_a_plane(rays, main, ray, table, weight, adjoint, is_even)
    return total + _across_a_box(rays, main, ray, table, weight, adjoint, is_even) if others else total


@hot
def _rays_between(
    rays: Rays, main: int, first: int, table: Any, factor: float, data: Any, adjoint: bool, is_even: bool
) -> None:
    (y, width, column), last = data, min(first + _TASK_RAYS, rays.groups[main + 1])
    for ray in range(first, last):
        prefetch(y, rays.cells[min(ray + _AHEAD, len(rays.cells) - 1), 0] * width + column)
        place, rate = np.uint64(rays.cells[ray, 0] * width + column), rays.rates[ray, 0]
        if not adjoint:
            y[place] += factor * (rate * _along(rays, main, ray, table, 0, False, is_even))
        elif y[place]:
            _along(rays, main, ray, table, int(y[place] * factor * rate), True, is_even)


@hot
def _bundles(rays: Rays, main: int) -> tuple[int, int, int]:
    """Lines lie evenly spaced in slabs. Returns the slabs, the lines in each, and the cells from one to the next."""
    stride, lines = strides_of(rays)[main], rays.shape[0] * rays.shape[1] * rays.shape[2] // rays.shape[main]
    return (1, lines, rays.shape[main]) if stride == 1 else (lines // stride, stride, 1)


@hot
def _bundle_count(rays: Rays, main: int) -> int:
    slabs, lines, _ = _bundles(rays, main)
    return slabs * -(-lines // _BUNDLE)


@hot
def _bundle(rays: Rays, main: int, task: int) -> tuple[int, int, int, int]:
    """Lines that are summed side by side: the first, their number, the first's first cell, and their spacing."""
    _, lines, spacing = _bundles(rays, main)
    slab, within = divmod(task, -(-lines // _BUNDLE))
    first, last = task_range(within, _BUNDLE, lines)
    return slab * lines + first, last - first, slab * lines * rays.shape[main] + first * spacing, spacing


@hot
def _value(rays: Rays, model: Any, cell: int) -> float:
    column = rays.columns[np.uint64(cell)] if len(rays.columns) else cell
    return np.float64(model[0][np.uint64(column * model[1] + model[2])]) if column >= 0 else 0.0


@hot
def _fill_task(task: int, rays: Rays, main: int, model: Any, table: Array) -> None:
    (first, count, origin, spacing), cells, stride = _bundle(rays, main, task), rays.shape[main], strides_of(rays)[main]
    row, lines, unit = cells + 2, rays.shape[other_axes(main)[0]], 1 / (1 << rays.shift)
    walls = min(count, lines - 1 - first) if rays.rates.shape[1] == 2 else 0
    for line in range(count + walls):
        table[(first + line + (lines - count) * (line >= count)) * row] = 0.0
    for cell in range(cells):
        width, start = (rays.walls[main, cell + 1] - rays.walls[main, cell]) * unit, origin + cell * stride
        for line in range(count):
            place = (first + line) * row + cell
            table[np.uint64(place + 1)] = table[np.uint64(place)] + width * _value(rays, model, start + line * spacing)
        for line in range(walls):
            place = (lines + first + line) * row + cell
            change = _value(rays, model, start + line * spacing) - _value(rays, model, start + (line + 1) * spacing)
            table[np.uint64(place + 1)] = table[np.uint64(place)] + width * change
    for line in range(count + walls):
        place = (first + line + (lines - count) * (line >= count)) * row + cells
        table[place + 1] = table[place]


@hot
def _gather_task(task: int, rays: Rays, main: int, table: Any, a: float, data: Any) -> None:
    first = rays.groups[main] + task * _TASK_RAYS
    if rays.is_even:
        _rays_between(rays, main, first, table, a, data, False, True)
    else:
        _rays_between(rays, main, first, table, a, data, False, False)


@kernel
def _forward(board: Array, rays: Rays, main: int, table: Any, a: float, model: Any, data: Any) -> None:
    """Add ``a`` times the integrals along one group's rays. A vector is ``(flat, width, column)``."""
    run(board, _bundle_count(rays, main), pack(_fill_task, (rays, main, model, table[0])))
    tasks = -(-(rays.groups[main + 1] - rays.groups[main]) // _TASK_RAYS)
    run(board, tasks, pack(_gather_task, (rays, main, table, a, data)))


@hot
def _scatter_task(task: int, rays: Rays, main: int, tables: Array, scale: float, data: Any, taken: Array) -> None:
    table = rays.rates[0], tables[task]
    for place in range(tables.shape[1]):
        tables[task, place] = 0
    while True:
        first = rays.groups[main] + fetch_add(taken, 0, _TASK_RAYS)
        if first >= rays.groups[main + 1]:
            return
        if rays.is_even:
            _rays_between(rays, main, first, table, scale, data, True, True)
        else:
            _rays_between(rays, main, first, table, scale, data, True, False)


@hot
def _add_rows(tables: Array, first_part: int, source: int, sign: int, target: int, length: int) -> None:
    for part in range(first_part, len(tables)):
        for place in range(length):
            tables[0, np.uint64(target + place)] += sign * tables[part, np.uint64(source + place)]


@hot
def _collect_task(task: int, rays: Rays, main: int, tables: Array, factor: float, model: Any) -> None:
    """Every run adds to a line what it takes away, so the sum behind a cell is minus the sum beyond it."""
    (first, count, origin, spacing), cells, stride = _bundle(rays, main, task), rays.shape[main], strides_of(rays)[main]
    (y, columns, column), row, lines, table = model, cells + 2, rays.shape[other_axes(main)[0]], tables[0]
    _add_rows(tables, 1, first * row, 1, first * row, count * row)
    if rays.rates.shape[1] == 2:
        _add_rows(tables, 0, (lines + first) * row, 1, first * row, min(count, lines - 1 - first) * row)
        _add_rows(tables, 0, (lines + max(first - 1, 0)) * row, -1, max(first, 1) * row, (count - (first == 0)) * row)
    for cell in range(cells):
        width = (rays.walls[main, cell + 1] - rays.walls[main, cell]) / (1 << rays.shift)
        for line in range(count):
            place, own = (first + line) * row + cell, origin + cell * stride + line * spacing
            total = table[np.uint64(place)]
            table[np.uint64(place + 1)] += total
            own = rays.columns[np.uint64(own)] if len(rays.columns) else own
            if own >= 0:
                y[np.uint64(own * columns + column)] -= factor * (total * width)


@kernel
def _adjoint(
    board: Array, rays: Rays, main: int, tables: Array, scale: float, factor: float, data: Any, model: Any, taken: Array
) -> None:
    """Add one group's rays, whose data are rounded to integers after a scale, times a factor."""
    run(board, len(tables), pack(_scatter_task, (rays, main, tables, scale, data, taken)))
    run(board, _bundle_count(rays, main), pack(_collect_task, (rays, main, tables, factor, model)))


class CpuRays:
    """The two products. Each right-hand side, and each part of a complex one, has a pass of its own."""

    def __init__(self, rays: Rays) -> None:
        self._rays, counts = rays, np.diff(rays.groups)
        self._sizes = {main: rays.lines(main) * (rays.shape[main] + 2) for main in range(3) if counts[main]}
        self._work = len(rays.cells) * int(rays.shape.max()) + int(rays.shape.prod())

    def bind(self, ops: Any, *, transpose: bool, conjugate: bool) -> Product:
        rays, width, size = self._rays, ops.width, max(self._sizes.values(), default=0)
        # A thread's own table must be repaid by its share of the rays.
        parts = int(np.clip(self._work // max(4 * size, TASK_SIZE), 1, ops.team.size)) if transpose else 1
        memory = np.empty(parts * size, np.int64)
        tables = {main: memory[: parts * length].reshape(parts, length) for main, length in self._sizes.items()}

        def forward(a: float, x: Array, y: Array, column: int) -> None:
            table = memory.view(np.float64), memory
            for main in tables:
                _forward(ops.team.board(self._work), rays, main, table, a, (x, width, column), (y, width, column))

        def adjoint(a: float, x: Array, y: Array, column: int) -> None:
            if not math.isfinite(peak := float(np.maximum(x[column::width].max(), -x[column::width].min()))):
                y[column::width] = np.nan
            elif bound := peak * rays.capacity:
                exponent = max(math.frexp(bound)[1] - 61, -1020 + max(-math.frexp(rays.capacity)[1] - 61, 0))
                scales, vectors = (2.0**-exponent, a * 2.0**exponent), ((x, width, column), (y, width, column))
                for main, own in tables.items():
                    _adjoint(ops.team.board(self._work), rays, main, own, *scales, *vectors, np.zeros(1, np.int64))

        def product(a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None) -> tuple[Vector, Scalar]:
            ops.axpby(0.0, y, b, y)
            for column, factor in enumerate(ops.per_lane(a)[:width]):
                if factor and tables:
                    (adjoint if transpose else forward)(float(factor), _writable(ops.flat(x)), ops.flat(y), column)
            return y, ops.dot(y if partner is None else partner, y)

        return product


def _writable(x: Array) -> Array:
    """The text that reads the data for the adjoint writes them for the product, and Numba checks both."""
    return x if x.flags.writeable else x.copy()
