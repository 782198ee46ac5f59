"""Sparse matrices, stored by each back end in its own way."""

import mmap
import sys
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse

from xinv._core.checks import as_array, working_dtype
from xinv._core.placement import Residence, backend_of, host_backend, tuned
from xinv._core.protocols import Array, Backend, Ops, Product, SparseMatrix, Storage
from xinv._core.tracking import bare, could_be_tracked
from xinv._operators.base import Operator
from xinv._operators.compressed import checked_shape, compress, finite_entries, on_host
from xinv_portable.tracers import is_tracer

_PARTS = ("data", "indices", "indptr", "row", "col")


class SparseOperator(Operator):
    """A sparse matrix of SciPy, CuPy, PyTorch or JAX."""

    _timings: Sequence[dict[str, float]] = ()

    def __init__(self, matrix: Any, name: str) -> None:
        self._stored: dict[Backend, SparseMatrix] = {}
        self._given, self._name = matrix, name
        # A PyTorch matrix is one tensor, and a JAX matrix is a tree of arrays.
        arrays = [matrix, *(getattr(matrix, part, None) for part in _PARTS if hasattr(matrix, "nse"))]
        inputs = tuple(filter(could_be_tracked, arrays))
        self._source = matrix = _without_derivatives(matrix) if inputs else matrix
        if any(is_tracer(bare(array)) for array in inputs):
            super().__init__(checked_shape(matrix, name), working_dtype(matrix.dtype, name))
            self.tracked_arrays, self._home, self._count = inputs, host_backend(), int(matrix.nse)
            return
        # A matrix on disk may be larger than memory, so it is never stored again.
        self._kind: Storage = "lean" if _is_mapped(getattr(matrix, "data", None)) else "tuned"
        self._home = _home_of(matrix)
        with self._home.activate():
            self._compressed, self._transposed = compress(matrix, name)
            super().__init__((int(matrix.shape[0]), int(matrix.shape[1])), self._compressed.dtype)
            self._count = int(self._compressed.data.shape[0])
            self._magnitude = finite_entries(self._compressed, self._transposed, name)
        self.tracked_arrays = inputs

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_stored": {}, "_timings": ()}  # Storage suits one machine and one process.

    def _rows(self) -> Any:
        """The CSR form: of the transpose, if ``_transposed``."""
        with self._home.activate():
            return compress(self._source, self._name)[0] if self._compressed is None else self._compressed

    def _storage(self, backend: Backend) -> SparseMatrix:
        if backend not in self._stored:
            rows = self._rows() if backend == tuned(self._home) else on_host(self._rows())
            stored = backend.sparse(rows, self._kind)
            if self._kind == "timed":
                self._timings = stored.tune(backend.ops(self.dtype, 1))[:: -1 if self._transposed else 1]
            self._stored[backend] = stored
        return self._stored[backend]

    def _residences(self) -> Iterator[Residence]:
        yield Residence(self._pinned or self._home, pinned=self._pinned is not None)

    def _prepare(self, backend: Backend | None, storage: Storage | None) -> Self:
        prepared = super()._prepare(backend, storage)
        prepared._kind = storage or self._kind
        if prepared._kind != self._kind:
            prepared._stored, prepared._timings = {}, ()
        if any(is_tracer(bare(array)) for array in self.tracked_arrays):
            return prepared
        target = prepared._pinned or tuned(self._home)
        with target.activate():
            prepared._storage(target).prepare()
        prepared._compressed = None  # It may be a conversion, and as large as the matrix.
        return prepared

    def _trials(self) -> Iterator[str]:
        for direction, seconds in zip(("product", "adjoint"), self._timings, strict=False):
            best, *others = (
                f"{name} ({1e3 * seconds[name]:.3g} ms)" for name in sorted(seconds, key=seconds.__getitem__)
            )
            yield f"{direction} by {best}" + f", faster than {'; '.join(others)}" * bool(others)

    def _rounded(self) -> "SparseOperator":
        """The same dtype, with the entries stored in single precision."""
        rows, limits = on_host(self._rows()), np.finfo(np.float32)
        if self._magnitude and not float(limits.tiny / limits.eps) < self._magnitude < float(limits.max):
            raise ValueError(f"the entries of {self._name} are beyond the range of single precision; change its units")
        values = rows.data.astype(np.complex64 if self.dtype.kind == "c" else np.float32)
        rows = scipy.sparse.csr_array((values, rows.indices, rows.indptr), shape=rows.shape)
        rounded = SparseOperator(rows.T if self._transposed else rows, self._name)
        rounded.dtype, rounded._pinned = self.dtype, self._pinned or (None if self._home.on_host else self._home)
        return rounded

    def entries(self) -> Any:
        rows = on_host(self._rows()).astype(self.dtype, copy=False)
        return rows.T.tocsr() if self._transposed else rows

    def _shared_arrays(self) -> Iterator[Array]:
        if hasattr(matrix := self._source, "nse"):  # JAX's matrices cannot change.
            return
        if getattr(matrix, "format", None) not in ("csr", "csc", "coo"):
            with self._home.activate():
                matrix = compress(matrix, self._name)[0]
        yield from (getattr(matrix, part) for part in _PARTS if hasattr(matrix, part))

    def stored_entries(self) -> int:
        return self._count

    def _squared(self) -> Operator | None:
        if not hasattr(self._source, "tocsr"):
            return None
        with self._home.activate():
            matrix = self._source.tocsr(copy=True)
            matrix.sum_duplicates()
            squares = abs(matrix.data).astype(float) ** 2
            return SparseOperator(type(matrix)((squares, matrix.indices, matrix.indptr), shape=self.shape), self._name)

    def _is_on_host(self) -> bool:
        return self._home.on_host

    def small_stepper(self, ops: Ops, has_adjoint: bool, exponent: int) -> Any:
        offer = getattr(self._storage(ops.backend), "stepper_for", None)
        return offer and offer(ops, [self._transposed, not self._transposed][: 1 + has_adjoint], 2.0**-exponent)

    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        return self._storage(ops.backend).bind(
            ops, transpose=transpose != self._transposed, conjugate=conjugate and self.dtype.kind == "c"
        )


def _without_derivatives(matrix: Any) -> Any:
    return sys.modules["jax"].tree.map(bare, matrix) if hasattr(matrix, "nse") else bare(matrix)


def _is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array.obj if isinstance(array, memoryview) else array, mmap.mmap)


def _home_of(matrix: Any) -> Backend:
    if scipy.sparse.issparse(matrix):
        return host_backend()
    if hasattr(matrix, "nse"):
        return backend_of(as_array(matrix.data, "the entries of a matrix"))
    return backend_of(matrix.data)  # A PyTorch tensor's data is the tensor itself.
