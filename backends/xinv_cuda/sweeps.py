"""Sweeps over the rows of a matrix, with a kernel for each large level, and one for each run of small ones."""

from collections.abc import Callable
from itertools import groupby
from typing import Any

import cupy
import numpy as np

from xinv_cuda.launcher import BLOCK, WARP, kernel
from xinv_cuda.ops import CudaOps
from xinv_cuda.rows import device_rows
from xinv_cuda.uploads import upload
from xinv_portable.types import Schedule, Vector

_SMALL_TURNS = 4  # One block takes a level in this many turns sooner than another kernel would start.


class CudaSweep:
    """Level scheduling, which gives the iterates of the sequential sweep."""

    def __init__(self, schedule: Schedule) -> None:
        rows, self._host_order, self._projects = schedule.rows, schedule.order, schedule.projects
        self._rows = device_rows(rows.data, rows.indices, rows.indptr, rows.shape)
        self._order = upload(schedule.order, self._rows.indices.dtype)
        self._levels, self._sizes = cupy.asarray(schedule.levels, np.int64), np.diff(schedule.levels).tolist()
        self._sub_warp = int(2 ** np.ceil(np.log2(np.clip(rows.nnz / max(rows.shape[0], 1) / 2, 1, WARP))))
        cupy.cuda.get_current_stream().synchronize()  # Other streams may use it.

    def bind(self, ops: CudaOps, weights: Any) -> Callable[[Vector, Vector], Vector]:
        rows, group = self._rows, min(self._sub_warp * ops.lanes, max(WARP, ops.lanes))
        weights = upload(weights[self._host_order], rows.dtype)
        matrix = self._levels, self._order, rows.indptr, rows.indices, rows.data, weights, self._projects
        launches: list[tuple[int, int, int]] = []
        for small, members in groupby(enumerate(self._sizes), lambda level: level[1] * group <= _SMALL_TURNS * BLOCK):
            levels = list(members)
            launches += [(1, levels[0][0], levels[-1][0] + 1)] if small else [(size, i, i + 1) for i, size in levels]
        sweep_levels = kernel("sweeps.cu", "sweep_levels", rows.dtype, ops.dtype, rows.indices.dtype)

        def sweep(b: Vector, z: Vector) -> Vector:
            for size, first, last in launches:
                ops.reduce(sweep_levels, size, (first, last, *matrix, b, z), (), sums=0, group=group)
            return z

        return sweep
