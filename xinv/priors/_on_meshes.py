"""Differences between the cells of a mesh, weighed so that their sums stand for the same integrals as on a grid.

Where centres lie in rows along the axes, they are the grid's. Elsewhere the step to a neighbour mixes the slopes along
several axes, so a cell's gradient is fitted to all its neighbours. What that fit leaves over is penalised too, since a
pattern like a checkerboard has no gradient. For a smooth model it vanishes as the cells shrink.

Lengths are in units of the mean cell along each axis.
"""

from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.protocols import HostArray
from xinv._geometry.mesh import Mesh, are_aligned

_ROUNDING = 1e-7
_DETERMINED = 1e-6  # The least eigenvalue in the scaled normal matrix of a fit that counts.
_CELLS_FOR_STIFFNESS = 8.0  # Across the mesh.
_LEFT_OVER = 0.15  # The weight of what a fit leaves over, in total variation. A sharp edge costs that much more.

diagonal = scipy.sparse.diags_array


class Stencils:
    """A half face is a face as one of its two cells sees it."""

    def __init__(self, mesh: Mesh) -> None:
        metric = mesh.metric
        self.size = mesh.size
        self._axes = mesh.ndim
        self._metric = metric
        self._pairs = mesh.neighbours
        self.volumes = metric.volumes / metric.sides.prod()
        self._offsets = metric.offsets / metric.sides
        self._areas = metric.areas * np.linalg.norm(metric.normals * metric.sides, axis=1) / metric.sides.prod()
        self._gaps = np.linalg.norm(self._offsets, axis=1)
        self._is_in_rows = bool(are_aligned(self._offsets).all() and are_aligned(metric.normals).all())
        self._senses = np.array([np.sign(e[1] - e[0]) for e in mesh.grid.edges] if mesh.grid else [1] * mesh.ndim)
        """Which way is forwards along each axis."""
        self._steps = self._differences(*self._pairs.T)

    def first(self, weights: HostArray) -> Any:
        """Rows whose squares add up to the integral of the squared gradient, with a factor on each axis."""
        along_faces = np.linalg.norm(self._offsets * weights, axis=1) / self._gaps
        if self._is_in_rows:
            return diagonal(along_faces * np.sqrt(self._areas / self._gaps)) @ self._steps
        gradients, left_over = self._fitted
        owners = self._pairs.T.ravel()
        is_plain = self._is_plain
        roots = along_faces * np.sqrt(self._areas / self._gaps / 2)
        plain = diagonal(roots * np.sqrt(is_plain[self._pairs].sum(axis=1))) @ self._steps
        slopes = [diagonal(w * np.sqrt(self.volumes) * ~is_plain) @ g for w, g in zip(weights, gradients, strict=True)]
        # A zigzag can pass for less of a gradient. A weight that grows as the cells shrink makes that gain vanish.
        stiffness = max(self.size ** (1 / self._axes) / _CELLS_FOR_STIFFNESS, 1.0) ** 0.5
        return _stacked([plain, *slopes, diagonal(stiffness * np.tile(roots, 2) * ~is_plain[owners]) @ left_over])

    def second(self, weights: HostArray) -> Any:
        """The same for the second derivatives along the axes."""
        return self._second_in_rows(weights) if self._is_in_rows else self._second_by_fits(weights)

    def less_neighbours(self, weights: HostArray) -> Any:
        """Each cell less the weighted mean of its neighbours."""
        shares = np.linalg.norm(self._offsets * weights, axis=1) / self._gaps
        laplacian = self._steps.T @ diagonal(shares) @ self._steps
        degrees = laplacian.diagonal()
        return diagonal(np.sqrt(self.volumes) / np.where(degrees > 0, degrees, 1.0)) @ laplacian

    def jumps(self, weights: HostArray, cell_weights: HostArray, *, is_isotropic: bool) -> tuple[Any, Any]:
        """For total variation: a row for each axis and cell, whose lengths by cell add up, and rows that add singly."""
        metric = self._metric
        is_divided = np.abs(metric.normals).max(axis=0, initial=0) > _ROUNDING
        cube = np.exp(np.log(metric.sides[is_divided]).mean()) if is_divided.any() else 1.0
        unit = metric.sides.prod() / cube
        factors = np.linalg.norm(metric.normals * weights, axis=1) * metric.areas / unit
        is_of_boxes = are_aligned(metric.normals)
        if is_isotropic and not is_of_boxes.all():
            gradients, left_over = self._fitted
            scales = weights * cube / metric.sides
            rows = [diagonal(s * self.volumes * cell_weights) @ g for s, g in zip(scales, gradients, strict=True)]
            halves = _LEFT_OVER / 2 * np.tile(factors, 2) * cell_weights[self._pairs.T.ravel()]
            return scipy.sparse.vstack(rows, format="csr"), _stacked([diagonal(halves) @ left_over])

        # As on a grid, a cell has the steps forwards. Several along one axis could cancel, so those count singly.
        axes = np.abs(metric.normals).argmax(axis=1)
        owners = np.where(metric.normals[np.arange(len(axes)), axes] * self._senses[axes] > 0, *self._pairs.T)
        places = axes * self.size + owners
        rows = diagonal(factors * np.where(is_of_boxes, cell_weights[owners], cell_weights[self._pairs].mean(axis=1)))
        rows = scipy.sparse.csr_array(rows @ self._steps)
        is_grouped = (np.bincount(places)[places] == 1) & is_isotropic
        faces = np.flatnonzero(is_grouped)
        shape = self._axes * self.size, len(places)
        placing = scipy.sparse.csr_array((np.ones(len(faces)), (places[faces], faces)), shape=shape)
        return placing @ rows, rows[np.flatnonzero(~is_grouped)]

    def _differences(self, starts: HostArray, ends: HostArray) -> Any:
        arrays = (
            np.tile([-1.0, 1.0], len(starts)),
            np.column_stack([starts, ends]).ravel(),
            2 * np.arange(len(starts) + 1),
        )
        return scipy.sparse.csr_array(arrays, shape=(len(starts), self.size)).sorted_indices()

    @cached_property
    def _half_faces(self) -> tuple[HostArray, HostArray, HostArray]:
        """The cell of each, the offset to its neighbour, and its weight in a fit."""
        offsets = np.vstack([self._offsets, -self._offsets])
        return self._pairs.T.ravel(), offsets, np.tile(self._areas / self._gaps / 2, 2)

    @cached_property
    def _is_plain(self) -> HostArray:
        """Whether the squared steps of a cell add up to its squared gradient by themselves, as within an even part."""
        owners, offsets, weights = self._half_faces
        moments = _normal_matrices(owners, offsets, weights, self.size) / self.volumes[:, None, None]
        return np.asarray(np.abs(moments - np.eye(self._axes)).max(axis=(1, 2)) < _ROUNDING)

    @cached_property
    def _fitted(self) -> tuple[list[Any], Any]:
        """The gradient along each axis, with a row for each cell, and what it leaves of the step of each half face."""
        owners, offsets, weights = self._half_faces
        steps = scipy.sparse.vstack([self._steps, -self._steps], format="csr")
        gradients = [fit @ steps for fit in _fits(owners, offsets, weights, self.size)[0]]
        explained = sum(
            diagonal(along) @ gradient[owners] for along, gradient in zip(offsets.T, gradients, strict=True)
        )
        return gradients, steps - explained

    def _second_in_rows(self, weights: HostArray) -> Any:
        blocks = []
        axes = np.abs(self._offsets).argmax(axis=1)
        for axis in range(self._axes):
            faces = np.flatnonzero(axes == axis)
            gaps = self._offsets[faces, axis]
            behind, ahead = np.where(gaps > 0, self._pairs[faces].T, self._pairs[faces, ::-1].T)
            _, before, after = np.intersect1d(ahead, behind, return_indices=True)
            slopes = scipy.sparse.csr_array(diagonal(1 / gaps) @ self._steps[faces])
            spans = (np.abs(gaps[before]) + np.abs(gaps[after])) / 2
            factors = weights[axis] * np.sqrt(self._areas[faces][after] / spans)
            blocks.append(diagonal(factors) @ (slopes[after] - slopes[before]))
        return scipy.sparse.vstack(blocks, format="csr")

    def _second_by_fits(self, weights: HostArray) -> Any:
        """From a quadratic through the cells that are one or two steps away, and by how far the cell lies off that."""
        starts, ends = np.concatenate([self._pairs, self._pairs[:, ::-1]]).T
        offsets = self._half_faces[1]
        leaving, arriving = (
            scipy.sparse.csr_array((np.ones(len(cells)), (np.arange(len(cells)), cells)), (len(cells), self.size))
            for cells in (starts, ends)
        )
        first, second = (arriving @ leaving.T).nonzero()
        starts, ends = np.append(starts, starts[first]), np.append(ends, ends[second])
        offsets = np.vstack([offsets, offsets[first] + offsets[second]])
        kept = np.unique(starts * self.size + ends, return_index=True)[1]
        kept = kept[starts[kept] != ends[kept]]
        starts, ends = starts[kept], ends[kept]

        sides = self.volumes ** (1 / self._axes)
        reaches = offsets[kept] / sides[starts, None]
        powers = list(combinations_with_replacement(range(self._axes), 2))
        terms = np.column_stack([*(reaches[:, a] * reaches[:, b] / 2 for a, b in powers), reaches])
        nearness = 1 / (0.1 + np.sum(reaches**2, axis=1)) ** 2
        fits, is_determined = _fits(starts, terms, nearness, self.size)
        steps = self._differences(starts, ends)
        coefficients = [fit @ steps for fit in fits]
        scales = np.sqrt(self.volumes) / sides**2
        rows = [
            diagonal(weights[a] * scales * is_determined) @ coefficients[powers.index((a, a))]
            for a in range(self._axes)
        ]
        # The weighted mean of the neighbours' residuals says how far the cell itself lies off the quadratic.
        shares = nearness / np.bincount(starts, nearness)[starts]
        mean = scipy.sparse.csr_array((shares, (starts, np.arange(len(starts)))), (self.size, len(starts)))
        left_over = mean @ steps - sum(diagonal(mean @ term) @ c for term, c in zip(terms.T, coefficients, strict=True))
        rows.append(diagonal(2 * self._axes * weights.min() * scales) @ left_over)
        return _stacked(rows)


def _normal_matrices(owners: HostArray, terms: HostArray, weights: HostArray, size: int) -> HostArray:
    sums = [[np.bincount(owners, weights * first * second, size) for second in terms.T] for first in terms.T]
    return np.transpose(sums, (2, 0, 1))


def _fits(owners: HostArray, terms: HostArray, weights: HostArray, size: int) -> tuple[list[Any], HostArray]:
    """Weighted least squares for each cell, on the rows of ``terms`` that it owns.

    For each term it gives the matrix from the rows' values to the cells' coefficients. It also tells which cells have
    enough rows for all the terms that are not zero throughout.
    """
    values, axes = np.linalg.eigh(_normal_matrices(owners, terms, weights, size))
    counts = values > _DETERMINED * values[:, -1:]
    inverses = (axes * np.divide(1, values, out=np.zeros(values.shape), where=counts)[:, None]) @ axes.transpose(
        0, 2, 1
    )
    fits = []
    for term in range(terms.shape[1]):
        entries = weights * np.sum(inverses[:, term][owners] * terms, axis=1)
        fits.append(scipy.sparse.csr_array((entries, (owners, np.arange(len(owners)))), (size, len(owners))))
    return fits, counts.sum(axis=1) >= np.count_nonzero(np.abs(terms).max(axis=0, initial=0) > _ROUNDING)


def _stacked(blocks: list[Any]) -> Any:
    """Without the entries and the rows that are mere rounding."""
    matrix = scipy.sparse.csr_array(scipy.sparse.vstack(blocks, format="csr"))
    matrix.data[np.abs(matrix.data) < 1e-14 * np.abs(matrix.data).max(initial=0)] = 0
    matrix.eliminate_zeros()
    return matrix[np.flatnonzero(np.diff(matrix.indptr))]
