"""The waves of a grid, in which an operator that acts alike at every cell is diagonal, or nearly so."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import array_api_compat as compat
import numpy as np

from xinv._core.protocols import Array, HostArray, Ops, Vector
from xinv._core.threads import get_num_threads

Filter = Callable[[Array, Vector], Vector]
"""Takes a real gain for each wave and a vector or a block, and returns the filtered one."""

_LEAST_SHARED = 1 << 17  # Entries. A smaller transform is done before another thread has woken.


class Lattice(NamedTuple):
    """The shape of a grid, and which of its cells belong to the model, unless all do."""

    shape: tuple[int, ...]
    mask: HostArray | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape) if self.mask is None else int(self.mask.sum())

    def embedding(self, ops: Ops) -> tuple[Callable[[Vector], Array], Callable[[Array], Vector]]:
        """The function that fills the masked cells with zeros, and the one that leaves them out again."""
        if self.mask is None or self.mask.all():
            return (lambda x: x), (lambda x: x)
        xp = ops.backend.xp
        nothing = ops.zeros(1)
        sources = np.where(self.mask.ravel(), np.cumsum(self.mask) - 1, self.size)
        sources, cells = (xp.asarray(i, device=compat.device(nothing)) for i in (sources, np.flatnonzero(self.mask)))
        return (
            lambda x: xp.take(xp.concat([x, nothing], axis=0), sources, axis=0),
            lambda x: xp.take(x, cells, axis=0),
        )


class Fourier:
    """The transform over the first axes of an array, which are padded with zeros to a size."""

    def __init__(self, xp: Any, size: tuple[int, ...], *, is_real: bool) -> None:
        library = xp.fft
        options: dict[str, Any] = {"s": size, "axes": tuple(range(len(size)))}
        if compat.is_numpy_namespace(xp):
            from scipy import fft as library  # type: ignore[no-redef]

            options["workers"] = _workers(size)
        self.forward = partial(library.rfftn if is_real else library.fftn, **options)
        self.inverse = partial(library.irfftn if is_real else library.ifftn, **options)


def _workers(size: tuple[int, ...]) -> int:
    return get_num_threads() if math.prod(size) >= _LEAST_SHARED else 1


def wrapped(values: HostArray, offsets: list[HostArray], periods: tuple[int, ...]) -> HostArray:
    """A kernel on a periodic grid, given the offset of each of its entries along each axis."""
    kernel = np.zeros(periods, values.dtype)
    np.add.at(kernel, np.ix_(*(along % period for along, period in zip(offsets, periods, strict=True))), values)
    return kernel


class Waves:
    """Those of a periodic grid, or else cosines, which are those of a grid that is mirrored at its edges.

    A symbol has the gain of an operator for each wave. It is real, and even in the wave number.
    """

    def __init__(self, lattice: Lattice, *, is_periodic: bool) -> None:
        self.lattice = lattice
        self.is_periodic = is_periodic
        shape = lattice.shape
        self.periods = shape if is_periodic else tuple(2 * side for side in shape)
        self.counts = (*shape[:-1], shape[-1] // 2 + 1) if is_periodic else shape
        """The shape of a symbol."""

    def wave_numbers(self) -> list[HostArray]:
        """The size of each wave's number along each axis, in radians a cell. They broadcast against each other."""
        pairs = zip(self.periods, self.counts, strict=True)
        return list(np.ix_(*(2 * np.pi * np.abs(np.fft.fftfreq(period))[:count] for period, count in pairs)))

    def radii(self) -> HostArray:
        """The length of each wave's vector."""
        return np.sqrt(reduce(np.add, (along**2 for along in self.wave_numbers())))

    def symbol_of(self, gains: HostArray) -> HostArray:
        """From the gain of each complex wave of the `periods`. Where several make up one wave, it is the greatest."""
        every_axis = tuple(range(gains.ndim))
        for axes in [every_axis] if self.is_periodic else every_axis:
            gains = np.maximum(gains, np.roll(np.flip(gains, axes), 1, axes))
        return np.ascontiguousarray(gains[tuple(map(slice, self.counts))])

    def filter(self, ops: Ops) -> Filter:
        """The function that applies gains, as an array on the back end, to the vectors of these primitives."""
        xp = ops.backend.xp
        real_ops = ops.backend.ops(np.finfo(ops.dtype).dtype, ops.columns) if ops.dtype.kind == "c" else ops
        embed, extract = self.lattice.embedding(real_ops)
        of_image = self._periodic_filter(xp) if self.is_periodic else self._cosine_filter(xp)

        def of_real(gains: Array, x: Vector) -> Vector:
            columns = tuple(x.shape[1:])
            image = of_image(gains[..., None] if columns else gains, xp.reshape(embed(x), self.lattice.shape + columns))
            return extract(xp.reshape(image, (-1, *columns)))

        if real_ops is ops:
            return of_real
        return lambda gains, x: 1j * ops.view(of_real(gains, xp.imag(x))) + ops.view(of_real(gains, xp.real(x)))

    def _periodic_filter(self, xp: Any) -> Filter:
        fourier = Fourier(xp, self.periods, is_real=True)
        return lambda gains, image: fourier.inverse(gains * fourier.forward(image))

    def _cosine_filter(self, xp: Any) -> Filter:
        shape = self.lattice.shape
        axes = tuple(range(len(shape)))
        if compat.is_numpy_namespace(xp):
            from scipy import fft

            options = {"axes": axes, "workers": _workers(shape)}
            return lambda gains, image: fft.idctn(gains * fft.dctn(image, **options), overwrite_x=True, **options)
        periodic = self._periodic_filter(xp)

        def by_mirroring(gains: Array, image: Array) -> Array:
            """The array API has no cosine transform. A mirrored image holds nothing of the shortest wave."""
            for axis in axes:
                image = xp.concat([image, xp.flip(image, axis=axis)], axis=axis)
                before = (slice(None),) * axis
                negative = [] if axis == axes[-1] else [xp.flip(gains[(*before, slice(1, None), ...)], axis=axis)]
                gains = xp.concat([gains, gains[(*before, slice(0, 1), ...)], *negative], axis=axis)
            return periodic(gains, image)[(*map(slice, shape), ...)]

        return by_mirroring
