"""The levels of algebraic multigrid, by smoothed aggregation (Vanek, Mandel and Brezina, 1996).

Nothing here draws random numbers, so a matrix always gets the same levels.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from xinv._core.checks import as_array, check_vectors, finite_peak
from xinv._core.protocols import Dtype, HostArray
from xinv._operators.host_matrices import canonical, csr_arrays, scaled_rows, sparse_product
from xinv._operators.norms import reciprocal
from xinv_portable.arrays import to_numpy

_STRONG = 0.02  # A weaker coupling joins no aggregate, which keeps those from straddling a jump.
_SMOOTHING = 1.6  # Over a bound on the largest eigenvalue, which exceeds that by about a fifth.
_COARSEST, _MOST_LEVELS = 200, 20
_LEAST_COARSENING = 0.8
_INDEPENDENT = 1e-11  # Of the largest eigenvalue, in the Gram matrix of an aggregate's vectors.
_SAMPLED_NODES, _FULL_BLOCKS = 64, 0.75


class Level(NamedTuple):
    """Its matrix, and unless it is the coarsest, the prolongation from the next and the restriction to that."""

    A: Any
    P: Any = None
    R: Any = None
    AP: Any = None
    """The product of the first two, if it is at hand."""


def checked_near_null(near_null: Any, size: int, dtype: Dtype) -> HostArray | None:
    """A copy of the caller's vectors on the host, for a matrix of this size and dtype."""
    if near_null is None:
        return None
    vectors = to_numpy(as_array(near_null, "near_null"))
    check_vectors(vectors, "near_null", size, "to match A")
    if not vectors.size or not np.all(finite_peak(vectors, "near_null", axis=0)):
        raise ValueError("near_null must have at least one vector, and none that is zero")
    if np.iscomplexobj(vectors) and dtype.kind != "c":
        raise TypeError("near_null must be real, as A is")
    return vectors.copy()


def block_size(matrix: Any) -> int:
    """The unknowns of a node, if neighbouring rows share nearly full blocks, as they do in elasticity."""
    for size in (6, 4, 3, 2):
        if matrix.shape[0] % size == 0 and matrix.shape[0] > _COARSEST:
            nodes = np.linspace(0, matrix.shape[0] // size - 1, _SAMPLED_NODES).astype(int)
            spans = matrix.indptr[size * nodes], matrix.indptr[size * nodes + size]
            blocks = sum(len(np.unique(matrix.indices[start:end] // size)) for start, end in zip(*spans, strict=True))
            if (spans[1] - spans[0]).sum() >= _FULL_BLOCKS * blocks * size**2:
                return size
    return 1


def aggregated(matrix: Any, near_null: HostArray | None, block: int | None = None) -> list[Level]:
    """Without ``near_null``, the vectors are a constant in each unknown of a node."""
    A = canonical(matrix)
    levels: list[Level] = []
    block = block or block_size(A)
    if near_null is None:
        vectors = np.tile(np.eye(block), (A.shape[0] // block, 1))
    else:
        vectors = near_null.reshape(len(near_null), -1)
        vectors = (vectors / abs(vectors).max(axis=0)).astype(np.result_type(vectors, np.float64))
        # Rotations about a far origin would look like shifts within each aggregate.
        left, values, _ = np.linalg.svd(vectors, full_matrices=False)
        vectors = left[:, values > 1e-13 * values[0]]
    bounds = np.arange(0, A.shape[0] + 1, block)
    while A.shape[0] > _COARSEST and len(levels) < _MOST_LEVELS:
        diagonal = A.diagonal()
        tentative, coarse_vectors, coarse_bounds = _tentative(_aggregates(A, diagonal, bounds), vectors)
        if not 0 < tentative.shape[1] < _LEAST_COARSENING * A.shape[0]:
            break
        steps = _SMOOTHING * np.sign(diagonal).conj() * reciprocal(abs(A) @ np.ones(A.shape[0]))
        P = tentative - scaled_rows(steps, sparse_product(A, tentative))
        R, AP = P.T.conj().tocsr(), sparse_product(A, P)
        levels.append(Level(A, P, R, AP))
        A, vectors, bounds = sparse_product(R, AP), coarse_vectors, coarse_bounds
    return [*levels, Level(A)]


def _aggregates(A: Any, diagonal: HostArray, bounds: HostArray) -> HostArray:
    """The aggregate of each unknown, or -1. ``bounds`` are those of the nodes."""
    from xinv_cpu import aggregates

    node_of = np.repeat(np.arange(len(bounds) - 1, dtype=np.uint32), np.diff(bounds))
    graph, labels = (np.empty(len(bounds), np.int64), np.empty(A.nnz, np.uint32)), np.empty(len(bounds) - 1, np.int64)
    scales = reciprocal(np.sqrt(abs(diagonal)))
    aggregates.strong_couplings(csr_arrays(A, A.dtype), scales, bounds, node_of, _STRONG**2, graph)
    aggregates.aggregate(*graph, labels)
    return labels[node_of]


def _tentative(labels: HostArray, vectors: HostArray) -> tuple[Any, HostArray, HostArray]:
    """An orthonormal basis of the vectors on each aggregate, their coefficients in it, and the bounds of the nodes."""
    (size, width), count = vectors.shape, labels.max() + 1
    rows = np.flatnonzero(labels >= 0)
    labels, vectors = labels[rows], vectors[rows]
    summing = scipy.sparse.csc_array((np.ones(len(rows)), labels, np.arange(len(rows) + 1)), (count, len(rows)))
    grams = np.stack([summing @ (vectors[:, [i]].conj() * vectors) for i in range(width)], axis=1)
    squares, axes = np.linalg.eigh(grams) if width > 1 else (grams[:, 0].real, np.ones_like(grams))
    is_kept = squares > _INDEPENDENT * squares[:, -1:]
    lengths = np.sqrt(np.where(is_kept, squares, 1.0))
    values = np.einsum("ij,ijk->ik", vectors, (axes / lengths[:, None, :])[labels])
    columns, is_stored = (np.cumsum(is_kept) - 1).reshape(is_kept.shape).astype(np.int32), is_kept[labels]
    pointers = np.zeros(size + 1, np.int32)
    pointers[rows + 1] = is_stored.sum(axis=1)
    arrays = values[is_stored], columns[labels][is_stored], np.cumsum(pointers, dtype=np.int32)
    coefficients = (axes.conj() * lengths[:, None, :]).transpose(0, 2, 1)[is_kept]
    bounds = np.unique(np.append(0, np.cumsum(is_kept.sum(axis=1))))
    return scipy.sparse.csr_array(arrays, (size, len(coefficients))), coefficients, bounds
