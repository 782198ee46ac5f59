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
        return array.numpy(force=True)
    if compat.is_cupy_array(array):
        return array.get()
    if compat.is_jax_array(array):
        return np.array(array)  # A view would be read-only.
    return np.from_dlpack(array, device="cpu")


def assign(array: Any, rows: Any, values: Array) -> Array:
    """``array[rows] = values``, in place where the library allows it. The caller rebinds."""
    if compat.is_jax_array(array):
        return array.at[rows].set(values)
    array[rows, ...] = values
    return array
