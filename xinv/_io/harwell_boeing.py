"""Harwell-Boeing and Rutherford-Boeing files: compressed columns in Fortran's fixed-width fields."""

import re
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from xinv._core.protocols import HostArray
from xinv._core.result import warn_caller
from xinv._io.limits import check_dimensions
from xinv._io.triangles import mirrored

_TYPE = re.compile(rb"[^\n]*\n[ \d\t\r]+\n *[RCIPQ][SUHZR][AE][ \t]+\d", re.IGNORECASE)
_FORMAT = re.compile(r"\((?:(-?\d{1,2})P,?)?(\d{0,4})(?:I|ES|[EDFG])(\d{1,3})(?:\.(\d{1,2}))?(?:E\d)?\)")
_INTEGER = re.compile(r"\+?\d{1,18}", re.ASCII)
_REAL = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[ED]([-+]?\d{1,4})|([-+]\d{1,4}))?", re.ASCII)
_SYMMETRIES = {"S": "symmetric", "H": "hermitian", "Z": "skew-symmetric"}


class _Format(NamedTuple):
    scale: int
    per_line: int
    width: int
    decimals: int


def is_harwell_boeing(text: bytes) -> bool:
    """Whether the third line starts with a matrix type."""
    return bool(_TYPE.match(text[:4096]))


class _Cards:
    """The lines of a file, read in order."""

    def __init__(self, text: bytes, path: str) -> None:
        self._lines, self._path = text.decode("latin-1").upper().split("\n"), path
        self.number = 1  # Past the title.

    def refusal(self, cause: str) -> ValueError:
        return ValueError(f"{self._path}, line {self.number}: {cause}")

    def next(self) -> str:
        if self.number >= len(self._lines):
            raise self.refusal("the file ends before all that its header declares")
        self.number += 1
        return self._lines[self.number - 1].rstrip()

    def counts(self, words: list[str], least: int) -> list[int]:
        if len(words) < least or not all(map(_INTEGER.fullmatch, words)):
            raise self.refusal(f"expected at least {least} whole numbers, not {' '.join(words)[:60]!r}")
        return list(map(int, words))

    def formats(self, least: int) -> list[_Format]:
        line = self.next()
        found = [_FORMAT.fullmatch(text) for text in re.findall(r"\([^()]*\)", line.replace(" ", ""))]
        formats = [_Format(int(f[1] or 0), int(f[2] or 1), int(f[3]), int(f[4] or 0)) for f in found if f]
        if len(formats) < max(least, len(found)) or any(0 in format_[1:3] for format_ in formats):
            raise self.refusal(f"expected {least} Fortran formats such as (16I5) or (1P,4E20.12), not {line[:80]!r}")
        return formats

    def numbers(self, count: int, format_: _Format, *, real: bool) -> HostArray:
        pattern = _REAL if real else _INTEGER
        values: list[float] = []
        while len(values) < count:
            line, wanted, width = self.next(), min(format_.per_line, count - len(values)), format_.width
            # Some writers miss the declared width. Where blanks part exactly the right numbers, there is no doubt.
            if len(fields := line.split()) != wanted or not all(map(pattern.fullmatch, fields)):
                fields = [line[i * width : (i + 1) * width].replace(" ", "") for i in range(wanted)]
            for field in fields:
                if not (match := pattern.fullmatch(field)):
                    raise self.refusal(f"expected {wanted} {'numbers' if real else 'indices'}, but found {field!r}")
                values.append(self._real(match, format_) if real else int(field))
        return np.array(values, np.float64 if real else np.int64)

    def _real(self, match: re.Match[str], format_: _Format) -> float:
        """In Fortran a scale factor applies only without an exponent, and the decimals only without a point."""
        digits, exponent = match[1], match[2] or match[3]
        power = (int(exponent) if exponent else -format_.scale) - ("." not in digits) * format_.decimals
        if not np.isfinite(value := float(f"{digits}e{power}")):
            raise self.refusal(f"{match[0]} is too large for double precision")
        return value


def parse_harwell_boeing(text: bytes, path: str, *, vectors: bool) -> Any:
    """The matrix as a sparse array or, if ``vectors`` are wanted and the file carries some, its right-hand sides."""
    cards = _Cards(text, path)
    has_vectors = any(cards.counts(cards.next().split(), 4)[4:])
    kind, *sizes = cards.next().split()
    rows, columns, entries = cards.counts(sizes, 3)[:3]
    if kind[2] == "E":
        raise cards.refusal(f"the type {kind} is elemental; only assembled matrices are read")
    check_dimensions((rows, columns), f"{path}, line {cards.number}")
    if kind[1] in _SYMMETRIES and rows != columns:
        raise cards.refusal(f"a matrix of type {kind} must be square, not {rows}x{columns}")
    formats = cards.formats(4 if has_vectors else 2 if kind[0] in "PQ" else 3)
    storage, *counts = (cards.next().split() or [""]) if has_vectors else [""]
    if vectors and has_vectors and not storage.startswith("F"):
        raise cards.refusal("only right-hand sides in full storage (F) are read")
    sides = cards.counts(counts, 1)[0] if has_vectors else 0

    def values(count: int, format_: _Format) -> HostArray:
        parts = cards.numbers(count * (2 if kind[0] == "C" else 1), format_, real=True)
        return parts.view(complex) if kind[0] == "C" else parts

    pointers = cards.numbers(columns + 1, formats[0], real=False) - 1
    if pointers[0] != 0 or pointers[-1] != entries or (np.diff(pointers) < 0).any():
        raise cards.refusal(f"the column pointers must rise from 1 to {entries + 1}")
    first_line, indices = cards.number + 1, cards.numbers(entries, formats[1], real=False) - 1
    if (outside := np.flatnonzero((indices < 0) | (indices >= rows))).size:
        cards.number = first_line + int(outside[0]) // formats[1].per_line
        raise cards.refusal(f"the row index {indices[outside[0]] + 1} is outside 1 to {rows}")
    data = np.ones(entries) if kind[0] in "PQ" else values(entries, formats[2])
    if vectors and has_vectors:
        return values(rows * sides, formats[3]).reshape(sides, rows).T

    matrix = scipy.sparse.csc_array((data, indices, pointers), shape=(rows, columns)).tocsr()
    matrix.sum_duplicates()
    if kind[1] not in _SYMMETRIES:
        return matrix
    if scipy.sparse.triu(matrix, 1).nnz and scipy.sparse.tril(matrix, -1).nnz:
        # Some files of the original collection do this.
        warn_caller(f"{path} has the type {kind}, but holds both triangles; it is read as it stands", UserWarning)
        return matrix
    return mirrored(matrix, _SYMMETRIES[kind[1]])
