"""Picks that would ruin a fit, named by their lines."""

import numpy as np

from xinv._core.arcs import Arcs
from xinv._core.protocols import HostArray
from xinv._io.tables import Table
from xinv.tomography import Survey

_ROUNDING = 1e-13


def check_picks(survey: Survey, table: Table) -> None:
    """Warn of negative times and of rays of no length. Along those there is no mean at all."""
    if survey.axes == ("lat", "lon"):
        has_length = Arcs(survey.sources, survey.receivers).angles > _ROUNDING
    else:
        has_length = (np.abs(survey.receivers - survey.sources) > _ROUNDING * np.abs(survey.sources)).any(axis=1)
    if survey.averaged:
        table.require(has_length, f"the two ends are the same, so there is no mean {survey.measured}")
    table.warn(np.flatnonzero(~has_length), "the two ends are the same, so no model explains a time; delete the row")
    table.warn(np.flatnonzero(survey.d < 0), "the time is negative; if that stands for no pick, delete the row")
    table.warn(np.flatnonzero((survey.d == 0) & has_length), "the time is zero; if that is no pick, delete the row")


def name_repeats(survey: Survey, table: Table) -> None:
    """The same value along the same ray, in either direction, is a copy and no second measurement."""
    ends = [survey.sources, survey.receivers]
    if survey.axes == ("lat", "lon"):
        ends = [np.round((end + 180) % 360, 9) for end in ends]
    keys = _hashed(survey.d[:, None], _hashed(ends[0]) + _hashed(ends[1]))
    _, firsts, owners = np.unique(keys, return_index=True, return_inverse=True)
    if (copies := np.flatnonzero(firsts[owners] != np.arange(len(keys)))).size:
        table.warn(
            copies,
            f"the pick repeats an earlier one exactly, perhaps with its ends swapped (the first is on line "
            f"{table.lines([firsts[owners[copies[0]]]])[0]}). Repeats make the errors look small, and "
            "cross-validation then damps far too little; delete them",
        )


def _hashed(rows: HostArray, keys: HostArray | None = None) -> HostArray:
    """Sorting 64 bits a row is many times faster than sorting the rows."""
    keys = np.zeros(len(rows), np.uint64) if keys is None else keys
    for column in rows.T:
        keys = keys + (column + 0.0).view(np.uint64) + np.uint64(1)
        for _ in range(2):
            keys = (keys ^ keys >> np.uint64(31)) * np.uint64(0x9E3779B97F4A7C15)
    return keys
