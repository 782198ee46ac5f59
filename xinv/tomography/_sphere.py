"""Latitude-longitude grids, and great circles on them."""

from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.checks import real_number
from xinv._core.protocols import HostArray
from xinv._geometry.arcs import Arcs
from xinv.tomography._grid import Grid

_ON_EDGE = 1e-10  # In degrees.
_SLIVER = 1e-13  # In radians.
_TESTS_AT_ONCE = 1_000_000


class SphericalGrid(Grid):
    """A `Grid` of latitude and longitude, in degrees, on which rays follow great circles.

    Lengths and areas are in the units of the radius. If it goes all the way round, every prior joins its east and
    west borders.

    Parameters
    ----------
    latitudes, longitudes : array
        The cell edges. Longitudes may span up to 360 degrees from any start, such as 170 to 200.
    mask : boolean array, optional
        As for `Grid`.
    radius : float, default 6371
        By default the Earth's, in km.
    true_distances : bool, default False
        Let priors measure it in the units of the radius, and weigh each cell by its true area. A covariance then
        follows great circles. Otherwise priors measure it in degrees.

    Examples
    --------
    >>> from xinv.tomography import SphericalGrid, ray_matrix
    >>> grid = SphericalGrid([-5, 5], [170, 180, 200])
    >>> ray_matrix(grid, [[0, 175]], [[0, -165]]).toarray().round()
    array([[ 556., 1668.]])
    """

    _axes = ("lat", "lon")
    true_distances = False  # For a grid that an earlier release pickled.

    def __init__(
        self, latitudes: Any, longitudes: Any, *, mask: Any = None, radius: float = 6371.0, true_distances: bool = False
    ) -> None:
        super().__init__(latitudes, longitudes, mask=mask)
        check_latitudes(self.edges[0], "latitudes")
        if np.ptp(self.edges[1]) > 360 + _ON_EDGE:
            raise ValueError(f"longitudes must span at most 360 degrees, not {np.ptp(self.edges[1]):g}")
        self.radius = real_number(radius, "radius")
        self.true_distances = bool(true_distances)
        if not self.radius:
            raise ValueError("radius must be positive")

    @property
    def volumes(self) -> HostArray:
        """The area of each cell in the model."""
        latitudes, longitudes = map(np.radians, self.edges)
        return self.radius**2 * self.ravel(np.abs(np.outer(np.diff(np.sin(latitudes)), np.diff(longitudes))))

    def wraps(self, axis: int) -> bool:
        return bool(axis == 1 and self.shape[1] > 2 and np.ptp(self.edges[1]) >= 360 - _ON_EDGE)

    def sides(self) -> HostArray:
        heights = self.radius * np.radians(super().sides()[:, 0])
        return np.stack([heights, self.volumes / heights], axis=1)

    def distances_from(self, index: int) -> HostArray:
        centers = self.centers
        return self.radius * Arcs(centers[[index]], centers).angles


def check_latitudes(latitudes: HostArray, name: str) -> None:
    """Refuse what is most likely a longitude."""
    if (wrong := np.flatnonzero(np.abs(latitudes) > 90 + _ON_EDGE)).size:
        raise ValueError(
            f"{name}[{wrong[0]}] has the latitude {latitudes[wrong[0]]:g}; latitude comes first, in degrees"
        )


def great_circles(grid: SphericalGrid, starts: HostArray, ends: HostArray) -> tuple[Any, HostArray]:
    """The length of each arc in each cell, and its whole length."""
    count, blocks, angles = max(_TESTS_AT_ONCE // sum(grid.shape), 1), [], []
    for first in range(0, max(len(starts), 1), count):
        arcs = Arcs(starts[first : first + count], ends[first : first + count])
        if (opposite := np.flatnonzero(arcs.angles > np.pi - 1e-9)).size:
            ray = first + opposite[0]
            raise ValueError(f"the ends {starts[ray]} and {ends[ray]} are antipodes, which no one great circle joins")
        blocks.append(_in_cells(grid, arcs))
        angles.append(arcs.angles)
    return scipy.sparse.vstack(blocks, format="csr"), grid.radius * np.concatenate(angles)


def _in_cells(grid: SphericalGrid, arcs: Arcs) -> Any:
    """Cut each arc wherever it crosses an edge. The middle of each piece then tells its cell."""
    every, (parallels, meridians) = np.arange(len(arcs.angles)), map(np.radians, grid.edges)
    cuts = [(every, np.zeros(len(every))), (every, arcs.angles)]

    normals = np.stack([-np.sin(meridians), np.cos(meridians), np.zeros(len(meridians))])
    at_start = arcs.starts @ normals
    rays, edges = np.nonzero(at_start * (arcs.ends @ normals) < 0)
    slopes = np.sum(arcs.tangents[rays] * normals.T[edges], axis=1)
    cuts.append((rays, np.arctan2(-at_start[rays, edges], slopes) % np.pi))

    (reach, phase, low, high), levels = arcs.heights(), np.sin(parallels)
    rays, edges = np.nonzero((low[:, None] < levels) & (levels < high[:, None]))
    offsets = np.arccos(np.clip(levels[edges] / reach[rays], -1, 1))
    cuts += [(rays, (phase[rays] + sign * offsets) % (2 * np.pi)) for sign in (-1, 1)]

    rays, t = (np.concatenate(part) for part in zip(*cuts, strict=True))
    rays, t = (part[t <= arcs.angles[rays]] for part in (rays, t))
    order = np.lexsort((t, rays))
    rays, t = rays[order], t[order]
    pieces = np.flatnonzero((rays[1:] == rays[:-1]) & (np.diff(t) > _SLIVER))
    rays, angles = rays[pieces], np.diff(t)[pieces]
    latitudes, longitudes = arcs.places(rays, t[pieces] + angles / 2)
    west = grid.edges[1].min() - _ON_EDGE
    rows, columns = _cells_at(grid.edges[0], latitudes), _cells_at(grid.edges[1], west + (longitudes - west) % 360)
    cells = np.where((rows >= 0) & (columns >= 0), grid._columns()[rows * grid.shape[1] + columns], -1)
    inside, index = cells >= 0, np.int32 if grid.size < 2**31 else np.int64
    entries = grid.radius * angles[inside], (rays[inside].astype(index), cells[inside].astype(index))
    return scipy.sparse.csr_array(entries, shape=(len(every), grid.size))


def _cells_at(edges: HostArray, positions: HostArray) -> HostArray:
    """The cell at each position, or -1. An inner edge belongs to the cell of the greater index."""
    sign = np.sign(edges[1] - edges[0])
    cells = np.searchsorted(sign * edges[:-1], sign * positions + _ON_EDGE, "right") - 1
    return np.where(sign * positions <= sign * edges[-1] + _ON_EDGE, cells, -1)
