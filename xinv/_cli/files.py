"""Where the commands may write, and the formats of a solution."""

import gzip
import itertools
import os
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

import xinv


def check_writable(path: Path, inputs: list[Path]) -> None:
    """Fail before a long run rather than after it."""
    folder = path.resolve().parent
    if not folder.is_dir():
        raise ValueError(f"{path}: the folder {path.parent} does not exist")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path}: it exists and is not a regular file")
    if not os.access(folder, os.W_OK):
        raise ValueError(f"{path}: the folder {path.parent} cannot be written")
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise ValueError(f"{path}: the output would overwrite an input")


def unused_path(stem: str, ending: str) -> Path:
    """A name in the current folder that replaces nothing."""
    names = (f"{stem}-{number}{ending}" if number else stem + ending for number in itertools.count())
    return next(Path(name) for name in names if not os.path.lexists(name))


def _write_matrix_market(stream: Any, vectors: NDArray[Any]) -> None:
    field = "complex" if vectors.dtype.kind == "c" else "real"
    columns = 1 if vectors.ndim == 1 else vectors.shape[1]
    stream.write(f"%%MatrixMarket matrix array {field} general\n{len(vectors)} {columns}\n".encode())
    _write_columns(stream, vectors.ravel(order="F"), " ")


def _write_gzipped_matrix_market(stream: IO[bytes], vectors: NDArray[Any]) -> None:
    with gzip.GzipFile("", "wb", fileobj=stream, mtime=0) as zipped:
        _write_matrix_market(zipped, vectors)


def _write_columns(stream: IO[bytes], vectors: NDArray[Any], delimiter: str) -> None:
    """Every digit that counts, with complex numbers as two columns."""
    table = np.ascontiguousarray(vectors[:, None] if vectors.ndim == 1 else vectors)
    np.savetxt(stream, table.view(table.real.dtype), fmt="%.17g", delimiter=delimiter)


_WRITERS: dict[str, Callable[[IO[bytes], NDArray[Any]], None]] = {
    ".npy": np.save,
    ".npz": lambda stream, vectors: np.savez(stream, x=vectors),
    ".mtx": _write_matrix_market,
    ".mtx.gz": _write_gzipped_matrix_market,
    ".txt": lambda stream, vectors: _write_columns(stream, vectors, " "),
    ".csv": lambda stream, vectors: _write_columns(stream, vectors, ","),
}


def vector_writer(path: Path) -> Callable[[NDArray[Any]], None]:
    """What saves vectors at ``path``, in the format that its ending names."""
    write = next((write for ending, write in _WRITERS.items() if path.name.lower().endswith(ending)), None)
    if write is None:
        raise ValueError(f"{path}: the output's name must end in one of {', '.join(_WRITERS)}")

    def save(vectors: NDArray[Any]) -> None:
        with xinv.tools.replacing(path) as stream:
            write(stream, vectors)

    return save
