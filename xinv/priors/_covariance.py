"""Priors given by their covariance, or by a factor of it."""

from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.checks import host_reals, real_number
from xinv._core.protocols import HostArray
from xinv._geometry.mesh import Mesh
from xinv._objective.data import inverse_factor
from xinv._objective.prior import Inverse, Prior
from xinv._objective.shapes import as_grid, is_shape
from xinv._operators.base import Operator
from xinv._operators.binding import bound
from xinv._operators.convert import coerce, kept
from xinv.priors._root import as_dense, root_of
from xinv.priors._roughness import multiple, watching
from xinv.priors._symmetric import Dense, Stationary, Zonal
from xinv.tomography import Grid, SphericalGrid

_LARGEST_DENSE = 10_000
_FEW_CELLS = 1000  # For so few merged cells, a dense matrix is cheaper than transforms on their grid.


class Covariance(Prior):
    """Only products with C are needed, unless there are bounds."""

    _has_penalty = False

    def __init__(self, description: str, C: Operator, default_damp: float | None, S: Operator | None = None) -> None:
        super().__init__(description, C.shape[0])
        self._C = C
        self._default_damp = default_damp
        self._S = S
        self._L: Operator | None = None

    def _inverse(self, size: int, on_host: bool) -> Inverse:
        return Inverse(self._C, np.zeros((size, 0)))

    def _inverse_cost(self, size: int) -> tuple[float, float]:
        return 0.0, self._C.product_cost()

    def _weighted(self, scaled: float, fixed: float) -> Prior:
        return multiple(self, scaled)

    def _root(self, size: int) -> Operator:
        if self._S is None:
            self._S = root_of(self._C)
        return self._S

    def penalty_matrix(self, size: int) -> Operator:
        if self._L is None:
            if size > _LARGEST_DENSE:
                raise ValueError(
                    f"bounds under a {self._description} prior need its dense inverse, as do other priors beside it, "
                    f"so at most {_LARGEST_DENSE:,} parameters; use roughness or smoothness"
                )
            self._L = coerce(
                inverse_factor(as_dense(self._C), f"with bounds or beside another prior, the {self._description}"), "L"
            )
        return self._L


def covariance(C: Any) -> Prior:
    """A Gaussian prior with covariance ``C``. Under it, ``damp`` is 1 by default.

    Parameters
    ----------
    C : matrix or operator
        Symmetric and positive semi-definite. It is only multiplied by, with two exceptions that invert it as a dense
        matrix: bounds, and variances so unlike that products alone fail the check of the answer.

    Returns
    -------
    Prior

    Examples
    --------
    >>> import xinv
    >>> xinv.invert([[1]], [10], sigma=1, prior=xinv.priors.covariance([[4]])).model.round(6)
    array([8.])
    """
    operator = kept(C, "C")
    if operator.shape[0] != operator.shape[1]:
        raise ValueError(f"C must be square, not of shape {operator.shape}")
    if not operator.is_matrix_free:
        with bound(operator, None, None, adjoint=False) as (bound_C, _):
            if not bound_C.is_hermitian():
                raise ValueError("C must be symmetric")
    return watching(Covariance("covariance", operator, 1.0), operator)


def smoother(S: Any) -> Prior:
    """Let ``m = reference + S y``, and damp ``y``.

    Parameters
    ----------
    S : matrix or operator
        With a row for each parameter, and any number of columns.

    Returns
    -------
    Prior

    Examples
    --------
    >>> import xinv
    >>> xinv.invert([[1, 0]], [3], prior=xinv.priors.smoother([[1], [2]]), damp=0).model.round(6)
    array([3., 6.])
    """
    operator = kept(S, "S")
    return watching(Covariance("smoother", operator @ operator.H, None, operator), operator)


def exponential_covariance(cells: Any, length: Any, sigma: float = 1.0) -> Operator:
    """The covariance ``sigma^2 exp(-distance / length)`` between cells, for `covariance`.

    Parameters
    ----------
    cells : Grid, Mesh, shape, or array of shape (n, axes)
        On an even grid, masked or not, it is applied by transforms, at any size. Otherwise it is dense, for up to
        10,000 cells. Cells that are merged from a grid's stand for their means. A tuple of whole numbers is a shape.
    length : float or sequence of float
        The correlation length, or one for each axis. On a sphere with true distances it is one, along great circles.
        Without them, on a grid that goes round the globe, longitudes are apart by the chord of their circle.
    sigma : float, default 1
        The standard deviation of each cell.

    Returns
    -------
    Operator

    Examples
    --------
    >>> import xinv
    >>> C = xinv.priors.exponential_covariance(xinv.tomography.Grid([0, 1, 2, 3]), length=1)
    >>> (C @ [1, 0, 0]).round(3)
    array([1.   , 0.368, 0.135])
    """
    from scipy.spatial.distance import cdist

    if isinstance(cells, Mesh) and cells.grid is not None:
        # The mean over each merged cell, which is still applied by transforms.
        shares = (
            scipy.sparse.diags_array(cells.grid.volumes) @ cells.basis @ scipy.sparse.diags_array(1 / cells.volumes)
        )
        means = coerce(scipy.sparse.csr_array(shares), "cells")
        C = means.T @ exponential_covariance(cells.grid, length, sigma) @ means
        return C if cells.size > _FEW_CELLS else coerce(as_dense(C), "C")
    if isinstance(cells, SphericalGrid) and cells.true_distances:
        return _on_sphere(cells, real_number(length, "length"), real_number(sigma, "sigma") ** 2)
    if is_shape(cells):
        cells = as_grid(cells)
    points = cells.centers if isinstance(cells, Grid | Mesh) else host_reals(cells, "cells")
    points = points[:, None] if points.ndim == 1 else points
    lengths, variance = host_reals(length, "length"), real_number(sigma, "sigma") ** 2
    if points.ndim != 2 or lengths.shape not in ((), points.shape[1:]) or (lengths <= 0).any():
        raise ValueError("length must be positive: one number, or one for each axis of cells")
    lengths = np.broadcast_to(lengths, points.shape[1:])
    is_round = isinstance(cells, Grid) and cells.wraps(cells.ndim - 1)
    if isinstance(cells, Grid) and all(np.allclose(np.diff(e), e[1] - e[0], rtol=1e-9, atol=0) for e in cells.edges):
        mask = np.ones(cells.shape, bool) if cells.mask is None else cells.mask
        spacings = np.array([edges[1] - edges[0] for edges in cells.edges]) / lengths
        return Stationary(mask, spacings, lambda distances: variance * np.exp(-distances), is_round=is_round)
    if len(points) > _LARGEST_DENSE:
        raise ValueError(f"cells are no even grid, so the covariance is dense, and limited to {_LARGEST_DENSE:,} cells")
    scaled = points / lengths
    if is_round:
        radius, angles = np.degrees(1.0) / lengths[1], np.radians(points[:, 1])
        scaled = np.column_stack([scaled[:, 0], radius * np.cos(angles), radius * np.sin(angles)])
    return Dense(variance * np.exp(-cdist(scaled, scaled)), variance)


def _on_sphere(grid: SphericalGrid, length: float, variance: float) -> Operator:
    if not length:
        raise ValueError("length must be positive")

    def between(first: HostArray, second: HostArray, turns: HostArray) -> HostArray:
        """Two latitudes, and a difference of longitude. The haversine keeps its digits over short distances."""
        first, second, turns = map(np.radians, (first, second, turns))
        half = np.sin((first - second) / 2) ** 2 + np.cos(first) * np.cos(second) * np.sin(turns / 2) ** 2
        return variance * np.exp(-2 * grid.radius / length * np.arcsin(np.sqrt(half.clip(0, 1))))

    (rows, columns), steps = grid.shape, np.diff(grid.edges[1])
    period = columns if grid.wraps(1) else 2 * columns - 1
    if np.allclose(steps, steps[0], rtol=1e-9, atol=0) and rows * rows * period <= _LARGEST_DENSE**2:
        latitudes, turns = (grid.edges[0][:-1] + grid.edges[0][1:]) / 2, np.minimum(range(period), range(period, 0, -1))
        kernel = between(latitudes[:, None], latitudes, steps[0] * turns[:, None, None])
        return Zonal(np.ones(grid.shape, bool) if grid.mask is None else grid.mask, kernel)
    if grid.size > _LARGEST_DENSE:
        raise ValueError(f"the covariance of this grid on a sphere is dense, and limited to {_LARGEST_DENSE:,} cells")
    latitudes, longitudes = grid.centers.T
    return Dense(between(latitudes[:, None], latitudes, longitudes[:, None] - longitudes), variance)
