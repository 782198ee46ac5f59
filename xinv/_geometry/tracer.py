"""The tracer of bent rays, which gives first arrivals and their Jacobian."""

import itertools
import math
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from xinv._core.checks import as_array, host_reals
from xinv._core.images import flattened
from xinv._core.protocols import HostArray
from xinv._core.threads import get_num_threads
from xinv._geometry.limits import RaysOutsideError
from xinv_portable.arrays import to_numpy

# The least and the most steps between nodes along a cell's side, in 2-D and 3-D, and the tolerance of the bending.
_FINE = {2: (7, 21), 3: (3, 4)}, 1e-9
_ROUGH = {2: (4, 8), 3: (2, 3)}, 1e-6
_BYTES_A_CELL = 600  # At least: a rough network has 7 nodes a cell, of about 85 bytes each.
_FARTHEST_JOIN = 2  # Cells.
_SAFE_EXCESS = 0.003  # Of a time: the most by which a ray that was only bent again can be later than a search's.
_SHORTEST_LEG = 1e-4  # Of a ray's longest segment. A shorter one has no direction to speak of.
_TASKS_A_THREAD = 4

_Ray = tuple[float, HostArray, HostArray]  # Its time, its cells and its points.


class Arrivals(NamedTuple):
    """``points`` has those of every ray, from ``bounds[i]`` on."""

    times: HostArray
    G: Any
    points: HostArray
    bounds: HostArray
    slownesses: HostArray
    """Along each segment of every ray."""

    def paths(self) -> list[HostArray]:
        return np.split(self.points, self.bounds[1:-1])

    def source_gradients(self) -> HostArray:
        """A source that moves along its ray gains the slowness there, and one that moves across it nothing."""
        if not len(self.times):
            return np.zeros_like(self.points)
        segments = np.delete(np.diff(self.points, axis=0), self.bounds[1:-1] - 1, axis=0)
        lengths = np.linalg.norm(segments, axis=1)
        starts = self.bounds - np.arange(len(self.bounds))
        longest = np.repeat(np.maximum.reduceat(lengths, starts[:-1]), np.diff(starts))
        places = np.flatnonzero(lengths >= _SHORTEST_LEG * longest)
        first = places[np.searchsorted(places, starts[:-1])]
        return np.asarray(
            -(self.slownesses[first] / np.where(lengths[first] > 0, lengths[first], 1))[:, None] * segments[first]
        )


class _Sensors(NamedTuple):
    points: HostArray
    cells: HostArray
    """Those that each point lies in or is joined to, padded with -1."""
    of_ray: HostArray


def _joined(rays: list[_Ray]) -> tuple[HostArray, HostArray, HostArray]:
    """All their cells, all their points, and where the points of each begin."""
    cells = np.concatenate([np.empty(0, int), *(cells for _, cells, _ in rays)])
    points = np.concatenate([np.empty((0, 3)), *(points for *_, points in rays)])
    return cells, points, np.cumsum([0, *(len(points) for *_, points in rays)])


def _check_memory(grid: Any) -> None:
    """Refuse a grid whose network cannot fit, before any of it is built."""
    from xinv_cpu import machine

    cells = math.prod(grid.shape)
    if (needed := _BYTES_A_CELL * cells) > (free := machine.free_bytes()):
        raise ValueError(
            f"grid has {cells:,} cells, whose network of bent rays would take at least {needed / 1e9:,.1f} GB, "
            f"but {free / 1e9:,.1f} GB is free; take larger cells"
        )


class Tracer:
    """For one survey on one grid, and any slowness. The kernels work in units of the grid's extent.

    A rough one is for an inversion, whose models are smooth and whose data are far less accurate.
    """

    def __init__(self, grid: Any, sources: HostArray, receivers: HostArray, *, is_rough: bool = False) -> None:
        from xinv_cpu.segments import Mesh
        from xinv_cpu.shortest_paths import build_network

        _check_memory(grid)
        self._grid, self._unit = grid, 2.0 ** np.frexp(max(np.ptp(along) for along in grid.edges))[1]
        self._origin, mesh = np.array([along[0] for along in grid.edges]), Mesh.of(grid.edges, grid.mask)
        self._mesh = mesh._replace(edges=(mesh.edges - mesh.edges[:, :1]) / self._unit)
        ends = list(map(self._sensors, (sources, receivers), ("sources", "receivers")))
        self._is_swapped = len(ends[1].points) < len(ends[0].points)
        self._starts, self._ends = ends[::-1] if self._is_swapped else ends
        self._pairs, pair_of_ray = np.unique(np.c_[self._starts.of_ray, self._ends.of_ray], False, True, axis=0)
        self._pair_of_ray = pair_of_ray.ravel()
        divisions, self._tolerance = _ROUGH if is_rough else _FINE
        least, most = divisions[grid.ndim]
        self._searched: tuple[HostArray, list[_Ray]] | None = None
        """The slowness of the last search, and its rays."""
        self._network = build_network(self._mesh, least, most)
        sides = np.array([np.median(np.abs(np.diff(along))) for along in grid.edges])
        # A rough tracer spares itself the further guesses, unless the cells are too wide for its network.
        has_sparse_nodes = np.round(least * sides.max() / sides.min()) > most
        self._tries_layers = bool(has_sparse_nodes or not is_rough)

    def trace(self, slowness: Any) -> Arrivals:
        grid, values = self._grid, self.checked(slowness, "slowness")
        scaled = np.nan_to_num(grid.unravel(values / values.max()).ravel(), nan=np.inf)
        found = self._from_last_rays(scaled)
        if found is None:
            found = self._rays(scaled)
            self._searched = scaled, found
        if lost := [ray for ray, (time, *_) in enumerate(found) if time == np.inf]:
            raise ValueError(
                f"no path through unmasked cells leads from sources[{lost[0]}] to receivers[{lost[0]}]"
                + f", nor for {len(lost) - 1} other rays" * (len(lost) > 1)
            )
        cells, points, bounds = _joined(found)
        points = points[:, : grid.ndim]
        lengths = self._unit * np.delete(np.linalg.norm(np.diff(points, axis=0), axis=1), bounds[1:-1] - 1)
        columns = cells if grid.mask is None else self._mesh.columns[cells]
        arrays = lengths, columns, bounds - np.arange(len(bounds))
        G = scipy.sparse.csr_array(arrays, shape=(len(found), grid.size), copy=True)
        G.sum_duplicates()
        G.eliminate_zeros()
        return Arrivals(G @ values, G, self._origin + self._unit * self._mesh.signs * points, bounds, values[columns])

    def _from_last_rays(self, slowness: HostArray) -> list[_Ray] | None:
        """The rays of the last search bent anew, if no search could do much better.

        No time can have fallen by more than the slowness has in any cell, which bounds every first arrival from below.
        """
        from xinv_cpu.arrivals import bent_again

        if self._searched is None or not self._searched[1]:
            return None
        earlier, rays = self._searched
        ratios = slowness[earlier < np.inf] / earlier[earlier < np.inf]
        if not np.median(ratios) < (1 + _SAFE_EXCESS) * ratios.min():
            return None

        def bent(part: HostArray) -> Any:
            return bent_again(self._mesh, slowness, *_joined([rays[ray] for ray in part]), self._tolerance)

        with ThreadPoolExecutor(get_num_threads()) as pool:
            parts = np.array_split(np.arange(len(rays)), min(get_num_threads(), len(rays)))
            found = [ray for part in pool.map(bent, parts) for ray in part]
        limit = (1 + _SAFE_EXCESS) * ratios.min()
        return found if all(new[0] <= limit * old[0] for new, old in zip(found, rays, strict=True)) else None

    def _rays(self, slowness: HostArray) -> list[_Ray]:
        """A line has few shots, so the threads share the rays of each, as well as the searches."""
        from xinv_cpu.arrivals import rays_to
        from xinv_cpu.shortest_paths import search

        starts, ends, known, threads = self._starts, self._ends, (self._mesh, self._network), get_num_threads()

        def searched(pairs: HostArray) -> Any:
            start, wanted = pairs[0, 0], ends.cells[pairs[:, 1]].ravel()
            return search(*known, slowness, starts.points[start], starts.cells[start], np.unique(wanted[wanted >= 0]))

        def bent(tree: Future[Any], pairs: HostArray) -> Any:
            places = starts.points[pairs[0, 0]], ends.points[pairs[:, 1]], ends.cells[pairs[:, 1]]
            return rays_to(*known, tree.result(), slowness, *places, self._tolerance, self._tries_layers)

        shots = np.split(self._pairs, np.flatnonzero(np.diff(self._pairs[:, 0])) + 1) if len(self._pairs) else []
        pool = ThreadPoolExecutor(threads)
        parts = -(-_TASKS_A_THREAD * threads // max(len(shots), 1))
        try:
            # A tree is large, so the searches keep only a little ahead. The pool starts its tasks in their order.
            searches = (pool.submit(searched, pairs) for pairs in shots)
            trees, tasks = deque(itertools.islice(searches, threads)), list[Future[Any]]()
            for pairs in shots:
                tasks += [pool.submit(bent, trees[0], part) for part in np.array_split(pairs, parts) if len(part)]
                trees.popleft()
                trees.extend(itertools.islice(searches, 1))
            found = [ray for task in tasks for ray in task.result()]
        finally:
            pool.shutdown(cancel_futures=True)
        best = (found[pair] for pair in self._pair_of_ray.tolist())
        direction = slice(None, None, 1 if self._is_swapped else -1)
        return [(time, cells[direction], points[direction]) for time, cells, points in best]

    def checked(self, slowness: Any, name: str) -> HostArray:
        grid = self._grid
        if grid.mask is not None and getattr(slowness, "shape", None) == grid.shape:
            slowness = to_numpy(as_array(slowness, name))[grid.mask]  # Masked cells may hold anything.
        values = host_reals(flattened(slowness, grid.shape), name)
        if values.shape not in ((), (grid.size,)):
            raise ValueError(f"{name} must have shape ({grid.size},), one value a cell, not {values.shape}")
        if (wrong := np.flatnonzero(values <= 0)).size:
            raise ValueError(f"{name} must be positive, but {name}[{wrong[0]}] is {values.ravel()[wrong[0]]:g}")
        return np.full(grid.size, values)

    def _sensors(self, given: HostArray, name: str) -> _Sensors:
        mesh, axes = self._mesh, self._grid.ndim
        unique, of_ray = np.unique(given, return_inverse=True, axis=0)
        points = np.pad((unique - self._origin) * mesh.signs / self._unit, ((0, 0), (0, 3 - axes)))
        steps = np.array(list(itertools.product(range(-_FARTHEST_JOIN, _FARTHEST_JOIN + 1), repeat=axes)))
        cells, gaps = np.zeros((len(points), len(steps)), np.int64), np.zeros((len(points), len(steps)))
        for axis, count in enumerate(mesh.shape[:axes]):
            edges, x = mesh.edges[axis, : count + 1], points[:, axis, None]
            if (is_outside := (x < 1.5 * edges[0] - edges[1] / 2) | (x > 1.5 * edges[-1] - edges[-2] / 2)).any():
                rays = np.flatnonzero(is_outside[of_ray.ravel(), 0])
                raise RaysOutsideError(f"{name}[{rays[0]}] lies outside the grid, at {given[rays[0]].tolist()}", rays)
            near = np.clip(np.searchsorted(edges, x) - 1, 0, count - 1) + steps[:, axis]
            gaps[(near < 0) | (near >= count)], near = np.inf, np.clip(near, 0, count - 1)
            cells, gaps = cells * count + near, gaps + (x - np.clip(x, edges[near], edges[near + 1])) ** 2
        if len(mesh.columns):
            gaps[mesh.columns[cells] < 0] = np.inf
        least = gaps.min(axis=1, keepdims=True)
        if (least == np.inf).any():
            rays = np.flatnonzero(least[of_ray.ravel(), 0] == np.inf)
            raise RaysOutsideError(
                f"{name}[{rays[0]}] lies deep in masked cells, at {given[rays[0]].tolist()}, where no path reaches",
                rays,
            )
        cells = np.sort(np.where(gaps <= least + 1e-26, cells, -1), axis=1)[:, -(2**axes) :]
        return _Sensors(points, np.ascontiguousarray(cells), of_ray.ravel())
