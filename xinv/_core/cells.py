"""What priors and kernels ask of a grid's geometry, beyond its public attributes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from copy import copy
from typing import Any, TypeVar

from xinv._core.protocols import HostArray

MOST_CELLS = 1 << 28


class RaysOutsideError(ValueError):
    """Rays leave a grid. A caller that knows where they came from can name them by ``rays``, their indices."""

    def __init__(self, message: str, rays: Any = ()) -> None:
        super().__init__(message)
        self.rays = rays


class Cells(ABC):
    """The base of every grid."""

    mask: HostArray | None
    size: int

    @abstractmethod
    def _wraps(self, axis: int) -> bool: ...

    @abstractmethod
    def _sides(self) -> HostArray: ...

    @abstractmethod
    def _distances(self, index: int) -> HostArray: ...


Grid = TypeVar("Grid", bound=Cells)


def check_cell_count(counts: Iterable[float], cause: str) -> None:
    """Refuse a grid with these counts of cells along its axes if it is beyond the limit, before memory is taken."""
    if not (cells := math.prod(map(float, counts))) <= MOST_CELLS:
        raise ValueError(f"{cause} would give {cells:.3g} cells, beyond the limit of {MOST_CELLS:,}")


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
