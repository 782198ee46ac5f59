"""Forward and backward substitution with the panels of a multifrontal factor, which ``fronts`` describes."""

from typing import Any

import numpy as np

from xinv_cpu.jit import Array, hot, kernel
from xinv_cpu.lanes import LANES, fma, lane, load, prefetch, splat, store
from xinv_cpu.tasks import pack, run

_AHEAD = 512


@hot
def _lanes_at(x: Array, row: int) -> Any:
    return load(x, row * LANES, row * LANES + LANES)


@hot
def _set_lanes(x: Array, row: int, lanes: Any) -> None:
    store(x, row * LANES, row * LANES + LANES, lanes)


@hot
def _forward_task(task: int, layout: Any, factor: Array, blocks: Array, spares: Array) -> None:
    x, spare = blocks[task], spares[task]
    for front in range(len(layout.panels) - 1):
        first, rows = layout.bounds[front], layout.rows[layout.starts[front] : layout.starts[front + 1]]
        width = layout.bounds[front + 1] - first
        height = width + len(rows)
        for i in range(height):
            _set_lanes(spare, i, _lanes_at(x, first + i if i < width else rows[i - width]))
        for j in range(0, width, 2):
            # Two rows share each load and store. Past the end, the last one is repeated with nothing to add.
            upper = factor[layout.panels[front] + j * height :]
            lower = upper[height if j + 1 < width else 0 :]
            a, b = fma(-1.0, _lanes_at(spare, j), splat(0.0)), splat(0.0)
            if j + 1 < width:
                _set_lanes(spare, j + 1, fma(upper[j + 1], a, _lanes_at(spare, j + 1)))
                b = fma(-1.0, _lanes_at(spare, j + 1), b)
            for i in range(min(j + 2, width), height):
                _set_lanes(spare, i, fma(lower[np.uint64(i)], b, fma(upper[np.uint64(i)], a, _lanes_at(spare, i))))
        for i in range(height):
            _set_lanes(x, first + i if i < width else rows[i - width], _lanes_at(spare, i))


@kernel
def forward(board: Array, layout: Any, factor: Array, blocks: Array, spares: Array) -> None:
    """Solve with the transpose of one side, in place. A block has eight real or four complex columns, in flat rows."""
    run(board, len(blocks), pack(_forward_task, (layout, factor, blocks, spares)))


@hot
def _backward_task(task: int, layout: Any, factor: Array, reciprocals: Array, blocks: Array, spares: Array) -> None:
    x, spare = blocks[task], spares[task]
    for front in range(len(layout.panels) - 2, -1, -1):
        first, rows = layout.bounds[front], layout.rows[layout.starts[front] : layout.starts[front + 1]]
        width = layout.bounds[front + 1] - first
        height = width + len(rows)
        for i in range(width, height):
            _set_lanes(spare, i, _lanes_at(x, rows[i - width]))
        for j in range(width - 1, -1, -1):
            row = factor[layout.panels[front] + j * height :]
            a = b = c = d = splat(0.0)  # Four sums hide the latency of the additions.
            rest = j + 1 + (height - j - 1) % 4
            for i in range(rest, height, 4):
                a, b = (
                    fma(row[np.uint64(i)], _lanes_at(spare, i), a),
                    fma(row[np.uint64(i + 1)], _lanes_at(spare, i + 1), b),
                )
                c, d = (
                    fma(row[np.uint64(i + 2)], _lanes_at(spare, i + 2), c),
                    fma(row[np.uint64(i + 3)], _lanes_at(spare, i + 3), d),
                )
            for i in range(j + 1, rest):
                a = fma(row[np.uint64(i)], _lanes_at(spare, i), a)
            total = fma(1.0, fma(1.0, a, b), fma(1.0, c, d))
            found = fma(-1.0, total, fma(reciprocals[first + j], _lanes_at(x, first + j), splat(0.0)))
            _set_lanes(spare, j, found)
            _set_lanes(x, first + j, found)


@kernel
def backward(board: Array, layout: Any, factor: Array, reciprocals: Array, blocks: Array, spares: Array) -> None:
    """Divide by the pivots, and solve with one side, in place."""
    run(board, len(blocks), pack(_backward_task, (layout, factor, reciprocals, blocks, spares)))


@hot
def _four_rows(origin: int, height: int, first: int, width: int) -> tuple[int, int, int, int]:
    """Where they begin. Past the end, the last one is repeated."""
    last = origin + (width - 1) * height
    start = origin + first * height
    return start, min(start + height, last), min(start + 2 * height, last), min(start + 3 * height, last)


@hot
def _sum_of(lanes: Any) -> float:
    left = (lane(lanes, 0) + lane(lanes, 4)) + (lane(lanes, 1) + lane(lanes, 5))
    return left + ((lane(lanes, 2) + lane(lanes, 6)) + (lane(lanes, 3) + lane(lanes, 7)))


@kernel
def solve_one(layout: Any, lower: Array, upper: Array, reciprocals: Array, x: Array, spare: Array) -> None:
    """Both substitutions for one real vector, in place, with the lanes along the rows.

    The lanes run past the end of a row, so ``spare`` needs that much more than the tallest front.
    """
    room, stored = len(spare), len(lower)
    for front in range(len(layout.panels) - 1):
        first, start, origin = layout.bounds[front], layout.starts[front], layout.panels[front]
        width, below = layout.bounds[front + 1] - first, layout.starts[front + 1] - start
        height = width + below
        for i in range(width):
            spare[np.uint64(i)] = x[np.uint64(first + i)]
        for i in range(width, height + LANES):
            spare[np.uint64(i)] = 0.0
        for j in range(0, width, 4):
            p, q, r, s = _four_rows(origin, height, j, width)
            a = spare[j]
            b = spare[j + 1] - a * lower[p + j + 1] if j + 1 < width else 0.0
            c = spare[j + 2] - a * lower[p + j + 2] - b * lower[q + j + 2] if j + 2 < width else 0.0
            d = (
                spare[j + 3] - a * lower[p + j + 3] - b * lower[q + j + 3] - c * lower[r + j + 3]
                if j + 3 < width
                else 0.0
            )
            end = min(j + 4, width)
            for i in range(j, end):
                x[np.uint64(first + i)] = (a, b, c, d)[i - j] * reciprocals[np.uint64(first + i)]
            for i in range(end, height, LANES):
                for row in range(4):
                    prefetch(lower, p + 4 * i + row * LANES + max(4 * height, _AHEAD))
                total = fma(-b, load(lower, q + i, stored), fma(-a, load(lower, p + i, stored), load(spare, i, room)))
                store(spare, i, room, fma(-d, load(lower, s + i, stored), fma(-c, load(lower, r + i, stored), total)))
        for i in range(below):
            x[np.uint64(layout.rows[np.uint64(start + i)])] += spare[np.uint64(width + i)]

    for front in range(len(layout.panels) - 2, -1, -1):
        first, start, origin = layout.bounds[front], layout.starts[front], layout.panels[front]
        width, below = layout.bounds[front + 1] - first, layout.starts[front + 1] - start
        height = width + below
        for i in range(below):
            spare[np.uint64(width + i)] = x[np.uint64(layout.rows[np.uint64(start + i)])]
        store(spare, height, room, splat(0.0))
        for j in range((width - 1) // 4 * 4, -1, -4):
            p, q, r, s = _four_rows(origin, height, j, width)
            end = min(j + 4, width)
            of_p = of_q = of_r = of_s = splat(0.0)
            for i in range(end, height, LANES):
                for row in range(4):
                    prefetch(upper, p + 4 * i + row * LANES - max(4 * height, _AHEAD))
                part = load(spare, i, room)
                of_p, of_q = fma(load(upper, p + i, stored), part, of_p), fma(load(upper, q + i, stored), part, of_q)
                of_r, of_s = fma(load(upper, r + i, stored), part, of_r), fma(load(upper, s + i, stored), part, of_s)
            sums = _sum_of(of_p), _sum_of(of_q), _sum_of(of_r), _sum_of(of_s)
            for i in range(end - 1, j - 1, -1):
                found = x[np.uint64(first + i)] - sums[i - j]
                for k in range(i + 1, end):
                    found -= upper[np.uint64(origin + i * height + k)] * spare[np.uint64(k)]
                spare[np.uint64(i)] = x[np.uint64(first + i)] = found
