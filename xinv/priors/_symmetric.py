"""Real symmetric operators that go wherever their vectors are."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import reduce
from typing import Any

import array_api_compat as compat
import numpy as np

from xinv._core.protocols import HostArray, Ops, Product, Vector
from xinv._operators.base import Operator

Function = Callable[[Vector], Vector]

_LONGEST_DENSE_AXIS = 512


class Symmetric(Operator):
    """Given by a function of real vectors."""

    _matrix_free = True

    def __init__(self, size: int, magnitude: float, cost: float = 0.0, diagonal: float | None = None) -> None:
        super().__init__((size, size), np.dtype(float))
        self._magnitude, self._work, self._constant = magnitude, cost, diagonal

    @abstractmethod
    def _function(self, ops: Ops) -> Function: ...

    def _cost(self) -> float:
        return self._work

    def _diagonal(self) -> HostArray | None:
        return None if self._constant is None else np.full(self.shape[0], self._constant)

    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        if ops.dtype.kind != "c":
            return ops.function(self._function(ops), self.shape[0])
        xp, real = ops.backend.xp, self._function(ops.backend.ops(np.finfo(ops.dtype).dtype, ops.columns))
        return ops.function(lambda x: 1j * ops.view(real(xp.imag(x))) + ops.view(real(xp.real(x))), self.shape[0])


class Dense(Symmetric):
    """A matrix with a constant diagonal."""

    def __init__(self, matrix: HostArray, diagonal: float) -> None:
        super().__init__(len(matrix), diagonal, matrix.size, diagonal)
        self._entries = matrix

    def _function(self, ops: Ops) -> Function:
        matrix = ops.backend.asarray(self._entries, ops.dtype)
        return lambda x: matrix @ x


class Separable(Symmetric):
    """``B diag(gains) B'``, where B is the Kronecker product of a matrix for each axis of a grid."""

    def __init__(self, bases: list[HostArray], gains: HostArray) -> None:
        super().__init__(math.prod(map(len, bases)), float(gains.max()))
        self._bases, self._gains = bases, gains.reshape(-1, 1)

    def _function(self, ops: Ops) -> Function:
        analyse, synthesise = ops.kronecker([basis.T for basis in self._bases]), ops.kronecker(self._bases)
        gains = ops.backend.asarray(self._gains[:, 0] if ops.columns == 1 else self._gains, ops.dtype)
        return lambda x: synthesise(gains * analyse(x))


class _Masked(Symmetric):
    """The rows and columns that a mask keeps, of an operator on the whole grid."""

    _mask: HostArray

    @abstractmethod
    def _on_whole_grid(self, ops: Ops) -> Function: ...

    def _function(self, ops: Ops) -> Function:
        xp, convolve, nothing = ops.backend.xp, self._on_whole_grid(ops), ops.zeros(1)
        if self._mask.all():
            return convolve
        sources = np.where(self._mask.ravel(), np.cumsum(self._mask) - 1, self.shape[0])
        sources, cells = (xp.asarray(i, device=compat.device(nothing)) for i in (sources, np.flatnonzero(self._mask)))
        return lambda x: xp.take(convolve(xp.take(xp.concat([x, nothing], axis=0), sources, axis=0)), cells, axis=0)


class Zonal(_Masked):
    """A covariance on a sphere, from a ``kernel`` between the latitudes for each step round a circle of longitudes.

    Hartley's real transform along that circle leaves one small matrix for each wave number.
    """

    def __init__(self, mask: HostArray, kernel: HostArray) -> None:
        period, variance = len(kernel), float(kernel[0, 0, 0])
        super().__init__(int(mask.sum()), variance, kernel.size + 2.0 * mask.size * period, variance)
        angles = 2 * np.pi / period * np.outer(range(period), range(mask.shape[1]))
        self._mask, self._waves = mask, (np.cos(angles) + np.sin(angles)) / period**0.5
        self._spectrum = np.ascontiguousarray(np.fft.fft(kernel, axis=0).real)

    def _on_whole_grid(self, ops: Ops) -> Function:
        xp, (rows, columns) = ops.backend.xp, self._mask.shape
        waves, spectrum = (ops.backend.asarray(part, ops.dtype) for part in (self._waves, self._spectrum))

        def apply(x: Vector) -> Vector:
            meridians = xp.reshape(xp.permute_dims(xp.reshape(x, (rows, columns, -1)), (1, 0, 2)), (columns, -1))
            mixed = spectrum @ xp.reshape(waves @ meridians, (waves.shape[0], rows, -1))
            meridians = xp.reshape(waves.T @ xp.reshape(mixed, (waves.shape[0], -1)), (columns, rows, -1))
            return xp.reshape(xp.permute_dims(meridians, (1, 0, 2)), x.shape)

        return apply


class Stationary(_Masked):
    """A covariance that depends on distance alone, on an even grid: a corner of a circulant on twice its size.

    If the last axis goes round a circle, it is circulant as it is. Distances along it are then chords, since with arcs
    the matrix need not be positive definite.
    """

    def __init__(
        self,
        mask: HostArray,
        spacings: HostArray,
        covariance: Callable[[HostArray], HostArray],
        *,
        is_round: bool = False,
    ) -> None:
        from scipy import fft

        padded = [fft.next_fast_len(2 * cells - 1, real=True) for cells in mask.shape]
        offsets = [step * np.minimum(np.arange(n), n - np.arange(n)) for step, n in zip(spacings, padded, strict=True)]
        if is_round:
            cells = mask.shape[-1]
            offsets[-1] = spacings[-1] * cells / np.pi * np.sin(np.pi * np.arange(cells) / cells)
        self._mask, self._kernel = mask, covariance(np.sqrt(reduce(np.add.outer, [offset**2 for offset in offsets])))
        variance = float(self._kernel.flat[0])
        super().__init__(int(mask.sum()), variance, 50.0 * self._kernel.size, variance)

    def _on_whole_grid(self, ops: Ops) -> Function:
        from scipy import fft

        xp, shape, padded = ops.backend.xp, self._mask.shape, self._kernel.shape
        if not ops.backend.on_host and max(shape) <= _LONGEST_DENSE_AXIS:
            # A device is quick at dense products. Hartley's real transform diagonalises a circulant that is even.
            angles = [2 * np.pi / n * np.outer(range(cells), range(n)) for cells, n in zip(shape, padded, strict=True)]
            bases = [(np.cos(angle) + np.sin(angle)) / angle.shape[1] ** 0.5 for angle in angles]
            return Separable(bases, fft.fftn(self._kernel).real)._function(ops)
        spectrum = ops.backend.asarray(fft.rfftn(self._kernel).real[..., None], ops.dtype)
        library: Any = fft if compat.is_numpy_namespace(xp) else xp.fft
        over, corner = {"s": padded, "axes": tuple(range(len(shape)))}, (*map(slice, shape), slice(None))

        def convolve(x: Vector) -> Vector:
            image = library.irfftn(spectrum * library.rfftn(xp.reshape(x, (*shape, -1)), **over), **over)
            return xp.reshape(image[corner], x.shape)

        return convolve
