"""Surveys from tables of picks, and the data that go with a matrix."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from xinv._core.protocols import HostArray
from xinv._core.result import warn_caller
from xinv._io.columns import Columns, how_to_name
from xinv._io.picks import check_picks
from xinv._io.readers import read_vector, table_text
from xinv._io.roles import (
    AXES,
    ENDS,
    MEASURED,
    ROLES,
    coordinate_role,
    looks_like_coordinate,
    position_names,
    vertical_of,
)
from xinv._io.sgt import is_sgt, parse_sgt
from xinv._io.stations import Stations
from xinv._io.streams import Path, checked_path
from xinv._io.tables import Table
from xinv._io.units import common_unit
from xinv.tomography import Survey


def read_survey(
    path: Path,
    *,
    columns: Mapping[str, str | int] | None = None,
    sources: Path | None = None,
    receivers: Path | None = None,
) -> Survey:
    r"""Read a table with a row for each ray: its two ends, what was measured, and perhaps the error.

    Fields may be parted by commas, semicolons, tabs or spaces. Decimal commas, titles, comments and empty rows are
    understood, and the columns may come in any order and letter case. Geo-EAS tables and pyGIMLi's ``.sgt`` files are
    read too.

    Parameters
    ----------
    path : str or path
        The file, which may be gzipped.
    columns : dict, optional
        Names, or numbers from 1, for the columns that are not recognised. The keys are ``sx``, ``sy``, ``rx`` and
        ``ry``, with ``sz`` and ``rz`` or the elevations ``selev`` and ``relev``, or else ``lat1``, ``lon1``, ``lat2``
        and ``lon2``; the labels ``source`` and ``receiver``; one of ``time``, ``slowness`` and ``velocity``; and
        ``sigma``.
    sources, receivers : str or path, optional
        A table with the name and the position of each, for picks that only name them. One file may serve for both.

    Returns
    -------
    xinv.tomography.Survey
        Velocities, and their errors, are turned into slownesses.

    Raises
    ------
    ValueError
        For a table that is malformed or ambiguous, naming the file, the line and the cause.

    Warns
    -----
    UserWarning
        Of negative times, rays of no length, rows of totals, and unused columns that look like coordinates.

    Examples
    --------
    >>> import pathlib, tempfile, xinv
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "picks.csv")
    ...     _ = path.write_text("Well 7\nSX;SZ;RX;RZ;Pick\n0;2;5;1;39,5\n")
    ...     xinv.read_survey(path, columns={"time": "pick"}).d
    array([39.5])
    """
    return read_picks(path, columns, sources, receivers)[0]


def read_picks(
    path: Path, columns: Any, sources: Path | None, receivers: Path | None
) -> tuple[Survey, Table, str, bool]:
    """The survey, the table of its picks, the unit of what was measured, and whether the file is a .sgt."""
    given, text, name = _checked_roles(columns), table_text(path), checked_path(path)
    files = {end: file for end, file in zip(ENDS, (sources, receivers), strict=True) if file is not None}
    homes: dict[str, Columns]
    roles: dict[str, list[str]]
    if was_sgt := is_sgt(text) or (name.lower().removesuffix(".gz").endswith(".sgt") and text.split()[0].isdecimal()):
        if files:
            raise ValueError(f"{name}: a .sgt file has its own positions, so it takes no sources or receivers")
        picks, sensors, length = parse_sgt(text, name, given)
        stations, roles, homes, time = dict.fromkeys(ENDS, sensors), {}, {}, "s"
        axes, vertical = ["x", "z"] if sensors.points.shape[1] == 2 else ["x", "y", "z"], "elevation"
    else:
        picks, homes = _tables(text, name, given, files)
        axes, time = _axes(picks, homes), ""
        roles = {end: [coordinate_role(end, axis) for axis in axes] for end in ENDS}
        units = {role: homes[end].unit(role) for end in ENDS for role in roles[end]}
        length, vertical = "km" if "lat" in axes else common_unit(units, picks.where), _vertical(homes, axes[-1])
        stations = {end: Stations.read(homes[end], roles[end], ENDS[end]) for end in files}
    labels = {ENDS[end]: picks.index(ENDS[end]) for end in stations}
    labels |= {end: picks.index(end) for end in ENDS.values() if len(picks.candidates(end)) == 1}
    kind, own = picks.one_of(tuple(MEASURED)), [role for end in ENDS if end not in stations for role in roles[end]]
    has_errors = picks.is_plain("sigma") or len(picks.candidates("sigma")) == 1
    values, points = picks.read([*own, kind] + ["sigma"] * has_errors, labels), []
    for end, word in ENDS.items():
        if end in stations:
            located, values[word] = stations[end].locate(values[word], picks.table, word)
            picks.used.add(labels[word])
        points.append(located if end in stations else np.stack([values[role] for role in roles[end]], axis=1))
    d, (sigma, unit) = values[kind].copy(), picks.errors_of(kind, values)
    if kind == "velocity":
        d, sigma = 1 / d, None if sigma is None else sigma / d**2
    survey = Survey(
        *(points[0], points[1], d, None if sigma is None else sigma.copy()),
        axes=tuple("z" if axis == "elev" else axis for axis in axes),
        averaged=kind != "time",
        length_unit=length,
        slowness_unit=_slowness_unit(kind, unit or time, length),
        unused=tuple(picks.unused()),
        measured=kind,
        vertical=vertical,
        source_labels=values.get("source"),
        receiver_labels=values.get("receiver"),
    )
    for table in dict.fromkeys([picks, *homes.values()]):
        if lost := [repr(name[:40]) for name in table.unused() if looks_like_coordinate(name)]:
            warn_caller(
                f"{table.where}: {', '.join(lost)} may hold coordinates, but the rays have only {', '.join(axes)}; "
                f"to use a column, {how_to_name('ROLE')}",
                UserWarning,
            )
    check_picks(survey, picks.table)
    return survey, picks.table, unit or time, was_sgt


def _checked_roles(given: Any) -> Mapping[str, Any]:
    if not isinstance(given := {} if given is None else given, Mapping):
        raise TypeError("columns must map roles to names or numbers, as in {'time': 'pick'}")
    if unknown := [role for role in given if role not in (*ROLES, "data")]:
        raise ValueError(f"columns names the role {unknown[0]!r}, which is none of {', '.join(ROLES)}")
    return given


def _tables(
    text: str, path: str, given: Mapping[str, Any], files: dict[str, Path]
) -> tuple[Columns, dict[str, Columns]]:
    """The picks, and for each end the table that has its coordinates."""
    homes, left = {}, dict(given)
    for end, file in files.items():
        own = {role: left.pop(role) for axis in AXES if (role := coordinate_role(end, axis)) in left}
        homes[end] = Columns.of(table_text(file), checked_path(file), own, position_names(end))
    picks = Columns.of(text, path, left)
    for end, word in ENDS.items():
        if end not in homes and word in picks and not any(coordinate_role(end, axis) in picks for axis in AXES):
            raise ValueError(
                f"{picks.where}: the picks name each {word}, but give no place; "
                f"pass the table of those with --{word}s, or {word}s=, or {how_to_name(end + 'x')}"
            )
    return picks, dict.fromkeys(ENDS, picks) | homes


def _axes(picks: Columns, homes: dict[str, Columns]) -> list[str]:
    """Those that either end has beyond doubt, or that both seem to have."""
    ends = {axis: [(homes[end], coordinate_role(end, axis)) for end in ENDS] for axis in AXES}
    named = [axis for axis in AXES if any(role in table.given for table, role in ends[axis])]
    present = [
        axis
        for axis in AXES
        if any(table.is_plain(role) for table, role in ends[axis])
        or all(len(table.candidates(role)) == 1 for table, role in ends[axis])
    ]
    if {"lat", "lon"} & set(named or present):
        if not named and {"x", "y"} & set(present):
            raise ValueError(f"{picks.where}: the ends are given in degrees and as x and y too; {how_to_name('lat1')}")
        return ["lat", "lon"]
    depths, heights = ([role in table for table, role in ends[axis]] for axis in ("z", "elev"))
    vertical = "elev" if "elev" in named or "z" not in present else "z"
    if vertical == "z" and not all(depths) and any(heights):
        raise ValueError(f"{picks.where}: one end has a z or a depth, and the other an elevation; give both alike")
    return [axis for axis in ("x", "y", vertical) if axis in present] or ["x"]


def _vertical(homes: dict[str, Columns], axis: str) -> str:
    if axis != "z":
        return "elevation" if axis == "elev" else ""
    senses = {vertical_of(homes[end].name(coordinate_role(end, "z"))) for end in ENDS} - {""}
    if len(senses) > 1:
        warn_caller(f"{homes['s'].where}: one end's z is a depth, and the other's an elevation", UserWarning)
    return senses.pop() if len(senses) == 1 else ""


def _slowness_unit(kind: str, unit: str, length: str) -> str:
    if kind == "time":
        return f"{unit}/{length}" if unit and length else ""
    if kind == "velocity":
        return "/".join(unit.split("/")[::-1]) if unit.count("/") == 1 else ""
    return unit


def read_data(path: Path, columns: Mapping[str, str]) -> tuple[HostArray, HostArray | None, str]:
    """The data that go with a matrix, their errors and their unit: a vector, or a table whose columns have names."""
    table, roles = _as_table(path, columns), ("data", *MEASURED)
    if table is None or table.table.width == 1 or not (columns or any(role in table for role in roles)):
        try:
            vector = read_vector(path)
        except ValueError:
            if table is None or table.table.width == 1:
                raise
        else:
            if vector.ndim == 1:
                return vector, None, stated_unit(path)
        if table is None:
            raise ValueError(f"{path}: expected one vector of data, not shape {vector.shape}")
    kind = table.one_of(roles)
    values = table.read([kind] + ["sigma"] * ("sigma" in table))
    return values[kind], *table.errors_of(kind, values)


def stated_unit(path: Path) -> str:
    """Of a file that holds one vector, if it is a table that says."""
    table = _as_table(path, {})
    if table is None or not table.names:
        return ""
    return Columns(table.table, {"data": table.names[-1]}).unit("data")


def _as_table(path: Path, columns: Mapping[str, str]) -> Columns | None:
    with suppress(*[ValueError] * (not columns)):
        return Columns.of(table_text(path), checked_path(path), _checked_roles(columns))
    return None
