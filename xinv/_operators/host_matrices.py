"""SciPy's CSR matrices as the kernels of a set-up take them, their symmetry, and their product on our threads."""

from typing import Any, Literal

import numpy as np
import scipy.sparse

from xinv._core.protocols import HostArray
from xinv._core.random import stream
from xinv._core.threads import get_num_threads

Symmetry = Literal["Hermitian", "symmetric", "none"]

_ASYMMETRY = 200  # In units of eps: what assembling a matrix and multiplying by it may leave.
_LEAST_SHARED = 50_000  # Entries, below which SciPy's own product is done before ours has started.


def index_arrays(matrix: Any) -> tuple[HostArray, HostArray]:
    """The pointers and the columns, in the one type for which those kernels are compiled."""
    columns = np.require(matrix.indices[: matrix.indptr[-1]], np.int32, ["C", "W"])
    return matrix.indptr.astype(np.int64), columns.view(np.uint32)


def csr_arrays(matrix: Any, dtype: Any) -> tuple[HostArray, HostArray, HostArray]:
    """The same, and the values."""
    return *index_arrays(matrix), np.require(matrix.data, dtype, ["C", "W"])


def canonical(matrix: Any) -> Any:
    """In double precision, with sorted rows and no repeats. It may be the same matrix, which is never changed."""
    dtype = np.result_type(matrix.dtype, np.float64)
    # SciPy notes on a matrix whether it is sorted, and the caller may have changed the arrays since.
    fresh = scipy.sparse.csr_array((matrix.data.astype(dtype, copy=False), matrix.indices, matrix.indptr), matrix.shape)
    if not fresh.has_canonical_format:
        fresh = fresh.copy()
        fresh.sum_duplicates()
    return fresh


def scaled_rows(factors: HostArray, matrix: Any) -> Any:
    """``diag(factors) @ matrix``, which shares the matrix's indices."""
    values = np.repeat(factors, np.diff(matrix.indptr)) * matrix.data
    return scipy.sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def symmetry_of(matrix: Any, dtype: Any) -> Symmetry:
    """Of a dense or sparse square matrix on the host, to the rounding of a dtype. A real one is never just symmetric.

    Two products show it, where a comparison with the transpose would take as long as ten.
    """
    diagonal = abs(matrix.diagonal()).astype(np.float64)
    scales = diagonal**-0.5 if diagonal.all() else np.ones(len(diagonal))  # So that no unit can hide a row.
    probe = (scales * stream(0, "symmetry").uniform(-1, 1, len(scales))).astype(matrix.dtype)
    image, mirrored = scales * (matrix @ probe), scales * (matrix.T @ probe)
    allowed = _ASYMMETRY * np.finfo(dtype).eps * abs(image).max(initial=0)
    if abs(image - mirrored.conj()).max(initial=0) <= allowed:
        return "Hermitian"
    return "symmetric" if abs(image - mirrored).max() <= allowed else "none"


def sparse_product(left: Any, right: Any) -> Any:
    """``left @ right`` in double precision, with unsorted rows."""
    if left.nnz < _LEAST_SHARED:
        return left @ right
    from xinv_cpu import aggregates
    from xinv_cpu.rowwise import balanced_bounds
    from xinv_cpu.team import current_team

    dtype = np.result_type(left.dtype, right.dtype, np.float64)
    factors = csr_arrays(left, dtype), csr_arrays(right, dtype)
    bounds = balanced_bounds(left.indptr, 2 * get_num_threads())
    marks, pointers = np.empty((len(bounds) - 1, right.shape[1]), np.int32), np.zeros(left.shape[0] + 1, np.int64)
    aggregates.count_product(current_team().board(left.nnz), bounds, *factors, marks, pointers[1:])
    np.cumsum(pointers, out=pointers)
    columns, values = np.empty(pointers[-1], np.uint32), np.empty(pointers[-1], dtype)
    sums = np.empty(marks.shape, dtype)
    aggregates.multiply(current_team().board(left.nnz), bounds, *factors, marks, sums, (pointers, columns, values))
    pointers = pointers.astype(np.int32 if pointers[-1] < 1 << 31 else np.int64)
    return scipy.sparse.csr_array((values, columns.view(np.int32), pointers), (left.shape[0], right.shape[1]))
