"""First arrivals from one source: the quickest path through the network finds the branch, and bending refines it."""

from typing import Any

import numpy as np

from xinv_cpu.bending import Path, bend, new_path, place_point, shortened, time_along
from xinv_cpu.jit import Array, helper, kernel
from xinv_cpu.segments import Mesh
from xinv_cpu.shortest_paths import Network, cell_of, distance, stride_along


@helper
def _backtracked(network: Network, tree: Any, slowness: Array, source: Array, receiver: Array, cells: Array) -> Path:
    """From the receiver, which lies in those cells that are not -1, to the source."""
    last: Any
    last_cell: Any
    (times, parents, arrivals), least, last, last_cell = tree, np.inf, -1, -1
    for cell in cells:
        for k in range(network.pointers[cell] if cell >= 0 else 0, network.pointers[cell + 1] if cell >= 0 else 0):
            node = np.int64(network.nodes[k])
            time = times[node] + slowness[cell] * distance(network.points[node], receiver)
            if time < least:
                least, last, last_cell = time, node, cell
    count, node = int(last >= 0), last
    while node >= 0:
        count, node = count + 1, np.int64(parents[node])
    path, node = new_path(count), last
    place_point(path, 0, receiver, 0)
    for i in range(count):
        path.cells[i] = last_cell
        place_point(path, i + 1, network.points[node] if node >= 0 else source, 0)
        last_cell, node = np.int64(arrivals[max(node, 0)]), np.int64(parents[max(node, 0)])
    return path


@helper
def _straight(mesh: Mesh, slowness: Array, guide: Path) -> Path:
    """The line between the ends of a path, unless it meets a masked cell."""
    last, start, end = guide.cells[len(guide.cells) - 1], guide.points[0], guide.points[len(guide.cells)]
    path, count, there, point = (
        new_path(mesh.shape[0] + mesh.shape[1] + mesh.shape[2]),
        1,
        cell_of(mesh, last),
        np.empty(3),
    )
    path.cells[0] = guide.cells[0]
    place_point(path, 0, start, 0)
    while path.cells[count - 1] != last:
        here, nearest, least = cell_of(mesh, path.cells[count - 1]), 0, np.inf
        for axis in range(3):
            if here[axis] != there[axis]:
                wall = mesh.edges[axis, here[axis] + (there[axis] > here[axis])]
                t = (wall - start[axis]) / (end[axis] - start[axis]) if end[axis] != start[axis] else 0.0
                nearest, least = (axis, t) if t < least else (nearest, least)
        path.cells[count] = path.cells[count - 1] + (1 if there[nearest] > here[nearest] else -1) * stride_along(
            mesh, nearest
        )
        if slowness[path.cells[count]] == np.inf:
            return shortened(path, 0)
        for axis in range(3):  # A sensor may lie beside its cell, and so may the line.
            low, high = mesh.edges[axis, here[axis]], mesh.edges[axis, here[axis] + 1]
            point[axis] = min(max(start[axis] + min(max(least, 0.0), 1.0) * (end[axis] - start[axis]), low), high)
        point[nearest] = mesh.edges[nearest, here[nearest] + (there[nearest] > here[nearest])]
        place_point(path, count, point, nearest)
        count += 1
    place_point(path, count, end, 0)
    return shortened(path, count)


@kernel
def rays_to(
    mesh: Mesh,
    network: Network,
    tree: Any,
    guide: Array,
    slowness: Array,
    source: Array,
    receivers: Array,
    cells: Array,
    tolerance: float,
) -> Any:
    """For each receiver: the time, the cells, and the points to the source. The time is infinite if there is no way.

    ``guide`` is the slowness that the tree was found with.
    """
    found = []
    for row in range(len(receivers)):
        path, time = _backtracked(network, tree, guide, source, receivers[row], cells[row]), np.inf
        if len(path.cells):
            path, time = bend(mesh, slowness, path, tolerance)
            # The network's error may have hidden a direct wave that is only just the first.
            direct = _straight(mesh, slowness, path)
            if time_along(direct, slowness) < time:
                path, time = bend(mesh, slowness, direct, tolerance)
        found.append((time, path.cells, path.points))
    return found
