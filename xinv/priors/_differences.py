"""Differences between the cells of a grid, weighed so that their sums stand for integrals."""

from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.checks import host_reals
from xinv._core.images import flattened
from xinv._core.protocols import HostArray
from xinv._geometry.mesh import Mesh
from xinv.tomography import Grid, SphericalGrid


def relative_widths(grid: Grid) -> list[HostArray]:
    """Of the cells along each axis, over their mean."""
    return [np.abs(np.diff(edges)) / np.abs(np.diff(edges)).mean() for edges in grid.edges]


def relative_volumes(grid: Grid | Mesh) -> HostArray:
    """Over the mean. For merged cells it is the mean of their grid, so that a damping keeps its meaning."""
    finest = grid.grid or grid if isinstance(grid, Mesh) else grid
    return np.asarray(grid.volumes / finest.volumes.mean())


def stretches(grid: Grid) -> list[HostArray] | None:
    """On a sphere with true distances, each cell's real side along each axis over its `relative_widths`.

    The unit is the side of a square of the mean area.
    """
    if not (isinstance(grid, SphericalGrid) and grid.true_distances):
        return None
    whole, (heights, widths) = grid.masked(np.ones(grid.shape, bool)), relative_widths(grid)
    areas = whole.volumes.reshape(grid.shape)
    north = grid.radius * np.radians(np.abs(np.diff(grid.edges[0])).mean()) / areas.mean() ** 0.5
    east = areas / areas.mean() / (north * np.outer(heights, widths))
    return [np.full(east.size, north), east.ravel()]


def axis_weights(grid: Grid | Mesh, weights: Any) -> HostArray:
    """A factor for each axis."""
    weights = np.ones(grid.ndim) if weights is None else host_reals(weights, "weights").copy()
    if weights.shape != (grid.ndim,) or (weights < 0).any():
        raise ValueError(f"weights must be {grid.ndim} numbers, one an axis, and not negative")
    return weights


def checked_cell_weights(grid: Grid | Mesh, weights: Any) -> HostArray | None:
    """One for each cell in the model."""
    if weights is None:
        return None
    values = host_reals(weights, "cell_weights")
    values = (
        values[grid.mask] if values.shape == grid.shape and grid.mask is not None else flattened(values, grid.shape)
    )
    if values.shape != (grid.size,) or (values < 0).any():
        raise ValueError(f"cell_weights must have shape ({grid.size},) or {grid.shape}, and no negative entry")
    return values.copy()


def derivatives(widths: HostArray, second: bool, closed: bool) -> Any:
    """Along one axis, each row weighed by the root of the length that it stands for."""
    steps = steps_along(len(widths), closed)
    gaps = abs(steps) @ widths / 2
    slopes = scipy.sparse.diags_array(1 / gaps) @ steps
    if not second or not len(gaps):
        return scipy.sparse.diags_array(np.sqrt(gaps)) @ slopes
    steps = steps_along(len(gaps), closed)
    return scipy.sparse.diags_array((abs(steps) @ gaps / 2) ** -0.5) @ steps @ slopes


def steps_along(count: int, closed: bool) -> Any:
    """From each cell to the next."""
    identity, cells = scipy.sparse.eye_array(count, format="csr"), np.arange(count if closed else count - 1)
    return identity[(cells + 1) % count] - identity[cells]


def on_grid(difference: Any, axis: int, factors: list[HostArray]) -> Any:
    """Along every line of cells, times the factors of its place on the other axes."""
    parts = [difference if other == axis else scipy.sparse.diags_array(along) for other, along in enumerate(factors)]
    return scipy.sparse.csr_array(reduce(lambda left, right: scipy.sparse.kron(left, right, "csr"), parts))


def row_means(rows: Any, values: HostArray) -> HostArray:
    """For each row, the mean of the values of the cells that it joins."""
    pattern = abs(rows.sign())
    return pattern @ values / np.maximum(pattern.sum(axis=1), 1)


def forward_jumps(grid: Grid, weights: HostArray) -> list[Any]:
    """For each axis a row for each cell: the step to the next cell times their common face, or zero if it has none."""
    widths = relative_widths(grid)
    stretch = stretches(grid)
    active = np.ones(grid.size, bool) if grid.mask is None else grid.mask.ravel()
    cells = np.flatnonzero(active)
    blocks = []
    for axis, side in enumerate(grid.shape):
        steps = steps_along(side, grid.wraps(axis))
        steps.resize(side, side)
        rows = on_grid(steps, axis, widths)
        faces = row_means(rows, stretch[1 - axis]) if stretch else _mean_face(grid, axis)
        is_within = abs(rows) @ ~active == 0
        blocks.append((scipy.sparse.diags_array(weights[axis] * is_within * faces) @ rows)[cells][:, cells])
    return blocks


def _mean_face(grid: Grid, axis: int) -> float:
    """The face of the mean cell across an axis, over that of a cube of its size. An axis of one cell has no say."""
    logs = np.log([np.abs(np.diff(edges)).mean() for edges in grid.edges])
    divided = np.array(grid.shape) > 1
    return float(np.exp(logs[divided].mean() - logs[axis])) if divided[axis] else 1.0
