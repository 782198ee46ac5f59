"""Fused vector updates.

Every kernel sees its vectors as flat real arrays: k columns, and the two parts of complex numbers, are interleaved.
A coefficient is one number, or an array that repeats with a period that is a multiple of the row width and of the
lanes. ``sums`` has that length too, and receives the kernel's sum for each place in the period.
"""

import numpy as np

from xinv_cpu.jit import Array, helper, hot, kernel
from xinv_cpu.lanes import LANES, fma, load, masked_fma, prefetch, splat, store
from xinv_cpu.tasks import pack, run, task_range
from xinv_cpu.team import TASK_SIZE

_AHEAD = 256


@hot
def _task_length(period: int) -> int:
    return period * (TASK_SIZE // period + 1)


@helper
def partial_sums(count: int, sums: Array) -> Array:
    """Room for the sums of ``count`` tasks."""
    return np.empty((count, len(sums)))


@helper
def _partial_sums_over(x: Array, sums: Array) -> Array:
    return partial_sums(-(-len(x) // _task_length(len(sums))), sums)


@helper
def run_and_sum(board: Array, job: tuple[int, int], partials: Array, sums: Array) -> float:
    """Run a task for each row of ``partials``, add the rows into ``sums``, and return the grand total."""
    run(board, len(partials), job)
    total = 0.0
    for place in range(len(sums)):
        sums[place] = 0.0
        for task in range(len(partials)):
            sums[place] += partials[task, place]
        total += sums[place]
    return total


@hot
def partner_of(updated: Array, partner: Array, y: Array, start: int, end: int) -> Array:
    """The lanes of ``partner``. If that is y they are at hand, and loading floats that were just stored would stall."""
    if partner.ctypes.data == y.ctypes.data and start + LANES <= end:
        return updated
    return load(partner, start, end)


@hot
def scale_range(b: Array, y: Array, start: int, end: int, period: int) -> None:
    """``y <- b y`` on a range that starts a row."""
    for phase in range(0, period, LANES):
        factor = load(b, phase, period)
        for i in range(start + phase, end, period):
            store(y, i, end, masked_fma(factor, load(y, i, end), splat(0.0)))


@hot
def dot_range(x: Array, y: Array, start: int, end: int, sums: Array) -> None:
    """The sums of ``x y`` on a range that starts a row."""
    period = len(sums)
    for phase in range(0, period, LANES):
        total = splat(0.0)
        for i in range(start + phase, end, period):
            total = fma(load(x, i, end), load(y, i, end), total)
        store(sums, phase, period, total)


@hot
def _dot_task(task: int, x: Array, y: Array, partials: Array) -> None:
    start, end = task_range(task, _task_length(partials.shape[1]), len(y))
    dot_range(x, y, start, end, partials[task])


@kernel
def dot(board: Array, x: Array, y: Array, sums: Array) -> float:
    """Sum ``x y``. Reads two vectors."""
    partials = _partial_sums_over(y, sums)
    return run_and_sum(board, pack(_dot_task, (x, y, partials)), partials, sums)


@hot
def axpby_task(task: int, a: Array, x: Array, b: Array, y: Array, partner: Array, partials: Array) -> None:
    """One task of `axpby`."""
    period = partials.shape[1]
    start, end = task_range(task, _task_length(period), len(y))
    for phase in range(0, period, LANES):
        of_x, of_y, total = load(a, phase, period), load(b, phase, period), splat(0.0)
        for i in range(start + phase, end, period):
            prefetch(x, i + _AHEAD)
            prefetch(y, i + _AHEAD)
            updated = masked_fma(of_x, load(x, i, end), masked_fma(of_y, load(y, i, end), splat(0.0)))
            store(y, i, end, updated)
            total = fma(partner_of(updated, partner, y, i, end), updated, total)
        store(partials[task], phase, period, total)


@kernel
def axpby(board: Array, a: Array, x: Array, b: Array, y: Array, partner: Array, sums: Array) -> float:
    """``y <- a x + b y``, summing ``partner y``. Reads two vectors and writes one."""
    partials = _partial_sums_over(y, sums)
    return run_and_sum(board, pack(axpby_task, (a, x, b, y, partner, partials)), partials, sums)


@hot
def advance_task(task: int, alpha: Array, x: Array, a: Array, z: Array, b: Array, p: Array, partials: Array) -> None:
    """One task of `advance`."""
    period = partials.shape[1]
    start, end = task_range(task, _task_length(period), len(x))
    for phase in range(0, period, LANES):
        stride, of_z, of_p = load(alpha, phase, period), load(a, phase, period), load(b, phase, period)
        total = splat(0.0)
        for i in range(start + phase, end, period):
            prefetch(x, i + _AHEAD)
            prefetch(z, i + _AHEAD)
            prefetch(p, i + _AHEAD)
            direction = load(p, i, end)
            moved = masked_fma(stride, direction, load(x, i, end))
            store(x, i, end, moved)
            store(p, i, end, masked_fma(of_z, load(z, i, end), masked_fma(of_p, direction, splat(0.0))))
            total = fma(moved, moved, total)
        store(partials[task], phase, period, total)


@kernel
def advance(board: Array, alpha: Array, x: Array, a: Array, z: Array, b: Array, p: Array, sums: Array) -> float:
    """``x <- x + alpha p`` and ``p <- a z + b p``, summing ``x^2``. Reads three vectors and writes two."""
    partials = _partial_sums_over(x, sums)
    return run_and_sum(board, pack(advance_task, (alpha, x, a, z, b, p, partials)), partials, sums)


@hot
def _complex_task(
    task: int, real: Array, a: Array, x: Array, b: Array, y: Array, partner: Array, partials: Array
) -> None:
    period = partials.shape[1]
    start, end = task_range(task, _task_length(period), len(y))
    for phase in range(0, period, LANES):
        of_x, of_y, total = load(a, phase, period), load(b, phase, period), splat(0.0)
        for i in range(start + phase, end, period):
            prefetch(x, i + _AHEAD)
            prefetch(y, i + _AHEAD)
            entries = load(x, i, end)
            direct = masked_fma(load(real, phase, period), entries, masked_fma(of_y, load(y, i, end), splat(0.0)))
            updated = masked_fma(of_x, fma(1j, entries, splat(0.0)), direct)
            store(y, i, end, updated)
            total = fma(partner_of(updated, partner, y, i, end), updated, total)
        store(partials[task], phase, period, total)


@kernel
def complex_axpby(
    board: Array, real: Array, a: Array, x: Array, b: Array, y: Array, partner: Array, sums: Array
) -> float:
    """As `axpby`, for complex vectors and the coefficient ``real + i a``."""
    partials = _partial_sums_over(y, sums)
    return run_and_sum(board, pack(_complex_task, (real, a, x, b, y, partner, partials)), partials, sums)
