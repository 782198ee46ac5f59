"""Convolution with a point-spread function, by Fourier transforms."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xinv._core.checks import as_array, finite_peak, one_of, working_dtype
from xinv._core.images import Shape
from xinv._core.protocols import Array, HostArray, Ops
from xinv._operators.base import Operator
from xinv._operators.imaging import ImageOperator, along, checked_shape
from xinv._operators.waves import Fourier, Lattice, Waves, wrapped
from xinv_portable.arrays import to_numpy

_COST_OF_A_PASS = 1.5  # For each entry and each halving in the two transforms, in entries of a sparse product.


class Convolution(ImageOperator):
    """A periodic convolution on a grid so much larger than the image that nothing wraps round, unless it should."""

    def __init__(self, psf: HostArray, shape: Shape, boundary: str) -> None:
        from scipy.fft import next_fast_len

        super().__init__(shape, psf.dtype)
        self._magnitude = float(np.abs(psf).sum(dtype=float))
        self._boundary = boundary
        self._psf = psf.astype(np.result_type(psf, float))
        self._offsets = [np.arange(side) - side // 2 for side in psf.shape]
        self._margins = [0] * len(shape)
        """The mirrored pixels at each end of each axis."""
        self._size = shape
        if boundary == "periodic":
            return
        reaches = [min(length // 2, side) for length, side in zip(psf.shape, shape, strict=True)]
        if boundary == "zero":
            within = [np.abs(offsets) < side for offsets, side in zip(self._offsets, shape, strict=True)]
            self._psf = self._psf[np.ix_(*within)]
            self._offsets = [offsets[kept] for offsets, kept in zip(self._offsets, within, strict=True)]
        else:  # A mirrored image repeats after twice its length.
            self._offsets = [(o + side) % (2 * side) - side for o, side in zip(self._offsets, shape, strict=True)]
            self._margins = reaches
        lengths = np.add(shape, reaches) + self._margins
        self._size = tuple(next_fast_len(int(length), real=True) for length in lengths)

    @property
    def waves(self) -> Waves:
        """Those that come nearest to making it diagonal."""
        return Waves(Lattice(self.image_shape), is_periodic=self._boundary == "periodic")

    def power(self) -> tuple[HostArray, bool]:
        """The symbol of its adjoint times itself, and whether that is exact."""
        from scipy.fft import fftn

        waves = self.waves
        kernel = wrapped(self._psf, self._offsets, waves.periods)
        symbol = waves.symbol_of(np.abs(fftn(kernel)) ** 2)
        if self._boundary != "reflect":
            return symbol, self._boundary == "periodic"
        mirrored = (np.roll(np.flip(kernel, axis), 1, axis) for axis in range(kernel.ndim))
        return symbol, all(np.abs(kernel - other).max() <= 1e-6 * np.abs(kernel).max() for other in mirrored)

    def product_cost(self) -> float:
        return _COST_OF_A_PASS * math.prod(self._size) * math.log2(math.prod(self._size) + 1)

    def _function(self, ops: Ops, *, is_adjoint: bool) -> Callable[[Array], Array]:
        xp = ops.backend.xp
        is_real = ops.dtype.kind != "c"
        fourier = Fourier(xp, self._size, is_real=is_real)
        spectrum = self._remember(("spectrum", is_real), lambda: self._spectrum(is_real))
        spectrum = spectrum.conj() if is_adjoint else spectrum
        gains = ops.backend.asarray(
            spectrum if ops.columns == 1 else spectrum[..., None], np.result_type(ops.dtype, "F")
        )

        def convolved(image: Array, shape: Any) -> Array:
            return fourier.inverse(gains * fourier.forward(image))[(*map(slice, shape), ...)]

        if is_adjoint:
            mirrored_shape = [side + 2 * margin for side, margin in zip(self.image_shape, self._margins, strict=True)]
            return lambda image: self._folded(xp, convolved(image, mirrored_shape))
        return lambda image: convolved(self._mirrored(xp, image), self.image_shape)

    def _spectrum(self, is_real: bool) -> HostArray:
        """The kernel is moved by the margins, so that the result starts at the first pixel."""
        offsets = [offsets - margin for offsets, margin in zip(self._offsets, self._margins, strict=True)]
        return np.asarray(Fourier(np, self._size, is_real=is_real).forward(wrapped(self._psf, offsets, self._size)))

    def _mirrored(self, xp: Any, image: Array) -> Array:
        for axis, margin in enumerate(self._margins):
            if margin:
                first = xp.flip(image[along(axis, None, margin)], axis=axis)
                last = xp.flip(image[along(axis, -margin, None)], axis=axis)
                image = xp.concat([first, image, last], axis=axis)
        return image

    def _folded(self, xp: Any, image: Array) -> Array:
        """The adjoint of `_mirrored`."""
        for axis, margin in enumerate(self._margins):
            if margin:
                first = xp.flip(image[along(axis, None, margin)], axis=axis)
                last = xp.flip(image[along(axis, -margin, None)], axis=axis)
                image = image[along(axis, margin, -margin)]
                zeros = xp.zeros_like(image[along(axis, None, self.image_shape[axis] - margin)])
                image = image + xp.concat([first, zeros], axis=axis) + xp.concat([zeros, last], axis=axis)
        return image


def convolution(psf: Any, shape: Any, *, boundary: str = "zero") -> Operator:
    """Convolution of an image with a point-spread function, as an operator that runs on every back end.

    It knows its own spectrum, which `invert` uses to solve by Fourier transforms.

    Parameters
    ----------
    psf : array
        The image of a point, with as many axes as `shape`. Its centre is the entry at ``psf.shape // 2``.
    shape : tuple of int
        That of the image, and of the result.
    boundary : {"zero", "periodic", "reflect"}
        What lies beyond the edges: nothing, the image again, or its mirror image, as in ``c b a | a b c``.

    Returns
    -------
    Operator
        It takes and returns images, or flat vectors.

    Examples
    --------
    >>> import numpy as np, xinv
    >>> blur = xinv.convolution([[1, 2, 1]], (2, 3), boundary="reflect")
    >>> (blur @ np.array([[4.0, 1, 1], [1, 1, 1]])).round(6)
    array([[13.,  7.,  4.],
           [ 4.,  4.,  4.]])
    """
    shape = checked_shape(shape)
    values = to_numpy(as_array(psf, "psf"))
    values = values.astype(working_dtype(values.dtype, "psf"))
    if values.ndim != len(shape) or not values.size:
        raise ValueError(f"psf must have entries along each of the {len(shape)} axes of shape, not {values.shape}")
    finite_peak(values, "psf")
    return Convolution(values, shape, one_of(boundary, "boundary", ("zero", "periodic", "reflect")))
