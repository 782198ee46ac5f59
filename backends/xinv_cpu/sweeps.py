"""Sweeps over the rows of a matrix: in sequence, or with each level shared among the threads."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from xinv_cpu.jit import Array, hot, kernel
from xinv_cpu.lanes import prefetch
from xinv_cpu.rowwise import AHEAD, unsigned
from xinv_cpu.tasks import pack, run
from xinv_cpu.team import TASK_SIZE
from xinv_portable.types import Schedule, Vector


@hot
def _sweep_task(task: int, matrix: Any, start: int, end: int, share: int, b: Array, z: Array) -> None:
    order, pointers, columns, values, weights, projects = matrix
    first = start + task * share
    for place in range(np.uint64(first), np.uint64(first + share if first + share < end else end)):
        row, low, high = order[place], np.uint64(pointers[place]), np.uint64(pointers[place + np.uint64(1)])
        prefetch(values, np.int64(low) + AHEAD)
        prefetch(columns, np.int64(low) + AHEAD)
        for side in range(np.uint64(z.shape[1])):
            step, k = b[row, side], low
            while k < high:
                step -= values[k] * z[columns[k], side]
                k += np.uint64(1)
            step *= weights[place]
            if projects:
                for entry in range(low, high):
                    z[columns[entry], side] += step * values[entry].conjugate()
            else:
                z[row, side] = step


@kernel
def _sweep(board: Array, matrix: Any, start: int, end: int, share: int, b: Array, z: Array) -> None:
    run(board, -(-(end - start) // share), pack(_sweep_task, (matrix, start, end, share, b, z)))


class CpuSweep:
    """Reads each scheduled entry once."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule

    def bind(self, ops: Any, weights: Array) -> Callable[[Vector, Vector], Vector]:
        rows, order, levels, projects = self._schedule
        matrix = unsigned(order), unsigned(rows.indptr), unsigned(rows.indices), rows.data, weights[order], projects
        size, work = len(order), rows.nnz + len(order)
        share = max(size if levels is None else TASK_SIZE * size // max(work, 1), 1)
        ranges = [(0, size)] if levels is None else list(pairwise(levels.tolist()))

        def sweep(b: Vector, z: Vector) -> Vector:
            board = ops.team.board(0 if levels is None else work)
            for start, end in ranges:
                _sweep(board, matrix, start, end, share, b.reshape((-1, ops.columns)), z.reshape((-1, ops.columns)))
            return z

        return sweep
