"""What the structure of a CSR matrix allows, for the back ends that store it to suit.

The arrays are those of ``xp``, which is NumPy or CuPy. Only small samples of them come to the host.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from xinv_portable.arrays import any_of, to_numpy
from xinv_portable.types import Array

MOST_DIAGONALS = 128

_WINDOWS = 6
_SECTOR = 4  # Entries of a vector that are read together.
_WORTHWHILE = 0.85
_COMMON_GAP, _GAPS_SEEN = 0.02, 1 << 15
_MOST_AXES = 4


def most_diagonals(rows: Any) -> int:
    """With more than so many in use, the diagonals would take more room than CSR."""
    size = rows.data.nbytes + rows.indices.nbytes
    return min(MOST_DIAGONALS, size // (rows.shape[0] * rows.data.itemsize))


def band_stride(height: int) -> int:
    """An odd number of cache lines a band, so that the bands do not compete for the same cache sets."""
    return 16 * -(-height // 16) + 8


class BandLayout(NamedTuple):
    """Entry (i, i + offsets[d]) is ``values[starts[d] + i]``. Only the values may be on a device."""

    offsets: Any
    starts: Any
    values: Any

    def transposed(self) -> "BandLayout":
        return BandLayout(-self.offsets, self.starts - self.offsets, self.values)


def band_layout(xp: Any, offsets: Any, bands: Any, shape: tuple[int, int]) -> BandLayout:
    """From a row of ``bands`` for each of the ascending offsets. A symmetric matrix keeps its upper half."""
    height, stride = shape[0], bands.shape[1]
    starts, lower = stride * np.arange(len(offsets)), np.count_nonzero(offsets < 0)
    if lower and shape[0] == shape[1] and np.array_equal(offsets, -offsets[::-1]):
        differences = (
            any_of(bands[band, -offset:height] != bands[-1 - band, : height + offset])
            for band, offset in enumerate(offsets[:lower].tolist())
        )
        if not any_of(xp.stack(list(differences))):
            starts = np.where(offsets < 0, starts[::-1] + offsets, starts) - lower * stride
            bands = bands[lower:].copy()
    return BandLayout(offsets, starts, bands.reshape(-1))


def local_order(xp: Any, rows: Any, parts: int) -> Array | None:
    """An order that puts like rows side by side, unless their own is about as good for a product in so many parts.

    Rows are alike if they begin and end near each other, as rays do that take the same way.
    """
    height, width = rows.shape
    count = min(max(height // parts, _SECTOR), height // _WINDOWS)
    if not count or not len(rows.indices):
        return None
    windows = (height - count) * (2 * np.arange(_WINDOWS)[:, None] + 1) // (2 * _WINDOWS) + np.arange(count)
    places = xp.asarray(windows.ravel())
    given = _sample(xp, rows, places)
    ends = [rows.indices[xp.clip(place, 0, rows.indptr[-1] - 1)] for place in (rows.indptr[:-1], rows.indptr[1:] - 1)]
    order = _morton_order(xp, [xp.minimum(*ends), xp.maximum(*ends)], _grid_strides(given[1], width))
    costs = [_sectors_read(*sample, count, width, parts) for sample in (given, _sample(xp, rows, order[places]))]
    return order if costs[1] < _WORTHWHILE * costs[0] else None


def _sample(xp: Any, rows: Any, picks: Any) -> tuple[Any, Any]:
    """On the host: the lengths of some rows, and the column of each of their entries."""
    starts, ends = to_numpy(xp.stack([rows.indptr[picks], rows.indptr[picks + 1]]))
    lengths = ends - starts
    entries = np.repeat(ends - np.cumsum(lengths), lengths)
    entries += np.arange(len(entries))
    return lengths, to_numpy(rows.indices[xp.asarray(entries)])


def _sectors_read(lengths: Any, columns: Any, count: int, width: int, parts: int) -> float:
    """For each entry: of x by the parts of the product, which have ``count`` rows, and of y by the adjoint's."""
    sectors, owners = width // _SECTOR + 1, np.arange(len(lengths))
    forward, adjoint = np.zeros(_WINDOWS * sectors, bool), np.zeros((len(lengths) // _SECTOR + 1) * parts, bool)
    forward[np.repeat(owners // count * sectors, lengths) + columns // _SECTOR] = True
    adjoint[np.repeat(owners // _SECTOR * parts, lengths) + columns * np.int64(parts) // width] = True
    return (np.count_nonzero(forward) + np.count_nonzero(adjoint)) / max(len(columns), 1)


def _grid_strides(columns: Any, width: int) -> list[int]:
    """From 1 to the width. If the columns are the cells of a full grid, its strides are common gaps between them."""
    step = len(columns) // _GAPS_SEEN + 1
    gaps, counts = np.unique(np.abs(columns[1::step] - columns[:-1:step]), return_counts=True)
    strides = [1]
    for gap in gaps[counts > _COMMON_GAP * counts.sum()].tolist():
        if gap >= _SECTOR * strides[-1] and gap % strides[-1] == width % gap == 0 and len(strides) < _MOST_AXES:
            strides.append(gap)
    return [*strides, width]


def _morton_order(xp: Any, ends: list[Any], strides: list[int]) -> Any:
    """By the coordinates of both ends, with their bits interleaved."""
    count = len(ends) * (len(strides) - 1)
    bits = min(62 // count, 16)
    spaced = xp.asarray(sum((np.arange(1 << bits) >> bit & 1) << bit * count for bit in range(bits)))
    key = xp.zeros(len(ends[0]), np.int64)
    for outer, stride in pairwise(strides[::-1]):
        # Neighbours along the last axis are read together anyway, so a step along it counts for half.
        extent = outer // stride * (2 if stride == 1 else 1)
        for end in ends:
            key = 2 * key + spaced[((end.astype(np.int64) % outer // stride) << bits) // extent]
    return xp.argsort(key, kind="stable")
