"""What every table offers, whether it comes from a file or from a caller's columns."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from xinv._core.protocols import HostArray
from xinv._core.result import warn_caller
from xinv._io.doubts import Accepted
from xinv._io.layout import Layout

_MOST_LISTED = 8

Indices = Sequence[int] | HostArray


class Rows(ABC):
    """Rows are counted from 0 among those that were read and are still kept. Messages name them as the source does."""

    def __init__(self, path: str, layout: Layout, accepted: Accepted) -> None:
        self.path = path
        self.layout = layout
        self.header = layout.header
        self.width = layout.width
        self.accepted = accepted
        self.kept: HostArray | None = None
        """For each row that was read, whether it is still kept. None stands for all."""
        self.notes: list[str] = []
        """What was said of the rows that were left out, for a report."""

    @abstractmethod
    def read(self, columns: Sequence[int], labels: Sequence[int] = ()) -> tuple[HostArray, ...]:
        """These columns as one array of numbers, with a row for each row of data, and then each column of labels."""

    @abstractmethod
    def texts(self, column: int) -> Iterator[str]:
        """The entries of a column, one by one."""

    @property
    @abstractmethod
    def where(self) -> str:
        """The place of the header, for a message."""

    @abstractmethod
    def _named(self, rows: Indices, count: int) -> str:
        """The place of the first few of ``count`` rows, which are counted among all that were read."""

    def place(self, rows: Indices) -> str:
        """The place of some rows, for a message."""
        first = np.asarray(rows[:_MOST_LISTED], int)
        return self._named(first if self.kept is None else np.flatnonzero(self.kept)[first], len(rows))

    def refuse(self, is_wrong: HostArray | np.bool_, cause: str) -> None:
        """Refuse these rows, if there are any."""
        if is_wrong.any():
            raise ValueError(f"{self.place(np.flatnonzero(is_wrong))}: {cause}")

    def require(self, holds: HostArray, rule: str) -> None:
        """Refuse the first row that breaks a rule."""
        if not holds.all():
            raise ValueError(f"{self.place([int(np.argmin(holds))])}: {rule}")

    def note(self, text: str) -> None:
        """Warn of rows that are left out."""
        self.notes.append(text)
        warn_caller(text, UserWarning)

    def leave_out(self, is_unwanted: HostArray, note: str = "") -> None:
        """Count the rows anew without these, and say so if there is a note."""
        if is_unwanted.all():
            self.refuse(is_unwanted, f"{note or 'these rows are left out'}, and no others remain")
        if is_unwanted.any():
            if note:
                self.note(f"{self.place(np.flatnonzero(is_unwanted))}: {note}")
            self.kept = np.ones(len(is_unwanted), bool) if self.kept is None else self.kept
            self.kept[self.kept.copy()] = ~is_unwanted


def listed(word: str, numbers: Indices, count: int = 0) -> str:
    """Such as "lines 2, 5 and 7 more". The numbers may be only the first of ``count``."""
    more = max(count, len(numbers)) - _MOST_LISTED
    shown = ", ".join(map(str, numbers[:_MOST_LISTED]))
    return f"{word}{'s' if len(numbers) > 1 else ''} {shown}" + (f" and {more} more" if more > 0 else "")
