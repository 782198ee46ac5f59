"""What the array API leaves out."""

from typing import Any

import array_api_compat as compat
import numpy as np

from xinv_portable.types import Array


def to_numpy(array: Any) -> np.ndarray[Any, Any]:
    """An array of any library as a NumPy array, sharing memory where it can."""
    if isinstance(array, np.ndarray):
        return array
    if isinstance(array, np.generic):
        return np.asarray(array)
    if compat.is_torch_array(array):
        is_narrow = array.is_floating_point() and array.element_size() < 4  # NumPy has no bfloat16.
        return (array.float() if is_narrow else array).numpy(force=True)
    if compat.is_cupy_array(array):
        return array.get()
    if compat.is_jax_array(array):
        # A view would be read-only. JAX's bfloat16 is a type that NumPy itself does not know.
        return np.array(array, np.float32 if array.dtype.name.startswith(("bfloat", "float8")) else None)
    return np.from_dlpack(array, device="cpu")


def device_of(array: Any) -> Any:
    """For a sharded JAX array, all its devices with a whole copy each, which suits work vectors of any length."""
    device = compat.device(array)
    if not (compat.is_jax_array(array) and hasattr(device, "device_set")):
        return device
    if not device.is_fully_addressable:
        raise ValueError("an array is sharded over several processes; gather it first, with process_allgather")
    from jax.sharding import NamedSharding, PartitionSpec

    return NamedSharding(device.mesh, PartitionSpec()) if hasattr(device, "mesh") else min(device.device_set, key=str)


def assign(array: Any, rows: Any, values: Array) -> Array:
    """``array[rows] = values``, in place where the library allows it. The caller rebinds."""
    if compat.is_jax_array(array):
        return array.at[rows].set(values)
    array[rows, ...] = values
    return array
