"""Scalar arithmetic and stepping on the host, for every back end that needs nothing better."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import chain, pairwise
from typing import Any

import array_api_compat as compat
import numpy as np
from numpy.typing import ArrayLike, NDArray

from xinv_portable.arnoldi import Cycle
from xinv_portable.arrays import assign, to_numpy
from xinv_portable.probes import Draw
from xinv_portable.types import Array, Product, Remainder, Scalar, Totals, Vector

_PIECE, _DEVICE_PIECE = 1 << 18, 1 << 22  # Entries of a matrix that are widened at once, and stay in the cache.


def _where(condition: bool, chosen: float, otherwise: float) -> float:
    return chosen if condition else otherwise


def _div(a: float, b: float) -> float:
    return a / b if b else 0.0


def _sqrt(a: float) -> float:
    return math.sqrt(a) if a >= 0.0 else math.nan


def divide_columns(a: ArrayLike, b: ArrayLike) -> NDArray[np.float64]:
    """``a / b``, or 0 where ``b`` is."""
    return np.where(b == 0, 0.0, np.divide(a, np.where(b == 0, 1.0, b)))


class HostOps(ABC):
    """Scalars in double precision: Python floats for one right-hand side, NumPy arrays for several.

    A Givens rotation on floats is some twenty times faster than on 0-d arrays, which decides small problems.
    """

    steps_per_read = 1
    in_graph = False

    def __init__(self, backend: Any, dtype: np.dtype[Any], columns: int) -> None:
        self.backend = backend
        self.dtype = dtype
        self.columns = columns
        self._siblings: dict[int, Any] = {}
        single = columns == 1
        self.where: Callable[..., Any] = _where if single else np.where
        self.div: Callable[..., Any] = _div if single else divide_columns
        self.sqrt: Callable[..., Any] = _sqrt if single else np.sqrt
        self.hypot: Callable[..., Any] = math.hypot if single else np.hypot
        self.maximum: Callable[..., Any] = max if single else np.fmax
        self.isfinite: Callable[..., Any] = math.isfinite if single else np.isfinite

    @abstractmethod
    def axpby(
        self, a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None
    ) -> tuple[Vector, Scalar]: ...

    def with_columns(self, columns: int) -> Any:
        if columns != self.columns and columns not in self._siblings:
            self._siblings[columns] = self.backend.ops(self.dtype, columns)
        return self._siblings.get(columns, self)

    def shape(self, length: int) -> tuple[int, ...]:
        return (length,) if self.columns == 1 else (length, self.columns)

    def random(self, generator: np.random.Generator, draw: Draw) -> Vector:
        return self.view(draw.on_host(generator, self.columns))

    def read(self, scalar: Any) -> np.ndarray[Any, Any]:
        (columns := np.empty(self.columns))[:] = scalar
        return columns

    def scalar(self, values: Any) -> Scalar:
        if self.columns == 1 and isinstance(values, float | np.ndarray):
            return float(values if isinstance(values, float) else values.item())
        columns = self.read(values)
        return float(columns[0]) if self.columns == 1 else columns

    def prefetch(self, *scalars: Scalar) -> None:  # noqa: B027
        """The scalars are on the host already."""

    def might_hold(self, condition: Any) -> bool:
        return bool(condition if self.columns == 1 else np.any(condition))

    def hold(self, value: Scalar, held: Scalar | None) -> Scalar:
        return value

    def to_array(self, scalar: Any) -> Any:
        if np.ndim(scalar) == 0:
            return float(scalar)
        return self.backend.asarray(scalar, np.finfo(self.dtype).dtype)

    def from_array(self, array: Array) -> Scalar:
        return self.scalar(to_numpy(array))

    def split(self, vector: Vector, bounds: Sequence[int]) -> list[Vector]:
        return [vector[start:end, ...] for start, end in pairwise(bounds)]

    def descend(
        self, alpha: Scalar, p: Vector, x: Vector, q: Vector, r: Vector
    ) -> tuple[Vector, Scalar, Vector, Scalar]:
        return *self.axpby(alpha, p, 1.0, x), *self.axpby(-alpha, q, 1.0, r)

    def swap(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        return y, x

    def complex_axpby(self, length: int) -> Callable[..., tuple[Vector, Scalar]]:
        times_i = self._times_i(length)

        def product(
            real: Scalar, a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None
        ) -> tuple[Vector, Scalar]:
            if isinstance(real, float) and not real:
                return times_i(a, x, b, y, partner)
            return self.axpby(real, x, 1.0, times_i(a, x, b, y)[0], partner)

        return product

    def _times_i(self, length: int) -> Product:
        return self.function(lambda x: 1j * x, length)

    def orthogonalise(
        self, basis: Array, duals: Array, count: Scalar, w: Vector, share: Scalar, totals: Totals | None = None
    ) -> Remainder:
        xp = self.backend.xp
        if not compat.is_jax_namespace(xp):  # JAX compiles anew for each shape, so it takes the unused rows too.
            used = max(int(self.read(count).max()), 1)
            basis, duals = basis[:, :used, :], duals[:, :used, :]

        def completed(square: Scalar) -> Scalar:
            return square if totals is None else totals.total(square)

        def one_pass(w: Vector) -> tuple[Array, Vector, Scalar]:
            weights = xp.stack(
                [self.inner_products(duals[j, :, :], part) for j, part in enumerate(self._columns_of(w))]
            )
            weights = weights if totals is None else totals.totals(weights)
            if self.columns == 1:
                w, square = self.subtract(weights[0, :], basis[0, :, :], w)
            else:
                w, square = self.axpby(-1.0, self.view((weights[:, None, :] @ basis)[:, 0, :].T), 1.0, w)
            return weights, w, completed(square)

        before = completed(self.dot(w, w))
        coefficients, w, between = one_pass(w)
        if not self.might_hold(between <= share * before):
            return Remainder(w, coefficients, before, between, between)
        corrections, w, square = one_pass(w)
        return Remainder(w, coefficients + corrections, before, between, square)

    def extend(
        self, cycle: Cycle, place: Scalar, found: Remainder, v: Vector, partner: Vector
    ) -> tuple[Cycle, Vector, Scalar]:
        (basis, hessenberg), norm = cycle, self.sqrt(found.square)
        v, overlap = self.axpby(self.div(1.0, norm), found.vector, 0.0, v, partner)
        rows, norms = self.read(place).astype(int).tolist(), self.read(norm).tolist()
        for j, column in enumerate(self._columns_of(v)):
            if row := rows[j]:
                width = found.coefficients.shape[1]
                basis = assign(basis, (j, row), column)
                hessenberg = assign(hessenberg, (j, row - 1, slice(0, width)), found.coefficients[j, :])
                hessenberg = assign(hessenberg, (j, row - 1, row), norms[j])
        return Cycle(basis, hessenberg), v, overlap

    def _columns_of(self, vector: Vector) -> list[Array]:
        return [vector] if self.columns == 1 else [vector[:, j] for j in range(self.columns)]

    @abstractmethod
    def dot(self, x: Vector, y: Vector) -> Scalar: ...

    @abstractmethod
    def view(self, array: Array) -> Vector: ...

    def entrywise(
        self, function: Callable[..., Sequence[Array]], operands: Sequence[Any], outputs: Sequence[Array]
    ) -> Sequence[Array]:
        return function(self.backend.xp, *operands)

    def inner_products(self, rows: Array, x: Vector) -> Array:
        xp = self.backend.xp
        return xp.conj(rows @ xp.conj(x)) if self.dtype.kind == "c" else rows @ x

    def subtract(self, weights: Array, rows: Array, y: Vector) -> tuple[Vector, Scalar]:
        return self.axpby(-1.0, weights @ rows, 1.0, y)

    def kronecker(self, matrices: Sequence[Any]) -> Callable[[Vector], Vector]:
        xp, factors = self.backend.xp, [self.backend.asarray(matrix, self.dtype) for matrix in matrices]

        def apply(x: Vector) -> Vector:
            for factor in factors:  # Each product takes the first axis, and puts its result last.
                x = xp.reshape(x, (factor.shape[1], -1)).T @ factor.T
            return xp.reshape(x, (-1,)) if self.columns == 1 else xp.reshape(x, (self.columns, -1)).T

        return apply

    @abstractmethod
    def function(self, apply: Callable[[Vector], Array], length: int) -> Product: ...

    def narrow_dense(self, matrix: Any, *, transpose: bool, conjugate: bool) -> Product:
        xp, rows = self.backend.xp, max((_PIECE if self.backend.on_host else _DEVICE_PIECE) // matrix.shape[1], 1)
        spans = [slice(first, min(first + rows, matrix.shape[0])) for first in range(0, matrix.shape[0], rows)]

        def widened(span: slice) -> Any:
            piece = self.backend.asarray(matrix[span, :], self.dtype)
            return xp.conj(piece) if conjugate else piece

        def adjoint(y: Any) -> Any:
            return sum(widened(span).T @ y[span, ...] for span in spans)

        if transpose:
            return self.function(adjoint, matrix.shape[1])
        return self.function(lambda x: xp.concat([widened(span) @ x for span in spans], axis=0), matrix.shape[0])

    def stepper(self, step: Callable[[Any], Any], state: Any) -> "HostStepper":
        return HostStepper(step, state, self.columns)

    def repeater(self, work: Callable[[], object]) -> Callable[[int], None]:
        """The function that calls some primitives so many times, as fast as a step would, and waits for them."""

        def repeat(count: int) -> None:
            for _ in range(count):
                work()

        return repeat


class InPlaceOps(HostOps):
    """For back ends whose primitives overwrite their last vector."""

    @abstractmethod
    def zeros(self, length: int) -> Vector: ...

    def vector(self, array: Array, length: int) -> Vector:
        # Taking over another library's array waits for its stream, which must come before memory is reused.
        given = self.backend.asarray(array, self.dtype)
        vector = self.zeros(length)
        vector[: array.shape[0]] = given.reshape(self.shape(array.shape[0]))
        return vector

    def view(self, array: Array) -> Vector:
        return self.backend.xp.ascontiguousarray(self.backend.asarray(array, self.dtype)).reshape(
            self.shape(array.shape[0])
        )

    def join(self, parts: Sequence[Vector], vector: Vector) -> Vector:
        return vector  # The parts are views of it.

    @abstractmethod
    def library_product(self, apply: Callable[[Vector, Vector], Any], length: int) -> Product:
        """The product with ``apply(x, out)``, which fills ``out`` of ``length`` rows and returns it."""

    def clip(self, lower: Vector, upper: Vector) -> Product:
        xp = self.backend.xp
        return self.library_product(
            lambda x, out: xp.minimum(xp.maximum(x, lower, out=out), upper, out=out), len(lower)
        )

    def dense(self, matrix: Any, *, transpose: bool, conjugate: bool) -> Product:
        xp = self.backend.xp
        if not (matrix.flags.c_contiguous or matrix.flags.f_contiguous):
            matrix = matrix.copy()  # Or it would be copied for every product.
        oriented = matrix.T if transpose else matrix
        rows, columns = oriented.shape
        if not conjugate:
            return self.library_product(lambda x, out: xp.dot(oriented, x, out=out), rows)
        # Conjugating the two vectors spares a copy of the matrix.
        operand = self.zeros(columns)
        return self.library_product(
            lambda x, out: xp.conj(xp.dot(oriented, xp.conj(x, out=operand), out=out), out=out), rows
        )


class HostStepper:
    """Calls a step in a Python loop."""

    is_self_contained = False

    def __init__(self, step: Callable[[Any], Any], state: Any, columns: int) -> None:
        self.state = state
        self._step = step
        self._columns = columns

    def restart(self, state: Any) -> None:
        self.state = state

    def enqueue(self, count: int) -> int:
        return len(self.advance(count))

    def advance(self, count: int) -> np.ndarray[Any, Any]:
        logs = []
        state, step = self.state, self._step
        stopped: Callable[..., Any] = bool if self._columns == 1 else np.all
        # Columns that have stopped are masked, and whatever overflows is reported as a status.
        with np.errstate(all="ignore"):
            for _ in range(count):
                state = step(state)
                logs.append(state.log)
                if stopped(state.log.outcome):
                    break
        self.state = state
        if self._columns == 1:
            return np.fromiter(chain.from_iterable(logs), np.float64).reshape(len(logs), -1, 1)
        return np.array([np.broadcast_arrays(*log) for log in logs], np.float64)
