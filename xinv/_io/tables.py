"""Tables of numbers, as people save them. What could be read in two ways is refused."""

import csv
import io
import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from xinv._core.protocols import HostArray

_DELIMITERS = (";", "\t", ",", None)  # In order of preference. None is any run of spaces.
_SAMPLE = 200
_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*|,\d+)?|[.,]\d+)(?:[eEdD][+-]?\d+)?", re.ASCII)
_LIKE_DATA = re.compile(r"[+-]?(?:[.,]?\d|(?:nan?|n/a|inf(?:inity)?|null|none|\?|)$)", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_COMMENT = re.compile(r'\s*"?(?:#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?|NULL!)|%|//|!)+')
_REMARK = re.compile(r"\s#\s[^\"]*$")
_BLANK = re.compile(r'[\s,;"]*$')
_WORD = re.compile(r'(?:"[^"]*"|[^\s"]+)(?:\s*(?:\([^()]*\)|\[[^][]*\]))?')


class Row(NamedTuple):
    """The fields of a line, and its number from 1."""

    line: int
    fields: list[str]


class Table:
    """The rows of data come after any titles and a header. ``recognised`` counts the names that mark a header."""

    def __init__(self, text: bytes, path: str, recognised: Callable[[list[str]], int] | None = None) -> None:
        if b"\0" in text[:4096]:
            raise ValueError(f"{path}, line 1: this is no text, nor a format that xinv reads; save a workbook as CSV")
        try:
            decoded = text.decode()
        except UnicodeDecodeError:
            decoded = text.decode("cp1252", errors="replace")
        self.path, self._text = path, decoded.replace("\N{MINUS SIGN}", "-").replace("\ufeff", "")
        head = list(islice(self._lines(), 10 * _SAMPLE))
        sample = [line for _, line in head if not _COMMENT.match(line)][-_SAMPLE:]
        scores = {delimiter: _score([_split(line, delimiter) for line in sample]) for delimiter in _DELIMITERS}
        if not (best := max(scores.values())):
            raise ValueError(f"{path}, line {head[0][0] if head else 1}: expected columns of numbers, but found none")
        layouts = [_layout(head, delimiter, recognised) for delimiter in _DELIMITERS if scores[delimiter] == best]
        chosen = max(
            layouts, key=lambda way: (way.header is not None, way.width if way.header else way.delimiter == ",")
        )
        self._delimiter, self.header, self._first, self.width = chosen
        if self._delimiter == "," and not self.header and self.width == 2 and any(way.width == 1 for way in layouts):
            raise ValueError(
                f"{path}, line {self._first}: the comma may part two columns or mark decimals; "
                "add a header, or use semicolons or decimal points"
            )

    def numbers(self, columns: Sequence[int]) -> HostArray:
        """These columns, with a row for each row of data."""
        with suppress(ValueError):  # NumPy's parser is the faster, and reads the files that need no care.
            if next(self._rows(), None):
                options = {"delimiter": self._delimiter, "comments": None, "skiprows": self._first - 1, "ndmin": 2}
                table = np.loadtxt(io.StringIO(self._text, newline=None), **options)  # type: ignore[call-overload]
                if table.shape[1] == self.width and np.isfinite(table).all():
                    return table[:, list(columns)]
        values, marks, doubtful = array("d"), dict[str, tuple[int, str]](), self._delimiter != ";"
        for line, fields in self._rows():
            if len(fields) < max(columns) + 1 or any(fields[self.width :]) or self._is_short(fields):
                cause = f"expected {self.width} fields, but found {len(fields)}"
                if self.header and self._delimiter and len(fields) < self.width:
                    cause += f"; column {self.header.fields[len(fields)][:40]!r} is empty"
                raise ValueError(f"{self.path}, line {line}: {cause}")
            for column in columns:
                values.append(self._number(field := fields[column], line, column))
                if mark := "," if "," in field else "." if "." in field else None:
                    marks.setdefault(mark, (line, field))
                    doubtful = doubtful and (mark == "." or bool(_THOUSANDS.fullmatch(field)))
        if len(marks) == 2:
            (line, field), (other_line, other) = sorted(marks.values(), reverse=True)
            raise ValueError(
                f"{self.path}, line {line}: {field!r} and {other!r} on line {other_line} differ in their decimal mark, "
                "so one of them may mark thousands"
            )
        if "," in marks and doubtful:
            line, field = marks[","]
            raise ValueError(f"{self.path}, line {line}: the comma in {field!r} may mark decimals or thousands")
        if not values:
            raise ValueError(f"{self.path}, line {self._first - 1}: no rows of numbers follow")
        return np.array(values).reshape(-1, len(columns))

    def line_of(self, row: int) -> int:
        return next(islice(self._rows(), row, None)).line

    def refuse_coordinates(self) -> None:
        """A Matrix Market file that has lost its banner would pass for a matrix of three columns."""
        first = next(self._rows(), Row(0, []))
        if len(first.fields) == 3 and all(field.isdecimal() for field in first.fields) and not self.header:
            entries = self.numbers(range(3))
            if len(entries) - 1 == entries[0, 2] > 3 and np.array_equal(entries[:, :2], entries[:, :2].round()):
                raise ValueError(f"{self.path}, line {first.line}: this looks like Matrix Market without its banner")

    def _is_short(self, fields: list[str]) -> bool:
        """Between spaces a missing field shifts the rest. Otherwise only text may be left off the end."""
        return len(fields) < self.width and (not self.header or any(map(_NUMBER.fullmatch, self._tail(len(fields)))))

    def _tail(self, start: int) -> list[str]:
        return max((row.fields for row in islice(self._rows(), 20)), key=len)[start:]

    def _number(self, field: str, line: int, column: int) -> float:
        if _NUMBER.fullmatch(field):
            value = float(field.replace(",", ".").lower().replace("d", "e"))
            if abs(value) < np.inf:
                return value
        name = f"column {self.header.fields[column][:40]!r}" if self.header else f"column {column + 1}"
        cause = f"holds {field[:40]!r}, which is not a finite number" if field else "is empty"
        raise ValueError(f"{self.path}, line {line}: {name} {cause}")

    def _lines(self) -> Iterator[tuple[int, str]]:
        for number, line in enumerate(io.StringIO(self._text, newline=None), 1):
            if not _BLANK.match(line):
                yield number, line.rstrip("\n")

    def _rows(self) -> Iterator[Row]:
        for number, line in self._lines():
            if number >= self._first and not _COMMENT.match(line):
                fields = _split(line, self._delimiter)
                if not self.header or fields != self.header.fields:  # Files joined end to end repeat their header.
                    yield Row(number, fields)


def _split(line: str, delimiter: str | None) -> list[str]:
    """The fields of a line, without the empty ones at its end."""
    line = _REMARK.sub("", line) if "#" in line else line
    if delimiter is None:
        fields = [word.replace('"', "") for word in _WORD.findall(line)]
    elif '"' in line and len(line) < csv.field_size_limit():
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        fields = line.split(delimiter)
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _score(rows: list[list[str]]) -> float:
    """How much these look like the rows of a table of numbers. Titles and headers count neither way."""
    shares = [sum(map(bool, map(_NUMBER.fullmatch, row))) / max(sum(map(bool, row)), 1) for row in rows]
    by_width = Counter[int]()
    for row, share in zip(rows, shares, strict=True):
        by_width[len(row)] += share  # type: ignore[assignment]
    return round(max(by_width.values(), default=0), 6)


class _Layout(NamedTuple):
    delimiter: str | None
    header: Row | None
    first_line: int
    width: int


def _layout(
    head: list[tuple[int, str]], delimiter: str | None, recognised: Callable[[list[str]], int] | None
) -> _Layout:
    comments = {number for number, line in head if _COMMENT.match(line)}
    rows = [
        Row(number, _split(_COMMENT.sub("", line, 1) if number in comments else line, delimiter))
        for number, line in head
    ]
    body = [row for row in rows if row.line not in comments]
    width = Counter(len(row.fields) for row in body if any(map(_NUMBER.fullmatch, row.fields))).most_common(1)[0][0]

    def is_data(fields: list[str]) -> bool:
        numbers = sum(map(bool, map(_NUMBER.fullmatch, fields)))
        opens_like_data = bool(_LIKE_DATA.match(next(filter(None, fields), ""))) and (numbers or len(fields) == width)
        return bool(opens_like_data or (len(fields) == width and 2 * numbers >= width))

    if recognised is not None:
        end = next((row.line for row in body if len(row.fields) == width and is_data(row.fields)), rows[-1].line)
        header = max(reversed([row for row in rows if row.line <= end]), key=lambda row: recognised(row.fields))
        if recognised(header.fields) > 1 and (len(header.fields) >= width or header.line not in comments):
            # A row of units may lie between the header and the data.
            later = (row for row in body if row.line > header.line and any(map(_NUMBER.fullmatch, row.fields)))
            return _Layout(delimiter, header, next(later, Row(header.line + 1, [])).line, len(header.fields))
    first = next((row.line for row in body if is_data(row.fields)), body[0].line)
    titles = [row for row in rows if row.line < first and len(row.fields) == width]
    plain = [row for row in titles if row.line not in comments]
    return _Layout(delimiter, (plain or titles)[-1] if plain or (titles and recognised) else None, first, width)
