"""Products by cuSPARSE, as a yardstick. Its calls cannot be captured."""

from functools import lru_cache
from typing import Any

import cupy
import numpy as np
from cupy.cuda import runtime
from cupy_backends.cuda.libs import cusparse as library
from cupyx.cusparse import BaseDescriptor, SpMatDescriptor
from cupyx.scipy.sparse import csr_matrix

from xinv_cuda.ops import CudaOps
from xinv_cuda.rows import DeviceRows
from xinv_portable.types import Product

_TYPES = {"f": runtime.CUDA_R_32F, "d": runtime.CUDA_R_64F, "F": runtime.CUDA_C_32F, "D": runtime.CUDA_C_64F}
_VECTORS_KEPT = 16


class Cusparse:
    """``A x`` for CSR arrays."""

    name = "cuSPARSE"

    def __init__(self, rows: DeviceRows) -> None:
        # A copy, since cuSPARSE needs sorted entries and CuPy sorts them in place.
        self._matrix = csr_matrix(rows[:3], shape=rows.shape, copy=True)
        self._matrix.sum_duplicates()
        self.nbytes = rows.nbytes

    def bind(self, ops: CudaOps, conjugate: bool) -> Product:
        matrix = self._matrix.conj() if conjugate else self._matrix
        matrix = matrix if matrix.dtype == ops.dtype else matrix.astype(ops.dtype)
        multiply = _Multiplier(matrix, ops.columns) if matrix.nnz else lambda x, out: out.fill(0)
        return ops.library_product(multiply, matrix.shape[0])


class _Multiplier:
    """Keeps the descriptors and the buffer, which cupyx makes anew for every product."""

    def __init__(self, matrix: Any, columns: int) -> None:
        self._matrix, self._descriptor = matrix, SpMatDescriptor.create(matrix)
        self._one, self._zero = np.ones(1, matrix.dtype), np.zeros(1, matrix.dtype)
        self._buffer: cupy.ndarray | None = None
        self._routine, self._operations = ("spMV", 1) if columns == 1 else ("spMM", 2)
        kind = _TYPES[matrix.dtype.char]
        self._choices = kind, library.CUSPARSE_MV_ALG_DEFAULT if columns == 1 else library.CUSPARSE_MM_ALG_DEFAULT

        @lru_cache(_VECTORS_KEPT)
        def dense(address: int, rows: int) -> Any:
            if columns == 1:
                return BaseDescriptor(library.createDnVec(rows, address, kind), None, library.destroyDnVec)
            described = library.createDnMat(rows, columns, columns, address, kind, library.CUSPARSE_ORDER_ROW)
            return BaseDescriptor(described, None, library.destroyDnMat)

        self._dense = dense

    def __call__(self, x: cupy.ndarray, out: cupy.ndarray) -> None:
        operand, result = (self._dense(vector.data.ptr, len(vector)).desc for vector in (x, out))
        arguments = (
            cupy.cuda.device.get_cusparse_handle(),
            *[library.CUSPARSE_OPERATION_NON_TRANSPOSE] * self._operations,
            *(self._one.ctypes.data, self._descriptor.desc, operand, self._zero.ctypes.data, result),
            *self._choices,
        )
        if self._buffer is None:
            self._buffer = cupy.empty(getattr(library, f"{self._routine}_bufferSize")(*arguments), np.uint8)
            # CuPy 14.2 binds no such function. In cuSPARSE it takes the arguments of the product itself.
            if preprocess := getattr(library, f"{self._routine}_preprocess", None):
                preprocess(*arguments, self._buffer.data.ptr)
        getattr(library, self._routine)(*arguments, self._buffer.data.ptr)
