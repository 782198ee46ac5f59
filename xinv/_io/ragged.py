"""Rows with too few or too many fields. They may be read only if the columns that are wanted have not shifted."""

import math
from typing import Literal

from xinv._io.fields import is_number, to_float


class RaggedRows:
    """Judges a row by some complete ones. ``last`` is the last column that is wanted."""

    def __init__(self, complete: list[list[str]], width: int, last: int, delimiter: str | None) -> None:
        self._width, self._last, self._delimiter = width, last, delimiter
        self._columns = [[row[column] for row in complete if is_number(row[column])] for column in range(width)]
        values = [list(map(to_float, column)) for column in self._columns]
        self._ranges = [(min(column, default=math.inf), max(column, default=math.inf)) for column in values]

    def has_shifted(self, fields: list[str]) -> Literal["no", "perhaps", "yes"]:
        last = self._last
        if len(fields) <= last:
            return "yes"
        if len(fields) < self._width:
            if not any(self._columns[len(fields) :]):
                return "no"  # Only text is left off.
            other = last + 1
        else:
            if not is_number(fields[last + 1]):
                return "no"  # A remark that runs on.
            if not self._columns[last] or (self._delimiter == "," and self._may_have_decimal_comma(fields)):
                return "yes"
            other = last - 1
        if other < 0 or not is_number(fields[last]):
            return "no"
        own, shifted = (self._distance(to_float(fields[last]), column) for column in (last, other))
        return "no" if own < shifted else "perhaps" if own == shifted else "yes"

    def _distance(self, value: float, column: int) -> float:
        low, high = self._ranges[column]
        return max(low - value, value - high, 0)

    def _may_have_decimal_comma(self, fields: list[str]) -> bool:
        return any(
            "." not in fields[column] and fields[column + 1].isdecimal() and "." in "".join(self._columns[column])
            for column in range(self._last + 1)
        )
