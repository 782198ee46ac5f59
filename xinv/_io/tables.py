"""Tables of numbers, as people save them. What could be read in two ways is refused, or named in a warning."""

import io
import re
from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from xinv._core.protocols import HostArray
from xinv._core.result import warn_caller
from xinv._io.fields import COMMENT, Row, has_quoted_breaks, is_number, lines_of, split, to_float
from xinv._io.layout import Layout, is_comment
from xinv._io.ragged import RaggedRows

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_TOTAL = re.compile(r"(?:\S+ )?(?:sub-?)?totals?:?|summe|gesamt|somme|suma", re.IGNORECASE)
_SUMMARY = re.compile(r"(?:sum|mean|average|avg|all):?", re.IGNORECASE)  # Any of these may be a station's name too.
_LINES_SHOWN, _COMPLETE_ROWS, _FEWEST_SUMMED = 8, 200, 3


class Table:
    """The rows of a `decoded` text."""

    def __init__(self, text: str, path: str, layout: Layout) -> None:
        self.text, self.path, self.layout, self.header, self.width = text, path, layout, layout.header, layout.width
        self._row_lines: Sequence[int] | None = None
        notes = [note.fields for note in layout.notes if not any(map(is_number, note.fields))]
        self._headings = [layout.header.fields, *notes] if layout.header else []

    def read(self, columns: Sequence[int], labels: Sequence[int] = (), *, ragged: bool = True) -> tuple[HostArray, ...]:
        """These columns as one array of numbers, with a row for each row of data, and then each column of labels."""
        table = self._clean_numbers()
        if table is not None and all((table[:, column] == table[:, column].round()).all() for column in labels):
            values, texts = table[:, list(columns)], [_as_labels(table[:, column]) for column in labels]
        else:
            values, texts = self._read_with_care(columns, labels, ragged)
        if len(values) > _FEWEST_SUMMED + (len(columns) == 1) and values[-1].any() and _sums_up(values).all():
            self.warn([len(values) - 1], "this row is the sum of the others, but is read as data; delete a total")
        return values, *texts

    def lines(self, rows: Sequence[int] | HostArray) -> list[int]:
        """Where these rows of the last `read` stand in the file."""
        if self._row_lines is None:
            self._row_lines = array("q", (number for number, _ in self._lines()))
        return [self._row_lines[row] for row in rows]

    def warn(self, rows: Sequence[int] | HostArray, message: str) -> None:
        if len(rows):
            warn_about(self.path, self.lines(rows[:_LINES_SHOWN]), message, len(rows))

    def require(self, holds: HostArray, rule: str) -> None:
        """Refuse the first row that breaks a rule."""
        if not holds.all():
            raise ValueError(f"{self.path}, line {self.lines([int(np.argmin(holds))])[0]}: {rule}")

    def rows(self) -> Iterator[Row]:
        """Without comments, and without the header that files joined end to end repeat."""
        for number, line in self._lines():
            if not self._is_comment(line) and (fields := split(line, self.layout.delimiter)) not in self._headings:
                yield Row(number, fields)

    def _lines(self) -> Iterator[tuple[int, str]]:
        return ((number, line) for number, line in lines_of(self.text) if number >= self.layout.first_line)

    def _is_comment(self, line: str) -> bool:
        return is_comment(line) and not (self.layout.numbered and line[1:2].isdecimal())

    def _clean_numbers(self) -> HostArray | None:
        """NumPy's parser is the faster, and reads the files that need no care."""
        with suppress(ValueError):
            if next(self.rows(), None) and not has_quoted_breaks(self.text):
                skipped, stream = self.layout.first_line - 1, io.StringIO(self.text)
                table = np.loadtxt(stream, delimiter=self.layout.delimiter, comments=None, skiprows=skipped, ndmin=2)
                if table.shape[1] == self.width and np.isfinite(table).all():
                    return table
        return None

    def _read_with_care(
        self, columns: Sequence[int], labels: Sequence[int], ragged: bool
    ) -> tuple[HostArray, list[HostArray]]:
        values, texts, lines = array("d"), [list[str]() for _ in labels], array("q")
        marks, doubtful = dict[str, tuple[int, str]](), self.layout.delimiter != ";"
        others, fields = [column for column in range(self.width) if column not in columns], list[str]()
        for line, fields in self._rows_of_data(columns, others, ragged):
            lines.append(line)
            for found, column in zip(texts, labels, strict=True):
                found.append(fields[column] if column < len(fields) else "")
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
            raise ValueError(f"{self.path}, line {self.layout.first_line - 1}: no rows of numbers follow")
        table, self._row_lines = np.array(values).reshape(-1, len(columns)), lines
        count = len(table)
        if count > 2 and any(map(_SUMMARY.fullmatch, fields)) and (_sums_up(table) | _sums_up(table, mean=True)).all():
            self.warn([count := count - 1], "this row sums up the others, and is left out")
        return table[:count], [np.array(found[:count]) for found in texts]

    def _rows_of_data(self, columns: Sequence[int], others: list[int], ragged: bool) -> Iterator[Row]:
        delimiter, last = self.layout.delimiter, max(columns)
        complete = [row.fields for row in islice(self.rows(), 10 * _COMPLETE_ROWS) if len(row.fields) == self.width]
        judge = RaggedRows(complete[:_COMPLETE_ROWS], self.width, last, delimiter)
        hidden, totals, unsure = list[int](), list[int](), list[int]()
        for number, line in self._lines():
            fields = split(line, delimiter)
            if self._is_comment(line) or (0 in columns and COMMENT.match(line)):
                is_labelled = others[:1] == [0] and len(fields) == self.width and re.fullmatch(r"\W\w+", fields[0])
                hidden += [number] * bool(is_labelled and all(is_number(fields[column]) for column in columns))
            elif any(_TOTAL.fullmatch(fields[column]) for column in others if column < min(len(fields), last)):
                totals.append(number)
            elif fields not in self._headings:
                if len(fields) != self.width:
                    if not ragged or (shifted := judge.has_shifted(fields)) == "yes":
                        raise ValueError(f"{self.path}, line {number}: {self._miscount(fields)}")
                    unsure += [number] * (shifted == "perhaps")
                yield Row(number, fields)
        warn_about(
            self.path, hidden, "a whole row is skipped as a comment; if that mark is its label, put it in quotes"
        )
        warn_about(self.path, totals, "a row of totals is left out")
        warn_about(self.path, unsure, f"a row has not {self.width} fields; check that it differs only at its end")

    def _miscount(self, fields: list[str]) -> str:
        cause = f"expected {self.width} fields, but found {len(fields)}"
        if self.header and self.layout.delimiter and len(fields) < self.width:
            cause += f"; column {self.header.fields[len(fields)][:40]!r} is empty"
        return cause

    def _number(self, field: str, line: int, column: int) -> float:
        if is_number(field) and abs(value := to_float(field)) < np.inf:
            return value
        name = f"column {self.header.fields[column][:40]!r}" if self.header else f"column {column + 1}"
        cause = f"holds {field[:40]!r}, which is not a finite number" if field else "is empty"
        raise ValueError(f"{self.path}, line {line}: {name} {cause}")


def warn_about(path: str, lines: Sequence[int], message: str, count: int = 0) -> None:
    """Name some lines, if there are any. They may be the first of ``count``."""
    if lines:
        more = max(count, len(lines)) - _LINES_SHOWN
        shown = ", ".join(map(str, lines[:_LINES_SHOWN])) + f" and {more} more" * (more > 0)
        warn_caller(f"{path}, line{'s' * (len(lines) > 1)} {shown}: {message}", UserWarning)


def _as_labels(numbers: HostArray) -> HostArray:
    distinct, places = np.unique(numbers, return_inverse=True)
    return np.array([f"{number:.0f}" for number in distinct])[places]


def _sums_up(table: HostArray, *, mean: bool = False) -> HostArray:
    """For each column, whether its last entry is the sum or the mean of the others, to the digits that people show."""
    with np.errstate(all="ignore"):
        expected = table[:-1].sum(axis=0) / (len(table) - 1 if mean else 1)
        return np.abs(table[-1] - expected) <= (1e-2 if mean else 1e-4) * np.abs(table[-1])
