"""Inversion with an l1 penalty."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.options import Callback
from xinv._core.ranks import collective
from xinv._inversion.fit import Fit
from xinv._inversion.solving import Inversion
from xinv._objective.data import Errors
from xinv._objective.misfits import Misfit
from xinv._objective.prior import penalty_matrix
from xinv._objective.problem import Controls, Problem
from xinv._objective.shapes import as_grid
from xinv._operators.binding import BoundOperator
from xinv._operators.convert import kept
from xinv.priors import smoothness, sparsity
from xinv.tomography import Grid


def haar_basis(grid: Grid) -> Any:
    """Orthonormal Haar wavelets as columns, from halving the cells along each axis in turn, under any mask."""
    places = np.argwhere(np.ones(grid.shape, bool) if grid.mask is None else grid.mask)
    cells, boxes = np.arange(grid.size), np.zeros(grid.size, np.int64)
    blocks = [scipy.sparse.csr_array(np.full((grid.size, 1), grid.size**-0.5))]
    for bit in reversed(range((max(grid.shape) - 1).bit_length())):
        for upper in (places.T >> bit) & 1:
            halves = np.bincount(2 * boxes + upper, minlength=2 * boxes.max() + 2).reshape(-1, 2)
            own, other = halves[boxes, upper], halves[boxes, 1 - upper]
            values = (1 - 2 * upper) * np.sqrt(other / own / (own + other))
            blocks.append(scipy.sparse.csr_array((values, (cells, boxes)))[:, np.flatnonzero(halves.all(axis=1))])
            boxes = np.unique(2 * boxes + upper, return_inverse=True)[1]
    return scipy.sparse.hstack(blocks, format="csr")


@collective
def invert_sparse(
    G: Any,
    d: Any,
    *,
    sigma: Any = None,
    damp: float | str = "chi2",
    basis: Any = None,
    transform: Any = None,
    grid: Grid | tuple[int, ...] | None = None,
    reference: Any = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    seed: int = 0,
    device: str | None = None,
    progress: bool = False,
    x0: Any = None,
    callback: Callback | None = None,
) -> Fit:
    """Minimise ``|W (G m - d)|^2 + damp |c|_1``, which favours few nonzero c. By default ``c = m - reference``.

    It is `invert` with `xinv.priors.sparsity`, and can also work in a basis. The fit's ``noise`` counts a degree of
    freedom for each nonzero.

    Parameters
    ----------
    G : matrix or operator
        Anything that `asoperator` takes.
    d : array of shape (m,)
        The data.
    sigma : float or array of shape (m,), optional
        The standard deviation of each datum.
    damp : float or "chi2", default "chi2"
        The weight of the penalty. It is not squared.
    basis : "haar", matrix or operator, optional
        B in ``m = reference + B c``.
    transform : "differences", matrix or operator, optional
        Instead, D in ``c = D (m - reference)``. Differences favour a blocky model.
    grid : Grid or shape, optional
        The model's cells, for "haar" and "differences". By default they lie on a line.
    reference : float or array of shape (n,), default 0
        The model to which the prior pulls.
    rtol : float, optional
        The relative accuracy of the objective, by default 1e-4.
    maxiter : int, default 10,000
        The most steps in any one run.
    seed : int, default 0
        Seeds the random probes.
    device : {"cpu", "cuda", "auto"}, optional
        Where to run. By default that is where the arrays live.
    progress : bool, default False
        Show a counter of the products.
    x0 : array of shape (n,), optional
        A starting model.
    callback : callable, optional
        Called now and then with a `StepInfo`, whose ``x`` is the current model and whose ``residual_norm`` is
        ``|d - G m|``. If it returns true, the call ends with that fit.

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
    problem = Problem.checked(G, d, Errors(sigma), reference, Controls(rtol, maxiter, seed, device))
    if basis is not None and transform is not None:
        raise ValueError("give basis or transform, not both")
    grid = as_grid(problem.context.shapes.model or (problem.size,) if grid is None else grid)
    if grid.size != problem.size:
        raise ValueError(f"grid must be a Grid of {problem.size} cells, one for each column of G")
    for name, given, word in (("basis", basis, "haar"), ("transform", transform, "differences")):
        if isinstance(given, str) and given != word:
            raise ValueError(f"{name} must be {word!r}, a matrix or an operator, not {given!r}")
    B = None if basis is None else kept(haar_basis(grid) if isinstance(basis, str) else basis, "basis")
    D = None if transform is None or isinstance(transform, str) else kept(transform, "transform")
    if (B and B.shape[0] != problem.size) or (D and D.shape[1] != problem.size):
        raise ValueError(f"basis must have a row, and transform a column, for each of the {problem.size} parameters")
    with problem.context.running("invert_sparse", progress, callback):
        if B is not None:
            in_basis = BoundOperator(problem.G.local @ B, problem.G.range, problem.G.exponent, None, problem.G.counter)
            problem = replace(problem, G=in_basis, basis=BoundOperator(B, problem.G.domain))
        prior = sparsity(penalty_matrix(smoothness(grid), grid.size) if isinstance(transform, str) else D)
        inversion = Inversion.checked(problem, prior, Misfit(), None)
        start = None if x0 is None else problem.unknowns_of(x0, "x0", allow_number=True)
        return inversion.as_fit(inversion.solve(inversion.checked_damp(damp), start))
