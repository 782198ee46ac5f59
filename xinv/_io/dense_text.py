"""A matrix or vectors as columns of text, with whatever pandas, R or a spreadsheet has added to them."""

import re
from itertools import islice

import numpy as np

from xinv._core.protocols import HostArray
from xinv._core.result import warn_caller
from xinv._io.doubts import Accepted, how_to_accept
from xinv._io.fields import is_blank, lines_of
from xinv._io.layout import find_layout
from xinv._io.tables import Table
from xinv._io.totals import ends_in_totals

_NO_NAME = re.compile(r"|Unnamed: 0(?:\.\d+)?")
_COUNTER = re.compile(r"index|idx|id|row|no\.?|nr\.?|#", re.IGNORECASE)
_EMPTY_ROW = re.compile(r'\n[ \t,;"]*\n|""')
_SAMPLE = 20  # Rows.
_SURELY_COUNTING = 6  # Rows. Fewer may well start with 1, 2, 3 by chance.
_MOST_USUAL_DIGITS = 15  # Spreadsheets, R and MATLAB write no more.


def parse_columns(text: str, path: str, accepted: Accepted, *, vectors: bool, length: int | None = None) -> HostArray:
    """Every row and column counts here, so none is gained or lost without a word.

    Where the caller knows the ``length`` that is wanted, that settles whether a doubtful row holds data.
    """
    table = Table(text, path, find_layout(text, path, None), accepted)
    names = table.header.fields if table.header else []
    first = 0
    while first < len(names) - 1 and _NO_NAME.fullmatch(names[first]):  # An index, which may have several levels.
        first += 1
    for line, fields in () if names else table.layout.notes:
        if len(fields) > table.width > 1 and table.layout.delimiter and all(fields):
            raise ValueError(
                f"{path}, line {line}: if these are {len(fields)} names, the last columns are empty; "
                "fill those, or delete this line"
            )
    gaps = _gaps(table) if _EMPTY_ROW.search(text) else []
    (values,) = table.read(range(first, table.width), ragged=False)
    is_complete = len(values) == length
    if gaps and not is_complete and "gaps" not in accepted:
        raise ValueError(
            f"{table.at_lines(gaps)}: the row is empty; if values are missing there, fill them in, "
            f"and if it means nothing, {how_to_accept('gaps')}"
        )

    rows = [row.fields[first:] for row in islice(table.rows(), _SAMPLE)]
    if not names and all(map(str.isdecimal, rows[0])):
        if not vectors and _is_matrix_market(values):
            raise ValueError(f"{table.place([0])}: this looks like Matrix Market without its banner")
        if not is_complete and _starts_with_header(table, rows, has_row_to_spare=len(values) - 1 == length):
            note = "this is the header that pandas gives to unnamed columns, and is left out"
            table.leave_out(np.arange(len(values)) == 0, f"{note}; if it holds data, {how_to_accept('header')}")
            values, rows = values[1:], rows[1:]
    if _starts_with_index(table, values, rows, first):
        note = "the first column only counts the rows, and is left out"
        warn_caller(f"{table.place([0])}: {note}; if it holds data, {how_to_accept('index')}", UserWarning)
        values = np.ascontiguousarray(values[:, 1:])
    return values[:-1] if len(values) != length and ends_in_totals(table, values) else values


def _is_matrix_market(values: HostArray) -> bool:
    """Its first row has the sizes and the count of the entries, and each other row two indices and a value."""
    return values.shape[1] == 3 and len(values) - 1 == values[0, 2] > 3 and not (values[:, :2] % 1).any()


def _has_whole(fields: list[str]) -> bool:
    return any(field.lstrip("-").isdecimal() for field in fields)


def _starts_with_header(table: Table, rows: list[list[str]], *, has_row_to_spare: bool) -> bool:
    """Whether a first row of 0, 1, 2 clearly numbers the columns. One that may do so is refused."""
    top, *below = rows
    if "header" in table.accepted or not below or top != list(map(str, range(len(top)))):
        return False
    has_floats = not any(map(_has_whole, below))
    if has_row_to_spare or (has_floats and (len(top) > 2 or any(map(_shows_python, below)))):
        return True
    if has_floats or len(top) > 2:
        raise ValueError(
            f"{table.place([0])}: this may be the header that pandas gives to unnamed columns; if so, delete it, "
            f"and if it holds data, {how_to_accept('header')}"
        )
    return False


def _shows_python(fields: list[str]) -> bool:
    """Whether floats are written as Python does. It would have written a datum of zero as 0.0, and never as 0."""
    digits = (len(field.partition("e")[0].replace(".", "").lstrip("-0")) for field in fields)
    is_telling = any(field.endswith(".0") for field in fields) or max(digits) > _MOST_USUAL_DIGITS
    return is_telling and all(
        "," not in field and "d" not in field.lower() and repr(float(field)) == field for field in fields
    )


def _starts_with_index(table: Table, values: HostArray, rows: list[list[str]], first: int) -> bool:
    """Whether the first column clearly just counts the rows. One that may do so is refused."""
    if "index" in table.accepted or min(values.shape) < 2 or rows[0][0] not in ("0", "1"):
        return False
    if (np.diff(values[:, 0]) != 1).any():
        return False
    if table.header:
        return bool(_COUNTER.fullmatch(table.header.fields[first]))
    if any(len(note.fields) == table.width - 1 > 1 for note in table.layout.notes):  # R's header leaves the index out.
        return True
    if any(_has_whole(row[1:]) for row in rows):
        return False
    if rows[0][0] == "0":  # So pandas writes an index beside floats.
        return len(rows) > 2
    if len(rows) >= _SURELY_COUNTING:
        raise ValueError(
            f"{table.place([0])}: the first column may only count the rows; if so, delete it, "
            f"and if it holds data, {how_to_accept('index')}"
        )
    return False


def _gaps(table: Table) -> list[int]:
    """The lines of empty rows in the data. A missing value in a lone column is one, and so is a row of delimiters."""
    start = table.header.line if table.header else 0
    gaps, empty, filled = list[int](), list[int](), 0
    for number, line in lines_of(table.text, blanks=True):
        if table.width == 1 and line.strip() == '""' and number > start:
            raise ValueError(f"{table.path}, line {number}: column 1 is empty")
        if number >= table.layout.first_line:
            if not is_blank(line):
                gaps += empty
                empty, filled = [], filled + 1
            elif table.width == 1 or line.strip(" "):
                empty.append(number)
    is_double_spaced = len(gaps) >= filled - 1 and filled >= 3
    return [] if is_double_spaced else gaps
