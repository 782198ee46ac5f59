"""Test models, for `xinv.recover`."""

from functools import reduce
from typing import Any

import numpy as np

from xinv._core.checks import host_reals, whole_number
from xinv._core.protocols import HostArray
from xinv._geometry.mesh import Mesh
from xinv.tomography._grid import Grid

_FARTHEST = 2.0  # Sides of a cell, from its centre to a point in it.


def checkerboard(grid: Grid | Mesh, cells: Any) -> HostArray:
    """Blocks of plus and minus one, starting with plus at the grid's first corner.

    Parameters
    ----------
    grid : Grid or Mesh
        The cells.
    cells : int or sequence of int
        The side of a block, in cells: one number, or one for each axis. On a mesh they are the cells of its grid, or
        else its mean cell.

    Returns
    -------
    numpy.ndarray of shape (n,)

    Examples
    --------
    >>> from xinv.tomography import Grid, checkerboard
    >>> checkerboard(Grid(range(6)), 2)
    array([ 1.,  1., -1., -1.,  1.])
    """
    _require_grid(grid)
    sides = [whole_number(side, "cells", least=1) for side in (cells if np.ndim(cells) else [cells] * grid.ndim)]
    if len(sides) != grid.ndim:
        raise ValueError(f"cells must be one number, or one for each of the grid's {grid.ndim} axes")
    if isinstance(grid, Mesh):
        if grid.grid is not None:
            return grid.means(checkerboard(grid.grid, cells))
        corner = (grid.centers - grid.sides() / 2).min(axis=0)
        return np.asarray((-1.0) ** ((grid.centers - corner) // (grid.metric.sides * sides)).sum(axis=1))
    signs = [(-1.0) ** (np.arange(count) // side) for count, side in zip(grid.shape, sides, strict=True)]
    return grid.ravel(reduce(np.multiply.outer, signs))


def spike(grid: Grid | Mesh, point: Any) -> HostArray:
    """One in the cell that holds a point, or on a mesh whose centre is nearest, and zero elsewhere.

    Parameters
    ----------
    grid : Grid or Mesh
        The cells.
    point : sequence of float
        Its coordinates, in the order and range of the grid's axes.

    Returns
    -------
    numpy.ndarray of shape (n,)

    Examples
    --------
    >>> from xinv.tomography import Grid, spike
    >>> spike(Grid([0, 1, 2], [0, 10, 20]), (1.5, 3))
    array([0., 0., 1., 0.])
    """
    _require_grid(grid)
    point, image = np.atleast_1d(host_reals(point, "point")), np.zeros(grid.shape)
    if point.shape != (grid.ndim,):
        raise ValueError(f"point must have {grid.ndim} coordinates, not shape {point.shape}")
    if isinstance(grid, Mesh):
        if grid.grid is not None:
            return np.asarray(grid.basis.T @ spike(grid.grid, point))
        distances = np.abs((grid.centers - point) / grid.sides()).max(axis=1)
        if distances.min() > _FARTHEST:
            raise ValueError(f"point {point} lies in no cell of the model")
        return np.asarray(np.eye(1, grid.size, int(distances.argmin()))[0])
    if all(edges.min() <= place <= edges.max() for edges, place in zip(grid.edges, point, strict=True)):
        cell = [np.digitize(place, edges) - 1 for edges, place in zip(grid.edges, point, strict=True)]
        image[tuple(np.clip(cell, 0, np.array(grid.shape) - 1))] = 1
    if not (model := grid.ravel(image)).any():
        raise ValueError(f"point {point} lies in no cell of the model")
    return model


def _require_grid(grid: Any) -> None:
    if not isinstance(grid, Grid | Mesh):
        raise TypeError(f"grid must be a Grid or a Mesh, not {type(grid).__name__}")
