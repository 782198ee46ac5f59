"""Set-up that is sequential by nature, done on the host for every back end: orderings and the incomplete factor."""

import math

import numpy as np

from xinv_cpu.jit import Array, kernel


@kernel
def greedy_colors(
    pointers: Array, columns: Array, mirror_pointers: Array, mirror_columns: Array, colors: Array
) -> None:
    """Give each row the least colour that no earlier neighbour has, in the matrix or in its transpose."""
    taken_for = np.empty(len(colors) + 1, np.int64)
    taken_for[0] = -1
    for row in range(len(colors)):
        taken_for[row + 1] = -1
        for bounds, neighbours in ((pointers, columns), (mirror_pointers, mirror_columns)):
            for k in range(bounds[row], bounds[row + 1]):
                if neighbours[k] < row:
                    taken_for[colors[neighbours[k]]] = row
        colors[row] = 0
        while taken_for[colors[row]] == row:
            colors[row] += 1


@kernel
def dependency_levels(pointers: Array, columns: Array, ranks: Array, order: Array, levels: Array) -> None:
    """Put each row one level above the rows of lower rank that it reads. ``order`` lists the rows by rank."""
    for row in order:
        for k in range(pointers[row], pointers[row + 1]):
            if ranks[columns[k]] < ranks[row] and levels[columns[k]] >= levels[row]:
                levels[row] = levels[columns[k]] + 1


@kernel
def overlap_levels(pointers: Array, columns: Array, column_levels: Array, levels: Array) -> None:
    """Put each row one level above the earlier rows with which it shares a column. Both outputs start as zeros."""
    for row in range(len(levels)):
        for k in range(pointers[row], pointers[row + 1]):
            levels[row] = max(levels[row], column_levels[columns[k]])
        for k in range(pointers[row], pointers[row + 1]):
            column_levels[columns[k]] = levels[row] + 1


@kernel
def copy_triangle(source: Array, ranks: Array, order: Array, target: Array) -> None:
    """Copy the rows in ``order``, keeping only columns of lower rank. Both are (pointers, columns, values)."""
    pointers, columns, values = source
    new_pointers, new_columns, new_values = target
    count = new_pointers[0] = 0
    for place, row in enumerate(order):
        for k in range(pointers[row], pointers[row + 1]):
            if ranks[columns[k]] < ranks[row]:
                if len(new_values):
                    new_columns[count], new_values[count] = columns[k], values[k]
                count += 1
        new_pointers[place + 1] = count


@kernel
def incomplete_cholesky(pointers: Array, columns: Array, values: Array, work: Array, least_pivot: float) -> bool:
    """Factor a sorted lower triangle in place, without fill. ``work`` starts as zeros. False at a bad pivot."""
    for row in range(len(pointers) - 1):
        last = pointers[row + 1] - 1
        pivot = values[last].real
        for k in range(pointers[row], last):
            other = columns[k]
            entry = values[k]
            for j in range(pointers[other], pointers[other + 1] - 1):
                entry -= work[columns[j]] * values[j].conjugate()
            work[other] = values[k] = entry / values[pointers[other + 1] - 1]
            pivot -= abs(values[k]) ** 2
        if not pivot > least_pivot:
            return False
        values[last] = math.sqrt(pivot)
        for k in range(pointers[row], last):
            work[columns[k]] = 0
    return True


@kernel
def incomplete_lu(
    pointers: Array, columns: Array, values: Array, diagonals: Array, place_of: Array, least: float
) -> bool:
    """Factor sorted rows that all have a diagonal entry, in place and without fill. ``place_of`` starts as -1.

    False at a pivot below ``least`` times that entry.
    """
    for row in range(len(pointers) - 1):
        for k in range(pointers[row], pointers[row + 1]):
            place_of[columns[k]] = k
        diagonals[row] = place_of[row]
        entry = abs(values[diagonals[row]])
        for k in range(pointers[row], diagonals[row]):
            other = columns[k]
            values[k] /= values[diagonals[other]]
            for j in range(diagonals[other] + 1, pointers[other + 1]):
                if place_of[columns[j]] >= pointers[row]:
                    values[place_of[columns[j]]] -= values[k] * values[j]
        if not abs(values[diagonals[row]]) > least * entry:
            return False
    return True
