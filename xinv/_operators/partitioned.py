"""A matrix whose rows are spread over MPI ranks."""

from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np

from xinv._core.checks import working_dtype
from xinv._core.placement import backend_of
from xinv._core.protocols import Array, HostArray, LinearMap, Ops, Product, Scalar, Vector
from xinv._core.ranks import Ranks, collective, ranks_of
from xinv._core.space import Space
from xinv._operators.base import NOT_PARTITIONED, Operator, is_operator_like
from xinv._operators.convert import coerce
from xinv_portable.arrays import to_numpy


class RowPartitioned(Operator):
    """One rank's rows of a matrix. Making it, and every call that takes it, is collective: all ranks do it together.

    Data, errors and residuals are this rank's rows too. Models are whole, and the same on every rank. It serves `lsqr`,
    `lsmr`, `cgls`, `svds`, the inversions, and their appraisal. ``A @ x``, ``A.H @ y``, ``2 * A``,
    ``A @ M`` and ``diags(weights) @ A`` work as usual.

    Parameters
    ----------
    local_rows : matrix or operator
        Anything that `xinv.asoperator` takes, with any number of rows, or none.
    comm : mpi4py.MPI.Comm, optional
        By default, all the ranks.

    Attributes
    ----------
    shape : tuple of int
        This rank's rows, and the columns.
    counts : tuple of int
        The rows of each rank.

    Examples
    --------
    >>> import xinv
    >>> A = xinv.distributed.RowPartitioned([[1.0, 0.0], [1.0, 1.0]])
    >>> xinv.lsqr(A, [1.0, 3.0]).x.round(6)
    array([1., 2.])
    """

    is_matrix_free = True
    _ranks: Ranks

    def __init__(self, local_rows: Any, comm: Any = None) -> None:
        ranks = ranks_of(comm)
        with ranks.together():
            self._take(coerce(local_rows, "local_rows"))
            ranks.require_alike(**{"the number of columns of local_rows": self.shape[1]})
            counts, dtypes = zip(*ranks.each((self.shape[0], self.dtype)), strict=True)
        self._ranks, self.counts = ranks, counts
        # An empty rank's dtype is most likely an accident.
        self.dtype = np.result_type(
            *(dtype for count, dtype in zip(counts, dtypes, strict=True) if count or not any(counts))
        )
        self._take(self._parts[0]._prepare(None, None), self.dtype)

    def _take(self, local: Operator, dtype: Any = None) -> None:
        super().__init__(local.shape, local.dtype if dtype is None else dtype, local)

    def _with_rows(self, local: Operator, factor: Operator) -> Self:
        if local.shape[0] != self.shape[0]:
            raise ValueError("only a square operator, such as diags, can multiply a RowPartitioned from the left")
        other = copy(self)
        other._take(local, np.result_type(self.dtype, factor.dtype))
        return other

    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        raise TypeError(NOT_PARTITIONED)

    def entries(self) -> Any:
        raise TypeError(NOT_PARTITIONED)

    def _vet(self, ops: Ops, name: str, *, forward: bool, adjoint: bool) -> int:
        tested = super()._vet(ops, name, forward=forward, adjoint=adjoint) if self.shape[0] else 0
        return max(self._ranks.each(tested))

    def _measure(self, ops: Ops, name: str) -> tuple[float, int]:
        sizes, probes = zip(
            *self._ranks.each(self._parts[0]._measure(ops, name) if self.shape[0] else (0.0, 0)), strict=True
        )
        return max(sizes), max(probes)

    @collective
    def _apply(self, x: Any, name: str, *, transpose: bool = False, conjugate: bool = False) -> Array:
        y = self._parts[0]._apply(x, name, transpose=transpose, conjugate=conjugate)
        if not transpose:
            return y
        backend = backend_of(y)
        dtype = np.result_type(self.dtype, *self._ranks.each(working_dtype(y.dtype, name)))
        self._ranks.require_alike(**{"the shape of the product": tuple(y.shape)})
        return self._ranks.sum_on(backend, backend.asarray(y, dtype))

    @property
    def H(self) -> Operator:
        return _Flipped(self, conjugate=True)

    @property
    def T(self) -> Operator:
        return _Flipped(self, conjugate=False)

    def __matmul__(self, other: Any) -> Any:
        if not is_operator_like(other):
            return super().__matmul__(other)
        return self._with_rows(self._parts[0] @ (factor := coerce(other, "the right operand")), factor)

    def __rmatmul__(self, other: Any) -> Any:
        if not is_operator_like(other):
            return super().__rmatmul__(other)
        return self._with_rows((factor := coerce(other, "the left operand")) @ self._parts[0], factor)

    def __mul__(self, factor: Any) -> Operator:
        scaled = self._parts[0] * factor
        return self._with_rows(scaled, scaled if scaled.dtype.kind == "c" else self)

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return f"<{self.shape[0]} of {sum(self.counts)} rows by {self.shape[1]} columns, of {self.dtype}>"


class _Flipped(Operator):
    """The transpose or the adjoint, which can only be applied."""

    def __init__(self, whole: RowPartitioned, *, conjugate: bool) -> None:
        super().__init__(whole.shape[::-1], whole.dtype)
        self._whole, self._conjugate, self._ranks = whole, conjugate, whole._ranks

    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        raise TypeError(NOT_PARTITIONED)

    def _apply(self, x: Any, name: str, *, transpose: bool = False, conjugate: bool = False) -> Array:
        return self._whole._apply(x, name, transpose=not transpose, conjugate=conjugate != self._conjugate)


class CoupledRows(Operator):
    """A dense square matrix on the data of all ranks, which each rank has. Its products need the whole of a vector."""

    is_matrix_free = True

    def __init__(self, matrix: HostArray, space: Space) -> None:
        super().__init__((space.length, space.length), matrix.dtype)
        self._whole, self._space, self._magnitude = matrix, space, float(np.abs(matrix).max())

    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        space, mine = self._space, slice(self._space.first, self._space.first + self._space.length)
        rows = (self._whole.T if transpose else self._whole)[mine]
        rows = rows.conj() if conjugate else rows

        def multiply(part: Vector) -> Array:
            whole = np.zeros((space.size, *part.shape[1:]), ops.dtype)
            whole[mine] = to_numpy(part)
            return ops.backend.asarray(rows @ (space.ranks.sum(whole) if space.ranks else whole), ops.dtype)

        return ops.function(multiply, space.length)


def own_rows(operator: Operator) -> Operator:
    """The rows that this process holds, as an ordinary operator."""
    if isinstance(operator, _Flipped):
        raise TypeError(NOT_PARTITIONED)
    return operator._parts[0] if isinstance(operator, RowPartitioned) else operator


def row_space(operator: Operator, ops: Ops, extra: int = 0) -> Space:
    """The space of its rows, with some more on each rank."""
    counts = [count + extra for count in operator.counts] if isinstance(operator, RowPartitioned) else []
    return Space(ops, own_rows(operator).shape[0] + extra, operator._ranks, counts)


def summed(local: LinearMap, ops: Ops, ranks: Ranks) -> LinearMap:
    """The map of all the ranks' rows, for a solver that holds only its own rows of each data vector."""
    columns = local.shape[1]
    exchange = partial(ranks.sum_on, ops.backend)
    sum_vector, sum_number, sum_both = (ops.function(exchange, length) for length in (columns, 1, columns + 1))
    one, number, answer, part = ops.vector(np.ones(ops.shape(1)), 1), ops.zeros(1), ops.zeros(1), ops.zeros(columns)
    packet, received = ops.zeros(columns + 1), ops.zeros(columns + 1)
    gradient = part

    # A scalar travels as a vector of one entry, which a step can handle on every back end.
    def total(scalar: Scalar) -> Scalar:
        return sum_number(1.0, ops.axpby(scalar, one, 0.0, number)[0], 0.0, answer, one)[1]

    def apply(a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None) -> tuple[Vector, Scalar]:
        y, square = local.apply(a, x, b, y, partner)
        return y, total(square)

    def adjoint(a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None) -> tuple[Vector, Scalar]:
        return sum_vector(a, local.adjoint(1.0, x, 0.0, part)[0], b, y, partner)

    def paired_apply(
        a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None
    ) -> tuple[Vector, Scalar]:
        nonlocal gradient
        y, square = local.apply(a, x, b, y, partner)
        head, tail = ops.split(packet, [0, columns, columns + 1])
        filled = ops.join([local.adjoint(1.0, y, 0.0, head)[0], ops.axpby(square, one, 0.0, tail)[0]], packet)
        gradient, tail = ops.split(sum_both(1.0, filled, 0.0, received)[0], [0, columns, columns + 1])
        return y, ops.dot(one, tail)

    def paired_adjoint(
        a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None
    ) -> tuple[Vector, Scalar]:
        return ops.axpby(a, gradient, b, y, partner)

    return LinearMap(local.shape, apply, adjoint, total, LinearMap(local.shape, paired_apply, paired_adjoint))
