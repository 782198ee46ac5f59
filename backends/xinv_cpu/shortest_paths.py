"""The quickest paths through nodes on the walls of a grid's cells.

Within a cell, every node sees every other along a straight line. Dijkstra's method would take one node at a time. Here
the queue holds cells, and a visit passes on all of a cell's new times at once, in vector instructions. A cell is
visited again if a later one improves its nodes, so the paths are the same. A cell is its index along each of three
axes.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from xinv_cpu.jit import Array, helper, hot, kernel
from xinv_cpu.segments import Mesh

_LANES = 32  # A cell's nodes are padded to a multiple of this, which leaves the compiler's loop no remainder.
_GAIN = 1 - 1e-6  # Times are in single precision, and a lesser gain may be rounding.
_VISITS_A_LOOK = 128


class Network(NamedTuple):
    """The nodes, for any slowness."""

    points: Array
    places: Array
    """Along each axis, 2 i for a node on wall i, and 2 i + 1 for one within cell i."""
    pointers: Array
    nodes: Array
    """Those of each cell, from its pointer on."""


def build_network(mesh: Mesh, least: int, most: int) -> Network:
    """The shortest side of a usual cell has the least steps from corner to corner, and longer sides have more."""
    widths = [np.diff(mesh.edges[axis, : cells + 1]) for axis, cells in enumerate(mesh.shape[: len(mesh.signs)])]
    usual = min(np.median(along) for along in widths)
    steps = [np.clip(np.round(least * along / usual), least, most).astype(int) for along in widths]
    walls = [np.append(0, np.cumsum(along)) for along in steps] + [np.zeros(2, int)] * (3 - len(steps))
    # Each node belongs to the first axis that has a wall through it.
    sizes = [
        [len(along) if axis == own else along[-1] + 1 - len(along) * (axis < own) for axis, along in enumerate(walls)]
        for own in range(len(steps))
    ]
    firsts = np.append(0, np.cumsum(np.prod(sizes, axis=1)))
    whole, inner = (reduce(np.multiply.outer, [along + more for along in steps]).ravel() for more in (1, -1))
    pointers = np.append(0, np.cumsum((whole - inner) * (mesh.columns >= 0 if len(mesh.columns) else 1)))
    if firsts[-1] >= 2**31:
        raise ValueError(f"grid has too many cells for bent rays: they would take {firsts[-1]:.3g} nodes")
    network = Network(
        np.zeros((firsts[-1], 3)), np.zeros((firsts[-1], 3), np.int32), pointers, np.empty(pointers[-1], np.int32)
    )
    padded = np.stack([np.pad(along, (0, mesh.edges.shape[1] - len(along))) for along in walls]).astype(np.int64)
    _fill(mesh, padded, np.array(sizes, np.int64), firsts, network)
    return network


@kernel
def _fill(mesh: Mesh, walls: Array, sizes: Array, firsts: Array, network: Network) -> None:
    cell, step, steps = np.empty(3, np.int64), np.empty(3, np.int64), np.empty(3, np.int64)
    for flat in range(len(network.pointers) - 1):
        cell[0], cell[1], cell[2] = cell_of(mesh, flat)
        for axis in range(3):
            steps[axis] = walls[axis, cell[axis] + 1] - walls[axis, cell[axis]] + 1
        place = network.pointers[flat]
        for count in range(steps[0] * steps[1] * steps[2] if place < network.pointers[flat + 1] else 0):
            step[0], step[1], step[2] = count // (steps[1] * steps[2]), count // steps[2] % steps[1], count % steps[2]
            own = 0
            while own < len(sizes) and 0 < step[own] < steps[own] - 1:
                own += 1
            if own == len(sizes):
                continue
            node = 0
            for axis in range(3):
                index = walls[axis, cell[axis]] + step[axis] - (cell[axis] + 1) * (axis < own)
                node = node * sizes[own, axis] + (cell[axis] + (step[axis] > 0) if axis == own else index)
            node += firsts[own]
            network.nodes[place], place = node, place + 1
            for axis in range(3):
                low, high, last = mesh.edges[axis, cell[axis]], mesh.edges[axis, cell[axis] + 1], steps[axis] - 1
                if last:
                    network.points[node, axis] = high if step[axis] == last else low + (high - low) * step[axis] / last
                network.places[node, axis] = 2 * cell[axis] + ((step[axis] > 0) + (step[axis] == last) if last else 1)


@hot
def cell_of(mesh: Mesh, flat: int) -> tuple[int, int, int]:
    """From its number in the whole grid."""
    return flat // (mesh.shape[1] * mesh.shape[2]), flat // mesh.shape[2] % mesh.shape[1], flat % mesh.shape[2]


@hot
def stride_along(mesh: Mesh, axis: int) -> int:
    """From a cell's number to its neighbour's."""
    return 1 if axis == 2 else mesh.shape[2] if axis == 1 else mesh.shape[1] * mesh.shape[2]


@helper
def next_axis(mesh: Mesh, slowness: Array, start: int, end: int, preferred: int) -> int:
    """The first step of a way between two cells that touch, through faces of unmasked cells, or -1 if there is none."""
    here, there = cell_of(mesh, start), cell_of(mesh, end)
    for turn in range(3):
        axis = (preferred + turn) % 3
        second = start + (there[axis] - here[axis]) * stride_along(mesh, axis)
        if abs(there[axis] - here[axis]) == 1 and slowness[second] < np.inf:
            for other in range(3):
                third = second + (there[other] - here[other]) * stride_along(mesh, other) * (other != axis)
                if second == end or (third != second and slowness[third] < np.inf):
                    return axis
    return -1


@hot
def distance(first: Array, second: Array) -> float:
    """Between two points."""
    return math.sqrt((first[0] - second[0]) ** 2 + (first[1] - second[1]) ** 2 + (first[2] - second[2]) ** 2)


@hot
def _raise(heap: Array, keys: Array, places: Array, place: int, node: int, time: float) -> None:
    while place and keys[(place - 1) >> 2] > time:
        parent = (place - 1) >> 2
        heap[place], keys[place], places[heap[parent]], place = heap[parent], keys[parent], place, parent
    heap[place], keys[place], places[node] = node, time, place


@hot
def _take_first(heap: Array, keys: Array, places: Array, last: int) -> None:
    """The heap has four children to a parent. The gap sinks to the bottom, where the last node fills it."""
    place = 0
    while 4 * place + 1 < last:
        least = 4 * place + 1
        for child in range(least + 1, min(least + 4, last)):
            least = child if keys[np.uint64(child)] < keys[np.uint64(least)] else least
        heap[place], keys[place], places[heap[least]], place = heap[least], keys[least], place, least
    _raise(heap, keys, places, place, heap[last], keys[last])


class _Queue(NamedTuple):
    """A heap of cells, each by the least time that it has yet to pass on. That is infinite for a cell outside it."""

    heap: Array
    keys: Array
    places: Array
    key_of_cell: Array
    size: Array


class _Visit(NamedTuple):
    """Room for one cell's nodes: their places from the first, their best times, and which of them gave those."""

    x: Array
    y: Array
    z: Array
    best: Array
    parents: Array


@hot
def _load(network: Network, times: Array, first: int, count: int, visit: _Visit) -> None:
    corner = network.points[network.nodes[first]]
    for k in range(np.uint64(count)):
        node = np.uint64(network.nodes[np.uint64(first) + k])
        visit.x[k] = network.points[node, 0] - corner[0]
        visit.y[k] = network.points[node, 1] - corner[1]
        visit.z[k] = network.points[node, 2] - corner[2]
        visit.best[k] = times[node]
        visit.parents[k] = -1


@hot
def _relax(visit: _Visit, count: int, origin: Any, time: Any, parent: Any, slowness: Any) -> None:
    """From one point to all the nodes of the cell. The numbers are of 32 bits."""
    x, y, z, best, parents = visit
    for k in range(np.uint64(-(-count // _LANES) * _LANES)):
        along_x, along_y, along_z = x[k] - origin[0], y[k] - origin[1], z[k] - origin[2]
        arrival = time + slowness * np.sqrt(along_x * along_x + along_y * along_y + along_z * along_z)
        # The parents of a visit ascend, so a maximum keeps the last. A conditional store is slow on some processors.
        parents[k] = max(parents[k], np.int32(parent if arrival < best[k] else -1))
        best[k] = np.minimum(best[k], arrival)


@hot
def _store(mesh: Mesh, network: Network, tree: Any, queue: _Queue, cell: int, visit: _Visit, stamp: Any) -> None:
    """Keep the times that have improved, and queue the other cells that have those nodes."""
    times, parents, arrivals = tree
    changed_at, now = stamp
    first = network.pointers[cell]
    for k in range(np.uint64(network.pointers[cell + 1] - first)):
        node = np.uint64(network.nodes[np.uint64(first) + k])
        time = visit.best[k]
        if not time < np.float32(_GAIN) * times[node]:
            continue
        parents[node] = network.nodes[first + visit.parents[k]] if visit.parents[k] >= 0 else -1
        times[node], arrivals[node], changed_at[node] = time, cell, now
        place = network.places[node]
        for i in range(max((place[0] - 1) >> 1, 0), min((place[0] >> 1) + 1, mesh.shape[0])):
            for j in range(max((place[1] - 1) >> 1, 0), min((place[1] >> 1) + 1, mesh.shape[1])):
                for layer in range(max((place[2] - 1) >> 1, 0), min((place[2] >> 1) + 1, mesh.shape[2])):
                    other = (i * mesh.shape[1] + j) * mesh.shape[2] + layer
                    if time < queue.key_of_cell[np.uint64(other)] and other != cell:
                        _enqueue(queue, other, time)


@hot
def _enqueue(queue: _Queue, cell: int, time: Any) -> None:
    is_new = queue.key_of_cell[cell] == np.inf
    place = queue.size[0] if is_new else np.int64(queue.places[cell])
    queue.size[0] += is_new
    queue.key_of_cell[cell] = time
    _raise(queue.heap, queue.keys, queue.places, place, cell, time)


@hot
def _latest(network: Network, times: Array, cells: Array) -> float:
    latest = 0.0
    for cell in cells:
        for k in range(network.pointers[cell], network.pointers[cell + 1]):
            latest = max(latest, times[network.nodes[k]])
            if latest == np.inf:
                return latest
    return latest


@kernel
def search(mesh: Mesh, network: Network, slowness: Array, source: Array, cells: Array, wanted: Array) -> Any:
    """For each node: its time, the node before or -1, and the cell between. A masked cell has infinite slowness.

    The source lies in those cells that are not -1. It stops once the nodes of the wanted cells are settled.
    """
    nodes, count = len(network.points), len(slowness)
    times, changed_at = np.full(nodes, np.inf, np.float32), np.zeros(nodes, np.int64)
    tree = times, np.empty(nodes, np.int32), np.empty(nodes, np.int32)
    visited_at, key_of_cell, widest = np.zeros(count, np.int64), np.empty(count, np.float32), 0
    for cell in range(count):
        key_of_cell[cell] = np.inf if slowness[cell] < np.inf else -1.0  # A masked cell is never queued.
        widest = max(widest, network.pointers[cell + 1] - network.pointers[cell])
    heap, places = np.empty(count, np.int32), np.empty(count, np.int32)
    queue = _Queue(heap, np.empty(count, np.float32), places, key_of_cell, np.zeros(1, np.int64))
    room = np.zeros((4, widest + _LANES), np.float32)
    visit = _Visit(room[0], room[1], room[2], room[3], np.zeros(widest + _LANES, np.int32))

    now = 0
    for cell in cells:
        if cell >= 0:
            now += 1
            first, size = network.pointers[cell], network.pointers[cell + 1] - network.pointers[cell]
            _load(network, times, first, size, visit)
            corner = network.points[network.nodes[first]]
            x, y, z = np.float32(source[0] - corner[0]), np.float32(source[1] - corner[1]), source[2] - corner[2]
            _relax(visit, size, (x, y, np.float32(z)), np.float32(0), np.int32(-1), np.float32(slowness[cell]))
            _store(mesh, network, tree, queue, cell, visit, (changed_at, now))

    latest = np.inf
    while queue.size[0] and queue.keys[0] <= latest:
        cell = np.int64(heap[0])  # type: ignore[assignment]
        queue.size[0] -= 1
        _take_first(heap, queue.keys, places, queue.size[0])
        key_of_cell[cell] = np.inf
        first, size = network.pointers[cell], network.pointers[cell + 1] - network.pointers[cell]
        _load(network, times, first, size, visit)
        for k in range(size):
            node = network.nodes[first + k]
            # A node that this cell has given its time, or can give a better one, has nothing to tell the others.
            if changed_at[node] <= visited_at[cell] or visit.best[k] < times[node]:
                continue
            before = np.int64(tree[2][node])
            if before != cell and (not len(mesh.columns) or next_axis(mesh, slowness, before, cell, np.int64(0)) >= 0):
                origin = visit.x[k], visit.y[k], visit.z[k]
                _relax(visit, size, origin, times[node], np.int32(k), np.float32(slowness[cell]))
        now += 1
        visited_at[cell] = now
        _store(mesh, network, tree, queue, cell, visit, (changed_at, now))
        if not now % _VISITS_A_LOOK:
            latest = _latest(network, times, wanted)
    return tree
