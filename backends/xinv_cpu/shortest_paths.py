"""The quickest paths through nodes on the walls of a grid's cells, by Dijkstra's method.

Within a cell, every node sees every other along a straight line. A cell is its index along each of three axes.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from xinv_cpu.jit import Array, helper, hot, kernel
from xinv_cpu.segments import Mesh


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


@hot
def _relax(
    network: Network, tree: Any, queue: Any, origin: Array, time: float, parent: int, cell: int, slowness: float
) -> None:
    (times, parents, arrivals), (heap, keys, places, size), x, y, z = tree, queue, origin[0], origin[1], origin[2]
    for k in range(np.uint64(network.pointers[cell]), np.uint64(network.pointers[cell + 1])):
        node = np.uint64(network.nodes[k])
        point, known = network.points[node], times[node]
        square, spare = slowness**2 * ((point[0] - x) ** 2 + (point[1] - y) ** 2 + (point[2] - z) ** 2), known - time
        if square < spare * abs(spare) * (1 - 1e-9):
            times[node], parents[node], arrivals[node] = time + math.sqrt(square), parent, cell
            place = size[0] if known == np.inf else np.int64(places[node])
            size[0] += known == np.inf
            _raise(heap, keys, places, place, np.int64(node), times[node])


@kernel
def search(mesh: Mesh, network: Network, slowness: Array, source: Array, cells: Array, wanted: Array) -> Any:
    """For each node: its time, the node before or -1, and the cell between. A masked cell has infinite slowness.

    The source lies in those cells that are not -1. It stops once the nodes of the wanted cells are settled.
    """
    count = len(network.points)
    times, parents, arrivals = np.empty(count), np.empty(count, np.int32), np.empty(count, np.int32)
    heap, keys, places, size = (
        np.empty(count, np.int32),
        np.empty(count),
        np.empty(count, np.int32),
        np.empty(1, np.int64),
    )
    tree, queue, is_wanted, left = (times, parents, arrivals), (heap, keys, places, size), np.empty(count, np.bool_), 0
    node: Any
    for node in range(count):
        times[node], is_wanted[node], size[0] = np.inf, False, 0
    for cell in wanted:
        for k in range(network.pointers[cell], network.pointers[cell + 1]):
            left, is_wanted[network.nodes[k]] = left + (not is_wanted[network.nodes[k]]), True
    for cell in cells:
        if cell >= 0:
            _relax(network, tree, queue, source, 0.0, np.int64(-1), cell, slowness[cell])
    while size[0] and left:
        node = np.int64(heap[0])
        size[0] -= 1
        _take_first(heap, keys, places, size[0])
        left, place, before = left - is_wanted[node], network.places[node], np.int64(arrivals[node])
        is_on_a_face = (place[0] & 1) + (place[1] & 1) + (place[2] & 1) == 2
        for i in range(max((place[0] - 1) >> 1, 0), min((place[0] >> 1) + 1, mesh.shape[0])):
            for j in range(max((place[1] - 1) >> 1, 0), min((place[1] >> 1) + 1, mesh.shape[1])):
                for k in range(max((place[2] - 1) >> 1, 0), min((place[2] >> 1) + 1, mesh.shape[2])):
                    # The node before has seen all of the cell that the path came through.
                    cell = (i * mesh.shape[1] + j) * mesh.shape[2] + k
                    if cell == before or slowness[cell] == np.inf:
                        continue
                    if (
                        is_on_a_face
                        or not len(mesh.columns)
                        or next_axis(mesh, slowness, before, cell, np.int64(0)) >= 0
                    ):
                        _relax(network, tree, queue, network.points[node], times[node], node, cell, slowness[cell])
    return tree
