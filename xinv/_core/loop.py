"""The one solve loop: run a method until it stops, check its answer, and restart from the true residual if need be."""

from collections.abc import Callable, Sequence
from contextlib import closing
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from xinv._core import interruption, stopping
from xinv._core.journal import Journal, Observers
from xinv._core.options import Options
from xinv._core.plan import Kept, Setting
from xinv._core.protocols import HostArray, LinearMap, Ops, Preconditioner, Scalar, Stepper, Vector
from xinv._core.result import Result, Status, statuses_of, warn_caller
from xinv._core.stopping import Log, Stop
from xinv._core.system import Point, System, unpreconditioned
from xinv._core.verdict import ConvergenceTest, Rule

_BATCH = 64  # Steps between two looks at how a run is going.
_WORSE = 1.01
_DEAD_ENDS = frozenset((Status.STAGNATED, Status.SINGULAR))
_FAILURES = frozenset((stopping.INDEFINITE, stopping.EXHAUSTED))


class Method(NamedTuple):
    """A solver. Its state is a named tuple with at least the fields ``x`` and ``log``."""

    name: str
    least_squares: bool
    start: Callable[[Ops, LinearMap, Preconditioner, Point, Log], Any]
    step: Callable[[Ops, LinearMap, Preconditioner, Stop, Any], Any]
    products_per_step: int
    asymmetry: Callable[[System, Vector], Scalar] | None = None
    """For a method that needs a Hermitian A: positive in the columns where an iterate shows that A is not."""
    lanczos: bool = False
    """Whether its logs hold the factor of a Lanczos matrix."""
    can_diverge: bool = False
    is_definite: bool = True
    """Whether a failure on a square system shows that A is not positive definite."""
    is_hermitian: bool = True
    bind: "Callable[[System], Method] | None" = None
    """For a method whose step needs more of the system: gives the method for that system."""
    iterate: Callable[[Any], Vector] = attrgetter("x")
    """The x of a state."""


def solve(method: Method, system: System, x0: Vector | None, options: Options) -> Result:
    """Solve a prepared system from ``x0``, which may be overwritten."""
    ops, method = system.ops, method.bind(system) if method.bind else method
    with closing(Observers(method.name, method.iterate, system, options)) as observers, np.errstate(all="ignore"):
        test = ConvergenceTest(system, Rule.of(system, options, is_definite=method.is_definite))
        point, norms = system.evaluate(x0)
        journal = Journal(system, norms)
        test.judge(norms, None, np.zeros(ops.columns), journal.iterations)
        if system.least_squares and system.M is not unpreconditioned and test.running.any():
            test.learn_norm(ops.read(system.power_estimate(point)))
        runs, aims_lower, is_first = _Runs(method, system), False, True
        fallback = None if method.is_hermitian else ops.vector(point.x, system.A.shape[1])
        while (running := test.running).any():
            log, limits = test.thresholds(norms, journal.iterations, restart=aims_lower)
            stepper = runs.begin(limits, method.start(ops, system.A, system.M, point, log))
            del point
            x, last = _run(method, system, options, stepper, log, running, journal, observers)
            system.spent = stepper.state
            if runs.will_be_kept:  # The next solve will write over the stepper's own x.
                x = ops.vector(x, system.A.shape[1])
            before, (point, norms) = norms, system.evaluate(x)
            # From a residual that is mostly rounding error, a restart can do harm. So can any run that broke down.
            may_harm, is_first = running & ((not is_first) | (last.outcome == stopping.PAUSED)), False
            if fallback is not None and (worse := may_harm & (norms.residual > _WORSE * before.residual)).any():
                point, norms = system.evaluate(ops.axpby(ops.scalar(worse), fallback, ops.scalar(~worse), x)[0])
                last.outcome[worse & (last.outcome == stopping.INDEFINITE)] = stopping.SMALL_RESIDUAL
            journal.correct(norms, running)
            test.learn_norm(np.where(running & np.isfinite(last.norm), last.norm, 0.0))
            test.judge(norms, before, last.outcome, journal.iterations)
            if (last.outcome == stopping.INTERRUPTED).any():
                cause = Status.INTERRUPTED if interruption.obeyed() else Status.STOPPED_BY_CALLBACK
                test.statuses = [status or cause for status in test.statuses]
            aims_lower = bool((test.running & (last.outcome < stopping.PAUSED)).any())
            fallback = ops.vector(point.x, system.A.shape[1]) if test.running.any() else None
        runs.end()
        if method.asymmetry and not options.fixed_count and not _DEAD_ENDS.isdisjoint(test.statuses):
            found = ops.read(method.asymmetry(system, point.x)) > 0
            pairs = zip(test.statuses, found, strict=True)
            test.statuses = [Status.NOT_HERMITIAN if odd and status in _DEAD_ENDS else status for status, odd in pairs]
        if method.can_diverge:
            test.name_divergence(journal.history().residual_norm)
        result = _result(method, system, point.x, [status for status in test.statuses if status], journal)
    if not options.quiet:
        warn_of_failure(method, options, result)
    return result


class _Runs:
    """Begins the runs of one solve. Its step is traced only if no earlier solve has left one."""

    def __init__(self, method: Method, system: System) -> None:
        self._method, self._system = method, system
        self._eps = float(np.finfo(system.ops.dtype).eps)
        self._kept = system.shelf and system.shelf.take()
        if self._kept:
            system.spent = self._kept.stepper.state

    def begin(self, limits: Sequence[Scalar], state: Any) -> Stepper:
        """From the two thresholds of its `Stop`, and its first state."""
        method, system, eps = self._method, self._system, self._eps
        if system.replay is not None and method.bind is None:
            return system.replay(_Unpreconditioned(method, eps), limits, state)
        if self._kept:
            for setting, limit in zip(self._kept.settings, limits, strict=True):
                setting.set(limit)
            self._kept.stepper.restart(state)
            return self._kept.stepper
        ops, A, M = system.ops, system.A, system.M
        residual, slope = (Setting(ops, limit) for limit in limits)

        def step(state: Any) -> Any:
            return method.step(ops, A, M, Stop(residual.value, slope.value, eps, M is unpreconditioned), state)

        self._kept = Kept(ops.stepper(step, state), (residual, slope))
        return self._kept.stepper

    @property
    def will_be_kept(self) -> bool:
        return bool(self._system.shelf and self._kept and self._kept.stepper.is_self_contained)

    def end(self) -> None:
        """The device must have finished with the stepper's vectors, since the next solve may be on another stream."""
        if self._system.shelf and self._kept and self.will_be_kept:
            self._system.shelf.put(self._kept)


class _Unpreconditioned(NamedTuple):
    """A step that holds nothing of one system, so that a back end can keep what it makes of it."""

    method: Method
    eps: float

    def __call__(self, ops: Ops, A: LinearMap, residual: Scalar, slope: Scalar, state: Any) -> Any:
        return self.method.step(ops, A, unpreconditioned, Stop(residual, slope, self.eps, True), state)


def _run(
    method: Method,
    system: System,
    options: Options,
    stepper: Stepper,
    first: Log,
    running: HostArray,
    journal: Journal,
    observers: Observers,
) -> tuple[Vector, Any]:
    """Step until every column has stopped. Returns the iterate, and each column's last log."""
    last = np.array([system.ops.read(field) for field in first])
    log = stopping.host_log(last)
    outcome, residual = log.outcome, log.residual  # These are views, which follow ``last``.
    asymmetry = None if options.fixed_count else method.asymmetry
    steps, checkpoint, milestone = 0, _BATCH, residual.copy()
    while running.any():
        allowed = options.maxiter - int(journal.iterations[running].min())
        logs, asked_to_stop = observers.follow(stepper, min(_BATCH, allowed), running, journal)
        steps += len(logs)
        system.products += len(logs) * method.products_per_step * system.ops.columns
        last[:, running] = journal.add(logs, running)[:, running]
        running = outcome == stopping.RUNNING
        if asked_to_stop or interruption.due():
            outcome[running | (outcome == stopping.IDLE)] = stopping.INTERRUPTED
            break
        # The test for symmetry costs products, so it waits for a run that stalls or fails.
        stalled = steps >= checkpoint and (running & (residual > 0.5 * milestone)).any()
        failed = not running.any() and not _FAILURES.isdisjoint(outcome.tolist())
        if asymmetry and (stalled or failed):
            if (system.ops.read(asymmetry(system, stepper.state.x)) > 0).any():
                outcome[np.isin(outcome, (stopping.RUNNING, stopping.INDEFINITE, stopping.EXHAUSTED))] = (
                    stopping.ASYMMETRIC
                )
                break
            asymmetry = None
        if steps >= checkpoint:
            checkpoint, milestone = 2 * checkpoint, residual.copy()
    return method.iterate(stepper.state), log


def _result(method: Method, system: System, x: Vector, statuses: list[Status], journal: Journal) -> Result:
    history = journal.history()
    return Result(
        x=system.solution(x),
        converged=all(status is Status.CONVERGED for status in statuses),
        status=statuses[0] if system.flat else tuple(statuses),
        iterations=system.by_column(journal.iterations),
        residual_norm=system.by_column(np.atleast_1d(history.residual_norm[-1]).copy()),
        history=history,
        products=system.products,
        method=method.name,
        lanczos_factor=journal.factor() if method.lanczos else None,
    )


def warn_of_failure(method: Method, options: Options, result: Result) -> None:
    """Unless every column has ended as the caller asked."""
    expected = {Status.CONVERGED, Status.STOPPED_BY_CALLBACK, Status.INTERRUPTED}
    if options.fixed_count:
        expected |= {Status.MAX_ITERATIONS, Status.STAGNATED, Status.INCONSISTENT}
    statuses = statuses_of(result)
    failed = [column for column, status in enumerate(statuses) if status not in expected]
    if failed:
        first = failed[0]
        where = f" in {len(failed)} of {len(statuses)} columns. Column {first}" if len(statuses) > 1 else ". It"
        steps, residual = np.atleast_1d(result.iterations)[first], np.atleast_1d(result.residual_norm)[first]
        warn_caller(
            f"{method.name} did not converge{where} ended as {statuses[first]} after {steps} steps, "
            f"with residual norm {residual:.3g}: {statuses[first].explanation}"
        )
