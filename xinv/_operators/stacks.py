"""Operators side by side, or one above another."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.protocols import HostArray, Maps, Ops, Product, Scalar, Vector
from xinv._operators.base import Operator, is_operator_like
from xinv._operators.convert import coerce_tracked


class Stack(Operator):
    """Blocks joined along an axis. Each keeps its own kernel, and works on its part of the long vector."""

    def __init__(self, blocks: list[Operator], axis: int) -> None:
        self._axis = axis
        self._bounds = [0, *accumulate(block.shape[axis] for block in blocks)]
        shape = (self._bounds[-1], blocks[0].shape[1]) if axis == 0 else (blocks[0].shape[0], self._bounds[-1])
        super().__init__(shape, np.result_type(*(block.dtype for block in blocks)), *blocks)

    def _in_graph(self, parts: Sequence[Maps], xp: Any) -> Maps:
        spans = [slice(*ends) for ends in pairwise(self._bounds)]
        parts = parts if self._axis == 0 else [part.flipped() for part in parts]
        maps = Maps(
            lambda x: xp.concat([part.forward(x) for part in parts], axis=0),
            lambda y: sum(part.adjoint(y[span]) for part, span in zip(parts, spans, strict=True)),
        )
        return maps if self._axis == 0 else maps.flipped()

    def entries(self) -> Any:
        join = scipy.sparse.vstack if self._axis == 0 else scipy.sparse.hstack
        return join([block.entries() for block in self._parts], format="csr")

    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        blocks = [block._bind(ops, transpose=transpose, conjugate=conjugate) for block in self._parts]
        bounds = self._bounds

        def distribute(
            a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None
        ) -> tuple[Vector, Scalar]:
            partners = [None] * len(blocks) if partner is None else ops.split(partner, bounds)
            pieces = zip(blocks, ops.split(y, bounds), partners, strict=True)
            parts, sums = zip(*(block(a, x, b, part, other) for block, part, other in pieces), strict=True)
            return ops.join(parts, y), sum(sums[1:], sums[0])

        def collect(a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None) -> tuple[Vector, Scalar]:
            for block, part in zip(blocks, ops.split(x, bounds), strict=True):
                y, total = block(a, part, b, y, partner)
                b = 1.0
            return y, total

        return distribute if (self._axis == 0) != transpose else collect


class BlockDiagonal(Operator):
    """Blocks along the diagonal. Each keeps its own kernel, and works on its parts of both long vectors."""

    def __init__(self, blocks: list[Operator]) -> None:
        self._rows = [0, *accumulate(block.shape[0] for block in blocks)]
        self._columns = [0, *accumulate(block.shape[1] for block in blocks)]
        dtype = np.result_type(*(block.dtype for block in blocks))
        super().__init__((self._rows[-1], self._columns[-1]), dtype, *blocks)

    def entries(self) -> Any:
        return scipy.sparse.csr_array(scipy.sparse.block_diag([block.entries() for block in self._parts]))

    def known_diagonal(self) -> HostArray | None:
        diagonals = [block.known_diagonal() if block.shape[0] == block.shape[1] else None for block in self._parts]
        known = [diagonal for diagonal in diagonals if diagonal is not None]
        return np.concatenate(known) if len(known) == len(diagonals) else None

    def _measure(self, ops: Ops, name: str) -> tuple[float, int]:
        sizes, probes = zip(*(block._measure(ops, name) for block in self._parts), strict=True)
        return max(sizes), max(probes)

    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        blocks = [block._bind(ops, transpose=transpose, conjugate=conjugate) for block in self._parts]
        rows, columns = (self._columns, self._rows) if transpose else (self._rows, self._columns)

        def product(a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None) -> tuple[Vector, Scalar]:
            partners = [None] * len(blocks) if partner is None else ops.split(partner, rows)
            pieces = zip(blocks, ops.split(x, columns), ops.split(y, rows), partners, strict=True)
            parts, sums = zip(*(block(a, part, b, out, other) for block, part, out, other in pieces), strict=True)
            return ops.join(parts, y), sum(sums[1:], sums[0])

        return product


def _stack(blocks: Iterable[Any], axis: int) -> Operator:
    if is_operator_like(blocks) or hasattr(blocks, "shape") or not isinstance(blocks, Iterable):
        raise TypeError(f"blocks must be a list of matrices or operators, not one {type(blocks).__name__}")
    operators = [coerce_tracked(block, f"blocks[{index}]") for index, block in enumerate(blocks)]
    if not operators:
        raise ValueError("blocks is empty")
    common, word = operators[0].shape[1 - axis], ("columns", "rows")[axis]
    for index, operator in enumerate(operators):
        if operator.shape[1 - axis] != common:
            raise ValueError(f"blocks[{index}] has {operator.shape[1 - axis]} {word}, but blocks[0] has {common}")
    return Stack(operators, axis)


def vstack(blocks: Iterable[Any]) -> Operator:
    """Stack matrices or operators one above another, without copying them.

    Parameters
    ----------
    blocks : sequence of matrices or operators
        Anything that `asoperator` takes, all with the same number of columns.

    Returns
    -------
    Operator

    Examples
    --------
    >>> import numpy as np, xinv
    >>> xinv.vstack([np.ones((1, 2)), 3 * xinv.diags([1, 1])]) @ np.array([1.0, 2.0])
    array([3., 3., 6.])
    """
    return _stack(blocks, 0)


def hstack(blocks: Iterable[Any]) -> Operator:
    """Put matrices or operators side by side, without copying them.

    Parameters
    ----------
    blocks : sequence of matrices or operators
        Anything that `asoperator` takes, all with the same number of rows.

    Returns
    -------
    Operator

    Examples
    --------
    >>> import numpy as np, xinv
    >>> xinv.hstack([np.eye(2), np.ones((2, 1))]) @ np.array([1.0, 2.0, 10.0])
    array([11., 12.])
    """
    return _stack(blocks, 1)
