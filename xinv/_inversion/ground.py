"""The ground under a survey's sensors: its surface, a grid beneath that, and a model to start from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xinv._core.checks import host_reals, real_number
from xinv._core.protocols import HostArray
from xinv._geometry.limits import check_cell_count
from xinv.tomography import Grid, Survey

_DEPTH = 0.4  # Of the longest offset. First arrivals seldom dive further.
_GROWTH = 1.1  # From a layer's thickness to the next one's, below the lowest ground.
_MOST_COLUMNS = {2: 300, 3: 1600}
_MOST_EVEN_LAYERS = 40
_MOST_BURIED = 0.2  # Of the sensors.
_REFINEMENT, _MOST_REFINED = 4, 2500  # A box of up to this many cells may get that many times more.


@dataclass(frozen=True)
class Ground:
    """Points on the surface, with the vertical coordinate last. ``up`` is 1 for an elevation, and -1 for a depth."""

    points: HostArray
    up: int

    def height(self, places: HostArray) -> HostArray:
        """Upwards. It is linear between the points, and level beyond them."""
        from scipy.interpolate import griddata
        from scipy.spatial import QhullError

        known, heights = self.points[:, :-1], self.up * self.points[:, -1]
        if known.shape[1] == 1:
            order = np.argsort(known[:, 0])
            return np.interp(places[:, 0], known[order, 0], heights[order])
        nearest = griddata(known, heights, places, "nearest")
        try:
            return np.where(np.isnan(linear := griddata(known, heights, places, rescale=True)), nearest, linear)
        except (QhullError, ValueError):  # The points lie on one line.
            return nearest

    def depth(self, points: HostArray) -> HostArray:
        """Below the surface."""
        return self.height(points[:, :-1]) - self.up * points[:, -1]

    def cut(self, grid: Grid, sensors: HostArray) -> Grid:
        """Without the cells whose centres lie in the air. On a steep slope, each sensor's column reaches up to it."""
        mask = (self.depth(grid.centers) >= 0).reshape(grid.shape)
        columns = tuple(
            np.clip(np.digitize(x, edges) - 1, 0, len(edges) - 2)
            for x, edges in zip(sensors.T[:-1], grid.edges, strict=False)
        )
        tops = np.maximum(self.up * grid.edges[-1][:-1], self.up * grid.edges[-1][1:])
        np.logical_or.at(mask, columns, tops <= self.up * sensors[:, -1:])
        if not mask.any():
            raise ValueError("grid lies wholly above the ground; check whether z is a depth or an elevation")
        return grid if mask.all() else grid.masked(mask)


def sensors_of(survey: Survey) -> HostArray:
    """The distinct ends."""
    return np.unique(np.vstack([np.unique(ends, axis=0) for ends in (survey.sources, survey.receivers)]), axis=0)


def ground_of(survey: Survey, topography: Any = None, grid: Grid | None = None) -> Ground | None:
    """The given surface, or the one that the sensors lie on, if they do."""
    sensors = sensors_of(survey)
    if vertical := survey.vertical or (grid and grid.vertical):
        up = -1 if vertical == "depth" else 1
    else:  # The ground is on the side where the grid reaches further.
        up = -1 if grid is not None and (grid.edges[-1].min() + grid.edges[-1].max()) / 2 > sensors[:, -1].mean() else 1
    if topography is not None:
        points = host_reals(topography, "topography")
        if points.ndim != 2 or points.shape[1] != sensors.shape[1] or not len(points):
            raise ValueError(f"topography must have shape (points, {sensors.shape[1]}), not {points.shape}")
        return Ground(points, up)
    if survey.axes[-1] != "z" or len(survey.axes) < 2:
        return None
    ordered = sensors[np.argsort(-up * sensors[:, -1], kind="stable")]
    ground = Ground(ordered[np.unique(ordered[:, :-1], True, axis=0)[1]], up)
    if len(ground.points) < 3:
        return None
    gaps, neighbours = _nearest(ground.points[:, :-1])
    is_gentle = np.median(np.abs(ground.points[:, -1] - ground.points[neighbours, -1]) / gaps) < 1
    return ground if is_gentle and np.mean(ground.depth(sensors) > np.median(gaps)) <= _MOST_BURIED else None


def _nearest(places: HostArray) -> tuple[HostArray, HostArray]:
    from scipy.spatial import KDTree

    gaps, neighbours = KDTree(places).query(places, [2])
    return gaps[:, 0], neighbours[:, 0]


def grid_for_bent_rays(survey: Survey, ground: Ground | None, cell: float | None = None) -> Grid:
    """A grid under the ground or, without one, a box about the sensors."""
    if cell is not None and not real_number(cell, "cell"):
        raise ValueError("cell must be positive")
    if ground:
        return _grid_under(ground, survey, cell)
    box = survey.grid(cell)
    if cell is not None or box.size > _MOST_REFINED:
        return box
    # Bent rays need cells finer than the sensors' spacing, or no model can put an interface where the times want it.
    side = abs(box.edges[0][1] - box.edges[0][0])
    wanted = np.median(_nearest(sensors_of(survey))[0]) / 2
    return survey.grid(np.clip(wanted, side / _REFINEMENT ** (1 / box.ndim), side))


def _grid_under(ground: Ground, survey: Survey, cell: float | None) -> Grid:
    """Columns of half the sensors' spacing, and layers of half that, which thicken below the lowest ground."""
    sensors, offsets = sensors_of(survey), np.linalg.norm(survey.sources - survey.receivers, axis=1)
    low, spans, axes = sensors.min(axis=0)[:-1], np.ptp(sensors, axis=0)[:-1], sensors.shape[1]
    if cell is None:
        places = max((np.unique(ends[:, :-1], axis=0) for ends in (survey.sources, survey.receivers)), key=len)
        spacing, wide = np.median(_nearest(places)[0]) if len(places) > 1 else offsets.max() / 10, spans[spans > 0]
        cell = max(spacing / 2, (wide.prod() / _MOST_COLUMNS[axes]) ** (1 / len(wide)) if len(wide) else 0)
    counts = np.maximum(np.ceil(spans / cell - 1e-9), 1)
    # Each column has at least the layers that, as they thicken, reach the depth of the rays.
    layers = np.log1p(_DEPTH * offsets.max() * (_GROWTH - 1) / cell) / np.log(_GROWTH)
    check_cell_count([*counts, max(layers, 1)], f"the sensors span {spans}, so cell={cell:g}")
    low = low - (counts * cell - spans) / 2
    edges = [first + cell * np.arange(int(count) + 1) for first, count in zip(low, counts, strict=True)]
    heights = np.append(ground.height(Grid(*edges).centers), ground.height(sensors[:, :-1]))
    top, bottom = max(heights.max(), (ground.up * sensors[:, -1]).max()), heights.min() - _DEPTH * offsets.max()
    levels, thickness = [top], max(cell / (2 if axes == 2 else 1.5), np.ptp(heights) / _MOST_EVEN_LAYERS)
    while levels[-1] > min(bottom, (ground.up * sensors[:, -1]).min()) or len(levels) < 3:
        thickness *= _GROWTH if levels[-1] < heights.min() else 1
        levels.append(levels[-1] - thickness)
    return survey.grid_on(*edges, np.sort(ground.up * np.array(levels)))


def starting_slowness(ground: Ground | None, grid: Grid, offsets: HostArray, times: HostArray) -> HostArray:
    """Of the velocity that rises linearly with depth and fits the times best. Without a surface it is uniform."""
    from scipy.optimize import least_squares

    if not (usable := (offsets > 0) & (times > 0)).any():
        raise ValueError("survey has no ray with a positive length and time")
    x, t, reach = offsets[usable], times[usable], offsets.max()
    slowness = np.median(t / x)
    if ground is None:
        return np.full(grid.size, slowness)

    def misfits(logarithms: HostArray) -> HostArray:
        """In a velocity ``v (1 + k z)``, rays are arcs of circles."""
        v, k = np.exp(logarithms) / [slowness, reach]
        return np.log(2 * np.arcsinh(k * x / 2) / (k * v * t))

    found = least_squares(misfits, [-0.5, 2.0], bounds=([-4, -1], [2, 6]), loss="soft_l1", f_scale=0.1).x
    v, k = np.exp(found) / [slowness, reach]
    return 1 / (v * (1 + k * np.maximum(ground.depth(grid.centers), 0)))
