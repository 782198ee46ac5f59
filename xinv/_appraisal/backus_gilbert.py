"""Backus-Gilbert averaging kernels."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xinv._core.checks import host_reals, whole_number
from xinv._core.protocols import CallerArray, HostArray
from xinv._core.result import Status
from xinv._core.space import host_space
from xinv._minimise.methods import solutions_of
from xinv._objective.context import Controls
from xinv._objective.data import checked_sigma
from xinv._objective.objective import Objective
from xinv._objective.prior import BoundPrior
from xinv._objective.problem import Problem
from xinv._operators.convert import coerce
from xinv._operators.dense import diags
from xinv._operators.vetting import home_of
from xinv.priors import damping
from xinv.tomography import Grid
from xinv_portable.arrays import to_numpy


@dataclass(frozen=True, eq=False)
class Kernels:
    """The result of `backus_gilbert`."""

    coefficients: CallerArray = field(repr=False)
    kernel: CallerArray = field(repr=False)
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
        Several weights trace the trade of spread against variance.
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
    G = coerce(G, "G")
    weights = host_reals(weight, "weight")
    if not isinstance(grid, Grid) or grid.size != G.shape[1]:
        raise ValueError(f"grid must be a Grid with a cell for each of the {G.shape[1]} columns of G, not {grid!r}")
    if G.dtype.kind == "c":
        raise TypeError("G must be real")
    if whole_number(index, "index") >= grid.size:
        raise ValueError(f"index must be less than {grid.size}, the size of the model, not {index}")
    if weights.ndim > 1 or not weights.size or (weights < 0).any():
        raise ValueError("weight must be a number or a sequence of numbers, none negative")
    sigma = checked_sigma(sigma, host_space(G.shape[0]))[0]
    home = home_of(G)
    roots_of_spread = np.sqrt((12 * grid.distances_from(index) ** 2 + np.sum(grid.sides() ** 2, axis=1)) / grid.volumes)

    # Up to a factor, the coefficients times sigma solve this damped least-squares problem.
    real = np.dtype(float if home.has_double else np.float32)
    operator = diags(home.asarray(roots_of_spread, real)) @ G.T @ diags(home.asarray(1 / sigma, real))
    target = home.asarray(1 / roots_of_spread, real)
    problem = Problem.plain(operator, target, None, None, Controls(rtol=rtol, maxiter=maxiter, device=device))
    coefficients, images = _damped_solutions(problem, np.atleast_1d(weights).tolist())

    kernels = images / roots_of_spread
    areas = kernels.sum(axis=1, keepdims=True)
    if not (areas > problem.context.eps**2).all():
        raise ValueError("G does not see a constant model, so no kernel can sum to one")
    coefficients = coefficients / areas
    kernels = kernels / areas
    chosen = slice(None) if weights.ndim else 0
    return Kernels(
        coefficients=home.asarray((coefficients / sigma)[chosen], G.dtype),
        kernel=home.asarray(kernels[chosen], G.dtype),
        spread=np.sum((roots_of_spread * kernels) ** 2, axis=1)[chosen],
        variance=np.sum(coefficients**2, axis=1)[chosen],
    )


def _damped_solutions(problem: Problem, dampings: list[float]) -> tuple[HostArray, HostArray]:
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
