"""The arguments of `xinv.invert_survey`, as the caller gave them."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from xinv._core.ranks import Ranks
from xinv._inversion.arguments import Arguments
from xinv._inversion.fit import Notice
from xinv._io.doubts import Accepted


class Reading(NamedTuple):
    """The keywords of `xinv.read_survey`, which describes them."""

    columns: Any
    sources: Any
    receivers: Any
    phase: Any
    no_pick: Any
    delays: bool
    time_unit: Any
    vertical: Any
    accept: Accepted


@dataclass(frozen=True, kw_only=True)
class Request:
    """`xinv.invert_survey` describes the fields."""

    reading: Reading
    keep_repeats: bool
    rays: Any
    grid: Any
    cell: Any
    mask: Any
    hits: int | None
    """For adaptive cells, the fewest rays through each."""
    store: bool | None
    smooth: Any
    shrink: float
    roughness: Any
    ends_with_terms: tuple[str, ...]
    """Some of "source" and "receiver"."""
    term_std: float | None
    errors: bool
    budget: int | None
    checkerboard: int | None
    arguments: Arguments
    """Those of `xinv.invert`. Its sigma and its reference may still be text, or the names of files."""
    ranks: Ranks | None
    tell: Callable[[Notice], None]
    """Takes what the caller must be told. Some of that cannot wait for the end, as when memory is short."""

    def say(self, text: str | None) -> None:
        """Tell the caller of something that is no failure to converge, if there is anything."""
        if text:
            self.tell(Notice(text, UserWarning))

    def on_any_rank(self, flag: Any) -> bool:
        """Whether a flag is true here or, under MPI, on another rank."""
        return self.ranks.any(flag) if self.ranks else bool(flag)


def is_path(value: Any) -> bool:
    """Whether an argument is text, or names a file."""
    return isinstance(value, str | os.PathLike)


def is_given(value: Any) -> bool:
    """Whether an argument differs from the defaults None, False and ()."""
    return value is not None and value is not False and not (isinstance(value, tuple) and not value)
