"""An incomplete LU factorisation, as an operator that runs on every back end."""

from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.checks import peak
from xinv._core.placement import tuned
from xinv._core.protocols import Backend, Dtype, HostArray
from xinv._operators.base import Operator
from xinv._operators.convert import coerce
from xinv._operators.host_matrices import canonical, index_arrays
from xinv._operators.splitting import Splitting, TriangularSolve
from xinv._operators.vetting import placed

_LEAST_PIVOT = 1e-3  # Of the row's own diagonal entry.
_MOST_GROWTH = 1e6
_DROPPED, _MOST_FILL = 1e-5, 10


def incomplete_factors(matrix: Any, dtype: Dtype, home: Backend) -> Operator:
    """Without fill if that is stable, and otherwise with pivoting and a threshold, by SuperLU."""
    matrix = canonical(matrix)

    def solve(triangle: Any, diagonal: HostArray, *, forward: bool) -> Operator:
        stored = scipy.sparse.csr_array(triangle).astype(dtype)
        return TriangularSolve(Splitting(stored, colored=False), diagonal, home, forward=forward)

    ones = np.ones(matrix.shape[0])
    if (both := _without_fill(matrix)) is not None:
        inverse = solve(both, both.diagonal(), forward=False) @ solve(both, ones, forward=True)
        # Triangles of modest entries can still have huge inverses, as they do under strong convection.
        if peak(inverse @ home.asarray(matrix.diagonal(), dtype)) < _MOST_GROWTH:
            return inverse
    from scipy.sparse.linalg import spilu

    try:
        lu = spilu(scipy.sparse.csc_array(matrix), drop_tol=_DROPPED, fill_factor=_MOST_FILL)
    except RuntimeError:
        raise ValueError("A is singular, or its incomplete LU factorisation is; use xinv.solve, or lsqr") from None
    identity = scipy.sparse.eye_array(len(ones), format="csr", dtype=dtype)
    rows, columns = (
        placed(coerce(identity[order], "a permutation"), tuned(home)) for order in (np.argsort(lu.perm_r), lu.perm_c)
    )
    return columns @ solve(lu.U, lu.U.diagonal(), forward=False) @ solve(lu.L, ones, forward=True) @ rows


def _without_fill(matrix: Any) -> Any:
    """Both factors in the matrix's own pattern, or None at a pivot that is too small."""
    from xinv_cpu import analysis

    if not matrix.diagonal().all():
        return None
    both, places = matrix.copy(), np.full((2, matrix.shape[0]), -1)
    return both if analysis.incomplete_lu(*index_arrays(both), both.data, *places, _LEAST_PIVOT) else None
