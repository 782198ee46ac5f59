"""A multigrid hierarchy as one operator.

With the smoother D, a V-cycle of one sweep each way is ``S + (P - D A P) C (R - R A D)``, where ``S = 2 D - D A D``
and C is the cycle of the next level. Those three matrices are formed once, so a level takes only three products.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from xinv._core.protocols import Backend, Dtype, HostArray
from xinv._operators.base import Operator
from xinv._operators.norms import reciprocal
from xinv._operators.sparse import SparseOperator

_WEIGHT = 1.7  # Of l1-Jacobi, which converges on every definite matrix for any weight below 2.
_STRONG = 0.02  # A weaker coupling joins no aggregate, which keeps those from straddling a jump.
_COARSEST, _LARGEST_DIRECT = 200, 1500


class Level(NamedTuple):
    """Its matrix, and unless it is the coarsest, the prolongation from the next and the restriction to that."""

    A: Any
    P: Any = None
    R: Any = None


def levels_of(hierarchy: Any) -> list[Level]:
    """Those of PyAMG's, in double precision."""

    def rows(matrix: Any) -> Any:
        return scipy.sparse.csr_array(matrix).astype(np.result_type(matrix.dtype, float), copy=False)

    *finer, coarsest = hierarchy.levels
    return [*(Level(rows(level.A), rows(level.P), rows(level.R)) for level in finer), Level(rows(coarsest.A))]


def aggregated(matrix: Any, near_null: HostArray | None, blocksize: tuple[int, int] | None) -> list[Level]:
    """By smoothed aggregation. No option here draws random numbers, so a matrix always gets the same hierarchy."""
    try:
        import pyamg
    except ImportError:
        raise ImportError(
            "multigrid needs PyAMG; run pip install pyamg, or in xinv's checkout pip install '.[multigrid]'"
        ) from None
    # PyAMG changes its input, takes only 32-bit indices, has absolute thresholds, and wants a positive diagonal.
    (matrix := scipy.sparse.csr_array(matrix, dtype=np.result_type(matrix.dtype, float), copy=True)).sum_duplicates()
    unit = np.copysign(2.0 ** int(np.frexp(abs(matrix.data).max(initial=1e-300))[1]), matrix.trace().real)
    matrix = scipy.sparse.csr_array((matrix.data / unit, *map(np.int32, (matrix.indices, matrix.indptr))), matrix.shape)
    if near_null is not None:
        vectors = near_null.reshape(len(near_null), -1)
        if np.iscomplexobj(vectors) and not np.iscomplexobj(matrix):
            raise TypeError("near_null must be real, as A is")
        near_null = (vectors / abs(vectors).max(axis=0)).astype(matrix.dtype)
    hierarchy = pyamg.smoothed_aggregation_solver(
        matrix.tobsr(blocksize) if blocksize and len(set(blocksize)) == 1 else matrix,
        B=near_null,
        strength=("symmetric", {"theta": _STRONG}),
        smooth=("jacobi", {"omega": 1.6, "weighting": "local"}),
        improve_candidates=None,
        presmoother=None,
        postsmoother=None,
        max_coarse=_COARSEST // (1 if near_null is None else near_null.shape[1]) or 1,
        max_levels=20,
    )
    return [level._replace(A=unit * level.A) for level in levels_of(hierarchy)]


def moved_to(cycle: Operator, backend: Backend) -> Operator:
    """Beside a matrix on a device. It is stored there on first use, and then only in the direction that is needed."""
    for part in cycle._parts:
        moved_to(part, backend)
    cycle._pinned = None if backend.on_host else backend
    return cycle


def v_cycle(levels: Sequence[Level], dtype: Dtype, bound: Any = None) -> Operator:
    """``bound`` is for each row the size of the terms that were summed in it, and so tells what is mere rounding."""
    (A, P, R), noise = levels[0], 10 * np.finfo(dtype).eps
    diagonal = A.diagonal()
    bound = abs(diagonal) if bound is None else bound
    if P is None and A.shape[0] <= _LARGEST_DIRECT:
        scales = np.sqrt(reciprocal(bound))
        inverse = scipy.linalg.pinv(scales[:, None] * A.toarray() * scales, atol=noise, rtol=0)
        return _stored(scales[:, None] * inverse * scales, dtype)
    # Against the roots of the diagonal, the rows' sums do not depend on the units of the unknowns.
    roots = np.sqrt(abs(diagonal)) * (abs(diagonal) > noise * bound)
    sums = roots * (abs(A) @ reciprocal(roots))
    D = scipy.sparse.diags_array(_WEIGHT * reciprocal(sums) * np.conj(diagonal) * reciprocal(abs(diagonal)))
    DA = D @ A
    sweeps = _stored(2 * D - DA @ D, dtype)
    if P is None:
        return sweeps
    coarse = v_cycle(levels[1:], dtype, abs(R.multiply(P.T)) @ bound)
    return sweeps + _stored(P - DA @ P, dtype) @ coarse @ _stored(R - R @ (A @ D), dtype)


def _stored(matrix: Any, dtype: Dtype) -> Operator:
    return SparseOperator(scipy.sparse.csr_array(matrix).astype(dtype, copy=False), "the hierarchy")
