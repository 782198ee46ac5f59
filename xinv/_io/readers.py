"""Matrices and vectors from files, recognised by their content."""

import os
from typing import IO, Any

import numpy as np
import scipy.sparse

from xinv._core.checks import working_dtype
from xinv._core.protocols import HostArray
from xinv._io.harwell_boeing import is_harwell_boeing, parse_harwell_boeing
from xinv._io.limits import check_dimensions
from xinv._io.matrix_market import is_matrix_market, parse_matrix_market
from xinv._io.numpy_files import read_npy, read_npz
from xinv._io.streams import Path, opened, plain_text, size_of, starts_with
from xinv._io.tables import Table


def read_matrix(path: Path) -> Any:
    r"""Read a matrix from Matrix Market, Harwell- or Rutherford-Boeing, ``.npz``, ``.npy`` or text columns, or gzip.

    Parameters
    ----------
    path : str or path
        The file. Its format is told from its content.

    Returns
    -------
    scipy.sparse array or numpy.ndarray
        Sparse where the file is. Repeated entries are summed, and a symmetric file gives both triangles.

    Raises
    ------
    ValueError
        For a malformed file, naming the file, the line and the cause.

    Examples
    --------
    >>> import pathlib, tempfile, xinv
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "A.mtx")
    ...     _ = path.write_text("%%MatrixMarket matrix coordinate real symmetric\n2 2 1\n2 1 2.5\n")
    ...     xinv.read_matrix(path).toarray()
    array([[0. , 2.5],
           [2.5, 0. ]])
    """
    matrix = _read(path, vectors=False)
    if matrix.ndim != 2:
        raise ValueError(f"{path}: expected a matrix, but it holds an array of shape {matrix.shape}")
    return matrix


def read_vector(path: Path) -> HostArray:
    """Read a vector, or several as columns, from any file that `read_matrix` reads.

    Parameters
    ----------
    path : str or path
        The file. Of a Harwell-Boeing file that carries right-hand sides, those are read.

    Returns
    -------
    numpy.ndarray
        1-D where the file holds one row or one column, and otherwise 2-D.

    Examples
    --------
    >>> import pathlib, tempfile, numpy as np, xinv
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(path := pathlib.Path(folder, "b.npy"), [[1.0], [2.0]])
    ...     xinv.read_vector(path)
    array([1., 2.])
    """
    vectors = _read(path, vectors=True)
    if vectors.ndim not in (1, 2):
        raise ValueError(f"{path}: expected a vector, but it holds an array of shape {vectors.shape}")
    if scipy.sparse.issparse(vectors):
        check_dimensions((vectors.shape[0] * vectors.shape[1],), f"{path}, as dense vectors")
        vectors = vectors.toarray()
    return np.ravel(vectors) if 1 in vectors.shape else vectors


def _read(path: Path, *, vectors: bool) -> Any:
    with opened(path) as stream:
        content = _read_stream(stream, os.fspath(path), vectors)
    try:
        return content.astype(working_dtype(content.dtype, f"{path}: the array"), copy=False)
    except TypeError as error:
        raise ValueError(str(error)) from None


def _read_stream(stream: IO[bytes], path: str, vectors: bool) -> Any:
    if starts_with(stream, b"PK\x03\x04", b"PK\x05\x06"):
        return read_npz(stream, path)
    if starts_with(stream, b"\x93NUMPY"):
        return read_npy(stream, size_of(stream), path)
    text = plain_text(stream, path)
    if is_matrix_market(text):
        return parse_matrix_market(text, path)
    if is_harwell_boeing(text):
        return parse_harwell_boeing(text, path, vectors=vectors)
    table = Table(text, path)
    if not vectors:
        table.refuse_coordinates()
    return table.numbers(range(table.width))
