"""The orthogonal wavelet transform of an image."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import array_api_compat as compat
import numpy as np

from xinv._core.checks import whole_number
from xinv._core.images import Shape
from xinv._core.protocols import Array, HostArray, Ops
from xinv._operators.base import Operator
from xinv._operators.imaging import ImageOperator, along, checked_shape

_ORTHOGONALITY = 1e-9  # The tables of the longer filters hold about eleven digits.
_COST_OF_A_TAP = 3.0  # For each pixel and axis, in entries of a sparse product.


class _Stage(NamedTuple):
    """One level along one axis, either way. Each row of ``windows`` names the entries that give one pair of results."""

    windows: Array
    filters: Array
    order: Array
    """The places among those results, and any entry that has no partner, in the order in which they are wanted."""


def _stage(filters: HostArray, length: int, is_adjoint: bool) -> _Stage:
    """The smooth part comes first. An odd length leaves its last entry alone, at the end of that part."""
    taps = filters.shape[1]
    pairs = length // 2
    smooth = length - pairs
    shift = taps // 2 - 1  # As in PyWavelets.
    first = np.arange(pairs)[:, None]
    if not is_adjoint:
        order = np.concatenate([2 * np.arange(smooth), 2 * np.arange(pairs) + 1])
        return _Stage((2 * first + np.arange(taps) - shift) % (2 * pairs), filters, order)
    sources = (first - np.arange(taps // 2)) % pairs
    order = np.append((np.arange(2 * pairs) + shift) % (2 * pairs), np.arange(2 * pairs, length))
    return _Stage(np.hstack([sources, smooth + sources]), filters.reshape(-1, 2).T, order)


class Wavelets(ImageOperator):
    """Each level splits the smooth corner that the last one left, along every axis that is long enough."""

    def __init__(self, shape: Shape, filters: HostArray, levels: list[int]) -> None:
        super().__init__(shape, np.dtype(np.float32))
        self._magnitude = 1.0
        self._filters = filters
        self._levels = levels

    def product_cost(self) -> float:
        return _COST_OF_A_TAP * self._filters.shape[1] * len(self.image_shape) * self.shape[0]

    def _function(self, ops: Ops, *, is_adjoint: bool) -> Callable[[Array], Array]:
        xp = ops.backend.xp
        indices = partial(xp.asarray, device=compat.device(ops.zeros(1)))
        shapes = [self.image_shape]
        stages = []
        for level in range(max(self._levels)):
            axes = [axis for axis, levels in enumerate(self._levels) if level < levels]
            on_host = {axis: _stage(self._filters, shapes[-1][axis], is_adjoint) for axis in axes}
            stages.append(
                {
                    axis: _Stage(indices(np.ravel(windows)), ops.backend.asarray(filters, ops.dtype), indices(order))
                    for axis, (windows, filters, order) in on_host.items()
                }
            )
            shapes.append(tuple((side + 1) // 2 if axis in axes else side for axis, side in enumerate(shapes[-1])))

        def transformed(image: Array, level: int = 0) -> Array:
            if level == len(stages):
                return image
            corner = (*map(slice, shapes[level + 1]), ...)
            if is_adjoint:
                image = _with_corner(xp, image, transformed(image[corner], level + 1))
            for axis, stage in stages[level].items():
                image = _filtered(xp, image, axis, stage, is_adjoint)
            return image if is_adjoint else _with_corner(xp, image, transformed(image[corner], level + 1))

        return transformed


def _filtered(xp: Any, image: Array, axis: int, stage: _Stage, is_adjoint: bool) -> Array:
    lines = xp.moveaxis(image, axis, 0)
    length = lines.shape[0]
    rows = xp.reshape(lines, (length, -1))
    windows = xp.reshape(xp.take(rows, stage.windows, axis=0), (length // 2, -1, rows.shape[1]))
    results = xp.reshape(stage.filters @ windows, (-1, rows.shape[1]))
    if length % 2:
        alone = length // 2 if is_adjoint else length - 1
        results = xp.concat([results, rows[alone : alone + 1, :]], axis=0)
    return xp.moveaxis(xp.reshape(xp.take(results, stage.order, axis=0), lines.shape), 0, axis)


def _with_corner(xp: Any, image: Array, corner: Array) -> Array:
    """A copy of an image, with another in the place of its first entries."""
    for axis in reversed(range(image.ndim)):
        if corner.shape[axis] < image.shape[axis]:
            beside = image[(*map(slice, corner.shape[:axis]), ...)][along(axis, corner.shape[axis], None)]
            corner = xp.concat([corner, beside], axis=axis)
    return corner


def wavelets(shape: Any, name: str = "db4", *, levels: int | None = None) -> Operator:
    """The orthogonal wavelet transform of an image, as an operator that runs on every back end.

    ``priors.sparsity(wavelets(shape))`` favours images with few coefficients. The adjoint is the inverse. The image
    wraps round at its edges, and may have any shape: at each level, an odd side leaves its last pixel as it is. The
    filters come from PyWavelets, which is xinv's extra ``wavelets``.

    Parameters
    ----------
    shape : tuple of int
        That of the image. The coefficients have the same shape, with the coarsest in the first corner.
    name : str, default "db4"
        Any orthogonal wavelet of PyWavelets, such as "haar", "db4", "sym8" or "coif2".
    levels : int, optional
        By default, as many as leave the coarsest image about as long as the filter.

    Returns
    -------
    Operator
        From the image to its coefficients. It takes and returns images, or flat vectors.

    Examples
    --------
    >>> import numpy as np, xinv
    >>> W = xinv.wavelets((4,), "haar")
    >>> (W @ np.array([3.0, 3, 1, 1])).round(6) + 0
    array([4., 2., 0., 0.])
    """
    shape = checked_shape(shape)
    filters = _filters_of(name)
    if levels is None:
        # An axis that is shorter than the filter, as one of colours is, does not hold the others back.
        depths = [(side // (filters.shape[1] - 1)).bit_length() - 1 for side in shape]
        levels = min((depth for depth in depths if depth > 0), default=1)
    levels = whole_number(levels, "levels", least=1)
    return Wavelets(shape, filters, [min(levels, (side - 1).bit_length()) for side in shape])


def _filters_of(name: Any) -> HostArray:
    """The low-pass and the high-pass filter, as weights on consecutive pixels."""
    try:
        import pywt
    except ImportError as error:
        raise ImportError("wavelets needs PyWavelets: install it, or xinv's extra 'wavelets'") from error
    advice = "name must be an orthogonal wavelet of PyWavelets, such as 'haar', 'db4' or 'sym8'"
    if not isinstance(name, str) or name not in pywt.wavelist(kind="discrete"):
        raise ValueError(f"{advice}, not {name!r}")
    wavelet = pywt.Wavelet(name)
    filters = np.array([wavelet.dec_lo, wavelet.dec_hi])[:, ::-1].copy()
    overlaps = np.correlate(filters[0], filters[0], "full")[filters.shape[1] - 1 :: 2]
    if np.abs(overlaps - np.eye(len(overlaps))[0]).max() > _ORTHOGONALITY:
        raise ValueError(f"{advice}, which {name!r} is not")
    return filters
