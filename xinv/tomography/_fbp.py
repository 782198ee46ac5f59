"""Filtered back-projection as by Feldkamp, Davis and Kress (1984), of which fans and parallel beams are cases."""

from typing import Any

import array_api_compat as compat
import numpy as np

from xinv._core.checks import as_array, finite_peak, working_dtype
from xinv._core.placement import backend_of, choose_backend
from xinv._core.protocols import Array, Backend, CallerArray, HostArray
from xinv._operators.vetting import residences
from xinv._operators.waves import Fourier
from xinv.tomography._scan import Scan, ScanOperator
from xinv_portable.backprojection import Views

_WIDEST_STEP = 4.0  # Times the usual step between views. A wider gap is a part of the circle that was not scanned.
_TAPER = 0.1  # The share at each end of the arc, and of the detector, over which a ray's weight rises.
_FINEST_PITCH = 0.25  # Of the mean, for a detector of uneven pixels.


def fbp(G: Any, sinogram: Any) -> CallerArray:
    """A first picture of a scan, by filtered back-projection.

    It takes a moment, and suits scans with many views and little noise. It uses a plain ramp filter. Views may be
    uneven, and a line that several of them see counts once, so half a turn, a short scan and a whole turn all serve. A
    cone beam is treated as by Feldkamp, which is exact only in the plane of the source.

    Parameters
    ----------
    G : Operator
        From `scan_operator`.
    sinogram : array
        The line integrals, in the shape of G's data or flat.

    Returns
    -------
    array
        The image, shaped as `invert` would give it, and in the library of `sinogram`.

    Examples
    --------
    >>> import numpy as np
    >>> from xinv.tomography import Grid, fbp, scan_operator
    >>> grid = Grid(np.arange(41), np.arange(41))
    >>> disc = grid.unravel(np.hypot(*(grid.centers - 20).T) < 12)
    >>> G = scan_operator(grid, np.linspace(0, np.pi, 60, endpoint=False), 58)
    >>> round(float(fbp(G, G @ disc)[15:25, 15:25].mean()), 2)
    1.0
    """
    if not isinstance(G, ScanOperator):
        raise TypeError(f"G must come from scan_operator, which knows the scanner, not be {type(G).__name__}")
    scan = G.scan
    given = as_array(sinogram, "sinogram")
    data, shapes = G.image_shapes().take(given)
    if tuple(data.shape) != G.shape[:1]:
        raise ValueError(f"sinogram must have shape {scan.shape} or {G.shape[:1]}, not {tuple(given.shape)}")
    dtype = working_dtype(given.dtype, "sinogram")
    if dtype.kind == "c":
        raise TypeError("sinogram must be real; take its two parts in turn")
    finite_peak(given, "sinogram")
    origin = backend_of(data)
    backend = choose_backend(None, ("sinogram", origin), residences(G, "G"))
    with backend.activate():
        image = backend.xp.reshape(_image(backend, scan, data), (-1,))
        if scan.grid.mask is not None:
            cells = backend.xp.asarray(np.flatnonzero(scan.grid.mask), device=compat.device(image))
            image = backend.xp.take(image, cells)
        return origin.asarray(backend.xp.reshape(image, shapes.model or (-1,)), dtype)


def _image(backend: Backend, scan: Scan, data: Array) -> Array:
    xp = backend.xp
    dtype = np.dtype(float if backend.has_double else np.float32)
    across = scan.across / scan.magnification
    along = scan.along / scan.magnification
    if len(np.unique(across)) < 2 or len(np.unique(scan.angles)) < 2:
        raise ValueError("G must have at least two views and two pixels across, or there is nothing to filter")
    x, y, *z = (
        (edges[:-1] + edges[1:]) / 2 - middle for edges, middle in zip(scan.grid.edges, scan.center, strict=True)
    )
    radius = np.hypot(np.abs(x).max(), np.abs(y).max())
    if radius * scan.nearness >= 1:
        raise ValueError("G has cells beyond the circle on which its source turns; fbp needs a grid within that")

    data = xp.reshape(backend.asarray(data, dtype), (len(scan.angles), len(along), len(across)))
    obliqueness = (1 + scan.nearness**2 * (across**2 + along[:, None] ** 2)) ** -0.5
    weights = _weights(scan.angles, across, scan.nearness)
    data = data * backend.asarray(obliqueness, dtype) * backend.asarray(weights[:, None, :], dtype)

    # The filtered views do not end with the detector, so they are found wherever a cell's shadow may fall.
    reach = min(radius / (1 - (radius * scan.nearness) ** 2) ** 0.5, 4 * radius)
    pitch = _pitch(across)
    before = max(np.ceil((across.min() + reach) / pitch), 0) + 1
    columns = across.min() + pitch * np.arange(-before, (max(across.max(), reach) - across.min()) / pitch + 2)
    filtered = _ramp_filtered(backend, _resampled(backend, data, across, columns, axis=2, beyond=0.0)) / pitch

    rows = np.zeros(1)
    height = 1.0
    if len(np.unique(along)) > 1:
        height = _pitch(along)
        rows = along.min() + height * np.arange(np.ptp(along) / height + 0.5)
        filtered = _resampled(backend, filtered, along, rows, axis=1, beyond=1.0)
    elif z:  # One row stands for every height.
        filtered = xp.concat([filtered[:, :1, :]] * 2, axis=1)
    heights = z[0] / height if z else np.zeros(1)
    turns = np.cos(scan.angles), np.sin(scan.angles)
    corner = float(columns[0] / pitch), float(rows[0] / height)
    views = Views(x / pitch, y / pitch, heights, *turns, float(scan.nearness * pitch), *corner)
    return backend.back_project(views, filtered)


def _pitch(places: HostArray) -> float:
    steps = np.diff(np.unique(places))
    return max(float(steps.min()), _FINEST_PITCH * float(steps.mean()))


def _weights(angles: HostArray, across: HostArray, nearness: float) -> HostArray:
    """For each ray, the angle that its view stands for, times its share of its line.

    A line is seen again from the other side, if the scan reaches there. The two share it by a window that falls
    smoothly towards the ends of the arc and of the detector (Noo, Defrise, Clackdoyle and Kudo, 2002).
    """
    turn = 2 * np.pi
    places, owners, repeats = np.unique(np.round(angles % turn, 12) % turn, return_inverse=True, return_counts=True)
    gaps = np.diff(places, append=places[0] + turn)
    widest = int(np.argmax(gaps))
    others = np.delete(gaps, widest)
    usual = float(others.mean()) if len(others) else np.pi
    is_whole_turn = gaps[widest] <= max(_WIDEST_STEP * usual, others.max(initial=0)) and gaps[widest] < np.pi
    first = places[(widest + 1) % len(places)] - usual / 2
    arc = turn - gaps[widest] + usual
    if not is_whole_turn:
        gaps[widest] = usual
    steps = ((gaps + np.roll(gaps, 1)) / 2 / repeats)[owners]

    margin = _pitch(across) / 2

    def window(angle: HostArray, place: HostArray) -> HostArray:
        of_view = np.ones(angle.shape) if is_whole_turn else _taper((angle - first) % turn / arc)
        return of_view * _taper((place - across.min() + margin) / (np.ptp(across) + 2 * margin))

    own = window(angles[:, None], across)
    opposite = window(
        angles[:, None] + np.pi - 2 * np.arctan(nearness * across[:: 1 if nearness else len(across)]), -across
    )
    return np.asarray(steps[:, None] * own / (own + opposite))


def _taper(shares: HostArray) -> HostArray:
    """It rises from 0 at either end of the range from 0 to 1, and is 0 outside that."""
    return np.asarray(np.sin(np.pi / 2 * (np.minimum(shares, 1 - shares) / _TAPER).clip(0, 1)) ** 2)


def _resampled(backend: Backend, data: Array, places: HostArray, wanted: HostArray, axis: int, beyond: float) -> Array:
    """By linear interpolation. Past the ends, it gives the last value times ``beyond``."""
    xp = backend.xp
    order = np.argsort(places)
    indices = np.interp(wanted, places[order], np.arange(len(places)))
    below = np.minimum(indices.astype(int), len(places) - 2)
    slack = 1e-6 * np.ptp(places) / len(places)
    factors = np.where((wanted < places.min() - slack) | (wanted > places.max() + slack), beyond, 1.0)
    total: Any = 0.0
    for sources, shares in ((below, below + 1 - indices), (below + 1, indices - below)):
        values = xp.take(data, xp.asarray(order[sources], device=compat.device(data)), axis=axis)
        shares = (factors * shares).reshape(-1, *[1] * (data.ndim - 1 - axis))
        total = total + values * backend.asarray(shares, working_dtype(data.dtype, "sinogram"))
    return total


def _ramp_filtered(backend: Backend, data: Array) -> Array:
    """Along the last axis, for pixels of unit size. The ramp is sampled in space, so that the mean comes out right."""
    from scipy.fft import next_fast_len

    xp = backend.xp
    count = data.shape[-1]
    size = next_fast_len(2 * count, real=True)
    distances = np.minimum(np.arange(size), size - np.arange(size))
    ramp = np.where(distances % 2, -1 / (np.pi * distances.clip(1)) ** 2, 0.25 * (distances == 0))
    gains = backend.asarray(np.fft.rfft(ramp).real[:, None, None], working_dtype(data.dtype, "sinogram"))
    fourier = Fourier(xp, (size,), is_real=True)
    return xp.moveaxis(fourier.inverse(gains * fourier.forward(xp.moveaxis(data, 2, 0)))[:count, ...], 0, 2)
