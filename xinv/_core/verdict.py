"""The stopping rule as it is applied to recomputed residuals. Only this calls an answer converged."""

import math
from typing import Any, NamedTuple

import numpy as np

from xinv._core import stopping
from xinv._core.options import Options, default_rtol
from xinv._core.protocols import HostArray, Scalar
from xinv._core.result import Status
from xinv._core.stopping import Log
from xinv._core.system import Norms, System

_GAIN = 0.7  # A run must shrink the true residual by this factor to earn a restart.
_LEAST_GAIN = 1 - 1e-6  # The same where the method itself asks for one.
_RESTART_AIM = 0.25  # A restart aims below the tolerance, or it would end at once and gain nothing.
_FLOOR = 10.0
_DOUBLE_EPS = float(np.finfo(np.float64).eps)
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


class Rule(NamedTuple):
    """It has no branch on a norm, so that it serves one column on the host as well as all of them in JAX's graph."""

    least_squares: bool
    options: Options
    rtol: float
    default_rtol: float
    eps: float
    product_eps: float
    is_definite: bool
    """Whether the method takes A to be positive definite."""

    @classmethod
    def of(cls, system: System, options: Options, *, is_definite: bool) -> "Rule":
        default = default_rtol(system.precision, system.least_squares)
        eps, product_eps = (float(np.finfo(dtype).eps) for dtype in (system.ops.dtype, system.precision))
        rtol = default if options.rtol is None else options.rtol
        return cls(system.least_squares, options, rtol, default, eps, product_eps, is_definite)

    def thresholds(self, xp: Any, b_norm: Any, tolerance: Any, now: Norms, restart: Any) -> tuple[Any, Any]:
        """Those of a `Stop`. They never lie below rounding level."""
        aim = 1 + restart * (_RESTART_AIM - 1)
        residual = xp.maximum(aim * tolerance, self.eps * xp.minimum(b_norm, now.residual))
        return residual, xp.maximum(aim * self.rtol, _STATIONARY_ROUNDING * self.eps)

    def cases(
        self, b_norm: Any, tolerance: Any, norm: Any, now: Norms, before: Norms | None, outcome: Any, steps: Any
    ) -> list[tuple[Any, Status | None]]:
        """The first whose condition holds gives the status. None asks for another run."""
        excess = now.normal - self.rtol * norm * now.residual if self.least_squares else math.inf
        at_floor = excess <= _FLOOR * self.product_eps * norm * (norm * now.x + b_norm)
        total, at_rest = now.residual + now.normal + now.x, outcome == stopping.AT_REST
        is_rounding = now.residual <= _FLOOR**3 * self.eps * (norm * now.x + b_norm)
        # The floor alone would pass an ill-conditioned problem far too early, so the recurrence must agree.
        is_met = (now.residual <= tolerance) | (excess <= 0) | (at_floor & (outcome == stopping.STATIONARY))
        cases: list[tuple[Any, Status | None]] = [
            ((total < math.inf) ^ True, Status.NON_FINITE),
            (is_met, Status.CONVERGED),
            (at_rest & is_rounding, Status.STAGNATED),
            (at_rest, Status.INCONSISTENT),
        ]
        goes_on: Any = True
        if before is not None:
            cases += [(outcome == cause, status) for cause, status in _STATUS_OF.items()]
            has_turned = (outcome == stopping.STATIONARY) & (now.normal < _GAIN * before.normal)
            goes_on = ((now.residual < _GAIN * before.residual) | has_turned) & (not self.options.fixed_count)
            is_paused = (outcome == stopping.PAUSED) & (now.residual < _LEAST_GAIN * before.residual)
            goes_on = goes_on | is_paused | (outcome == stopping.RENEWED)
        cases += [(goes_on & (steps >= self.options.maxiter), Status.MAX_ITERATIONS), (goes_on, None)]
        if before is not None:
            # Where x grew until rounding swamped b, A is singular to working precision.
            is_singular = (now.residual > before.residual) & (now.residual > b_norm) & (not self.least_squares)
            cases += [(at_floor & (now.residual <= self.default_rtol * b_norm), Status.CONVERGED)]
            if self.options.rtol is None and not self.least_squares and self.eps > _DOUBLE_EPS:
                # Rounding x to single precision can alone exceed the default. The system's largest entry is near one.
                is_best = (now.residual <= self.eps * now.x) & (now.residual <= _FLOOR * self.default_rtol * b_norm)
                cases += [(is_best, Status.CONVERGED)]
            if self.is_definite:
                cases += [(is_singular, Status.NOT_POSITIVE_DEFINITE)]
            else:
                is_far = now.residual > self.default_rtol**0.5 * b_norm
                is_swamped = is_far & (now.residual <= _FLOOR**2 * self.eps * norm * now.x)
                is_stuck = (outcome == stopping.PAUSED) & (is_far | (is_rounding ^ True))
                cases += [
                    (is_swamped | ((outcome == stopping.SINGULAR) & (is_rounding ^ True)), Status.SINGULAR),
                    (is_stuck, Status.BREAKDOWN),
                    (is_far, Status.SINGULAR),
                ]
            cases += [(True, Status.STAGNATED)]
        return cases


class ConvergenceTest:
    """Gives each column its status, or None while it should run again."""

    def __init__(self, system: System, rule: Rule) -> None:
        self._system, self._rule, self._b_norm, options = system, rule, system.data_norm(system.b), rule.options
        self._tolerance = np.maximum(self._rule.rtol * self._b_norm, np.ldexp(options.atol, -system.b_exponents))
        self._norm = np.zeros(system.ops.columns)
        self.statuses: list[Status | None] = [None] * system.ops.columns

    @property
    def running(self) -> HostArray:
        return np.array([status is None for status in self.statuses])

    def learn_norm(self, lower_bound: HostArray) -> None:
        self._norm = np.fmax(self._norm, lower_bound)

    def thresholds(self, now: Norms, iterations: HostArray, *, restart: bool) -> tuple[Log, tuple[Scalar, Scalar]]:
        """The first log and the thresholds for a run."""
        scalar, remaining = self._system.ops.scalar, float(self._rule.options.maxiter) - iterations
        outcome = np.where(self.running, stopping.RUNNING, stopping.IDLE)
        residual, slope = self._rule.thresholds(np, self._b_norm, self._tolerance, now, restart)
        log = Log(*map(scalar, (outcome, remaining, now.residual, now.normal, self._norm, 0.0)))
        return log, (scalar(residual), scalar(slope))

    def judge(self, now: Norms, before: Norms | None, outcomes: HostArray, iterations: HostArray) -> None:
        """Judge the running columns at the start, or after a run that began at ``before``."""
        self.learn_norm(now.operator)
        table = np.array([self._b_norm, self._tolerance, self._norm, outcomes, iterations, *now, *(before or now)])
        for column, (b_norm, tolerance, norm, outcome, steps, *norms) in enumerate(table.T.tolist()):
            if self.statuses[column] is None:
                current, previous = Norms(*norms[: len(now)]), before and Norms(*norms[len(now) :])
                cases = self._rule.cases(b_norm, tolerance, norm, current, previous, outcome, steps)
                status = next(status for holds, status in cases if holds)
                is_lost = status is Status.CONVERGED and not self._in_range(column, current)
                self.statuses[column] = Status.OUT_OF_RANGE if is_lost else status

    def name_divergence(self, residuals: HostArray) -> None:
        """A run that the limit ended, after growing through its second half to above its start, diverges slowly."""
        norms = residuals.reshape(len(residuals), -1)
        growing = (norms[-1] > 2 * np.maximum(norms[0], norms[len(norms) // 2])) & (len(norms) > _TRANSIENT_STEPS)
        for column in np.flatnonzero(growing).tolist():
            if self.statuses[column] is Status.MAX_ITERATIONS:
                self.statuses[column] = Status.DIVERGED

    def _in_range(self, column: int, now: Norms) -> bool:
        limits, system = np.finfo(self._system.ops.dtype), self._system
        exponent = math.frexp(float(now.x))[1] + system.b_exponents[column] - system.A_exponent
        return bool(now.x == 0 or limits.minexp < exponent <= limits.maxexp)
