"""Matrices of ray lengths."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.checks import host_reals
from xinv._core.protocols import HostArray
from xinv._core.result import warn_caller
from xinv.tomography._grid import Grid
from xinv.tomography._sphere import SphericalGrid, check_latitudes, great_circles

_ROUNDING = 8 * np.finfo(np.float64).eps


def ray_matrix(grid: Grid, sources: Any = None, receivers: Any = None, *, paths: Iterable[Any] | None = None) -> Any:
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

    Returns
    -------
    scipy.sparse.csr_array
        A row for each ray and a column for each cell in the model.

    Warns
    -----
    UserWarning
        Once, if rays leave the grid or cross masked cells. Their rows hold the part inside.

    Examples
    --------
    >>> from xinv.tomography import Grid, ray_matrix
    >>> grid = Grid([0, 1, 2], [0, 1, 2])
    >>> ray_matrix(grid, [[0, 0.5]], [[2, 0.5]]).toarray()
    array([[1., 0., 1., 0.]])
    >>> ray_matrix(grid, paths=[[(0, 0.5), (0.5, 0.5), (0.5, 2)]]).toarray()
    array([[1., 1., 0., 0.]])
    """
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, not {type(grid).__name__}")
    if not (sources is None) == (receivers is None) != (paths is None):
        raise TypeError("ray_matrix takes either sources and receivers, or paths")
    if paths is None:
        starts, ends = _points(sources, "sources", grid), _points(receivers, "receivers", grid)
        if len(starts) != len(ends):
            raise ValueError(
                f"sources has {len(starts)} points but receivers has {len(ends)}; give a pair for each ray"
            )
        first_segments = np.arange(len(starts) + 1)
    else:
        starts, ends, first_segments = _segments(paths, grid)

    if isinstance(grid, SphericalGrid):
        segments, lengths = great_circles(grid, starts, ends)
        slack = 1e-9 * (lengths + grid.radius)
    else:
        segments, lengths = _trace(grid, starts, ends), np.hypot.reduce(np.abs(ends - starts), axis=1)
        slack = 1e-9 * lengths + 4 * _ROUNDING * np.maximum(np.abs(starts), np.abs(ends)).max(axis=1)
    short = np.flatnonzero(segments.sum(axis=1) < lengths - slack)
    if (rays := np.unique(np.searchsorted(first_segments, short, "right") - 1)).size:
        where = "the grid" if grid.mask is None else "the grid's unmasked cells"
        warn_caller(
            f"{len(rays)} of {len(first_segments) - 1} rays lie partly or wholly outside {where} "
            f"(the first is ray {rays[0]}); only the parts inside are counted",
            UserWarning,
        )
    arrays = segments.data, segments.indices, segments.indptr[first_segments]
    matrix = scipy.sparse.csr_array(arrays, shape=(len(first_segments) - 1, grid.size))
    matrix.sum_duplicates()
    return matrix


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


def _trace(grid: Grid, starts: HostArray, ends: HostArray) -> Any:
    from xinv_cpu.rays import trace

    # Mirroring a descending axis keeps the caller's order of cells.
    signs = np.array([np.sign(along[1] - along[0]) for along in grid.edges])
    longest = max(grid.shape) + 1
    edges = np.stack(
        [np.pad(sign * along, (0, longest - len(along)), "edge") for sign, along in zip(signs, grid.edges, strict=True)]
    )
    points = np.stack([starts, ends]) * signs
    # A station meant to be on the border may miss it by rounding.
    tolerance = _ROUNDING * np.abs(edges).max(axis=1)
    for border in (edges[:, 0], edges[:, -1]):
        points = np.where(np.abs(points - border) <= tolerance, border, points)
    columns = np.empty(0, np.int64) if grid.mask is None else grid._columns()
    return scipy.sparse.csr_array(
        trace((edges, np.array(grid.shape), columns), *points), shape=(len(starts), grid.size)
    )
