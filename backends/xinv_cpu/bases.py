"""Products with a few long real vectors, stored as rows.

BLAS could do these, but its threads spin after each call, and that nearly halves the speed of the next sparse product.
"""

from xinv_cpu.jit import Array, hot, kernel
from xinv_cpu.lanes import LANES, fma, lane, load, prefetch, splat, store
from xinv_cpu.tasks import pack, run
from xinv_cpu.vectors import partial_sums, run_and_sum

_SPAN = 2048  # Entries of the vector in one task: they stay in the first cache while the rows stream past.
_AHEAD = 256


@hot
def _span(task: int, length: int) -> tuple[int, int]:
    return task * _SPAN, (task + 1) * _SPAN if (task + 1) * _SPAN < length else length


@hot
def _inner_task(task: int, rows: Array, x: Array, partials: Array) -> None:
    start, end = _span(task, len(x))
    for index in range(len(rows)):
        row, total = rows[index], splat(0.0)
        for i in range(start, end, LANES):
            prefetch(row, i + _AHEAD if i + _AHEAD < end else i + _AHEAD + len(x) - (end - start))
            total = fma(load(row, i, end), load(x, i, end), total)
        partials[task, index] = 0.0
        for place in range(LANES):
            partials[task, index] += lane(total, place)


@kernel
def inner_products(board: Array, rows: Array, x: Array, sums: Array) -> None:
    """``sums <- rows @ x``. Reads the rows once."""
    partials = partial_sums(-(-len(x) // _SPAN), sums)
    run_and_sum(board, pack(_inner_task, (rows, x, partials)), partials, sums)


@hot
def _subtract_task(task: int, rows: Array, weights: Array, y: Array) -> None:
    start, end = _span(task, len(y))
    for index in range(len(rows)):
        row = rows[index]
        for i in range(start, end, LANES):
            prefetch(row, i + _AHEAD if i + _AHEAD < end else i + _AHEAD + len(y) - (end - start))
            store(y, i, end, fma(-weights[index], load(row, i, end), load(y, i, end)))


@kernel
def subtract(board: Array, rows: Array, weights: Array, y: Array) -> None:
    """``y <- y - weights @ rows``. Reads the rows once."""
    run(board, -(-len(y) // _SPAN), pack(_subtract_task, (rows, weights, y)))
