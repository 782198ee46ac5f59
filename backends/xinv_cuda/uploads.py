"""Copies from the host to the device."""

from typing import Any

import cupy
import numpy as np

_PIECE_BYTES = 1 << 24
_STAGED_BYTES = 1 << 20


def upload(array: np.ndarray[Any, Any], dtype: Any) -> cupy.ndarray:
    """A copy on the current device, in order with the current stream.

    `cupy.asarray` stages a whole array in pinned memory, rounded up to a power of two, and its pool then keeps that.
    ``ndarray.set`` pins nothing. Going in pieces also spares a whole copy on the host to convert or gather the entries.
    """
    dtype = np.dtype(dtype)
    if array.size * dtype.itemsize <= _STAGED_BYTES:
        return cupy.asarray(np.asarray(array, dtype))
    if array.flags.f_contiguous and not array.flags.c_contiguous:
        return upload(array.T, dtype).T
    copy = cupy.empty(array.shape, dtype)
    rows = max(_PIECE_BYTES * len(copy) // copy.nbytes, 1)
    for first in range(0, len(copy), rows):
        copy[first : first + rows].set(np.ascontiguousarray(array[first : first + rows], dtype))
    return copy
