"""Smoothness on a grid or a mesh."""

import math
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.checks import one_of, real_number
from xinv._core.protocols import HostArray
from xinv._geometry.mesh import Mesh
from xinv._objective.prior import Inverse, Prior
from xinv._objective.shapes import as_cells
from xinv._operators.base import Operator
from xinv._operators.convert import coerce
from xinv._operators.waves import Lattice
from xinv.priors._differences import (
    axis_weights,
    checked_cell_weights,
    derivatives,
    on_grid,
    relative_widths,
    row_means,
    steps_along,
    stretches,
)
from xinv.priors._factor import MOST_NULL_VECTORS
from xinv.priors._on_meshes import Stencils
from xinv.priors._roughness import Roughness
from xinv.priors._symmetric import Separable, cosine_basis
from xinv.tomography import Grid

_EVEN = 1e-10  # Widths that differ by less owe that to the rounding of their edges.

_KINDS = {"first": "first differences", "second": "second differences", "neighbors": "neighbour mean"}
_LONGEST_AXIS = 1500  # Each axis is diagonalised as a dense matrix.


def smoothness(
    grid: Grid | Mesh | tuple[int, ...],
    kind: str = "first",
    *,
    weights: Any = None,
    damping: float = 0.0,
    cell_weights: Any = None,
) -> Prior:
    """Penalise differences between neighbouring cells.

    Uneven cells are weighed by volume and spacing, relative to the mean cell, so an even grid has plain differences.
    No difference reaches across a masked cell. On a global grid they go on across the seam in longitude. On a mesh
    they stand for the same integral, whatever the shapes of the cells.

    Parameters
    ----------
    grid : Grid, Mesh or tuple of int
        The model's cells, or its shape along any number of axes.
    kind : {"first", "second", "neighbors"}
        First or second differences along each axis, or each cell less the mean of its neighbours.
    weights : sequence of float, optional
        A factor for each axis.
    damping : float, default 0
        Also damp the model, with this weight beside the differences.
    cell_weights : array of shape (n,), optional
        A factor for each cell, such as one that falls with depth. It multiplies the cell's damping, and each
        difference is multiplied by the mean over its cells.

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
    grid, kind, damping = as_cells(grid), one_of(kind, "kind", _KINDS), real_number(damping, "damping")
    settings = kind, axis_weights(grid, weights), damping, checked_cell_weights(grid, cell_weights)
    return _on_mesh(grid, *settings) if isinstance(grid, Mesh) else _Smoothness(grid, *settings)


def _description(kind: str, damping: float, cells: HostArray | None) -> str:
    details = _KINDS[kind] + f", damping {damping:g}" * bool(damping) + ", weighted by cell" * (cells is not None)
    return f"smoothness ({details})"


def _on_mesh(mesh: Mesh, kind: str, weights: HostArray, damping: float, cells: HostArray | None) -> Prior:
    stencils = Stencils(mesh)
    diagonal = scipy.sparse.diags_array
    rows = {"first": stencils.first, "second": stencils.second, "neighbors": stencils.less_neighbours}[kind](weights)
    own = np.sqrt(stencils.volumes)
    if cells is not None:
        rows = diagonal(cells if kind == "neighbors" else row_means(rows, cells)) @ rows
        own = own * cells
    L = scipy.sparse.vstack([rows, *[diagonal(damping * own)] * bool(damping)], format="csr")
    return Roughness(_description(kind, damping, cells), mesh.size, coerce(L, "L"))


class _Smoothness(Roughness):
    def __init__(self, grid: Grid, kind: str, weights: HostArray, damping: float, cells: HostArray | None) -> None:
        super().__init__(_description(kind, damping, cells), grid.size)
        self._mask, self._kind, self._weights, self._damping, self._cells = grid.mask, kind, weights, damping, cells
        self._widths, self._stretches = relative_widths(grid), stretches(grid)
        self._differences = [
            weights[axis] * derivatives(along, kind == "second", grid.wraps(axis))
            for axis, along in enumerate(self._widths)
        ]
        is_plain = grid.mask is None and cells is None and self._stretches is None
        self._is_separable = is_plain and kind != "neighbors" and max(grid.shape) <= _LONGEST_AXIS

    def _lattice(self) -> Lattice:
        return Lattice(tuple(map(len, self._widths)), self._mask)

    def _build_penalty(self, size: int) -> Operator:
        active, diagonal = np.ones(size, bool) if self._mask is None else self._mask.ravel(), scipy.sparse.diags_array
        roots, blocks = list(map(np.sqrt, self._widths)), []
        stretched = np.sqrt(np.prod(self._stretches, axis=0)) if self._stretches else 1.0
        for axis, difference in enumerate(self._differences):
            rows = on_grid(difference, axis, roots)
            if self._stretches:
                rows = (
                    diagonal(row_means(rows, stretched / self._stretches[axis] ** (1 + (self._kind == "second"))))
                    @ rows
                )
            rows = rows if active.all() else rows[np.flatnonzero(abs(rows) @ ~active == 0)][:, np.flatnonzero(active)]
            blocks.append(rows if self._cells is None else diagonal(row_means(rows, self._cells)) @ rows)
        volumes = (stretched * reduce(np.multiply.outer, roots).ravel())[active]
        own = diagonal(volumes if self._cells is None else volumes * self._cells, format="csr")
        if self._kind == "neighbors":
            blocks = [own @ _less_neighbours(blocks, self._weights)]
        return coerce(scipy.sparse.vstack(blocks + [self._damping * own] * bool(self._damping), format="csr"), "L")

    def _build_inverse(self, size: int, on_host: bool) -> Inverse | None:
        if not self._is_separable:
            return super()._build_inverse(size, on_host)
        return _diagonalised(self._differences, self._widths, self._damping)

    def _inverse_cost(self, size: int) -> tuple[float, float]:
        if not self._is_separable:
            return super()._inverse_cost(size)
        sides = np.array([len(along) for along in self._widths], float)
        return 2 * np.sum(sides**3), size * (10 + 0.5 * sides.sum())


def _less_neighbours(pairs: list[Any], weights: HostArray) -> Any:
    """Each cell less the weighted mean of its neighbours, from the pairs that first differences join."""
    signs = [block.sign() for block in pairs]
    laplacian: Any = sum(weight * (sign.T @ sign) for weight, sign in zip(weights, signs, strict=True))
    degrees = laplacian.diagonal()
    return scipy.sparse.diags_array(1 / np.where(degrees > 0, degrees, 1.0)) @ laplacian


def _modes(difference: Any, widths: HostArray) -> tuple[HostArray, HostArray, bool]:
    """The eigenvectors of one axis, their eigenvalues, and whether they are the `cosine_basis`."""
    count = len(widths)
    steps = steps_along(count, closed=False)
    if difference.shape == steps.shape and count > 1 and np.ptp(widths) < _EVEN:
        factor = abs(difference).max()
        if factor and abs(difference - factor * steps).max() < _EVEN * factor:
            return cosine_basis(count), (2 * factor * np.sin(0.5 * np.pi / count * np.arange(count))) ** 2, True
    _, values, right = np.linalg.svd(difference.toarray() / np.sqrt(widths))
    values = values[: count - 1]  # Around a closed axis the last is the constant's, and mere rounding.
    return right.T / np.sqrt(widths)[:, None], np.pad(values**2, (0, count - len(values))), False


def _diagonalised(differences: list[Any], widths: list[HostArray], damping: float) -> Inverse | None:
    """On a full grid L'L is a Kronecker sum, which the eigenvectors of each axis diagonalise, at any size."""
    bases, spectra, cosines = zip(*map(_modes, differences, widths), strict=True)
    spectrum = reduce(np.add.outer, spectra) + damping**2
    shape, modes = spectrum.shape, np.argwhere(spectrum == 0)
    if len(modes) > MOST_NULL_VECTORS:
        return None
    null = [reduce(np.multiply.outer, (basis[:, i] for basis, i in zip(bases, mode, strict=True))) for mode in modes]
    gains = np.divide(1, spectrum, out=np.zeros(shape), where=spectrum > 0)
    return Inverse(
        Separable(list(bases), gains, list(cosines)), np.linalg.qr(np.reshape(null, (-1, math.prod(shape))).T)[0]
    )
