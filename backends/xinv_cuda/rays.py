"""Products with rays that store no matrix."""

import math

import cupy
import numpy as np

from xinv_cuda.launcher import WARP, Launch, blocks_for, kernel
from xinv_cuda.ops import CudaOps
from xinv_cuda.uploads import upload
from xinv_portable.types import Product, Rays, Scalar


class CudaRays:
    """The product takes two launches, and the adjoint five."""

    def __init__(self, rays: Rays) -> None:
        rows = np.array([rays.lines(axis) if count else 0 for axis, count in enumerate(np.diff(rays.groups))])
        self._rows, self._places, self._count = int(rows.sum()), int(rows @ (rays.shape + 2)), len(rays.cells)
        settings = rays.shift, rays.is_even, rays.rates.shape[1] - 1, rays.edges.shape[1], rays.buckets.shape[1]
        layout = [*rays.shape, *settings, *rays.groups, 0, *np.cumsum(rows), 0, *np.cumsum(rows * (rays.shape + 2))]
        arrays = (
            np.array(layout, np.int64),
            rays.walls,
            rays.edges,
            rays.buckets,
            rays.positions,
            rays.rates,
            rays.cells,
        )
        self._rays = tuple(upload(array, array.dtype) for array in arrays)
        self._capacity, self._columns, self._cells = math.frexp(rays.capacity)[1], None, None
        if len(rays.columns):
            cells, used = np.full(len(rays.columns), -1), np.flatnonzero(rays.columns >= 0)
            cells[rays.columns[used]] = used
            self._columns, self._cells = upload(rays.columns, np.int64), upload(cells, np.int64)

    def bind(self, ops: CudaOps, *, transpose: bool, conjugate: bool) -> Product:
        parts = 2 if ops.dtype.kind == "c" else 1
        return self._adjoint(ops, parts) if transpose else self._forward(ops, parts)

    def _forward(self, ops: CudaOps, parts: int) -> Product:
        tables, group = cupy.empty(self._places * ops.columns * parts), max(WARP, ops.lanes)
        fill, gather = (kernel("rays.cu", name, ops.dtype) for name in ("fill_tables", "ray_product"))

        def product(
            a: Scalar, x: cupy.ndarray, b: Scalar, y: cupy.ndarray, partner: cupy.ndarray | None = None
        ) -> tuple[cupy.ndarray, Scalar]:
            a = ops.while_running(a)
            ops.reduce(fill, self._rows, (*self._rays[:2], self._columns, x, tables), (a,), sums=0, group=group)
            return y, ops.reduce(gather, self._count, (*self._rays, tables, y, partner), (a, b))[0]

        return product

    def _adjoint(self, ops: CudaOps, parts: int) -> Product:
        scratch, group = cupy.empty(ops.columns * (1 + self._places * parts), np.uint64), max(WARP, ops.lanes)
        peaks, tables = scratch[: ops.columns], scratch[ops.columns :]
        clear = Launch(kernel("scatter.cu", "clear", np.uint64), (blocks_for(len(scratch)),), len(scratch), scratch)
        spread, collect = (kernel("rays.cu", name, ops.dtype) for name in ("spread_rays", "collect_cells"))
        add_up = kernel("rays.cu", "sum_tables", np.uint64)

        def product(
            a: Scalar, x: cupy.ndarray, b: Scalar, y: cupy.ndarray, partner: cupy.ndarray | None = None
        ) -> tuple[cupy.ndarray, Scalar]:
            a = ops.while_running(a)
            ops.submit(lambda: [clear])
            ops.reduce(kernel("scatter.cu", "vector_peaks", ops.dtype), len(x), (len(x), x, peaks), (), sums=0)
            ops.reduce(spread, self._count, (*self._rays, self._capacity, x, peaks, tables), (a,), sums=0)
            ops.reduce(add_up, self._rows, (parts, self._rays[0], tables), (), sums=0, group=group)
            arguments = len(y), *self._rays[:2], self._cells, self._capacity, peaks, tables, y, partner
            return y, ops.reduce(collect, len(y), arguments, (a, b))[0]

        return product
