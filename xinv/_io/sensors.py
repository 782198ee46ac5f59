"""The sensors of a .sgt file: which of their coordinates is the height, and whether they lie on a line or an area."""

from typing import NamedTuple

import numpy as np

from xinv._core.protocols import HostArray
from xinv._io.columns import Columns, how_to_name
from xinv._io.doubts import how_to_accept
from xinv._io.roles import AXES
from xinv._io.stations import Stations
from xinv._io.units import common_unit

SENSOR_ROLES = ("sx", "sy", "sz", "selev")
SENSOR_NAMES = {
    **dict.fromkeys(AXES["x"], "sx"),
    **dict.fromkeys(AXES["y"], "sy"),
    "z": "sz",
    **dict.fromkeys((*AXES["elev"], "h", "topo", "topography"), "selev"),
    "depth": "depth",
}
_METRES = {"": 1.0, "m": 1.0, "mm": 1e-3}  # The units that pyGIMLi knows, and turns into metres.
_MOST_WINDING = 1.5  # The way from sensor to sensor along x, over the extent in x. Across an area it is far longer.


class Sensors(NamedTuple):
    """The vertical coordinate of the stations is their last."""

    stations: Stations
    vertical: str
    unit: str
    columns: Columns


def read_sensors(columns: Columns, pairs: HostArray) -> Sensors:
    """``pairs`` has the numbers of the two sensors of each pick."""
    roles = ["sx", *(role for role in ("sy", "sz", "selev", "depth") if role in columns)]
    values = columns.read(roles)
    units = {role: columns.unit(role) for role in roles}
    if set(units.values()) <= set(_METRES):
        values = {role: values[role] * _METRES[units[role]] for role in roles}
        unit = "m"
    else:
        unit = common_unit({columns.name(role): units[role] for role in roles}, columns.where)

    x, level = values["sx"], np.zeros(len(values["sx"]))
    y = values.get("sy", level)
    height = _height_role(columns, values)
    if height is None and _is_section(columns, x, y, pairs):
        points = np.column_stack([x, y])
    else:
        z = level if height is None else values[height]
        points = np.column_stack([x, y, z] if np.ptp(y) else [x, z])
    vertical = "depth" if height == "depth" else "elevation"
    return Sensors(Stations.numbered(columns.table.path, points), vertical, unit, columns)


def _height_role(columns: Columns, values: dict[str, HostArray]) -> str | None:
    """The column that says that it is the height. pyGIMLi writes a z of zeros for a line too, which says nothing."""
    if "selev" in columns.given:
        return "selev"
    named = [role for role in ("selev", "depth") if role in values]
    in_use = [role for role in (*named, "sz") if role in values and values[role].any()]
    if len(in_use) > 1:
        choices = " or ".join(repr(columns.name(role)) for role in in_use)
        raise ValueError(f"{columns.where}: the height could be {choices}; {how_to_name('selev')}")
    if len(values) == 1 and columns.unused() and "unused" not in columns.table.accepted:
        raise ValueError(
            f"{columns.where}: {columns.unused()[0][:40]!r} may be the height; if so, {how_to_name('selev')}, "
            f"and if the line is level, {how_to_accept('unused')}"
        )
    return next(iter(in_use + named), None)


def _is_section(columns: Columns, x: HostArray, y: HostArray, pairs: HostArray) -> bool:
    """Whether y is a height, as in pyGIMLi's sections, and no second axis of a level map. If unclear, it is refused."""
    order = np.lexsort((y, x))
    if not np.ptp(y) or np.hypot(np.diff(x[order]), np.diff(y[order])).sum() <= _MOST_WINDING * np.ptp(x):
        return True
    ends = np.clip(pairs.astype(int) - 1, 0, len(x) - 1)
    is_between_wells = (x[ends[:, 0]] != x[ends[:, 1]]) | (y[ends[:, 0]] == y[ends[:, 1]])
    has_wells = is_between_wells.all() and 2 * len(np.unique(x)) <= len(x)
    is_underground = y.max() <= 0
    if not has_wells and not is_underground and _fills_an_area(np.column_stack([x, y])):
        return False
    if (has_wells and is_underground) or "sz" not in columns:
        return True
    raise ValueError(
        f"{columns.where}: z is zero, so the sensors may lie in a vertical section or on a level map; "
        "name the height: --column selev=y or --column selev=z, or columns={'selev': 'y'}"
    )


def _fills_an_area(points: HostArray) -> bool:
    """Whether sensors surround others on all sides, as those on a rough line or round a specimen do not."""
    offsets = points - np.median(points, axis=0)
    middle = offsets[np.argmin(np.linalg.norm(offsets, axis=1))]
    others = offsets - middle
    others = others[others.any(axis=1)]
    bearings = np.sort(np.arctan2(others[:, 1], others[:, 0]))
    widest_gap = np.diff(bearings, append=bearings[0] + 2 * np.pi).max()
    return bool(widest_gap <= np.pi / 2 * (1 + 1e-9))
