"""The stopping rule as each step applies it, to the norms of its recurrence."""

from typing import Any, NamedTuple

from xinv._core.protocols import HostArray, Ops, Scalar

# A column's outcome. The first that is not RUNNING stays.
RUNNING, SMALL_RESIDUAL, STATIONARY, EXHAUSTED, NON_FINITE, INDEFINITE, BAD_PRECONDITIONER = map(float, range(7))
DIVERGED, AT_REST, SINGULAR = 7.0, 8.0, 9.0
PAUSED, RENEWED = 10.0, 11.0  # The method asks for a restart: if the run has gained at all, or in any case.
INTERRUPTED, ASYMMETRIC, IDLE = -1.0, -2.0, -3.0  # Set by the host.


class Stop(NamedTuple):
    """Stop at ``|r| <= residual`` or ``|A'r| <= slope |A| |r|``."""

    residual: Scalar
    slope: Scalar
    eps: float
    sees_norm: bool
    """Whether a step's own estimate of ``|A|`` is valid. Under a preconditioner it is one of ``|A M|``."""


class Log(NamedTuple):
    """What a step leaves for the host to read."""

    outcome: Scalar
    remaining: Scalar
    residual: Scalar
    normal: Scalar
    norm: Scalar
    """A lower bound for ``|A|``."""
    x2: Scalar
    pivot2: Scalar = 0.0
    coupling2: Scalar = 0.0
    """The squares of this step's row of B, the upper bidiagonal factor of the Lanczos matrix B'B."""


def _outcome(ops: Ops, log: Log, trouble: Scalar, met: Scalar, witness: Scalar) -> Scalar:
    """The first that applies: an earlier outcome, a ``witness`` that is not finite, a met rule, trouble, the limit."""
    where = ops.where
    outcome = where(trouble == RUNNING, where(log.remaining > 1.0, RUNNING, EXHAUSTED), trouble)
    outcome = where(ops.isfinite(witness), where(met == RUNNING, outcome, met), NON_FINITE)
    return where(log.outcome == RUNNING, outcome, log.outcome)


def record_square(
    ops: Ops, log: Log, stop: Stop, residual: Scalar, settled: Scalar, trouble: Scalar, witness: Scalar, *factor: Scalar
) -> Log:
    """Log a step on ``A x = b``. It is ``settled`` once its recurrence has reached rounding level."""
    met = ops.where((residual <= stop.residual) | settled, SMALL_RESIDUAL, RUNNING)
    return Log(_outcome(ops, log, trouble, met, residual + witness), log.remaining - 1.0, residual, *log[3:6], *factor)


def record_least_squares(
    ops: Ops,
    log: Log,
    stop: Stop,
    residual: Scalar,
    normal: Scalar,
    gain: Scalar,
    x2: Scalar,
    descent: Scalar,
    *factor: Scalar,
) -> Log:
    """Log a least-squares step. ``gain`` is at most ``|A M|``; ``descent`` is positive unless ``M'A'r`` is zero."""
    where = ops.where
    norm = ops.maximum(log.norm, gain) if stop.sees_norm else log.norm
    met = where(
        residual <= stop.residual, SMALL_RESIDUAL, where(normal <= stop.slope * norm * residual, STATIONARY, RUNNING)
    )
    outcome = _outcome(
        ops, log, where(descent > 0.0, RUNNING, BAD_PRECONDITIONER), met, residual + normal + gain + descent
    )
    return Log(outcome, log.remaining - 1.0, residual, normal, norm, x2, *factor)


def host_log(fields: HostArray) -> Any:
    """A `Log` whose fields are the rows of a host array."""
    return Log(*fields)
