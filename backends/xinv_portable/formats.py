"""A sparse matrix that a back end can store in several formats."""

import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from xinv_portable.probes import Draw
from xinv_portable.types import Product

_TRIAL_SECONDS, _MOST_REPEATS, _ROUNDS = 0.005, 200, 5


class Format(Protocol):
    """The storage for the product in one direction."""

    @property
    def name(self) -> str: ...

    def bind(self, ops: Any, conjugate: bool, /) -> Product: ...


class FormattedMatrix(ABC):
    """Each direction's format is built when it is first needed."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self.forms: dict[bool, Format] = {}
        self._lock = threading.Lock()

    @abstractmethod
    def candidates(self, transpose: bool) -> Iterator[Format]:
        """The formats that can hold the matrix, built one by one. The first is the one that its structure suggests."""

    @abstractmethod
    def _release(self) -> None:
        """Let go of the CSR arrays. They may be our own copy, which only the formats should keep alive."""

    def prepare(self) -> None:
        for transpose in (False, True):
            self._form(transpose)

    def tune(self, ops: Any) -> list[dict[str, float]]:
        timings: list[dict[str, float]] = [{}, {}]
        for transpose, seconds in zip((False, True), timings, strict=True):
            for form in self.candidates(transpose):
                seconds[form.name] = product_seconds(ops, form, self.shape[::-1] if transpose else self.shape)
                if seconds[form.name] == min(seconds.values()):
                    self.forms[transpose] = form
                del form  # A loser must not take room while the next is built.
        self._release()
        return timings

    def bind(self, ops: Any, *, transpose: bool, conjugate: bool) -> Product:
        return self._form(transpose).bind(ops, conjugate)

    def _form(self, transpose: bool) -> Format:
        with self._lock:
            if transpose not in self.forms:
                self.forms[transpose] = next(self.candidates(transpose))
                if len(self.forms) == 2:
                    self._release()
        return self.forms[transpose]


def product_seconds(ops: Any, form: Format, shape: tuple[int, int]) -> float:
    """How long a product takes within a solver's step."""
    product, y = form.bind(ops, False), ops.zeros(shape[0])
    x = ops.random(np.random.default_rng(0), Draw("uniform", False, 0, shape[1], shape[1]))
    return least_seconds(ops.repeater(lambda: product(1.0, x, 0.5, y)))


def least_seconds(repeat: Callable[[int], None]) -> float:
    """For one of the runs that ``repeat`` makes and waits for. Whatever else the machine does can only add time."""

    def timed(count: int) -> float:
        started = time.perf_counter()
        repeat(count)
        return (time.perf_counter() - started) / count

    repeat(1)  # It may compile.
    count = min(math.ceil(_TRIAL_SECONDS / max(timed(1), 1e-9)), _MOST_REPEATS)
    return min(timed(count) for _ in range(_ROUNDS))
