"""Tables of positions, and the picks that name them."""

import re
from typing import NamedTuple

import numpy as np

from xinv._core.protocols import HostArray
from xinv._io.columns import Columns
from xinv._io.fields import is_number, to_float
from xinv._io.roles import looks_like_coordinate
from xinv._io.tables import Table, warn_about


class Stations(NamedTuple):
    """A row of ``points`` for each label."""

    path: str
    labels: list[str]
    points: HostArray

    @staticmethod
    def read(columns: Columns, roles: list[str], end: str) -> "Stations":
        """Without a column of names, the stations are numbered from 1."""
        table, coordinates = columns.table, {columns.index(role) for role in roles}
        own = [column for column in columns.candidates(end) if end[:3] in columns.names[column].casefold()]
        spare = [0] if 0 not in coordinates and not any(map(looks_like_coordinate, columns.names[:1])) else []
        labels = (own or columns.candidates(end) or spare)[:1]
        values = columns.read(roles, {end: labels[0]} if labels else None)
        points = np.stack([values[role] for role in roles], axis=1)
        if not labels:
            warn_about(table.path, table.lines([0]), f"no column names the {end}s, so they are numbered from 1")
            return Stations.numbered(table.path, points)
        columns.used.add(labels[0])
        _, firsts, owners = np.unique(values[end], return_index=True, return_inverse=True)
        table.require((points == points[firsts][owners]).all(axis=1), f"this {end} is listed above, at another place")
        return Stations(table.path, values[end][firsts].tolist(), points[firsts])

    @staticmethod
    def numbered(path: str, points: HostArray) -> "Stations":
        return Stations(path, list(map(str, range(1, len(points) + 1))), points)

    def locate(self, labels: HostArray, picks: Table, end: str) -> tuple[HostArray, HostArray]:
        """The position of each pick's end, and its label as this table spells it."""
        distinct, owners = np.unique(labels, return_inverse=True)
        exact, loose = {label: row for row, label in enumerate(self.labels)}, dict[str, int]()
        for row, label in enumerate(self.labels):
            key = _loosely(label)
            loose[key] = -1 if key in loose else row
        rows = np.array([exact.get(label, loose.get(_loosely(label), -1)) if label else -1 for label in distinct])
        if (rows < 0).any():
            label = str(labels[np.argmin(known := rows[owners] >= 0)])
            picks.require(known, f"the {end} {label[:40]!r} is none of the {len(self.labels)} in {self.path}")
        return self.points[rows[owners]], np.array(self.labels)[rows[owners]]


def _loosely(label: str) -> str:
    """A spreadsheet may have turned 007 into 7, or pandas 7 into 7.0."""
    return repr(to_float(label)) if is_number(label) and not re.search("[a-zA-Z]", label) else label.casefold()
