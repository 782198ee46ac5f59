"""Ctrl-C and a callback's wish as requests, which let a run end with the model that it has."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any


@dataclass
class Interruption:
    """What `interruptible` gives. ``obeyed`` tells whether Ctrl-C was pressed, under MPI on any rank."""

    obeyed: bool = False
    _is_requested: bool = False
    _is_deferred: bool = True
    _agree: Callable[[bool], bool] = bool


_current: Interruption | None = None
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
def interruptible() -> Iterator[Interruption]:
    """Within this, Ctrl-C ends a solve or a fit with what it has, and the status ``interrupted``.

    A second Ctrl-C interrupts at once, as usual. Outside the main thread it has no effect.

    Yields
    ------
    interruption
        Its ``obeyed`` tells afterwards whether Ctrl-C was pressed.

    Examples
    --------
    >>> import xinv
    >>> with xinv.tools.interruptible() as interruption:
    ...     result = xinv.cg([[2.0]], [1.0])
    >>> result.converged, interruption.obeyed
    (True, False)
    """
    global _current
    interruption = Interruption()
    if threading.current_thread() is not threading.main_thread():
        yield interruption
        return

    def handle(*_: Any) -> None:
        if interruption._is_requested or not interruption._is_deferred:
            raise KeyboardInterrupt
        interruption._is_requested = True

    outer = _current
    _current = interruption
    before = signal.signal(signal.SIGINT, handle)
    try:
        yield interruption
        due()
    finally:
        _current = outer
        signal.signal(signal.SIGINT, before)


@contextmanager
def _setting(**fields: Any) -> Iterator[None]:
    """Change the current interruption for a while, if there is one."""
    current = _current or Interruption()
    before = {name: getattr(current, name) for name in fields}
    vars(current).update(fields)
    try:
        yield
    finally:
        vars(current).update(before)


def agreed_by(on_any_rank: Callable[[bool], bool]) -> AbstractContextManager[None]:
    """Within this, Ctrl-C on one rank stops all of them at the same point."""
    return _setting(_agree=on_any_rank)


def at_once() -> AbstractContextManager[None]:
    """Within this, Ctrl-C interrupts at once. It is for work that has no result until its end."""
    return _setting(_is_deferred=False)


def due() -> bool:
    """Whether to stop now. All the processes of a run must ask at the same points."""
    if _current is not None and not _current.obeyed:
        _current.obeyed = _current._agree(_current._is_requested)
    return obeyed()


def obeyed() -> bool:
    """Whether the run is already ending."""
    return by_callback() or (_current is not None and _current.obeyed)
