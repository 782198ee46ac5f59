"""The rays of a scanner."""

from typing import Any

import numpy as np

from xinv._core.checks import host_reals, real_number
from xinv._core.protocols import HostArray
from xinv.tomography._grid import Grid
from xinv.tomography._sphere import SphericalGrid

_MOST_TURNS = 2


def scan_rays(
    grid: Grid,
    angles: Any,
    detector: Any,
    *,
    source_distance: float | None = None,
    detector_distance: float = 0.0,
    center: Any = None,
) -> tuple[HostArray, HostArray]:
    """The end points of a parallel, fan or cone beam, for `ray_operator` or `ray_matrix`.

    The scanner turns in the plane of the first two axes. At an angle ``a``, the flat detector runs along
    ``(cos a, sin a)`` and the beam along ``(-sin a, cos a)``.

    Parameters
    ----------
    grid : Grid
        Of two or three axes. The rays are cut to it, and one that misses it has no length.
    angles : array of shape (views,)
        In radians, within two turns of zero. Anything that looks like degrees is refused.
    detector : array, or a pair of arrays in 3-D
        The centres of its pixels, measured from where the central ray meets it. In 3-D: across, and along the third
        axis.
    source_distance : float, optional
        From the source to the axis of rotation, for a fan beam, or in 3-D a cone beam. By default the beam is parallel.
    detector_distance : float, default 0
        From that axis to the detector. A ray is followed through the whole grid, wherever the detector is.
    center : array of shape (axes,), optional
        The point on the axis that the central ray passes. By default it is the middle of the grid.

    Returns
    -------
    sources, receivers : numpy.ndarray of shape (rays, axes)
        In the order of a flattened sinogram of shape (views, across), or in 3-D (views, along, across).

    Examples
    --------
    >>> import numpy as np
    >>> from xinv.tomography import Grid, ray_operator, scan_rays
    >>> grid = Grid([0, 1, 2], [0, 1, 2])
    >>> G = ray_operator(grid, *scan_rays(grid, [0, np.pi / 2], [-0.5, 0.5]))
    >>> (G @ [1, 2, 3, 4]).reshape(2, 2)
    array([[3., 7.],
           [4., 6.]])
    """
    if not isinstance(grid, Grid) or isinstance(grid, SphericalGrid) or grid.ndim < 2:
        raise TypeError(f"grid must be a Grid of two or three straight axes, not {grid!r}")
    if grid.ndim == 3 and not (hasattr(detector, "__len__") and len(detector) == 2 and np.ndim(detector[0]) == 1):
        raise ValueError(
            "detector must be a pair of arrays in 3-D: the pixels' centres across, and along the third axis"
        )
    angles = _line(angles, "angles")
    across, along = (_line(part, "detector") for part in (detector if grid.ndim == 3 else (detector, [0.0])))
    _refuse_degrees(angles)
    low, high = (np.array([limit(edges) for edges in grid.edges]) for limit in (np.min, np.max))
    center = (low + high) / 2 if center is None else host_reals(center, "center")
    if center.shape != (grid.ndim,):
        raise ValueError(f"center must have shape ({grid.ndim},), not {center.shape}")
    behind = real_number(detector_distance, "detector_distance")
    if source_distance is not None and not real_number(source_distance, "source_distance"):
        raise ValueError("source_distance must be positive, or None for a parallel beam")

    ends = np.empty((2, len(angles), len(along) * len(across), grid.ndim))
    heights = np.repeat(along, len(across))[:, None] * np.eye(3)[2, : grid.ndim]
    for view, angle in enumerate(angles):
        # At a right angle, rounding would tilt a ray out of the wall that it follows.
        cos, sin = (
            value if abs(value) > 1e-15 * max(abs(angle), 1) else 0.0 for value in (np.cos(angle), np.sin(angle))
        )
        pixels = np.tile(across, len(along))[:, None] * np.array([cos, sin, 0])[: grid.ndim] + heights
        beam = np.array([-sin, cos, 0])[: grid.ndim]
        if source_distance is None:
            ends[:, view] = _cut(center + pixels, beam, -np.inf, low, high)
        else:
            ends[:, view] = _cut(
                center - source_distance * beam, pixels + (source_distance + behind) * beam, 0, low, high
            )
    return ends[0].reshape(-1, grid.ndim), ends[1].reshape(-1, grid.ndim)


def _refuse_degrees(angles: HostArray) -> None:
    """Radians seldom go beyond two turns, and are seldom whole numbers beyond half of one."""
    largest = np.abs(angles).max(initial=0)
    is_whole = len(np.unique(angles)) > 1 and (angles == angles.round()).all()
    if largest > _MOST_TURNS * 2 * np.pi * (1 + 1e-9) or (is_whole and largest > np.pi):
        raise ValueError(
            f"angles must be in radians, but these reach {largest:.4g} and look like degrees; pass np.radians(angles), "
            "or if they are radians, np.angle(np.exp(1j * angles))"
        )


def _line(values: Any, name: str) -> HostArray:
    if (values := host_reals(values, name)).ndim != 1:
        hint = "; give the pixels' centres, not their number" * (name == "detector" and not values.ndim)
        raise ValueError(f"{name} must be 1-D, not of shape {values.shape}{hint}")
    return values


def _cut(points: HostArray, directions: HostArray, least: float, low: HostArray, high: HostArray) -> HostArray:
    """Both ends within a box of the lines ``points + t directions``, from the least t on."""
    points, directions = np.broadcast_arrays(points, directions)
    with np.errstate(divide="ignore", invalid="ignore"):
        bounds = np.sort([(low - points) / directions, (high - points) / directions], axis=0)
    beside = np.where((low <= points) & (points <= high), np.inf, -np.inf)
    enter = np.where(directions == 0, -beside, bounds[0]).max(axis=1, initial=least)
    leave = np.where(directions == 0, beside, bounds[1]).min(axis=1)
    return np.clip(points + np.where(enter < leave, [enter, leave], 0)[..., None] * directions, low, high)
