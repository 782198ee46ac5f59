"""First arrivals from one source: the quickest path through the network finds the branch, and bending refines it."""

from typing import Any

import numpy as np

from xinv_cpu.bending import Path, bend, new_path, place_point, time_along
from xinv_cpu.jit import Array, helper, kernel
from xinv_cpu.layers import layered_ray, straight_line
from xinv_cpu.segments import Mesh
from xinv_cpu.shortest_paths import Network, distance

# A guess is tried only if it promises this share of the time. Otherwise it is the path that was found already.
_WORTH_TRYING = 1 - 1e-5
# In 3-D bending is dear, so a guess gets it only if it really takes less than this share as it is.
_WORTH_BENDING = 1.003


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
def _quicker(mesh: Mesh, slowness: Array, guess: Path, path: Path, time: float, tolerance: float) -> Any:
    """The path and its time, or those of a guess that is quicker once it is bent."""
    if len(guess.cells):
        bent, bent_time = bend(mesh, slowness, guess, tolerance)
        if bent_time < time:
            return bent, bent_time
    return path, time


@kernel
def rays_to(
    mesh: Mesh,
    network: Network,
    tree: Any,
    slowness: Array,
    source: Array,
    receivers: Array,
    cells: Array,
    tolerance: float,
    tries_layers: bool,
) -> Any:
    """For each receiver: the time, the cells, and the points to the source. The time is infinite if there is no way.

    With ``tries_layers``, the rays that flat layers along each axis would give are tried too.
    """
    found = []
    for row in range(len(receivers)):
        path, time = _backtracked(network, tree, slowness, source, receivers[row], cells[row]), np.inf
        if len(path.cells):
            path, time = bend(mesh, slowness, path, tolerance)
            # The network's error may have hidden a direct wave that is only just the first.
            direct = straight_line(mesh, slowness, path)
            if time_along(direct, slowness) < time:
                path, time = _quicker(mesh, slowness, direct, path, time, tolerance)
            for across in range(len(mesh.signs) if tries_layers else 0):
                guess = layered_ray(mesh, slowness, across, path, _WORTH_TRYING * time)
                if len(mesh.signs) == 2 or time_along(guess, slowness) < _WORTH_BENDING * time:
                    path, time = _quicker(mesh, slowness, guess, path, time, tolerance)
        found.append((time, path.cells, path.points))
    return found


@kernel
def bent_again(mesh: Mesh, slowness: Array, cells: Array, points: Array, bounds: Array, tolerance: float) -> Any:
    """The same as `rays_to`, from earlier rays. Ray i has the points from ``bounds[i]`` on, and one cell fewer."""
    found = []
    for ray in range(len(bounds) - 1):
        path = new_path(bounds[ray + 1] - bounds[ray] - 1)
        for i in range(len(path.points)):
            place_point(path, i, points[bounds[ray] + i], 0)
        for i in range(len(path.cells)):
            path.cells[i] = cells[bounds[ray] - ray + i]
        path, time = bend(mesh, slowness, path, tolerance)
        found.append((time, path.cells, path.points))
    return found
