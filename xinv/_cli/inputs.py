"""From the files and options of ``xinv invert`` to the arguments of `xinv.invert`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from xinv import priors
from xinv._core.cells import masked
from xinv._core.checks import host_vector
from xinv._core.protocols import HostArray
from xinv._core.ranks import Ranks
from xinv._core.space import host_space
from xinv._io.readers import read_matrix, read_vector
from xinv._io.surveys import Columns, read_data, read_survey
from xinv._objective.data import checked_sigma
from xinv.tomography import Grid, SphericalGrid, Survey


@dataclass
class Inputs:
    """``G`` holds the rows that ``mine`` picks. ``d`` and ``sigma`` are whole."""

    G: Any
    d: HostArray
    sigma: HostArray | None
    mine: slice
    grid: Grid | None
    survey: Survey | None

    @property
    def own_sigma(self) -> HostArray | None:
        return None if self.sigma is None else self.sigma[self.mine]

    @property
    def axes(self) -> tuple[str, ...]:
        return self.survey.axes if self.survey else tuple("xyz"[: self.grid.ndim]) if self.grid else ()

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
    ranks: Ranks | None,
) -> Inputs:
    """Every rank reads the files, but traces only its own rays."""
    if wrong := [pair for pair in columns if "=" not in pair]:
        raise ValueError(f"--column takes ROLE=NAME, as in time=pick, not {wrong[0]!r}")
    if cell is not None and (axes or len(files) > 1):
        raise ValueError("--cell sizes the grid about a survey's rays, so it cannot go with --grid or with a matrix")
    roles = {role.strip().lower(): name.strip() for role, name in (pair.split("=", 1) for pair in columns)}
    survey = read_survey(files[0], columns=roles) if len(files) == 1 else None
    d, errors = (survey.d, survey.sigma) if survey else read_data(files[1], roles)
    if sigma is not None:
        errors = np.asarray(checked_sigma(number_or_file(sigma, "--sigma", len(d)), host_space(len(d)))[0])
    rank, size = (ranks.rank, ranks.size) if ranks else (0, 1)
    mine = slice(len(d) * rank // size, len(d) * (rank + 1) // size)
    grid = _grid(axes, survey) if axes else survey.grid(cell) if survey else None
    if mask:
        if grid is None:
            raise ValueError("--mask needs --grid")
        grid = masked(grid, _mask(mask, grid))
    if survey and grid:
        return Inputs(survey.matrix(grid, mine), d, errors, mine, grid, survey)
    G = read_matrix(files[0])
    if G.shape[0] != len(d):
        raise ValueError(f"{files[1]} has {len(d)} rows, but {files[0]} has {G.shape[0]}")
    if grid and grid.size != G.shape[1]:
        raise ValueError(f"--grid has {grid.size} cells, but {files[0]} has {G.shape[1]} columns")
    return Inputs(G[mine] if ranks else G, d, errors, mine, grid, None)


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
        prior = priors.roughness(read_matrix(roughness))
        return prior + shrink * priors.damping() if shrink else prior
    if smooth == "none" or (smooth is None and inputs.grid is None):
        return priors.damping()
    if inputs.grid is None:
        raise ValueError("--smooth needs --grid, to know which cells are neighbours")
    return priors.smoothness(inputs.grid, smooth or "first", damping=shrink)


def best_constant(inputs: Inputs, ranks: Ranks | None) -> Any:
    """The constant model of least chi-square, or 0 if the data do not see one."""
    weights, ones = 1.0 if inputs.own_sigma is None else 1 / inputs.own_sigma, np.ones(inputs.G.shape[1])
    image, bound = weights * (inputs.G @ ones), weights * (abs(inputs.G) @ ones)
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
    table = Columns(path, None)
    if table.table.width != grid.ndim:
        raise ValueError(f"{table.where}: expected a row for each cell, with its index along each of {grid.ndim} axes")
    cells = table.table.numbers(range(grid.ndim))
    valid = (cells == cells.round()) & (cells >= 0) & (cells < grid.shape)
    table.require(valid.all(axis=1), f"the indices must be whole numbers from 0, within the grid's shape {grid.shape}")
    mask = np.zeros(grid.shape, bool)
    mask[tuple(cells.astype(int).T)] = True
    return mask
