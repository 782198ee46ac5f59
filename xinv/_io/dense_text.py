"""A matrix or vectors as columns of text, with whatever pandas, R or a spreadsheet has added to them."""

import re
from itertools import islice

import numpy as np

from xinv._core.protocols import HostArray
from xinv._io.fields import is_blank, lines_of
from xinv._io.layout import find_layout
from xinv._io.tables import Table, warn_about

_NO_NAME = re.compile(r"|Unnamed: 0(?:\.\d+)?")
_COUNTER = re.compile(r"index|idx|id|row|no\.?|nr\.?|#", re.IGNORECASE)
_EMPTY_ROW = re.compile(r'\n[ \t,;"]*\n|""')


def parse_columns(text: str, path: str, *, vectors: bool) -> HostArray:
    """Every row and column counts here, so none is gained or lost without a word."""
    table = Table(text, path, find_layout(text, path, None))
    names, first = table.header.fields if table.header else [], 0
    while first < len(names) - 1 and _NO_NAME.fullmatch(names[first]):  # An index, which may have several levels.
        first += 1
    for line, fields in () if names else table.layout.notes:
        if len(fields) > table.width > 1 and table.layout.delimiter and all(fields):
            warn_about(path, [line], f"if these are {len(fields)} names, the last columns are empty, and are left out")
    if _EMPTY_ROW.search(text):
        _name_empty_rows(table)
    (values,) = table.read(range(first, table.width), ragged=False)
    top, *below = (row.fields[first:] for row in islice(table.rows(), 20))
    if not names and all(map(str.isdecimal, top)):
        if not vectors and len(top) == 3 and len(values) - 1 == values[0, 2] > 3 and not (values[:, :2] % 1).any():
            raise ValueError(f"{path}, line {table.lines([0])[0]}: this looks like Matrix Market without its banner")
        if top == list(map(str, range(len(top)))) and below and (len(top) > 2 or not any(map(_has_whole, below))):
            table.warn([0], "this may be the header that pandas gives to unnamed columns, but is read as numbers")
    if len(top) > 1 and len(values) > 1 and _has_counter(table, values, [top, *below], first):
        table.warn([0], "the first column only counts the rows, but is read as numbers; if it is an index, delete it")
    return values


def _has_whole(fields: list[str]) -> bool:
    return any(field.lstrip("-").isdecimal() for field in fields)


def _has_counter(table: Table, values: HostArray, rows: list[list[str]], first: int) -> bool:
    if rows[0][0] not in ("0", "1") or (np.diff(values[:, 0]) != 1).any():
        return False
    if table.header:
        return bool(_COUNTER.fullmatch(table.header.fields[first]))
    # R leaves the index out of its header. Without one, pandas's shows in being the only whole numbers.
    is_from_r = any(len(note.fields) == table.width - 1 > 1 for note in table.layout.notes)
    return is_from_r or (rows[0][0] == "0" and len(rows) > 2 and not any(_has_whole(row[1:]) for row in rows))


def _name_empty_rows(table: Table) -> None:
    """A missing value in a lone column is an empty line, and a row of them is its delimiters."""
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
    if len(gaps) < filled - 1 or filled < 3:  # Otherwise the file is double-spaced.
        warn_about(table.path, gaps, "an empty row is skipped; if values are missing there, the later ones move up")
