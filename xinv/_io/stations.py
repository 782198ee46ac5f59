"""Tables of positions, and the picks that name them."""

import re
from typing import NamedTuple

import numpy as np

from xinv._core.protocols import HostArray
from xinv._io.columns import Columns
from xinv._io.doubts import how_to_accept
from xinv._io.fields import is_number, to_float
from xinv._io.roles import axis_in_name
from xinv._io.rows import Rows


class Stations(NamedTuple):
    """A row of ``points`` for each label."""

    path: str
    labels: list[str]
    points: HostArray
    is_numbering_assumed: bool = False
    aliases: HostArray | None = None
    """The row whose label each row goes by, if not its own."""

    @staticmethod
    def read(columns: Columns, roles: list[str], end: str) -> "Stations":
        """Without a column of names, the stations are numbered from 1."""
        table, coordinates = columns.table, {columns.index(role) for role in roles}
        own = [column for column in columns.candidates(end) if end[:3] in columns.names[column].casefold()]
        spare = [0] if 0 not in coordinates and not any(map(axis_in_name, columns.names[:1])) else []
        labels = (own or columns.candidates(end) or spare)[:1]
        values = columns.read(roles, {end: labels[0]} if labels else None)
        columns.check_latitudes(values, roles)
        points = np.stack([values[role] for role in roles], axis=1)
        if not labels:
            return Stations(table.path, _numbers_from_one(points), points, is_numbering_assumed=True)
        columns.used.add(labels[0])
        _, firsts, owners = np.unique(values[end], return_index=True, return_inverse=True)
        table.require((points == points[firsts][owners]).all(axis=1), f"this {end} is listed above, at another place")
        return Stations(table.path, values[end][firsts].tolist(), points[firsts])

    @staticmethod
    def numbered(path: str, points: HostArray) -> "Stations":
        """The sensors of a .sgt file. As in pyGIMLi, those at one place are one, and go by the first's number."""
        _, firsts, owners = np.unique(points, return_index=True, return_inverse=True, axis=0)
        return Stations(path, _numbers_from_one(points), points, aliases=firsts[owners.ravel()])

    def locate(self, labels: HostArray, picks: Rows, end: str) -> tuple[HostArray, HostArray]:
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
        rows = rows if self.aliases is None else self.aliases[rows]
        return self.points[rows[owners]], np.array(self.labels)[rows[owners]]


def check_numbering(ends: list[tuple[Stations, HostArray]], picks: Rows) -> None:
    """A table without names is numbered from 1. Unless some pick names its last row, it could as well be from 0."""
    for stations, _ in ends:
        if stations.is_numbering_assumed and "numbering" not in picks.accepted:
            sharing = [labels for other, labels in ends if np.array_equal(other.points, stations.points)]
            if not any(stations.labels[-1] in labels for labels in sharing):
                raise ValueError(
                    f"{stations.path}: no column names the stations, and the picks could number them from 0 or from 1; "
                    f"add a column of names, or if it is from 1, {how_to_accept('numbering')}"
                )


def _numbers_from_one(points: HostArray) -> list[str]:
    return list(map(str, range(1, len(points) + 1)))


def _loosely(label: str) -> str:
    """A spreadsheet may have turned 007 into 7, or pandas 7 into 7.0."""
    return repr(to_float(label)) if is_number(label) and not re.search("[a-zA-Z]", label) else label.casefold()
