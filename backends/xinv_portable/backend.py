"""An array library and one of its devices."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import array_api_compat as compat
import numpy as np

from xinv_portable.arrays import to_numpy
from xinv_portable.ops import PortableOps
from xinv_portable.sparse import PaddedRows
from xinv_portable.sweeps import LevelSweep
from xinv_portable.types import Array, Schedule, Storage

_DLPACK_CPU = 1


@dataclass(frozen=True)
class PortableBackend:
    """Runs on any library that follows the array API."""

    xp: Any
    device: Any
    sweeps_in_sequence = False

    def __str__(self) -> str:
        return f"{self.xp.__name__.removeprefix('array_api_compat.')} on {self.device}"

    @property
    def on_host(self) -> bool:
        device = next(iter(getattr(self.device, "device_set", [self.device])))
        return bool(self.xp.empty((1,), device=device).__dlpack_device__()[0] == _DLPACK_CPU)

    def activate(self) -> AbstractContextManager[Any]:
        return nullcontext()

    @property
    def has_double(self) -> bool:
        return not compat.is_jax_namespace(self.xp) or "float64" in self.xp.__array_namespace_info__().dtypes()

    def native_dtype(self, dtype: np.dtype[Any]) -> Any:
        if dtype.char in "dD" and not self.has_double:
            raise TypeError(
                f"the inputs promote to {dtype}, which JAX has turned off: set jax_enable_x64, or cast them"
            )
        return getattr(self.xp, dtype.name)

    def asarray(self, array: Any, dtype: np.dtype[Any]) -> Array:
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

    def sweep(self, schedule: Schedule) -> Any:
        return LevelSweep(schedule)

    def ops(self, dtype: np.dtype[Any], columns: int) -> PortableOps:
        return PortableOps(self, dtype, columns)
