"""Products for matrices whose entries lie on a few diagonals, such as stencils."""

import cupy
import numpy as np

from xinv_cuda.launcher import Launch, blocks_for, kernel
from xinv_cuda.ops import CudaOps
from xinv_cuda.rows import DeviceRows
from xinv_portable.structure import BandLayout, band_layout, band_stride, most_diagonals
from xinv_portable.types import Product, Scalar

_REPEATS = 2  # With more stored entries for each diagonal, a row shows that the matrix is not worth reading through.


def find_bands(rows: DeviceRows) -> BandLayout | None:
    """The banded form of a CSR matrix, or None where it would be larger."""
    (height, width), index, most = rows.shape, rows.indices.dtype, most_diagonals(rows)
    grid, pattern, marks = (blocks_for(height),), (height, rows.indptr, rows.indices), cupy.zeros(height + width, bool)
    Launch(kernel("bands.cu", "mark_diagonals", index), grid, *pattern, _REPEATS * most, marks)()
    if marks[0] | (marks.astype(np.int64).sum() > most):  # For count_nonzero, CuPy would compile a kernel of CUB.
        return None
    offsets = cupy.flatnonzero(marks).astype(np.int64) - height
    bands = cupy.zeros((len(offsets), band_stride(height)), rows.dtype)
    fill = kernel("bands.cu", "fill_bands", rows.dtype, index)
    Launch(fill, grid, *pattern, rows.data, len(offsets), offsets, bands.shape[1], bands)()
    return band_layout(cupy, offsets.get(), bands, rows.shape)


class Bands:
    """Reads each value once, and no index."""

    name = "bands"

    def __init__(self, layout: BandLayout) -> None:
        self._layout, self._bands = cupy.asarray(np.array([layout.offsets, layout.starts], np.int64)), layout.values
        self.nbytes = layout.values.nbytes

    def bind(self, ops: CudaOps, conjugate: bool) -> Product:
        multiply = kernel("bands.cu", "band_product", self._bands.dtype, ops.dtype)
        matrix = self._layout.shape[1], self._layout, self._bands, conjugate

        def product(
            a: Scalar, x: cupy.ndarray, b: Scalar, y: cupy.ndarray, partner: cupy.ndarray | None = None
        ) -> tuple[cupy.ndarray, Scalar]:
            arguments = len(y), len(x), *matrix, x, y, partner
            return y, ops.reduce(multiply, len(y), arguments, (ops.while_running(a), b))[0]

        return product
