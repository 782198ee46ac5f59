"""Cells that are given by their corners: their volumes, their faces and their sections."""

from functools import reduce
from typing import Any

import numpy as np

from xinv._core.protocols import HostArray
from xinv._geometry.mesh import Mesh, Outline

FACES: dict[str, list[tuple[int, ...]]] = {
    "line": [(0,), (1,)],
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)],
    "pyramid": [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "wedge": [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}
"""For each kind of cell, the corners of each face in their order round it, as VTK numbers them."""

_BOX = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]], bool)


def dimension_of(kind: str) -> int:
    """The number of axes that a kind of cell fills."""
    return min(len(FACES[kind][0]), 3)


def of_boxes(low: HostArray, high: HostArray) -> Outline:
    """From the least and the greatest corner of each. Boxes that touch share their points."""
    axes = low.shape[1]
    corners = np.where(_BOX[: 2**axes, :axes], high[:, None], low[:, None])
    points, rows = np.unique(corners.reshape(-1, axes), return_inverse=True, axis=0)
    return Outline(points, [(("line", "quad", "hexahedron")[axes - 1], rows.reshape(len(low), -1))])


def of_grid(grid: Any) -> Outline:
    """That of the cells in its model."""
    ends = [(np.minimum(along[:-1], along[1:]), np.maximum(along[:-1], along[1:])) for along in grid.edges]
    low, high = (
        np.stack([grid.ravel(along) for along in np.meshgrid(*side, indexing="ij")], axis=1)
        for side in zip(*ends, strict=True)
    )
    return of_boxes(low, high)


def only(outline: Outline, is_kept: HostArray) -> Outline:
    """With some of its cells."""
    parts = np.split(is_kept, np.cumsum([len(rows) for _, rows in outline.blocks])[:-1])
    blocks = [(kind, rows[part]) for (kind, rows), part in zip(outline.blocks, parts, strict=True) if part.any()]
    return Outline(outline.points, blocks)


def mesh_within(outline: Outline) -> Mesh:
    """For convex cells that meet face to face. A cell is taken as a cone on each face, from the mean of its corners."""
    points = outline.points
    axes = points.shape[1]
    volumes, centers, keys, owners, vectors = [], [], [], [], []
    first = 0
    for kind, rows in outline.blocks:
        apex = points[rows].mean(axis=1)
        volume = np.zeros(len(rows))
        moment = np.zeros(apex.shape)
        for face in FACES[kind]:
            corners = points[rows[:, face]] - apex[:, None]
            vector = _area_vectors(corners)
            heights = np.sum(vector * corners.mean(axis=1), axis=1)
            volume += np.abs(heights) / axes
            moment += np.abs(heights)[:, None] * corners.mean(axis=1) / (axes + 1)
            keys.append(np.sort(np.pad(rows[:, face], ((0, 0), (0, 4 - len(face))), constant_values=-1), axis=1))
            owners.append(first + np.arange(len(rows)))
            vectors.append(np.sign(heights)[:, None] * vector)
        if not volume.all():
            raise ValueError(f"other has a cell without volume: number {first + np.argmin(volume)} of the active ones")
        volumes.append(volume)
        centers.append(apex + moment / volume[:, None])
        first += len(rows)

    every_key = np.concatenate(keys)
    order = np.lexsort(every_key.T)
    shared = np.flatnonzero(~np.diff(every_key[order], axis=0).any(axis=1))
    if (np.diff(shared) == 1).any():
        raise ValueError("other has a face that belongs to three cells, so some of them overlap")
    pairs = np.concatenate(owners)[np.column_stack([order[shared], order[shared + 1]])]
    outwards = np.concatenate(vectors)[order[shared]]
    areas = np.linalg.norm(outwards, axis=1)
    mesh = Mesh(np.concatenate(centers), np.concatenate(volumes), pairs, areas)
    mesh.metric = mesh.measured(np.diff(mesh.centers[pairs], axis=1)[:, 0], outwards / areas[:, None])
    mesh.outline = outline
    return mesh


def _area_vectors(corners: HostArray) -> HostArray:
    """Across each face, and as long as its area."""
    count = corners.shape[1]
    if count == 1:
        return np.ones((len(corners), 1))
    if count == 2:
        return np.asarray((corners[:, 1] - corners[:, 0])[:, ::-1] * [1, -1])
    return np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1]) / 2


def polygons(outline: Outline, axis: int, at: float) -> tuple[list[HostArray], HostArray]:
    """The cells of a flat mesh, or in 3-D the sections of those that a plane across an axis cuts, and their numbers."""
    found: list[HostArray] = []
    numbers = []
    first = 0
    for kind, rows in outline.blocks:
        cells, shapes = np.arange(len(rows)), outline.points[rows]
        if dimension_of(kind) == 3:
            cells, shapes = _sections(kind, shapes, axis, at)
        found.extend(shapes)
        numbers.append(first + cells)
        first += len(rows)
    return found, np.concatenate(numbers)


def _sections(kind: str, corners: HostArray, axis: int, at: float) -> tuple[HostArray, HostArray]:
    is_above = corners[:, :, axis] > at
    cells = np.flatnonzero(is_above.any(axis=1) & ~is_above.all(axis=1))
    edges = reduce(set.union, ({frozenset((face[i - 1], face[i])) for i in range(len(face))} for face in FACES[kind]))
    starts, ends = np.array(sorted(map(sorted, edges))).T
    is_cut = is_above[cells][:, starts] != is_above[cells][:, ends]
    tails, heads = corners[cells][:, starts], corners[cells][:, ends]
    shares = (at - tails[:, :, axis]) / np.where(is_cut, (heads - tails)[:, :, axis], 1.0)
    cuts = np.delete(tails + shares[:, :, None] * (heads - tails), axis, axis=2)
    # An edge that the plane misses repeats a point of one that it cuts.
    cuts = np.where(is_cut[:, :, None], cuts, cuts[np.arange(len(cells)), is_cut.argmax(axis=1)][:, None])
    arms = cuts - cuts.mean(axis=1, keepdims=True)
    order = np.argsort(np.arctan2(arms[:, :, 1], arms[:, :, 0]), axis=1)
    return cells, np.take_along_axis(cuts, order[:, :, None], axis=1)
