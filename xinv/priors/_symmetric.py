"""Real symmetric operators that go wherever their vectors are."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import array_api_compat as compat
import numpy as np

from xinv._core.protocols import HostArray, Ops, Product, Vector
from xinv._operators.base import Operator
from xinv._operators.waves import Lattice

Function = Callable[[Vector], Vector]

_LONGEST_DENSE_AXIS = 64  # On a device. Most cards are slow at dense products in double precision.


def _fft_of(xp: Any) -> Any:
    from scipy import fft

    return fft if compat.is_numpy_namespace(xp) else xp.fft


def cosine_basis(count: int) -> HostArray:
    """The orthonormal waves of the discrete cosine transform, as columns from the longest to the shortest."""
    waves = np.cos(np.pi / count * np.outer(np.arange(count) + 0.5, np.arange(count)))
    return waves / np.linalg.norm(waves, axis=0)


class Symmetric(Operator):
    """Given by a function of real vectors."""

    is_matrix_free = True

    def __init__(self, size: int, magnitude: float, cost: float = 0.0, diagonal: float | None = None) -> None:
        super().__init__((size, size), np.dtype(float))
        self._magnitude, self._work, self._constant = magnitude, cost, diagonal

    @abstractmethod
    def _function(self, ops: Ops) -> Function: ...

    def product_cost(self) -> float:
        return self._work

    def known_diagonal(self) -> HostArray | None:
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
    """``B diag(gains) B'``, where B is the Kronecker product of a matrix for each axis of a grid.

    ``cosines`` tells which of those are the `cosine_basis`, for which a device can use the FFT.
    """

    def __init__(self, bases: list[HostArray], gains: HostArray, cosines: list[bool]) -> None:
        super().__init__(math.prod(map(len, bases)), float(gains.max()))
        self._bases, self._gains, self._cosines = bases, gains.reshape(-1, 1), cosines

    def _function(self, ops: Ops) -> Function:
        by_fft = [
            is_cosine and len(basis) > _LONGEST_DENSE_AXIS
            for basis, is_cosine in zip(self._bases, self._cosines, strict=True)
        ]
        if ops.backend.on_host or not any(by_fft):
            analyse, synthesise = ops.kronecker([basis.T for basis in self._bases]), ops.kronecker(self._bases)
        else:
            axes = [
                _by_fft(ops, len(basis)) if fast else _by_product(ops, basis)
                for basis, fast in zip(self._bases, by_fft, strict=True)
            ]
            analyse, synthesise = (partial(self._along_axes, ops, transforms) for transforms in zip(*axes, strict=True))
        gains = ops.backend.asarray(self._gains[:, 0] if ops.columns == 1 else self._gains, ops.dtype)
        return lambda x: synthesise(gains * analyse(x))

    def _along_axes(self, ops: Ops, transforms: Sequence[Function], x: Vector) -> Vector:
        xp = ops.backend.xp
        for basis, transform in zip(self._bases, transforms, strict=True):
            x = transform(xp.reshape(x, (len(basis), -1)).T)  # Each takes the first axis, and puts its result last.
        return xp.reshape(x, (-1,)) if ops.columns == 1 else xp.reshape(x, (ops.columns, -1)).T


def _by_product(ops: Ops, basis: HostArray) -> tuple[Function, Function]:
    """The analysis and the synthesis of each row of an array."""
    matrix = ops.backend.asarray(basis, ops.dtype)
    return (lambda rows: rows @ matrix), (lambda rows: rows @ matrix.T)


def _by_fft(ops: Ops, count: int) -> tuple[Function, Function]:
    """The same for the `cosine_basis`: a row that is padded to twice its length, shifted by half a cell."""
    xp, waves = ops.backend.xp, np.arange(count)
    shifts = np.exp(-0.5j * np.pi / count * waves) * np.where(waves, 2 / count, 1 / count) ** 0.5
    # The inverse transform counts every wave but the constant twice, and divides by its length.
    back_shifts = shifts.conj() * np.where(waves, count, 2 * count)
    forth, back = (ops.backend.asarray(part, np.result_type(ops.dtype, np.complex64)) for part in (shifts, back_shifts))
    return (
        lambda rows: xp.real(forth * xp.fft.rfft(rows, n=2 * count, axis=1)[:, :count]),
        lambda rows: xp.fft.irfft(back * rows, n=2 * count, axis=1)[:, :count],
    )


class _Masked(Symmetric):
    """The rows and columns that a mask keeps, of an operator on the whole grid."""

    _mask: HostArray

    @abstractmethod
    def _on_whole_grid(self, ops: Ops) -> Function: ...

    def _function(self, ops: Ops) -> Function:
        embed, extract = Lattice(self._mask.shape, self._mask).embedding(ops)
        convolve = self._on_whole_grid(ops)
        return lambda x: extract(convolve(embed(x)))


class Zonal(_Masked):
    """A covariance on a sphere, from a ``kernel`` between the latitudes for each step round a circle of longitudes.

    A Fourier transform along that circle leaves one small matrix for each wave number.
    """

    def __init__(self, mask: HostArray, kernel: HostArray) -> None:
        period, variance = len(kernel), float(kernel[0, 0, 0])
        super().__init__(int(mask.sum()), variance, kernel.size + 2.0 * mask.size * period, variance)
        self._mask, self._period = mask, period
        self._spectrum = np.ascontiguousarray(np.fft.rfft(kernel, axis=0).real)

    def _on_whole_grid(self, ops: Ops) -> Function:
        xp, (rows, columns), period = ops.backend.xp, self._mask.shape, self._period
        spectrum, library = ops.backend.asarray(self._spectrum, ops.dtype), _fft_of(xp)

        def apply(x: Vector) -> Vector:
            waves = library.rfft(xp.permute_dims(xp.reshape(x, (rows, columns, -1)), (1, 0, 2)), n=period, axis=0)
            mixed = spectrum @ xp.concat([xp.real(waves), xp.imag(waves)], axis=2)
            waves = mixed[:, :, : ops.columns] + 1j * xp.astype(mixed[:, :, ops.columns :], waves.dtype)
            meridians = library.irfft(waves, n=period, axis=0)[:columns, :, :]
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
        spectrum = ops.backend.asarray(fft.rfftn(self._kernel).real[..., None], ops.dtype)
        library = _fft_of(xp)
        over, corner = {"s": padded, "axes": tuple(range(len(shape)))}, (*map(slice, shape), slice(None))

        def convolve(x: Vector) -> Vector:
            image = library.irfftn(spectrum * library.rfftn(xp.reshape(x, (*shape, -1)), **over), **over)
            return xp.reshape(image[corner], x.shape)

        return convolve
