"""A scanner: its rays, and its operator."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xinv._core.checks import host_reals, real_number, whole_number
from xinv._core.images import Shapes
from xinv._core.protocols import HostArray, Ops, Product
from xinv._operators.base import Operator
from xinv._operators.convert import asoperator
from xinv.tomography._grid import Grid
from xinv.tomography._rays import checked_ray_dtype, weighted_rays
from xinv.tomography._sphere import SphericalGrid

_MOST_TURNS = 2


class Scan(NamedTuple):
    """A checked scanner. The pixels' places are measured from the central ray, and a flat grid has one row of them."""

    grid: Grid
    angles: HostArray
    across: HostArray
    along: HostArray
    source_distance: float | None
    detector_distance: float
    center: HostArray

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a sinogram."""
        return len(self.angles), *[len(self.along)] * (self.grid.ndim == 3), len(self.across)

    @property
    def nearness(self) -> float:
        """One over the distance of the source."""
        return 0.0 if self.source_distance is None else 1 / self.source_distance

    @property
    def magnification(self) -> float:
        """From the axis to the detector."""
        return 1 + self.nearness * self.detector_distance

    def rays(self) -> tuple[HostArray, HostArray]:
        """The two ends of each, within the grid."""
        axes = self.grid.ndim
        low, high = _box(self.grid)
        ends = np.empty((2, len(self.angles), len(self.along) * len(self.across), axes))
        heights = np.repeat(self.along, len(self.across))[:, None] * np.eye(3)[2, :axes]
        for view, angle in enumerate(self.angles):
            # At a right angle, rounding would tilt a ray out of the wall that it follows.
            least = 1e-15 * max(abs(angle), 1)
            cos, sin = (value if abs(value) > least else 0.0 for value in (np.cos(angle), np.sin(angle)))
            pixels = np.tile(self.across, len(self.along))[:, None] * np.array([cos, sin, 0])[:axes] + heights
            beam = np.array([-sin, cos, 0])[:axes]
            if self.source_distance is None:
                ends[:, view] = _cut(self.center + pixels, beam, -np.inf, low, high)
            else:
                directions = pixels + (self.source_distance + self.detector_distance) * beam
                ends[:, view] = _cut(self.center - self.source_distance * beam, directions, 0, low, high)
        return ends[0].reshape(-1, axes), ends[1].reshape(-1, axes)


class ScanOperator(Operator):
    """The rays of a scanner. They are laid out on first use, since `fbp` does without them."""

    is_matrix_free = True

    def __init__(self, scan: Scan, dtype: Any) -> None:
        super().__init__((math.prod(scan.shape), scan.grid.size), np.dtype(dtype))
        self.scan = scan

    def image_shapes(self) -> Shapes:
        return Shapes(self.scan.shape, self.scan.grid.shape if self.scan.grid.mask is None else None)

    def product_cost(self) -> float:
        return self._rays.product_cost()

    def known_hits(self) -> HostArray | None:
        return self._rays.known_hits()

    def _column_squares(self, factors: Callable[[], HostArray]) -> HostArray | None:
        return self._rays._column_squares(factors)

    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        return self._rays._bind(ops, transpose=transpose, conjugate=conjugate)

    @property
    def _rays(self) -> Operator:
        scan = self.scan
        return self._remember("rays", lambda: weighted_rays(scan.grid, *scan.rays(), None, self.dtype, clip=True))


def scan_operator(
    grid: Grid,
    angles: Any,
    pixels: Any,
    *,
    source_distance: float | None = None,
    detector_distance: float = 0.0,
    center: Any = None,
    offset: float = 0.0,
    device: str | None = None,
    dtype: Any = np.float64,
) -> Operator:
    """The line integrals of a parallel, fan or cone beam, from an image to its sinogram. It stores no matrix.

    A sinogram has the shape (views, across), or in 3-D (views, along, across). An image has the grid's shape. Under a
    mask it is a flat vector, and the masked cells count as empty.

    Parameters
    ----------
    grid : Grid
        Of two or three axes. The scanner turns in the plane of the first two.
    angles : array of shape (views,)
        In radians.
    pixels : array or int, or in 3-D a pair of those
        The centres of the detector's pixels: across, and along the third axis. A number stands for so many about 0,
        each as wide as the shadow of a cell at the axis.
    source_distance, detector_distance, center, offset
        As for `scan_rays`. ``offset`` is where across the detector the axis of rotation appears.
    device, dtype
        As for `ray_operator`.

    Returns
    -------
    Operator
        `fbp` takes it too.

    Examples
    --------
    >>> import numpy as np
    >>> from xinv.tomography import Grid, scan_operator
    >>> G = scan_operator(Grid([0, 1, 2], [0, 1, 2]), [0, np.pi / 2], 2)
    >>> G @ np.array([[1.0, 2], [3, 4]])
    array([[3., 7.],
           [4., 6.]])
    """
    scan = _checked_scan(grid, angles, pixels, source_distance, detector_distance, center, offset, name="pixels")
    operator = ScanOperator(scan, checked_ray_dtype(dtype))
    return operator if device is None else asoperator(operator, device=device)


def scan_rays(
    grid: Grid,
    angles: Any,
    detector: Any,
    *,
    source_distance: float | None = None,
    detector_distance: float = 0.0,
    center: Any = None,
    offset: float = 0.0,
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
    offset : float, default 0
        Where across the detector the axis of rotation appears, if that is not at 0.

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
    return _checked_scan(grid, angles, detector, source_distance, detector_distance, center, offset, "detector").rays()


def _checked_scan(
    grid: Any, angles: Any, pixels: Any, source_distance: Any, behind: Any, center: Any, offset: Any, name: str
) -> Scan:
    """``name`` is that of the argument with the pixels. Only "pixels" may be their number."""
    if not isinstance(grid, Grid) or isinstance(grid, SphericalGrid) or grid.ndim < 2:
        raise TypeError(f"grid must be a Grid of two or three straight axes, not {grid!r}")
    angles = _line(angles, "angles")
    _refuse_degrees(angles)
    center = np.mean(_box(grid), axis=0) if center is None else host_reals(center, "center").copy()
    if center.shape != (grid.ndim,):
        raise ValueError(f"center must have shape ({grid.ndim},), not {center.shape}")
    if source_distance is not None:
        source_distance = real_number(source_distance, "source_distance")
        if not source_distance:
            raise ValueError("source_distance must be positive, or None for a parallel beam")
    offset = host_reals(offset, "offset")
    if offset.ndim:
        raise ValueError(f"offset must be a number, not of shape {offset.shape}")
    scan = Scan(
        grid, angles, np.zeros(1), np.zeros(1), source_distance, real_number(behind, "detector_distance"), center
    )

    def is_count(part: Any) -> bool:
        return name == "pixels" and isinstance(part, int | np.integer)

    def centres(part: Any, axis: int) -> HostArray:
        if not is_count(part):
            return _line(part, name)
        count = whole_number(part, name, least=1)
        return (np.arange(count) - (count - 1) / 2) * scan.magnification * np.ptp(grid.edges[axis]) / grid.shape[axis]

    if grid.ndim == 2:
        return scan._replace(across=centres(pixels, 0) - offset)
    if not (hasattr(pixels, "__len__") and len(pixels) == 2 and (is_count(pixels[0]) or np.ndim(pixels[0]) == 1)):
        raise ValueError(
            f"{name} must be a pair of arrays in 3-D: the pixels' centres across, and along the third axis"
        )
    return scan._replace(across=centres(pixels[0], 0) - offset, along=centres(pixels[1], 2))


def _box(grid: Grid) -> HostArray:
    """The least and the greatest coordinate along each axis."""
    return np.array([[limit(edges) for edges in grid.edges] for limit in (np.min, np.max)])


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
    return values.copy()


def _cut(points: HostArray, directions: HostArray, least: float, low: HostArray, high: HostArray) -> HostArray:
    """Both ends within a box of the lines ``points + t directions``, from the least t on."""
    points, directions = np.broadcast_arrays(points, directions)
    with np.errstate(divide="ignore", invalid="ignore"):
        bounds = np.sort([(low - points) / directions, (high - points) / directions], axis=0)
    beside = np.where((low <= points) & (points <= high), np.inf, -np.inf)
    enter = np.where(directions == 0, -beside, bounds[0]).max(axis=1, initial=least)
    leave = np.where(directions == 0, beside, bounds[1]).min(axis=1)
    return np.clip(points + np.where(enter < leave, [enter, leave], 0)[..., None] * directions, low, high)
