"""The one solve loop: run a method until it stops, check its answer, and restart from the true residual if need be."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xinv._core import interruption, stopping
from xinv._core.journal import Audience, Journal
from xinv._core.options import Options
from xinv._core.protocols import HostArray, LinearMap, Ops, Preconditioner, Vector
from xinv._core.result import Result, Status, warn_caller
from xinv._core.stopping import Log, Stop
from xinv._core.system import Point, System, unpreconditioned
from xinv._core.verdict import Referee

_BATCH = 64  # Steps between two looks at how a run is going.
_WORSE = 1.01


class Method(NamedTuple):
    """A solver. Its state is a named tuple with at least the fields ``x`` and ``log``."""

    name: str
    least_squares: bool
    start: Callable[[Ops, LinearMap, Preconditioner, Point, Log], Any]
    step: Callable[[Ops, LinearMap, Preconditioner, Stop, Any], Any]
    products_per_step: int
    asymmetry: Callable[[System, Any], HostArray] | None = None
    """For a method that needs a Hermitian A: finds the columns in which a state shows that A is not."""
    lanczos: bool = False
    """Whether its logs hold the factor of a Lanczos matrix."""
    can_diverge: bool = False


def solve(method: Method, system: System, x0: Vector | None, options: Options) -> Result:
    """Solve a prepared system from ``x0``, which may be overwritten."""
    ops = system.ops
    with closing(Audience(method.name, system, options)) as audience, np.errstate(all="ignore"):
        referee = Referee(system, options)
        point, norms = system.evaluate(x0)
        journal = Journal(system, norms)
        referee.judge(norms, None, np.zeros(ops.columns), journal.iterations)
        if system.least_squares and system.M is not unpreconditioned and referee.running.any():
            referee.learn_norm(system.power_estimate(point))
        fallback = None
        while (running := referee.running).any():
            log, stop = referee.instructions(norms, journal.iterations, restart=fallback is not None)
            state = method.start(ops, system.A, system.M, point, log)
            x, last = _run(method, system, options, state, stop, running, journal, audience)
            del state, point
            before, (point, norms) = norms, system.evaluate(x)
            if fallback is not None and (worse := running & (norms.residual > _WORSE * before.residual)).any():
                # From a residual that is mostly rounding error, a restart can do harm.
                point, norms = system.evaluate(ops.axpby(ops.scalar(worse), fallback, ops.scalar(~worse), x)[0])
                last.outcome[worse & (last.outcome == stopping.INDEFINITE)] = stopping.SMALL_RESIDUAL
            journal.correct(norms, running)
            referee.learn_norm(np.where(running & np.isfinite(last.norm), last.norm, 0.0))
            referee.judge(norms, before, last.outcome, journal.iterations)
            if (last.outcome == stopping.INTERRUPTED).any():
                cause = Status.INTERRUPTED if interruption.obeyed() else Status.STOPPED_BY_CALLBACK
                referee.statuses = [status or cause for status in referee.statuses]
            fallback = ops.vector(point.x, system.A.shape[1]) if referee.running.any() else None
        if method.can_diverge:
            referee.name_divergence(journal.history().residual_norm)
        result = _result(method, system, point.x, [status for status in referee.statuses if status], journal)
    if not options.quiet:
        _warn(method, options, result)
    return result


def _run(
    method: Method,
    system: System,
    options: Options,
    state: Any,
    stop: Stop,
    running: HostArray,
    journal: Journal,
    audience: Audience,
) -> tuple[Vector, Log]:
    """Step until every column has stopped. Returns the iterate, and each column's last log."""
    stepper = system.ops.stepper(partial(method.step, system.ops, system.A, system.M, stop), state)
    last = np.array([system.ops.read(field) for field in state.log])
    outcome, residual = Log(*last).outcome, Log(*last).residual  # Views, which follow ``last``.
    asymmetry = None if options.fixed_count else method.asymmetry
    steps, checkpoint, milestone = 0, _BATCH, residual.copy()
    while running.any():
        allowed = options.maxiter - int(journal.iterations[running].min())
        logs, asked_to_stop = audience.follow(stepper, min(_BATCH, allowed), running, journal)
        steps += len(logs)
        system.products += len(logs) * method.products_per_step * system.ops.columns
        last[:, running] = np.array(journal.add(logs, running))[:, running]
        running = outcome == stopping.RUNNING
        if asked_to_stop or interruption.due():
            outcome[running | (outcome == stopping.IDLE)] = stopping.INTERRUPTED
            break
        # The test for symmetry costs products, so it waits for a run that stalls or fails.
        stalled = steps >= checkpoint and (running & (residual > 0.5 * milestone)).any()
        failed = not running.any() and np.isin(outcome, (stopping.INDEFINITE, stopping.EXHAUSTED)).any()
        if asymmetry and (stalled or failed):
            if asymmetry(system, stepper.state).any():
                outcome[np.isin(outcome, (stopping.RUNNING, stopping.INDEFINITE, stopping.EXHAUSTED))] = (
                    stopping.ASYMMETRIC
                )
                break
            asymmetry = None
        if steps >= checkpoint:
            checkpoint, milestone = 2 * checkpoint, residual.copy()
    return stepper.state.x, Log(*last)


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
        _factor=journal.factor() if method.lanczos else None,
    )


def _warn(method: Method, options: Options, result: Result) -> None:
    expected = {Status.CONVERGED, Status.STOPPED_BY_CALLBACK, Status.INTERRUPTED}
    if options.fixed_count:
        expected |= {Status.MAX_ITERATIONS, Status.STAGNATED, Status.INCONSISTENT}
    statuses = result.status if isinstance(result.status, tuple) else (result.status,)
    failed = [column for column, status in enumerate(statuses) if status not in expected]
    if failed:
        first = failed[0]
        where = f" in {len(failed)} of {len(statuses)} columns. Column {first}" if len(statuses) > 1 else ". It"
        steps, residual = np.atleast_1d(result.iterations)[first], np.atleast_1d(result.residual_norm)[first]
        warn_caller(
            f"{method.name} did not converge{where} ended as {statuses[first]} after {steps} steps, "
            f"with residual norm {residual:.3g}: {statuses[first].explanation}"
        )
