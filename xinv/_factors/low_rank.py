"""A dense definite matrix as low rank plus a diagonal, by randomly pivoted Cholesky (Chen et al., 2025).

A kernel matrix is nearly of low rank but for the nugget on its diagonal. That is found first and taken off, since pivot
rows that still held it would need several times the steps.
"""

from functools import partial
from typing import Any, NamedTuple

import array_api_compat as compat
import numpy as np

from xinv._core.protocols import Array, Backend, Dtype, HostArray
from xinv._core.random import stream
from xinv._factors.inverse import conjugate
from xinv._operators.base import Operator
from xinv._operators.convert import coerce
from xinv._operators.dense import diags
from xinv_portable.arrays import to_numpy

_BLOCK, _CLUSTER = 96, 128
_ENOUGH = 30.0  # What is left of the trace, over the nugget. It bounds the condition number that remains.
_LEAST_DECAY = 0.85  # Of that, for one block.
_HASTENING = 1.5  # A smooth kernel's spectrum falls ever faster.


class LowRank(NamedTuple):
    """The inverse is ``diag(weights) - rows' rows``."""

    weights: Array
    rows: Array
    is_low: bool
    """Whether the factor holds most of the trace."""
    share_left: float
    """What the factor leaves of the trace, over the nugget."""


def low_rank_inverse(
    backend: Backend, matrix: Array, dtype: Dtype, rank: int | None, tolerable: float = np.inf
) -> LowRank:
    """Without a rank, it goes on while that pays, up to a sixth of the size.

    It gives up as soon as it sees that it would leave more than a ``tolerable`` share.
    """
    diagonal = to_numpy(backend.xp.linalg.diagonal(matrix)).real.astype(np.float64)
    with_nugget = partial(_factored, backend, matrix, dtype, rank, tolerable, diagonal)
    nugget = min(_least_eigenvalue_of_a_cluster(backend.xp, matrix, diagonal), diagonal.min())
    found = with_nugget(nugget) or with_nugget(0.0)
    assert found is not None
    return found


def _factored(
    backend: Backend,
    matrix: Array,
    dtype: Dtype,
    rank: int | None,
    tolerable: float,
    diagonal: HostArray,
    nugget: float,
) -> LowRank | None:
    """None if the matrix is far from definite without that nugget, and so is no smooth kernel."""
    xp, size, real = backend.xp, matrix.shape[0], np.finfo(dtype).dtype
    rounding = 100 * float(np.finfo(dtype).eps)
    # Below this floor the two terms of the inverse would cancel, and it would not stay definite.
    floor = max(nugget, rounding * diagonal.sum() / 10)
    most = min(max(size // 6, _BLOCK) if rank is None else rank, size)
    factor, left, generator = matrix[:0, :], diagonal - nugget, stream(0, "pivots")
    while factor.shape[0] < most and left.sum() > _ENOUGH * floor * (rank is None):
        count = min(_BLOCK, most - factor.shape[0], int(np.count_nonzero(left)))
        pivots = np.sort(generator.choice(size, count, replace=False, p=left / left.sum()))
        chosen = xp.asarray(pivots, device=compat.device(matrix))
        rows = xp.take(matrix, chosen, axis=0) - conjugate(xp, xp.take(factor, chosen, axis=1)).T @ factor
        values, axes = np.linalg.eigh(to_numpy(xp.take(rows, chosen, axis=1)) - nugget * np.eye(count))
        is_kept = values > max(rounding * diagonal.max(), 1e-4 * nugget)
        mixing = (axes[:, is_kept] / np.sqrt(values[is_kept])).conj().T
        own_columns = np.zeros((len(mixing), size), dtype)
        own_columns[:, pivots] = nugget * mixing
        new = backend.asarray(mixing, dtype) @ rows - backend.asarray(own_columns, dtype)
        factor, before = xp.concat([factor, new], axis=0), left.sum()
        left = left - to_numpy(xp.ones_like(xp.abs(new[:, 0])) @ xp.abs(new) ** 2)
        if nugget > floor / 2 and left.min() < -nugget / 2:
            return None
        left = np.maximum(left, 0)
        left[pivots] = 0
        decay, blocks_left = left.sum() / before, (most - factor.shape[0]) / _BLOCK
        if not is_kept.any() or (rank is None and decay > _LEAST_DECAY):
            break
        if left.sum() * decay ** (_HASTENING * blocks_left) > tolerable * floor:
            break
    weights = backend.asarray(1 / (left + floor), real)
    weighted = factor * weights
    # This is Woodbury's identity.
    values, axes = np.linalg.eigh(to_numpy(weighted @ conjugate(xp, factor).T).astype(np.result_type(dtype, float)))
    mixing = (axes / np.sqrt(1 + np.maximum(values, 0))).conj().T
    return LowRank(
        weights,
        backend.asarray(mixing, dtype) @ weighted,
        bool(left.sum() < (diagonal - nugget).sum() / 2),
        float(left.sum() / floor),
    )


def as_operator(inverse: LowRank) -> Operator:
    """For the ``M`` of a solver."""
    if not inverse.rows.shape[0]:
        return diags(inverse.weights)
    rows = coerce(inverse.rows, "the low-rank factor")
    return diags(inverse.weights) - rows.H @ rows


def _least_eigenvalue_of_a_cluster(xp: Any, matrix: Array, diagonal: HostArray) -> float:
    """Among the points most like one, a smooth kernel is singular, and so only the nugget is left."""
    likeness = abs(to_numpy(matrix[matrix.shape[0] // 2, :])) / np.sqrt(diagonal)
    cluster = xp.asarray(np.argsort(-likeness)[:_CLUSTER].copy(), device=compat.device(matrix))
    block = to_numpy(xp.take(xp.take(matrix, cluster, axis=0), cluster, axis=1))
    return max(float(np.linalg.eigvalsh(block)[0]), 0.0)
