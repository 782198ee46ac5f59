"""The dense Gram matrices of an operator that has entries. No large dense copy of it is made."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from xinv._core.protocols import Array
from xinv._operators.binding import BoundOperator
from xinv._operators.host_matrices import sparse_product

_PIECE = 1 << 22  # Entries of a dense part.
_DENSE_PAIR = 0.03  # Each is for one product of two entries, in entries of a sparse product.
_SPARSE_PAIR = 3.0
_DENSE_COPY = 4.0  # For each entry, zero or not.


def has_gram(A: BoundOperator) -> bool:
    """Whether its entries are where its products run."""
    is_on_host = A.ops.backend.on_host and A.local.has_entries_on_host()
    return A.has_entries and (is_on_host or A.local.dense_array() is not None)


def gram_cost(A: BoundOperator) -> float:
    """That of the Gram matrix of the shorter side, in entries of a sparse product."""
    return min(_dense_cost(A), _sparse_cost(A))


def gram_of_columns(A: BoundOperator) -> Array:
    """``A' A``."""
    space = A.domain
    if _sparse_cost(A) < _dense_cost(A):
        entries = A.entries()
        return space.array(sparse_product(entries.T.conj().tocsr(), entries).toarray())
    total: Any = 0
    for rows, piece in _pieces(A, axis=0):
        if A.row_factors is not None:
            piece = A.row_factors[rows][:, None] * piece
        total = total + space.adjoint_of(piece) @ piece
    return total * _unit(A) ** 2


def gram_of_rows(A: BoundOperator, C: BoundOperator | None = None) -> Array:
    """``A C A'``, for a Hermitian C that is by default the identity."""
    space = A.domain
    if C is None and _sparse_cost(A) < _dense_cost(A):
        entries = A.entries()
        return space.array(sparse_product(entries, entries.T.conj().tocsr()).toarray())
    if C is None:
        total: Any = sum(piece @ space.adjoint_of(piece) for _, piece in _pieces(A, axis=1)) * _unit(A) ** 2
        return total if A.row_factors is None else A.row_factors[:, None] * total * A.row_factors
    blocks = []
    for _, piece in _pieces(A, axis=0, most=max(_PIECE, 64 * A.shape[1])):
        blocks.append(A.forward(C.forward(space.adjoint_of(piece))))
        A.counter.add(-piece.shape[0])  # Forming a Gram matrix counts as no products, however it is done.
    total = space.xp.concat(blocks, axis=1) * _unit(A)
    total = total if A.row_factors is None else total * A.row_factors
    return (total + space.adjoint_of(total)) / 2


def _is_scaled_late(A: BoundOperator) -> bool:
    """Whether the squares of the caller's own entries stay in range, so that these need no scaled copy."""
    return abs(A.exponent) < np.finfo(A.ops.dtype).maxexp // 4


def _unit(A: BoundOperator) -> float:
    """The factor that the pieces lack."""
    return math.ldexp(1.0, -A.exponent) if _is_scaled_late(A) else 1.0


def _pieces(A: BoundOperator, axis: int, most: float | None = None) -> Iterator[tuple[slice, Array]]:
    """Dense blocks of the rows or the columns, without the factors on the rows. One that needs no copy is whole."""
    array = A.local.dense_array()
    needs_copy = A.local.dtype != A.ops.dtype or (axis == 0 and A.row_factors is not None) or not _is_scaled_late(A)
    if most is None:
        most = _PIECE if array is None or needs_copy else math.prod(A.shape)
    matrix = array
    if array is None:
        matrix = A.local.entries() if axis == 0 else A.local.entries().tocsc()
    width = max(int(most // A.shape[1 - axis]), 1)
    for first in range(0, A.shape[axis], width):
        span = slice(first, min(first + width, A.shape[axis]))
        part: Any = matrix[span, :] if axis == 0 else matrix[:, span]  # type: ignore[index]
        piece = A.domain.array(part.toarray() if array is None else part)
        yield span, piece if _is_scaled_late(A) else piece * math.ldexp(1.0, -A.exponent)


def _dense_cost(A: BoundOperator) -> float:
    copying = 0.0 if A.local.dense_array() is not None else _DENSE_COPY
    return math.prod(A.shape) * (_DENSE_PAIR * min(A.shape) * (4 if A.ops.dtype.kind == "c" else 1) + copying)


def _sparse_cost(A: BoundOperator) -> float:
    if A.local.dense_array() is not None:
        return math.inf
    entries = A.local.entries_when_formed()
    return _SPARSE_PAIR * entries**2 / max(A.shape) + 20 * entries + _DENSE_COPY * min(A.shape) ** 2
