"""The shape of a model, in place of its grid."""

import math
from typing import Any

import numpy as np

from xinv._geometry.limits import check_cell_count
from xinv.tomography import Grid


def is_shape(value: Any) -> bool:
    """Whether a value is a tuple of positive whole numbers."""
    return isinstance(value, tuple) and bool(value) and all(isinstance(n, int | np.integer) and n > 0 for n in value)


def as_grid(grid: Any) -> Grid:
    """A shape stands for cells of unit size, along any number of axes."""
    if isinstance(grid, Grid):
        return grid
    shape = tuple(grid) if isinstance(grid, list | tuple) else (grid,)
    if not is_shape(shape):
        raise TypeError(f"grid must be a Grid, or a shape of positive whole numbers, not {str(grid)[:40]}")
    check_cell_count(shape, f"the shape {shape}")
    cells = Grid([0, 1])
    cells.edges, cells.shape = tuple(np.arange(side + 1.0) for side in shape), tuple(map(int, shape))
    cells.size = math.prod(cells.shape)
    return cells
