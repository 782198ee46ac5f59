"""The parts of a multifrontal factorisation that are no dense algebra."""

import numpy as np

from xinv_cpu.jit import Array, helper, kernel


@helper
def _nanoseconds(width: int, below: int) -> float:
    """Roughly, for one front: the interpreter, the passes over its entries, and its arithmetic."""
    return 2e5 + (width + below) ** 2 * (8 + 0.15 * width)


@kernel
def group_columns(pointers: Array, columns: Array, most_entries: int, groups: Array) -> bool:
    """Label the columns of a symmetric pattern that are best eliminated together. Labels ascend in postorder.

    Returns false as soon as the factor is seen to have more than ``most_entries``.
    """
    size = len(groups)
    parents, below, visited = np.full(size, size), np.zeros(size, np.int64), np.full(size, -1)
    for row in range(size):
        for k in range(pointers[row], pointers[row + 1]):
            column = np.int64(columns[k])
            while column < row and visited[column] != row:
                visited[column], below[column], most_entries = row, below[column] + 1, most_entries - 1
                parents[column] = min(parents[column], row)
                column = parents[column]
        if most_entries < 0:
            return False
    widths, descendants, joins = np.ones(size, np.int64), np.ones(size + 1, np.int64), np.zeros(size, np.bool_)
    for node in range(size):
        parent = parents[node]
        descendants[parent] += descendants[node]
        if parent < size:
            apart = _nanoseconds(widths[node], below[node]) + _nanoseconds(widths[parent], below[parent])
            if _nanoseconds(widths[node] + widths[parent], below[parent]) <= apart:
                joins[node], widths[parent] = True, widths[node] + widths[parent]
    ends = np.full(size + 1, size)
    for node in range(size - 1, -1, -1):
        parent = parents[node]
        ends[node] = ends[parent] - 1
        groups[node] = groups[parent] if joins[node] else ends[node]
        ends[parent] -= descendants[node]
    return True


@kernel
def add_at(dense: Array, places: Array, update: Array) -> None:
    """``dense[np.ix_(places, places)] += update``, several times as fast."""
    for i in range(len(places)):
        for j in range(len(places)):
            dense[places[i], places[j]] += update[i, j]


@kernel
def take_at(dense: Array, places: Array, part: Array) -> None:
    """``part[:] = dense[np.ix_(places, places)]``, several times as fast."""
    for i in range(len(places)):
        for j in range(len(places)):
            part[i, j] = dense[places[i], places[j]]
