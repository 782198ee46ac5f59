"""Matrix Market files.

SciPy's parser reads ``2,5`` as 2 and crashes on some last lines, and checking its input first took longer than parsing.
"""

import math
import re
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from xinv._core.protocols import HostArray
from xinv._core.threads import get_num_threads
from xinv._io.limits import check_dimensions
from xinv._io.triangles import mirrored

_WORDS = {
    "object": ("matrix",),
    "format": ("coordinate", "array"),
    "field": ("real", "double", "integer", "unsigned-integer", "complex", "pattern"),
    "symmetry": ("general", "symmetric", "skew-symmetric", "hermitian"),
}
_CHUNK = 1 << 22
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


class _Part(NamedTuple):
    indices: HostArray
    numbers: HostArray
    sides: int
    fault: str | None


def is_matrix_market(text: bytes) -> bool:
    """Whether a text has the banner, even behind other text, where the entries would else pass for a table."""
    start = text[:4096].lower()
    return start.lstrip().lstrip(b"%").startswith(b"matrixmarket") or b"%%matrixmarket" in start


def parse_matrix_market(text: bytes, path: str) -> Any:
    """A CSR array from the coordinate format, or a NumPy array from the array format."""
    text = text if text.endswith(b"\n") else text + b"\n"
    header = _read_header(text, path)
    indices, numbers = _read_body(text, header, path)
    values = (
        np.ones(len(numbers))
        if header.field == "pattern"
        else numbers.view(complex if header.values == 2 else float)[:, 0]
    )
    if header.coordinate:
        matrix = scipy.sparse.csr_array((values, tuple(indices)), shape=header.shape)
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
            f"{where}: the banner must come first, and give the {', '.join(_WORDS)}, "
            "as in '%%MatrixMarket matrix coordinate real general'"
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


def _read_body(text: bytes, header: _Header, path: str) -> tuple[list[HostArray], HostArray]:
    """Each kind of index, and the numbers with a row for each entry."""
    cuts = sorted(
        {header.body, len(text), *(text.index(b"\n", at) + 1 for at in range(header.body, len(text), _CHUNK))}
    )
    with ThreadPoolExecutor(get_num_threads()) as pool:
        parts = list(
            pool.map(
                lambda ends: _read_part(text, ends[0], ends[1], header, path), pairwise(cuts if cuts[1:] else cuts * 2)
            )
        )
    count, sides = sum(len(part.numbers) for part in parts), np.bitwise_or.reduce([part.sides for part in parts])
    if any(part.fault for part in parts) or count > header.entries or (sides == 3 and header.symmetry != "general"):
        raise ValueError(_read_part(text, header.body, len(text), header, path).fault)  # Only this finds the first.
    if count < header.entries:
        where = f"{path}, line {header.size_line}"
        raise ValueError(f"{where}: {header.entries} entries are declared, but the file holds {count}")
    indices = [np.concatenate([part.indices[:, axis] for part in parts]) for axis in range(2 * header.coordinate)]
    return indices, np.concatenate([part.numbers for part in parts])


def _read_part(text: bytes, first: int, last: int, header: _Header, path: str) -> _Part:
    from xinv_cpu import text as scanner

    limits = np.array(header.shape if header.coordinate else (), np.int64)
    # A field takes two bytes or more, so a header that lies cannot make this large.
    room = min(header.entries, (last - first) // (2 * (len(limits) + header.values)) + 1)
    indices, numbers = np.empty((room, len(limits)), np.int32), np.empty((room, header.values))
    hard, kinds = (
        np.empty((numbers.size, 3), np.int64),
        (header.field.endswith("integer"), header.symmetry != "general"),
    )
    lines = np.frombuffer(text, np.uint8)[first:last]
    verdict, count, start, field, left, sides = scanner.scan(lines, limits, *kinds, indices, numbers, hard).tolist()
    fault = None if verdict == scanner.CLEAN else _explain(verdict, text, first + start, field, header, path)
    for place, begin, end in hard[:left].tolist():
        numbers.flat[place] = value = float(text[first + begin : first + end].lower().replace(b"d", b"e"))
        if math.isinf(value):
            fault = f"{_locate(text, first + begin, path)}: the value is too large for double precision"
            break
    return _Part(indices[:count].copy(), numbers[:count].copy(), sides, fault)


def _explain(verdict: int, text: bytes, start: int, field: int, header: _Header, path: str) -> str:
    from xinv_cpu import text as scanner

    fields = 2 * header.coordinate + header.values
    line = text[start : text.index(b"\n", start)]
    token = _quote(b"".join(line.split()[field : field + 1]))
    comma = "; decimals take a point, and fields are separated by spaces" if "," in token else ""
    axis = min(field, 1)
    causes = {
        scanner.NOT_AN_INDEX: f"{token} is not an index{comma}",
        scanner.OUT_OF_RANGE: f"the {('row', 'column')[axis]} index {token} is outside 1 to {header.shape[axis]}",
        scanner.NOT_AN_INTEGER: f"{token} is not an integer, as the banner declares",
        scanner.NOT_A_NUMBER: f"{token} is not a finite number{comma}",
        scanner.FIELD_COUNT: f"a {header.field} entry has {fields} fields, not {_quote(line)}",
        scanner.TOO_MANY: f"there are more entries than the {header.entries} declared on line {header.size_line}",
        scanner.BOTH_TRIANGLES: f"a {header.symmetry} file holds one triangle, not both; declare it general",
    }
    return f"{_locate(text, start, path)}: {causes[verdict]}"


def _locate(text: bytes, position: int, path: str) -> str:
    line = text.count(b"\n", 0, position) + 1
    return f"{path}, line {line}"


def _quote(text: bytes) -> str:
    return repr(text.strip()[:60].decode(errors="replace"))
