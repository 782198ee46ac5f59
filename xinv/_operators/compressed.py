"""Any sparse matrix as checked CSR arrays. Kernels trust their indices, and so does SciPy's own conversion code."""

from typing import Any

import array_api_compat as compat
import numpy as np
import scipy.sparse

from xinv._core.checks import peak, working_dtype
from xinv._core.protocols import HostArray
from xinv_portable.arrays import to_numpy


def compress(matrix: Any, name: str) -> tuple[Any, bool]:
    """A CSR matrix that shares the caller's arrays where it can, and whether it is the transpose."""
    if len(matrix.shape) != 2:
        raise ValueError(f"{name} must be 2-D, not of shape {tuple(matrix.shape)}")
    dtype = working_dtype(matrix.dtype, name)
    if not hasattr(matrix, "tocsr"):
        matrix = _to_scipy(matrix, name)
    rows, columns = matrix.shape
    if matrix.format == "coo":
        if not len(matrix.row) == len(matrix.col) == len(matrix.data):
            raise ValueError(f"{name} is malformed: its row, col and data differ in length")
        _check_indices(matrix.row, rows, name, "row")
        _check_indices(matrix.col, columns, name, "column")
        # Convert first, since repeated entries are summed, and small integers would overflow.
        matrix = type(matrix)((matrix.data.astype(dtype, copy=False), (matrix.row, matrix.col)), shape=matrix.shape)
    elif matrix.format == "bsr":
        _check_compressed(matrix, rows // matrix.blocksize[0], columns // matrix.blocksize[1], name, "block")
    if matrix.format not in ("csr", "csc"):
        matrix = matrix.tocsr()
    transposed = matrix.format == "csc"
    shape = (columns, rows) if transposed else (rows, columns)
    count = _check_compressed(matrix, *shape, name, "row" if transposed else "column")
    arrays = matrix.data[:count].astype(dtype, copy=False), matrix.indices[:count], matrix.indptr
    if compat.is_cupy_array(matrix.data):
        from xinv_cuda.rows import device_rows

        return device_rows(*arrays, shape), transposed
    return scipy.sparse.csr_array(tuple(map(np.ascontiguousarray, arrays)), shape=shape), transposed


def on_host(rows: Any) -> Any:
    """A matrix from `compress` as SciPy's."""
    return rows if scipy.sparse.issparse(rows) else rows.to_scipy()


def finite_entries(rows: Any, transposed: bool, name: str) -> float:
    """The largest entry of a matrix from `compress`, which must be finite."""
    largest = float(peak(rows.data))
    if not np.isfinite(largest):
        values = to_numpy(rows.data)
        first = np.flatnonzero(~np.isfinite(values))[0]
        place = int(np.searchsorted(to_numpy(rows.indptr), first, "right")) - 1, int(rows.indices[first])
        row, column = place[::-1] if transposed else place
        raise ValueError(f"{name} must be finite, but {name}[{row}, {column}] is {values[first]}")
    return largest


def _check_compressed(matrix: Any, major: int, minor: int, name: str, word: str) -> int:
    pointers = matrix.indptr
    if pointers.shape != (major + 1,) or pointers.dtype.kind not in "iu":
        raise ValueError(
            f"{name} is malformed: indptr must be {major + 1} integers, not {pointers.size} of {pointers.dtype}"
        )
    if (first := int(pointers[0])) != 0:
        raise ValueError(f"{name} is malformed: indptr starts at {first}, not 0; are its indices one-based?")
    if (pointers[1:] < pointers[:-1]).any():
        raise ValueError(f"{name} is malformed: indptr decreases")
    count, stored = int(pointers[-1]), min(len(matrix.indices), len(matrix.data))
    if count > stored:
        raise ValueError(f"{name} is malformed: indptr ends at {count}, but only {stored} entries are stored")
    _check_indices(matrix.indices[:count], minor, name, word)
    return count


def _check_indices(indices: HostArray, size: int, name: str, word: str) -> None:
    if indices.dtype.kind not in "iu":
        raise ValueError(f"{name} is malformed: its {word} indices are {indices.dtype}, not integers")
    if len(indices):
        lowest, highest = int(indices.min()), int(indices.max())
        if lowest < 0 or highest >= size:
            hint = "; are its indices one-based?" if lowest >= 1 and highest == size else ""
            culprit = lowest if lowest < 0 else highest
            raise ValueError(f"{name} is malformed: {word} index {culprit} is outside 0 to {size - 1}{hint}")


def _to_scipy(matrix: Any, name: str) -> Any:
    """A PyTorch or JAX matrix as SciPy's COO, still unchecked."""
    shape = tuple(matrix.shape)
    if compat.is_torch_array(matrix) and matrix.dense_dim() == 0:
        if str(matrix.layout) == "torch.sparse_csr":
            unchecked = scipy.sparse.csr_array(shape)
            parts = matrix.values(), matrix.col_indices(), matrix.crow_indices()
            unchecked.data, unchecked.indices, unchecked.indptr = map(to_numpy, parts)
            return unchecked
        entries = matrix.detach().to_sparse_coo()
        values, places = to_numpy(entries._values()), to_numpy(entries._indices())
    elif hasattr(matrix, "nse") and not hasattr(matrix, "n_batch"):  # JAX's plain CSR, CSC and COO.
        if hasattr(matrix, "indptr"):
            unchecked = (scipy.sparse.csc_array if type(matrix).__name__ == "CSC" else scipy.sparse.csr_array)(shape)
            unchecked.indices, unchecked.indptr = to_numpy(matrix.indices), to_numpy(matrix.indptr)
            unchecked.data = to_numpy(matrix.data)
            return unchecked
        values, places = to_numpy(matrix.data), np.stack([to_numpy(matrix.row), to_numpy(matrix.col)])
    elif getattr(matrix, "n_batch", None) == 0 and matrix.n_dense == 0:
        entries = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        # JAX pads with entries just outside the matrix.
        stored = (to_numpy(entries.indices) < shape).all(axis=1)
        values, places = to_numpy(entries.data)[stored], to_numpy(entries.indices)[stored].T
    else:
        raise TypeError(f"{name} must be a plain sparse matrix, with no batch or dense axes")
    unchecked = scipy.sparse.coo_array(shape)
    unchecked.data, unchecked.coords = values, tuple(places)
    return unchecked
