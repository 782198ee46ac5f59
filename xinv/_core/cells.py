"""What priors and kernels ask of a grid's geometry, beyond its public attributes."""

from abc import ABC, abstractmethod
from copy import copy
from typing import TypeVar

from xinv._core.protocols import HostArray


class Cells(ABC):
    """The base of every grid."""

    mask: HostArray | None
    size: int

    @abstractmethod
    def _names(self) -> tuple[str, ...]: ...

    @abstractmethod
    def _wraps(self, axis: int) -> bool: ...

    @abstractmethod
    def _sides(self) -> HostArray: ...

    @abstractmethod
    def _distances(self, index: int) -> HostArray: ...


Grid = TypeVar("Grid", bound=Cells)


def axis_names(grid: Cells) -> tuple[str, ...]:
    """In files and datasets."""
    return grid._names()


def wraps(grid: Cells, axis: int) -> bool:
    """Whether the last cell along an axis lies beside the first."""
    return grid._wraps(axis)


def cell_sides(grid: Cells) -> HostArray:
    """The extent of each cell in the model along each axis, as (size, ndim)."""
    return grid._sides()


def distances_from(grid: Cells, index: int) -> HostArray:
    """From the centre of one cell to that of each."""
    return grid._distances(index)


def in_model(grid: Cells, image: HostArray) -> HostArray:
    """The model vector of an array of the grid's shape."""
    return image.ravel() if grid.mask is None else image[grid.mask]


def masked(grid: Grid, mask: HostArray) -> Grid:
    """The same grid under a boolean mask of its shape."""
    grid = copy(grid)
    grid.mask, grid.size = mask, int(mask.sum())
    return grid
