"""A mesh whose cells are unions of a grid's."""

from typing import NamedTuple

import numpy as np

from xinv._core.protocols import HostArray
from xinv._geometry.mesh import Mesh, Metric
from xinv.tomography._grid import Grid
from xinv.tomography._sphere import SphericalGrid

_LEAST_GAP = 0.5  # Of the mean cell. A merged cell can surround another, and so have almost the same centre.


class Faces(NamedTuple):
    """Those between the cells in a grid's model. The second cell is the next along the axis."""

    pairs: HostArray
    axes: HostArray
    areas: HostArray
    """In the units of the edges."""


def faces_of(grid: Grid) -> Faces:
    """All the faces, with those across the seam of a global grid."""
    numbers = grid._columns().reshape(grid.shape)
    parts = []
    for axis, count in enumerate(grid.shape):
        before = np.arange(count if grid.wraps(axis) else count - 1)
        first, second = (numbers.take(places, axis).ravel() for places in (before, (before + 1) % count))
        is_inside = (first >= 0) & (second >= 0)
        parts.append((first[is_inside], second[is_inside], np.full(is_inside.sum(), axis)))
    first, second, axes = map(np.concatenate, zip(*parts, strict=True))
    sides = Grid.sides(grid)
    return Faces(np.column_stack([first, second]), axes, sides.prod(axis=1)[first] / sides[first, axes])


def merged(grid: Grid, labels: HostArray) -> Mesh:
    """``labels`` has the cell of the mesh for each in the grid's model. Priors measure it as they do the grid."""
    volumes = np.bincount(labels, grid.volumes)
    faces = faces_of(grid)
    has_true_distances = isinstance(grid, SphericalGrid) and grid.true_distances
    sizes = grid.volumes if has_true_distances else Grid.sides(grid).prod(axis=1)
    moments = np.stack([np.bincount(labels, sizes * along) for along in grid.centers.T], axis=1)
    centers = moments / np.bincount(labels, sizes)[:, None]

    ends = labels[faces.pairs]
    between = np.flatnonzero(ends[:, 0] != ends[:, 1])
    ends = ends[between]
    keys, owners = np.unique(ends.min(axis=1) * len(volumes) + ends.max(axis=1), return_inverse=True)
    pairs = np.column_stack(np.divmod(keys, len(volumes)))
    axes = faces.axes[between]
    directions = np.array([np.sign(along[1] - along[0]) for along in grid.edges])
    signs = np.where(ends[:, 0] < ends[:, 1], 1.0, -1.0) * directions[axes]
    true_areas = _true_areas(grid, faces)[between]
    areas = true_areas if has_true_distances else faces.areas[between]
    normals = np.stack([np.bincount(owners, signs * areas * (axes == a), len(keys)) for a in range(grid.ndim)], axis=1)

    offsets = centers[pairs[:, 1]] - centers[pairs[:, 0]]
    sides = np.array([np.abs(np.diff(along)).mean() for along in grid.edges])
    if isinstance(grid, SphericalGrid):
        offsets[:, 1] = (offsets[:, 1] + 180) % 360 - 180 if grid.wraps(1) else offsets[:, 1]
        if has_true_distances:
            offsets[:, 1] *= np.cos(np.radians(centers[pairs, 0])).mean(axis=1)
            offsets = grid.radius * np.radians(offsets)
            sides = np.full(2, grid.masked(np.ones(grid.shape, bool)).volumes.mean() ** 0.5)
    normals[~normals.any(axis=1), 0] = 1.0  # The faces round an enclosed cell cancel.
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    counts = np.bincount(labels)
    is_close = (np.linalg.norm(offsets / sides, axis=1) < _LEAST_GAP) & (counts[pairs].max(axis=1) > 1)
    offsets[is_close] = (_LEAST_GAP * normals * sides)[is_close]

    mesh = Mesh(centers, volumes, pairs, np.bincount(owners, true_areas, len(keys)))
    mesh.grid = grid
    mesh.labels = labels
    mesh.metric = Metric(offsets, normals, np.bincount(owners, areas, len(keys)), np.bincount(labels, sizes), sides)
    return mesh


def _true_areas(grid: Grid, faces: Faces) -> HostArray:
    if not isinstance(grid, SphericalGrid):
        return faces.areas
    return np.asarray(grid.sides()[faces.pairs, 1 - faces.axes[:, None]].mean(axis=1))
