"""CSR arrays on the device, and their transpose."""

from typing import Any, NamedTuple

import cupy
import numpy as np
import scipy.sparse

from xinv_cuda.launcher import Launch, blocks_for, kernel
from xinv_cuda.uploads import upload

_SORTED_AT_ONCE = 1 << 23  # Entries. Sorting takes some 40 bytes for each, so it is done in parts.


class DeviceRows(NamedTuple):
    """A CSR matrix with contiguous arrays and one index type. Entries may be unsorted and repeated."""

    data: cupy.ndarray
    indices: cupy.ndarray
    indptr: cupy.ndarray
    shape: tuple[int, int]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.data.dtype

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + self.indices.nbytes + self.indptr.nbytes

    def extents(self, order: cupy.ndarray | None) -> tuple[cupy.ndarray, cupy.ndarray]:
        """The start and the length of each row, in their own order or another."""
        starts, lengths = self.indptr[:-1], self.indptr[1:] - self.indptr[:-1]
        return (starts, lengths) if order is None else (starts[order], lengths[order])

    def to_scipy(self) -> Any:
        return scipy.sparse.csr_array((self.data.get(), self.indices.get(), self.indptr.get()), shape=self.shape)


def device_rows(data: cupy.ndarray, indices: cupy.ndarray, indptr: cupy.ndarray, shape: tuple[int, int]) -> DeviceRows:
    """Checked CSR arrays on the current device, copied only if they must be."""
    narrow = max(*shape, len(data)) < 2**31 and not (isinstance(indices, cupy.ndarray) and indices.itemsize == 8)
    index = np.int32 if narrow else np.int64
    data, indices, indptr = (
        cupy.ascontiguousarray(array, dtype) if isinstance(array, cupy.ndarray) else upload(array, dtype)
        for array, dtype in ((data, data.dtype), (indices, index), (indptr, index))
    )
    return DeviceRows(data, indices, indptr, shape)


def pointers_for(lengths: cupy.ndarray) -> cupy.ndarray:
    """Where each of some consecutive ranges starts, and where the last ends."""
    pointers = cupy.zeros(len(lengths) + 1, lengths.dtype)
    pointers[1:] = lengths.cumsum()
    return pointers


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


def transposed(rows: DeviceRows, order: cupy.ndarray | None = None) -> DeviceRows:
    """The transpose of ``A[order]``. CuPy's sort is stable, so its entries are in the same order on every run."""
    (height, width), index = rows.shape, rows.indices.dtype
    data, indices = cupy.empty_like(rows.data), cupy.empty_like(rows.indices)
    indptr, (starts, lengths) = pointers_for(column_counts(rows.indices, width)), rows.extents(order)
    cursors, pointers = indptr[:-1].copy(), rows.indptr if order is None else pointers_for(lengths)
    locate, place = (
        kernel("transpose.cu", "locate_entries", index),
        kernel("transpose.cu", "place_entries", data.dtype, index),
    )
    for first in range(0, len(data), _SORTED_AT_ONCE):
        count = min(len(data) - first, _SORTED_AT_ONCE)
        grid, (owners, sources) = (blocks_for(count),), cupy.empty((2, count), index)
        Launch(locate, grid, first, count, height, pointers, starts, owners, sources)()
        columns = rows.indices[first : first + count] if order is None else rows.indices[sources]
        counts = column_counts(columns, width)
        cursors += counts
        ranking = cupy.argsort(columns).astype(np.int64, copy=False), cursors - counts.cumsum()
        Launch(place, grid, count, *ranking, owners, sources, columns, rows.data, indices, data)()
    return DeviceRows(data, indices, indptr.astype(index), (width, height))
