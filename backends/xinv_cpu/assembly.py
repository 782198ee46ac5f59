"""From an order of elimination to the fronts of a factorisation, the rows of each, and its share of the work space."""

import numpy as np

from xinv_cpu.jit import Array, hot, kernel


@hot
def _nanoseconds(width: float, below: float) -> float:
    """Roughly, for one front: the calls, the passes over its update and over its rows, and the arithmetic."""
    arithmetic = width * (below * below + width * below + width * width / 3)
    return 400 + 0.4 * below * below + 3 * width * (width + below) + arithmetic / 40


@kernel
def amalgamate(widths: Array, below: Array, parents: Array, fronts: Array) -> None:
    """Join each step to its parent where that saves time, and give each the number of its front in postorder.

    The steps come after their children. ``widths`` grow by those of the steps that are joined.
    """
    count = len(widths)
    descendants = np.empty(count + 1, np.int64)  # As fronts, with the step's own. A root's parent, -1, is the last.
    is_joined = np.empty(count, np.bool_)
    for step in range(count + 1):
        descendants[step] = 1
    for step in range(count):
        parent = parents[step]
        is_joined[step] = False
        if parent >= 0:
            apart = _nanoseconds(widths[step], below[step]) + _nanoseconds(widths[parent], below[parent])
            if _nanoseconds(widths[step] + widths[parent], below[parent]) <= apart:
                is_joined[step] = True
                widths[parent] += widths[step]
        descendants[parent] += descendants[step] - is_joined[step]
    unused = np.empty(count + 1, np.int64)  # The end of the numbers that a step's children have not yet taken.
    unused[count] = descendants[count] - 1
    for step in range(count - 1, -1, -1):
        parent = parents[step]
        unused[step] = unused[parent] - (not is_joined[step])
        fronts[step] = fronts[parent] if is_joined[step] else unused[step]
        unused[parent] -= descendants[step] - is_joined[step]


@kernel
def list_rows(pattern: Array, ordering: Array, fronts: Array, ends: Array, rows: Array, places: Array) -> None:
    """Append each row to the fronts whose elimination touches it, and note its place in the parent of each.

    ``ends`` are where each front's list ends so far. If ``rows`` is empty, they only count.
    """
    pointers, columns = pattern
    order, front_of = ordering
    bounds, parents, starts = fronts
    latest = np.empty(len(parents), np.int64)
    for front in range(len(parents)):
        latest[front] = -1
    for row in range(len(order)):
        own = front_of[order[row]]
        for k in range(pointers[order[row]], pointers[order[row] + 1]):
            front = front_of[columns[k]]
            while front < own and latest[front] != row:
                latest[front] = row
                parent = parents[front]
                if len(rows):
                    rows[ends[front]] = row
                    listed = ends[parent] - starts[parent] - (latest[parent] == row)
                    places[ends[front]] = (row if parent == own else bounds[parent + 1] + listed) - bounds[parent]
                ends[front] += 1
                front = parent


@kernel
def add_up_subtrees(parents: Array, values: Array) -> None:
    """Add each front's value to those of all its ancestors."""
    for front in range(len(parents)):
        if parents[front] >= 0:
            values[parents[front]] += values[front]


@kernel
def stack_updates(parents: Array, pieces: Array, sizes: Array, stacks: Array, offsets: Array, peaks: Array) -> None:
    """Give each front's update a stack and an offset in it, and find the peak of each stack.

    Each piece of the tree has two, which a front and its children take in turn. So no update is ever moved.
    """
    heights = np.empty(len(peaks), np.int64)
    freed = np.empty(len(parents), np.int64)
    for stack in range(len(peaks)):
        heights[stack] = peaks[stack] = 0
    for front in range(len(parents) - 1, -1, -1):
        parent = parents[front]
        stacks[front] = 2 * pieces[front] + (1 - stacks[parent] % 2 if parent >= 0 else 0)
        freed[front] = 0
    for front in range(len(parents)):
        stack, parent = stacks[front], parents[front]
        offsets[front] = heights[stack]
        heights[stack] += sizes[front]
        peaks[stack] = max(peaks[stack], heights[stack])
        heights[stack ^ 1] -= freed[front]
        if parent >= 0 and pieces[parent] == pieces[front]:
            freed[parent] += sizes[front]


@kernel
def search_levels(pointers: Array, columns: Array, start: int, levels: Array, queue: Array) -> int:
    """Search a graph breadth first. Returns how many vertices are in ``queue``. ``levels`` start as -1."""
    levels[start] = 0
    queue[0] = start
    done, found = 0, 1
    while done < found:
        vertex = queue[done]
        done += 1
        for k in range(pointers[vertex], pointers[vertex + 1]):
            if levels[columns[k]] < 0:
                levels[columns[k]] = levels[vertex] + 1
                queue[found] = columns[k]
                found += 1
    return found
