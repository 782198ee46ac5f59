"""Picks the storage for a sparse matrix on the device from its structure, and builds it there."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import cupy

from xinv_cuda.banded import Bands, find_bands
from xinv_cuda.rows import DeviceRows, device_rows, transposed
from xinv_cuda.rowwise import SortedTranspose, packed_rows, plain_rows
from xinv_cuda.scatter import ScatterProduct
from xinv_cuda.segments import launch_shape
from xinv_portable.formats import Format, FormattedMatrix
from xinv_portable.structure import BandLayout, local_order
from xinv_portable.types import Storage

_SMALL = 1 << 18  # Entries below which CSR stays in the second cache, and launching a kernel takes most of the time.
_SHORTEST_SORTED = 24  # Entries in the mean row. Every product permutes a vector, which must be cheap beside them.
_COPIES_TO_PACK = 3.5  # Of the CSR arrays, at the peak of packing both directions.


class _Sorting(NamedTuple):
    """An order for the rows of the matrix, or of its transpose."""

    order: cupy.ndarray
    of_transpose: bool


class CudaMatrix(FormattedMatrix):
    """A checked CSR matrix, on the host or on any device."""

    def __init__(self, rows: Any, storage: Storage) -> None:
        super().__init__(rows.shape)
        self._storage, self._bytes = storage, rows.data.nbytes + rows.indices.nbytes + rows.indptr.nbytes
        if isinstance(rows, DeviceRows) and rows.indptr.device.id != cupy.cuda.runtime.getDevice():
            rows = rows.to_scipy()
        with self._building():
            self._csr = {False: device_rows(rows.data, rows.indices, rows.indptr, rows.shape)}

    def candidates(self, transpose: bool) -> Iterator[Format]:
        found = False
        for build in self._builders(transpose):
            try:
                with self._building():
                    form = build()
            except MemoryError:
                if not found:
                    raise
                continue
            if form is not None:
                found = True
                yield form
                del form

    def _builders(self, transpose: bool) -> Iterator[Callable[[], Format | None]]:
        if self._storage == "lean":
            yield lambda: ScatterProduct(self._csr[False]) if transpose else plain_rows(self._csr[False])
            return
        if self._storage != "cusparse":
            if len(self._csr[False].data) >= (1 if self._storage == "timed" else _SMALL):
                yield lambda: self._bands and Bands(self._bands.transposed() if transpose else self._bands)
                if _COPIES_TO_PACK * self._bytes <= _capacity():
                    yield lambda: _if_room(self._sorted, transpose)
                    yield lambda: _if_room(lambda transpose: packed_rows(self._rows(transpose)), transpose)
            yield lambda: plain_rows(self._rows(transpose))
        yield lambda: self._library(transpose)

    def _library(self, transpose: bool) -> Format | None:
        try:
            from xinv_cuda.cusparse import Cusparse
        except ImportError:
            if self._storage == "cusparse":
                raise
            return None
        return Cusparse(self._rows(transpose))

    def _rows(self, transpose: bool) -> DeviceRows:
        if transpose not in self._csr:
            self._csr[True] = transposed(self._csr[False])
        return self._csr[transpose]

    def _sorted(self, transpose: bool) -> Format | None:
        if self._sorting is None:
            return None
        order, of_transpose = self._sorting
        if transpose == of_transpose:
            return packed_rows(self._rows(transpose), order)
        packed = packed_rows(transposed(self._rows(of_transpose), order))
        return packed and SortedTranspose(packed, order)

    @cached_property
    def _bands(self) -> BandLayout | None:
        return _if_room(find_bands, self._csr[False])

    @cached_property
    def _sorting(self) -> _Sorting | None:
        """The rays of a CSC matrix are our columns. A square matrix may never need its transpose, so that is spared."""
        for transpose in (False, True) if self.shape[0] != self.shape[1] else (False,):
            if len(self._csr[False].data) >= _SHORTEST_SORTED * self.shape[transpose]:
                rows = self._rows(transpose)
                if (order := local_order(cupy, rows, launch_shape(rows)[0])) is not None:
                    return _Sorting(cupy.asarray(order, rows.indices.dtype), transpose)
        return None

    def _release(self) -> None:
        self._csr, self._bands, self._sorting = {}, None, None

    @contextmanager
    def _building(self) -> Iterator[None]:
        try:
            yield
        except MemoryError as error:
            error.add_note(
                f"The matrix needs {self._bytes:,} bytes, and as many again for its transpose unless it is lean."
            )
            raise
        # Other streams and threads may use what was built, with no event to wait for.
        cupy.cuda.get_current_stream().synchronize()


def _if_room(build: Callable[[Any], Any], argument: Any) -> Any:
    """CSR can do without any other format."""
    try:
        return build(argument)
    except MemoryError:
        return None


def _capacity() -> int:
    """Of the card, whatever else it holds just now, so that a matrix gets the same format in every run."""
    total = cupy.cuda.Device().mem_info[1]
    return min(total, cupy.get_default_memory_pool().get_limit() or total)
