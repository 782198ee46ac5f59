"""Priors that need not be smooth: sums of magnitudes, and a caller's own."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from xinv._geometry.mesh import Mesh
from xinv._objective.prior import Prior
from xinv._objective.proximal import CallersProximal, GroupL1, ProximalTerm
from xinv._objective.shapes import as_cells, is_shape
from xinv._operators.convert import coerce, kept
from xinv._operators.waves import Lattice
from xinv.priors._differences import axis_weights, checked_cell_weights, forward_jumps, relative_volumes
from xinv.priors._on_meshes import Stencils
from xinv.priors._roughness import Roughness, watching
from xinv.tomography import Grid


class _Sparse(Roughness):
    """A prior of proximal terms alone."""

    _has_squares = False

    _cells: Lattice | None = None

    def __init__(
        self, description: str, term: ProximalTerm, *others: ProximalTerm, cells: Lattice | None = None
    ) -> None:
        super().__init__(description, None if term.operator is None else term.operator.shape[1])
        self._proximal_terms = (term, *others)
        self._cells = cells

    def _lattice(self) -> Lattice | None:
        return self._cells


def total_variation(
    grid: Grid | Mesh | tuple[int, ...], *, isotropic: bool = True, weights: Any = None, cell_weights: Any = None
) -> Prior:
    """Penalise the jumps between cells by ``damp`` times their sum, which favours flat parts with sharp edges.

    Each cell adds the length of its forward differences. Each difference is multiplied by the face that it crosses,
    over that of a square or a cube of the mean cell's size, so an edge costs the same whichever way it runs. None
    reaches across a masked cell. On a mesh of other cells than boxes, each adds its volume times its gradient.

    Parameters
    ----------
    grid : Grid, Mesh or tuple of int
        The model's cells, or its shape along any number of axes.
    isotropic : bool, default True
        If false, the differences along the axes are added by magnitude, which favours edges that follow the axes.
        On a mesh it is each jump times its face.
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
    grid = as_cells(grid)
    weights = axis_weights(grid, weights)
    cells = checked_cell_weights(grid, cell_weights)
    description = "total variation" if isotropic else "anisotropic total variation"
    if isinstance(grid, Mesh):
        cells = np.ones(grid.size) if cells is None else cells
        grouped, single = Stencils(grid).jumps(weights, cells, is_isotropic=bool(isotropic))
        terms = [ProximalTerm(GroupL1(grid.ndim), coerce(grouped, "D"))] if isotropic else []
        if single.shape[0] or not terms:
            terms.append(ProximalTerm(GroupL1(), coerce(single, "D")))
        return _Sparse(description, *terms)
    jumps = forward_jumps(grid, weights)
    if cells is not None:
        jumps = [scipy.sparse.diags_array(cells) @ along for along in jumps]
    D = coerce(scipy.sparse.vstack(jumps, format="csr"), "D")
    term = ProximalTerm(GroupL1(grid.ndim if isotropic else 1), D)
    return _Sparse(description, term, cells=Lattice(grid.shape, grid.mask))


def sparsity(transform: Any = None) -> Prior:
    """Penalise ``damp |T (m - reference)|_1``, which favours few nonzero entries.

    Parameters
    ----------
    transform : matrix, operator, Grid or Mesh, optional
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
    if isinstance(transform, Grid | Mesh):
        transform = scipy.sparse.diags_array(relative_volumes(transform))
    if transform is None or is_shape(transform):
        return _Sparse("an l1 penalty", ProximalTerm(GroupL1()))
    operator = kept(transform, "transform")
    return watching(_Sparse("an l1 penalty on a transform", ProximalTerm(GroupL1(), operator)), operator)


def proximal(value: Callable[[Any], Any], prox: Callable[[Any, float], Any], operator: Any = None) -> Prior:
    """Add ``damp * value(K (m - reference))``, for a convex function of your own that need not be smooth.

    Both functions get a flat vector of the library of ``d``. They are tested against each other once, and refused if
    they disagree.

    Parameters
    ----------
    value : callable
        Maps a vector to a number.
    prox : callable
        Maps a vector v and a step to the z that minimises ``step * value(z) + |z - v|^2 / 2``. If it ignores the step,
        it is a projection and the prior is a constraint, which holds at any damping.
    operator : matrix or operator, optional
        K, with a column for each parameter. By default it is the identity, and the model is then a result of `prox`, so
        it has the exact zeros or meets the constraint exactly.

    Returns
    -------
    Prior

    Examples
    --------
    >>> import numpy as np, xinv
    >>> in_unit_ball = xinv.priors.proximal(lambda v: 0.0, lambda v, step: v / max(np.linalg.norm(v), 1))
    >>> xinv.invert(np.eye(2), [3, 4], prior=in_unit_ball).model.round(4)
    array([0.6, 0.8])
    """
    for name, function in (("value", value), ("prox", prox)):
        if not callable(function):
            raise TypeError(f"{name} must be callable, not {type(function).__name__}")
    K = None if operator is None else kept(operator, "operator")
    prior = _Sparse("a proximal term", ProximalTerm(CallersProximal(value, prox), K))
    return prior if K is None else watching(prior, K)
