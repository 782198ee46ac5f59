"""Dense and diagonal matrices."""

import math
from collections.abc import Iterator
from typing import Any, Self

import scipy.sparse

from xinv._core.checks import as_array, finite_peak, working_dtype
from xinv._core.placement import Residence, backend_of, tuned
from xinv._core.protocols import Array, Backend, Ops, Product, Storage
from xinv._core.tracking import bare, could_be_tracked
from xinv._operators.base import Operator
from xinv_portable.arrays import to_numpy
from xinv_portable.tracers import is_tracer

_WIDENED_AT_ONCE = 1 << 16  # Entries.


class ArrayOperator(Operator):
    """A 2-D array as a matrix, or a 1-D array as a diagonal."""

    def __init__(self, array: Array, name: str) -> None:
        super().__init__((array.shape[0], array.shape[-1]), working_dtype(array.dtype, name))
        self.tracked_arrays = (array,) * could_be_tracked(array)
        if is_tracer(array := bare(array)):
            self._array = array
            return
        with (home := backend_of(array)).activate():
            self._array = home.asarray(array, self.dtype)
            self._magnitude = float(finite_peak(self._array, name))

    def _residences(self) -> Iterator[Residence]:
        yield Residence(backend_of(self._array), pinned=self._pinned is not None)

    def _prepare(self, backend: Backend | None, storage: Storage | None) -> Self:
        prepared = super()._prepare(backend, storage)
        if backend is not None:
            prepared._array = backend.asarray(self._array, self.dtype)
        return prepared

    def entries(self) -> Any:
        array = to_numpy(self._array)
        return scipy.sparse.csr_array(scipy.sparse.diags_array(array) if array.ndim == 1 else array)

    def _shared_arrays(self) -> Iterator[Array]:
        yield self._array

    def binds_without_copies(self, ops: Ops) -> bool:
        if tuned(backend_of(self._array)) != ops.backend or (self._array.ndim == 2 and self.dtype != ops.dtype):
            return False
        array: Any = ops.backend.asarray(self._array, self.dtype)
        return bool(array.flags.c_contiguous or array.flags.f_contiguous)

    def stored_entries(self) -> int:
        return math.prod(self._array.shape)

    def dense_array(self) -> Array | None:
        return self._array if self._array.ndim == 2 else None

    def _squared(self) -> Operator:
        return ArrayOperator(abs(self._array) ** 2, "the squares of a matrix")

    def _is_on_host(self) -> bool:
        return backend_of(self._array).on_host

    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        conjugate = conjugate and self.dtype.kind == "c"
        if self._array.ndim == 1:
            dtype = self.dtype if ops.backend.has_double else ops.dtype
            return ops.diagonal(ops.backend.asarray(self._array, dtype), conjugate=conjugate)
        if self.dtype == ops.dtype or self.stored_entries() <= _WIDENED_AT_ONCE:
            return ops.dense(ops.backend.asarray(self._array, ops.dtype), transpose=transpose, conjugate=conjugate)
        return ops.narrow_dense(
            ops.backend.asarray(self._array, self.dtype if ops.backend.has_double else ops.dtype),
            transpose=transpose,
            conjugate=conjugate,
        )


def diags(diagonal: Any) -> Operator:
    """A diagonal operator, such as the weights of data.

    Parameters
    ----------
    diagonal : array of shape (n,)
        The entries. They are not copied, so leave them unchanged while the operator is in use.

    Returns
    -------
    Operator

    Examples
    --------
    >>> import numpy as np, xinv
    >>> xinv.diags([1, 10]) @ np.array([2.0, 3.0])
    array([ 2., 30.])
    """
    diagonal = as_array(diagonal, "diagonal", tracked=True)
    if diagonal.ndim != 1:
        raise ValueError(f"diagonal must be 1-D, not of shape {tuple(diagonal.shape)}")
    return ArrayOperator(diagonal, "diagonal")
