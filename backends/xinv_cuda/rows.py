"""CSR arrays on the device, and their transpose."""

from typing import Any, NamedTuple

import cupy
import numpy as np
import scipy.sparse

from xinv_cuda.launcher import Launch, blocks_for, kernel

_SORTED_AT_ONCE = 1 << 23  # Entries. Sorting takes some 30 bytes for each, so it is done in parts.


class DeviceRows(NamedTuple):
    """A CSR matrix with contiguous arrays and one index type. Entries may be unsorted and repeated."""

    data: cupy.ndarray
    indices: cupy.ndarray
    indptr: cupy.ndarray
    shape: tuple[int, int]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.data.dtype

    def to_scipy(self) -> Any:
        return scipy.sparse.csr_array((self.data.get(), self.indices.get(), self.indptr.get()), shape=self.shape)


def device_rows(data: cupy.ndarray, indices: cupy.ndarray, indptr: cupy.ndarray, shape: tuple[int, int]) -> DeviceRows:
    """Checked CSR arrays on the current device, copied only if they must be."""
    narrow = max(*shape, len(data)) < 2**31 and not (isinstance(indices, cupy.ndarray) and indices.itemsize == 8)
    index = np.int32 if narrow else np.int64
    arrays = cupy.asarray(data), cupy.asarray(indices, index), cupy.asarray(indptr, index)
    data, indices, indptr = map(cupy.ascontiguousarray, arrays)
    return DeviceRows(data, indices, indptr, shape)


def column_counts(columns: cupy.ndarray, size: int) -> cupy.ndarray:
    """How often each column occurs."""
    counts = cupy.zeros(size, np.uint64)
    Launch(
        kernel("transpose.cu", "count_columns", columns.dtype),
        (blocks_for(len(columns)),),
        len(columns),
        columns,
        counts,
    )()
    return counts.view(np.int64)


def transposed(rows: DeviceRows) -> DeviceRows:
    """The transpose. CuPy's sort is stable, so its entries are in the same order on every run."""
    height, width = rows.shape
    data, indices, indptr = cupy.empty_like(rows.data), cupy.empty_like(rows.indices), cupy.zeros(width + 1, np.int64)
    indptr[1:] = column_counts(rows.indices, width).cumsum()
    cursors, place = indptr[:-1].copy(), kernel("transpose.cu", "place_entries", data.dtype, indices.dtype)
    for first in range(0, len(data), _SORTED_AT_ONCE):
        columns = rows.indices[first : first + _SORTED_AT_ONCE]
        counts = column_counts(columns, width)
        cursors += counts
        part = first, len(columns), cupy.argsort(columns).astype(np.int64, copy=False), cursors - counts.cumsum()
        Launch(place, (blocks_for(len(columns)),), *part, height, rows.indptr, rows.indices, rows.data, indices, data)()
    return DeviceRows(data, indices, indptr.astype(indices.dtype), (width, height))
