"""Sweeps over the rows of a matrix, one level at a time."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from xinv_portable.ops import PortableOps
from xinv_portable.sparse import PaddedRows
from xinv_portable.types import Schedule, Vector


class LevelSweep:
    """The array API cannot scatter, so each level's update is a sparse product too, and a pass over z."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule

    def bind(self, ops: PortableOps, weights: Any) -> Callable[[Vector, Vector], Vector]:
        xp, schedule, levels = ops.xp, self._schedule, []
        weights = ops.backend.asarray(weights[schedule.order], ops.dtype)
        order = xp.asarray(schedule.order.astype(np.intp), device=ops.backend.device)
        for start, end in pairwise(schedule.levels.tolist()):
            rows = schedule.rows[start:end]
            updates = rows.conj().T if schedule.projects else _unit_columns(schedule.order[start:end], rows)
            gather, scatter = (PaddedRows(part.tocsr()).function(ops) for part in (rows, updates))
            levels.append((start, end, gather, scatter))

        def sweep(b: Vector, z: Vector) -> Vector:
            b, z = xp.take(b, order, axis=0), z if schedule.projects else xp.zeros_like(z)
            factors = weights if b.ndim == 1 else weights[:, None]
            for start, end, gather, scatter in levels:
                z = z + scatter(factors[start:end, ...] * (b[start:end, ...] - gather(z)))
            return z

        return sweep


def _unit_columns(places: Any, rows: Any) -> Any:
    count = len(places)
    return type(rows)((np.ones(count), places, np.arange(count + 1)), shape=rows.shape).T
