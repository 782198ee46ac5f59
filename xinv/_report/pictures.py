"""Which pictures a report has, and how each is drawn. Matplotlib is imported only when one is."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xinv._core.protocols import HostArray
from xinv._geometry.mesh import Mesh
from xinv._geometry.stations import stations_of
from xinv._survey.fit import SurveyFit
from xinv._survey.inputs import ray_lengths
from xinv.tomography import Grid

WIDE = 10.0, 3.8
"""The inches of a section along a line."""

_REACH = 2  # Cells. The model is shown this far from a straight ray, and across gaps of twice that between bent ones.
_MOST_POINTS = 20_000  # More would only cover each other.
_MOST_SHOTS = 60
_LONGEST_LABEL = 60  # Characters.
_COLOURED_SHARE = 0.98  # Of the cells, where a few very fast ones would leave no colours for the others.


class Picture(NamedTuple):
    """``draw`` takes the keyword ``ax``."""

    caption: str
    draw: Callable[..., Any]


class _Map(NamedTuple):
    caption: str
    draw: Callable[..., Any]
    values: HostArray
    label: str


def label_of(fit: SurveyFit, quantity: str, words: str = "") -> str:
    """A quantity, or other words, with its unit."""
    return _with_unit(words or quantity, fit.unit_of(quantity))


def of_the_model(fit: SurveyFit) -> Iterator[Picture]:
    """Maps of the model, and of how far to trust it."""
    grid, views = _views(fit)
    is_shown = shown_cells(fit, grid)
    for view in views:
        for caption, draw, values, label in _maps(fit, is_shown):
            picture = partial(draw, grid, np.where(is_shown, values, np.nan), label=_literal(label), **view)
            yield Picture(caption, _under_the_ground(fit, picture))


def of_the_fit(fit: SurveyFit) -> Iterator[Picture]:
    """Pictures of the damping and of the residuals."""
    from xinv import plot

    if fit.paths and fit.survey:
        caption = "The measured times (dots) and the predicted ones (lines), in a colour for each shot."
        yield Picture(caption, partial(_travel_times, fit))
    if fit.tradeoff is not None:
        yield Picture("Less damping buys a better fit with a rougher model.", partial(plot.tradeoff, fit))
    caption = "The residuals, and the curve that they follow if the errors are normal."
    yield Picture(caption, partial(plot.residuals, fit, sigma=fit.sigma))
    if fit.survey:
        caption = "A trend with the length of the rays is something that the model misses."
        yield Picture(caption, partial(_residuals_by_length, fit))


def of_the_survey(fit: SurveyFit) -> Iterator[Picture]:
    """Pictures of what the data can see."""
    from xinv import plot

    grid, views = _views(fit)
    survey = fit.survey
    if survey and grid.ndim > 1:
        ends = {"sources": survey.sources, "receivers": survey.receivers, "major": survey.major}
        rays = {"paths": fit.paths} if fit.paths else ends
        caption = f"The {len(survey.d)} rays, or an even sample if they are too many to draw."
        yield Picture(caption, _under_the_ground(fit, partial(plot.rays, grid, **rays, **views[0])))
    if fit.hits is not None:
        draw = partial(plot.coverage, grid, fit.hits, **views[0])
        yield Picture("The data that touch each cell.", _under_the_ground(fit, draw))
    if fit.diagnosis:
        caption = " ".join(["The Picard plot.", *str(fit.diagnosis).splitlines()])
        yield Picture(caption, partial(plot.picard, fit.diagnosis))


def shown_cells(fit: SurveyFit, grid: Grid | Mesh) -> HostArray:
    """Whether each cell is near straight rays, or lies among bent ones."""
    from scipy.ndimage import binary_fill_holes, maximum_filter, minimum_filter

    if fit.hits is None or grid.ndim == 1 or isinstance(grid, Mesh):
        return np.ones(grid.size, bool)
    hits = grid.unravel(fit.hits.astype(float))
    width = 2 * _REACH + 1
    if not fit.paths:
        return np.asarray(grid.ravel(maximum_filter(hits > 0, width, mode="constant")))
    # The air counts as covered, so that gaps just under the surface close too.
    is_covered = hits != 0
    closed = minimum_filter(maximum_filter(is_covered, width, mode="nearest"), width, mode="nearest")
    return np.asarray(grid.ravel(binary_fill_holes(closed)))


def _maps(fit: SurveyFit, is_shown: HostArray) -> Iterator[_Map]:
    from xinv import plot

    caption = "The model, real part." if fit.model.dtype.kind == "c" else "The model."
    if not is_shown.all():
        caption += " Grey is where no ray goes." if fit.paths else " Grey is far from all data."
    velocity = fit.velocity
    if velocity is None or not np.any(fit.model > 0):
        quantity = "slowness" if fit.survey else "model"
        slopes = np.ones(len(is_shown))
        yield _Map(caption, plot.model, fit.model.real, label_of(fit, quantity))
    else:
        quantity = "velocity"
        slopes = velocity**2
        yield _map_of_velocity(caption, velocity, is_shown, label_of(fit, quantity))

    if fit.posterior_std:
        caption = f"How far each cell's {quantity} may be from the truth."
        label = label_of(fit, quantity, "posterior standard deviation")
        yield _Map(caption, plot.errors, slopes * fit.posterior_std.value, label)
    if fit.resolution:
        caption = "How much of each cell's true value the model gives back."
        yield _Map(caption, plot.errors, fit.resolution.value, "resolution")
    if fit.checkerboard:
        draw = partial(plot.model, cmap="RdBu", vmin=-1, vmax=1)
        label = "share of the amplitude"
        yield _Map("A checkerboard, to test the survey with.", draw, fit.checkerboard.pattern, label)
        yield _Map("What this fit gives back of it, without noise.", draw, fit.checkerboard.recovered, label)


def _map_of_velocity(caption: str, velocity: HostArray, is_shown: HostArray, label: str) -> _Map:
    from xinv import plot

    if np.isnan(velocity[is_shown]).any():
        caption += " Grey also marks a slowness that is not positive."
    shown = velocity[is_shown & (velocity > 0)]
    top = np.quantile(shown, _COLOURED_SHARE) if shown.size else np.inf
    if shown.size and shown.max() > 2 * top:
        caption += " The colours stop short of the fastest cells."
        return _Map(caption, partial(plot.model, vmax=top), velocity, label)
    return _Map(caption, plot.model, velocity, label)


def _views(fit: SurveyFit) -> tuple[Grid | Mesh, list[dict[str, Any]]]:
    """The grid to draw on, and the keywords for each map of it."""
    grid = fit.grid
    if grid is None:
        return Grid(np.arange(len(fit.model) + 1) - 0.5), [{"names": ["index"]}]
    if grid.axes == ("lat", "lon"):
        return grid, [{}]
    words = [f"{grid.vertical} z".strip() if axis == "z" else axis for axis in grid.axes]
    unit = fit.survey.length_unit if fit.survey else grid.length_unit
    names = [_literal(_with_unit(word, unit)) for word in words]
    if grid.ndim < 3:
        return grid, [{"names": names}]
    shape = fit.finest_grid.shape if fit.finest_grid else ()
    cut_axes = [shape.index(1)] if 1 in shape else [2, 1, 0]
    return grid, [{"names": names, "axis": axis} for axis in cut_axes]


def _under_the_ground(fit: SurveyFit, draw: Callable[..., Any]) -> Callable[..., Any]:
    """A section along a line gets its topography, and the width of the page."""
    ground = fit.ground if fit.paths and fit.grid and fit.grid.ndim == 2 else None
    if ground is None:
        return draw

    def section(ax: Any) -> None:
        ax.figure.set_size_inches(WIDE)
        draw(ax=ax)
        if ground.up < 0 and not ax.yaxis_inverted():
            ax.invert_yaxis()
        x, z = ground.points[np.argsort(ground.points[:, 0])].T
        low, high = ax.get_ylim()
        sky = high + 0.03 * (high - low)
        ax.fill_between(x, z, sky, color="white", linewidth=0)
        ax.plot(x, z, color="0.1", linewidth=1.2)
        ax.set_ylim(low, sky)

    return section


def _travel_times(fit: SurveyFit, ax: Any) -> None:
    """Against the place along a line, or else against the distance from the shot."""
    from matplotlib import colormaps

    survey = fit.survey
    assert survey is not None
    assert fit.d is not None
    is_line = len(survey.axes) == 2 and fit.ground is not None
    shots = stations_of(survey.sources, survey.source_labels)
    count = len(shots.first_rays)
    x = survey.receivers[:, 0] if is_line else ray_lengths(survey, None)
    predicted = fit.d - fit.residuals
    ax.figure.set_size_inches(WIDE)
    for shot in range(0, count, count // _MOST_SHOTS + 1):
        rays = np.flatnonzero(shots.of_ray == shot)
        colour = colormaps["tab20"](shot % 20)
        ax.plot(x[rays], fit.d[rays], ".", color=colour, markersize=4)
        places = x[rays]
        times = predicted[rays]
        if is_line:  # Both branches start at the shot.
            places = np.append(places, survey.sources[shots.first_rays[shot], 0])
            times = np.append(times, 0)
        order = np.argsort(places)
        ax.plot(places[order], times[order], color=colour, linewidth=1)
    ax.set(
        xlabel=_literal(_with_unit("x" if is_line else "distance from the shot", survey.length_unit)),
        ylabel=_literal(_with_unit("time", survey.slowness_unit.partition("/")[0])),
    )


def _residuals_by_length(fit: SurveyFit, ax: Any) -> None:
    assert fit.survey is not None
    values = fit.residuals if fit.sigma is None else fit.residuals / fit.sigma
    step = len(values) // _MOST_POINTS + 1
    lengths = ray_lengths(fit.survey, fit.grid)
    ax.plot(lengths[::step], values[::step], ".", markersize=2 if len(values) > 1000 else 4, alpha=0.5)
    ax.axhline(0, color="0.2", linewidth=0.8)
    ax.set(
        xlabel=_literal(_with_unit("ray length", fit.survey.length_unit)),
        ylabel="residual" if fit.sigma is None else "residual / sigma",
    )


def _with_unit(words: str, unit: str) -> str:
    return f"{words} ({unit})" if unit else words


def _literal(text: str) -> str:
    """Matplotlib would take what lies between two dollar signs for a formula."""
    return "".join(filter(str.isprintable, text[:_LONGEST_LABEL])).replace("\\", "/").replace("$", r"\$")
