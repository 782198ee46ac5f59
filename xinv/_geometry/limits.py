"""The limits of a grid: on its size, and on where rays may go."""

import math
from collections.abc import Iterable
from typing import Any

MOST_CELLS = 1 << 28


class RaysOutsideError(ValueError):
    """Rays leave a grid. A caller that knows where they came from can name them by ``rays``, their indices."""

    def __init__(self, message: str, rays: Any = ()) -> None:
        super().__init__(message)
        self.rays = rays


def check_cell_count(counts: Iterable[float], cause: str) -> None:
    """Refuse a grid with these counts of cells along its axes if it is beyond the limit, before memory is taken."""
    if not (cells := math.prod(map(float, counts))) <= MOST_CELLS:
        raise ValueError(f"{cause} would give {cells:.3g} cells, beyond the limit of {MOST_CELLS:,}")
