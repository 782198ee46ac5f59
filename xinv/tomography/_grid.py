"""Rectilinear grids."""

import math
from collections.abc import Sequence
from copy import copy
from functools import reduce
from typing import Any, Self

import numpy as np

from xinv._core.checks import as_array, host_reals, one_of
from xinv._core.protocols import HostArray
from xinv._geometry.axes import axes_of, check_names, model_vectors
from xinv._geometry.limits import check_cell_count
from xinv_portable.arrays import to_numpy

_STRAIGHT_AXES = ("x", "y", "z")


class Grid:
    """A rectilinear grid of cells, numbered in C order of its axes: the last axis varies fastest.

    Parameters
    ----------
    *edges : array
        The cell edges along each of one to three axes, evenly spaced or not, ascending or descending.
    mask : boolean array, optional
        True for the cells that belong to the model, in the grid's shape. Only these are numbered.
    axes : sequence of str, optional
        The name of each axis in files and pictures: "x", "y" or "z". By default they come in that order.
    vertical : {"", "depth", "elevation"}
        Whether z grows downwards or upwards, if that is known.
    length_unit : str, optional
        The unit of the edges, such as "m".

    Attributes
    ----------
    edges : tuple of numpy.ndarray
        The edges along each axis.
    shape : tuple of int
        The cells along each axis.
    mask : numpy.ndarray or None
        The mask.
    size : int
        The cells in the model, which is the number of columns in a ray matrix. The whole grid may have up to 2^28.
    axes, vertical, length_unit
        As above.

    Examples
    --------
    >>> from xinv.tomography import Grid
    >>> grid = Grid([0, 1, 3], [0, 10, 20], mask=[[True, True], [False, True]])
    >>> grid.shape, grid.size, grid.volumes
    ((2, 2), 3, array([10., 10., 20.]))
    >>> grid.unravel([1, 2, 3])
    array([[ 1.,  2.],
           [nan,  3.]])
    """

    _axes: tuple[str, ...] = _STRAIGHT_AXES
    vertical = ""
    length_unit = ""

    def __init__(
        self,
        *edges: Any,
        mask: Any = None,
        axes: Sequence[str] | None = None,
        vertical: str = "",
        length_unit: str = "",
    ) -> None:
        if not 1 <= len(edges) <= 3:
            raise ValueError(f"a Grid takes the edges of 1 to 3 axes, each as its own argument, not {len(edges)}")
        self.edges = tuple(_checked_edges(along, f"edges{axis}") for axis, along in enumerate(edges))
        self.shape = tuple(len(along) - 1 for along in self.edges)
        check_cell_count(self.shape, "the edges")
        self.mask = None if mask is None else _checked_mask(mask, self.shape)
        self.size = math.prod(self.shape) if self.mask is None else int(self.mask.sum())
        if axes is not None:
            self._axes = _checked_axes(axes, self.ndim)
        self.vertical = one_of(vertical, "vertical", ("", "depth", "elevation"))
        if vertical and "z" not in self.axes:
            raise ValueError(f"vertical gives the sense of z, but the axes are {self.axes}; name them with axes=")
        if not isinstance(length_unit, str):
            raise TypeError(f"length_unit must be text, such as 'm', not {type(length_unit).__name__}")
        self.length_unit = length_unit

    @property
    def axes(self) -> tuple[str, ...]:
        """The name of each axis."""
        return self._axes[: self.ndim]

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def centers(self) -> HostArray:
        """The centre of each cell in the model, as (size, ndim)."""
        midpoints = np.meshgrid(*((along[:-1] + along[1:]) / 2 for along in self.edges), indexing="ij")
        return np.stack([self.ravel(coordinate) for coordinate in midpoints], axis=1)

    @property
    def volumes(self) -> HostArray:
        """The length, area or volume of each cell in the model."""
        return self.ravel(reduce(np.multiply.outer, (np.abs(np.diff(along)) for along in self.edges)))

    def unravel(self, model: Any) -> HostArray:
        """A model vector as a NumPy array of the grid's shape, with NaN in masked cells."""
        values = to_numpy(as_array(model, "model"))
        if values.shape != (self.size,):
            raise ValueError(f"model must have shape ({self.size},), one value a cell, not {values.shape}")
        image = np.full(self.shape, np.nan, np.result_type(values, 1.0))
        image[np.ones(self.shape, bool) if self.mask is None else self.mask] = values
        return image

    def ravel(self, image: HostArray) -> HostArray:
        """The model vector of a NumPy array of the grid's shape. It undoes `unravel`."""
        return image.ravel() if self.mask is None else image[self.mask]

    def masked(self, mask: Any) -> Self:
        """The same grid under another mask."""
        grid = copy(self)
        grid.mask = _checked_mask(mask, self.shape)
        grid.size = int(grid.mask.sum())
        return grid

    def to_xarray(self, **fields: Any) -> Any:
        """The fields as an ``xarray.Dataset``, with NaN in masked cells. It needs the extra ``xarray``.

        Parameters
        ----------
        **fields : array, Fit or Estimate
            Each has a value for each cell in the model, or the grid's shape.

        Returns
        -------
        xarray.Dataset
            Its coordinates are the centres of the cells, under the names in `axes`.

        Examples
        --------
        >>> from xinv.tomography import Grid
        >>> float(Grid([0, 2, 6]).to_xarray(speed=[3, 5]).speed.sel(x=4))
        5.0
        """
        try:
            import xarray
        except ImportError as error:
            raise ImportError("to_xarray needs xarray: install it, or xinv's extra 'xarray'") from error
        check_names(fields, self.axes)
        vectors = model_vectors(self, fields)
        return xarray.Dataset(
            {name: (self.axes, self.unravel(values)) for name, values in vectors.items()},
            {axis.name: (axis.name, axis.centers, axis.attributes) for axis in axes_of(self)},
        )

    def wraps(self, axis: int) -> bool:
        """Whether the last cell along an axis lies beside the first."""
        return False

    def sides(self) -> HostArray:
        """The extent of each cell in the model along each axis, as (size, ndim)."""
        widths = np.meshgrid(*(np.abs(np.diff(along)) for along in self.edges), indexing="ij")
        return np.stack([self.ravel(width) for width in widths], axis=1)

    def distances_from(self, index: int) -> HostArray:
        """From the centre of one cell in the model to that of each."""
        centers = self.centers
        return np.linalg.norm(centers - centers[index], axis=1)

    def _columns(self) -> HostArray:
        """The place in the model of each cell of the whole grid, or -1."""
        return np.arange(self.size) if self.mask is None else np.where(self.mask.ravel(), np.cumsum(self.mask) - 1, -1)

    def __repr__(self) -> str:
        kept = "" if self.mask is None else f", {self.size} in the model"
        return f"<{type(self).__name__} of {'x'.join(map(str, self.shape))} cells{kept}>"


def _checked_axes(axes: Any, count: int) -> tuple[str, ...]:
    names = tuple(one_of(name, "each of axes", _STRAIGHT_AXES) for name in axes)
    if not len(names) == len(set(names)) == count:
        raise ValueError(f"axes must be {count} different names, one for each set of edges, not {names}")
    return names


def _checked_edges(edges: Any, name: str) -> HostArray:
    edges = host_reals(edges, name).copy()
    if edges.ndim != 1 or len(edges) < 2:
        raise ValueError(f"{name} must be 1-D with at least two edges, not of shape {edges.shape}")
    signs = np.sign(np.diff(edges))
    if (wrong := np.flatnonzero((signs == 0) | (signs != signs[0]))).size:
        index = wrong[0] + 1
        raise ValueError(
            f"{name} must ascend or descend strictly, but {name}[{index}] is {edges[index]}, after {edges[index - 1]}"
        )
    edges.flags.writeable = False
    return edges


def _checked_mask(mask: Any, shape: tuple[int, ...]) -> HostArray:
    mask = to_numpy(as_array(mask, "mask"))
    if mask.shape != shape:
        raise ValueError(f"mask must have the grid's shape {shape}, not {mask.shape}")
    if not np.isin(mask, (0, 1)).all():
        raise ValueError("mask must be boolean: True for the cells that belong to the model")
    if not mask.any():
        raise ValueError("mask is False everywhere; it is True for the cells that belong to the model")
    mask = mask.astype(bool)
    mask.flags.writeable = False
    return mask
