"""Dense products that alternate with sparse ones: with a few long vectors, a matrix of floats, or a grid's axis.

BLAS could do these, but its threads spin after each call, and that nearly halves the speed of the next sparse product.
"""

import numpy as np

from xinv_cpu.jit import Array, hot, kernel
from xinv_cpu.lanes import LANES, fma, lane, load, splat, store
from xinv_cpu.tasks import pack, run, task_range
from xinv_cpu.team import current_team
from xinv_cpu.vectors import dot, dot_range, partial_sums, run_and_sum

_SPAN = 2048  # Entries of the vector in one task: they stay in the first cache while the rows stream past.
_TASK_ENTRIES, _FEWEST_ROWS, _MOST_PARTS = 1 << 17, 200, 32
_LINES = 64  # Of a grid, in one task.


@hot
def _inner_task(task: int, rows: Array, x: Array, partials: Array) -> None:
    (start, end), last = task_range(task, _SPAN, len(x)), len(rows) - 1
    for index in range(0, len(rows), 4):
        # Four rows share each load of x. Past the end, the last one is repeated.
        second, third, fourth = min(index + 1, last), min(index + 2, last), min(index + 3, last)
        p, q, r, s = rows[index], rows[second], rows[third], rows[fourth]
        a = b = c = d = splat(0.0)
        for i in range(start, end, LANES):
            part = load(x, i, end)
            a, b = fma(load(p, i, end), part, a), fma(load(q, i, end), part, b)
            c, d = fma(load(r, i, end), part, c), fma(load(s, i, end), part, d)
        sums = partials[task]
        sums[index], sums[second], sums[third], sums[fourth] = _total(a), _total(b), _total(c), _total(d)


@hot
def _complex_inner_task(task: int, rows: Array, x: Array, partials: Array) -> None:
    (start, end), sums = task_range(task, _SPAN, len(x)), partials[task]
    for index in range(0, len(rows), 2):
        second = min(index + 1, len(rows) - 1)
        p, q = rows[index], rows[second]
        a = b = c = d = splat(0.0)
        for i in range(start, end, LANES):
            part, of_p, of_q = load(x, i, end), load(p, i, end), load(q, i, end)
            turned = fma(-1j, part, splat(0.0))
            a, b, c, d = fma(of_p, part, a), fma(of_p, turned, b), fma(of_q, part, c), fma(of_q, turned, d)
        sums[2 * index], sums[2 * index + 1] = _total(a), _total(b)
        sums[2 * second], sums[2 * second + 1] = _total(c), _total(d)


@kernel
def inner_products(board: Array, rows: Array, x: Array, sums: Array) -> None:
    """``sums <- conj(rows) @ x``, all as reals: two sums a row mean that they are complex. Reads the rows once."""
    partials = partial_sums(-(-len(x) // _SPAN), sums)
    if len(sums) > len(rows):
        run_and_sum(board, pack(_complex_inner_task, (rows, x, partials)), partials, sums)
    else:
        run_and_sum(board, pack(_inner_task, (rows, x, partials)), partials, sums)


@hot
def _subtract_task(task: int, rows: Array, weights: Array, y: Array, partials: Array) -> None:
    (start, end), count = task_range(task, _SPAN, len(y)), len(rows)
    for index in range(0, count - 3, 4):
        p, q, r, s = rows[index], rows[index + 1], rows[index + 2], rows[index + 3]
        a, b, c, d = -weights[index], -weights[index + 1], -weights[index + 2], -weights[index + 3]
        for i in range(start, end, LANES):
            total = fma(b, load(q, i, end), fma(a, load(p, i, end), load(y, i, end)))
            store(y, i, end, fma(d, load(s, i, end), fma(c, load(r, i, end), total)))
    for index in range(count - count % 4, count):
        row, weight = rows[index], -weights[index]
        for i in range(start, end, LANES):
            store(y, i, end, fma(weight, load(row, i, end), load(y, i, end)))
    dot_range(y, y, start, end, partials[task])


@kernel
def subtract(board: Array, rows: Array, weights: Array, y: Array) -> float:
    """``y <- y - weights @ rows``, summing ``y^2``. The weights alone may be complex numbers. Reads the rows once."""
    sums = np.empty(LANES)
    partials = partial_sums(-(-len(y) // _SPAN), sums)
    return run_and_sum(board, pack(_subtract_task, (rows, weights, y, partials)), partials, sums)


@kernel
def orthogonalise(
    board: Array, rows: Array, duals: Array, w: Array, share: float, coefficients: Array
) -> tuple[float, float, float]:
    """One pass of Gram-Schmidt or two, as `Ops.orthogonalise` asks. Returns the three squared norms."""
    before = dot(board, w, w, np.empty(LANES))
    inner_products(board, duals, w, coefficients.view(np.float64))
    between = subtract(board, rows, coefficients, w)
    if not between <= share * before:
        return before, between, between
    corrections = np.empty_like(coefficients)
    inner_products(board, duals, w, corrections.view(np.float64))
    for index in range(len(coefficients)):
        coefficients[index] += corrections[index]
    return before, between, subtract(board, rows, corrections, w)


@hot
def _total(lanes: Array) -> float:
    total = 0.0
    for place in range(LANES):
        total += lane(lanes, place)
    return total


@hot
def _times_task(task: int, rows: Array, x: Array, share: int, y: Array) -> None:
    first, last = task_range(task, share, len(y))
    for index in range(first, last, 4):
        # Four rows share each load of x. Past the end, the last one is repeated.
        second, third, fourth = min(index + 1, last - 1), min(index + 2, last - 1), min(index + 3, last - 1)
        p, q, r, s = rows[index], rows[second], rows[third], rows[fourth]
        a = b = c = d = splat(0.0)
        for i in range(0, len(x), LANES):
            part = load(x, i, len(x))
            a, b = fma(load(p, i, len(x)), part, a), fma(load(q, i, len(x)), part, b)
            c, d = fma(load(r, i, len(x)), part, c), fma(load(s, i, len(x)), part, d)
        y[index], y[second], y[third], y[fourth] = _total(a), _total(b), _total(c), _total(d)


@kernel
def times_rows(board: Array, rows: Array, x: Array, y: Array) -> None:
    """``y <- rows @ x``, for rows in any precision."""
    share = 4 * (_TASK_ENTRIES // len(x) // 4 + 1)
    run(board, -(-len(y) // share), pack(_times_task, (rows, x, share, y)))


@hot
def _combine_task(task: int, rows: Array, weights: Array, share: int, parts: Array) -> None:
    (first, last), y = task_range(task, share, len(weights)), parts[task]
    for i in range(len(y)):
        y[i] = 0.0
    for index in range(first, last - 3, 4):
        p, q, r, s = rows[index], rows[index + 1], rows[index + 2], rows[index + 3]
        a, b, c, d = weights[index], weights[index + 1], weights[index + 2], weights[index + 3]
        for i in range(0, len(y), LANES):
            total = fma(b, load(q, i, len(y)), fma(a, load(p, i, len(y)), load(y, i, len(y))))
            store(y, i, len(y), fma(d, load(s, i, len(y)), fma(c, load(r, i, len(y)), total)))
    for index in range(last - (last - first) % 4, last):
        for i in range(0, len(y), LANES):
            store(y, i, len(y), fma(weights[index], load(rows[index], i, len(y)), load(y, i, len(y))))


@kernel
def combine_rows(board: Array, rows: Array, weights: Array, y: Array) -> None:
    """``y <- weights @ rows``, for rows in any precision. Each task sums some whole rows."""
    share = max(_FEWEST_ROWS, len(weights) // _MOST_PARTS + 1)
    parts = partial_sums(-(-len(weights) // share), y)
    run_and_sum(board, pack(_combine_task, (rows, weights, share, parts)), parts, y)


@hot
def _rotate_task(task: int, x: Array, matrix: Array, size: int, y: Array) -> None:
    lines = len(x) // size
    first, last = task_range(task, _LINES, lines)
    for line in range(first, last, 4):
        # Four lines at a time hide the latency of the additions. Past the end, the last one is repeated.
        second, third, fourth = min(line + 1, last - 1), min(line + 2, last - 1), min(line + 3, last - 1)
        for chunk in range(0, size, LANES):
            a = b = c = d = splat(0.0)
            for i in range(size):
                row, start = load(matrix, i * size + chunk, len(matrix)), i * lines
                a, b = fma(x[np.uint64(start + line)], row, a), fma(x[np.uint64(start + second)], row, b)
                c, d = fma(x[np.uint64(start + third)], row, c), fma(x[np.uint64(start + fourth)], row, d)
            store(y, line * size + chunk, (line + 1) * size, a)
            store(y, second * size + chunk, (second + 1) * size, b)
            store(y, third * size + chunk, (third + 1) * size, c)
            store(y, fourth * size + chunk, (fourth + 1) * size, d)


@kernel
def _rotate(board: Array, x: Array, matrix: Array, size: int, y: Array) -> None:
    run(board, -(-(len(x) // size) // _LINES), pack(_rotate_task, (x, matrix, size, y)))


def along_axes(x: Array, matrices: list[Array]) -> Array:
    """``x @ kron(*matrices)``, for square matrices. Each product takes the first axis and puts its result last."""
    x = np.array(x, np.float64)
    y = np.empty_like(x)
    for matrix in matrices:
        _rotate(current_team().board(len(x)), x, np.ravel(matrix), len(matrix), y)
        x, y = y, x
    return x
