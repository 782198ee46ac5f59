"""pyGIMLi's .sgt files: a count and a table of sensors, then a count and a table of picks that number them from 1."""

import re
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from xinv._io.columns import Columns
from xinv._io.fields import Row, is_number, lines_of, to_float
from xinv._io.layout import Layout
from xinv._io.stations import Stations
from xinv._io.tables import Table
from xinv._io.units import common_unit

_OPENING = re.compile(r"(?:[ \t]*(?:#.*)?\n)*+[ \t]*\d+[ \t]*(?:#.*)?\n")
_PICK_HEADER = re.compile(
    r"^[ \t]*\d+[ \t]*(?:#.*)?\n\s*#(?=.*(?<![^\s#])s(?!\S)|s\s)(?=.*(?<![^\s#])g(?!\S)|g\s)",
    re.MULTILINE | re.IGNORECASE,
)
_AXES = {"x": "sx", "y": "sy", "z": "sz"}


def is_sgt(text: str) -> bool:
    """Whether a `decoded` text opens with a count, and has another above the names s and g."""
    return bool((opening := _OPENING.match(text)) and _PICK_HEADER.search(text, opening.end()))


def parse_sgt(text: str, path: str, given: Mapping[str, Any]) -> tuple[Columns, Stations, str]:
    """The picks that are not marked invalid, the sensors with their elevation last, and the unit of length."""
    sections = list(islice(_sections(lines_of(text), path), 2))
    if len(sections) < 2:
        raise ValueError(f"{path}, line {text.count(chr(10))}: the count of the picks is missing")
    sensors = Columns(_table(path, *sections[0], ["x", "y", "z"]), {}, _AXES)
    roles = ["sx", *(role for role in ("sy", "sz") if role in sensors)]
    points = np.stack(list(sensors.read(roles).values()), axis=1)
    # pyGIMLi writes three coordinates for a line too, and takes its elevation from whichever is in use.
    if len(roles) == 3 and not (points[:, 2].any() and np.ptp(points[:, 1])):
        points = points[:, [0, 2 if points[:, 2].any() else 1]]
    elif len(roles) == 1:
        points = np.pad(points, ((0, 0), (0, 1)))
    unit = common_unit({role[1]: sensors.unit(role) for role in roles}, sensors.where) or "m"
    picks = _table(path, *_in_use(*sections[1]), ["s", "g", "t", "err"])
    return Columns(picks, given), Stations.numbered(path, points), unit


def _sections(lines: Iterator[tuple[int, str]], path: str) -> Iterator[tuple[Row | None, list[Row]]]:
    """Each with its names, if a comment gives them."""
    header, rows, count, start = None, list[Row](), None, 0
    for number, line in lines:
        fields, is_comment = line.partition("#")[0].split(), line.lstrip().startswith("#")
        if is_comment:
            names = line.strip().lstrip("#").partition("#")[0].split()
            if count and not rows and names and (header is None or names[0].lower()[0] in "xsg"):
                header = Row(number, names)
        elif count is None or len(rows) == count:
            if len(fields) != 1 or not fields[0].isdecimal():
                cause = f"this row is beyond the {count} that line {start} declares" if count else "expected a count"
                raise ValueError(f"{path}, line {number}: {cause}")
            if count is not None:
                yield header, rows
            header, rows, count, start = None, [], int(fields[0]), number
        elif len(fields) == 1 and rows and len(rows[0].fields) > 1:
            break
        else:
            rows.append(Row(number, fields))
    if len(rows) != count or not rows:
        raise ValueError(f"{path}, line {start}: it declares {count} rows, but {len(rows)} follow")
    yield header, rows


def _in_use(header: Row | None, rows: list[Row]) -> tuple[Row | None, list[Row]]:
    """Without the invalid picks, and without errors that were left at zero."""
    names = [name.lower() for name in header.fields] if header else []

    def is_zero(row: Row, name: str) -> bool:
        field = "".join(row.fields[names.index(name) :][:1])
        return is_number(field) and not to_float(field)

    rows = [row for row in rows if not ("valid" in names and is_zero(row, "valid"))]
    blank = {"valid"} | ({"err"} if "err" in names and all(is_zero(row, "err") for row in rows) else set())
    return header and Row(header.line, ["" if name.lower() in blank else name for name in header.fields]), rows


def _table(path: str, header: Row | None, rows: list[Row], usual: list[str]) -> Table:
    """The rows keep their line numbers."""
    if not rows:
        raise ValueError(f"{path}, line {header.line if header else 1}: no valid rows follow")
    header = header or Row(rows[0].line - 1, usual[: len(rows[0].fields)])
    lines = [""] * rows[-1].line
    for number, fields in rows:
        lines[number - 1] = " ".join(fields)
    return Table("\n".join(lines), path, Layout(None, header, rows[0].line, len(header.fields)))
