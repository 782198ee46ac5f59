"""Counting work, and showing it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def progress_bar(name: str, unit: str = " steps") -> Any:
    """A tqdm counter. An iteration limit is no forecast, so it has no total."""
    from tqdm.auto import tqdm

    return tqdm(desc=name, unit=unit)


class ProductCounter:
    """Counts the products with an operator, and shows them on a progress bar while there is one."""

    def __init__(self) -> None:
        self.products = 0
        self._bar: Any = None

    @contextmanager
    def showing(self, name: str, progress: bool) -> Iterator[None]:
        self._bar = progress_bar(name, " products") if progress else None
        try:
            yield
        finally:
            if self._bar is not None:
                self._bar.close()
            self._bar = None

    def add(self, count: int) -> None:
        self.products += count
        if self._bar is not None:
            self._bar.update(count)
