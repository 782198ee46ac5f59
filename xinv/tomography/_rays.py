"""Ray lengths in the cells of a grid, as a matrix or an operator."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.checks import host_reals
from xinv._core.protocols import HostArray
from xinv._geometry.arcs import Arcs, checked_major, distances
from xinv._geometry.limits import RaysOutsideError
from xinv._operators.base import Operator
from xinv._operators.convert import asoperator
from xinv._operators.rays import RayOperator
from xinv.tomography._grid import Grid
from xinv.tomography._sphere import SphericalGrid, check_latitudes, great_circles

_PIECE = 1 << 16


def ray_matrix(
    grid: Grid,
    sources: Any = None,
    receivers: Any = None,
    *,
    paths: Iterable[Any] | None = None,
    major: Any = False,
    clip: bool = False,
) -> Any:
    """The length of each ray in each cell, so that ``G @ slowness`` gives travel times.

    A ray along an edge between cells counts once, in the cell on the side of the greater index.

    Parameters
    ----------
    grid : Grid
        The cells. On a `SphericalGrid`, points are latitude and longitude, and rays follow great circles.
    sources, receivers : array of shape (rays, axes)
        The two ends of straight rays, with coordinates in the order of the grid's axes.
    paths : sequence of arrays of shape (points, axes), optional
        Instead of `sources` and `receivers`: a polyline for each ray, as from a ray tracer.
    major : bool or boolean array of shape (rays,), default False
        On a sphere, whether each ray goes the long way round, as the second orbit of a surface wave does.
    clip : bool, default False
        Count only the part of each ray that lies in the model. That is right where nothing outside adds to the data,
        as with the air round a scanned object.

    Returns
    -------
    scipy.sparse.csr_array
        A row for each ray and a column for each cell in the model.

    Raises
    ------
    ValueError
        If rays leave the grid or cross masked cells, unless `clip` is true.

    Examples
    --------
    >>> from xinv.tomography import Grid, ray_matrix
    >>> grid = Grid([0, 1, 2], [0, 1, 2])
    >>> ray_matrix(grid, [[0, 0.5]], [[2, 0.5]]).toarray()
    array([[1., 0., 1., 0.]])
    >>> ray_matrix(grid, paths=[[(0, 0.5), (0.5, 0.5), (0.5, 2)]]).toarray()
    array([[1., 1., 0., 0.]])
    """
    _check_grid(grid)
    if not (sources is None) == (receivers is None) != (paths is None):
        raise TypeError("ray_matrix takes either sources and receivers, or paths")
    has_major = major is not None and bool(host_reals(major, "major").any())
    if has_major and not (isinstance(grid, SphericalGrid) and paths is None):
        raise ValueError("major needs a SphericalGrid, with sources and receivers")
    if paths is None and not has_major:
        matrix, is_short = _traced(grid, *checked_pairs(grid, sources, receivers))
        short = np.flatnonzero(is_short)
    else:
        if paths is None:
            starts, ends, first_segments = _in_minor_arcs(*checked_pairs(grid, sources, receivers), major)
        else:
            starts, ends, first_segments = _segments(paths, grid)
        segments, is_short = _traced(grid, starts, ends)
        short = np.unique(np.searchsorted(first_segments, np.flatnonzero(is_short), "right") - 1)
        arrays = segments.data, segments.indices, segments.indptr[first_segments]
        matrix = scipy.sparse.csr_array(arrays, shape=(len(first_segments) - 1, grid.size))
    if not clip:
        _refuse_outside(grid, short, matrix.shape[0])
    matrix.sum_duplicates()
    return matrix


def ray_operator(
    grid: Grid, sources: Any, receivers: Any, *, device: str | None = None, dtype: Any = np.float64, clip: bool = False
) -> Operator:
    """What `ray_matrix` gives for straight rays, as an operator that stores no matrix.

    It keeps 56 bytes a ray in 2-D and 80 in 3-D, and computes each product from running sums of the model. So its
    rounding errors are relative to a whole vector, not to each entry.

    Parameters
    ----------
    grid : Grid
        The cells. It cannot be a `SphericalGrid`.
    sources, receivers : array of shape (rays, axes)
        The two ends, with coordinates in the order of the grid's axes.
    device : {"cpu", "cuda", "auto"}, optional
        Where to keep it. Solves with the operator then run there.
    dtype : {float64, float32}
        The least dtype of a product. JAX's default mode needs float32. The sums are always in double.
    clip : bool, default False
        Count only the part of each ray that lies in the model. That is right where nothing outside adds to the data,
        as with the air round a scanned object.

    Returns
    -------
    Operator
        A row for each ray and a column for each cell in the model.

    Raises
    ------
    ValueError
        If rays leave the grid or cross masked cells, unless `clip` is true.

    Examples
    --------
    >>> from xinv.tomography import Grid, ray_operator
    >>> G = ray_operator(Grid([0, 1, 2], [0, 1, 2]), [[0, 0.5]], [[2, 0.5]])
    >>> G @ [1, 2, 3, 4], G.T @ [1]
    (array([4.]), array([1., 0., 1., 0.]))
    """
    return asoperator(weighted_rays(grid, sources, receivers, None, checked_ray_dtype(dtype), clip=clip), device=device)


def checked_ray_dtype(dtype: Any) -> Any:
    """The ``dtype`` of an operator of rays."""
    if dtype not in (np.float64, np.float32, float, "float64", "float32"):
        raise ValueError(f"dtype must be float64 or float32, not {dtype!r}")
    return dtype


def weighted_rays(
    grid: Grid, sources: Any, receivers: Any, factors: HostArray | None, dtype: Any = np.float64, *, clip: bool
) -> Operator:
    """`ray_operator`, with a positive factor for each row."""
    from xinv_cpu.ray_layout import MOST_RAYS, ON_WALL, SHORT, lay_out
    from xinv_cpu.segments import Mesh

    _check_grid(grid)
    if isinstance(grid, SphericalGrid):
        raise TypeError("grid is a SphericalGrid, whose rays are great circles; use ray_matrix for those")
    starts, ends = checked_pairs(grid, sources, receivers)
    if len(starts) > MOST_RAYS:
        raise ValueError(f"sources has {len(starts):,} points, but an operator holds at most {MOST_RAYS:,} rays")
    rays, marks = lay_out(Mesh.of(grid.edges, grid.mask), starts, ends, factors)
    stored, is_short = None, (marks & SHORT).astype(bool)
    if (rows := np.flatnonzero(marks & ON_WALL)).size:
        spread = (np.ones(len(rows)) if factors is None else factors[rows], (rows, np.arange(len(rows))))
        stored = (
            scipy.sparse.csr_array(spread, shape=(len(starts), len(rows))) @ _traced(grid, starts[rows], ends[rows])[0]
        )
    operator = RayOperator(rays, grid.size, np.dtype(dtype), stored)
    if clip:
        return operator
    if grid.mask is not None:
        inside = operator @ np.ones(grid.size) / (1 if factors is None else factors)
        size = max(np.abs(along).max() for along in grid.edges)
        for part in (slice(first, first + _PIECE) for first in range(0, len(starts), _PIECE)):
            is_short[part] |= (
                inside[part]
                < (1 - max(1e-9, 10 * np.finfo(dtype).eps)) * distances(starts[part], ends[part], None) - 1e-13 * size
            )
    _refuse_outside(grid, np.flatnonzero(is_short), len(starts))
    return operator


def _check_grid(grid: Any) -> None:
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, not {type(grid).__name__}")


def _refuse_outside(grid: Grid, rays: HostArray, count: int) -> None:
    if rays.size:
        where = "the grid" if grid.mask is None else "the grid's unmasked cells"
        raise RaysOutsideError(
            f"{len(rays)} of {count} rays lie partly or wholly outside {where} "
            f"(the first is ray {rays[0]}), so their data hold more than the model; widen the grid, or if nothing "
            "outside adds to the data, pass clip=True",
            rays,
        )


def checked_pairs(grid: Grid, sources: Any, receivers: Any) -> tuple[HostArray, HostArray]:
    """The two ends of each ray."""
    starts, ends = _points(sources, "sources", grid), _points(receivers, "receivers", grid)
    if len(starts) != len(ends):
        raise ValueError(f"sources has {len(starts)} points but receivers has {len(ends)}; give a pair for each ray")
    return starts, ends


def _points(points: Any, name: str, grid: Grid) -> HostArray:
    points = host_reals(points, name)
    if points.ndim != 2 or points.shape[1] != grid.ndim:
        raise ValueError(f"{name} must have shape (n, {grid.ndim}), a row for each point, not {points.shape}")
    if isinstance(grid, SphericalGrid):
        check_latitudes(points[:, 0], name)
    return points


def _segments(paths: Iterable[Any], grid: Grid) -> tuple[HostArray, HostArray, HostArray]:
    """The ends of every segment, and the first segment of each path."""
    if not isinstance(paths, Iterable):
        raise TypeError(f"paths must be a sequence of arrays of points, not {type(paths).__name__}")
    lines = [_points(path, f"paths[{index}]", grid) for index, path in enumerate(paths)]
    for index, line in enumerate(lines):
        if len(line) < 2:
            raise ValueError(f"paths[{index}] must have at least two points, not {len(line)}")
    none = np.empty((0, grid.ndim))
    starts, ends = (np.concatenate([none, *(line[part] for line in lines)]) for part in (slice(-1), slice(1, None)))
    return starts, ends, np.cumsum([0, *(len(line) - 1 for line in lines)])


def _in_minor_arcs(sources: HostArray, receivers: HostArray, major: Any) -> tuple[HostArray, HostArray, HostArray]:
    """The same as `_segments`, with each major arc in three parts."""
    is_major = checked_major(major, len(sources))
    arcs = Arcs(sources, receivers, is_major)
    is_ambiguous = is_major & (np.abs(np.sin(arcs.angles)) < 1e-9)
    if is_ambiguous.any():
        raise ValueError(f"the ends of ray {is_ambiguous.argmax()} are the same or antipodes, so no one arc joins them")
    parts = np.where(is_major, 3, 1)
    first_segments = np.append(0, np.cumsum(parts))
    starts, ends = np.repeat(sources, parts, axis=0), np.repeat(receivers, parts, axis=0)
    rays = np.flatnonzero(is_major)
    for part in (1, 2):
        joints = np.column_stack(arcs.places(rays, arcs.angles[rays] * part / 3))
        starts[first_segments[rays] + part] = ends[first_segments[rays] + part - 1] = joints
    return starts, ends, first_segments


def _traced(grid: Grid, starts: HostArray, ends: HostArray) -> tuple[Any, HostArray]:
    """A row for each segment, and whether it lies partly outside the model."""
    if isinstance(grid, SphericalGrid):
        segments, lengths = great_circles(grid, starts, ends)
        return segments, segments.sum(axis=1) < lengths - 1e-9 * (lengths + grid.radius)
    from xinv_cpu.rays import trace
    from xinv_cpu.segments import Mesh

    arrays, is_short = trace(Mesh.of(grid.edges, grid.mask), starts, ends)
    segments = scipy.sparse.csr_array(arrays, shape=(len(starts), grid.size))
    if grid.mask is None:  # Along a wall, a mask can move an entry out of order.
        segments.has_canonical_format = True
    return segments, is_short
