"""Harwell-Boeing and Rutherford-Boeing files: compressed columns in Fortran's fixed-width fields."""

import re
from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.protocols import HostArray
from xinv._core.result import warn_caller
from xinv._io.fortran import Field, Format, formats_in
from xinv._io.limits import check_dimensions
from xinv._io.streams import cut_short
from xinv._io.triangles import mirrored

_SUPPLEMENTS = {
    "RHS": "right-hand sides",
    "SLN": "solutions",
    "EST": "estimates of a solution",
    "EVL": "eigenvalues",
    "SVL": "singular values",
    "EVC": "eigenvectors",
    "SVC": "singular vectors",
    "SBV": "Schur basis vectors",
    "SBM": "a Schur basis matrix",
    "SBP": "Schur basis parameters",
    "ORD": "orderings",
    "IPT": "a partition",
    "ICV": "a covering",
    "LVL": "Laplacian values",
    "GEO": "geometric data",
    "AVL": "auxiliary values",
}
_TYPE = re.compile(rb"[^\n]*\n[ \d\t\r]*\n *[RCIPQ][SUHZR][AE][ \t]+\d", re.IGNORECASE)
_INDEX_FORMATS = re.compile(rb"^ *(?:\([ \d(X,]*I *\d+[ )]*\) *){2}", re.IGNORECASE | re.MULTILINE)
_SUPPLEMENT = re.compile(
    rf"[^\n]*\n *({'|'.join(_SUPPLEMENTS)})([^\n]{{2}})[^\n]*[ \t]([RCIP])((?:[ \t]+\d+){{2,3}})\s*\n *\(".encode(),
    re.IGNORECASE,
)
_INTEGER = re.compile(r"\+?\d{1,18}", re.ASCII)
_REAL = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[ED]([-+]?\d{1,4})|([-+]\d{1,4}))?", re.ASCII)
_SYMMETRIES = {"S": "symmetric", "H": "hermitian", "Z": "skew-symmetric"}
_COUNT_WIDTH = 14


def is_harwell_boeing(text: bytes) -> bool:
    """Whether it has a matrix's type or formats, even in a damaged header, or supplements a Rutherford-Boeing file."""
    return bool(_TYPE.match(text[:4096]) or _SUPPLEMENT.match(text[:4096]) or _INDEX_FORMATS.search(text[:1024]))


class _Cards:
    """The lines of a file, read in order."""

    def __init__(self, text: str, path: str) -> None:
        self._lines, self._path = text.upper().split("\n"), path
        self.number = 1  # Past the title.

    def refusal(self, cause: str) -> ValueError:
        return ValueError(f"{self._path}, line {self.number}: {cause}")

    def next(self) -> str:
        if self.number >= len(self._lines):
            raise self.refusal("the file ends before all that its header declares")
        self.number += 1
        return self._lines[self.number - 1].rstrip("\r")

    def counts(self, text: str, least: int) -> list[int]:
        """Where they keep to their columns, a blank one is zero."""
        text, words = text.rstrip(), text.split()
        if text and not len(text) % _COUNT_WIDTH:
            fixed = [text[start : start + _COUNT_WIDTH].lstrip() for start in range(0, len(text), _COUNT_WIDTH)]
            words = [word or "0" for word in fixed] + ["0"] if list(filter(None, fixed)) == words else words
        if len(words) < least or not all(map(_INTEGER.fullmatch, words)):
            raise self.refusal(f"expected at least {least} whole numbers, not {' '.join(text.split())[:60]!r}")
        return list(map(int, words))

    def formats(self, least: int) -> list[Format]:
        if len(formats := formats_in(line := self.next()) or []) < least:
            raise self.refusal(f"expected {least} Fortran formats such as (16I5) or (1P,4E20.12), not {line[:80]!r}")
        return formats

    def numbers(self, count: int, format_: Format, *, real: bool) -> HostArray:
        pattern = _REAL if real else _INTEGER
        values: list[float] = []
        while len(values) < count:
            line, places = self.next(), (format_.later if values else format_.first)[: count - len(values)]
            # Some writers miss the declared width. Where blanks part exactly the right numbers, there is no doubt.
            if len(fields := line.split()) != len(places) or not all(map(pattern.fullmatch, fields)):
                fields = [line[place.start : place.end].replace(" ", "") for place in places]
                # Fortran reads a blank field as zero. But a line that stops short of a field may have been cut off.
                if real and len(line) > places[-1].start:
                    fields = [field or "0" for field in fields]
            if self.number == len(self._lines) and self._stops_short(line, places):
                raise cut_short(self._path, self.number)
            for field, place in zip(fields, places, strict=True):
                if not (match := pattern.fullmatch(field)):
                    kind = "numbers" if real else "indices"
                    raise self.refusal(f"expected {len(places)} {kind}, but found {field!r}")
                values.append(self._real(match, place) if real else int(field))
        return np.array(values, np.float64 if real else np.int64)

    def values(self, count: int, format_: Format, kind: str) -> HostArray:
        parts = self.numbers(count * (2 if kind == "C" else 1), format_, real=True)
        return parts.view(complex) if kind == "C" else parts

    def _stops_short(self, line: str, places: list[Field]) -> bool:
        """Whether a line is shorter than its format, and than the line before, since some writers miss the width."""
        before = self._lines[self.number - 2].rstrip()
        words = list(re.finditer(r"\S+", before))
        usual = words[len(places) - 1].end() if len(words) >= len(places) and "." in before else places[-1].end
        return len(line) < min(usual, places[-1].end) and not line[-1:].isspace()

    def _real(self, match: re.Match[str], place: Field) -> float:
        digits, exponent = match[1], match[2] or match[3]
        power = (int(exponent) if exponent else -place.scale) - ("." not in digits) * place.decimals
        if not np.isfinite(value := float(f"{digits}e{power}")):
            raise self.refusal(f"{match[0]} is too large for double precision")
        return value


def _supplement(cards: _Cards, header: re.Match[bytes]) -> HostArray:
    """Full vectors are read, as columns."""
    cards.next()
    kind, storage, field, sizes = (part.decode().upper() for part in header.groups())
    if kind not in ("RHS", "SLN", "EST") or storage[1] not in "D " or field == "P":
        raise cards.refusal(
            f"this Rutherford-Boeing supplementary file holds {_SUPPLEMENTS[kind]} "
            f"({(kind + storage).strip().lower()}); only dense right-hand sides, solutions and estimates are read"
        )
    rows, columns = cards.counts(" ".join(sizes.split()), 2)[:2]
    return cards.values(rows * columns, cards.formats(1)[0], field).reshape(columns, rows).T


def parse_harwell_boeing(text: str, path: str, *, vectors: bool) -> Any:
    """The matrix as a sparse array or, if ``vectors`` are wanted and the file carries some, its right-hand sides."""
    cards = _Cards(text, path)
    if header := _SUPPLEMENT.match(text[:4096].encode()):
        return _supplement(cards, header)
    lines = cards.counts(line, 4) if (line := cards.next()).strip() else [0]
    has_vectors = any(lines[4:])
    if not re.match(r" *[RCIPQ][SUHZR][AE]\s", line := cards.next()):
        raise cards.refusal(f"expected a Harwell-Boeing type such as RUA, not {line[:20].strip()!r}")
    kind = line.split()[0]
    sizes = line[_COUNT_WIDTH:] if line[:_COUNT_WIDTH].strip() == kind else line.replace(kind, "", 1)
    rows, columns, entries = cards.counts(sizes, 3)[:3]
    if kind[2] == "E":
        raise cards.refusal(f"the type {kind} is elemental; only assembled matrices are read")
    check_dimensions((rows, columns), f"{path}, line {cards.number}")
    if kind[1] in _SYMMETRIES and rows != columns:
        raise cards.refusal(f"a matrix of type {kind} must be square, not {rows}x{columns}")
    formats = cards.formats(2 + (kind[0] not in "PQ") + has_vectors)
    storage, *counts = (cards.next().split() or [""]) if has_vectors else [""]
    if vectors and has_vectors and not storage.startswith("F"):
        raise cards.refusal("only right-hand sides in full storage (F) are read")
    sides = cards.counts(" ".join(counts), 1)[0] if has_vectors else 0
    pointers = cards.numbers(columns + 1, formats[0], real=False) - 1
    if pointers[0] != 0 or pointers[-1] != entries or (np.diff(pointers) < 0).any():
        raise cards.refusal(f"the column pointers must rise from 1 to {entries + 1}")
    first_line, indices = cards.number + 1, cards.numbers(entries, formats[1], real=False) - 1
    if (outside := np.flatnonzero((indices < 0) | (indices >= rows))).size:
        cards.number = first_line + 1 + (int(outside[0]) - len(formats[1].first)) // len(formats[1].later)
        raise cards.refusal(f"the row index {indices[outside[0]] + 1} is outside 1 to {rows}")
    data = np.ones(entries) if kind[0] in "PQ" else cards.values(entries, formats[2], kind[0])
    if vectors and has_vectors:
        return cards.values(rows * sides, formats[:4][-1], kind[0]).reshape(sides, rows).T

    matrix = scipy.sparse.csc_array((data, indices, pointers), shape=(rows, columns)).tocsr()
    matrix.sum_duplicates()
    if kind[1] not in _SYMMETRIES:
        return matrix
    if scipy.sparse.triu(matrix, 1).nnz and scipy.sparse.tril(matrix, -1).nnz:
        # Some files of the original collection do this.
        warn_caller(f"{path} has the type {kind}, but holds both triangles; it is read as it stands", UserWarning)
        return matrix
    return mirrored(matrix, _SYMMETRIES[kind[1]])
