"""The history of a solve, and those who watch it."""

from typing import Any

import numpy as np

from xinv._core import stopping
from xinv._core.options import Options
from xinv._core.progress import progress_bar
from xinv._core.protocols import HostArray, Stepper, Vector
from xinv._core.result import History, LanczosFactor, StepInfo
from xinv._core.stopping import Log
from xinv._core.system import Norms, System, unpreconditioned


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

    def add(self, logs: HostArray, running: HostArray) -> Log:
        """Take logs of shape (steps, fields, k). Returns each column's log at its stop, or else its latest."""
        log = stopping.host_log(logs.transpose(1, 0, 2))
        last = np.minimum(np.count_nonzero(log.outcome == stopping.RUNNING, axis=0), len(logs) - 1)
        residual = _data_residual(log, self._system.damp)
        pairs, factor = np.stack([residual, log.normal], axis=-1), np.stack([log.pivot2, log.coupling2], axis=-1)
        for column in np.flatnonzero(running):
            self._pieces[column].append(pairs[: last[column] + 1, column])
            if not self._restarted:
                self._factor[column].append(factor[: last[column] + 1, column])
            self.iterations[column] += last[column] + 1
        return Log(*logs[last, :, np.arange(len(last))].T)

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

    def __init__(self, name: str, system: System, options: Options) -> None:
        self._system = system
        self._callback = options.callback
        self._bar = progress_bar(name) if options.progress else None
        self._caller_errors = np.geterr()
        self._steps = 0

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def follow(self, stepper: Stepper, most: int, running: HostArray, journal: Journal) -> tuple[HostArray, bool]:
        """Take up to ``most`` steps, and show them. Returns their logs, and whether the callback asked to stop."""
        if self._callback is None and self._bar is None:
            return stepper.advance(most), False
        system, norms, taken, stop = self._system, journal.residual_norm(), list[HostArray](), False
        while most and running.any() and not stop:
            taken.append(logs := stepper.advance(1 if self._callback else min(system.ops.steps_per_read, most)))
            for log in map(Log._make, logs):
                norms = np.where(running, np.ldexp(_data_residual(log, system.damp), system.b_exponents), norms)
                running = running & (log.outcome == stopping.RUNNING)
            most, stop = most - len(logs), self._show(len(logs), norms, stepper.state.x)
        return np.concatenate(taken), stop

    def _show(self, steps: int, norms: HostArray, x: Vector) -> bool:
        self._steps += steps
        if self._bar is not None:
            self._bar.set_postfix_str(f"residual {norms.max():.3e}", refresh=False)
            self._bar.update(steps)
        if self._callback is None:
            return False
        system = self._system
        iterate = system.solution(system.ops.vector(x, system.A.shape[1]))
        info = StepInfo(self._steps, system.by_column(norms.copy()), iterate)
        with np.errstate(**self._caller_errors):
            return bool(self._callback(info))
