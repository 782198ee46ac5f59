"""First arrivals as a forward problem: the grid under a survey, the model to start from, and the rays of any model."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xinv._core.protocols import HostArray
from xinv._geometry.tracer import Arrivals, Tracer
from xinv._inversion.ground import grid_for_bent_rays, ground_of, sensors_of, starting_slowness
from xinv.priors import Prior, smoothness
from xinv.tomography import Grid, Survey

_VERTICAL_WEIGHT = 0.3  # The ground is layered, so it may change faster with depth.
_WIDEST_RANGE = 30.0  # Of the logarithm of the slowness over the start. Beyond it a trial step is out of range.
_KEPT_TRACES = 2  # The last trial of a line search, and the model before it.


class Layout(NamedTuple):
    """The caller's arguments that decide the grid and the start."""

    grid: Any
    topography: Any
    start: Any
    prior: Any


class BentRays:
    """The times and their Jacobian come from one trace, which is kept."""

    def __init__(self, survey: Survey, layout: Layout) -> None:
        grid = layout.grid
        if grid is not None and (not isinstance(grid, Grid) or grid.ndim != len(survey.axes)):
            raise TypeError(f"grid must be a Grid with the survey's {len(survey.axes)} axes, not {grid!r}")
        ground = ground_of(survey, layout.topography, grid)
        is_finished = grid is not None and (grid.mask is not None or _has_size(layout.prior) or _has_size(layout.start))
        if is_finished and layout.topography is not None and layout.start is not None:
            raise ValueError("topography has no effect beside a start and a finished grid; mask the grid instead")
        grid = grid_for_bent_rays(survey, ground) if grid is None else _named(grid, survey)
        self.grid: Grid = ground.cut(grid, sensors_of(survey)) if ground and not is_finished else grid
        self._tracer = Tracer(self.grid, survey.sources, survey.receivers, is_rough=True)
        self._count = len(survey.d)
        self._latest: list[tuple[HostArray, Arrivals]] = []
        self._linearised: list[tuple[HostArray, Arrivals]] = []
        """The trace of the last Jacobian. Another one there might start from other rays, and so end on others."""

        start = layout.start(self.grid) if callable(layout.start) else layout.start
        if start is None:
            offsets = np.linalg.norm(survey.sources - survey.receivers, axis=1)
            start = starting_slowness(ground, self.grid, offsets, survey.d)
        self.start = self.checked(start, "start")

    def checked(self, slowness: Any, name: str) -> HostArray:
        """A caller's slowness, as a positive value for each cell."""
        return self._tracer.checked(slowness, name)

    def times(self, slowness: HostArray) -> HostArray:
        """The travel times, or NaN for a slowness that is out of all range."""
        if not np.abs(np.log(slowness / self.start)).max() < _WIDEST_RANGE:
            return np.full(self._count, np.nan)
        return self.traced(slowness).times

    def jacobian(self, slowness: HostArray) -> Any:
        self._linearised = [(slowness.copy(), self.traced(slowness))]
        return self._linearised[0][1].G

    def traced(self, slowness: HostArray) -> Arrivals:
        for known, arrivals in self._latest + self._linearised:
            if np.array_equal(known, slowness):
                return arrivals
        arrivals = self._tracer.trace(slowness)
        self._latest = [(slowness.copy(), arrivals), *self._latest[: _KEPT_TRACES - 1]]
        return arrivals


def default_prior(grid: Grid) -> Prior:
    """First differences over equal distances, of which the vertical ones weigh less."""
    sides = np.array([np.ptp(along) / (len(along) - 1) for along in grid.edges])
    weights = sides[0] / sides
    if grid.axes[-1] == "z":
        weights[-1] *= _VERTICAL_WEIGHT
    return smoothness(grid, weights=weights)


def _named(grid: Grid, survey: Survey) -> Grid:
    """The caller's grid with the survey's names for its axes, and with what either knows of their sense and unit."""
    known: dict[str, Any] = {}
    for fact in ("vertical", "length_unit"):
        stated = {getattr(grid, fact), getattr(survey, fact)} - {""}
        if len(stated) > 1:
            raise ValueError(f"grid and survey differ in their {fact}: {' and '.join(sorted(stated))}")
        known[fact] = stated.pop() if stated else ""
    return replace(survey, **known).grid_on(*grid.edges, mask=grid.mask)


def _has_size(value: Any) -> bool:
    """Whether a prior or a start is already made for a number of cells."""
    return value is not None and not callable(value) and not np.isscalar(value)
