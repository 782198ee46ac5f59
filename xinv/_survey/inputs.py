"""From a survey, or a matrix and its data, to what is inverted."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xinv._core.checks import host_vector, one_of
from xinv._core.protocols import HostArray
from xinv._core.ranks import Ranks
from xinv._geometry.arcs import distances
from xinv._geometry.limits import RaysOutsideError
from xinv._geometry.mesh import Mesh
from xinv._inversion.ground import Ground, grid_for_bent_rays, ground_of, sensors_of
from xinv._inversion.refraction import checked_arrays
from xinv._io.data import read_data
from xinv._io.frames import Frame
from xinv._io.memory import STORED_ENTRY, gigabytes, shortage
from xinv._io.picks import Picks, without_repeats
from xinv._io.readers import read_matrix
from xinv._io.surveys import read_picks
from xinv._operators.convert import coerce
from xinv._operators.partitioned import RowPartitioned
from xinv._survey.request import Request, is_given, is_path
from xinv._survey.values import Measured, errors_of, grid_from, masked
from xinv.tomography import Grid, SphericalGrid, Survey, adaptive_mesh
from xinv_cpu import machine

# The peak memory of a whole run, apart from its matrix.
_BYTES_A_DATUM = 300
_BYTES_A_CELL = 500
_BYTES_A_BENT_CELL = {2: 4000, 3: 8000}  # By the number of axes.
_COMFORTABLE = 1 / 3  # Of the free memory. The rays' matrix is not stored if it would take more.
_SAMPLED_RAYS = 2000  # They tell the size of that matrix to a few percent.
_SHALLOW = 0.1  # Of the usual offset. Sensors no deeper than this lie on the surface.


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """``d`` and ``sigma`` are whole, even under MPI."""

    G: Any
    """This rank's rows, or None until bent rays are fitted."""
    d: HostArray
    sigma: HostArray | None
    own_rows: slice
    grid: Grid | Mesh | None
    picks: Picks | None = None
    remarks: tuple[str, ...] = ()
    """Sentences for the summary, on what was decided here."""

    @property
    def survey(self) -> Survey | None:
        return self.picks.survey if self.picks else None

    @property
    def own_sigma(self) -> HostArray | None:
        return None if self.sigma is None else self.sigma[self.own_rows]


def ray_lengths(survey: Survey, grid: Grid | Mesh | None) -> HostArray:
    """The length of each ray, were it not to bend."""
    return distances(survey.sources, survey.receivers, getattr(grid, "radius", None), survey.major)


def load_survey(given: Any, request: Request) -> Inputs:
    """Read a survey, and trace its rays if they are straight. Every rank reads all, but traces only its own."""
    picks = _picks_of(given, request)
    if not request.keep_repeats:
        picks = without_repeats(picks)
    survey = picks.survey
    sigma = survey.sigma
    if request.arguments.sigma is not None:
        measured = Measured(survey.d, picks.unit, picks.table.kept, is_inverted=survey.measured == "velocity")
        sigma = errors_of(request.arguments.sigma, measured, request.reading.accept)

    rays = _usual_rays(picks) if request.rays is None else one_of(request.rays, "rays", ("straight", "bent"))
    if request.grid is not None:
        grid = grid_from(request.grid, survey)
    elif rays == "bent" and survey.axes != ("lat", "lon"):
        grid = grid_for_bent_rays(survey, _known_ground(picks), request.cell)
    else:
        grid = survey.grid(request.cell)
    grid = masked(grid, request.mask, request.reading.accept)
    _check_cells(grid, _BYTES_A_BENT_CELL[max(grid.ndim, 2)] if rays == "bent" else _BYTES_A_CELL)

    own_rows = _own_rows(len(survey.d), request.ranks)
    with naming_rays_outside(picks, own_rows.start):
        G, remarks = (None, ()) if rays == "bent" else _straight_rays(survey, grid, own_rows, request)
    return Inputs(G=G, d=survey.d, sigma=sigma, own_rows=own_rows, grid=grid, picks=picks, remarks=remarks)


def load_matrix(matrix: Any, data: Any, request: Request) -> Inputs:
    """Take a matrix and its data, or read their files."""
    _refuse_options_of_surveys(request)
    accepted = request.reading.accept
    grid = request.grid
    if isinstance(grid, Mesh) and request.mask is not None:
        raise ValueError("mask is for a Grid; give the active cells of a mesh to xinv.asmesh")
    if grid is not None and not isinstance(grid, Mesh):
        grid = masked(grid_from(grid, None), request.mask, accepted)
    G = read_matrix(matrix, accept=accepted) if is_path(matrix) else matrix
    name = matrix if is_path(matrix) else "the matrix"
    rows, columns = coerce(G, str(name)).shape
    G = G if hasattr(G, "shape") else np.asarray(G)
    if is_path(data):
        d, sigma, unit = read_data(data, request.reading.columns or {}, accepted, rows)
    else:
        d, sigma, unit = host_vector(data, "d", rows), None, ""
    if rows != len(d):
        raise ValueError(f"{data} has {len(d)} rows, but {name} has {rows}")
    if grid and grid.size != columns:
        raise ValueError(f"--grid has {grid.size} cells, but {name} has {columns} columns")
    if request.arguments.sigma is not None:
        sigma = errors_of(request.arguments.sigma, Measured(d, unit), accepted)
    own_rows = _own_rows(rows, request.ranks)
    return Inputs(G=G[own_rows] if request.ranks else G, d=d, sigma=sigma, own_rows=own_rows, grid=grid)


def with_adaptive_cells(inputs: Inputs, request: Request) -> Inputs:
    """The same on merged cells."""
    assert request.hits is not None
    if inputs.G is None:
        raise ValueError("--adaptive needs straight rays, since bent ones change with the model")
    if not isinstance(inputs.grid, Grid):
        raise ValueError("--adaptive needs --grid to go with a matrix")
    rays = RowPartitioned(inputs.G, request.ranks.comm) if request.ranks else inputs.G
    mesh = adaptive_mesh(inputs.grid, rays, request.hits)
    remark = f"The {inputs.grid.size} cells are merged into {mesh.size}, so that each has {request.hits} rays or more."
    G = coerce(inputs.G, "the matrix").entries() @ mesh.basis
    return replace(inputs, G=G, grid=mesh, remarks=(*inputs.remarks, remark))


def _refuse_options_of_surveys(request: Request) -> None:
    if request.store is not None:
        raise ValueError("--store and --no-store apply to a survey, so they cannot go with a matrix")
    options = request.reading._asdict() | {"keep_repeats": request.keep_repeats, "rays": request.rays}
    for name, value in options.items():
        if name not in ("columns", "accept") and is_given(value):
            raise ValueError(f"--{name.replace('_', '-')} applies to a survey, so it cannot go with a matrix")
    if request.mask is not None and request.grid is None:
        raise ValueError("--mask needs --grid")
    if request.checkerboard and request.grid is None:
        raise ValueError("--checkerboard needs --grid to go with a matrix")


def _picks_of(given: Any, request: Request) -> Picks:
    """The survey, with a table by which messages can name its rays."""
    if not isinstance(given, Survey):
        return read_picks(given, *request.reading)
    for name, value in request.reading._asdict().items():
        if name not in ("delays", "accept") and is_given(value):
            raise ValueError(f"{name} is for reading a table, but this survey has been read; give it to read_survey")
    survey = checked_arrays(given)
    if survey.sigma is not None:
        sigma = host_vector(survey.sigma, "survey.sigma", len(survey.d), allow_number=True)
        survey = replace(survey, sigma=sigma)
    return Picks(survey, Frame({"d": survey.d}, "survey", request.reading.accept), unit="")


def _own_rows(count: int, ranks: Ranks | None) -> slice:
    if ranks is None:
        return slice(0, count)
    return slice(count * ranks.rank // ranks.size, count * (ranks.rank + 1) // ranks.size)


def _usual_rays(picks: Picks) -> str:
    """Straight rays between sensors on one surface never enter the ground, so a table of those is refused."""
    survey = picks.survey
    if survey.rays:
        return survey.rays
    ground = ground_of(survey) if len(survey.axes) == 2 else None
    if ground:
        depths = np.maximum(ground.depth(survey.sources), ground.depth(survey.receivers))
        if np.median(depths) < _SHALLOW * np.median(ray_lengths(survey, None)):
            raise ValueError(
                f"{picks.table.where}: the sensors lie along one surface, as on a refraction line, so straight rays "
                "say nothing of the ground below; pass --rays bent, or if they are meant, --rays straight"
            )
    return "straight"


def _known_ground(picks: Picks) -> Ground | None:
    """A plain z is taken for an elevation, unless it looks just as much like a depth below a level surface."""
    ground = ground_of(picks.survey)
    z = sensors_of(picks.survey)[:, -1]
    if ground and not picks.survey.vertical and z.min() == np.median(z) == 0 < z.max():
        raise ValueError(
            f"{picks.table.where}: most sensors have a z of 0, and the others may be buried or on a rise; "
            "pass --vertical depth or --vertical elevation"
        )
    return ground


@contextmanager
def naming_rays_outside(picks: Picks, first: int = 0) -> Iterator[None]:
    """Name rays that leave the grid by their lines. Those traced within this are counted from ``first``."""
    try:
        yield
    except RaysOutsideError as error:
        box = picks.survey.grid()
        spans = (f"{name} {edges[0]:.9g} to {edges[-1]:.9g}" for name, edges in zip(box.axes, box.edges, strict=True))
        raise ValueError(
            f"{picks.table.place(first + error.rays)}: the ray leaves the cells of the model, so they cannot explain "
            f"its datum; widen --grid and any --mask, or leave both out. All the rays lie within {', '.join(spans)}"
        ) from None


def _check_cells(grid: Grid, bytes_a_cell: float) -> None:
    """Refuse a grid whose cells alone cannot fit."""
    cells = math.prod(grid.shape)
    text = shortage(bytes_a_cell * grid.size + 8 * cells, f"a grid of {cells:,} cells", "take larger cells")
    if text:
        raise ValueError(text)


def _straight_rays(survey: Survey, grid: Grid, rays: slice, request: Request) -> tuple[Any, tuple[str, ...]]:
    """The matrix, or an operator if that would take much of the memory, with a remark that says so."""
    advice = "take larger cells, or fewer data"
    vectors = _BYTES_A_DATUM * (rays.stop - rays.start) + _BYTES_A_CELL * grid.size
    request.say(shortage(vectors, f"a fit of {len(survey.d):,} data to {grid.size:,} cells", advice))
    can_trace = not isinstance(grid, SphericalGrid)
    if request.store is False:
        if not can_trace:
            raise ValueError("--no-store needs straight rays, but these follow great circles")
        return survey.operator(grid, rays), ()
    needed = STORED_ENTRY * _entries(survey, grid, rays)
    free = machine.free_bytes()
    if (
        request.store is None
        and can_trace
        and not request.hits
        and request.on_any_rank(needed > _COMFORTABLE * (free - vectors))
    ):
        remark = (
            f"The rays are traced in each product, since their matrix would take about {gigabytes(needed)} "
            f"and {gigabytes(free)} is free."
        )
        return survey.operator(grid, rays), (remark,)
    request.say(shortage(needed, "the matrix of the rays", advice))
    return survey.matrix(grid, rays), ()


def _entries(survey: Survey, grid: Grid, rays: slice) -> float:
    """Those of the matrix for these rays, from a sample."""
    count = rays.stop - rays.start
    # An odd stride does not fall in step with a regular layout of stations so easily.
    sample = survey.matrix(grid, slice(rays.start, rays.stop, count // _SAMPLED_RAYS | 1), clip=True)
    return float(sample.nnz * count / max(sample.shape[0], 1))
