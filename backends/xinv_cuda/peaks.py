"""The largest entries of an array. CuPy would search a few long columns, or a complex array's parts, in one block."""

from typing import Any

import cupy
import numpy as np

from xinv_cuda.launcher import BLOCK, Launch, blocks_for, kernel, lanes_for


def column_peaks(array: cupy.ndarray, columns: int) -> np.ndarray[Any, Any]:
    """The largest real or imaginary part in magnitude of each of so many columns, on the host. NaN if there is one."""
    with array.device:
        entries = array.T if columns == 1 and array.flags.f_contiguous else array
        entries = cupy.ascontiguousarray(entries, array.dtype if array.dtype.char in "fdFD" else np.float64)
        rows, lanes = array.size // columns, lanes_for(columns)
        peaks = cupy.empty((columns, blocks_for(rows, BLOCK // lanes)))
        grid = peaks.shape[1], -(-columns // lanes)
        Launch(kernel("vectors.cu", "peak", entries.dtype), grid, columns, lanes, rows, entries, peaks)()
        return peaks.get().max(axis=1)
