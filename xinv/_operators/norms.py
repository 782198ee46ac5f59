"""The lengths of a matrix's rows and columns."""

from typing import Any

import numpy as np

from xinv._core.protocols import HostArray


def row_norms(matrix: Any, order: int = 2) -> HostArray:
    """The 1-norm or 2-norm of each row, in double precision and safe at any scale."""
    magnitudes = matrix.astype(np.result_type(matrix.dtype, np.float64))
    magnitudes.sum_duplicates()
    magnitudes = abs(magnitudes)
    if order == 1 or not magnitudes.nnz:
        return magnitudes.sum(axis=1)
    norms, filled = np.zeros(matrix.shape[0]), np.diff(magnitudes.indptr) > 0
    norms[filled] = np.hypot.reduceat(magnitudes.data, magnitudes.indptr[:-1][filled])
    return norms


def reciprocal(values: HostArray, otherwise: float = 0.0) -> HostArray:
    """``1 / values``, with a stand-in where they are zero."""
    return np.divide(1, values, out=np.full(len(values), otherwise), where=values != 0)


def column_squares(matrix: Any) -> HostArray:
    """The squared length of each column of a CSR matrix of order one, without repeated entries."""
    return type(matrix)(
        ((matrix.data * matrix.data.conj()).real, matrix.indices, matrix.indptr), shape=matrix.shape
    ).sum(axis=0)
