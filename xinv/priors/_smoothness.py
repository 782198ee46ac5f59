"""Smoothness on a grid."""

import math
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.cells import wraps
from xinv._core.checks import host_reals, one_of, real_number
from xinv._core.protocols import HostArray
from xinv._objective.prior import Inverse, Prior
from xinv._operators.base import Operator
from xinv._operators.convert import coerce
from xinv.priors._factor import MOST_NULL_VECTORS
from xinv.priors._roughness import Roughness
from xinv.priors._symmetric import Separable
from xinv.tomography import Grid

_KINDS = {"first": "first differences", "second": "second differences", "neighbors": "neighbour mean"}
_LONGEST_AXIS = 1500  # Each axis is diagonalised as a dense matrix.


def smoothness(grid: Grid, kind: str = "first", *, weights: Any = None, damping: float = 0.0) -> Prior:
    """Penalise differences between neighbouring cells.

    Uneven cells are weighed by volume and spacing, relative to the mean cell, so an even grid has plain differences.
    No difference reaches across a masked cell. On a global grid they go on across the seam in longitude.

    Parameters
    ----------
    grid : Grid
        The model's cells.
    kind : {"first", "second", "neighbors"}
        First or second differences along each axis, or each cell less the mean of its neighbours.
    weights : sequence of float, optional
        A factor for each axis.
    damping : float, default 0
        Also damp the model, with this weight beside the differences.

    Returns
    -------
    Prior

    Examples
    --------
    >>> import xinv
    >>> prior = xinv.priors.smoothness(xinv.tomography.Grid([0, 1, 2, 3]), "second")
    >>> xinv.invert([[1, 0, 0], [0, 1, 0]], [1, 2], prior=prior, damp=1).model.round(6)
    array([1., 2., 3.])
    """
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, not {type(grid).__name__}")
    kind, damping = one_of(kind, "kind", _KINDS), real_number(damping, "damping")
    weights = np.ones(grid.ndim) if weights is None else host_reals(weights, "weights")
    if weights.shape != (grid.ndim,) or (weights < 0).any():
        raise ValueError(f"weights must be {grid.ndim} numbers, one an axis, and not negative")
    return _Smoothness(grid, kind, weights.copy(), damping)


class _Smoothness(Roughness):
    def __init__(self, grid: Grid, kind: str, weights: HostArray, damping: float) -> None:
        super().__init__(f"smoothness ({_KINDS[kind]}" + (f", damping {damping:g})" if damping else ")"), grid.size)
        self._mask, self._kind, self._weights, self._damping = grid.mask, kind, weights, damping
        self._widths = [np.abs(np.diff(edges)) / np.abs(np.diff(edges)).mean() for edges in grid.edges]
        self._differences = [
            weights[axis] * _differences(along, kind == "second", wraps(grid, axis))
            for axis, along in enumerate(self._widths)
        ]
        self._is_separable = grid.mask is None and kind != "neighbors" and max(grid.shape) <= _LONGEST_AXIS

    def _build_penalty(self, size: int) -> Operator:
        active, widths = np.ones(size, bool) if self._mask is None else self._mask.ravel(), self._widths
        roots = scipy.sparse.diags_array(np.sqrt(reduce(np.multiply.outer, widths)).ravel()[active], format="csr")
        blocks = [_along_axis(difference, axis, widths, active) for axis, difference in enumerate(self._differences)]
        if self._kind == "neighbors":
            blocks = [roots @ _less_neighbours(blocks, self._weights)]
        return coerce(scipy.sparse.vstack(blocks + [self._damping * roots] * bool(self._damping), format="csr"), "L")

    def _build_inverse(self, size: int, on_host: bool) -> Inverse | None:
        if not self._is_separable:
            return super()._build_inverse(size, on_host)
        return _diagonalised(self._differences, self._widths, self._damping)

    def _inverse_cost(self, size: int) -> tuple[float, float]:
        if not self._is_separable:
            return super()._inverse_cost(size)
        sides = np.array([len(along) for along in self._widths], float)
        return 2 * np.sum(sides**3), size * (10 + 0.5 * sides.sum())


def _differences(widths: HostArray, second: bool, closed: bool) -> Any:
    """Derivatives along one axis, each row weighed by the root of the length that it stands for."""
    steps = _steps(len(widths), closed)
    gaps = abs(steps) @ widths / 2
    slopes = scipy.sparse.diags_array(1 / gaps) @ steps
    if not second or not len(gaps):
        return scipy.sparse.diags_array(np.sqrt(gaps)) @ slopes
    steps = _steps(len(gaps), closed)
    return scipy.sparse.diags_array((abs(steps) @ gaps / 2) ** -0.5) @ steps @ slopes


def _steps(count: int, closed: bool) -> Any:
    identity, cells = scipy.sparse.eye_array(count, format="csr"), np.arange(count if closed else count - 1)
    return identity[(cells + 1) % count] - identity[cells]


def _along_axis(difference: Any, axis: int, widths: list[HostArray], active: HostArray) -> Any:
    factors = [difference if other == axis else scipy.sparse.diags_array(np.sqrt(w)) for other, w in enumerate(widths)]
    rows = scipy.sparse.csr_array(reduce(lambda left, right: scipy.sparse.kron(left, right, "csr"), factors))
    return rows if active.all() else rows[np.flatnonzero(abs(rows) @ ~active == 0)][:, np.flatnonzero(active)]


def _less_neighbours(pairs: list[Any], weights: HostArray) -> Any:
    """Each cell less the weighted mean of its neighbours, from the pairs that first differences join."""
    signs = [block.sign() for block in pairs]
    laplacian: Any = sum(weight * (sign.T @ sign) for weight, sign in zip(weights, signs, strict=True))
    degrees = laplacian.diagonal()
    return scipy.sparse.diags_array(1 / np.where(degrees > 0, degrees, 1.0)) @ laplacian


def _diagonalised(differences: list[Any], widths: list[HostArray], damping: float) -> Inverse | None:
    """On a full grid L'L is a Kronecker sum, which the eigenvectors of each axis diagonalise, at any size."""
    bases, spectra = [], []
    for difference, along in zip(differences, widths, strict=True):
        _, values, right = np.linalg.svd(difference.toarray() / np.sqrt(along))
        bases.append(right.T / np.sqrt(along)[:, None])
        values = values[: len(along) - 1]  # Around a closed axis the last is the constant's, and mere rounding.
        spectra.append(np.pad(values**2, (0, len(along) - len(values))))
    spectrum = reduce(np.add.outer, spectra) + damping**2
    shape, modes = spectrum.shape, np.argwhere(spectrum == 0)
    if len(modes) > MOST_NULL_VECTORS:
        return None
    null = [reduce(np.multiply.outer, (basis[:, i] for basis, i in zip(bases, mode, strict=True))) for mode in modes]
    gains = np.divide(1, spectrum, out=np.zeros(shape), where=spectrum > 0)
    return Inverse(Separable(bases, gains), np.linalg.qr(np.reshape(null, (-1, math.prod(shape))).T)[0])
