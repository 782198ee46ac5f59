"""Arguments that may be numbers, text or files: errors, references, masks and priors."""

import os
from typing import Any, NamedTuple

import numpy as np

from xinv import priors
from xinv._core.checks import host_vector, one_of
from xinv._core.images import flattened
from xinv._core.protocols import HostArray
from xinv._core.space import host_space
from xinv._geometry.limits import check_cell_count
from xinv._geometry.mesh import Mesh
from xinv._io.columns import Columns
from xinv._io.data import stated_unit
from xinv._io.doubts import Accepted
from xinv._io.readers import read_matrix, read_vector, table_text
from xinv._io.units import SHARES, common_unit
from xinv._objective.data import checked_sigma
from xinv._survey.request import Request, is_path
from xinv.tomography import Grid, Survey


class Measured(NamedTuple):
    """The data, and how they came from the rows of their table."""

    d: HostArray
    unit: str
    kept: HostArray | None = None
    """Whether each row of the table is among the data, unless all are."""
    is_inverted: bool = False
    """Whether the data are one over what was measured."""


def errors_of(sigma: Any, measured: Measured, accepted: Accepted) -> HostArray:
    """``sigma`` means what a column would. It is in the unit of what was measured, with a value for each row."""
    unit = ""
    if isinstance(sigma, str):
        absolute, plus, relative = sigma.rpartition("+")
        if plus and _is_number(absolute) and _is_percentage(relative):
            return np.asarray(errors_of(absolute, measured, accepted) + errors_of(relative, measured, accepted))
        if _is_percentage(sigma):
            sigma = sigma[:-1]
            unit = "%"
    if is_path(sigma) and not _is_number(sigma):
        unit = stated_unit(sigma)

    d = measured.d
    values = number_or_file(sigma, "--sigma", len(d if measured.kept is None else measured.kept), accepted)
    if measured.kept is not None:
        values = values[measured.kept]
    values = np.asarray(checked_sigma(values, host_space(len(d)))[0])
    if unit in SHARES and unit != measured.unit:
        return SHARES[unit] * values * np.abs(d)
    if unit:
        common_unit({"the data": measured.unit, "their errors": unit}, f"--sigma {sigma}")
    return values * d**2 if measured.is_inverted else values


def number_or_file(given: Any, option: str, length: int, accepted: Accepted) -> HostArray:
    """A value for each of ``length`` things, from an array, a number, its text, or a file."""
    if _is_number(given):
        given = float(given)
    if is_path(given):
        return host_vector(read_vector(given, length=length, accept=accepted), f"{option} {given}", length)
    return host_vector(given, option, length, allow_number=True)


def reference_on(grid: Grid | Mesh | None, size: int, request: Request) -> HostArray:
    """The caller's reference."""
    given = request.arguments.reference
    if isinstance(grid, Mesh) and request.hits:  # The caller knows only the cells that were merged.
        on_grid = reference_on(grid.grid, grid.grid.size, request)
        return grid.means(on_grid) if np.ptp(on_grid) else on_grid[: grid.size]
    if isinstance(grid, Grid) and not is_path(given):
        given = grid.ravel(given) if np.shape(given) == grid.shape else flattened(given, grid.shape)
    return number_or_file(given, "--reference", size, request.reading.accept)


def _is_number(text: Any) -> bool:
    """Whether this is the text of a number, rather than a name."""
    if not isinstance(text, str):
        return False
    try:
        float(text)
    except ValueError:
        return False
    return True


def _is_percentage(text: str) -> bool:
    return text.endswith("%") and _is_number(text[:-1])


def has_own_prior(request: Request) -> bool:
    """Whether any argument asks for one."""
    return (
        bool(request.smooth or request.shrink) or request.roughness is not None or request.arguments.prior is not None
    )


def prior_on(grid: Grid | Mesh | None, request: Request) -> Any:
    """The caller's prior. By default it is smoothness where there is a grid, and otherwise damping."""
    prior = request.arguments.prior
    if prior is not None:
        if request.smooth or request.shrink or request.roughness is not None:
            raise ValueError("give prior, or else smooth, shrink and roughness, not both")
        return prior(grid) if callable(prior) else prior
    if request.roughness is not None:
        if request.smooth:
            raise ValueError("give --smooth or --roughness, not both")
        L = request.roughness
        prior = priors.roughness(read_matrix(L, accept=request.reading.accept) if is_path(L) else L)
        return prior + request.shrink * priors.damping() if request.shrink else prior
    if request.smooth is not None:
        one_of(request.smooth, "smooth", ("first", "second", "neighbors", "none"))
    if request.smooth == "none" or (request.smooth is None and grid is None):
        return priors.damping(grid if isinstance(grid, Mesh) else None)
    if grid is None:
        raise ValueError("--smooth needs --grid, to know which cells are neighbours")
    return priors.smoothness(grid, request.smooth or "first", damping=request.shrink)


def grid_from(given: Any, survey: Survey | None) -> Grid:
    """A grid as it is, or from the first edge, the last edge and the number of cells along each axis."""
    if isinstance(given, Grid):
        return given
    try:
        limits = [(float(first), float(last), int(count)) for first, last, count in given]
    except (TypeError, ValueError):
        raise TypeError(f"grid must be a Grid, or (first, last, cells) for each axis, not {given!r}") from None
    if survey and len(limits) != len(survey.axes):
        raise ValueError(f"--grid must give the survey's axes, {', '.join(survey.axes)}, in that order")
    counts = [count for *_, count in limits]
    if min(counts, default=0) < 1:
        raise ValueError("--grid must have at least one cell along each axis")
    check_cell_count(counts, "--grid")
    edges = [np.linspace(first, last, count + 1) for first, last, count in limits]
    return survey.grid_on(*edges) if survey else Grid(*edges)


def masked(grid: Grid, mask: Any, accepted: Accepted) -> Grid:
    """The grid with only the cells of a mask, or of a table that has their indices."""
    if mask is None:
        return grid
    if not is_path(mask):
        return grid.masked(mask)
    columns = Columns.of(table_text(mask), os.fspath(mask), {}, accepted)
    if columns.table.width != grid.ndim:
        raise ValueError(
            f"{columns.where}: expected a row for each cell, with its index along each of {grid.ndim} axes"
        )
    (cells,) = columns.table.read(range(grid.ndim))
    is_valid = ((cells == cells.round()) & (cells >= 0) & (cells < grid.shape)).all(axis=1)
    columns.table.require(is_valid, f"the indices must be whole numbers from 0, within the grid's shape {grid.shape}")
    is_kept = np.zeros(grid.shape, bool)
    is_kept[tuple(cells.astype(int).T)] = True
    return grid.masked(is_kept)
