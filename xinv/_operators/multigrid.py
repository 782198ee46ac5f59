"""A multigrid hierarchy as one operator.

With the smoother D, a V-cycle of one sweep each way is ``S + (P - D A P) C (R - R A D)``, where ``S = 2 D - D A D``
and C is the cycle of the next level. Those three matrices are formed once, so a level takes only three products.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from xinv._core.protocols import Backend, Dtype
from xinv._operators.aggregation import Level
from xinv._operators.base import Operator
from xinv._operators.host_matrices import scaled_rows, sparse_product
from xinv._operators.norms import reciprocal
from xinv._operators.sparse import SparseOperator

_WEIGHT = 1.7  # Of l1-Jacobi, which converges on every definite matrix for any weight below 2.
_LARGEST_DIRECT = 1500


def levels_of(hierarchy: Any) -> list[Level]:
    """Those of PyAMG's, in double precision."""

    def rows(matrix: Any) -> Any:
        return scipy.sparse.csr_array(matrix).astype(np.result_type(matrix.dtype, float), copy=False)

    *finer, coarsest = hierarchy.levels
    return [*(Level(rows(level.A), rows(level.P), rows(level.R)) for level in finer), Level(rows(coarsest.A))]


def moved_to(cycle: Operator, backend: Backend) -> Operator:
    """Beside a matrix on a device. It is stored there on first use, and then only in the direction that is needed."""
    for part in cycle._parts:
        moved_to(part, backend)
    cycle._pinned = None if backend.on_host else backend
    return cycle


def v_cycle(levels: Sequence[Level], dtype: Dtype, is_hermitian: bool = False, bound: Any = None) -> Operator:
    """``bound`` is for each row the size of the terms that were summed in it, and so tells what is mere rounding."""
    (A, P, R, AP), noise = levels[0], 10 * np.finfo(dtype).eps
    diagonal = A.diagonal()
    bound = abs(diagonal) if bound is None else bound
    if P is None and A.shape[0] <= _LARGEST_DIRECT:
        scales = np.sqrt(reciprocal(bound))
        inverse = scipy.linalg.pinv(scales[:, None] * A.toarray() * scales, atol=noise, rtol=0)
        return _stored(scales[:, None] * inverse * scales, dtype)
    # Against the roots of the diagonal, the rows' sums do not depend on the units of the unknowns.
    roots = np.sqrt(abs(diagonal)) * (abs(diagonal) > noise * bound)
    sums = roots * (abs(A) @ reciprocal(roots))
    D = _WEIGHT * reciprocal(sums) * np.sign(diagonal).conj()
    both = scaled_rows(-D, A)
    both.data *= D[both.indices]
    sweeps = _stored(both + scipy.sparse.diags_array(2 * D, format="csr"), dtype)
    if P is None:
        return sweeps
    prolongation = _stored(P - scaled_rows(D, sparse_product(A, P) if AP is None else AP), dtype)
    if is_hermitian:
        restriction, coarse_bound = prolongation.H, abs(R).power(2) @ bound
    else:
        RA = sparse_product(R, A)
        RA.data = RA.data * D[RA.indices]
        restriction, coarse_bound = _stored(R - RA, dtype), abs(R.multiply(P.T)) @ bound
    return sweeps + prolongation @ v_cycle(levels[1:], dtype, is_hermitian, coarse_bound) @ restriction


def _stored(matrix: Any, dtype: Dtype) -> Operator:
    return SparseOperator(scipy.sparse.csr_array(matrix).astype(dtype, copy=False), "the hierarchy")
