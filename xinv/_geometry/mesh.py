"""Cells of any shape, known by their centres, their volumes and the faces between them."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from xinv._core.checks import as_array, host_reals
from xinv._core.protocols import HostArray
from xinv._geometry.arcs import distances
from xinv_portable.arrays import to_numpy

_ALIGNED = 1e-7  # A direction that is this close to an axis follows it.


class Metric(NamedTuple):
    """How priors measure a mesh. On a sphere that need not be in the unit of its volumes."""

    offsets: HostArray
    """For each face, from the centre of its first cell to that of its second."""
    normals: HostArray
    areas: HostArray
    volumes: HostArray
    sides: HostArray
    """Of the mean cell, along each axis."""


class Outline(NamedTuple):
    """The corners of the cells. Each block has a kind of cell, by meshio's name, and a row of points for each."""

    points: HostArray
    blocks: list[tuple[str, HostArray]]


class Mesh:
    """Cells of any shape. Priors, plots, writers and the appraisal take one wherever they take a grid.

    `asmesh` makes one from a mesh of another library, and `~xinv.tomography.adaptive_mesh` from a grid.

    Parameters
    ----------
    centers : array of shape (n, axes)
        Of the cells, along one to three axes.
    volumes : array of shape (n,)
        The length, area or volume of each.
    neighbours : integer array of shape (faces, 2)
        Each pair of cells that share a face, once.
    areas : array of shape (faces,)
        Of each of those faces. In two dimensions it is a length.

    Attributes
    ----------
    centers, volumes, neighbours, areas : numpy.ndarray
        As above.
    size, ndim : int
        The number of cells, and of axes.
    grid : Grid or None
        The grid whose cells make up these, if there is one.

    Examples
    --------
    >>> import xinv
    >>> mesh = xinv.Mesh([[0.5], [1.5], [3.0]], [1, 1, 2], [[0, 1], [1, 2]], [1, 1])
    >>> xinv.invert([[1, 0, 0], [0, 0, 1]], [0, 5], prior=xinv.priors.smoothness(mesh), damp=1e-4).model.round(4) + 0
    array([0., 2., 5.])
    """

    grid: Any = None
    labels: HostArray | None = None
    """For each cell in the model of `grid`, the cell of the mesh that holds it.

    :meta private:
    """
    outline: Outline | None = None
    """:meta private:"""
    mask = None
    """:meta private:"""

    def __init__(self, centers: Any, volumes: Any, neighbours: Any, areas: Any) -> None:
        centers = host_reals(centers, "centers")
        self.centers = _frozen(centers[:, None] if centers.ndim == 1 else centers)
        if self.centers.ndim != 2 or not len(centers) or not 1 <= self.centers.shape[1] <= 3:
            raise ValueError(f"centers must have a row for each cell and 1 to 3 columns, not shape {centers.shape}")
        self.size, self.ndim = self.centers.shape
        self.volumes = _positive(volumes, "volumes", self.size, "cell")
        self.neighbours = _frozen(_checked_pairs(neighbours, self.size))
        self.areas = _positive(areas, "areas", len(self.neighbours), "pair of neighbours")

    @property
    def basis(self) -> Any:
        """For a mesh on a grid, the sparse matrix from its model to the grid's. ``G @ mesh.basis`` is the mesh's G."""
        if self.labels is None:
            raise AttributeError("this mesh has no basis, since it is not made of the cells of a grid")
        arrays = np.ones(len(self.labels)), self.labels.copy(), np.arange(len(self.labels) + 1)
        return scipy.sparse.csr_array(arrays, shape=(len(self.labels), self.size))

    def unravel(self, model: Any) -> HostArray:
        """For a mesh on a grid, a model as a NumPy array of the grid's shape, with NaN in masked cells."""
        if self.labels is None:
            raise ValueError("this mesh is not made of the cells of a grid, so a model on it is no image")
        return np.asarray(self.grid.unravel(self.checked_model(model)[self.labels]))

    def means(self, on_grid: HostArray) -> HostArray:
        """The mean by volume over each cell, of values on the grid that the mesh is made of.

        :meta private:
        """
        return np.asarray(self.basis.T @ (self.grid.volumes * on_grid) / self.volumes)

    def checked_model(self, model: Any) -> HostArray:
        """A caller's values on the host.

        :meta private:
        """
        values = to_numpy(as_array(model, "model"))
        if values.shape != (self.size,):
            raise ValueError(f"model must have shape ({self.size},), one value a cell, not {values.shape}")
        return values

    @property
    def shape(self) -> tuple[int]:
        """That of a model."""
        return (self.size,)

    @property
    def axes(self) -> tuple[str, ...]:
        """The name of each axis."""
        return tuple(self.grid.axes if self.grid else "xyz"[: self.ndim])

    @property
    def vertical(self) -> str:
        """:meta private:"""  # noqa: D400
        return str(self.grid.vertical if self.grid else "")

    @property
    def length_unit(self) -> str:
        """:meta private:"""  # noqa: D400
        return str(self.grid.length_unit if self.grid else "")

    @property
    def radius(self) -> float | None:
        """That of the sphere, if it lies on one."""
        return getattr(self.grid, "radius", None)

    def sides(self) -> HostArray:
        """Roughly the extent of each cell along each axis, as (size, ndim)."""
        shape = np.ones(self.ndim) if self.radius else self.metric.sides
        return np.asarray((self.volumes[:, None] / shape.prod()) ** (1 / self.ndim) * shape)

    def distances_from(self, index: int) -> HostArray:
        """From the centre of one cell to that of each."""
        return distances(self.centers[[index]], self.centers, self.radius)

    @cached_property
    def metric(self) -> Metric:
        """Unless its maker has known better, a face lies square between the centres.

        :meta private:
        """
        offsets = np.diff(self.centers[self.neighbours], axis=1)[:, 0]
        lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
        if not lengths.all():
            first, second = self.neighbours[np.argmin(lengths)]
            raise ValueError(f"centers[{first}] and centers[{second}] are the same, but the cells are neighbours")
        return self.measured(offsets, offsets / lengths)

    def measured(self, offsets: HostArray, normals: HostArray) -> Metric:
        """The mean cell is a cube, unless all the cells are boxes along the axes, and so show another shape.

        :meta private:
        """
        logs = np.full(self.ndim, np.nan)
        if are_aligned(normals).all():
            axes = np.abs(normals).argmax(axis=1)
            for axis in np.unique(axes):
                edges_of_cubes = (self.volumes[self.neighbours[axes == axis]] ** (1 / self.ndim)).mean(axis=1)
                logs[axis] = np.median(np.log(np.abs(offsets[axes == axis, axis]) / edges_of_cubes))
        is_unknown = np.isnan(logs)
        logs[is_unknown] = -np.nansum(logs) / max(is_unknown.sum(), 1)
        sides = np.exp(logs - logs.mean()) * self.volumes.mean() ** (1 / self.ndim)
        return Metric(offsets, normals, self.areas, self.volumes, sides)

    def __repr__(self) -> str:
        return f"<Mesh of {self.size} cells in {self.ndim}-D>"


def are_aligned(directions: HostArray) -> HostArray:
    """Whether each row follows an axis."""
    sizes = np.abs(directions)
    return np.asarray(sizes.sum(axis=1) <= (1 + _ALIGNED) * sizes.max(axis=1))


def _frozen(values: HostArray) -> HostArray:
    values = values.copy()
    values.flags.writeable = False
    return values


def _positive(given: Any, name: str, count: int, each: str) -> HostArray:
    values = host_reals(given, name)
    if values.shape != (count,):
        raise ValueError(f"{name} must have shape ({count},), one for each {each}, not {values.shape}")
    if (values <= 0).any():
        raise ValueError(f"{name} must be positive, but {name}[{values.argmin()}] is {values.min():g}")
    return _frozen(values)


def _checked_pairs(neighbours: Any, size: int) -> HostArray:
    given = host_reals(neighbours, "neighbours")
    given = given if given.size else np.zeros((0, 2))
    if given.ndim != 2 or given.shape[1] != 2:
        raise ValueError(f"neighbours must have shape (faces, 2), not {given.shape}")
    is_wrong = ((given != given.round()) | (given < 0) | (given >= size)).any(axis=1) | (given[:, 0] == given[:, 1])
    if is_wrong.any():
        row = np.argmax(is_wrong)
        raise ValueError(f"neighbours[{row}] must be two different cells from 0 to {size - 1}, not {given[row]}")
    pairs = given.astype(np.int64)
    keys = pairs.min(axis=1) * size + pairs.max(axis=1)
    order = np.argsort(keys, kind="stable")
    repeats = order[1:][np.diff(keys[order]) == 0]
    if repeats.size:
        raise ValueError(f"neighbours[{repeats.min()}] repeats an earlier pair; give each face once, in either order")
    return pairs
