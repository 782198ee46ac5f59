"""How a table says that a ray goes the long way round the globe."""

import re

import numpy as np

from xinv._core.protocols import HostArray
from xinv._io.columns import Columns
from xinv._io.fields import is_number
from xinv._io.roles import bare

ORBIT = re.compile(r"[RGL][1-9]", re.IGNORECASE)
"""The name of a surface wave by its orbit: R1 takes the minor arc, R2 the major, and R3 a whole turn more than R1."""

_WORDS = {"minor": False, "short": False, "major": True, "long": True}
_ARCS = _WORDS | {"1": False, "2": True}
_TRUTHS = {"0": False, "false": False, "no": False, "n": False, "1": True, "true": True, "yes": True, "y": True}


def arc_column(columns: Columns) -> int | None:
    """The column that tells the two apart. One that is called so, but holds distances, does not."""
    if "arc" not in columns:
        return None
    column = columns.index("arc")
    entries = set(columns.table.texts(column))
    holds_distances = all(map(is_number, entries)) and not set(map(_word, entries)) <= {"0", "1", "2"}
    return None if holds_distances and "arc" not in columns.given else column


def major_arcs(columns: Columns, arcs: HostArray | None, phases: HostArray | None) -> HostArray | None:
    """Whether each ray is major, by the entries of `arc_column`, or else by the orbits among the phases."""
    if arcs is None:
        if phases is None or not any(map(ORBIT.fullmatch, np.unique(phases).tolist())):
            return None
        arcs = phases
        words = _ARCS
    else:
        name = bare(columns.name("arc"))
        words = _WORDS | _TRUTHS if "major" in name or "long" in name else _ARCS
    distinct, owners = np.unique(arcs, return_inverse=True)
    meanings = [
        _ARCS.get(entry[1]) if ORBIT.fullmatch(entry) else words.get(_word(entry)) for entry in distinct.tolist()
    ]
    columns.table.refuse(
        np.array([meaning is None for meaning in meanings])[owners],
        "the arc must be minor or major, or its orbit, as in 1, 2, R1 or R2; a column called major takes 0 and 1",
    )
    return np.array(meanings, bool)[owners]


def _word(entry: str) -> str:
    """In lower case, and a whole number without its decimals."""
    return re.sub(r"(?<=\d)[.,]0*$", "", entry.strip().lower())
