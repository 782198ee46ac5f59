"""LSQR and LSMR under the stopping rules of Paige and Saunders (1982, section 6), which SciPy keeps.

The steps are our own. Only the estimates of the norm and the condition, and the tests on them, are added here.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xinv._core import stopping
from xinv._core.loop import Method
from xinv._core.protocols import Array, Scalar
from xinv._core.scaling import times_power_of_two
from xinv._core.stopping import Log, Stop
from xinv._core.system import System

_BATCH = 64
_FAILED = -1.0


class Rules(NamedTuple):
    """``b_norm`` is in the caller's units."""

    atol: float
    btol: float
    conlim: float
    maxiter: int
    b_norm: float


class Ending(NamedTuple):
    """In the caller's units. ``residual`` counts the damping rows."""

    x: Array
    reason: int
    steps: int
    residual: float
    normal: float
    norm: float
    condition: float
    x_norm: float


class _Log(NamedTuple):
    """It starts as a `Log` does, but its outcome is SciPy's reason for stopping, and its norm is Frobenius's."""

    outcome: Scalar
    remaining: Scalar
    residual: Scalar
    normal: Scalar
    norm: Scalar
    x2: Scalar
    condition: Scalar = 0.0


class _State(NamedTuple):
    """LSQR sums the squared lengths of its directions in ``most``, and ``latest`` is that of the next one.

    LSMR instead keeps the ``least`` and ``most`` of its pivots, and the ``latest``.
    """

    inner: Any
    norm2: Scalar
    latest: Scalar
    least: Scalar
    most: Scalar
    log: _Log


def _step(method: Method, system: System, rules: Rules, s: _State) -> _State:
    ops, eps = system.ops, float(np.finfo(system.ops.dtype).eps) / 2
    inner = method.step(ops, system.A, system.M, Stop(0.0, 0.0, eps, False), s.inner._replace(log=Log(*s.log[:-1])))
    log, before = inner.log, s.inner.basis.alpha
    norm2 = s.norm2 + before * before + inner.basis.beta * inner.basis.beta
    if method.name == "lsqr":
        least, most = s.least, s.most + ops.div(s.latest, log.pivot2)
        latest, condition = 1.0 + s.latest * ops.div(log.coupling2, log.pivot2), ops.sqrt(norm2 * most)
    else:
        rho = ops.sqrt(log.pivot2)
        norm2, last = ops.maximum(norm2 - system.damp**2, 0.0), s.inner.cbar * rho
        least = ops.where((s.least > 0.0) & (s.least < s.latest), s.least, s.latest)
        most, latest = ops.maximum(s.most, s.latest), ops.div(inner.rho_rhobar, rho)
        condition = ops.div(ops.maximum(most, last), ops.where((least > 0.0) & (least < last), least, last))
    norm, b_norm = ops.sqrt(norm2), float(np.ldexp(rules.b_norm, -system.b_exponents[0]))
    reach = norm * ops.sqrt(log.x2)
    tests = (
        log.residual <= rules.btol * b_norm + rules.atol * reach,
        log.normal <= rules.atol * norm * log.residual,
        condition >= (min(rules.conlim, 1e30) if rules.conlim > 0 else 1e30),
        log.residual <= eps * (b_norm + reach),
        log.normal <= eps * norm * log.residual,
        condition * eps >= 1.0,
        log.remaining <= 0.0,
    )
    reason: Scalar = stopping.RUNNING
    for number, met in reversed(list(enumerate(tests, 1))):
        reason = ops.where(met, float(number), reason)
    reason = ops.where(log.outcome == stopping.NON_FINITE, _FAILED, reason)
    ending = _Log(reason, log.remaining, log.residual, log.normal, norm, log.x2, condition)
    return _State(inner._replace(log=None), norm2, latest, least, most, ending)


def iterate(method: Method, system: System, rules: Rules, origin: Array | None) -> Ending:
    """Solve from zero. The steps are added to ``origin``, which then counts in the norm of x."""
    ops, exponent, (b_exponent,) = system.ops, system.A_exponent, system.b_exponents
    point, norms = system.evaluate(None)
    if origin is not None:
        point = point._replace(
            x=times_power_of_two(ops, ops.vector(origin, system.A.shape[1]), exponent - system.b_exponents)
        )
    x, steps = point.x, 0
    last: Any = _Log(0.0, rules.maxiter, norms.residual[0], norms.normal[0], 0.0, system.norm(x)[0] ** 2)
    if last.normal and rules.maxiter:
        log, zero = _Log(*map(ops.scalar, last)), ops.scalar(0.0)
        inner = method.start(ops, system.A, system.M, point, Log(*log[:-1]))._replace(log=None)
        state = _State(inner, zero, ops.scalar(float(method.name == "lsqr")), zero, zero, log)
        stepper = ops.stepper(partial(_step, method, system, rules), state)
        while last.outcome == stopping.RUNNING:
            logs = stepper.advance(min(_BATCH, rules.maxiter - steps))[:, :, 0]
            taken = min(int(np.count_nonzero(logs[:, 0] == stopping.RUNNING)) + 1, len(logs))
            last, steps = _Log(*logs[taken - 1]), steps + taken
        x = stepper.state.inner.x
    if last.outcome == _FAILED:
        raise ValueError("A gave NaN or infinity for a finite vector")
    return Ending(
        system.solution(x),
        int(last.outcome),
        int(steps),
        np.ldexp(last.residual, b_exponent),
        np.ldexp(last.normal, b_exponent + exponent),
        np.ldexp(last.norm, exponent),
        last.condition,
        np.ldexp(np.sqrt(last.x2), b_exponent - exponent),
    )
