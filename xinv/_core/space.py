"""Where a vector lives: its back end's primitives and, under MPI, the ranks that each hold a part of it."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from xinv._core.checks import as_array, finite_peak, working_dtype
from xinv._core.placement import backend_of, host_backend, tuned
from xinv._core.protocols import Array, Ops, Scalar, Vector
from xinv._core.ranks import Ranks
from xinv_portable.arrays import to_numpy
from xinv_portable.probes import Draw, Kind

_PIECE = 8192


class Space:
    """Vectors of one length. Sums over them are complete, and make the host wait only under MPI.

    Work on each entry is written in the array API, with ``xp`` and `Ops.to_array`. A block is a 2-D array with a
    vector in each column.
    """

    def __init__(self, ops: Ops, length: int, ranks: Ranks | None = None, counts: Sequence[int] = ()) -> None:
        self.ops, self.xp, self.ranks = ops, ops.backend.xp, ranks
        self.length = length
        """The entries that this process holds."""
        self.first, self.size = (sum(counts[: ranks.rank]), sum(counts)) if ranks else (0, length)
        """The place of its first entry, and the entries on all ranks."""
        self.real = np.finfo(ops.dtype).dtype
        self.eps = float(np.finfo(ops.dtype).eps)

    def zeros(self) -> Vector:
        return self.ops.zeros(self.length)

    def array(self, values: Array) -> Array:
        """Any library's array, here and in the working dtype. It may be the same array."""
        return self.ops.backend.asarray(values, self.ops.dtype)

    def reals(self, values: Array) -> Array:
        """The same for real values, such as weights, or for truth values as 0 and 1."""
        return self.ops.backend.asarray(values, self.real)

    def checked(self, value: Any, name: str, *, allow_number: bool = False) -> Array:
        """A copy of a caller's finite vector, which stays real if that is."""
        array = as_array(value, name)
        if tuple(array.shape) not in ((self.length,), (self.length, 1)) and not (allow_number and array.ndim == 0):
            shape = f"{'be a number or ' * allow_number}have shape ({self.length},)"
            raise ValueError(f"{name} must {shape}, not {tuple(array.shape)}")
        dtype = self.real
        if working_dtype(array.dtype, name).kind == "c":
            dtype = np.result_type(dtype, np.complex64)
        if self.ops.backend in (home := backend_of(array), tuned(home)):
            array = self.xp.reshape(self.ops.backend.asarray(array, dtype), (-1,))
        else:
            array = to_numpy(array).astype(dtype).ravel()
        finite_peak(array, name)
        moved = self.xp.broadcast_to(self.ops.backend.asarray(array, dtype), (self.length,))
        return self.xp.asarray(moved, copy=True)

    def map(self, function: Callable[..., Array], *arrays: Array) -> Array:
        """A function of each entry, written in the array API. NumPy takes it in pieces that stay in the cache."""
        if not isinstance(arrays[0], np.ndarray) or len(arrays[0]) <= _PIECE:
            return function(*arrays)
        pieces = (slice(first, first + _PIECE) for first in range(0, len(arrays[0]), _PIECE))
        return np.concatenate([function(*(array[piece] for array in arrays)) for piece in pieces], axis=-1)

    def total(self, partial: Scalar) -> Scalar:
        """Completes a sum over this rank's entries."""
        return self.ops.scalar(self.ranks.sum(self.ops.read(partial))) if self.ranks else partial

    def totals(self, partial: Array) -> Array:
        """The same for an array of sums."""
        return self.ranks.sum_on(self.ops.backend, partial) if self.ranks else partial

    def dot(self, x: Vector, y: Vector) -> Scalar:
        return self.total(self.ops.dot(self.ops.view(x), self.ops.view(y)))

    def norm(self, x: Vector) -> Scalar:
        return self.ops.sqrt(self.dot(x, x))

    def sum(self, values: Array) -> Scalar:
        return self.total(self.ops.from_array(self.xp.sum(self.reals(values))))

    def column_norms(self, matrix: Array) -> Array:
        """As a product, since CuPy would add up a few long columns in one block."""
        squares = self.xp.abs(matrix) ** 2
        return self.xp.sqrt(self.xp.ones_like(squares[:, 0]) @ squares) if matrix.shape[1] else self.reals(np.zeros(0))

    def max(self, values: Array) -> Scalar:
        """Of values that are not negative."""
        largest = self.ops.from_array(self.xp.max(values)) if self.length else 0.0
        if not self.ranks:
            return largest
        return self.ranks.max(self.numbers(largest)[0])

    def geometric_mean(self, values: Array) -> Scalar:
        """Of the positive ones, or 1 if there are none. Not for a space that is spread over ranks."""
        xp, positive = self.xp, self.reals(values > 0)
        logs = xp.sum(self.map(lambda values, positive: xp.log(values + (1 - positive)), values, positive))
        return self.ops.from_array(xp.exp(logs / self.clip(xp.sum(positive), 1.0)))

    def median(self, values: Array, among: Array | None, count: int) -> Scalar:
        """Of the ``count`` values for which ``among`` is true. None of them is negative."""
        xp, middle = self.xp, ((count - 1) // 2, count // 2)
        ordered = xp.sort(values if among is None else xp.where(among, values, xp.full_like(values, np.inf)))
        if not self.ranks:
            return self.ops.from_array((ordered[middle[0]] + ordered[middle[1]]) / 2)
        # The bits of a positive double ascend with it, so the ranks can settle them one by one, by counting.
        own, bits = to_numpy(ordered).astype(np.float64), np.zeros(2, np.int64)
        for place in reversed(range(63)):
            trial = bits | 1 << place
            bits = np.where(self.ranks.sum(np.searchsorted(own, trial.view(np.float64))) <= middle, trial, bits)
        return float(bits.view(np.float64).mean())

    def signed_median(self, values: Array, among: Array | None, count: int) -> Scalar:
        """The median of real values of either sign."""
        above = self.median(self.clip(values, low=0.0), among, count)
        return above - self.median(self.clip(-values, low=0.0), among, count)

    def numbers(self, *scalars: Scalar) -> list[float]:
        """Scalars on the host, for one wait."""
        self.ops.prefetch(*scalars)
        return [float(self.ops.read(scalar)[0]) for scalar in scalars]

    def clip(self, values: Array, low: float | None = None, high: float | None = None) -> Array:
        """The array API's own, as CuPy gets it, makes the host wait."""
        xp = self.xp
        values = values if low is None else xp.maximum(values, xp.full_like(values, low))
        return values if high is None else xp.minimum(values, xp.full_like(values, high))

    def quotient(self, above: Array | float, below: Array) -> Array:
        """Entry by entry, and 0 where the divisor is."""
        return quotient(self.xp, above, below)

    def random(self, generator: np.random.Generator, count: int, kind: Kind = "normal") -> Array:
        """A block of independent entries with unit variance. Only normal ones are ever complex."""
        if not count:
            return self.array(np.zeros((self.length, 0)))
        draw = Draw(kind, kind == "normal" and self.ops.dtype.kind == "c", self.first, self.length, self.size)
        return self.xp.reshape(self.ops.with_columns(count).random(generator, draw), (self.length, count))

    def triangular_factor(self, block: Array) -> Array:
        """An R with the singular values and the right vectors of a block, and no more rows than columns."""
        if self.ranks:
            factors = self.ranks.each(np.linalg.qr(to_numpy(block), mode="r"))
            return self.array(np.asarray(np.linalg.qr(np.vstack(factors), mode="r")))
        return block if block.shape[0] <= block.shape[1] else self.xp.linalg.qr(block)[1]

    def root_mean_square(self, blocks: Iterable[Array]) -> Array:
        """Of each row, over the columns of all the blocks."""
        squares, count = 0.0, 0
        for block in blocks:
            squares, count = squares + self.xp.sum(self.xp.abs(block) ** 2, axis=1), count + block.shape[1]
        return self.xp.sqrt(squares / count)

    def conj(self, array: Array) -> Array:
        """Some libraries refuse to conjugate real numbers, and others copy them."""
        return self.xp.conj(array) if self.ops.dtype.kind == "c" else array

    def real_part(self, array: Array) -> Array:
        return self.xp.real(array) if self.ops.dtype.kind == "c" else array

    def adjoint_of(self, matrix: Array) -> Array:
        return self.conj(matrix).T


def quotient(xp: Any, above: Array | float, below: Array) -> Array:
    """`Space.quotient`, for a function that `Ops.entrywise` gives a namespace of its own."""
    zero = below == 0
    ratios = above / xp.where(zero, xp.ones_like(below), below)
    return xp.where(zero, xp.zeros_like(ratios), ratios)


def host_space(length: int) -> Space:
    """For real vectors in NumPy."""
    return Space(host_backend().ops(np.dtype(float), 1), length)
