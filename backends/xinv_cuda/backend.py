"""CuPy arrays on one GPU."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import array_api_compat.cupy
import cupy
import numpy as np

from xinv_cuda.ops import CudaOps
from xinv_cuda.rays import CudaRays
from xinv_cuda.sparse import CudaMatrix
from xinv_cuda.sweeps import CudaSweep
from xinv_cuda.uploads import upload
from xinv_portable.arrays import card_of, to_cupy, to_numpy
from xinv_portable.backprojection import Views, back_project
from xinv_portable.loans import wait_for_borrowers
from xinv_portable.types import Array, Rays, Schedule, Storage

_active_card: ContextVar[int | None] = ContextVar("active_card", default=None)


def is_of_the_card(error: MemoryError) -> bool:
    """Thrust's sorts turn CuPy's own error into a plain one, which has only the words of C++."""
    return isinstance(error, cupy.cuda.memory.OutOfMemoryError) or "bad_alloc" in str(error)


@dataclass(frozen=True)
class CudaBackend:
    """All work goes on the calling thread's current stream for the device, so it is ordered with the caller's own."""

    device: int
    caller: Any = field(default=None, compare=False)
    xp = array_api_compat.cupy
    on_host = False
    has_double = True
    sweeps_in_sequence = False

    def __str__(self) -> str:
        return f"cupy on cuda:{self.device}"

    @contextmanager
    def activate(self) -> Iterator[None]:
        if _active_card.get() == self.device == cupy.cuda.runtime.getDevice():
            yield
            return
        token = _active_card.set(self.device)
        try:
            with cupy.cuda.Device(self.device):
                wait_for_borrowers(self.device)
                yield
        except MemoryError as error:
            if not is_of_the_card(error):
                raise
            details = " ".join([str(error), *getattr(error, "__notes__", ())])
            raise MemoryError(
                f"GPU {self.device} has too little memory. {details} "
                "Try xinv.asoperator(A, lean=True), which stores no transpose, or single precision, or device='cpu'."
            ) from None
        finally:
            _active_card.reset(token)

    def asarray(self, array: Array, dtype: np.dtype[Any]) -> Array:
        with self.activate():
            if isinstance(array, cupy.ndarray) and array.device.id == self.device:
                return array.astype(dtype, copy=False)
            if not isinstance(array, cupy.ndarray) and card_of(array) == self.device:
                return to_cupy(array).astype(dtype, copy=False)
            return upload(to_numpy(array), dtype)

    def sparse(self, rows: Any, storage: Storage) -> CudaMatrix:
        return CudaMatrix(rows, storage)

    def rays(self, rays: Rays) -> CudaRays:
        return CudaRays(rays)

    def sweep(self, schedule: Schedule) -> Any:
        return CudaSweep(schedule)

    def back_project(self, views: Views, filtered: Array) -> Array:
        return back_project(self, views, filtered)

    def ops(self, dtype: np.dtype[Any], columns: int) -> CudaOps:
        return CudaOps(self, dtype, columns)
