"""Back-projection of filtered views, cell by cell, in the array API."""

from typing import Any, NamedTuple

import array_api_compat as compat
import numpy as np

from xinv_portable.types import Array


class Views(NamedTuple):
    """A scan, as seen on a detector of even pixels that stands at the axis. Lengths are in its pixels."""

    x: Any
    """The centres of the cells along each axis, from the middle of the scan. A flat grid has one z."""
    y: Any
    z: Any
    cosines: Any
    sines: Any
    nearness: float
    """One over the distance of the source from the axis."""
    first_column: float
    """The place of the first pixel across the detector."""
    first_row: float


def back_project(backend: Any, views: Views, filtered: Array) -> Array:
    """For each cell, the sum of what the views hold where it casts its shadow, times its squared magnification.

    ``filtered`` has the shape (views, rows, columns), and is read by linear interpolation. It has one row if the grid
    is flat.
    """
    xp = backend.xp
    dtype = np.dtype(float if backend.has_double else np.float32)
    x, y, z = (backend.asarray(along, dtype) for along in np.ix_(views.x, views.y, views.z))
    _, rows, columns = filtered.shape
    whole = xp.asarray(0, device=compat.device(x)).dtype

    def split(places: Array, count: int) -> tuple[Array, Array]:
        places = xp.minimum(xp.maximum(places, xp.zeros_like(places)), xp.full_like(places, count - 1))
        below = xp.minimum(xp.floor(places), xp.full_like(places, count - 2))
        return xp.astype(below, whole), places - below

    def between(values: Array, places: Array, shares: Array) -> Array:
        left, right = (xp.reshape(xp.take(values, xp.reshape(at, (-1,))), at.shape) for at in (places, places + 1))
        return left + shares * (right - left)

    image: Any = 0.0
    for view, (cos, sin) in enumerate(zip(views.cosines.tolist(), views.sines.tolist(), strict=True)):
        values = xp.reshape(filtered[view, ...], (-1,))
        scales = 1 / (1 + views.nearness * (y * cos - x * sin))
        places, shares = split((x * cos + y * sin) * scales - views.first_column, columns)
        if rows == 1:
            image = image + scales**2 * between(values, places, shares)
            continue
        below, heights = split(z * scales - views.first_row, rows)
        lower = between(values, below * columns + places, shares)
        upper = between(values, (below + 1) * columns + places, shares)
        image = image + scales**2 * (lower + heights * (upper - lower))
    return image
