"""Products with a matrix that is stored row by row: as CSR, or packed."""

from typing import Any

import cupy
import numpy as np

from xinv_cuda.launcher import Launch, kernel
from xinv_cuda.ops import CudaOps
from xinv_cuda.rows import DeviceRows, pointers_for
from xinv_cuda.segments import Chunks, Segments, plan_chunks, segments_of
from xinv_portable.types import Product, Scalar


class Rows:
    """``A x`` by a kernel of ``rows.cu``, which takes the chunks, the pointers and ``entries``."""

    def __init__(
        self, name: str, kernel_name: str, segments: Segments, chunks: Chunks, pointers: Any, entries: tuple[Any, ...]
    ) -> None:
        self.name, self.chunks, self.long_rows = name, chunks, segments.long_rows
        self._kernel_name, self._targets, self._arrays = (
            kernel_name,
            segments.targets,
            (chunks.table, pointers, *entries),
        )
        self.nbytes = sum(array.nbytes for array in (*self._arrays, self._targets) if array is not None)

    def bind(self, ops: CudaOps, conjugate: bool) -> Product:
        (table, threads), blocks, long_rows = self.chunks, len(self.chunks.table), self.long_rows
        multiply = kernel("rows.cu", self._kernel_name, self._arrays[-1].dtype, ops.dtype, table.dtype)
        piece_sums = ops.zeros(long_rows.pieces) if long_rows else None

        def product(
            a: Scalar, x: cupy.ndarray, b: Scalar, y: cupy.ndarray, partner: cupy.ndarray | None = None
        ) -> tuple[cupy.ndarray, Scalar]:
            factors, total, output = (ops.while_running(a), b), ops.new_sum(blocks), (piece_sums, y, partner)
            arguments = *self._arrays, conjugate, x, self._targets, *output
            ops.launch(multiply, blocks, arguments, factors, [total], threads)
            if long_rows:
                pieces = len(long_rows.rows), long_rows.rows, long_rows.first_pieces
                ops.launch(kernel("rows.cu", "join_pieces", ops.dtype), blocks, (*pieces, *output), factors, [total])
            return y, total

        return product


class SortedTranspose:
    """``A.T x`` from the transpose of ``A[order]``, with the permutation that hides that order from the caller."""

    def __init__(self, rows: Rows, order: cupy.ndarray) -> None:
        self.name, self.rows, self._order = f"{rows.name}, sorted", rows, order
        self.nbytes = rows.nbytes + order.nbytes

    def bind(self, ops: CudaOps, conjugate: bool) -> Product:
        order, multiply, picked = self._order, self.rows.bind(ops, conjugate), ops.zeros(len(self._order))
        pick = kernel("rows.cu", "pick_rows", ops.dtype, order.dtype)

        def product(
            a: Scalar, x: cupy.ndarray, b: Scalar, y: cupy.ndarray, partner: cupy.ndarray | None = None
        ) -> tuple[cupy.ndarray, Scalar]:
            ops.reduce(pick, len(order), (len(order), order, x, picked), (), sums=0)
            return multiply(a, picked, b, y, partner)

        return product


def plain_rows(rows: DeviceRows) -> Rows:
    """It uses the CSR arrays in place."""
    segments = segments_of(rows, None)
    pointers = cupy.concatenate([segments.starts, rows.indptr[-1:]]) if segments.long_rows else rows.indptr
    return Rows("CSR", "csr_product", segments, plan_chunks(rows, pointers), pointers, (rows.indices, rows.data))


def packed_rows(rows: DeviceRows, order: cupy.ndarray | None = None) -> Rows | None:
    """A copy with short indices, and the rows stored in any order. None if it would be larger than CSR."""
    segments = segments_of(rows, order)
    pointers = pointers_for((segments.lengths + 1) // 2)
    chunks = plan_chunks(rows, pointers, segments)
    widths = chunks.index_bytes().astype(np.int64)
    words, widest, total = cupy.stack([pointers[-1].astype(np.int64), widths.max(), widths.sum()]).tolist()
    smaller = 2 * words * (rows.data.itemsize + total / len(widths)) < rows.data.nbytes + rows.indices.nbytes
    if widest > 3 or not (smaller or order is not None):
        return None
    high = cupy.empty(words, np.uint16) if widest > 2 else None
    entries = cupy.empty(words, np.uint32), high, cupy.empty(2 * words, rows.dtype)
    source = segments.starts, segments.lengths, rows.indices, rows.data
    pack = kernel("rows.cu", "pack_entries", rows.dtype, pointers.dtype)
    Launch(pack, (len(chunks.table),), chunks.table, pointers, *source, *entries)()
    name = "packed rows" if order is None else "packed rows, sorted"
    return Rows(name, "packed_product", segments, chunks, pointers, entries)
