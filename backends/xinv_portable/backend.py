"""An array library and one of its devices."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import array_api_compat as compat
import numpy as np

from xinv_portable.arrays import DLPACK_CPU, DLPACK_CUDA, to_numpy
from xinv_portable.backprojection import Views, back_project
from xinv_portable.loans import lend
from xinv_portable.ops import PortableOps, TorchOps
from xinv_portable.sparse import PaddedRows
from xinv_portable.sweeps import LevelSweep
from xinv_portable.tracers import is_staging, is_tracer
from xinv_portable.types import Array, Rays, Schedule, Storage


@cache
def _memory_of(xp: Any, device: Any) -> tuple[int, int]:
    """The kind of a device and its index, as DLPack numbers them. Several cards together are of no kind."""
    first, *others = getattr(device, "device_set", [device])
    with PortableBackend(xp, device).activate():
        kind, index = map(int, xp.empty((1,), device=first).__dlpack_device__())
    return (0, 0) if others and kind != DLPACK_CPU else (kind, index)


@dataclass(frozen=True)
class PortableBackend:
    """Runs on any library that follows the array API."""

    xp: Any
    device: Any
    compiles: bool = field(default=False, compare=False)
    """Whether its steps go into a compiled loop, if the library is JAX."""
    sweeps_in_sequence = False
    caller = None

    def __str__(self) -> str:
        return f"{self.xp.__name__.removeprefix('array_api_compat.')} on {self.device}"

    @property
    def on_host(self) -> bool:
        return self._memory[0] == DLPACK_CPU

    @property
    def card(self) -> int | None:
        """The NVIDIA card that it is on, if any."""
        return self._memory[1] if self._memory[0] == DLPACK_CUDA else None

    @property
    def _memory(self) -> tuple[int, int]:
        try:
            return _memory_of(self.xp, self.device)
        except (TypeError, ValueError, RuntimeError):  # DLPack knows no TPU, and a device need not be hashable.
            return 0, 0

    @contextmanager
    def activate(self) -> Iterator[None]:
        """Products keep full precision, where JAX would take TF32, or PyTorch's autocast half precision."""
        with ExitStack() as stack:
            if compat.is_torch_namespace(self.xp):
                import torch

                if torch.amp.is_autocast_available(self.device.type):
                    stack.enter_context(torch.autocast(self.device.type, enabled=False))
            elif compat.is_jax_namespace(self.xp):
                import jax

                stack.enter_context(jax.default_matmul_precision("highest"))
                if is_staging():  # Within jit, work on known arrays is done at once.
                    stack.enter_context(jax.ensure_compile_time_eval())
            yield

    @property
    def has_double(self) -> bool:
        return not compat.is_jax_namespace(self.xp) or self.xp.result_type(float) == np.float64

    def native_dtype(self, dtype: np.dtype[Any]) -> Any:
        if dtype.char in "dD" and not self.has_double:
            raise TypeError(
                f"the inputs promote to {dtype}, which JAX has turned off: set jax_enable_x64, or cast them"
            )
        return getattr(self.xp, dtype.name)

    def asarray(self, array: Any, dtype: np.dtype[Any]) -> Array:
        if is_tracer(array):
            return array.astype(self.native_dtype(dtype))
        if compat.is_cupy_array(array) and array.device.id == self.card:
            with array.device:
                return lend(array.astype(dtype, order="C", copy=False), self.xp, self.device)
        if hasattr(self.device, "mesh") and compat.is_jax_array(array):
            from jax import device_put

            array = device_put(array, self.device)
        if compat.array_namespace(array) is not self.xp or compat.device(array) != self.device:
            # PyTorch takes neither read-only memory nor negative strides.
            array = np.require(to_numpy(array), dtype, ["C", "W"])
            array = array.copy() if min(array.strides, default=0) < 0 else array  # As along an axis of length one.
            return self.xp.asarray(array, dtype=self.native_dtype(dtype), device=self.device)
        if compat.is_torch_array(array):
            array = array.detach()
        return self.xp.astype(array, self.native_dtype(dtype), copy=False)

    def sparse(self, rows: Any, storage: Storage) -> PaddedRows:
        return PaddedRows(rows)

    def rays(self, rays: Rays) -> None:
        """The array API cannot scatter, so their products are left to the host."""

    def sweep(self, schedule: Schedule) -> Any:
        return LevelSweep(schedule)

    def back_project(self, views: Views, filtered: Array) -> Array:
        return back_project(self, views, filtered)

    def ops(self, dtype: np.dtype[Any], columns: int) -> PortableOps:
        if self.compiles and compat.is_jax_namespace(self.xp):
            from xinv_portable.compiled import CompiledOps

            return CompiledOps(self, dtype, columns)
        return (TorchOps if compat.is_torch_namespace(self.xp) else PortableOps)(self, dtype, columns)
