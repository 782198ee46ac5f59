"""How a table is laid out: its delimiter, its header, and where its rows start."""

import re
from collections import Counter
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

from xinv._io.fields import COMMENT, Row, is_number, lines_of, split
from xinv._io.units import states_units

_DELIMITERS = (";", "\t", ",", None)  # In order of preference.
_SAMPLE, _TITLES = 200, 20
_LIKE_DATA = re.compile(r"[+-]?(?:[.,]?\d|(?:nan?|n/a|inf(?:inity)?|null|none|\?|)$)", re.IGNORECASE)
_NUMBERED = re.compile(r'"?#\d')
_GEO_EAS_COUNT = re.compile(r"\s*(\d{1,3})(?:\s+[-+.\d]+)*\s*")

Recogniser = Callable[[list[str]], int]
"""Counts the names that mark a header."""


class Layout(NamedTuple):
    """``notes`` are the rows about the header that may state units."""

    delimiter: str | None
    header: Row | None
    first_line: int
    width: int
    notes: tuple[Row, ...] = ()
    numbered: bool = False
    """Whether the rows are labelled #1, #2 and so on, and are thus no comments."""


def find_layout(text: str, path: str, recognised: Recogniser | None) -> Layout:
    """What could be read in two ways is refused."""
    if layout := _geo_eas(text):
        return layout
    head = list(islice(lines_of(text), 10 * _SAMPLE))
    plain = [line for _, line in head if not COMMENT.match(line)]
    numbered = bool(recognised and plain) and not any(is_number(word) for line in plain for word in _words(line))
    comments = {number for number, line in head if is_comment(line) and not (numbered and _NUMBERED.match(line))}
    sample = [line for number, line in head if number not in comments][-_SAMPLE:]
    scores = {delimiter: _score([split(line, delimiter) for line in sample]) for delimiter in _DELIMITERS}
    if not (best := max(scores.values())):
        raise ValueError(f"{path}, line {head[0][0] if head else 1}: expected columns of numbers, but found none")
    if recognised and (named := [way for way in _DELIMITERS if scores[way] and _names_in(head, way, recognised) > 2]):
        scores = {way: scores[way] * (way in named) for way in _DELIMITERS}  # Rows of labels score little in any way.
        best = max(scores.values())
    layouts = [_layout(head, comments, way, recognised) for way in _DELIMITERS if scores[way] == best]
    chosen = max(layouts, key=lambda way: (way.header is not None, way.width if way.header else way.delimiter == ","))
    if chosen.delimiter == "," and not chosen.header and chosen.width == 2 and any(way.width == 1 for way in layouts):
        raise ValueError(
            f"{path}, line {chosen.first_line}: the comma may part two columns or mark decimals; "
            "add a header, or use semicolons or decimal points"
        )
    return chosen._replace(numbered=numbered)


def is_comment(line: str) -> bool:
    """A spreadsheet may have put a comment in quotes. If numbers follow them, it is the label of a row."""
    if not (mark := COMMENT.match(line)):
        return False
    return '"' not in mark[0] or not any(map(is_number, _words(line.lstrip()[1:].replace('""', "").partition('"')[2])))


def _names_in(head: list[tuple[int, str]], delimiter: str | None, recognised: Recogniser) -> int:
    """The most on any line that is as wide as the last."""
    rows = [split(line, delimiter) for _, line in head[:_SAMPLE]]
    return max(recognised(row) for row in rows[:_TITLES] + rows[-1:] if len(row) == len(rows[-1]))


def _words(line: str) -> list[str]:
    return re.split(r'[\s,;"]+', line)


def _geo_eas(text: str) -> Layout | None:
    """A title, the number of columns, and a line for each one's name."""
    head = [line for _, line in islice(lines_of(text, blanks=True), 1010)]
    if len(head) < 4 or not (count := _GEO_EAS_COUNT.fullmatch(head[1])):
        return None
    width = int(count[1])
    names, rows = [name.strip() for name in head[2 : 2 + width]], list(filter(str.strip, head[2 + width :]))
    if not rows or not names or not all(name and not is_number(name.split()[0]) for name in names):
        return None
    for delimiter in (None, ","):
        if len(fields := split(rows[0], delimiter)) == width and 2 * sum(map(is_number, fields)) >= width:
            return Layout(delimiter, Row(3, names), 3 + width, width)
    return None


def _score(rows: list[list[str]]) -> float:
    """How much these look like the rows of a table of numbers. Titles and headers count neither way."""
    by_width: dict[int, float] = {}
    for row in rows:
        by_width[len(row)] = by_width.get(len(row), 0) + sum(map(is_number, row)) / max(sum(map(bool, row)), 1)
    return round(max(by_width.values(), default=0), 6)


def _first_row(rows: list[Row], comments: set[int]) -> int | None:
    """Below a header. Units and descriptions have no numbers, but nor has a row of labels whose value is missing."""
    numeric = [row for row in rows if any(map(is_number, row.fields))]
    if not (first := next((row for row in numeric if row.line not in comments), None)):
        return None
    numbers = sum(map(is_number, first.fields))
    is_labelled = numbers <= 2 <= len(first.fields) - numbers
    for line, fields in rows:
        if line in comments:
            if sum(map(is_number, fields)) >= numbers and len(fields) == len(first.fields):
                return line
        elif line == first.line or (is_labelled and sum(map(bool, fields)) > 1 and not states_units(fields)):
            return line
    return None


def _layout(
    head: list[tuple[int, str]], comments: set[int], delimiter: str | None, recognised: Recogniser | None
) -> Layout:
    rows = [Row(at, split(COMMENT.sub("", line, 1) if at in comments else line, delimiter)) for at, line in head]
    body = [row for row in rows if row.line not in comments]
    widths = Counter(len(row.fields) for row in body if any(map(is_number, row.fields)))
    width = widths.most_common(1)[0][0]

    def is_data(fields: list[str]) -> bool:
        numbers = sum(map(is_number, fields))
        opens_like_data = bool(_LIKE_DATA.match(next(filter(None, fields), ""))) and (numbers or len(fields) == width)
        return bool(opens_like_data or (len(fields) == width and 2 * numbers >= width))

    def under(header: Row, first: int) -> Layout:
        place = rows.index(header)
        notes = [*rows[max(place - 1, 0) : place], *(row for row in rows[place + 1 :] if row.line < first)]
        return Layout(delimiter, header, first, len(header.fields), tuple(notes))

    if recognised is not None:
        end = next((row.line for row in body if len(row.fields) == width and is_data(row.fields)), rows[-1].line)
        header = max(reversed([row for row in rows if row.line <= end]), key=lambda row: recognised(row.fields))
        fits = len(header.fields) >= width or (widths[len(header.fields)] and recognised(header.fields) > 3)
        if recognised(header.fields) > 1 and (fits or header.line not in comments):
            return under(
                header, _first_row([row for row in rows if row.line > header.line], comments) or header.line + 1
            )
    if width > 1 and len(body) > 1 and body[0].fields == ["", *map(str, range(width - 1))]:
        return under(body[0], body[1].line)  # As pandas heads an index and columns that have no names.
    first = next((row.line for row in body if is_data(row.fields)), body[0].line)
    titles = [row for row in rows if row.line < first and len(row.fields) == width]
    plain = [row for row in titles if row.line not in comments]
    if plain or (titles and recognised):
        return under(max(reversed(plain or titles), key=lambda row: recognised(row.fields) if recognised else 0), first)
    return Layout(delimiter, None, first, width, tuple(row for row in body if row.line < first)[-1:])
