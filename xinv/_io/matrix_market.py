"""Matrix Market files.

SciPy's parser is fast and rounds correctly, but it reads ``2,5`` as 2 and crashes on some last lines. So every line is
checked and tidied first, and SciPy only converts the numbers.
"""

import io
import re
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from xinv._io.limits import check_dimensions
from xinv._io.triangles import mirrored

_WORDS = {
    "object": ("matrix",),
    "format": ("coordinate", "array"),
    "field": ("real", "double", "integer", "unsigned-integer", "complex", "pattern"),
    "symmetry": ("general", "symmetric", "skew-symmetric", "hermitian"),
}
_COMMENTS = re.compile(rb"(?:[ \t\r]*(?:%[^\n]*)?\n)*")


class _Header(NamedTuple):
    coordinate: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    size_line: int
    body: int

    @property
    def values(self) -> int:
        return {"pattern": 0, "complex": 2}.get(self.field, 1)


def is_matrix_market(text: bytes) -> bool:
    """Whether a text starts with the format's banner."""
    return text[:4096].lstrip().lower().lstrip(b"%").startswith(b"matrixmarket")


def parse_matrix_market(text: bytes, path: str) -> Any:
    """A CSR array from the coordinate format, or a NumPy array from the array format."""
    text = text if text.endswith(b"\n") else text + b"\n"
    header = _read_header(text, path)
    body = _tidy_body(text, header, path)
    stored = _convert(body, header)
    values = stored.data if header.coordinate else stored
    if not np.isfinite(values).all():
        line = _line_of_entry(body, header, int(np.flatnonzero(~np.isfinite(values))[0]))
        raise ValueError(f"{path}, line {line}: the value is too large for double precision")
    if header.coordinate:
        matrix = scipy.sparse.csr_array(stored)
        return matrix if header.symmetry == "general" else mirrored(matrix, header.symmetry)
    if header.symmetry == "general":
        return values.reshape(header.shape, order="F")
    lower = np.zeros(header.shape, values.dtype)
    lower.T[np.triu_indices(len(lower), k=int(header.symmetry == "skew-symmetric"))] = values
    return mirrored(lower, header.symmetry)


def _read_header(text: bytes, path: str) -> _Header:
    start = len(text[:4096]) - len(text[:4096].lstrip())
    end = text.index(b"\n", start) + 1
    where, words = _locate(text, start, path), text[start:end].decode(errors="replace").lower().split()[1:]
    if len(words) != len(_WORDS):
        raise ValueError(
            f"{where}: the banner must give the {', '.join(_WORDS)}, as in 'matrix coordinate real general'"
        )
    for word, (meaning, choices) in zip(words, _WORDS.items(), strict=True):
        if word not in choices:
            raise ValueError(f"{where}: the {meaning} must be one of {', '.join(choices)}, not {word[:40]!r}")
    coordinate, field, symmetry = words[1] == "coordinate", words[2], words[3]
    if field == "pattern" and not coordinate:
        raise ValueError(f"{where}: the array format cannot hold a pattern")

    comments = _COMMENTS.match(text, end)
    start = comments.end() if comments else end
    end = text.find(b"\n", start) + 1
    where, sizes = _locate(text, start, path), text[start:end].partition(b"%")[0].split()
    if len(sizes) != 2 + coordinate or not all(size.isdigit() and len(size) < 19 for size in sizes):
        expected = "rows, columns and entries" if coordinate else "rows and columns"
        raise ValueError(f"{where}: expected the numbers of {expected}, not {_quote(text[start:end])}")
    rows, columns, *declared = map(int, sizes)
    check_dimensions((rows, columns), where)
    if symmetry != "general" and rows != columns:
        raise ValueError(f"{where}: a {symmetry} matrix must be square, not {rows}x{columns}")
    full = {"general": rows * columns, "skew-symmetric": rows * (rows - 1) // 2}.get(symmetry, rows * (rows + 1) // 2)
    entries = declared[0] if coordinate else full
    return _Header(coordinate, field, symmetry, (rows, columns), entries, text.count(b"\n", 0, end), end)


def _tidy_body(text: bytes, header: _Header, path: str) -> bytearray:
    from xinv_cpu import text as scanner

    body = bytearray(memoryview(text)[header.body :])
    limits = np.array(header.shape if header.coordinate else (), np.int64)
    integer, triangular = header.field.endswith("integer"), header.symmetry != "general"
    bytes_view = np.frombuffer(body, np.uint8)
    verdict, count, start, field = scanner.scan(
        bytes_view, 0, limits, header.values, integer, triangular, header.entries
    )
    if verdict == scanner.CLEAN:
        if count < header.entries:
            raise ValueError(
                f"{path}, line {header.size_line}: {header.entries} entries are declared, but the file holds {count}"
            )
        return body
    start += header.body
    line = text[start : text.index(b"\n", start)]
    token = _quote(b"".join(line.split()[field : field + 1]))
    comma = "; decimals take a point, and fields are separated by spaces" if "," in token else ""
    axis = min(field, 1)
    causes = {
        scanner.NOT_AN_INDEX: f"{token} is not an index{comma}",
        scanner.OUT_OF_RANGE: f"the {('row', 'column')[axis]} index {token} is outside 1 to {header.shape[axis]}",
        scanner.NOT_AN_INTEGER: f"{token} is not an integer, as the banner declares",
        scanner.NOT_A_NUMBER: f"{token} is not a finite number{comma}",
        scanner.FIELD_COUNT: f"a {header.field} entry has {len(limits) + header.values} fields, not {_quote(line)}",
        scanner.TOO_MANY: f"there are more entries than the {header.entries} declared on line {header.size_line}",
        scanner.BOTH_TRIANGLES: f"a {header.symmetry} file holds one triangle, not both; declare it general",
    }
    raise ValueError(f"{_locate(text, start, path)}: {causes[verdict]}")


def _convert(body: bytearray, header: _Header) -> Any:
    """The entries as they are stored: a COO array, or a flat NumPy array."""
    from scipy.io import mmread

    field = header.field if header.field in ("complex", "pattern") else "real"
    if header.entries == 0:
        dtype = complex if field == "complex" else float
        return scipy.sparse.coo_array(header.shape, dtype=dtype) if header.coordinate else np.zeros(0, dtype)
    if header.coordinate:
        head = (
            f"%%MatrixMarket matrix coordinate {field} general\n{header.shape[0]} {header.shape[1]} {header.entries}\n"
        )
    else:
        head = f"%%MatrixMarket matrix array {field} general\n{header.entries} 1\n"
    stored = mmread(io.BytesIO(head.encode() + body), spmatrix=False)
    return stored if header.coordinate else stored[:, 0]


def _line_of_entry(body: bytearray, header: _Header, entry: int) -> int:
    lines = [number for number, line in enumerate(body.split(b"\n"), header.size_line + 1) if line.strip()]
    return lines[entry]


def _locate(text: bytes, position: int, path: str) -> str:
    line = text.count(b"\n", 0, position) + 1
    return f"{path}, line {line}"


def _quote(text: bytes) -> str:
    return repr(text.strip()[:60].decode(errors="replace"))
