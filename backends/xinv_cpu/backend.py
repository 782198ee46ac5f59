"""NumPy arrays on the tuned kernels."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import array_api_compat.numpy
import numpy as np

from xinv_portable.arrays import to_numpy
from xinv_portable.backprojection import Views
from xinv_portable.types import Array, Rays, Schedule, Storage


@dataclass(frozen=True)
class CpuBackend:
    """The kernels are imported on first use, since Numba takes a while to load."""

    caller: Any = field(default=None, compare=False)
    xp = array_api_compat.numpy
    on_host = True
    has_double = True
    sweeps_in_sequence = True

    def __str__(self) -> str:
        return "numpy on cpu"

    def activate(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def asarray(self, array: Array, dtype: np.dtype[Any]) -> Array:
        # A read-only vector would have the kernels compiled once more.
        return np.asarray(to_numpy(array, read_only=np.ndim(array) > 1), dtype)

    def sparse(self, rows: Any, storage: Storage) -> Any:
        from xinv_cpu.sparse import CpuMatrix

        return CpuMatrix(rows, lean=storage == "lean")

    def rays(self, rays: Rays) -> Any:
        from xinv_cpu.ray_sums import CpuRays

        return CpuRays(rays)

    def sweep(self, schedule: Schedule) -> Any:
        from xinv_cpu.sweeps import CpuSweep

        return CpuSweep(schedule)

    def back_project(self, views: Views, filtered: Array) -> Array:
        from xinv_cpu.backprojection import back_project

        return back_project(views, filtered)

    def ops(self, dtype: np.dtype[Any], columns: int) -> Any:
        from xinv_cpu.ops import CpuOps

        return CpuOps(self, dtype, columns)
