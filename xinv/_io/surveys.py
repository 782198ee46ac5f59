"""Surveys from tables of picks."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from xinv._core.checks import host_reals, one_of
from xinv._core.protocols import HostArray
from xinv._io.arcs import arc_column, major_arcs
from xinv._io.columns import Columns, checked_roles, how_to_name
from xinv._io.doubts import Accepted, checked_accept, how_to_accept
from xinv._io.frames import Frame, is_frame
from xinv._io.picks import Picks, check_values, has_length, other_phases, phase_column
from xinv._io.readers import table_text
from xinv._io.roles import (
    AXES,
    ENDS,
    MEASURED,
    PICK_NAMES,
    axis_in_name,
    coordinate_role,
    position_names,
    vertical_of,
)
from xinv._io.sgt import check_speeds, is_sgt, parse_sgt, times_of
from xinv._io.stations import Stations, check_numbering
from xinv._io.streams import checked_path
from xinv._io.totals import ends_in_totals
from xinv._io.units import SECONDS, common_unit
from xinv.tomography import Survey


def read_survey(
    path: Any,
    *,
    columns: Mapping[str, str | int] | None = None,
    sources: Any = None,
    receivers: Any = None,
    phase: str | None = None,
    no_pick: float | Iterable[float] = (),
    delays: bool = False,
    time_unit: str | None = None,
    vertical: str | None = None,
    accept: str | Iterable[str] = (),
) -> Survey:
    r"""Read a table with a row for each ray: its two ends, what was measured, and perhaps the error.

    Fields may be parted by commas, semicolons, tabs or spaces. Decimal commas, titles, comments and empty rows are
    understood, and the columns may come in any order and letter case. Geo-EAS tables and pyGIMLi's ``.sgt`` files are
    read too. For any other layout, read the file yourself and pass its columns.

    Parameters
    ----------
    path : str, path, DataFrame or mapping
        The file, which may be gzipped, or the table's columns by name.
    columns : dict, optional
        Names, or numbers from 1, for the columns that are not recognised. The keys are ``sx``, ``sy``, ``rx`` and
        ``ry``, with ``sz`` and ``rz`` or the elevations ``selev`` and ``relev``, or else ``lat1``, ``lon1``, ``lat2``
        and ``lon2``; the labels ``source`` and ``receiver``; one of ``time``, ``slowness`` and ``velocity``;
        ``sigma``; and ``arc``, which on a globe is "minor" or "major", or the orbit, such as R1 or R2.
    sources, receivers : str, path, DataFrame or mapping, optional
        A table with the name and the position of each, for picks that only name them. One may serve for both.
    phase : str, optional
        Keep only the picks of this phase. "P" takes in Pg and Pn, and "S" likewise.
    no_pick : float or sequence of float, optional
        Leave out the rows that have such a value, such as 9999, in place of a pick.
    delays : bool, default False
        The data are differences from a reference, and so may be zero or negative.
    time_unit : {"s", "ms", "us", "ns", "ps"}, optional
        The unit of the times and their errors, where the table does not state it.
    vertical : {"depth", "elevation"}, optional
        Whether z grows downwards or upwards, where the table does not state it.
    accept : str or sequence of str, optional
        Doubts about which the table is right as it stands. Each refusal names its own.

    Returns
    -------
    xinv.tomography.Survey
        Velocities, and their errors, are turned into slownesses.

    Raises
    ------
    ValueError
        For a table that is malformed or ambiguous, naming the file, the lines, and the argument that settles it.

    Warns
    -----
    UserWarning
        Of rows that are no data, and are left out: totals, and picks at their own shot.

    Examples
    --------
    >>> import pathlib, tempfile, xinv
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "picks.csv")
    ...     _ = path.write_text("Well 7\nSX;SZ;RX;RZ;Pick\n0;2;5;1;39,5\n")
    ...     xinv.read_survey(path, columns={"time": "pick"}).d
    array([39.5])
    >>> xinv.read_survey({"sx": [0, 0], "rx": [5, 9], "time": [2.5, -1]}, no_pick=-1).d
    array([2.5])
    """
    return read_picks(path, columns, sources, receivers, phase, no_pick, delays, time_unit, vertical, accept).survey


@dataclass
class _Geometry:
    """Where the ends of the picks are found, and what their coordinates mean."""

    axes: list[str]
    length_unit: str
    vertical: str
    tables: list[Columns]
    """Those that hold coordinates."""
    stations: dict[str, Stations]
    """For each end that the picks only name."""


def read_picks(
    path: Any,
    columns: Any,
    sources: Any,
    receivers: Any,
    phase: Any,
    no_pick: Any,
    delays: bool,
    time_unit: Any,
    vertical: Any,
    accept: Any,
) -> Picks:
    """As `read_survey`, but with the table, so that later steps can name the lines of its rays."""
    given, accepted = checked_roles(columns), checked_accept(accept)
    marks = host_reals(list(no_pick) if isinstance(no_pick, set | frozenset) else no_pick, "no_pick")
    if time_unit is not None:
        one_of(time_unit, "time_unit", SECONDS)
    positions = {end: table for end, table in zip(ENDS, (sources, receivers), strict=True) if table is not None}
    picks, geometry, was_sgt = _open(path, given, positions, accepted)
    kind = picks.one_of(tuple(MEASURED))
    values = _values_of_rays(picks, geometry, kind, None if phase is None else str(phase), marks)
    for table in dict.fromkeys([picks, *geometry.tables]):
        _refuse_unused_coordinates(table, geometry.axes)

    if was_sgt and kind == "time":
        d, sigma, unit = times_of(picks, values, time_unit)
    else:
        d, (sigma, unit) = values[kind], picks.errors_of(kind, values)
        if kind == "time":
            unit = common_unit({"the times": unit, "time_unit": time_unit or ""}, picks.where)
    if kind == "velocity":
        if delays:
            raise ValueError(f"{picks.where}: delays must be times or slownesses, but the table has velocities")
        with np.errstate(all="ignore"):  # A velocity of zero is refused below.
            d, sigma = 1 / d, None if sigma is None else sigma / d**2
    survey = Survey(
        values["s"],
        values["r"],
        d.copy(),
        None if sigma is None else sigma.copy(),
        axes=_plain(geometry.axes),
        averaged=kind != "time",
        length_unit=geometry.length_unit,
        slowness_unit=_slowness_unit(kind, unit, geometry.length_unit),
        unused=tuple(picks.unused()),
        measured=kind,
        vertical=_settled_vertical(picks, geometry, vertical),
        source_labels=values.get("source"),
        receiver_labels=values.get("receiver"),
        rays="bent" if was_sgt else "",
        major=major_arcs(picks, values.get("arc"), values.get("phase")) if "lat" in geometry.axes else None,
    )
    check_values(survey, values[kind], picks.table, are_delays=delays)
    picks.check_errors(kind, values)
    if was_sgt and kind == "time" and not delays:
        has_both_units = (time_unit or picks.unit("time")) and geometry.tables[0].unit("sx")
        if not has_both_units:
            check_speeds(survey, picks, unit)
    return Picks(survey, picks.table, unit)


def _open(
    source: Any, given: Mapping[str, Any], positions: dict[str, Any], accepted: Accepted
) -> tuple[Columns, _Geometry, bool]:
    """The picks, their geometry, and whether they come from a .sgt file."""
    text = None if is_frame(source) else table_text(source)
    if text is not None:
        name = checked_path(source)
        if is_sgt(text) or (name.lower().removesuffix(".gz").endswith(".sgt") and text.split()[0].isdecimal()):
            if positions:
                raise ValueError(f"{name}: a .sgt file has its own positions, so it takes no sources or receivers")
            picks, (stations, vertical, unit, sensors) = parse_sgt(text, name, given, accepted)
            axes = ["x", "z"] if stations.points.shape[1] == 2 else ["x", "y", "z"]
            return picks, _Geometry(axes, unit, vertical, [sensors], dict.fromkeys(ENDS, stations)), True

    homes, left = {}, dict(given)
    for end, table in positions.items():
        own = {role: left.pop(role) for axis in AXES if (role := coordinate_role(end, axis)) in left}
        homes[end] = _columns_of(table, None, f"{ENDS[end]}s", own, position_names(end), accepted)
    picks = _columns_of(source, text, "the picks", left, PICK_NAMES, accepted)
    for end, word in ENDS.items():
        if end not in homes and word in picks and not any(coordinate_role(end, axis) in picks for axis in AXES):
            raise ValueError(
                f"{picks.where}: the picks name each {word}, but give no place; "
                f"pass the table of those with --{word}s, or {word}s=, or {how_to_name(end + 'x')}"
            )
    homes = dict.fromkeys(ENDS, picks) | homes
    axes = _axes(picks, homes)
    roles = {end: [coordinate_role(end, axis) for axis in axes] for end in ENDS}
    units = {role: homes[end].unit(role) for end in ENDS for role in roles[end]}
    unit = "km" if "lat" in axes else common_unit(units, picks.where)
    named = {end: Stations.read(homes[end], roles[end], ENDS[end]) for end in positions}
    return picks, _Geometry(axes, unit, _vertical(homes, axes[-1]), list(homes.values()), named), False


def _columns_of(
    source: Any, text: str | None, argument: str, given: Mapping[str, Any], names: Mapping[str, str], accepted: Accepted
) -> Columns:
    if is_frame(source):
        return Columns(Frame(source, argument, accepted), given, names)
    return Columns.of(text or table_text(source), checked_path(source), given, accepted, names)


def _values_of_rays(
    picks: Columns, geometry: _Geometry, kind: str, phase: str | None, marks: HostArray
) -> dict[str, HostArray]:
    """The columns by their roles, and the ends as "s" and "r", without the rows that are no data or are not wanted."""
    table, stations = picks.table, geometry.stations
    labels = {ENDS[end]: picks.index(ENDS[end]) for end in stations}
    labels |= {word: picks.index(word) for word in ENDS.values() if len(picks.candidates(word)) == 1}
    if (column := phase_column(picks)) is not None:
        labels["phase"] = column
    if "lat" in geometry.axes and (column := arc_column(picks)) is not None:
        labels["arc"] = column
        picks.used.add(column)
    elif "arc" in picks.given:
        raise ValueError(f"{picks.where}: arc is for rays on a globe, but the ends are not in latitude and longitude")
    roles = {end: [coordinate_role(end, axis) for axis in geometry.axes] for end in ENDS if end not in stations}
    has_errors = picks.is_plain("sigma") or len(picks.candidates("sigma")) == 1
    numbers = [role for own in roles.values() for role in own] + [kind] + (["sigma"] if has_errors else [])
    values = picks.read(numbers, labels)

    def leave_out(is_unwanted: Any, note: str = "") -> None:
        if np.any(is_unwanted):
            table.leave_out(is_unwanted, note)
            values.update({role: column[~is_unwanted] for role, column in values.items()})

    if ends_in_totals(table, np.column_stack([values[role] for role in numbers])):
        values.update({role: column[:-1] for role, column in values.items()})
    leave_out(np.isin(values[kind], marks))
    leave_out(other_phases(picks, values.get("phase"), phase))
    if phase is not None:
        picks.used.add(labels["phase"])
    for end, word in ENDS.items():
        if end in stations:
            values[end], values[word] = stations[end].locate(values[word], table, word)
            picks.used.add(labels[word])
        else:
            picks.check_latitudes(values, roles[end])
            values[end] = np.column_stack([values.pop(role) for role in roles[end]])
    check_numbering([(own, values[ENDS[end]]) for end, own in stations.items()], table)
    is_at_shot = ~has_length(values["s"], values["r"], _plain(geometry.axes))
    if kind != "time":
        table.require(~is_at_shot, f"the two ends are the same, so there is no mean {kind}")
    leave_out(is_at_shot, "the two ends are the same, so the pick says nothing of the ground, and is left out")
    return values


def _plain(axes: list[str]) -> tuple[str, ...]:
    return tuple("z" if axis == "elev" else axis for axis in axes)


def _refuse_unused_coordinates(columns: Columns, axes: list[str]) -> None:
    """Rays that lose a coordinate are too short. A column whose value never changes takes nothing from them."""
    if "unused" in columns.table.accepted:
        return
    has_map = "lat" in axes or {"x", "y"} <= set(axes)
    doubted = [
        column
        for column, name in enumerate(columns.names)
        if column not in columns.used and (axis := axis_in_name(name))
        if axis in ("z", "elev") or (axis in ("x", "y") and axis not in axes and not has_map)
    ]
    entries = (entry for column in doubted for entry in columns.table.texts(column) if entry)
    first = next(entries, None)
    if all(entry == first for entry in entries):
        return
    names = ", ".join(repr(columns.names[column][:40]) for column in doubted)
    has_room = "lat" not in axes and any(
        _plain([axis_in_name(columns.names[c])])[0] not in _plain(axes) for c in doubted
    )
    advice = f"to use them for both ends, {how_to_name('ROLE')}" if has_room else "if so, work them into the ends"
    raise ValueError(
        f"{columns.where}: {names} may hold coordinates of the ends, but the rays use only other columns, for "
        f"{', '.join(_plain(axes))}; {advice}, and if they do not matter, {how_to_accept('unused')}"
    )


def _settled_vertical(picks: Columns, geometry: _Geometry, given: Any) -> str:
    if given is None:
        return geometry.vertical
    one_of(given, "vertical", ("depth", "elevation"))
    if "z" not in _plain(geometry.axes):
        raise ValueError(f"{picks.where}: vertical gives the sense of z, but the rays have no z")
    if geometry.vertical not in ("", given):
        raise ValueError(f"{picks.where}: vertical is {given!r}, but the table says that z is the {geometry.vertical}")
    return given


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
        raise ValueError(f"{homes['s'].where}: one end's z is a depth, and the other's an elevation; give both alike")
    return senses.pop() if len(senses) == 1 else ""


def _slowness_unit(kind: str, unit: str, length: str) -> str:
    if kind == "time":
        return f"{unit}/{length}" if unit and length else ""
    if kind == "velocity":
        return "/".join(unit.split("/")[::-1]) if unit.count("/") == 1 else ""
    return unit
