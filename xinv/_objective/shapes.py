"""The shape of a model, in place of its grid."""

import math
from typing import Any

import numpy as np

from xinv._geometry.limits import check_cell_count
from xinv._geometry.mesh import Mesh
from xinv.tomography import Grid


class _UnitCells(Grid):
    """Cells of unit size along any number of axes. It serves priors alone, which need no names for those."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.edges = tuple(np.arange(side + 1.0) for side in shape)
        self.shape = shape
        self.mask = None
        self.size = math.prod(shape)


def is_shape(value: Any) -> bool:
    """Whether a value is a tuple of positive whole numbers."""
    return isinstance(value, tuple) and bool(value) and all(isinstance(n, int | np.integer) and n > 0 for n in value)


def as_cells(grid: Any) -> Grid | Mesh:
    """A mesh as it is, and anything else `as_grid`."""
    return grid if isinstance(grid, Mesh) else as_grid(grid)


def as_grid(grid: Any) -> Grid:
    """A grid as it is, or the grid that a shape or a number of cells stands for."""
    if isinstance(grid, Grid):
        return grid
    shape = tuple(grid) if isinstance(grid, list | tuple) else (grid,)
    if not is_shape(shape):
        found = " ".join(str(grid).split())[:40]
        raise TypeError(f"grid must be a Grid, a Mesh as from xinv.asmesh, or a shape of whole numbers, not {found}")
    check_cell_count(shape, f"the shape {shape}")
    return _UnitCells(tuple(map(int, shape)))
