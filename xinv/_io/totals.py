"""Rows that sum up the others."""

import numpy as np

from xinv._core.protocols import HostArray
from xinv._io.doubts import how_to_accept
from xinv._io.rows import Rows

_BEYOND_CHANCE = 8
"""So many distinct terms, beyond the first of each column, do not add up to the last row by chance."""
_TELLING_DIGITS = 4
"""Round numbers such as 10, 20 and 30 often add up by chance, and numbers of so many digits seldom do."""


def sums_up(table: HostArray, *, mean: bool = False) -> HostArray:
    """For each column, whether its last entry is the sum or the mean of the others, to the digits that people show."""
    with np.errstate(all="ignore"):
        expected = table[:-1].sum(axis=0) / (len(table) - 1 if mean else 1)
        return np.abs(table[-1] - expected) <= (1e-2 if mean else 1e-4) * np.abs(table[-1])


def ends_in_totals(table: Rows, values: HostArray) -> bool:
    """Whether the last row clearly holds totals, though it has no label. The table then leaves it out.

    A row that may hold them is refused.
    """
    if "totals" in table.accepted or len(values) < 4 or not sums_up(values).all():
        return False
    terms = [np.unique(column[column != 0]) for column in values[:-1].T]
    coincidences = sum(max(len(distinct) - 1, 0) for distinct in terms)
    if coincidences >= _BEYOND_CHANCE:
        note = f"this row is the sum of the others, and is left out; if it holds data, {how_to_accept('totals')}"
        table.leave_out(np.arange(len(values)) == len(values) - 1, note)
        return True
    has_digits = any(float(f"{total:.{_TELLING_DIGITS - 1}g}") != total for total in values[-1])
    if coincidences >= 2 and has_digits and not _is_proportional(values):
        raise ValueError(
            f"{table.place([len(values) - 1])}: this row is the sum of the others; if it is a total, delete it, "
            f"and if it holds data, {how_to_accept('totals')}"
        )
    return False


def _is_proportional(values: HostArray) -> bool:
    """Times that grow with round distances add up whenever those do."""
    return values.shape[1] > 1 and np.linalg.matrix_rank(values / np.abs(values).max(), 1e-4) == 1
