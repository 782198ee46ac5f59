"""The three ways to multiply by a sparse matrix on the device."""

from typing import Any

import cupy
import numpy as np

from xinv_cuda.launcher import WARP, Launch, blocks_for, kernel
from xinv_cuda.ops import CudaOps
from xinv_cuda.rows import DeviceRows, column_counts
from xinv_portable.types import Product, Scalar

_LONGEST_TURNS = 128  # A row is split where each of its lanes would take more entries than this.
_SHORTEST_PIECE = 256
_SCATTER_RUN = 16  # As in scatter.cu.


def sub_warp_for(row_length: float) -> int:
    """The lanes for rows of this mean length, so that each takes one or two entries."""
    return int(2 ** np.ceil(np.log2(np.clip(row_length / 2, 1, WARP))))


class RowProduct:
    """``A x``, with a sub-warp for each row."""

    def __init__(self, rows: DeviceRows) -> None:
        self.rows = rows
        lengths = rows.indptr[1:] - rows.indptr[:-1]
        sizes = [cupy.minimum(lengths, WARP * _LONGEST_TURNS).sum(), lengths.max() if len(lengths) else lengths.sum()]
        total, longest = cupy.stack([size.astype(np.int64) for size in sizes]).tolist()
        self.sub_warp = sub_warp_for(total / max(len(lengths), 1))
        self._longest = self.sub_warp * _LONGEST_TURNS
        self._long_rows = cupy.empty(0, np.int64)
        self._bounds = self._first_pieces = None
        self.pieces = 0
        if longest > self._longest:
            self._long_rows = cupy.flatnonzero(lengths > self._longest).astype(np.int64, copy=False)
            self._split(*(rows.indptr[self._long_rows + side].get().astype(np.int64) for side in (0, 1)))

    def _split(self, starts: Any, ends: Any) -> None:
        """Cut the long rows so that a warp summing a piece takes as many turns as the sub-warp summing the pieces."""
        sizes = np.maximum(np.sqrt((ends - starts) * WARP / self.sub_warp).astype(np.int64), _SHORTEST_PIECE)
        counts = -(-(ends - starts) // sizes)
        first_pieces, owners = np.concatenate([[0], counts.cumsum()]), np.repeat(np.arange(len(counts)), counts)
        lows = starts[owners] + (np.arange(len(owners)) - first_pieces[owners]) * sizes[owners]
        self._bounds = cupy.asarray(np.stack([lows, np.minimum(lows + sizes[owners], ends[owners])], axis=1))
        self._first_pieces, self.pieces = cupy.asarray(first_pieces), len(owners)

    def bind(self, ops: CudaOps, conjugate: bool) -> Product:
        rows, warp = self.rows, max(WARP, ops.lanes)
        types, entries = (rows.dtype, ops.dtype, rows.indices.dtype), (rows.indices, rows.data, conjugate)
        piece_sums = ops.zeros(self.pieces)
        split = self._longest, len(self._long_rows), self._long_rows, self._first_pieces, piece_sums

        def product(
            a: Scalar, x: cupy.ndarray, b: Scalar, y: cupy.ndarray, partner: cupy.ndarray | None = None
        ) -> tuple[cupy.ndarray, Scalar]:
            a = ops.while_running(a)
            if self.pieces:
                pieces = self.pieces, self._bounds, *entries, x, piece_sums
                ops.reduce(kernel("csr.cu", "long_row_pieces", *types), self.pieces, pieces, (a,), sums=0, group=warp)
            arguments, group = (
                (len(y), rows.indptr, *entries, *split, x, y, partner),
                min(self.sub_warp * ops.lanes, warp),
            )
            return y, ops.reduce(kernel("csr.cu", "csr_product", *types), len(y), arguments, (a, b), group=group)[0]

        return product


class ScatterProduct:
    """``A.T x`` from the rows of A, by integer atomics."""

    def __init__(self, rows: DeviceRows) -> None:
        self.rows = rows
        peaks, entries = cupy.zeros(rows.shape[1], np.uint64), len(rows.data)
        find = kernel("scatter.cu", "column_peaks", rows.dtype, rows.indices.dtype)
        Launch(find, (blocks_for(entries),), entries, rows.indices, rows.data, peaks)()
        bounds = peaks.view(np.float64)
        bounds *= column_counts(rows.indices, rows.shape[1])
        self._exponents = cupy.frexp(bounds)[1].astype(np.int32, copy=False)

    def bind(self, ops: CudaOps, conjugate: bool) -> Product:
        rows, group = self.rows, max(WARP, ops.lanes)
        scratch = cupy.empty(ops.columns * (1 + rows.shape[1] * (2 if ops.dtype.kind == "c" else 1)), np.uint64)
        peaks, totals = scratch[: ops.columns], scratch[ops.columns :]
        clear = Launch(kernel("scatter.cu", "clear", np.uint64), (blocks_for(len(scratch)),), len(scratch), scratch)
        scatter = kernel("scatter.cu", "scatter_terms", rows.dtype, ops.dtype, rows.indices.dtype)
        runs = -(-len(rows.data) // (_SCATTER_RUN * group // ops.lanes))

        def product(
            a: Scalar, x: cupy.ndarray, b: Scalar, y: cupy.ndarray, partner: cupy.ndarray | None = None
        ) -> tuple[cupy.ndarray, Scalar]:
            a = ops.while_running(a)
            ops.submit(lambda: [clear])
            ops.reduce(kernel("scatter.cu", "vector_peaks", ops.dtype), len(x), (len(x), x, peaks), (), sums=0)
            terms = len(x), rows.indptr, rows.indices, rows.data, conjugate, self._exponents, x, peaks, totals
            ops.reduce(scatter, runs, terms, (a,), sums=0, group=group)
            arguments = len(y), self._exponents, peaks, totals, y, partner
            return y, ops.reduce(kernel("scatter.cu", "collect_terms", ops.dtype), len(y), arguments, (a, b))[0]

        return product


class CusparseProduct:
    """``A x`` by cuSPARSE, as a yardstick. Its calls cannot be captured."""

    def __init__(self, rows: DeviceRows) -> None:
        from cupyx.scipy.sparse import csr_matrix

        # A copy, since cuSPARSE needs sorted entries and CuPy sorts them in place.
        self._matrix = csr_matrix(rows[:3], shape=rows.shape, copy=True)
        self._matrix.sum_duplicates()

    def bind(self, ops: CudaOps, conjugate: bool) -> Product:
        matrix = self._matrix.conj() if conjugate else self._matrix
        matrix = matrix if matrix.dtype == ops.dtype else matrix.astype(ops.dtype)
        return ops.function(lambda x: matrix @ x, matrix.shape[0])
