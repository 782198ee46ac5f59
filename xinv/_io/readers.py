"""Matrices and vectors from files, recognised by their content."""

import os
from collections.abc import Iterable
from typing import IO, Any

import numpy as np
import scipy.sparse

from xinv._core.checks import whole_number, working_dtype
from xinv._core.protocols import HostArray
from xinv._io.dense_text import parse_columns
from xinv._io.doubts import Accepted, checked_accept
from xinv._io.fields import normalised
from xinv._io.harwell_boeing import is_harwell_boeing, parse_harwell_boeing
from xinv._io.limits import check_dimensions
from xinv._io.matlab import is_matlab, parse_matlab
from xinv._io.matrix_market import is_matrix_market, parse_matrix_market
from xinv._io.memory import warn_of_large_file
from xinv._io.numpy_files import read_npy, read_npz
from xinv._io.sgt import is_sgt
from xinv._io.signatures import refuse_known_format, refuse_known_text
from xinv._io.streams import Path, checked_path, opened, plain_text, size_of

_SIGNATURE_BYTES = 1024
_HEAD = 1 << 16  # Characters, within which a format of text shows itself.


def read_matrix(path: Path, *, accept: str | Iterable[str] = ()) -> Any:
    r"""Read a matrix from Matrix Market, Harwell- or Rutherford-Boeing, ``.mat``, ``.npz``, ``.npy`` or text columns.

    Parameters
    ----------
    path : str or path
        The file, which may be gzipped. Its format is told from its content.
    accept : str or sequence of str, optional
        Doubts about which a table of text is right as it stands. Each refusal names its own.

    Returns
    -------
    scipy.sparse array or numpy.ndarray
        Sparse where the file is. Repeated entries are summed, and a symmetric file gives both triangles.

    Raises
    ------
    ValueError
        For a malformed or ambiguous file, naming the file, the line and the cause.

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
    matrix = _read(path, checked_accept(accept), None, vectors=False)
    if matrix.ndim != 2:
        raise ValueError(f"{path}: expected a matrix, but it holds an array of shape {matrix.shape}")
    return matrix


def read_vector(path: Path, *, length: int | None = None, accept: str | Iterable[str] = ()) -> HostArray:
    """Read a vector, or several as columns, from any file that `read_matrix` reads.

    Parameters
    ----------
    path : str or path
        The file. Of a Harwell-Boeing or MATLAB file that carries right-hand sides, those are read.
    length : int, optional
        How many rows are expected. It settles whether a doubtful first or last row of text holds data.
    accept : str or sequence of str, optional
        As for `read_matrix`.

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
    length = None if length is None else whole_number(length, "length")
    vectors = _read(path, checked_accept(accept), length, vectors=True)
    if vectors.ndim not in (1, 2):
        raise ValueError(f"{path}: expected a vector, but it holds an array of shape {vectors.shape}")
    if scipy.sparse.issparse(vectors):
        check_dimensions((vectors.shape[0] * vectors.shape[1],), f"{path}, as dense vectors")
        vectors = vectors.toarray()
    return np.ravel(vectors) if 1 in vectors.shape else vectors


def _read(path: Path, accepted: Accepted, length: int | None, *, vectors: bool) -> Any:
    warn_of_large_file(path)
    with opened(path) as stream:
        content = _read_stream(stream, os.fspath(path), accepted, length, vectors)
    try:
        return content.astype(working_dtype(content.dtype, f"{path}: the array"), copy=False)
    except TypeError as error:
        raise ValueError(str(error)) from None


def _read_stream(stream: IO[bytes], path: str, accepted: Accepted, length: int | None, vectors: bool) -> Any:
    start = stream.read(_SIGNATURE_BYTES)
    stream.seek(0)
    refuse_known_format(start, path)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_npz(stream, path)
    if start.startswith(b"\x93NUMPY"):
        return read_npy(stream, size_of(stream), path)
    if is_matlab(start, path):
        return parse_matlab(stream.read(), path, vectors=vectors)
    content = stream.read()
    if content.startswith(b"%%MatrixMarket") and content.endswith(b"\n"):  # Its parser takes bytes, and needs no text.
        return parse_matrix_market(content, path)
    text = plain_text(content, path)
    del content  # A large file need not be held twice.
    refuse_known_text(text, path)
    head = text[:_HEAD].encode()
    if is_matrix_market(head):
        return parse_matrix_market(text.encode(), path)
    if is_harwell_boeing(head):
        return parse_harwell_boeing(text, path, vectors=vectors)
    if is_sgt(text := normalised(text, path)):
        raise ValueError(f"{path}: this is a .sgt file of picks; read it as a survey")
    return parse_columns(text, path, accepted, vectors=vectors, length=length)


def table_text(path: Path) -> str:
    """The `normalised` text of a file that must be a table."""
    name = checked_path(path)
    warn_of_large_file(path)
    with opened(path) as stream:
        content = stream.read()
    refuse_known_format(content, name)
    if content.startswith((b"PK\x03\x04", b"\x93NUMPY")) or is_matlab(content[:_SIGNATURE_BYTES], name):
        raise ValueError(f"{name}, line 1: expected a table, not binary arrays or a workbook; save a workbook as CSV")
    text = plain_text(content, name)
    refuse_known_text(text, name)
    if is_matrix_market(head := text[:_HEAD].encode()) or is_harwell_boeing(head):
        raise ValueError(f"{name}, line 1: expected a table, but this file holds a matrix")
    return normalised(text, name)
