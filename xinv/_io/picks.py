"""Picks that would ruin a fit. Those that are clearly no data are left out, and those that may be are refused."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xinv._core.protocols import HostArray
from xinv._geometry.arcs import Arcs, distances
from xinv._io.arcs import ORBIT
from xinv._io.columns import Columns
from xinv._io.doubts import how_to_accept
from xinv._io.marks import extent_without_fills, fill_values, marks_for_no_pick
from xinv._io.roles import bare
from xinv._io.rows import Rows
from xinv.tomography import Survey

_ROUNDING = 1e-13
_PHASE_COLUMN = re.compile(r"(?:seismic|pick|arrival)?(?:pha(?:se)?|wave)(?:type|name|hint|id|code|label)?")
_PHASE = re.compile(r"[PS](?:[gbn*HV]|[- _]?wave)?|rayleigh|love", re.IGNORECASE)
_MOST_PHASES = 20  # A column with more distinct values holds angles.
_PER_RAY = ("sources", "receivers", "d", "sigma", "source_labels", "receiver_labels", "major")


class Picks(NamedTuple):
    """A survey, and the table whose kept rows are its rays."""

    survey: Survey
    table: Rows
    unit: str
    """Of what was measured."""


def phase_column(columns: Columns) -> int | None:
    """The column that tells P from S, by its name or else by its entries."""
    spare = [column for column in range(len(columns.names)) if not columns.has_role(column)]
    named = [column for column in spare if _PHASE_COLUMN.fullmatch(bare(columns.names[column]))]
    found = named or [column for column in spare if _holds_phases(columns.table, column)]
    return found[0] if found else None


def _holds_phases(table: Rows, column: int) -> bool:
    filled = filter(None, table.texts(column))
    return bool(_PHASE.fullmatch(next(filled, ""))) and all(map(_PHASE.fullmatch, filled))


def other_phases(columns: Columns, phases: HostArray | None, wanted: str | None) -> HostArray | bool:
    """Whether each pick is of another phase than the one that is wanted. A mixture is refused if none is."""
    if phases is None:
        if wanted is not None:
            raise ValueError(f"{columns.where}: the phase {wanted!r} is wanted, but no column is called phase")
        return False
    names, owners = np.unique(phases, return_inverse=True)
    waves = np.array([_wave_of(name) for name in names])
    found = ", ".join(repr(name[:20]) for name in names.tolist()[:_MOST_PHASES])
    if wanted is not None:
        is_wanted = (np.char.lower(names) == wanted.lower()) | (waves == wanted.lower())
        if not is_wanted.any():
            raise ValueError(f"{columns.where}: no pick has the phase {wanted!r}; the table has {found}")
        return ~is_wanted[owners]
    if "phases" not in columns.table.accepted and len(names) <= _MOST_PHASES and waves.any():
        first = str(phases[np.argmax(phases != "")])
        columns.table.refuse(
            ~np.isin(waves, ["", _wave_of(first)])[owners],
            f"the picks mix the phases {found}, which no one slowness explains; choose one with --phase {first}, or "
            f"phase={first!r}, or if they do travel alike, {how_to_accept('phases')}",
        )
    return False


def _wave_of(phase: str) -> str:
    """Pg and Pn are both P waves, and either may arrive first. R1 and R2 are one wave, either way round."""
    is_of_a_family = (_PHASE.fullmatch(phase) and phase[0] in "PSps") or ORBIT.fullmatch(phase)
    return phase[0].lower() if is_of_a_family else phase.lower()


def has_length(sources: HostArray, receivers: HostArray, axes: tuple[str, ...]) -> HostArray:
    """Whether the two ends of each ray differ by more than rounding."""
    if axes == ("lat", "lon"):
        return Arcs(sources, receivers).angles > _ROUNDING
    return (np.abs(receivers - sources) > _ROUNDING * np.abs(sources)).any(axis=1)


def check_values(survey: Survey, measured: HostArray, table: Rows, *, are_delays: bool) -> None:
    """Refuse what may stand for "no pick". ``measured`` has the times, slownesses or velocities as they were read."""
    kind = survey.measured

    def advice(is_wrong: HostArray) -> str:
        mark = f"{measured[np.argmax(is_wrong)]:.15g}"
        return f"if that marks no pick, pass --no-pick {mark}, or no_pick={mark}"

    if not are_delays:
        is_early = measured <= 0
        otherwise = "" if kind == "velocity" else ", and if these are delays, --delays, or delays=True"
        table.refuse(is_early, f"the {kind} is zero or negative; {advice(is_early)}{otherwise}")
    if "extremes" in table.accepted:
        return
    is_mark = fill_values(measured)
    if not are_delays:
        radius = 1.0 if survey.axes == ("lat", "lon") else None
        lengths = 1.0 if survey.averaged else distances(survey.sources, survey.receivers, radius, survey.major)
        is_mark = marks_for_no_pick(measured, lengths)
    real = how_to_accept("extremes")
    table.refuse(is_mark, f"the {kind} lies far beyond the others; {advice(is_mark)}, and if it is real, {real}")
    points = np.vstack([survey.sources, survey.receivers])
    # All the sensors of a well share a coordinate, so a mark must lie far away by the extent of the whole survey.
    extent = max(map(extent_without_fills, points.T))
    is_unplaced = np.column_stack([fill_values(along, extent) for along in points.T])
    table.refuse(
        is_unplaced.reshape(2, -1, points.shape[1]).any(axis=(0, 2)),
        f"a coordinate looks like a mark for a missing value; mend or delete the row, or if it is real, {real}",
    )


def without_repeats(picks: Picks) -> Picks:
    """The same value along the same ray, in either direction, is a copy and no second measurement."""
    survey = picks.survey
    ends = [survey.sources, survey.receivers]
    if survey.axes == ("lat", "lon"):
        ends = [np.round((end + 180) % 360, 9) for end in ends]
    values = np.column_stack([column for column in (survey.d, survey.sigma, survey.major) if column is not None])
    keys = _hashed(values, _hashed(ends[0]) + _hashed(ends[1]))
    is_copy = np.ones(len(keys), bool)
    is_copy[np.unique(keys, return_index=True)[1]] = False
    picks.table.leave_out(
        is_copy,
        "the pick repeats an earlier one exactly, perhaps with its ends swapped, and is counted once; "
        "to count each, pass --keep-repeats, or keep_repeats=True",
    )
    kept = {name: column[~is_copy] for name in _PER_RAY if (column := getattr(survey, name)) is not None}
    return picks._replace(survey=replace(survey, **kept))


def _hashed(rows: HostArray, keys: HostArray | None = None) -> HostArray:
    """Sorting 64 bits a row is many times faster than sorting the rows."""
    keys = np.zeros(len(rows), np.uint64) if keys is None else keys
    for column in rows.T:
        keys = keys + (column + 0.0).view(np.uint64) + np.uint64(1)
        for _ in range(2):
            keys = (keys ^ keys >> np.uint64(31)) * np.uint64(0x9E3779B97F4A7C15)
    return keys
