"""Launches the kernels that orthogonalise against a basis, and that extend a cycle of GMRES."""

from collections.abc import Sequence
from typing import Any

import cupy

from xinv_cuda.launcher import BLOCK, WARP, Launch, blocks_for, kernel
from xinv_cuda.symbols import Sum
from xinv_portable.arnoldi import Cycle
from xinv_portable.types import Remainder, Scalar

_TILE = 512  # As in bases.cu.


def orthogonalise(
    ops: Any, basis: cupy.ndarray, duals: cupy.ndarray, count: Scalar, w: cupy.ndarray, share: Scalar
) -> Remainder:
    """The second pass is always launched. Where it is needless, the device gives it no rows."""
    (columns, capacity, length), blocks = basis.shape, blocks_for(len(w), _TILE)
    parts = cupy.empty((columns, capacity, blocks), ops.dtype)
    coefficients, corrections = cupy.empty((2, columns, capacity), ops.dtype)

    def one_pass(count: Scalar, weights: cupy.ndarray, totals: cupy.ndarray | None) -> tuple[Sum, Sum]:
        before = _summed(ops, "inner_products", blocks, (columns, capacity, length, duals, w, parts), [count])
        finishing = capacity, blocks, parts, weights, totals
        _launch(ops, "finish_inner_products", -(-capacity * WARP // BLOCK), finishing, [count], [])
        subtracting = columns, capacity, length, basis, weights, w
        return before, _summed(ops, "subtract_rows", blocks_for(length), subtracting, [count])

    before, between = one_pass(count, coefficients, None)
    _, square = one_pass(ops.where(between <= share * before, count, 0.0), corrections, coefficients)
    return Remainder(w, coefficients, before, between, square)


def extend(ops: Any, cycle: Cycle, place: Scalar, found: Remainder, v: cupy.ndarray, partner: cupy.ndarray) -> Sum:
    """As `Ops.extend`, in place."""
    arguments = *cycle.basis.shape, found.vector, partner, found.coefficients, v, *cycle
    return _summed(ops, "extend_cycle", blocks_for(len(v)), arguments, [place, ops.sqrt(found.square)])


def _summed(ops: Any, name: str, blocks: int, arguments: Sequence[Any], coefficients: Sequence[Scalar]) -> Sum:
    total = ops.new_sum(blocks)
    _launch(ops, name, blocks, arguments, coefficients, [total])
    return total


def _launch(
    ops: Any, name: str, blocks: int, arguments: Sequence[Any], coefficients: Sequence[Scalar], sums: Sequence[Sum]
) -> None:
    function, grid, parts = kernel("bases.cu", name, ops.dtype), (blocks, ops.columns), [total.parts for total in sums]
    ops.submit(lambda *factors: [Launch(function, grid, *arguments, *factors, *parts)], coefficients, sums)
