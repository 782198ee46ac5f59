"""The transposed product without a stored transpose."""

import cupy
import numpy as np

from xinv_cuda.launcher import WARP, Launch, blocks_for, kernel
from xinv_cuda.ops import CudaOps
from xinv_cuda.rows import DeviceRows, column_counts
from xinv_portable.types import Product, Scalar

_SCATTER_RUN = 16  # As in scatter.cu.


class ScatterProduct:
    """``A.T x`` from the rows of A, by integer atomics."""

    name = "scattered rows"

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
