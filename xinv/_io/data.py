"""The data that go with a matrix: a vector, or a table whose columns have names."""

from collections.abc import Mapping

from xinv._core.protocols import HostArray
from xinv._io.columns import Columns, checked_roles
from xinv._io.doubts import Accepted, how_to_accept
from xinv._io.marks import fill_values
from xinv._io.readers import read_vector, table_text
from xinv._io.roles import MEASURED
from xinv._io.rows import listed
from xinv._io.streams import Path, checked_path
from xinv._io.totals import ends_in_totals

_ROLES = ("data", *MEASURED)


def read_data(
    path: Path, columns: Mapping[str, str], accepted: Accepted = frozenset(), length: int | None = None
) -> tuple[HostArray, HostArray | None, str]:
    """The data, their errors and their unit. ``length`` is the number of rows of the matrix."""
    table = _as_table(path, columns, accepted)
    if table is None or table.table.width == 1 or not (columns or any(role in table for role in _ROLES)):
        try:
            vector = read_vector(path, length=length, accept=accepted)
        except ValueError:
            if table is None or table.table.width == 1:
                raise
        else:
            if vector.ndim == 1:
                refuse_fill_values(vector, path, accepted)
                return vector, None, stated_unit(path)
        if table is None:
            raise ValueError(f"{path}: expected one vector of data, not shape {vector.shape}")
    kind = table.one_of(_ROLES)
    values = table.read([kind, "sigma"] if "sigma" in table else [kind])
    if len(values[kind]) != length and ends_in_totals(table.table, values[kind][:, None]):
        values = {role: column[:-1] for role, column in values.items()}
    if kind in ("slowness", "velocity"):
        table.table.require(values[kind] > 0, f"{kind} must be positive")
    refuse_fill_values(values[kind], path, accepted)
    table.check_errors(kind, values)
    return values[kind], *table.errors_of(kind, values)


def refuse_fill_values(data: HostArray, path: Path, accepted: Accepted) -> None:
    """Refuse numbers such as -9999 that lie far from all the others."""
    if "extremes" not in accepted and data.ndim == 1 and (is_fill := fill_values(data.real)).any():
        places = listed("value", is_fill.nonzero()[0] + 1)
        raise ValueError(
            f"{path}, {places}: {data[is_fill][0]:g} looks like a mark for a missing datum; "
            f"delete it with its row of the matrix, or if it is real, {how_to_accept('extremes')}"
        )


def stated_unit(path: Path) -> str:
    """Of a file that holds one vector, if it is a table that says."""
    table = _as_table(path, {}, frozenset())
    if table is None or not table.names:
        return ""
    return Columns(table.table, {"data": table.names[-1]}).unit("data")


def _as_table(path: Path, columns: Mapping[str, str], accepted: Accepted) -> Columns | None:
    try:
        return Columns.of(table_text(path), checked_path(path), checked_roles(columns), accepted)
    except ValueError:
        if columns:
            raise
    return None
