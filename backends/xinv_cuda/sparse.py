"""A sparse matrix on the device."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cupy

from xinv_cuda.ops import CudaOps
from xinv_cuda.products import CusparseProduct, RowProduct, ScatterProduct
from xinv_cuda.rows import DeviceRows, device_rows, transposed
from xinv_portable.types import Product, Storage


class CudaMatrix:
    """Uses the caller's CSR arrays where they are on the device already. The transpose is built when first needed."""

    def __init__(self, rows: Any, storage: Storage) -> None:
        self._storage = storage
        self._bytes = rows.data.nbytes + rows.indices.nbytes + rows.indptr.nbytes
        self.forms: dict[bool, RowProduct | ScatterProduct | CusparseProduct] = {}
        if isinstance(rows, DeviceRows) and rows.indptr.device.id != cupy.cuda.runtime.getDevice():
            rows = rows.to_scipy()
        with self._building():
            self.rows = device_rows(rows.data, rows.indices, rows.indptr, rows.shape)

    def prepare(self) -> None:
        for transpose in (False, True):
            self._form(transpose)

    def bind(self, ops: CudaOps, *, transpose: bool, conjugate: bool) -> Product:
        return self._form(transpose).bind(ops, conjugate)

    def _form(self, transpose: bool) -> RowProduct | ScatterProduct | CusparseProduct:
        if transpose not in self.forms:
            with self._building():
                if transpose and self._storage == "lean":
                    form: RowProduct | ScatterProduct | CusparseProduct = ScatterProduct(self.rows)
                else:
                    kind = CusparseProduct if self._storage == "cusparse" else RowProduct
                    form = kind(transposed(self.rows) if transpose else self.rows)
            self.forms[transpose] = form
        return self.forms[transpose]

    @contextmanager
    def _building(self) -> Iterator[None]:
        try:
            yield
        except cupy.cuda.memory.OutOfMemoryError as error:
            error.add_note(
                f"The matrix needs {self._bytes:,} bytes, and as many again for its transpose unless it is lean."
            )
            raise
        # Other streams and threads may use what was built, with no event to wait for.
        cupy.cuda.get_current_stream().synchronize()
