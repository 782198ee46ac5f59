"""The set-up of algebraic multigrid: aggregates of strongly coupled nodes, and products of sparse matrices."""

from typing import Any

import numpy as np

from xinv_cpu.jit import Array, hot, kernel
from xinv_cpu.tasks import pack, run


@kernel
def strong_couplings(matrix: Any, scales: Array, bounds: Array, node_of: Array, least: float, graph: Any) -> None:
    """List for each node the others to which its block of the scaled matrix has a squared norm above ``least`` a row.

    A node is a range of unknowns. ``graph`` gets the pointers, and needs room for as many columns as the matrix has.
    """
    pointers, columns, values = matrix
    starts, neighbours = graph
    squares = np.empty(len(bounds), np.float64)
    seen_from = np.empty(len(bounds), np.int64)
    for node in range(len(bounds)):
        seen_from[node] = -1
    starts[0] = 0
    for node in range(len(bounds) - 1):
        first = end = starts[node]
        for row in range(bounds[node], bounds[node + 1]):
            for k in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
                other, entry = node_of[columns[k]], values[k] * scales[row] * scales[columns[k]]
                if seen_from[other] != node:
                    seen_from[other], squares[other], neighbours[end] = node, 0.0, other
                    end += 1
                squares[other] += entry.real * entry.real + entry.imag * entry.imag
        kept = first
        for k in range(first, end):
            if neighbours[k] != node and squares[neighbours[k]] >= least * (bounds[node + 1] - bounds[node]):
                neighbours[kept] = neighbours[k]
                kept += 1
        starts[node + 1] = kept


@kernel
def aggregate(starts: Array, neighbours: Array, labels: Array) -> int:
    """Label the nodes as Vanek, Mandel and Brezina (1996) do. One without neighbours gets -1. Returns the count."""
    count = 0
    for node in range(len(labels)):
        labels[node] = -1
    for node in range(len(labels)):
        is_free = labels[node] < 0 and starts[node + 1] > starts[node]
        for k in range(starts[node], starts[node + 1] if is_free else 0):
            is_free = is_free and labels[neighbours[k]] < 0
        if is_free:
            labels[node] = count
            for k in range(starts[node], starts[node + 1]):
                labels[neighbours[k]] = count
            count += 1
    # Each of the others joins a neighbour's. Their labels are kept apart at first, so that no chain can form.
    for node in range(len(labels)):
        for k in range(starts[node], starts[node + 1]):
            if labels[node] == -1 and labels[neighbours[k]] >= 0:
                labels[node] = -2 - labels[neighbours[k]]
    for node in range(len(labels)):
        if labels[node] < -1:
            labels[node] = -2 - labels[node]
    return count


@hot
def _count_task(task: int, bounds: Array, left: Any, right: Any, marks: Array, counts: Array) -> None:
    seen_in = marks[task]
    for column in range(len(seen_in)):
        seen_in[column] = -1
    for row in range(bounds[task], bounds[task + 1]):
        count = 0
        for k in range(np.uint64(left[0][row]), np.uint64(left[0][row + 1])):
            inner = left[1][k]
            for j in range(np.uint64(right[0][inner]), np.uint64(right[0][inner + 1])):
                count += seen_in[right[1][j]] != row
                seen_in[right[1][j]] = row
        counts[row] = count


@kernel
def count_product(board: Array, bounds: Array, left: Any, right: Any, marks: Array, counts: Array) -> None:
    """The entries in each row of a product of CSR matrices. Each task has a range of rows, and a row of ``marks``."""
    run(board, len(marks), pack(_count_task, (bounds, left, right, marks, counts)))


@hot
def _multiply_task(
    task: int, bounds: Array, left: Any, right: Any, marks: Array, all_sums: Array, product: Any
) -> None:
    seen_in, sums = marks[task], all_sums[task]
    pointers, columns, values = product
    for column in range(len(seen_in)):
        seen_in[column], sums[column] = -1, 0
    for row in range(bounds[task], bounds[task + 1]):
        end = np.uint64(pointers[row])
        for k in range(np.uint64(left[0][row]), np.uint64(left[0][row + 1])):
            inner, factor = left[1][k], left[2][k]
            for j in range(np.uint64(right[0][inner]), np.uint64(right[0][inner + 1])):
                column = right[1][j]
                sums[column] += factor * right[2][j]
                if seen_in[column] != row:
                    seen_in[column], columns[end] = row, column
                    end += np.uint64(1)
        for k in range(np.uint64(pointers[row]), end):
            values[k], sums[columns[k]] = sums[columns[k]], 0


@kernel
def multiply(board: Array, bounds: Array, left: Any, right: Any, marks: Array, sums: Array, product: Any) -> None:
    """Fill in that product, whose pointers are known, by Gustavson's method. Its rows are not sorted."""
    run(board, len(marks), pack(_multiply_task, (bounds, left, right, marks, sums, product)))
