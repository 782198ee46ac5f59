"""An order of elimination with little fill: approximate minimum degree (Amestoy, Davis and Duff, 1996).

Eliminating a variable joins all its neighbours. Such a clique is stored as an element, a list of its members, and never
as edges. Variables with the same neighbours are merged into one, whose weight counts them.
"""

import numpy as np

from xinv_cpu.jit import Array, helper, hot, kernel

# The columns of the table, which has a row for each variable. An eliminated variable's row then describes its element.
_LENGTH, _ELEMENTS, _WEIGHT, _DEGREE, _NEXT, _PREVIOUS, _HASH, _SEEN = range(8)
_NONE = -1


@hot
def _link(table: Array, heads: Array, variable: int) -> None:
    """Put a variable at the front of the list for its degree."""
    degree = table[variable, _DEGREE]
    following = heads[degree]
    table[variable, _NEXT] = following
    table[variable, _PREVIOUS] = _NONE
    if following != _NONE:
        table[following, _PREVIOUS] = variable
    heads[degree] = variable


@hot
def _unlink(table: Array, heads: Array, variable: int) -> None:
    previous, following = table[variable, _PREVIOUS], table[variable, _NEXT]
    if following != _NONE:
        table[following, _PREVIOUS] = previous
    if previous != _NONE:
        table[previous, _NEXT] = following
    else:
        heads[table[variable, _DEGREE]] = following


@hot
def _enlist(table: Array, heads: Array, source: Array, start: int, end: int, members: Array, used: int) -> int:
    """Add the variables of a list to the new element. A negative weight marks those that are in it."""
    for k in range(np.uint64(start), np.uint64(end)):
        variable = source[k]
        if table[variable, _WEIGHT] > 0:
            table[variable, _WEIGHT] = -table[variable, _WEIGHT]
            _unlink(table, heads, variable)
            members[np.uint64(used)] = variable
            used += 1
    return used


@hot
def _prune(table: Array, lists: Array, start: int, variable: int, pivot: int, outside: Array, zero: int) -> int:
    """Drop from a member's list all that the new element covers, and add that. Returns the weight of what stays."""
    degree = total = 0
    kept = start
    for k in range(np.uint64(start), np.uint64(start + table[variable, _ELEMENTS])):
        element = lists[k]
        if outside[element] > zero:
            degree += outside[element] - zero
            total += element
            lists[np.uint64(kept)] = element
            kept += 1
        else:
            outside[element] = 0
    elements = kept - start
    for k in range(np.uint64(start + table[variable, _ELEMENTS]), np.uint64(start + table[variable, _LENGTH])):
        neighbour = lists[k]
        if table[neighbour, _WEIGHT] > 0:
            degree += table[neighbour, _WEIGHT]
            total += neighbour
            lists[np.uint64(kept)] = neighbour
            kept += 1
    # There is room, since the list had the pivot, or an element that the pivot has absorbed.
    lists[kept] = lists[start + elements]
    lists[start + elements] = lists[start]
    lists[start] = pivot
    table[variable, _ELEMENTS] = elements + 1
    table[variable, _LENGTH] = kept + 1 - start
    table[variable, _HASH] = total % len(table)
    return degree


@hot
def _merge_alike(table: Array, lists: Array, starts: Array, variable: int, leaders: Array, stamp: int) -> int:
    """Among the variables in one bucket, merge those with equal lists. Returns the last stamp that it used."""
    while variable != _NONE and table[variable, _NEXT] != _NONE:
        stamp += 1
        length = table[variable, _LENGTH]
        for k in range(starts[variable], starts[variable] + length):
            table[lists[k], _SEEN] = stamp
        previous, other = variable, table[variable, _NEXT]
        while other != _NONE:
            matches = 0
            if table[other, _LENGTH] == length:
                while matches < length and table[lists[starts[other] + matches], _SEEN] == stamp:
                    matches += 1
            if matches == length:
                table[variable, _WEIGHT] += table[other, _WEIGHT]
                table[other, _WEIGHT] = 0
                leaders[other] = variable
                table[previous, _NEXT] = table[other, _NEXT]
            else:
                previous = other
            other = table[other, _NEXT]
        variable = table[variable, _NEXT]
    return stamp


@helper
def _doubled(members: Array) -> Array:
    larger = np.empty(2 * len(members), np.uint32)
    for k in range(len(members)):
        larger[k] = members[k]
    return larger


@kernel
def eliminate(pointers: Array, columns: Array, most_degree: int, steps: Array, tree: Array) -> int:
    """Order a symmetric pattern without repeats. Returns the number of steps, each of which eliminates some variables.

    ``steps`` gets the step of each variable. The three rows of ``tree`` get for each step the variables that it
    eliminates, the later ones that it touches, and the first step that eliminates one of those, or -1. Variables with
    more than ``most_degree`` neighbours would slow every step, so they wait for a last one of their own.
    """
    size = len(steps)
    table = np.empty((size, 8), np.int32)
    heads = np.empty(size + 1, np.int32)
    buckets = np.empty(size + 1, np.int32)
    leaders = np.empty(size + 1, np.int32)
    pivots = np.empty(size + 1, np.int32)
    starts = np.empty(size, np.int64)
    outside = np.empty(size, np.int64)  # Above `zero` by an element's weight outside the new one. 0 if it is absorbed.
    lists = np.empty(len(columns) + 1, np.uint32)
    members = np.empty(len(columns) + 2 * size, np.uint32)
    crowded = 0
    for variable in range(size + 1):
        heads[variable] = buckets[variable] = leaders[variable] = _NONE
    for variable in range(size):
        is_crowded = pointers[variable + 1] - pointers[variable] > most_degree
        table[variable, _WEIGHT] = not is_crowded
        table[variable, _ELEMENTS] = table[variable, _SEEN] = 0
        outside[variable] = 1
        steps[variable] = _NONE
        if is_crowded:
            leaders[variable] = size
            crowded += 1
    for variable in range(size):
        starts[variable] = end = np.int64(pointers[variable])
        if table[variable, _WEIGHT]:
            for k in range(pointers[variable], pointers[variable + 1]):
                if columns[k] != variable and table[columns[k], _WEIGHT]:
                    lists[end] = columns[k]
                    end += 1
            table[variable, _LENGTH] = table[variable, _DEGREE] = end - starts[variable]
            _link(table, heads, variable)

    left = size - crowded
    count = used = least = stamp = 0
    zero = 2
    while left > 0:
        while heads[least] == _NONE:
            least += 1
        pivot = heads[least]
        _unlink(table, heads, pivot)
        width = table[pivot, _WEIGHT]
        table[pivot, _WEIGHT] = 0
        if used + size > len(members):
            members = _doubled(members)
        first, start = used, starts[pivot]
        for k in range(start, start + table[pivot, _ELEMENTS]):
            element = lists[k]
            used = _enlist(
                table, heads, members, starts[element], starts[element] + table[element, _LENGTH], members, used
            )
            outside[element] = 0
        used = _enlist(
            table, heads, lists, start + table[pivot, _ELEMENTS], start + table[pivot, _LENGTH], members, used
        )

        for place in range(np.uint64(first), np.uint64(used)):
            member = members[place]
            for j in range(np.uint64(starts[member]), np.uint64(starts[member] + table[member, _ELEMENTS])):
                element = lists[j]
                if outside[element] >= zero:
                    outside[element] += table[member, _WEIGHT]
                elif outside[element]:
                    outside[element] = zero + table[element, _DEGREE] + table[member, _WEIGHT]

        below = 0
        for place in range(np.uint64(first), np.uint64(used)):
            member = members[place]
            degree = _prune(table, lists, starts[member], member, pivot, outside, zero)
            if degree:
                below -= table[member, _WEIGHT]
                table[member, _DEGREE] = min(table[member, _DEGREE], degree)
                table[member, _NEXT] = buckets[table[member, _HASH]]
                buckets[table[member, _HASH]] = member
            else:  # It has no neighbour outside the element, so it goes with the pivot at no cost.
                width -= table[member, _WEIGHT]
                table[member, _WEIGHT] = 0
                leaders[member] = pivot
        zero += size + 1
        left -= width

        for place in range(np.uint64(first), np.uint64(used)):
            bucket = table[members[place], _HASH]
            stamp = _merge_alike(table, lists, starts, np.int64(buckets[bucket]), leaders, stamp)
            buckets[bucket] = _NONE

        end, used = used, first
        for place in range(np.uint64(first), np.uint64(end)):
            member = members[place]
            weight = -table[member, _WEIGHT]
            if weight:
                table[member, _WEIGHT] = weight
                table[member, _DEGREE] = min(table[member, _DEGREE] + below, left) - weight
                _link(table, heads, member)
                least = min(least, table[member, _DEGREE])
                members[used] = member
                used += 1
        starts[pivot] = first
        table[pivot, _LENGTH] = used - first
        table[pivot, _DEGREE] = below
        tree[0, count] = width
        tree[1, count] = below + crowded
        steps[pivot] = count
        pivots[count] = pivot
        count += 1

    for variable in range(size):
        leader = variable
        while leader < size and steps[leader] == _NONE:
            leader = leaders[leader]
        step = steps[leader] if leader < size else count
        follower = variable
        while follower != leader:
            steps[follower] = step
            follower = leaders[follower]
    for step in range(count):
        parent = count
        for k in range(starts[pivots[step]], starts[pivots[step]] + table[pivots[step], _LENGTH]):
            parent = min(parent, steps[members[k]])
        tree[2, step] = parent if parent < count or crowded else _NONE
    if crowded:
        tree[0, count] = crowded
        tree[1, count] = 0
        tree[2, count] = _NONE
    return count + (crowded > 0)
