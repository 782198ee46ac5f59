"""What the array API leaves out."""

from typing import Any

import array_api_compat as compat

from xinv_portable.types import Array


def assign(array: Array, rows: Any, values: Array) -> Array:
    """``array[rows] = values``, in place where the library allows it. The caller rebinds."""
    if compat.is_jax_array(array):
        return array.at[rows].set(values)
    array[rows, ...] = values
    return array
