"""Backus-Gilbert averaging kernels."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xinv._core.checks import host_reals, whole_number
from xinv._core.protocols import Array
from xinv._core.result import warn_caller
from xinv._inversion.data import checked_sigma
from xinv._inversion.krylov_path import path_of
from xinv._inversion.problem import Problem
from xinv._operators.binding import home_of
from xinv._operators.convert import coerce
from xinv._operators.dense import diags
from xinv.tomography import Grid


@dataclass(frozen=True, eq=False)
class Kernels:
    """The result of `backus_gilbert`."""

    coefficients: Array = field(repr=False)
    kernel: Array = field(repr=False)
    spread: Any
    variance: Any


def backus_gilbert(
    G: Any,
    grid: Grid,
    index: int,
    weight: Any,
    *,
    sigma: Any = 1.0,
    rtol: float | None = None,
    maxiter: int | None = None,
    device: str | None = None,
) -> Kernels:
    """The combination of the data that averages the model most closely about one cell.

    It minimises ``spread + weight^2 variance``, with a kernel that sums to one. The spread is ``12 * integral
    distance^2 K^2``, where K is the kernel per unit volume, so in one dimension a boxcar's spread is its width.

    Parameters
    ----------
    G : matrix or operator
        Real, with a column for each cell.
    grid : Grid
        The cells.
    index : int
        The target cell.
    weight : float or sequence of float
        Several weights trace the trade of spread against variance, all from one Krylov run.
    sigma : float or array of shape (m,), default 1
        The standard deviation of each datum.
    rtol, maxiter, device : optional
        As for `xinv.invert`.

    Returns
    -------
    result
        With ``coefficients``, so that the estimate is ``coefficients @ d``; the ``kernel``, so that its mean is
        ``kernel @ truth``; its ``spread``; and its ``variance``. For several weights each has a first axis over them.

    Examples
    --------
    >>> import xinv
    >>> G, grid = [[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1]], xinv.tomography.Grid([0, 1, 2, 3, 4])
    >>> trade = xinv.appraisal.backus_gilbert(G, grid, 1, [0, 3])
    >>> trade.kernel[0].round(4), trade.spread.round(3), trade.variance.round(3)
    (array([0.25, 0.49, 0.25, 0.01]), array([1.87 , 1.922]), array([0.12 , 0.107]))
    """
    G, weights = coerce(G, "G"), host_reals(weight, "weight")
    if not isinstance(grid, Grid) or grid.size != G.shape[1]:
        raise ValueError(f"grid must be a Grid with a cell for each of the {G.shape[1]} columns of G, not {grid!r}")
    if G.dtype.kind == "c":
        raise TypeError("G must be real")
    if whole_number(index, "index") >= grid.size:
        raise ValueError(f"index must be less than {grid.size}, the size of the model, not {index}")
    if weights.ndim > 1 or not weights.size or (weights < 0).any():
        raise ValueError("weight must be a number or a sequence of numbers, none negative")
    sigma, home = checked_sigma(sigma, G.shape[0]), home_of(G)
    roots = np.sqrt((12 * grid._distances(index) ** 2 + np.sum(grid._sides() ** 2, axis=1)) / grid.volumes)
    # Up to a factor, the coefficients solve this damped least-squares problem.
    left, right, target = (home.asarray(vector, np.dtype(float)) for vector in (roots, 1 / sigma, 1 / roots))
    B = diags(left) @ G.T @ diags(right)
    problem = Problem(B, target, sigma=None, reference=None, rtol=rtol, maxiter=maxiter, seed=0, device=device)
    path = path_of(problem, problem.zeros())
    solutions, verified = zip(*map(path.solve, np.atleast_1d(weights).tolist()), strict=True)
    if not all(verified):
        warn_caller("a Backus-Gilbert kernel did not converge; raise maxiter or weight")
    scaled = np.array(solutions)
    kernels = problem.apply(B, scaled.T).T / roots
    if not ((areas := kernels.sum(axis=1, keepdims=True)) > problem.eps**2).all():
        raise ValueError("G does not see a constant model, so no kernel can sum to one")
    scaled, kernels, chosen = scaled / areas, kernels / areas, slice(None) if weights.ndim else 0
    return Kernels(
        home.asarray((scaled / sigma)[chosen], G.dtype),
        home.asarray(kernels[chosen], G.dtype),
        np.sum((roots * kernels) ** 2, axis=1)[chosen],
        np.sum(scaled**2, axis=1)[chosen],
    )
