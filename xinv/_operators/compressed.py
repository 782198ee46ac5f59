"""Any sparse matrix as checked CSR arrays. Kernels trust their indices, and so does SciPy's own conversion code."""

from types import SimpleNamespace
from typing import Any

import array_api_compat as compat
import numpy as np
import scipy.sparse

from xinv._core.checks import as_array, peak, working_dtype
from xinv._core.placement import backend_of, tuned
from xinv._core.protocols import HostArray
from xinv_portable.arrays import any_of, to_cupy, to_numpy

_CSR = scipy.sparse.csr_array, scipy.sparse.csr_matrix


def checked_shape(matrix: Any, name: str) -> tuple[int, int]:
    """Of a plain sparse matrix."""
    if len(matrix.shape) != 2:
        raise ValueError(f"{name} must be 2-D, not of shape {tuple(matrix.shape)}")
    if getattr(matrix, "n_batch", 0) or getattr(matrix, "n_dense", 0) or getattr(matrix, "dense_dim", int)():
        raise TypeError(f"{name} must be a plain sparse matrix, with no batch or dense axes")
    return int(matrix.shape[0]), int(matrix.shape[1])


def compress(matrix: Any, name: str) -> tuple[Any, bool]:
    """A CSR matrix that shares the caller's arrays where it can, and whether it is the transpose."""
    (rows, columns), dtype = checked_shape(matrix, name), working_dtype(matrix.dtype, name)
    if not hasattr(matrix, "tocsr"):
        matrix = _borrowed(matrix)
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
    arrays: tuple[Any, ...] = matrix.data[:count].astype(dtype, copy=False), matrix.indices[:count], matrix.indptr
    if compat.is_cupy_array(matrix.data):
        from xinv_cuda.rows import device_rows

        return device_rows(arrays[0], arrays[1], arrays[2], shape), transposed
    arrays = tuple(map(np.ascontiguousarray, arrays))
    if type(matrix) in _CSR and matrix.indices.dtype == matrix.indptr.dtype and matrix.indices.dtype.char in "il":
        # SciPy's constructor would check again, which takes as long as ten steps of a small solve.
        vars(found := object.__new__(scipy.sparse.csr_array)).update(vars(matrix))
        found.data, found.indices, found.indptr = arrays
        return found, False
    return scipy.sparse.csr_array(arrays, shape=shape), transposed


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
    if any_of(pointers[1:] < pointers[:-1]):
        raise ValueError(f"{name} is malformed: indptr decreases")
    count, stored = int(pointers[-1]), min(len(matrix.indices), len(matrix.data))
    if count > stored:
        raise ValueError(f"{name} is malformed: indptr ends at {count}, but only {stored} entries are stored")
    _check_indices(matrix.indices[:count], minor, name, word)
    return count


def _check_indices(indices: HostArray, size: int, name: str, word: str) -> None:
    if indices.dtype.kind not in "iu":
        raise ValueError(f"{name} is malformed: its {word} indices are {indices.dtype}, not integers")
    # Read as unsigned, a negative index is greater than any other, so one pass finds both faults.
    unsigned, limit = indices.dtype.str.replace("i", "u"), min(size, int(np.iinfo(indices.dtype).max) + 1)
    if len(indices) and int(indices.view(unsigned).max()) >= limit:
        lowest, highest = int(indices.min()), int(indices.max())
        hint = "; are its indices one-based?" if lowest >= 1 and highest == size else ""
        culprit = lowest if lowest < 0 else highest
        raise ValueError(f"{name} is malformed: {word} index {culprit} is outside 0 to {size - 1}{hint}")


def _borrowed(matrix: Any) -> Any:
    """A PyTorch or JAX matrix in a form like SciPy's, still unchecked. Compressed arrays stay on their card."""
    shape, is_torch = tuple(matrix.shape), compat.is_torch_array(matrix)
    if is_torch and str(matrix.layout) == "torch.sparse_csr":
        return _compressed("csr", shape, matrix.values(), matrix.col_indices(), matrix.crow_indices())
    if is_torch and str(matrix.layout) == "torch.sparse_csc":
        return _compressed("csc", shape, matrix.values(), matrix.row_indices(), matrix.ccol_indices())
    if is_torch:
        entries = matrix.detach().to_sparse_coo()
        values, places = to_numpy(entries._values()), to_numpy(entries._indices())
    elif hasattr(matrix, "indptr") and not (hasattr(matrix, "to_bcoo") and _is_padded(matrix)):
        form = "csc" if type(matrix).__name__ == "CSC" else "csr"
        return _compressed(form, shape, matrix.data, matrix.indices, matrix.indptr)
    elif hasattr(matrix, "row"):
        values, places = to_numpy(matrix.data), np.stack([to_numpy(matrix.row), to_numpy(matrix.col)])
    else:
        entries = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        stored = (to_numpy(entries.indices) < shape).all(axis=1)
        values, places = to_numpy(entries.data)[stored], to_numpy(entries.indices)[stored].T
    unchecked = scipy.sparse.coo_array(shape)
    unchecked.data, unchecked.coords = values, tuple(places)
    return unchecked


def _is_padded(matrix: Any) -> bool:
    """JAX pads its batched formats with entries just outside the matrix."""
    return bool((matrix.indices >= matrix.shape[1]).any())


def _compressed(form: str, shape: tuple[int, ...], *arrays: Any) -> Any:
    arrays = tuple(as_array(array, "a part of the matrix") for array in arrays)
    stays = compat.is_cupy_namespace(tuned(backend_of(arrays[0])).xp)
    data, indices, indptr = map(to_cupy if stays else to_numpy, arrays)
    return SimpleNamespace(format=form, shape=shape, data=data, indices=indices, indptr=indptr)
