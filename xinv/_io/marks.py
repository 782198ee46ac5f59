"""Numbers that stand for "no value", such as 9999 or 1e31."""

import numpy as np

from xinv._core.protocols import HostArray

_NINES = [float("9" * whole + "." + "9" * decimals) for whole in range(1, 13) for decimals in range(7)]
_FILL_VALUES = np.array([*(value for value in _NINES if value >= 999), 999.25, 9999.25, 32767, 32768, 65535])
_ROUND_VALUES = np.array([*(value for value in _NINES if value >= 9.999), *10.0 ** np.arange(2, 13)])
_HUGE = 1e20
_MOST_MARKS = 3  # Distinct ones in a file.
_FEWEST_OTHERS = 4  # Distinct values. Fewer say little of what is usual.
_APART_IF_ROUND, _APART, _FAR_APART = 1.5, 5.0, 10.0
"""By these factors a mark lies beyond the other values. The less it looks like one, the further it must lie."""


def _looks_filled(values: HostArray) -> HostArray:
    sizes = np.abs(values)
    is_huge = sizes >= _HUGE
    if is_huge.any() and len(np.unique(sizes[is_huge])) > _MOST_MARKS:  # These are data in small units.
        return np.zeros(len(values), bool)
    return np.isin(sizes, _FILL_VALUES) | is_huge


def extent_without_fills(values: HostArray) -> float:
    """The range of those numbers that are no usual fill values."""
    others = values[~_looks_filled(values)]
    return float(np.ptp(others)) if others.size else 0.0


def fill_values(values: HostArray, extent: float = 0.0) -> HostArray:
    """Whether each number is a usual fill value, and lies far from the others by their range or a greater extent."""
    is_fill = _looks_filled(values)
    if is_fill.all() or not is_fill.any():
        return np.zeros(len(values), bool)
    low, high = values[~is_fill].min(), values[~is_fill].max()
    spread = max(high - low, extent) or abs(high)
    return is_fill & (np.maximum(low - values, values - high) > _FAR_APART * spread) & (spread > 0)


def marks_for_no_pick(values: HostArray, lengths: HostArray | float) -> HostArray:
    """Whether each of some positive times is too great to be real, both as it is and for the length of its ray."""
    slowness = values / lengths
    is_round = np.isin(values, _ROUND_VALUES) | np.isin(values, _FILL_VALUES) | (values >= _HUGE)
    is_mark = np.zeros(len(values), bool)
    distinct = np.unique(values)
    for count in range(1, min(_MOST_MARKS, len(distinct) - 1) + 1):
        greatest_other = distinct[-count - 1]
        if distinct[-count] > _APART_IF_ROUND * greatest_other:
            is_other = values <= greatest_other
            excess = np.minimum(values / greatest_other, slowness / np.median(slowness[is_other]))
            is_mark |= is_round & (excess > _APART_IF_ROUND)
            is_mark |= (excess > _APART) & (len(distinct) - count >= _FEWEST_OTHERS)
    if not is_round.all():  # A mark may lie among the times of longer rays.
        is_mark |= np.isin(values, _FILL_VALUES) & (slowness > _APART_IF_ROUND * slowness[~is_round].max())
    return is_mark
