"""Survey tables: which column is which."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from xinv._core.protocols import HostArray
from xinv._io.readers import read_vector
from xinv._io.streams import Path, checked_path, opened, plain_text, starts_with
from xinv._io.tables import Table
from xinv.tomography import Survey

_ENDS = {
    "s": ("s", "src", "source", "shot", "tx", "transmitter", "event", "ev", "1"),
    "r": ("r", "rec", "rcv", "recv", "receiver", "geophone", "rx", "station", "sta", "st", "2"),
}
_AXES = {
    "x": ("x", "east", "easting"),
    "y": ("y", "north", "northing"),
    "z": ("z", "depth"),
    "lat": ("lat", "la", "latitude"),
    "lon": ("lon", "lo", "long", "lng", "longitude"),
}
_MEASURED = {
    "time": ("time", "t", "tt", "ttime", "traveltime", "tobs"),
    "slowness": ("slowness",),
    "velocity": ("velocity", "vel", "speed"),
}
_SIGMA = ("sigma", "std", "sd", "stdev", "stddev", "error", "err", "uncertainty")
_UNIT = re.compile(r"\s*[(\[]([^()[\]]*)[)\]]$|[_ /](m|km|ft|s|ms|us|ns|deg)$", re.IGNORECASE)


def _role(end: str, axis: str) -> str:
    return end + axis if len(axis) == 1 else axis + _ENDS[end][-1]


_NAMES = {
    name: _role(end, axis)
    for end, prefixes in _ENDS.items()
    for axis, words in _AXES.items()
    for prefix in prefixes
    for word in words
    for name in (prefix + word, word + prefix)
    if name != "slow" and not name[0].isdigit()
} | {name: role for role, names in (_MEASURED | {"sigma": _SIGMA, "data": ("data", "d")}).items() for name in names}
ROLES = (*(_role(end, axis) for axis in _AXES for end in _ENDS), *_MEASURED, "sigma")


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _recognise(name: str) -> tuple[str | None, str]:
    """The role of a column, and its unit."""
    if _bare(name) in _NAMES or not (unit := _UNIT.search(name)):
        return _NAMES.get(_bare(name)), ""
    return _NAMES.get(_bare(name[: unit.start()])), (unit[1] or unit[2] or "").strip()


class Columns:
    """A table whose columns have roles: those that the caller gives, and those that their names tell."""

    def __init__(self, path: Path, given: Any) -> None:
        given = {} if given is None else given
        if not isinstance(given, Mapping):
            raise TypeError("columns must map roles to names or numbers, as in {'time': 'pick'}")
        if unknown := [role for role in given if role not in (*ROLES, "data")]:
            raise ValueError(f"columns names the role {unknown[0]!r}, which is none of {', '.join(ROLES)}")
        wanted = {_bare(name) for name in given.values() if isinstance(name, str) and not name.isdecimal()}

        def recognised(names: list[str]) -> int:
            return sum(bool(_recognise(name)[0]) or _bare(name) in wanted for name in names)

        with opened(path) as stream:
            self.table = table = Table(plain_text(stream, checked_path(path)), checked_path(path), recognised)
        self.names = table.header.fields if table.header else []
        self.where = f"{table.path}, line {table.header.line if table.header else table.line_of(0)}"
        self.given = {role: self._find(role, name) for role, name in given.items()}
        self._candidates = {role: [column] for role, column in self.given.items()}
        for column, name in enumerate(self.names):
            if (role := _recognise(name)[0]) and role not in given and column not in self.given.values():
                self._candidates.setdefault(role, []).append(column)

    def __contains__(self, role: str) -> bool:
        return role in self._candidates

    def index(self, role: str) -> int:
        if role not in self:
            found = f"among {self._listed(range(len(self.names)))}" if self.names else "as the table has no header"
            raise ValueError(f"{self.where}: no column is known as {role}, {found}; {_how_to_name(role)}")
        if len(columns := self._candidates[role]) > 1:
            raise ValueError(f"{self.where}: {role} could be any of {self._listed(columns)}; {_how_to_name(role)}")
        return columns[0]

    def one_of(self, roles: tuple[str, ...]) -> str:
        """The only one of these roles that the caller gave, or else that the table has."""
        found = [role for role in roles if role in self.given] or [role for role in roles if role in self]
        if len(found) > 1:
            choices = self._listed([self.index(role) for role in found])
            raise ValueError(f"{self.where}: the data could be any of {choices}; {_how_to_name(found[0])}")
        return (found or roles)[0]

    def unit(self, roles: list[str]) -> str:
        """The unit that these columns share, if they state one."""
        units = {_recognise(self.names[self.index(role)])[1] for role in roles if role in self and self.names} - {""}
        if len({unit.casefold() for unit in units}) > 1:
            raise ValueError(f"{self.where}: {', '.join(roles)} must share one unit, but have {sorted(units)}")
        return min(units, default="")

    def read(self, roles: list[str]) -> dict[str, HostArray]:
        values = dict(zip(roles, self.table.numbers([self.index(role) for role in roles]).T, strict=True))
        for role, column in values.items():
            if role in ("sigma", "slowness", "velocity"):
                self.require(column > 0, f"{role} must be positive")
            elif role.startswith("lat"):
                self.require(np.abs(column) <= 90, f"{role} must lie between -90 and 90")
        return values

    def require(self, holds: HostArray, rule: str) -> None:
        if not holds.all():
            raise ValueError(f"{self.table.path}, line {self.table.line_of(int(np.argmin(holds)))}: {rule}")

    def _find(self, role: str, name: Any) -> int:
        text = str(name)
        found = [column for column, other in enumerate(self.names) if other == text] or [
            column
            for column, other in enumerate(self.names)
            if _bare(text) in (_bare(other), _bare(_UNIT.sub("", other)))
        ]
        if not found and text.isdecimal() and 1 <= int(text) <= self.table.width:
            found = [int(text) - 1]
        if len(found) != 1:
            raise ValueError(
                f"{self.where}: {len(found) or 'no'} columns match {role}={text!r}; give one of "
                f"{self._listed(range(len(self.names)))}, or a number from 1 to {self.table.width}"
            )
        return found[0]

    def _listed(self, columns: Any) -> str:
        return ", ".join(repr(self.names[column][:40]) for column in columns) if self.names else "the columns"


def _how_to_name(role: str) -> str:
    return f"name it with --column {role}=NAME, or columns={{'{role}': NAME}}"


def read_survey(path: Path, *, columns: Mapping[str, str | int] | None = None) -> Survey:
    r"""Read a table with a row for each ray: its two ends, what was measured, and perhaps the error.

    Fields may be parted by commas, semicolons, tabs or spaces. Decimal commas, titles, comments and empty rows are
    understood, and the columns may come in any order and letter case.

    Parameters
    ----------
    path : str or path
        The file, which may be gzipped.
    columns : dict, optional
        Names, or numbers from 1, for the columns that are not recognised. The keys are ``sx``, ``sy``, ``sz``, ``rx``,
        ``ry`` and ``rz``, or ``lat1``, ``lon1``, ``lat2`` and ``lon2``; one of ``time``, ``slowness`` and ``velocity``;
        and ``sigma``.

    Returns
    -------
    xinv.tomography.Survey
        Velocities, and their errors, are turned into slownesses.

    Raises
    ------
    ValueError
        For a table that is malformed or ambiguous, naming the file, the line and the cause.

    Examples
    --------
    >>> import pathlib, tempfile, xinv
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "picks.csv")
    ...     _ = path.write_text("Well 7\nSX;SZ;RX;RZ;Pick\n0;2;5;1;39,5\n")
    ...     xinv.read_survey(path, columns={"time": "pick"}).d
    array([39.5])
    """
    table = Columns(path, columns)
    present = [axis for axis in _AXES if any(_role(end, axis) in table for end in _ENDS)]
    named = [axis for axis in present if any(_role(end, axis) in table.given for end in _ENDS)]
    geographic = any(len(axis) > 1 for axis in named or present)
    if geographic and not named and {"x", "y"} & set(present):
        raise ValueError(f"{table.where}: the ends are given in degrees and as x and y too; {_how_to_name('lat1')}")
    axes = ["lat", "lon"] if geographic else [axis for axis in present if len(axis) == 1] or ["x"]
    ends, kind = [[_role(end, axis) for axis in axes] for end in _ENDS], table.one_of(tuple(_MEASURED))
    roles = [*ends[0], *ends[1], kind] + ["sigma"] * ("sigma" in table)
    values = table.read(roles)
    sources, receivers = (np.stack([values[role] for role in end], axis=1) for end in ends)
    d, sigma = values[kind].copy(), values["sigma"].copy() if "sigma" in values else None
    if kind != "time":
        table.require((sources != receivers).any(axis=1), f"the two ends are the same, so there is no mean {kind}")
    if kind == "velocity":
        d, sigma = 1 / d, None if sigma is None else sigma / d**2
    length, measured = "km" if geographic else table.unit([*ends[0], *ends[1]]), table.unit([kind, "sigma"])
    if kind == "time":
        measured = f"{measured}/{length}" if measured and length else ""
    elif kind == "velocity":
        measured = "/".join(measured.split("/")[::-1]) if measured.count("/") == 1 else ""
    used = {table.index(role) for role in roles}
    unused = tuple(name for column, name in enumerate(table.names) if name and column not in used)
    return Survey(sources, receivers, d, sigma, tuple(axes), kind != "time", length, measured, unused)


def read_data(path: Path, columns: Mapping[str, str]) -> tuple[HostArray, HostArray | None]:
    """The data that go with a matrix, and their errors: a vector, or a table whose columns have names."""
    if not columns:
        with suppress(ValueError):  # A table may hold text too. If it is no table either, the error comes below.
            if (vector := read_vector(path)).ndim == 1:
                return vector, None
        with opened(path) as stream:
            if starts_with(stream, b"PK\x03\x04", b"\x93NUMPY", b"%%"):
                raise ValueError(f"{path}: expected one vector of data, not shape {read_vector(path).shape}")
    table = Columns(path, columns)
    if table.table.width == 1:
        return table.table.numbers([0])[:, 0], None
    kind = table.one_of(("data", *_MEASURED))
    values = table.read([kind] + ["sigma"] * ("sigma" in table))
    return values[kind], values.get("sigma")
