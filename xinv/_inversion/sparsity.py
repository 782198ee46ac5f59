"""Inversion with an l1 penalty."""

from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.checks import as_array
from xinv._core.ranks import collective
from xinv._geometry.mesh import Mesh
from xinv._inversion.fit import Fit
from xinv._inversion.invert import invert
from xinv._objective.shapes import as_cells
from xinv._operators.convert import kept
from xinv.priors import Prior, smoothness, sparsity
from xinv.tomography import Grid


def haar_basis(grid: Grid | Mesh) -> Any:
    """Orthonormal Haar wavelets as columns, from halving the cells along each axis in turn, under any mask."""
    if isinstance(grid, Mesh):
        raise TypeError("basis='haar' needs a Grid, whose cells can be halved along each axis, and not a Mesh")
    places = np.argwhere(np.ones(grid.shape, bool) if grid.mask is None else grid.mask)
    cells = np.arange(grid.size)
    boxes = np.zeros(grid.size, np.int64)
    columns = [scipy.sparse.csr_array(np.full((grid.size, 1), grid.size**-0.5))]
    for bit in reversed(range((max(grid.shape) - 1).bit_length())):
        for half in (places.T >> bit) & 1:
            # A box with cells in both halves has a wavelet. It is constant on each half, with mean 0 and norm 1.
            counts = np.bincount(2 * boxes + half, minlength=2 * boxes.max() + 2).reshape(-1, 2)
            own = counts[boxes, half]
            other = counts[boxes, 1 - half]
            values = (1 - 2 * half) * np.sqrt(other / own / (own + other))
            columns.append(scipy.sparse.csr_array((values, (cells, boxes)))[:, np.flatnonzero(counts.all(axis=1))])
            boxes = np.unique(2 * boxes + half, return_inverse=True)[1]
    return scipy.sparse.hstack(columns, format="csr")


@collective
def invert_sparse(
    G: Any,
    d: Any,
    *,
    sigma: Any = None,
    damp: float | str | None = None,
    basis: Any = None,
    transform: Any = None,
    grid: Grid | Mesh | tuple[int, ...] | None = None,
    **options: Any,
) -> Fit:
    """Minimise ``|W (G m - d)|^2 + damp |c|_1``, which favours few nonzero c. By default ``c = m - reference``.

    It is `invert` with `xinv.priors.sparsity`, and with any basis as its ``transform``. The fit's ``noise`` counts a
    degree of freedom for each nonzero.

    Parameters
    ----------
    G : matrix or operator
        Anything that `asoperator` takes.
    d : array of shape (m,)
        The data.
    sigma : float or array of shape (m,), optional
        The standard deviation of each datum.
    damp : float, "chi2" or "holdout", optional
        The weight of the penalty, which is not squared. By default chi-square chooses it if it can, and else "holdout".
    basis : "haar", matrix or operator, optional
        B in ``m = reference + B c``.
    transform : "differences", matrix or operator, optional
        Instead, D in ``c = D (m - reference)``. Differences favour a blocky model.
    grid : Grid, Mesh or shape, optional
        The model's cells, for "haar" and "differences". By default they lie on a line.
    **options
        The other keywords of `invert`, apart from ``prior``. Here ``rtol`` is the accuracy of the objective, by
        default 1e-4.

    Returns
    -------
    Fit

    Warns
    -----
    ConvergenceWarning
        If the model does not converge, or the rule has no answer. The message says what to try.

    Examples
    --------
    >>> import xinv
    >>> xinv.invert_sparse(xinv.diags([1, 1, 1]), [5, 0.3, 2], damp=2).model.round(4)
    array([4., 0., 1.])
    """
    if basis is not None and transform is not None:
        raise ValueError("give basis or transform, not both")
    for name, given, word in (("basis", basis, "haar"), ("transform", transform, "differences")):
        if isinstance(given, str) and given != word:
            raise ValueError(f"{name} must be {word!r}, a matrix or an operator, not {given!r}")
    G = kept(G, "G")
    size = G.shape[1]
    if grid is None:
        _, shapes = G.image_shapes().take(as_array(d, "d"))
        grid = shapes.model or (size,)
    cells = as_cells(grid)
    if cells.size != size:
        raise ValueError(f"grid must be a Grid of {size} cells, one for each column of G")
    if basis is not None:
        basis = kept(haar_basis(cells) if isinstance(basis, str) else basis, "basis")
    return invert(G, d, sigma=sigma, damp=damp, prior=_prior(transform, cells), transform=basis, **options)


def _prior(transform: Any, grid: Grid | Mesh) -> Prior:
    if transform is None:
        return sparsity()
    D = smoothness(grid).penalty_matrix(grid.size) if isinstance(transform, str) else kept(transform, "transform")
    if D.shape[1] != grid.size:
        raise ValueError(f"transform must have a column for each of the {grid.size} parameters, not {D.shape[1]}")
    return sparsity(D)
