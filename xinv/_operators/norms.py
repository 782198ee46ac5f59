"""The lengths of rows and columns."""

from typing import Any

import numpy as np

from xinv._core.protocols import HostArray
from xinv._operators.base import Operator
from xinv._operators.binding import workbench
from xinv_portable.backend import to_numpy

_PROBES = 32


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


def column_norms(operator: Operator, seed: int = 0, like: Any = None) -> HostArray:
    """The length of each column: exact where the entries are known, else from products with random vectors."""
    if not operator._matrix_free:
        return row_norms(operator._matrix().T.tocsr())
    with workbench(operator, None, like, seed, adjoint=True) as bench:
        rows, columns = operator.shape
        squares = np.zeros(columns)
        for _ in range(_PROBES):
            squares += np.abs(to_numpy(bench.A.adjoint(1.0, bench.random(rows), 0.0, bench.ops.zeros(columns))[0])) ** 2
        return np.ldexp(np.sqrt(squares / _PROBES / (2 if operator.dtype.kind == "c" else 1)), bench.exponent)
