"""pyGIMLi's .sgt files: a count and a table of sensors, then a count and a table of picks that number them from 1."""

import re
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from xinv._core.protocols import HostArray
from xinv._io.columns import Columns
from xinv._io.doubts import Accepted, how_to_accept
from xinv._io.fields import Row, is_number, lines_of, to_float
from xinv._io.layout import Layout
from xinv._io.roles import PICK_NAMES, meaning
from xinv._io.sensors import SENSOR_NAMES, SENSOR_ROLES, Sensors, read_sensors
from xinv._io.tables import Table
from xinv._io.units import SECONDS, SHARES, dimension
from xinv.tomography import Survey

_OPENING = re.compile(r"(?:[ \t]*(?:#.*)?\n)*+[ \t]*\d+[ \t]*(?:#.*)?\n")
_PICK_HEADER = re.compile(
    r"^[ \t]*\d+[ \t]*(?:#.*)?\n\s*#(?=.*(?<![^\s#])s(?!\S)|s\s)(?=.*(?<![^\s#])g(?!\S)|g\s)",
    re.MULTILINE | re.IGNORECASE,
)
_REAL_SPEEDS = (10.0, 15_000.0), (2e7, 4e8)
"""In m/s, with room to spare: of seismic waves in anything from peat to the mantle, and of radar."""


class Times(NamedTuple):
    """The times of the picks and any errors, in one unit."""

    d: HostArray
    sigma: HostArray | None
    unit: str


def is_sgt(text: str) -> bool:
    """Whether a `normalised` text opens with a count, and has another above the names s and g."""
    return bool((opening := _OPENING.match(text)) and _PICK_HEADER.search(text, opening.end()))


def parse_sgt(text: str, path: str, given: Mapping[str, Any], accepted: Accepted) -> tuple[Columns, Sensors]:
    """The picks that are not marked invalid, and the sensors."""
    sections = list(islice(_sections(lines_of(text), path), 2))
    if len(sections) < 2:
        raise ValueError(f"{path}, line {text.count(chr(10))}: the count of the picks is missing")
    of_sensors = {role: name for role, name in given.items() if role in SENSOR_ROLES}
    of_picks = {role: name for role, name in given.items() if role not in SENSOR_ROLES}
    places = _table(path, *sections[0], ["x", "y", "z"], SENSOR_NAMES, accepted)
    picks = Columns(_table(path, *_in_use(*sections[1]), ["s", "g", "t", "err"], PICK_NAMES, accepted), of_picks)
    (pairs,) = picks.table.read([picks.index("source"), picks.index("receiver")])
    return picks, read_sensors(Columns(places, of_sensors, SENSOR_NAMES), pairs)


def times_of(picks: Columns, values: Mapping[str, HostArray], time_unit: str | None) -> Times:
    """As in pyGIMLi, each column has its own unit, which is s unless its name says ms, and the result is in s.

    A unit that pyGIMLi does not know, or one that the caller gives, takes the place of s.
    """
    stated = picks.unit("time")
    unit = time_unit or ("s" if stated in ("", "ms") else stated)

    def converted(role: str) -> HostArray:
        own = picks.unit(role) or unit
        if own == unit:
            return values[role]
        if own not in SECONDS or unit not in SECONDS:
            raise ValueError(f"{picks.where}: {role} is stated in {own}, which cannot be turned into {unit}")
        return values[role] / (SECONDS[unit] / SECONDS[own])

    d = converted("time")
    if "sigma" not in values:
        return Times(d, None, unit)
    if share := SHARES.get(picks.unit("sigma")):
        return Times(d, share * values["sigma"] * np.abs(d), unit)
    sigma = converted("sigma")
    is_unclear = stated not in ("", unit) and not picks.unit("sigma") and "units" not in picks.table.accepted
    if is_unclear and np.median(sigma) > np.median(np.abs(d)):
        raise ValueError(
            f"{picks.where}: errors without a unit are in {unit}, and these would exceed the times; if they are in "
            f"{stated} too, pass --time-unit {stated}, or time_unit={stated!r}, and otherwise {how_to_accept('units')}"
        )
    return Times(d, sigma, unit)


def check_speeds(survey: Survey, picks: Columns, unit: str) -> None:
    """Refuse a line whose assumed units give speeds that no ground has."""
    if "units" in picks.table.accepted or survey.length_unit != "m" or dimension(unit) != "time":
        return
    speed = np.median(np.linalg.norm(survey.sources - survey.receivers, axis=1) / survey.d) / SECONDS[unit]
    if not any(low <= speed <= high for low, high in _REAL_SPEEDS):
        raise ValueError(
            f"{picks.where}: in m and {unit}, the picks travel at about {speed:.3g} m/s, as no ground allows; give "
            "their unit, as in --time-unit ms, or time_unit='ms', or that of the sensors, as in '# x/km z/km', "
            f"or if the speed is real, {how_to_accept('units')}"
        )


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


def _table(
    path: str, header: Row | None, rows: list[Row], usual: list[str], known: Mapping[str, str], accepted: Accepted
) -> Table:
    """The rows keep their line numbers. Without a header, the columns have their usual names."""
    if not rows:
        raise ValueError(f"{path}, line {header.line if header else 1}: no valid rows follow")
    if header and len(header.fields) != len(rows[0].fields) and not any(meaning(name, known) for name in header.fields):
        header = None  # It is a mere comment.
    header = header or Row(rows[0].line - 1, usual[: len(rows[0].fields)])
    lines = [""] * rows[-1].line
    for number, fields in rows:
        lines[number - 1] = " ".join(fields)
    return Table("\n".join(lines), path, Layout(None, header, rows[0].line, len(header.fields)), accepted)
