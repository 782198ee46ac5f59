"""Backus-Gilbert averaging kernels."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from xinv._core.checks import host_reals, whole_number
from xinv._core.protocols import CallerArray, HostArray
from xinv._core.result import Status
from xinv._core.space import host_space
from xinv._geometry.mesh import Mesh
from xinv._minimise.methods import solutions_of
from xinv._objective.context import Controls
from xinv._objective.data import checked_sigma
from xinv._objective.objective import Objective
from xinv._objective.prior import BoundPrior
from xinv._objective.problem import Problem
from xinv._operators.base import Operator
from xinv._operators.convert import coerce
from xinv._operators.dense import diags
from xinv._operators.vetting import home_of
from xinv.priors import damping
from xinv.tomography import Grid
from xinv_portable.arrays import to_numpy

_MOST_DATA = 2000  # Up to there, a dense factor for each cell costs less than an iterative solve.
_LEAST_WEIGHT = 1e-10  # Of the largest spread. With less, data that repeat each other would make the factor singular.


@dataclass(frozen=True, eq=False)
class Kernels:
    """The result of `backus_gilbert`."""

    coefficients: CallerArray = field(repr=False)
    kernel: CallerArray = field(repr=False)
    spread: Any
    variance: Any


def backus_gilbert(
    G: Any,
    grid: Grid | Mesh,
    index: Any,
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
    grid : Grid or Mesh
        The cells.
    index : int or sequence of int
        The target cell, or several.
    weight : float or sequence of float
        Several weights trace the trade of spread against variance.
    sigma : float or array of shape (m,), default 1
        The standard deviation of each datum.
    rtol, maxiter, device : optional
        As for `xinv.invert`.

    Returns
    -------
    result
        With ``coefficients``, so that the estimate is ``coefficients @ d``; the ``kernel``, so that its mean is
        ``kernel @ truth``; its ``spread``; and its ``variance``. For several cells each has a first axis over them,
        and for several weights a further one.

    Examples
    --------
    >>> import xinv
    >>> G, grid = [[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1]], xinv.tomography.Grid([0, 1, 2, 3, 4])
    >>> trade = xinv.appraisal.backus_gilbert(G, grid, 1, [0, 3])
    >>> trade.kernel[0].round(4), trade.spread.round(3), trade.variance.round(3)
    (array([0.25, 0.49, 0.25, 0.01]), array([1.87 , 1.922]), array([0.12 , 0.107]))
    """
    G = coerce(G, "G")
    weights = host_reals(weight, "weight")
    if not isinstance(grid, Grid | Mesh) or grid.size != G.shape[1]:
        raise ValueError(f"grid must be a Grid with a cell for each of the {G.shape[1]} columns of G, not {grid!r}")
    if G.dtype.kind == "c":
        raise TypeError("G must be real")
    cells = [whole_number(cell, "index") for cell in (index if np.ndim(index) == 1 else [index])]
    if not cells or max(cells) >= grid.size:
        raise ValueError(f"index must be less than {grid.size}, the size of the model, not {max(cells, default=index)}")
    if weights.ndim > 1 or not weights.size or (weights < 0).any():
        raise ValueError("weight must be a number or a sequence of numbers, none negative")
    sigma = checked_sigma(sigma, host_space(G.shape[0]))[0]
    home = home_of(G)
    dampings = np.atleast_1d(weights).tolist()
    roots_of_spread = np.sqrt(
        [12 * grid.distances_from(cell) ** 2 + np.sum(grid.sides() ** 2, axis=1) for cell in cells] / grid.volumes
    )
    if len(cells) > 1 and G.shape[0] <= _MOST_DATA and G.has_entries_on_host():
        weighted = scipy.sparse.csr_array(G.entries() / sigma[:, None], dtype=float)
        found = [_by_factor(weighted, roots, dampings) for roots in roots_of_spread]
    else:
        controls = Controls(rtol=rtol, maxiter=maxiter, device=device)
        found = [_by_iteration(_least_squares(G, sigma, roots, controls), dampings) for roots in roots_of_spread]
    coefficients, images = np.stack([pair[0] for pair in found]), np.stack([pair[1] for pair in found])

    kernels = images / roots_of_spread[:, None]
    areas = kernels.sum(axis=-1, keepdims=True)
    if not (areas > np.finfo(G.dtype).eps ** 2).all():
        raise ValueError("G does not see a constant model, so no kernel can sum to one")
    coefficients = coefficients / areas
    kernels = kernels / areas
    chosen = slice(None) if np.ndim(index) else 0, slice(None) if weights.ndim else 0
    return Kernels(
        coefficients=home.asarray((coefficients / sigma)[chosen], G.dtype),
        kernel=home.asarray(kernels[chosen], G.dtype),
        spread=np.sum((roots_of_spread[:, None] * kernels) ** 2, axis=-1)[chosen],
        variance=np.sum(coefficients**2, axis=-1)[chosen],
    )


def _least_squares(G: Operator, sigma: HostArray, roots_of_spread: HostArray, controls: Controls) -> Problem:
    """Up to a factor, the coefficients times sigma solve this problem, with the weight as its damping."""
    home = home_of(G)
    real = np.dtype(float if home.has_double else np.float32)
    operator = diags(home.asarray(roots_of_spread, real)) @ G.T @ diags(home.asarray(1 / sigma, real))
    return Problem.plain(operator, home.asarray(1 / roots_of_spread, real), None, None, controls)


def _by_factor(weighted: Any, roots_of_spread: HostArray, dampings: list[float]) -> tuple[HostArray, HostArray]:
    """The same as `_by_iteration`, from the normal equations. Each cell has its own, as its distances are in them."""
    transposed = scipy.sparse.csr_array(weighted * roots_of_spread)
    spreads = (transposed @ transposed.T).toarray()
    sums = weighted.sum(axis=1)
    rows = []
    for damp in dampings:
        system = spreads + damp**2 * np.eye(len(sums))
        if damp**2 > _LEAST_WEIGHT * spreads.diagonal().max():
            rows.append(scipy.linalg.cho_solve(scipy.linalg.cho_factor(system, check_finite=False), sums))
        else:
            rows.append(scipy.linalg.pinvh(system) @ sums)
    return np.array(rows), (transposed.T @ np.array(rows).T).T


def _by_iteration(problem: Problem, dampings: list[float]) -> tuple[HostArray, HostArray]:
    """The solution for each damping in a row, and the data that it predicts."""
    with problem.context.working():
        space = problem.A.domain
        solutions = solutions_of(Objective(problem, BoundPrior(damping(), problem.context, space)))
        solutions.fit(min(dampings))  # It takes the longest run, which the others then share.
        found = [solutions.fit(damp)[1] for damp in dampings]
        if any(solution.status is not Status.CONVERGED for solution in found):
            raise ValueError("a Backus-Gilbert kernel did not converge; raise maxiter or weight")
        x = space.xp.stack([solution.x for solution in found], axis=1)
        return problem.model_unit * to_numpy(x).T, problem.data_scale * to_numpy(problem.G.forward(x)).T
