"""The history of a solve, and those who watch it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from xinv._core import stopping
from xinv._core.options import Options
from xinv._core.progress import progress_bar
from xinv._core.protocols import HostArray, Stepper, Vector
from xinv._core.result import History, LanczosFactor, StepInfo
from xinv._core.stopping import Log
from xinv._core.system import Norms, System, unpreconditioned

_RESIDUAL = Log._fields.index("residual")


def _data_residual(log: Any, damp: float) -> HostArray:
    return np.sqrt(np.maximum(log.residual**2 - damp**2 * log.x2, 0.0)) if damp else log.residual


class Journal:
    """Collects the steps' logs, column by column, in the scaled problem's units."""

    def __init__(self, system: System, start: Norms) -> None:
        self._system = system
        self._pieces = [[np.array([pair])] for pair in zip(start.data_residual, start.normal, strict=True)]
        self._factor = [[np.empty((0, 2))] for _ in self._pieces]
        self._restarted = False
        self.iterations = np.zeros(system.ops.columns, np.int64)

    def add(self, logs: HostArray, running: HostArray) -> HostArray:
        """Take logs of shape (steps, fields, k). Returns each column's log at its stop, or else its latest."""
        log = stopping.host_log(logs.transpose(1, 0, 2))
        ends = np.minimum((log.outcome == stopping.RUNNING).sum(axis=0), len(logs) - 1)
        if self._system.damp:
            (logs := logs.copy())[:, _RESIDUAL] = _data_residual(log, self._system.damp)
        last = np.empty(logs.shape[1:])
        for column, end in enumerate(ends.tolist()):
            last[:, column], last[_RESIDUAL, column] = logs[end, :, column], log.residual[end, column]
            if running[column]:
                self._pieces[column].append(logs[: end + 1, _RESIDUAL : _RESIDUAL + 2, column])
                if not self._restarted:
                    self._factor[column].append(logs[: end + 1, -2:, column])
                self.iterations[column] += end + 1
        return last

    def correct(self, now: Norms, columns: HostArray) -> None:
        """Replace the latest entries with recomputed ones, at the end of a run."""
        self._restarted = True
        for column in np.flatnonzero(columns & np.isfinite(now.residual + now.normal)):
            self._pieces[column][-1][-1] = now.data_residual[column], now.normal[column]

    def residual_norm(self) -> HostArray:
        """The latest entries, in the caller's units."""
        return np.ldexp([pieces[-1][-1, 0] for pieces in self._pieces], self._system.b_exponents)

    def factor(self) -> LanczosFactor:
        """What the first run, before any restart, says of the spectrum."""
        system = self._system
        squares = [np.concatenate(pieces) for pieces in self._factor]
        damp = system.damp if system.M is unpreconditioned else 0.0
        return LanczosFactor(
            squares, system.least_squares, system.A_exponent + system.M_exponent, damp, system.ops.dtype
        )

    def history(self) -> History:
        system = self._system
        table = np.empty((2, self.iterations.max() + 1, len(self._pieces)))
        for column, pieces in enumerate(self._pieces):
            pairs = np.concatenate(pieces)
            if len(pairs) > 1 and not np.isfinite(pairs[-1]).all():
                pairs = pairs[:-1]
            table[:, : len(pairs), column] = pairs.T
            table[:, len(pairs) :, column] = pairs[-1:].T
        residual = np.ldexp(table[0], system.b_exponents)
        normal = np.ldexp(table[1], system.b_exponents + system.A_exponent)
        return History(system.by_column(residual), system.by_column(normal) if system.least_squares else None)


class Observers:
    """The callback and the progress bar."""

    def __init__(self, name: str, iterate: Callable[[Any], Vector], system: System, options: Options) -> None:
        self._system, self._iterate = system, iterate
        self._callback = options.callback
        self._bar = progress_bar(name) if options.progress else None
        self._caller_errors = np.geterr()
        self._steps = 0
        if options.callback is not None or options.progress:
            self._copy, exponent = system.copier(), int(system.b_exponents[0])
            self._unit = 2.0**exponent if system.flat and not system.damp and abs(exponent) < 1000 else 0.0

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def follow(self, stepper: Stepper, most: int, running: HostArray, journal: Journal) -> tuple[HostArray, bool]:
        """Take up to ``most`` steps, and show them. Returns their logs, and whether the callback asked to stop."""
        if self._callback is None and self._bar is None:
            return stepper.advance(most), False
        system, taken, stop, callback = self._system, list[HostArray](), False, self._callback
        norms: Any = journal.residual_norm()
        is_running = True
        with np.errstate(**self._caller_errors):
            while most and is_running and not stop:
                taken.append(logs := stepper.advance(1 if callback else min(system.ops.steps_per_read, most)))
                norms, running, is_running = self._latest(logs, norms, running)
                most, self._steps = most - len(logs), self._steps + len(logs)
                if self._bar is not None:
                    self._bar.set_postfix_str(f"residual {np.max(norms):.3e}", refresh=False)
                    self._bar.update(len(logs))
                stop = callback is not None and bool(
                    callback(StepInfo(self._steps, norms, self._copy(self._iterate(stepper.state))))
                )
        return np.concatenate(taken), stop

    def _latest(self, logs: HostArray, norms: Any, running: HostArray) -> tuple[Any, HostArray, bool]:
        """The residual norms as the caller sees them, the columns that go on, and whether any does."""
        if self._unit and len(logs) == 1:  # With Python's floats, a small solve's callback costs half as much.
            return self._unit * logs.item(_RESIDUAL), running, logs.item(0) == stopping.RUNNING
        with np.errstate(all="ignore"):
            for log in map(Log._make, logs):
                latest = np.ldexp(_data_residual(log, self._system.damp), self._system.b_exponents)
                norms, running = np.where(running, latest, norms), running & (log.outcome == stopping.RUNNING)
        return self._system.by_column(norms), running, bool(running.any())
