"""Priors that add up magnitudes, and not their squares."""

from typing import Any

import scipy.sparse

from xinv._objective.prior import Prior, SparseTerm, watching
from xinv._objective.shapes import as_grid, is_shape
from xinv._operators.algebra import Identity
from xinv._operators.base import Operator
from xinv._operators.convert import coerce, kept
from xinv.priors._differences import axis_weights, checked_cell_weights, forward_jumps
from xinv.priors._roughness import Roughness
from xinv.tomography import Grid


class _Sparse(Roughness):
    _has_squares = False

    def __init__(self, description: str, term: SparseTerm) -> None:
        super().__init__(description, None if term.D is None else term.D.shape[1])
        self._sparse_terms = (term,)

    def _build_penalty(self, size: int) -> Operator:
        return 0.0 * Identity(size)


def total_variation(
    grid: Grid | tuple[int, ...], *, isotropic: bool = True, weights: Any = None, cell_weights: Any = None
) -> Prior:
    """Penalise the jumps between cells by ``damp`` times their sum, which favours flat parts with sharp edges.

    Each cell adds the length of its forward differences. On an uneven grid each difference is multiplied by the face
    that it crosses, relative to that of the mean cell. None reaches across a masked cell.

    Parameters
    ----------
    grid : Grid or tuple of int
        The model's cells, or its shape along any number of axes.
    isotropic : bool, default True
        If false, the differences along the axes are added by magnitude, which favours edges that follow the axes.
    weights : sequence of float, optional
        A factor for each axis.
    cell_weights : array of shape (n,), optional
        A factor for each cell.

    Returns
    -------
    Prior

    Examples
    --------
    >>> import numpy as np, xinv
    >>> xinv.invert(np.eye(4), [0, 1, 9, 10], prior=xinv.priors.total_variation((4,)), damp=4).model.round(4)
    array([1.5, 1.5, 8.5, 8.5])
    """
    grid = as_grid(grid)
    blocks, cells = forward_jumps(grid, axis_weights(grid, weights)), checked_cell_weights(grid, cell_weights)
    blocks = blocks if cells is None else [scipy.sparse.diags_array(cells) @ block for block in blocks]
    D, name = (
        coerce(scipy.sparse.vstack(blocks, format="csr"), "D"),
        "anisotropic " * (not isotropic) + "total variation",
    )
    return _Sparse(name, SparseTerm(D, 1.0, grid.ndim if isotropic else 1))


def sparsity(transform: Any = None) -> Prior:
    """Penalise ``damp |T (m - reference)|_1``, which favours few nonzero entries.

    Parameters
    ----------
    transform : matrix, operator or Grid, optional
        T, with a column for each parameter. By default it is the identity. A grid weighs each cell by its volume over
        the mean.

    Returns
    -------
    Prior

    Examples
    --------
    >>> import numpy as np, xinv
    >>> xinv.invert(np.eye(3), [5, 0.3, -2], prior=xinv.priors.sparsity(), damp=2, bounds=(0, None)).model.round(4)
    array([4., 0., 0.])
    """
    if isinstance(transform, Grid):
        transform = scipy.sparse.diags_array(transform.volumes / transform.volumes.mean())
    if transform is None or is_shape(transform):
        return _Sparse("an l1 penalty", SparseTerm(None))
    operator = kept(transform, "transform")
    return watching(_Sparse("an l1 penalty on a transform", SparseTerm(operator)), operator)
