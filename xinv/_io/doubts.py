"""What a file may or may not mean. Each doubt is refused until the caller names it in ``accept``."""

from collections.abc import Iterable
from typing import Any

from xinv._core.checks import one_of

DOUBTS = ("comments", "extremes", "gaps", "header", "index", "numbering", "phases", "totals", "units", "unused")

Accepted = frozenset[str]


def checked_accept(accept: Any) -> Accepted:
    """From one doubt's name, or several."""
    names = accept if isinstance(accept, Iterable) and not isinstance(accept, str) else [accept]
    return frozenset(one_of(name, "accept", DOUBTS) for name in names)


def how_to_accept(doubt: str) -> str:
    """The advice for a file that is right as it stands."""
    return f"pass --accept {doubt}, or accept={doubt!r}"
