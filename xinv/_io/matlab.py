"""MATLAB's .mat files up to version 7, through SciPy."""

import struct
import warnings
import zlib
from io import BytesIO
from typing import Any

import numpy as np
import scipy.sparse

from xinv._io.limits import check_dimensions, check_expansion
from xinv._operators.compressed import compress

_HEADER, _COMPRESSED = 128, 15
_MATRIX_NAMES, _VECTOR_NAMES = ("A", "G"), ("b", "B", "d", "rhs", "data")


def is_matlab(start: bytes, path: str) -> bool:
    """Version 4 has no signature, so the name must tell."""
    if start[124:_HEADER] in (b"\0\1IM", b"\1\0MI"):
        return True
    return path.lower().removesuffix(".gz").endswith(".mat") and b"\0" in start[:4] and start[:2] != b"\xff\xfe"


def parse_matlab(content: bytes, path: str, *, vectors: bool) -> Any:
    """The only matrix or vector, or the one with the usual name. A struct's fields count, as in ``Problem.A``."""
    arrays: dict[str, Any] = {}
    for name, value in _variables(content, path).items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            arrays |= {f"{name}.{field}": value[field].item() for field in value.dtype.names}
        else:
            arrays[name] = value
    arrays = {name: value for name, value in arrays.items() if _is_numeric(value)}
    if "Problem.A" in arrays:  # The SuiteSparse collection's struct also holds a solution, and more.
        choices = [name for name in arrays if name == ("Problem.b" if vectors else "Problem.A")]
    else:
        sized = [name for name, value in arrays.items() if max(value.shape) > 1] or list(arrays)
        shaped = [name for name in sized if (1 in arrays[name].shape) == vectors]
        named = [name for name in sized if name.rpartition(".")[2] in (_VECTOR_NAMES if vectors else _MATRIX_NAMES)]
        choices = named or shaped or sized
    if len(choices) != 1:
        wanted = "vector, or one named b" if vectors else "matrix, or one named A"
        raise ValueError(f"{path}: expected one {wanted}, but it holds {', '.join(arrays) or 'no array of numbers'}")
    if not scipy.sparse.issparse(array := arrays[choices[0]]):
        return np.ascontiguousarray(array)
    check_dimensions(array.shape, path)
    rows, transposed = compress(array, f"{path}: {choices[0]}")
    return rows.T if transposed else rows


def _is_numeric(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray) or scipy.sparse.issparse(value)
    return bool(is_array and value.dtype.kind in "biufc" and min(value.shape, default=0))


def _variables(content: bytes, path: str) -> dict[str, Any]:
    from scipy.io import loadmat

    _check_growth(content, path)
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            variables = loadmat(BytesIO(content), spmatrix=False)
    except Exception as error:  # SciPy's reader meets damage with errors of every kind.
        raise ValueError(f"{path}: the MATLAB file is damaged: {error}") from None
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _check_growth(content: bytes, path: str) -> None:
    """Each variable is a tag and a size, and may be compressed."""
    order, place, expanded = {b"IM": "<", b"MI": ">"}.get(content[126:_HEADER]), _HEADER, 0
    while order and place + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, place)
        if kind == _COMPRESSED:
            try:
                start = zlib.decompressobj().decompress(content[place + 8 : place + 8 + min(size, 4096)], 8)
                expanded += struct.unpack(f"{order}II", start)[1]
            except (zlib.error, struct.error) as error:
                raise ValueError(f"{path}: the MATLAB file is damaged: {error}") from None
            check_expansion(expanded, len(content), path)
        place += 8 + size
