"""Ctrl-C as a request, which lets a command end its run with the model that it has."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any


@dataclass
class Request:
    """``agree`` tells whether any process of the run was asked to stop."""

    agree: Callable[[bool], bool]
    made: bool = False
    obeyed: bool = False


_current: Request | None = None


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
    return _current is not None and _current.obeyed
