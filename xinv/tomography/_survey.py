"""Rays with their data, and a grid that suits them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xinv._core.checks import real_number
from xinv._core.protocols import HostArray
from xinv._geometry.arcs import Arcs, checked_major, distances
from xinv._geometry.limits import check_cell_count
from xinv._operators.base import Operator
from xinv._operators.norms import reciprocal
from xinv.tomography._grid import Grid
from xinv.tomography._rays import ray_matrix, weighted_rays
from xinv.tomography._sphere import SphericalGrid

_FEWEST_CELLS, _MOST_CELLS = 64, (200, 20_000, 20_000)
_ROUND = np.array([1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10])


@dataclass(frozen=True, eq=False)
class Survey:
    """Rays and what was measured along them, as `xinv.read_survey` returns them.

    Attributes
    ----------
    sources, receivers : numpy.ndarray of shape (rays, axes)
        The two ends.
    d : numpy.ndarray
        The travel time along each ray, or if `averaged`, its mean slowness.
    sigma : numpy.ndarray or None
        The standard deviation of each datum.
    axes : tuple of str
        Some of "x", "y" and "z", or else "lat" and "lon".
    averaged : bool
        Whether the data are means along the rays.
    length_unit, slowness_unit : str
        As far as the table's header tells them.
    unused : tuple of str
        The names of the table's other columns.
    measured : {"time", "slowness", "velocity"}
        What the table held.
    vertical : {"depth", "elevation", ""}
        Whether z grows downwards or upwards, if the table tells.
    source_labels, receiver_labels : numpy.ndarray of str, or None
        The names of each ray's ends, if the table has them.
    rays : {"bent", "straight", ""}
        Those that `xinv.invert_survey` takes by default. They are "bent" for a ``.sgt`` file.
    major : boolean numpy.ndarray or None
        Whether each ray goes the long way round the globe, if the table tells.

    Examples
    --------
    >>> import numpy as np, xinv
    >>> survey = xinv.tomography.Survey(np.array([[0.0, 0]]), np.array([[4.0, 2]]), np.ones(1), None, ("x", "z"))
    >>> survey.matrix(survey.grid(2)).toarray().round(3)
    array([[2.236, 2.236]])
    """

    sources: HostArray = field(repr=False)
    receivers: HostArray = field(repr=False)
    d: HostArray = field(repr=False)
    sigma: HostArray | None = field(repr=False)
    axes: tuple[str, ...]
    averaged: bool = False
    length_unit: str = ""
    slowness_unit: str = ""
    unused: tuple[str, ...] = ()
    measured: str = "time"
    vertical: str = ""
    source_labels: HostArray | None = field(default=None, repr=False)
    receiver_labels: HostArray | None = field(default=None, repr=False)
    rays: str = field(default="", repr=False)
    major: HostArray | None = field(default=None, repr=False)

    def grid(self, cell: float | None = None) -> Grid:
        """A grid that holds every ray, with cells of this side. By default it has about a cell a ray, up to 20,000."""
        geographic = self.axes == ("lat", "lon")
        low, high = self._box_on_sphere() if geographic else self._box()
        spans = high - low
        if cell is None:
            cell = _round_side(spans, len(self.d))
        elif not real_number(cell, "cell"):
            raise ValueError("cell must be positive")
        counts = np.maximum(np.ceil(spans / cell - 1e-9), 1)
        check_cell_count(counts, f"the rays span {spans}, so cell={cell:g}")
        margins = np.maximum(counts * cell - spans, 0) / 2
        low, high = low - margins, high + margins
        if geographic:
            low[0], high[0], high[1] = max(low[0], -90), min(high[0], 90), min(high[1], low[1] + 360)
        edges = [np.linspace(first, last, int(count) + 1) for first, last, count in zip(low, high, counts, strict=True)]
        return self.grid_on(*edges)

    def grid_on(self, *edges: Any, mask: Any = None) -> Grid:
        """A grid with these edges and this mask, and with the names, the sense and the unit of the survey's axes."""
        if len(edges) != len(self.axes):
            raise ValueError(f"edges must be given for each of the survey's axes, {', '.join(self.axes)}")
        if self.axes == ("lat", "lon"):
            return SphericalGrid(*edges, mask=mask)
        vertical = self.vertical if "z" in self.axes else ""
        return Grid(*edges, mask=mask, axes=self.axes, vertical=vertical, length_unit=self.length_unit)

    def matrix(self, grid: Grid, rays: slice = slice(None), *, clip: bool = False) -> Any:
        """The matrix that maps the slowness of the cells to ``d``, or to these of its rows, as from `ray_matrix`."""
        sources, receivers = self._ends(grid, rays)
        major = checked_major(self.major, len(self.sources))[rays]
        G = ray_matrix(grid, sources, receivers, major=major, clip=clip)
        if self.averaged:
            G.data /= np.repeat(distances(sources, receivers, getattr(grid, "radius", None), major), np.diff(G.indptr))
        return G

    def operator(self, grid: Grid, rays: slice = slice(None), *, clip: bool = False) -> Operator:
        """The same as `matrix`, but with nothing stored, as from `ray_operator`."""
        ends = self._ends(grid, rays)
        return weighted_rays(grid, *ends, reciprocal(distances(*ends, None), 1.0) if self.averaged else None, clip=clip)

    def _ends(self, grid: Grid, rays: slice) -> tuple[HostArray, HostArray]:
        if isinstance(grid, SphericalGrid) != (self.axes == ("lat", "lon")):
            raise TypeError("grid must be a SphericalGrid if, and only if, the survey is in latitude and longitude")
        return self.sources[rays], self.receivers[rays]

    def _box(self) -> tuple[HostArray, HostArray]:
        points = np.vstack([self.sources, self.receivers])
        return points.min(axis=0), points.max(axis=0)

    def _box_on_sphere(self) -> tuple[HostArray, HostArray]:
        """Arcs bulge towards the poles. In longitude the box leaves out the widest gap that no arc crosses."""
        major = checked_major(self.major, len(self.sources))
        heights = Arcs(self.sources, self.receivers, major).heights()[2:]
        south, north = (np.degrees(np.arcsin(np.clip(z, -1, 1))) for z in heights)
        turns = (self.receivers[:, 1] - self.sources[:, 1] + 180) % 360 - 180
        wests = (self.sources[:, 1] + np.minimum(turns, 0) + 180) % 360 - 180
        order = np.argsort(wests)
        wests, easts = wests[order], np.maximum.accumulate((wests + np.abs(turns))[order])
        gaps = wests - np.maximum(np.append(-np.inf, easts[:-1]), easts[-1] - 360)
        west, gap = (wests[gaps.argmax()], gaps.max()) if gaps.max() > 0 and not major.any() else (-180.0, 0.0)
        return np.array([south.min(), west]), np.array([north.max(), west + 360 - gap])


def _round_side(spans: HostArray, rays: int) -> float:
    """An axis that is thinner than a cell gets one cell, and leaves the rest to the others."""
    wide = np.sort(spans[spans > 0])
    if not wide.size:
        raise ValueError("all the sources and receivers lie at one point")
    while wide[0] < (
        side := (wide.prod() / np.clip(rays, _FEWEST_CELLS, _MOST_CELLS[len(wide) - 1])) ** (1 / len(wide))
    ):
        wide = wide[1:]
    sides = 10 ** np.floor(np.log10(side)) * _ROUND
    return float(sides[np.argmax(sides >= side * (1 - 1e-9))])
