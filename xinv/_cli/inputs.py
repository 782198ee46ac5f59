"""From the files and options of ``xinv invert`` to the arguments of `xinv.invert`."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np

from xinv import priors
from xinv._cli.memory import STORED_ENTRY, check_file, gigabytes, is_short, load_matrix, ray_entries
from xinv._core.arcs import distances
from xinv._core.cells import axis_names, masked
from xinv._core.checks import host_vector
from xinv._core.protocols import HostArray
from xinv._core.ranks import Ranks
from xinv._core.space import host_space
from xinv._inversion.ground import grid_under, ground_of
from xinv._io.columns import Columns
from xinv._io.picks import name_repeats
from xinv._io.readers import read_vector, table_text
from xinv._io.surveys import read_data, read_picks, stated_unit
from xinv._io.units import SHARES, common_unit
from xinv._objective.data import checked_sigma
from xinv.tomography import Grid, SphericalGrid, Survey
from xinv_cpu import machine

_BYTES_A_DATUM, _BYTES_A_CELL = 300, 500
_BYTES_A_BENT_CELL = 4000, 8000  # In 2-D and in 3-D.
_COMFORTABLE = 1 / 3  # Of the free memory.


@dataclass
class Inputs:
    """``G`` holds the rows that ``mine`` picks, or None until bent rays are fitted. ``d`` and ``sigma`` are whole."""

    G: Any
    d: HostArray
    sigma: HostArray | None
    mine: slice
    grid: Grid | None
    survey: Survey | None
    error_factor: float = 1.0
    """By which ``sigma`` has been multiplied since it was stated."""
    paths: list[HostArray] | None = None
    """Of bent rays."""

    @property
    def own_sigma(self) -> HostArray | None:
        return None if self.sigma is None else self.sigma[self.mine]

    @property
    def axes(self) -> tuple[str, ...]:
        return self.survey.axes if self.survey else axis_names(self.grid) if self.grid else ()

    @property
    def vertical(self) -> str:
        """Where the table does not say, a z that is never negative is most likely a depth."""
        if self.survey and self.survey.vertical:
            return self.survey.vertical
        if self.paths and self.survey and (ground := ground_of(self.survey, None, self.grid)):
            return "depth" if ground.up < 0 else "elevation"
        return "depth" if self.grid and self.axes[-1] == "z" and self.grid.edges[-1][1:].min() > 0 else ""

    @property
    def lengths(self) -> HostArray:
        """Of a survey's rays."""
        assert self.survey is not None
        return distances(self.survey.sources, self.survey.receivers, getattr(self.grid, "radius", None))

    @property
    def quantity(self) -> str:
        return "slowness" if self.survey else "model"


def load(
    files: tuple[Path, ...],
    columns: tuple[str, ...],
    sigma: str | None,
    cell: float | None,
    axes: str | None,
    mask: Path | None,
    sources: Path | None,
    receivers: Path | None,
    store: bool | None,
    rays: str | None,
    ranks: Ranks | None,
) -> Inputs:
    """Every rank reads the files, but traces only its own rays."""
    if wrong := [pair for pair in columns if "=" not in pair]:
        raise ValueError(f"--column takes ROLE=NAME, as in time=pick, not {wrong[0]!r}")
    if cell is not None and (axes or len(files) > 1):
        raise ValueError("--cell sizes the grid about a survey's rays, so it cannot go with --grid or with a matrix")
    roles = {role.strip().lower(): name.strip() for role, name in (pair.split("=", 1) for pair in columns)}
    if (store is not None or rays) and len(files) > 1:
        raise ValueError("--rays, --store and --no-store apply to a survey, so they cannot go with a matrix")
    check_file(files[-1])
    if len(files) == 1:
        survey, table, unit, is_sgt = read_picks(files[0], roles, sources, receivers)
        d, errors = survey.d, survey.sigma
        rays = rays or ("bent" if is_sgt else "straight")
        if ranks is None or ranks.rank == 0:
            name_repeats(survey, table)
            if rays == "straight":
                _doubt_straight_rays(survey)
    elif sources or receivers:
        raise ValueError("--sources and --receivers place the ends of a survey's rays, so they cannot go with a matrix")
    else:
        survey, (d, errors, unit) = None, read_data(files[1], roles)
    if sigma is not None:
        errors = _errors(sigma, d, unit, is_inverted=survey is not None and survey.measured == "velocity")
    rank, size = (ranks.rank, ranks.size) if ranks else (0, 1)
    mine = slice(len(d) * rank // size, len(d) * (rank + 1) // size)
    grid = _grid(axes, survey) if axes else _own_grid(survey, cell, rays == "bent") if survey else None
    if mask:
        if grid is None:
            raise ValueError("--mask needs --grid")
        grid = masked(grid, _mask(mask, grid))
    if survey and grid:
        if rays == "bent":
            is_short(_BYTES_A_BENT_CELL[grid.ndim > 2] * grid.size, "the network of bent rays", "take larger cells")
        return Inputs(
            None if rays == "bent" else _rays(survey, grid, mine, store, ranks), d, errors, mine, grid, survey
        )
    G = load_matrix(files[0])
    if G.shape[0] != len(d):
        raise ValueError(f"{files[1]} has {len(d)} rows, but {files[0]} has {G.shape[0]}")
    if grid and grid.size != G.shape[1]:
        raise ValueError(f"--grid has {grid.size} cells, but {files[0]} has {G.shape[1]} columns")
    return Inputs(G[mine] if ranks else G, d, errors, mine, grid, None)


def _own_grid(survey: Survey, cell: float | None, is_bent: bool) -> Grid:
    box = survey.grid(cell)
    ground = ground_of(survey) if is_bent and survey.axes != ("lat", "lon") else None
    return grid_under(ground, survey, cell) if ground else box


def _rays(survey: Survey, grid: Grid, mine: slice, store: bool | None, ranks: Ranks | None) -> Any:
    """The matrix, or an operator if that would take much of the memory."""
    vectors = _BYTES_A_DATUM * (mine.stop - mine.start) + _BYTES_A_CELL * grid.size
    is_short(vectors, f"a fit of {len(survey.d):,} data to {grid.size:,} cells", "take larger cells, or fewer data")
    if isinstance(grid, SphericalGrid) and store is False:
        raise ValueError("--no-store needs straight rays, but these follow great circles")
    needed, free = 0.0 if store is False else STORED_ENTRY * ray_entries(survey, grid, mine), machine.free_bytes()
    if store is None and not isinstance(grid, SphericalGrid):
        is_tight = needed > _COMFORTABLE * (free - vectors)
        store = not (ranks.any(is_tight) if ranks else is_tight)
        if not store and (ranks is None or ranks.rank == 0):
            click.echo(
                f"The rays are traced in each product, since their matrix would take about {gigabytes(needed)} "
                f"and {gigabytes(free)} is free."
            )
    if store is False:
        return survey.operator(grid, mine)
    is_short(needed, "the matrix of the rays", "take larger cells, or fewer data")
    return survey.matrix(grid, mine)


def _errors(option: str, d: HostArray, unit: str, *, is_inverted: bool) -> HostArray:
    """``--sigma`` means what a column would. It is in the unit of what was measured, of which d may be the inverse."""
    absolute, plus, relative = option.rpartition("+")
    if plus and is_number(absolute) and relative.endswith("%") and is_number(relative[:-1]):
        return np.sum([_errors(part, d, unit, is_inverted=is_inverted) for part in (absolute, relative)], axis=0)
    if option.endswith("%") and is_number(option[:-1]):
        option, own = option[:-1], "%"
    else:
        own = "" if is_number(option) else stated_unit(option)
    values = np.asarray(checked_sigma(number_or_file(option, "--sigma", len(d)), host_space(len(d)))[0])
    if own in SHARES and own != unit:
        return SHARES[own] * values * np.abs(d)
    common_unit({"the data": unit, "their errors": own}, f"--sigma {option}")
    return values * d**2 if is_inverted else values


def _doubt_straight_rays(survey: Survey) -> None:
    if survey.axes == ("x", "z") and ground_of(survey):
        warnings.warn(
            "the sensors lie along one surface, as on a refraction line; these rays are straight, "
            "so the model says nothing of the ground below. Use bent rays: --rays bent",
            stacklevel=1,
        )


def is_number(text: str) -> bool:
    """Whether an option's value is one, rather than a name."""
    try:
        float(text)
    except ValueError:
        return False
    return True


def number_or_file(text: str, option: str, length: int) -> HostArray:
    """A value for each of ``length`` things."""
    if is_number(text):
        return host_vector(float(text), option, length, allow_number=True)
    return host_vector(read_vector(text), f"{option} {text}", length)


def prior_for(inputs: Inputs, smooth: str | None, shrink: float, roughness: Path | None) -> priors.Prior:
    """Smoothness where there is a grid, and otherwise damping."""
    if roughness:
        if smooth:
            raise ValueError("give --smooth or --roughness, not both")
        prior = priors.roughness(load_matrix(roughness))
        return prior + shrink * priors.damping() if shrink else prior
    if smooth == "none" or (smooth is None and inputs.grid is None):
        return priors.damping()
    if inputs.grid is None:
        raise ValueError("--smooth needs --grid, to know which cells are neighbours")
    return priors.smoothness(inputs.grid, smooth or "first", damping=shrink)


def best_constant(inputs: Inputs, ranks: Ranks | None) -> Any:
    """The constant model of least chi-square, or 0 if the data do not see one."""
    weights, ones = 1.0 if inputs.own_sigma is None else 1 / inputs.own_sigma, np.ones(inputs.G.shape[1])
    image = weights * (inputs.G @ ones)
    bound = image if inputs.survey else weights * (abs(inputs.G) @ ones)
    sums = np.array([np.vdot(image, weights * inputs.d[inputs.mine]), np.vdot(image, image), bound @ bound])
    overlap, square, scale = ranks.sum(sums) if ranks else sums
    return overlap / square if square.real > 1e-12 * scale.real else 0.0


def _grid(axes: str, survey: Survey | None) -> Grid:
    try:
        parts = [axis.split(":") for axis in axes.split(",")]
        limits = [(float(first), float(last), int(count)) for first, last, count in parts]
    except ValueError:
        raise ValueError(f"--grid takes FIRST:LAST:CELLS for each axis, as in 0:5:20,1:12:44, not {axes!r}") from None
    if survey and len(limits) != len(survey.axes):
        raise ValueError(f"--grid must give the survey's axes, {', '.join(survey.axes)}, in that order")
    counts = [count for *_, count in limits]
    if min(counts) < 1 or np.prod(counts, dtype=float) > 1 << 28:
        raise ValueError(f"--grid must have from 1 to {1 << 28:,} cells")
    edges = [np.linspace(first, last, count + 1) for first, last, count in limits]
    return SphericalGrid(*edges) if survey and survey.axes == ("lat", "lon") else Grid(*edges)


def _mask(path: Path, grid: Grid) -> HostArray:
    columns = Columns.of(table_text(path), str(path), {})
    if columns.table.width != grid.ndim:
        raise ValueError(
            f"{columns.where}: expected a row for each cell, with its index along each of {grid.ndim} axes"
        )
    (cells,) = columns.table.read(range(grid.ndim), ragged=False)
    valid = ((cells == cells.round()) & (cells >= 0) & (cells < grid.shape)).all(axis=1)
    columns.table.require(valid, f"the indices must be whole numbers from 0, within the grid's shape {grid.shape}")
    mask = np.zeros(grid.shape, bool)
    mask[tuple(cells.astype(int).T)] = True
    return mask
