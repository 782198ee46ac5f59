"""How well rays cover the cells."""

from typing import Any

import numpy as np

from xinv._core.protocols import HostArray
from xinv._geometry.mesh import Mesh
from xinv._operators.convert import coerce
from xinv._operators.vetting import home_of
from xinv.tomography._grid import Grid
from xinv_portable.arrays import to_numpy


def hit_count(G: Any) -> HostArray:
    """The number of rays through each cell.

    Parameters
    ----------
    G : matrix or operator
        A row for each ray. An operator must come from `ray_operator`, or be made of matrices.

    Returns
    -------
    numpy.ndarray of shape (n,)

    Examples
    --------
    >>> from xinv.tomography import hit_count
    >>> hit_count([[1, 2, 0], [0, 3, 0]])
    array([1, 2, 0])
    """
    operator = coerce(G, "G")
    if (hits := operator.known_hits()) is not None:
        return hits
    if operator.is_matrix_free:
        raise TypeError("G must be a matrix or a ray_operator: the rays of other matrix-free ones cannot be counted")
    matrix = operator.entries()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return np.bincount(matrix.indices[matrix.data != 0], minlength=matrix.shape[1])


def ray_density(G: Any, grid: Grid | Mesh) -> HostArray:
    """The length of all the rays in each cell, over the cell's area or volume.

    Parameters
    ----------
    G : matrix or operator
        Ray lengths, as from `ray_matrix`.
    grid : Grid or Mesh
        The cells.

    Returns
    -------
    numpy.ndarray of shape (n,)

    Examples
    --------
    >>> from xinv.tomography import Grid, ray_density
    >>> ray_density([[1, 2], [0, 3]], Grid([0, 1, 11]))
    array([1. , 0.5])
    """
    operator = coerce(G, "G")
    if not isinstance(grid, Grid | Mesh) or grid.size != operator.shape[1]:
        raise ValueError(f"grid must be a Grid with a cell for each of the {operator.shape[1]} columns of G")
    return to_numpy(operator.T @ home_of(operator).asarray(np.ones(operator.shape[0]), operator.dtype)) / grid.volumes
