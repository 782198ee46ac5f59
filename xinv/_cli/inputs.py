"""From the files and options of ``xinv invert`` to the arguments of `xinv.invert`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np

from xinv import priors
from xinv._cli.memory import STORED_ENTRY, check_cells, check_file, gigabytes, is_short, load_matrix, ray_entries
from xinv._core.checks import host_vector
from xinv._core.protocols import HostArray
from xinv._core.ranks import Ranks
from xinv._core.space import host_space
from xinv._geometry.arcs import distances
from xinv._geometry.limits import RaysOutsideError, check_cell_count
from xinv._inversion.ground import Ground, grid_for_bent_rays, ground_of, sensors_of
from xinv._io.columns import Columns
from xinv._io.data import read_data, stated_unit
from xinv._io.doubts import Accepted
from xinv._io.picks import Picks, without_repeats
from xinv._io.readers import table_text, vector_of_length
from xinv._io.surveys import read_picks
from xinv._io.units import SHARES, common_unit
from xinv._objective.data import checked_sigma
from xinv.tomography import Grid, SphericalGrid, Survey
from xinv_cpu import machine

_BYTES_A_DATUM, _BYTES_A_CELL = 300, 500
_BYTES_A_BENT_CELL = 4000, 8000  # In 2-D and in 3-D.
_COMFORTABLE = 1 / 3  # Of the free memory.
_SURVEY_OPTIONS = (
    "sources",
    "receivers",
    "phase",
    "no_pick",
    "delays",
    "keep_repeats",
    "time_unit",
    "vertical",
    "rays",
)


@dataclass
class Inputs:
    """``G`` holds the rows that ``mine`` picks, or None until bent rays are fitted. ``d`` and ``sigma`` are whole."""

    G: Any
    d: HostArray
    sigma: HostArray | None
    mine: slice
    grid: Grid | None
    picks: Picks | None
    accepted: Accepted
    are_delays: bool = False
    paths: list[HostArray] | None = None
    """Of bent rays."""

    @property
    def survey(self) -> Survey | None:
        return self.picks.survey if self.picks else None

    @property
    def own_sigma(self) -> HostArray | None:
        return None if self.sigma is None else self.sigma[self.mine]

    @property
    def axes(self) -> tuple[str, ...]:
        return self.grid.axes if self.grid else ()

    @property
    def ground(self) -> Ground | None:
        """The surface that a survey's sensors lie on, if they do."""
        return ground_of(self.survey, None, self.grid) if self.survey else None

    @property
    def lengths(self) -> HostArray:
        """Of a survey's rays."""
        assert self.survey is not None
        return distances(self.survey.sources, self.survey.receivers, getattr(self.grid, "radius", None))

    @property
    def quantity(self) -> str:
        return "slowness" if self.survey else "model"


def load(files: tuple[Path, ...], ranks: Ranks | None, options: dict[str, Any]) -> Inputs:
    """Every rank reads the files, but traces only its own rays."""
    if wrong := [pair for pair in options["columns"] if "=" not in pair]:
        raise ValueError(f"--column takes ROLE=NAME, as in time=pick, not {wrong[0]!r}")
    if options["cell"] is not None and (options["axes"] or len(files) > 1):
        raise ValueError("--cell sizes the grid about a survey's rays, so it cannot go with --grid or with a matrix")
    roles = {role.strip().lower(): name.strip() for role, name in (pair.split("=", 1) for pair in options["columns"])}
    check_file(files[-1])
    if len(files) == 1:
        return _load_survey(files[0], roles, ranks, options)
    return _load_matrix(files[0], files[1], roles, ranks, options)


def _load_survey(path: Path, roles: dict[str, str], ranks: Ranks | None, options: dict[str, Any]) -> Inputs:
    accepted = options["accept"]
    reading = ("sources", "receivers", "phase", "no_pick", "delays", "time_unit", "vertical", "accept")
    picks = read_picks(path, roles, **{name: options[name] for name in reading})
    picks = picks if options["keep_repeats"] else without_repeats(picks)
    survey, errors = picks.survey, picks.survey.sigma
    if options["sigma"] is not None:
        is_inverted = survey.measured == "velocity"
        errors = _errors(options["sigma"], survey.d, picks.unit, accepted, picks.table.kept, is_inverted=is_inverted)
    is_bent = (options["rays"] or _usual_rays(picks)) == "bent"
    if options["axes"]:
        grid = _grid(options["axes"], survey)
    elif is_bent and survey.axes != ("lat", "lon"):
        grid = grid_for_bent_rays(survey, _known_ground(picks), options["cell"])
    else:
        grid = survey.grid(options["cell"])
    grid = _masked(grid, options["mask"], accepted)
    check_cells(grid, _BYTES_A_BENT_CELL[grid.ndim > 2] if is_bent else _BYTES_A_CELL)
    mine = _own_rows(len(survey.d), ranks)
    with naming_rays_outside(picks, mine.start):
        G = None if is_bent else _rays(survey, grid, mine, options["store"], ranks)
    return Inputs(G, survey.d, errors, mine, grid, picks, accepted, options["delays"])


def _load_matrix(
    matrix: Path, data: Path, roles: dict[str, str], ranks: Ranks | None, options: dict[str, Any]
) -> Inputs:
    if options["store"] is not None:
        raise ValueError("--store and --no-store apply to a survey, so they cannot go with a matrix")
    if wrong := [name.replace("_", "-") for name in _SURVEY_OPTIONS if options[name]]:
        raise ValueError(f"--{wrong[0]} applies to a survey, so it cannot go with a matrix")
    if options["mask"] and not options["axes"]:
        raise ValueError("--mask needs --grid")
    accepted = options["accept"]
    grid = _masked(_grid(options["axes"], None), options["mask"], accepted) if options["axes"] else None
    G = load_matrix(matrix, accepted)
    d, errors, unit = read_data(data, roles, accepted, G.shape[0])
    if G.shape[0] != len(d):
        raise ValueError(f"{data} has {len(d)} rows, but {matrix} has {G.shape[0]}")
    if grid and grid.size != G.shape[1]:
        raise ValueError(f"--grid has {grid.size} cells, but {matrix} has {G.shape[1]} columns")
    if options["sigma"] is not None:
        errors = _errors(options["sigma"], d, unit, accepted, None, is_inverted=False)
    mine = _own_rows(len(d), ranks)
    return Inputs(G[mine] if ranks else G, d, errors, mine, grid, None, accepted)


def _own_rows(count: int, ranks: Ranks | None) -> slice:
    rank, size = (ranks.rank, ranks.size) if ranks else (0, 1)
    return slice(count * rank // size, count * (rank + 1) // size)


def _usual_rays(picks: Picks) -> str:
    """Straight rays between sensors on one surface never enter the ground, so a table of those is refused."""
    if picks.is_sgt:
        return "bent"
    survey = picks.survey
    if len(survey.axes) == 2 and (ground := ground_of(survey)):
        depths = np.maximum(ground.depth(survey.sources), ground.depth(survey.receivers))
        if np.median(depths) < 0.1 * np.median(distances(survey.sources, survey.receivers, None)):
            raise ValueError(
                f"{picks.table.where}: the sensors lie along one surface, as on a refraction line, so straight rays "
                "say nothing of the ground below; pass --rays bent, or if they are meant, --rays straight"
            )
    return "straight"


def _known_ground(picks: Picks) -> Ground | None:
    """A plain z is taken for an elevation, unless it looks just as much like a depth below a level surface."""
    survey = picks.survey
    ground, z = ground_of(survey), sensors_of(survey)[:, -1]
    if ground and not survey.vertical and z.min() == np.median(z) == 0 < z.max():
        raise ValueError(
            f"{picks.table.where}: most sensors have a z of 0, and the others may be buried or on a rise; "
            "pass --vertical depth or --vertical elevation"
        )
    return ground


@contextmanager
def naming_rays_outside(picks: Picks | None, first: int = 0) -> Iterator[None]:
    """Name rays that leave the grid by their lines. Those traced within this are counted from ``first``."""
    try:
        yield
    except RaysOutsideError as error:
        assert picks is not None
        box = picks.survey.grid()
        spans = ", ".join(
            f"{name} {along[0]:.9g} to {along[-1]:.9g}" for name, along in zip(box.axes, box.edges, strict=True)
        )
        raise ValueError(
            f"{picks.table.place(first + error.rays)}: the ray leaves the cells of the model, so they cannot explain "
            f"its datum; widen --grid and any --mask, or leave both out. All the rays lie within {spans}"
        ) from None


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


def _errors(
    option: str, d: HostArray, unit: str, accepted: Accepted, kept: HostArray | None, *, is_inverted: bool
) -> HostArray:
    """``--sigma`` means what a column would. It is in the unit of what was measured, of which d may be the inverse.

    So a file has a value for each row of the table, of which only those that are ``kept`` are in d.
    """
    absolute, plus, relative = option.rpartition("+")
    if plus and is_number(absolute) and relative.endswith("%") and is_number(relative[:-1]):
        return np.sum(
            [_errors(part, d, unit, accepted, kept, is_inverted=is_inverted) for part in (absolute, relative)], axis=0
        )
    if option.endswith("%") and is_number(option[:-1]):
        option, own = option[:-1], "%"
    else:
        own = "" if is_number(option) else stated_unit(option)
    values = number_or_file(option, "--sigma", len(d if kept is None else kept), accepted)
    values = np.asarray(checked_sigma(values if kept is None else values[kept], host_space(len(d)))[0])
    if own in SHARES and own != unit:
        return SHARES[own] * values * np.abs(d)
    common_unit({"the data": unit, "their errors": own}, f"--sigma {option}")
    return values * d**2 if is_inverted else values


def is_number(text: str) -> bool:
    """Whether an option's value is one, rather than a name."""
    try:
        float(text)
    except ValueError:
        return False
    return True


def number_or_file(text: str, option: str, length: int, accepted: Accepted) -> HostArray:
    """A value for each of ``length`` things."""
    if is_number(text):
        return host_vector(float(text), option, length, allow_number=True)
    return host_vector(vector_of_length(text, length, accepted), f"{option} {text}", length)


def prior_for(inputs: Inputs, smooth: str | None, shrink: float, roughness: Path | None) -> priors.Prior:
    """Smoothness where there is a grid, and otherwise damping."""
    if roughness:
        if smooth:
            raise ValueError("give --smooth or --roughness, not both")
        prior = priors.roughness(load_matrix(roughness, inputs.accepted))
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
    if min(counts) < 1:
        raise ValueError("--grid must have at least one cell along each axis")
    check_cell_count(counts, "--grid")
    edges = [np.linspace(first, last, count + 1) for first, last, count in limits]
    return survey.grid_on(*edges) if survey else Grid(*edges)


def _masked(grid: Grid, path: Path | None, accepted: Accepted) -> Grid:
    if path is None:
        return grid
    columns = Columns.of(table_text(path), str(path), {}, accepted)
    if columns.table.width != grid.ndim:
        raise ValueError(
            f"{columns.where}: expected a row for each cell, with its index along each of {grid.ndim} axes"
        )
    (cells,) = columns.table.read(range(grid.ndim))
    valid = ((cells == cells.round()) & (cells >= 0) & (cells < grid.shape)).all(axis=1)
    columns.table.require(valid, f"the indices must be whole numbers from 0, within the grid's shape {grid.shape}")
    mask = np.zeros(grid.shape, bool)
    mask[tuple(cells.astype(int).T)] = True
    return grid.masked(mask)
