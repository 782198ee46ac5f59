"""The worker threads behind a task board."""

import ctypes
import os
import sys
import threading
from queue import SimpleQueue

import numpy as np

from xinv_cpu.jit import Array
from xinv_cpu.machine import thread_count
from xinv_cpu.tasks import THREADED

if THREADED:
    from xinv_cpu.board import BOARD_SIZE, WORKERS, YIELD, serve

TASK_SIZE = 1 << 15
"""Entries in a task: some ten microseconds of work, against one for handing it over."""


def _yield_function() -> int:
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


class Team:
    """Workers that start with the first large job, and sleep when there is nothing to do."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._board = np.zeros(BOARD_SIZE if THREADED else 0, np.int64)
        if THREADED:
            self._board[[WORKERS, YIELD]] = size - 1, _yield_function()
        self._alarms: list[SimpleQueue[bool]] = [SimpleQueue() for _ in range(size - 1)]
        self._unstarted = list(self._alarms)
        self._sleeping: list[SimpleQueue[bool]] = []

    def board(self, work: int) -> Array:
        """The board for a kernel that is about to touch ``work`` entries."""
        if work > TASK_SIZE and (self._sleeping or self._unstarted):
            self._wake()
        return self._board

    def serve_until(self, done: threading.Event) -> None:
        """Work for a team whose own workers are never started, without falling asleep between long tasks."""
        while THREADED and not done.is_set():
            serve(self._board)

    def dismiss(self) -> None:
        for alarm in self._alarms:
            alarm.put(False)

    def _wake(self) -> None:
        try:
            while self._unstarted:
                # Compile here: a worker that held Numba's lock during a fork would leave it locked in the child.
                serve(self._board)
                threading.Thread(target=self._work, args=(self._unstarted.pop(),), name="xinv", daemon=True).start()
            while self._sleeping:
                self._sleeping.pop().put(True)
        except IndexError:  # Another caller took the last one.
            pass

    def _work(self, alarm: SimpleQueue[bool]) -> None:
        while True:
            serve(self._board)
            self._sleeping.append(alarm)
            if not alarm.get():
                return


_team: Team | None = None


def current_team() -> Team:
    """The process's team, replaced whenever the thread count changes."""
    global _team
    team, size = _team, thread_count() if THREADED else 1
    if team is None or team.size != size:
        if team is not None:
            team.dismiss()
        team = _team = Team(size)
    return team


def _forget_team() -> None:
    global _team
    _team = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_team)
