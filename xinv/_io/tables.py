"""Tables of numbers, as people save them. What could be read in two ways is refused."""

import io
import re
from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from xinv._core.protocols import HostArray
from xinv._io.doubts import Accepted, how_to_accept
from xinv._io.fields import COMMENT, Row, has_quoted_breaks, is_number, lines_of, split, to_float
from xinv._io.layout import Layout, is_comment
from xinv._io.ragged import RaggedRows
from xinv._io.rows import Indices, Rows, listed
from xinv._io.totals import sums_up

_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_TOTAL = re.compile(r"(?:\S+ )?(?:sub-?)?totals?:?|summe|gesamt|somme|suma", re.IGNORECASE)
_SUMMARY = re.compile(r"(?:sum|mean|average|avg|all):?", re.IGNORECASE)  # Any of these may be a station's name too.
_COMPLETE_ROWS = 200


class Table(Rows):
    """The rows of a `normalised` text."""

    def __init__(self, text: str, path: str, layout: Layout, accepted: Accepted) -> None:
        super().__init__(path, layout, accepted)
        self.text = text
        self._row_lines: Sequence[int] | None = None
        notes = [note.fields for note in layout.notes if not any(map(is_number, note.fields))]
        self._headings = [layout.header.fields, *notes] if layout.header else []

    @property
    def where(self) -> str:
        return self.at_lines([self.header.line if self.header else self.layout.first_line])

    def read(self, columns: Sequence[int], labels: Sequence[int] = (), *, ragged: bool = True) -> tuple[HostArray, ...]:
        table = self._clean_numbers()
        if table is not None and all((table[:, column] == table[:, column].round()).all() for column in labels):
            return table[:, list(columns)], *(_as_labels(table[:, column]) for column in labels)
        values, texts = self._read_with_care(columns, labels, ragged)
        return values, *texts

    def texts(self, column: int) -> Iterator[str]:
        return ("".join(row.fields[column : column + 1]) for row in self.rows())

    def at_lines(self, lines: Indices, count: int = 0) -> str:
        """The file and some of its lines, for a message."""
        return f"{self.path}, {listed('line', lines, count)}"

    def _named(self, rows: Indices, count: int) -> str:
        if self._row_lines is None:
            self._row_lines = array("q", (number for number, _ in self._lines()))
        return self.at_lines([self._row_lines[row] for row in rows], count)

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
        if count > 2 and any(map(_SUMMARY.fullmatch, fields)) and (sums_up(table) | sums_up(table, mean=True)).all():
            count -= 1
            self.note(f"{self.place([count])}: this row sums up the others, and is left out")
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
                if is_labelled and all(is_number(fields[column]) for column in columns):
                    # Without its mark, the label of a row that was commented out looks like those of the others.
                    hidden += [] if _form_of(fields[0][1:]) in {_form_of(row[0]) for row in complete} else [number]
            elif any(_TOTAL.fullmatch(fields[column]) for column in others if column < min(len(fields), last)):
                totals.append(number)
            elif fields not in self._headings:
                if len(fields) != self.width:
                    if not ragged or (shifted := judge.has_shifted(fields)) == "yes":
                        raise ValueError(f"{self.path}, line {number}: {self._miscount(fields)}")
                    unsure += [number] * (shifted == "perhaps")
                yield Row(number, fields)
        if hidden and "comments" not in self.accepted:
            raise ValueError(
                f"{self.at_lines(hidden)}: a whole row looks like a comment; if that mark is part of its label, put "
                f"the label in quotes, and if it is a comment, {how_to_accept('comments')}"
            )
        if unsure:
            raise ValueError(
                f"{self.at_lines(unsure)}: the row has not {self.width} fields, so its values may have shifted; "
                "give it one for each column"
            )
        if totals:
            self.note(f"{self.at_lines(totals)}: a row of totals is left out")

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


def _form_of(label: str) -> str:
    """With each run of digits as 0, and each run of letters as a."""
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", label))


def _as_labels(numbers: HostArray) -> HostArray:
    distinct, places = np.unique(numbers, return_inverse=True)
    return np.array([f"{number:.0f}" for number in distinct])[places]
