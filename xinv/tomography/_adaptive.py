"""Cells that follow the rays, and cells of equal area."""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.checks import real_number, whole_number
from xinv._core.protocols import HostArray
from xinv._core.ranks import ranks_holding
from xinv._geometry.mesh import Mesh
from xinv._operators.convert import coerce
from xinv._operators.partitioned import own_rows
from xinv.tomography._grid import Grid
from xinv.tomography._merged import faces_of, merged
from xinv.tomography._sphere import SphericalGrid

_LEAST_SHARE = 0.5  # Of the size that is wanted. A smaller scrap that a mask has left joins a neighbour.
_SURELY_NO_AREA = 0.01  # Of the largest cell on a sphere.


def adaptive_mesh(grid: Grid, G: Any, hits: int = 10) -> Mesh:
    """Merge the cells of a grid until each has enough rays.

    A cell with too few joins those beside it that also have too few, within blocks that double in size, so the cells
    stay fine where the rays are dense. Each is in one piece. Only an island in the mask can be left with fewer rays.

    Parameters
    ----------
    grid : Grid
        Of the finest cells, on a line, a plane, a sphere, or in three dimensions.
    G : matrix
        A row for each ray, as from `ray_matrix`.
    hits : int, default 10
        The fewest different rays through a cell.

    Returns
    -------
    Mesh
        Its matrix is ``G @ mesh.basis``, and ``mesh.basis @ model`` is a model on the grid. A damping means the same on
        it as on the grid.

    Examples
    --------
    >>> from xinv.tomography import Grid, adaptive_mesh
    >>> G = [[1, 1, 1, 0], [1, 1, 0, 1]]
    >>> adaptive_mesh(Grid(range(5)), G, hits=2).volumes
    array([1., 1., 2.])
    """
    _require_grid(grid)
    operator = coerce(G, "G")
    hits = whole_number(hits, "hits", least=1)
    ranks = ranks_holding(operator)
    if operator.shape[1] != grid.size:
        raise ValueError(f"G must have a column for each of the grid's {grid.size} cells, not {operator.shape[1]}")
    if own_rows(operator).is_matrix_free:
        raise TypeError("G must be a matrix, as from ray_matrix, to tell which rays two cells have in common")
    crossings = scipy.sparse.csc_array(own_rows(operator).entries() != 0)

    def rays_through(labels: HostArray, is_asked: HostArray) -> HostArray:
        cells = np.flatnonzero(is_asked[labels])
        places = np.arange(len(cells)), labels[cells]
        union = scipy.sparse.csc_array((np.ones(len(cells), bool), places), shape=(len(cells), len(is_asked)))
        counts = np.diff(scipy.sparse.csc_array(crossings[:, cells] @ union).indptr)
        return np.asarray(ranks.sum(counts) if ranks else counts)

    pairs = _direct_pairs(grid)
    places = _places(grid)
    labels = np.arange(grid.size)
    is_short = rays_through(labels, np.ones(grid.size, bool)) < hits
    block = np.ones(grid.ndim, int)
    sides = np.median(grid.sides(), axis=0)
    while is_short.any() and (block < grid.shape).any():
        block[np.argmin(np.where(block < grid.shape, block * sides, np.inf))] *= 2
        is_within = (places[pairs[:, 0]] // block == places[pairs[:, 1]] // block).all(axis=1)
        ends = labels[pairs[is_within]]
        unions = _components(ends[is_short[ends].all(axis=1)], len(is_short))
        labels = unions[labels]
        is_short = np.bincount(unions, is_short) > 0
        is_short &= rays_through(labels, is_short) < hits
    return merged(grid, _without_scraps(grid, labels, is_short))


def equal_area_mesh(grid: Grid, size: float) -> Mesh:
    """Merge the cells of a grid into blocks of about one area, which on a sphere keeps the poles from being crowded.

    The blocks lie in bands along the first axis, and are about square. Their areas are as equal as whole cells allow.

    Parameters
    ----------
    grid : Grid
        Of the finest cells.
    size : float
        The area of a block, or in three dimensions its volume, in the unit of ``grid.volumes``. On the Earth a block
        of 5 degrees has 556² km².

    Returns
    -------
    Mesh
        As from `adaptive_mesh`.

    Examples
    --------
    >>> from xinv.tomography import SphericalGrid, equal_area_mesh
    >>> equal_area_mesh(SphericalGrid(range(-90, 91), range(-180, 181)), 1112**2)
    <Mesh of 412 cells in 2-D>
    """
    _require_grid(grid)
    size = real_number(size, "size")
    whole = grid.masked(np.ones(grid.shape, bool))
    volumes = whole.volumes.reshape(grid.shape)
    if size <= (_SURELY_NO_AREA * volumes.max() if isinstance(grid, SphericalGrid) else 0):
        raise ValueError(f"size is the area of a block, but {size:g} is far below the cells' own, {volumes.max():.3g}")
    extents = whole.sides().reshape(*grid.shape, -1)
    blocks = np.zeros(grid.shape, int)

    def divide(box: tuple[slice, ...]) -> None:
        """Cut along the next axis, into parts of equal length or, along the last, of equal volume."""
        axis = len(box)
        if axis == grid.ndim:
            blocks[box] = np.ravel_multi_index([part.start for part in box], grid.shape)
            return
        others = tuple(other for other in range(grid.ndim) if other != axis)
        if axis == grid.ndim - 1:
            shares = volumes[box].sum(axis=others) / size
        else:
            shares = extents[..., axis][box].mean(axis=others) / size ** (1 / grid.ndim)
        parts = (np.cumsum(shares) - shares / 2) * max(round(shares.sum()), 1) // shares.sum()
        bounds = [*np.flatnonzero(np.diff(parts, prepend=-1)).tolist(), len(parts)]
        for start, stop in pairwise(bounds):
            divide((*box, slice(start, stop)))

    divide(())
    pairs = _direct_pairs(grid)
    of_cells = grid.ravel(blocks)
    labels = _components(pairs[of_cells[pairs[:, 0]] == of_cells[pairs[:, 1]]], grid.size)
    is_short = (np.bincount(labels, grid.volumes) < _LEAST_SHARE * size) & (grid.mask is not None)
    return merged(grid, _without_scraps(grid, labels, is_short))


def _require_grid(grid: Any) -> None:
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, not {type(grid).__name__}")


def _places(grid: Grid) -> HostArray:
    """The index along each axis of each cell in the model."""
    return np.argwhere(np.ones(grid.shape, bool) if grid.mask is None else grid.mask)


def _direct_pairs(grid: Grid) -> HostArray:
    """The neighbours, but for those across the seam of a global grid. A cell on both sides would have no centre."""
    pairs = faces_of(grid).pairs
    return np.asarray(pairs[pairs[:, 0] < pairs[:, 1]])


def _components(links: HostArray, count: int) -> HostArray:
    """A label for each of so many things, which is the same for those that are linked."""
    from scipy.sparse.csgraph import connected_components

    graph = scipy.sparse.csr_array((np.ones(len(links), bool), tuple(links.T)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)


def _without_scraps(grid: Grid, labels: HostArray, is_short: HostArray) -> HostArray:
    """Each cell that is still short joins its smallest neighbour that is not."""
    ends = labels[_direct_pairs(grid)]
    ends = np.vstack([ends, ends[:, ::-1]])
    ends = ends[is_short[ends[:, 0]] & ~is_short[ends[:, 1]]]
    ends = ends[np.argsort(np.bincount(labels, grid.volumes)[ends[:, 1]], kind="stable")]
    return _components(ends[np.unique(ends[:, 0], return_index=True)[1]], len(is_short))[labels]
