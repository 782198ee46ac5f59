"""A table whose columns have roles: those that the caller gives, and those that their names tell."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from xinv._core.protocols import HostArray
from xinv._io.doubts import Accepted, how_to_accept
from xinv._io.layout import find_layout
from xinv._io.roles import PICK_NAMES, ROLES, axis_of, bare, meaning
from xinv._io.rows import Rows
from xinv._io.tables import Table
from xinv._io.units import SHARES, common_unit, dimension, normal_form, states_units, without_unit

_DIMENSIONS = {"time": "time", "slowness": "time/length", "velocity": "length/time"}


class Columns:
    """``names`` maps the bare names of columns to their roles."""

    def __init__(self, table: Rows, given: Mapping[str, Any], names: Mapping[str, str] = PICK_NAMES) -> None:
        self.table, self.names = table, table.header.fields if table.header else []
        self.where = table.where
        self.given = {role: self._find(role, name) for role, name in given.items()}
        self.used: set[int] = set()
        plain, tentative = dict[str, list[int]](), dict[str, list[int]]()
        for column, name in enumerate(self.names):
            if (found := meaning(name, names)) and found.role not in given and column not in self.given.values():
                (tentative if found.tentative else plain).setdefault(found.role, []).append(column)
        self._plain = plain | {role: [column] for role, column in self.given.items()}
        self._candidates, self._vocabulary = tentative | self._plain, names

    @staticmethod
    def of(
        text: str, path: str, given: Mapping[str, Any], accepted: Accepted, names: Mapping[str, str] = PICK_NAMES
    ) -> "Columns":
        """The header is the row with the most names that are known."""
        wanted = {bare(name) for name in given.values() if isinstance(name, str) and not name.isdecimal()}

        def recognised(fields: list[str]) -> int:
            # In a row of units, "s" is no source.
            return sum(bool(meaning(name, names)) or bare(name) in wanted for name in set(fields) - {"s"})

        return Columns(Table(text, path, find_layout(text, path, recognised), accepted), given, names)

    def __contains__(self, role: str) -> bool:
        return role in self._candidates

    def is_plain(self, role: str) -> bool:
        """Whether a column has this role beyond doubt."""
        return role in self._plain

    def has_role(self, column: int) -> bool:
        return any(column in columns for columns in self._candidates.values())

    def candidates(self, role: str) -> list[int]:
        return self._candidates.get(role, [])

    def index(self, role: str) -> int:
        if role not in self:
            found = f"among {self._listed(range(len(self.names)))}" if self.names else "as the table has no header"
            raise ValueError(f"{self.where}: no column is known as {role}, {found}; {how_to_name(role)}")
        if len(columns := self._candidates[role]) > 1:
            raise ValueError(f"{self.where}: {role} could be any of {self._listed(columns)}; {how_to_name(role)}")
        return columns[0]

    def name(self, role: str) -> str:
        return self.names[self.index(role)] if self.names else ""

    def one_of(self, roles: Sequence[str]) -> str:
        """The only one of these roles that the caller gave, or else that the table has."""
        tiers = [role for role in roles if role in self.given], [role for role in roles if role in self._plain]
        found = tiers[0] or tiers[1] or [role for role in roles if role in self]
        if len(found) > 1:
            choices = self._listed([self.index(role) for role in found])
            raise ValueError(f"{self.where}: the data could be any of {choices}; {how_to_name(found[0])}")
        return (found or roles)[0]

    def unit(self, role: str) -> str:
        """As the column's name states it, or a row of units."""
        if not self.names:
            return ""
        column, name = self.index(role), self.name(role)
        found, stated = meaning(name, self._vocabulary), {}
        stated["its name"] = found.unit if found else without_unit(name)[1]
        for line, fields in self.table.layout.notes:
            if not states_units(fields):
                continue
            units = list(map(normal_form, fields))
            if len(fields) > self.table.width or (len(fields) < self.table.width and not self.table.layout.delimiter):
                known = {unit for unit in units if dimension(unit)}
                if len(known) > len(set(map(dimension, known))) and "units" not in self.table.accepted:
                    raise ValueError(
                        f"{self.table.path}, line {line}: these units differ, and cannot be matched to the columns; "
                        f"give one for each column, or if the columns in use agree, {how_to_accept('units')}"
                    )
            elif column < len(units) and dimension(units[column]):
                stated[f"line {line}"] = units[column]
        if len(stated) > 1 and not dimension(stated["its name"]):
            del stated["its name"]  # What its brackets hold is a remark, then.
        unit = common_unit(stated, f"{self.where}, column {name[:40]!r}")
        self._check_dimension(role, unit)
        return unit

    def read(self, roles: Sequence[str], labels: Mapping[str, int] | None = None) -> dict[str, HostArray]:
        """Numbers for the roles, and text for these columns of labels."""
        columns, labels = [self.index(role) for role in roles], labels or {}
        numbers, *texts = self.table.read(columns, list(labels.values()))
        self.used |= set(columns)
        return dict(zip([*roles, *labels], [*numbers.T, *texts], strict=True))

    def check_latitudes(self, values: Mapping[str, HostArray], roles: Sequence[str]) -> None:
        for role in roles:
            if role.startswith("lat"):
                self.table.require(np.abs(values[role]) <= 90, f"{role} must lie between -90 and 90")

    def check_errors(self, kind: str, values: Mapping[str, HostArray]) -> None:
        if "sigma" in values:
            self.table.require(values["sigma"] > 0, "sigma must be positive")
            if self.unit("sigma") in SHARES and self.unit(kind) != self.unit("sigma"):
                self.table.require(values[kind] != 0, f"{kind} is zero, so a relative error leaves it none")

    def errors_of(self, kind: str, values: Mapping[str, HostArray]) -> tuple[HostArray | None, str]:
        """The standard deviations of what `read` gave, in the unit of the data, and that unit."""
        units = {role: self.unit(role) for role in (kind, "sigma") if role in values}
        if (share := SHARES.get(units.get("sigma", ""))) and units[kind] != units["sigma"]:
            return share * values["sigma"] * np.abs(values[kind]), units[kind]
        return values.get("sigma"), common_unit(units, self.where)

    def unused(self) -> list[str]:
        return [name for column, name in enumerate(self.names) if name and column not in self.used]

    def _check_dimension(self, role: str, unit: str) -> None:
        found, axis = dimension(unit), axis_of(role)
        if axis in ("lat", "lon"):
            if found and unit != "deg":
                raise ValueError(f"{self.where}: {role} must be in degrees north or east, not {unit}")
        elif found and found != (expected := "length" if axis else _DIMENSIONS.get(role, found)):
            if "units" in self.table.accepted:
                return
            meant = "lat1" if found == "angle" else next((r for r, own in _DIMENSIONS.items() if own == found), None)
            advice = f"if the column holds {meant}, {how_to_name(meant)}" if meant else "mend the name"
            advice += " (and likewise lon1, lat2 and lon2)" if meant == "lat1" else ""
            raise ValueError(
                f"{self.where}: {role} is stated in {unit}, which is no {expected}; {advice}, "
                f"or to take the numbers as they are, {how_to_accept('units')}"
            )

    def _find(self, role: str, name: Any) -> int:
        text = str(name)
        found = [column for column, other in enumerate(self.names) if other == text]
        for spelling in (bare, lambda other: bare(without_unit(other)[0])):
            found = found or [column for column, other in enumerate(self.names) if bare(text) == spelling(other)]
        if not found and text.isdecimal() and 1 <= int(text) <= self.table.width:
            found = [int(text) - 1]
        if len(found) != 1:
            raise ValueError(
                f"{self.where}: {len(found) or 'no'} columns match {role}={text!r}; give one of "
                f"{self._listed(range(len(self.names)))}, or a number from 1 to {self.table.width}"
            )
        return found[0]

    def _listed(self, columns: Iterable[int]) -> str:
        return ", ".join(repr(self.names[column][:40]) for column in columns) if self.names else "the columns"


def checked_roles(given: Any) -> Mapping[str, Any]:
    """The caller's names for columns."""
    if not isinstance(given := {} if given is None else given, Mapping):
        raise TypeError("columns must map roles to names or numbers, as in {'time': 'pick'}")
    if unknown := [role for role in given if role not in (*ROLES, "data")]:
        raise ValueError(f"columns names the role {unknown[0]!r}, which is none of {', '.join(ROLES)}")
    return given


def how_to_name(role: str) -> str:
    """The advice for a column that is not recognised."""
    return f"name it with --column {role}=NAME, or columns={{'{role}': NAME}}"
