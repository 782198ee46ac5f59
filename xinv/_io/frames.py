"""A table that the caller holds already: a DataFrame, a structured array, or a mapping of names to columns."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from xinv._core.protocols import HostArray
from xinv._io.doubts import Accepted
from xinv._io.fields import Row
from xinv._io.layout import Layout
from xinv._io.rows import Indices, Rows, listed


def is_frame(value: Any) -> bool:
    """Whether a value has columns that can be had by name."""
    return _names_in(value) is not None


def _names_in(value: Any) -> Any:
    if isinstance(value, Mapping):
        return list(value)
    return value.dtype.names if isinstance(value, np.ndarray) else getattr(value, "columns", None)


class Frame(Rows):
    """Its rows are named by their position, from 0."""

    def __init__(self, source: Any, name: str, accepted: Accepted) -> None:
        if any(getattr(getattr(source, "index", None), "names", ())):  # In pandas the labels are often the index.
            source = source.reset_index(allow_duplicates=True)
        keys = list(_names_in(source))
        super().__init__(name, Layout(None, Row(0, list(map(str, keys))), 0, len(keys)), accepted)
        if repeated := [key for key in keys if keys.count(key) > 1]:
            raise ValueError(f"{name}: more than one column is called {repeated[0]!r}")
        self._columns = [np.ma.asarray(source[key]) for key in keys]
        if not keys or not self._columns[0].size:
            raise ValueError(f"{name}: there are no rows")
        for key, column in zip(keys, self._columns, strict=True):
            if column.shape != (self._columns[0].size,):
                raise ValueError(f"{name}: column {key!r} has shape {column.shape}, not {(self._columns[0].size,)}")

    @property
    def where(self) -> str:
        return self.path

    def read(self, columns: Sequence[int], labels: Sequence[int] = ()) -> tuple[HostArray, ...]:
        numbers = np.column_stack([self._numbers(column) for column in columns])
        return numbers, *(np.array(list(self.texts(column))) for column in labels)

    def texts(self, column: int) -> Iterator[str]:
        return map(_as_label, self._columns[column].tolist())

    def _named(self, rows: Indices, count: int) -> str:
        return f"{self.path}, {listed('row', rows, count)}"

    def _numbers(self, column: int) -> HostArray:
        assert self.header is not None
        name, values = self.header.fields[column], self._columns[column]
        if values.dtype.kind not in "iufOUS":  # NumPy would turn dates, durations and complex numbers into floats.
            raise ValueError(f"{self.path}: column {name!r} holds {values.dtype}; give plain real numbers")
        if values.dtype.kind in "iuf":
            numbers = np.ma.filled(values.astype(float), np.nan)
        else:
            numbers = np.array([_as_number(value) for value in values.tolist()])
        self.refuse(~np.isfinite(numbers), f"column {name!r} holds no finite number")
        return numbers


def _as_number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan


def _as_label(value: Any) -> str:
    """A column of whole numbers becomes one of floats once a value is missing."""
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.15g}"
    return "" if value is None else str(value).strip()
