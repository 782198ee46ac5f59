"""Sparse products from ``take`` and ``sum``, since the array API has no scatter and no segmented sum."""

from collections.abc import Callable
from typing import Any

import numpy as np

from xinv_portable.ops import PortableOps
from xinv_portable.types import Array, Product, Vector

_HOST_BLOCK = 1 << 18  # Entries whose temporaries stay in cache, and need no fresh pages. A GPU prefers few calls.


class PaddedRows:
    """A CSR matrix whose rows are grouped by length and padded to dense blocks."""

    def __init__(self, rows: Any) -> None:
        self._rows = rows
        self._prepared: dict[tuple[bool, bool, np.dtype[Any]], tuple[list[tuple[Array, Array]], Array]] = {}

    def prepare(self) -> None:
        """Nothing can be built ahead: the blocks are stored in the dtype of the vectors."""

    def tune(self, ops: PortableOps) -> list[dict[str, float]]:
        return []

    def bind(self, ops: PortableOps, *, transpose: bool, conjugate: bool) -> Product:
        return ops.function(self.function(ops, transpose, conjugate), self._rows.shape[transpose])

    def function(
        self, ops: PortableOps, transpose: bool = False, conjugate: bool = False
    ) -> Callable[[Vector], Vector]:
        key = (transpose, conjugate, ops.dtype)
        if key not in self._prepared:
            rows = self._rows.T.tocsr() if transpose else self._rows
            self._prepared[key] = _pad(ops, rows.conj() if conjugate else rows)
        blocks, positions = self._prepared[key]
        xp = ops.xp

        def apply(x: Vector) -> Vector:
            sums = []
            for values, columns in blocks:
                gathered = xp.reshape(xp.take(x, columns, axis=0), (*values.shape, *x.shape[1:]))
                sums.append(xp.sum((values if x.ndim == 1 else values[..., None]) * gathered, axis=1))
            return xp.take(xp.concat([*sums, ops.zeros(1)], axis=0), positions, axis=0)

        return apply


def _pad(ops: PortableOps, rows: Any) -> tuple[list[tuple[Array, Array]], Array]:
    """The (values, columns) of each block, and each row's place among the blocks' sums."""
    xp, device = ops.xp, ops.backend.device
    lengths = np.diff(rows.indptr)
    # Two groups an octave keep the padding below 42%.
    groups = np.where(lengths > 0, np.ceil(2 * np.log2(np.maximum(lengths, 1))), np.inf)
    positions = np.full(len(lengths), np.count_nonzero(lengths))
    blocks, placed = [], 0
    for group in np.unique(groups[lengths > 0]):
        members = np.flatnonzero(groups == group)
        steps = np.arange(lengths[members].max())
        last = lengths[members, None] - 1
        entries = rows.indptr[members, None] + np.minimum(steps, last)
        height = max(_HOST_BLOCK // len(steps), 1) if ops.backend.on_host else len(members)
        for part in (slice(first, first + height) for first in range(0, len(members), height)):
            values = ops.backend.asarray(np.where(steps <= last[part], rows.data[entries[part]], 0), ops.dtype)
            blocks.append((values, xp.asarray(rows.indices[entries[part]].astype(np.intp).ravel(), device=device)))
        positions[members] = placed + np.arange(len(members))
        placed += len(members)
    return blocks, xp.asarray(positions, device=device)
