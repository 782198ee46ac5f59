"""The stopping rule as the host applies it, to recomputed residuals. Only this calls an answer converged."""

import numpy as np

from xinv._core import stopping
from xinv._core.options import Options, default_rtol
from xinv._core.protocols import HostArray, Scalar
from xinv._core.result import Status
from xinv._core.stopping import Log
from xinv._core.system import Norms, System

_GAIN = 0.7  # A run must shrink the true residual by this factor to earn a restart.
_RESTART_AIM = 0.25  # A restart aims below the tolerance, or it would end at once and gain nothing.
_FLOOR = 10.0
_TRANSIENT_STEPS = 20
_STATIONARY_ROUNDING = 2.0  # In units of eps. Past it, a rank-deficient problem starts to grow along its null space.

_STATUS_OF = {
    stopping.EXHAUSTED: Status.MAX_ITERATIONS,
    stopping.NON_FINITE: Status.NON_FINITE,
    stopping.INDEFINITE: Status.NOT_POSITIVE_DEFINITE,
    stopping.BAD_PRECONDITIONER: Status.INDEFINITE_PRECONDITIONER,
    stopping.DIVERGED: Status.DIVERGED,
    stopping.INTERRUPTED: Status.STOPPED_BY_CALLBACK,
    stopping.ASYMMETRIC: Status.NOT_HERMITIAN,
}


class ConvergenceTest:
    """Gives each column its status, or None while it should run again."""

    def __init__(self, system: System, options: Options) -> None:
        self._system = system
        self._options = options
        self._default_rtol = default_rtol(system.precision, system.least_squares)
        self._rtol = self._default_rtol if options.rtol is None else options.rtol
        self._eps = float(np.finfo(system.ops.dtype).eps)
        self._b_norm = system.data_norm(system.b)
        self._tolerance = np.maximum(self._rtol * self._b_norm, np.ldexp(options.atol, -system.b_exponents))
        self._norm = np.zeros(system.ops.columns)
        self.statuses: list[Status | None] = [None] * system.ops.columns

    @property
    def running(self) -> HostArray:
        return np.array([status is None for status in self.statuses])

    def learn_norm(self, lower_bound: HostArray) -> None:
        self._norm = np.fmax(self._norm, lower_bound)

    def thresholds(self, now: Norms, iterations: HostArray, *, restart: bool) -> tuple[Log, tuple[Scalar, Scalar]]:
        """The first log and the thresholds for a run. They never lie below rounding level."""
        scalar, aim = self._system.ops.scalar, _RESTART_AIM if restart else 1.0
        outcome = np.where(self.running, stopping.RUNNING, stopping.IDLE)
        log = Log(
            *map(
                scalar, (outcome, float(self._options.maxiter) - iterations, now.residual, now.normal, self._norm, 0.0)
            )
        )
        residual = np.maximum(aim * self._tolerance, self._eps * np.minimum(self._b_norm, now.residual))
        slope = max(aim * self._rtol, _STATIONARY_ROUNDING * self._eps)
        return log, (scalar(residual), scalar(slope))

    def judge(self, now: Norms, before: Norms | None, outcomes: HostArray, iterations: HostArray) -> None:
        """Judge the running columns at the start, or after a run that began at ``before``."""
        self.learn_norm(now.operator)
        for column in np.flatnonzero(self.running).tolist():
            current = Norms(*(norms[column] for norms in now))
            previous = None if before is None else Norms(*(norms[column] for norms in before))
            status = self._status(column, current, previous, outcomes[column])
            if status is None and iterations[column] >= self._options.maxiter:
                status = Status.MAX_ITERATIONS
            if status is Status.CONVERGED and not self._in_range(column, current):
                status = Status.OUT_OF_RANGE
            self.statuses[column] = status

    def name_divergence(self, residuals: HostArray) -> None:
        """A run that the limit ended, after growing through its second half to above its start, diverges slowly."""
        norms = residuals.reshape(len(residuals), -1)
        growing = (norms[-1] > 2 * np.maximum(norms[0], norms[len(norms) // 2])) & (len(norms) > _TRANSIENT_STEPS)
        for column in np.flatnonzero(growing).tolist():
            if self.statuses[column] is Status.MAX_ITERATIONS:
                self.statuses[column] = Status.DIVERGED

    def _status(self, column: int, now: Norms, before: Norms | None, outcome: float) -> Status | None:
        least_squares, b_norm, norm = self._system.least_squares, self._b_norm[column], self._norm[column]
        if not np.isfinite(now.residual + now.normal + now.x):
            return Status.NON_FINITE
        excess = now.normal - self._rtol * norm * now.residual if least_squares else np.inf
        at_floor = excess <= _FLOOR * float(np.finfo(self._system.precision).eps) * norm * (norm * now.x + b_norm)
        # The floor alone would pass an ill-conditioned problem far too early, so the recurrence must agree.
        if now.residual <= self._tolerance[column] or excess <= 0 or (at_floor and outcome == stopping.STATIONARY):
            return Status.CONVERGED
        if outcome == stopping.AT_REST:
            rounding = now.residual <= _FLOOR**3 * self._eps * (norm * now.x + b_norm)
            return Status.STAGNATED if rounding else Status.INCONSISTENT
        if before is None or outcome in _STATUS_OF:
            return _STATUS_OF.get(outcome)
        gained = now.residual < _GAIN * before.residual or (
            outcome == stopping.STATIONARY and now.normal < _GAIN * before.normal
        )
        if gained and not self._options.fixed_count:
            return None
        if at_floor and now.residual <= self._default_rtol * b_norm:
            return Status.CONVERGED
        if not least_squares and now.residual > max(before.residual, b_norm):
            return Status.NOT_POSITIVE_DEFINITE  # x grew until rounding swamped b: A is singular to working precision.
        return Status.STAGNATED

    def _in_range(self, column: int, now: Norms) -> bool:
        limits, system = np.finfo(self._system.ops.dtype), self._system
        exponent = np.frexp(now.x)[1] + system.b_exponents[column] - system.A_exponent
        return bool(now.x == 0 or limits.minexp < exponent <= limits.maxexp)
