"""What the array API leaves out."""

from typing import Any

import array_api_compat as compat
import numpy as np

from xinv_portable.types import Array

DLPACK_CPU, DLPACK_CUDA = 1, 2


def to_numpy(array: Any, *, read_only: bool = False) -> np.ndarray[Any, Any]:
    """An array of any library as a NumPy array, sharing memory where it can. JAX shares it only for reading."""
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
        is_narrow = array.dtype.name.startswith(("bfloat", "float8"))  # NumPy itself does not know these.
        return np.array(array, np.float32 if is_narrow else None, copy=None if read_only else True)
    if array.__dlpack_device__()[0] == DLPACK_CUDA:
        return to_cupy(array).get()
    return np.from_dlpack(array, device="cpu")


def to_cupy(array: Any) -> Any:
    """Another library's array on an NVIDIA card, without a copy.

    CuPy names its current stream to the array's owner, who makes that stream wait for the work that is pending.
    """
    import cupy

    if compat.is_torch_array(array):
        array = array.detach().resolve_conj().resolve_neg()
    with cupy.cuda.Device(int(array.__dlpack_device__()[1])):
        return cupy.from_dlpack(array)


def card_of(array: Any) -> int | None:
    """The NVIDIA card that has all of an array, if one does."""
    if isinstance(array, np.ndarray | np.generic) or len(getattr(getattr(array, "sharding", 0), "device_set", ())) > 1:
        return None
    kind, index = array.__dlpack_device__()
    return int(index) if kind == DLPACK_CUDA else None


def device_of(array: Any) -> Any:
    """For a sharded JAX array, all its devices with a whole copy each, which suits work vectors of any length."""
    device = compat.device(array)
    if not (compat.is_jax_array(array) and hasattr(device, "device_set")):
        return device
    if not device.is_fully_addressable:
        raise ValueError("an array is sharded over several processes; gather it first, with process_allgather")
    from jax.sharding import NamedSharding, PartitionSpec

    return NamedSharding(device.mesh, PartitionSpec()) if hasattr(device, "mesh") else min(device.device_set, key=str)


def any_of(truths: Array) -> Array:
    """The array API's ``any``. CuPy would spend seconds compiling a kernel for it, but its ``max`` is prebuilt."""
    xp = compat.array_namespace(truths)
    if not compat.is_cupy_array(truths) or 0 in truths.shape:
        return xp.any(truths)
    return xp.max(xp.ascontiguousarray(truths).view(np.uint8)) > 0


def assign(array: Any, rows: Any, values: Array) -> Array:
    """``array[rows] = values``, in place where the library allows it. The caller rebinds."""
    if compat.is_jax_array(array):
        return array.at[rows].set(values)
    array[(*rows, ...) if isinstance(rows, tuple) else (rows, ...)] = values
    return array
