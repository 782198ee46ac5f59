"""Ctrl-C and a callback's wish as requests, which let a run end with the model that it has."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any


@dataclass
class Request:
    """``agree`` tells whether any process of the run was asked to stop."""

    agree: Callable[[bool], bool]
    made: bool = False
    obeyed: bool = False


_current: Request | None = None
_stop: ContextVar[list[bool] | None] = ContextVar("stop", default=None)


@contextmanager
def stoppable() -> Iterator[Callable[[], None]]:
    """Gives the function that makes `due` true for the rest of this call, in this thread."""
    token = _stop.set(wishes := [])
    try:
        yield lambda: wishes.append(True)
    finally:
        _stop.reset(token)


def by_callback() -> bool:
    """Whether it was a callback that asked."""
    return bool(_stop.get())


@contextmanager
def deferred(agree: Callable[[bool], bool] = bool) -> Iterator[Request]:
    """Within this, the first Ctrl-C only makes `due` true. A second one interrupts at once."""
    global _current
    request = Request(agree)
    if threading.current_thread() is not threading.main_thread():
        yield request
        return

    def handle(*_: Any) -> None:
        if request.made:
            raise KeyboardInterrupt
        request.made = True

    _current, before = request, signal.signal(signal.SIGINT, handle)
    try:
        yield request
        due()
    finally:
        _current = None
        signal.signal(signal.SIGINT, before)


def due() -> bool:
    """Whether to stop now. All the processes of a run must ask at the same points."""
    if _current is not None and not _current.obeyed:
        _current.obeyed = _current.agree(_current.made)
    return obeyed()


def obeyed() -> bool:
    """Whether the run is already ending."""
    return by_callback() or (_current is not None and _current.obeyed)
