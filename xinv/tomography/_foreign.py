"""The meshes of other libraries, known by their attributes, so that none of them need be installed."""

import re
from itertools import groupby
from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.checks import host_reals
from xinv._core.protocols import HostArray
from xinv._geometry import outlines
from xinv._geometry.mesh import Mesh, Outline
from xinv.tomography._grid import Grid
from xinv.tomography._merged import merged

_KINDS_BY_CORNERS = {
    (1, 2): "line",
    (2, 3): "triangle",
    (2, 4): "quad",
    (3, 4): "tetra",
    (3, 5): "pyramid",
    (3, 6): "wedge",
    (3, 8): "hexahedron",
}
_CORNERS = {kind: corners for (_, corners), kind in _KINDS_BY_CORNERS.items()}


def asmesh(other: Any, *, active: Any = None) -> Mesh:
    """The `Mesh` for a mesh of discretize, pyGIMLi or meshio. Its cells keep their order.

    Parameters
    ----------
    other : mesh
        A tensor, tree or simplex mesh of discretize, a pyGIMLi mesh, a meshio mesh, or a `~xinv.tomography.Grid`. Of
        meshio's cells it takes those of the most dimensions, such as the triangles and not the lines round them.
    active : array, optional
        True for each cell that belongs to the model, or the ascending indices of those. Only these are numbered.

    Returns
    -------
    Mesh

    Examples
    --------
    >>> import meshio, xinv
    >>> square = meshio.Mesh([[0, 0], [2, 0], [2, 1], [0, 1]], [("triangle", [[0, 1, 2], [0, 2, 3]])])
    >>> mesh = xinv.asmesh(square)
    >>> mesh.volumes.round(6), mesh.areas.round(3)
    (array([1., 1.]), array([2.236]))
    """
    names = {kind.__name__ for kind in type(other).__mro__}
    if isinstance(other, Mesh) and active is None:
        return other
    if isinstance(other, Grid):
        is_active = _checked_active(active, other.size)
        grid = other.masked(other.unravel(is_active.astype(float)) == 1) if active is not None else other
        return merged(grid, np.arange(grid.size))
    if "TensorMesh" in names:
        return _of_tensor_mesh(other, _checked_active(active, other.n_cells))
    if "TreeMesh" in names:
        return _of_tree(other, _checked_active(active, other.n_cells))
    if "SimplexMesh" in names:
        outline = Outline(other.nodes, [(_KINDS_BY_CORNERS[other.dim, other.dim + 1], other.simplices)])
    elif hasattr(other, "cellCount") and hasattr(other, "positions"):
        outline = _of_pygimli(other)
    elif hasattr(other, "points") and hasattr(other, "cells_dict"):
        outline = _of_meshio(other)
    else:
        raise TypeError(
            "other must be a tensor, tree or simplex mesh of discretize, or a mesh of pyGIMLi or meshio, not "
            f"{type(other).__name__}; for any other, call xinv.Mesh"
        )
    if not outline.blocks:
        raise ValueError("other has no cells")
    outline = outline._replace(points=host_reals(outline.points, "the points of other").copy())
    count = sum(len(rows) for _, rows in outline.blocks)
    return outlines.mesh_within(outlines.only(outline, _checked_active(active, count)))


def _checked_active(active: Any, count: int) -> HostArray:
    if active is None:
        return np.ones(count, bool)
    values = host_reals(active, "active")
    if values.shape == (count,) and np.isin(values, (0, 1)).all():
        is_active = values.astype(bool)
    else:
        is_active = np.isin(np.arange(count), values)
        if np.asarray(active).dtype == bool or not np.array_equal(np.flatnonzero(is_active), values):
            raise ValueError(f"active must be True or False for each of the {count} cells, or ascending indices")
    if not is_active.any():
        raise ValueError("active is False everywhere; it is True for the cells that belong to the model")
    return is_active


def _of_tensor_mesh(other: Any, is_active: HostArray) -> Mesh:
    """Its first axis varies fastest, where a grid's last does."""
    edges = [start + np.append(0, np.cumsum(widths)) for start, widths in zip(other.origin, other.h, strict=True)]
    grid = Grid(*edges, mask=None if is_active.all() else is_active.reshape(other.shape_cells, order="F"))
    return merged(grid, grid.ravel((np.cumsum(is_active) - 1).reshape(grid.shape, order="F")))


def _of_tree(other: Any, is_active: HostArray) -> Mesh:
    """Its stencil of a gradient has a row for each face, with the small ones where cells of two sizes meet."""
    centers, widths = other.cell_centers[is_active], other.h_gridded[is_active]
    parts = []
    for axis, name in enumerate("xyz"[: other.dim]):
        stencil = scipy.sparse.csr_array(getattr(other, f"stencil_cell_gradient_{name}"))[:, np.flatnonzero(is_active)]
        pairs = stencil[np.flatnonzero(np.diff(stencil.indptr) == 2)].indices.reshape(-1, 2)
        parts.append(
            (pairs, np.full(len(pairs), axis), np.delete(widths, axis, axis=1).prod(axis=1)[pairs].min(axis=1))
        )
    pairs, axes, areas = map(np.concatenate, zip(*parts, strict=True))
    mesh = Mesh(centers, widths.prod(axis=1), pairs, areas)
    offsets = centers[pairs[:, 1]] - centers[pairs[:, 0]]
    mesh.metric = mesh.measured(offsets, np.eye(other.dim)[axes] * np.sign(offsets))
    mesh.outline = outlines.of_boxes(centers - widths / 2, centers + widths / 2)
    return mesh


def _of_pygimli(other: Any) -> Outline:
    cells = [list(cell.ids()) for cell in other.cells()]
    blocks = []
    for corners, run in groupby(cells, len):
        if (other.dim(), corners) not in _KINDS_BY_CORNERS:
            raise ValueError(f"other has cells of {corners} nodes in {other.dim()}-D; give the mesh of the first order")
        blocks.append((_KINDS_BY_CORNERS[other.dim(), corners], np.array(list(run), np.int64)))
    return Outline(np.array(other.positions()).reshape(-1, 3)[:, : other.dim()], blocks)


def _of_meshio(other: Any) -> Outline:
    """A cell of a higher order, such as "triangle6", lists its corners first."""
    blocks = [(re.sub(r"\d+$", "", block.type), np.asarray(block.data)) for block in other.cells if len(block.data)]
    unknown = [kind for kind, _ in blocks if kind not in _CORNERS and kind != "vertex"]
    if unknown:
        raise ValueError(f"other has cells of the kind {unknown[0]!r}, which is none of {', '.join(_CORNERS)}")
    axes = max((outlines.dimension_of(kind) for kind, _ in blocks if kind in _CORNERS), default=0)
    blocks = [
        (kind, rows[:, : _CORNERS[kind]].astype(np.int64))
        for kind, rows in blocks
        if kind in _CORNERS and outlines.dimension_of(kind) == axes
    ]
    points = np.asarray(other.points, float)
    if blocks and points.shape[1] > axes:
        spans = np.ptp(points, axis=0)
        points = points[:, spans > 1e-9 * spans.max()]
    if blocks and points.shape[1] != axes:
        raise ValueError(f"other has cells of {axes} dimensions, but its points spread along {points.shape[1]} axes")
    return Outline(points, blocks)
