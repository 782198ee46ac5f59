"""Solves with half the Hessian of an objective, by conjugate gradients that are planned once for all of them."""

import math
from collections.abc import Callable
from typing import NamedTuple

from xinv._core.plan import Plan, Setting, Weights
from xinv._core.protocols import Array, LinearMap, Preconditioner, Product, Scalar, Vector
from xinv._core.stopping import RUNNING, SMALL_RESIDUAL, Log, Stop
from xinv._objective.terms import Covariance, Smooth
from xinv._operators.binding import BoundOperator
from xinv._solvers import cg, definite

Watch = Callable[[int, float], bool]
"""Is told of further steps, and of the share of the way that a solve has come. It returns whether to stop."""

_BATCH = 32
_DEAD_ZONE, _GROSS = 16.0, 1e-8


class _Log(NamedTuple):
    outcome: Scalar
    excess: Scalar
    """``<r, M r>`` over its limit."""


class _State(NamedTuple):
    """The limit shrinks with the objective, of which ``left`` is the share that remains of ``1 / per_value``."""

    inner: cg.State
    limit: Scalar
    left: Scalar
    per_value: Scalar
    log: _Log


class Hessian:
    """``A' diag(curvatures) A + weight penalty''``. The settings are to be set before a solve.

    The preconditioner is ``diag(scaling)``, unless another is given. Under a covariance it is that covariance.
    """

    def __init__(
        self, A: BoundOperator, penalty: Smooth, columns: int = 1, *, weighted: bool = False, M: Product | None = None
    ) -> None:
        ops, whole, local = A.maps(columns)
        self.ops, self._A, self._length, size = ops, A, penalty.length, A.domain.length
        self.weight, self.curvatures, self.scaling = weight, curvatures, scaling = (
            Setting(ops),
            Weights(ops),
            Weights(ops),
        )
        image, z, add_penalty = ops.zeros(A.range.length), ops.zeros(penalty.length), penalty.curvature(ops)
        pull = ops.zeros(A.range.length if weighted else 0)
        C = penalty.prior.C.maps(columns)[1].apply if isinstance(penalty, Covariance) else None

        def apply(a: Scalar, p: Vector, b: Scalar, q: Vector, partner: Vector | None = None) -> tuple[Vector, Scalar]:
            data, _ = local.apply(1.0, p[:size, ...], 0.0, image)
            data = curvatures(1.0, data, 0.0, pull)[0] if weighted else data
            return add_penalty(weight.value, p, whole.adjoint(1.0, data, 0.0, q)[0])

        def precondition(r: Vector, r2: Scalar) -> tuple[Vector, Scalar]:
            if C is None:
                return (M or scaling)(1.0, r, 0.0, z, r)
            model, dual = ops.split(z, [0, size, 2 * size])
            model, rho = C(1.0, r, 0.0, model, r)
            return ops.join([model, ops.axpby(1.0, r, 0.0, dual)[0]], z), rho

        H, stop = LinearMap((size, size), apply, apply), Stop(0.0, 0.0, A.domain.eps, False)

        def step(s: _State) -> _State:
            inner = cg.step(ops, H, precondition, stop, s.inner)
            left = ops.maximum(s.left - ops.div(s.inner.rho, inner.log.pivot2) * s.per_value, _GROSS)
            met = (inner.log.outcome == RUNNING) & (inner.rho <= s.limit * left)
            log = _Log(ops.where(met, SMALL_RESIDUAL, inner.log.outcome), ops.div(inner.rho, s.limit * left))
            return _State(inner._replace(log=inner.log._replace(outcome=log.outcome)), s.limit, left, s.per_value, log)

        self._precondition: Preconditioner = precondition
        self._plan = Plan(ops, step)

    def start(self, right: Array, reduction: Scalar, most: int, value: Scalar = 0.0) -> None:
        """Begin a solve that ends once the preconditioned residual has shrunk by ``reduction``, or after ``most``."""
        ops, size, zero = self.ops, self._A.domain.length, self.ops.scalar(0.0)
        r = ops.vector(right, size)
        z, rho = self._precondition(r, zero)
        limit = ops.maximum(reduction * reduction, self._A.domain.eps**2) * rho
        log = _Log(ops.where(rho > limit, RUNNING, SMALL_RESIDUAL), ops.div(rho, limit))
        inner_log = Log(log.outcome, ops.scalar(most), *[zero] * 6)
        vectors = ops.zeros(self._length), r, ops.vector(z, self._length), ops.zeros(size)
        inner = cg.State(*vectors, rho, rho, definite.no_drift(ops), inner_log)
        self._stepper = self._plan.start(_State(inner, limit, ops.scalar(1.0), zero + ops.div(1.0, value), log))
        self.steps, self.running, self._first = 0, ops.might_hold(log.outcome == RUNNING), log.excess
        self.outcomes, self.excess = SMALL_RESIDUAL, 0.0
        ops.prefetch(self._first)

    def advance(self, count: int) -> int:
        """Take up to so many steps, and wait for them. Returns how many."""
        logs = self._stepper.advance(count)
        self.outcomes, self.excess = logs[-1, 0], float(logs[-1, 1].max())
        self.running = not self.outcomes.all()
        return self._count(len(logs))

    def solve(
        self, right: Array, reduction: Scalar, most: int, value: Scalar = 0.0, watch: Watch | None = None
    ) -> Array:
        """``value`` is that of the objective, if the limit is to shrink with it."""
        self.start(right, reduction, most, value)
        while self.running:
            taken = self.advance(min(_BATCH, most - self.steps))
            if watch is not None:
                first = float(self.ops.read(self._first).max())
                progress = 1 - math.log(self.excess) / math.log(first) if min(first, self.excess) > 1 else 1.0
                self.running &= not watch(taken, progress)
        return self.solution()

    def take(self, right: Array, count: int) -> Array:
        """The iterate after so many steps, without a wait."""
        self.start(right, 0.0, count)
        self._count(self._stepper.enqueue(count) if self.running else 0)
        return self.solution()

    def solution(self) -> Array:
        return self.ops.vector(self._stepper.state.inner.x, self._length)

    def _count(self, steps: int) -> int:
        self.steps += steps
        self._A.counter.add(2 * steps * self.ops.columns)
        return steps


def jacobi_scaling(A: BoundOperator, diagonal: Array, *, damped: bool) -> Array:
    """A multiple of one over a diagonal that comes from few probes, whose scatter would only slow a solve.

    Undamped, scaling would change which minimiser is the shortest. So then only gross differences are evened out.
    """
    space, xp = A.domain, A.domain.xp
    typical = space.ops.to_array(space.geometric_mean(diagonal) if damped else space.max(diagonal))

    def scaling(diagonal: Array) -> Array:
        logs = xp.log(xp.where(diagonal > 0, diagonal / typical, xp.ones_like(diagonal)))
        if not damped:
            return xp.exp(-logs * space.reals(logs < math.log(_GROSS)))
        # Within the dead zone an entry counts as typical, and from twice as far as what it is.
        return xp.exp(-logs * space.clip(xp.abs(logs) / math.log(_DEAD_ZONE) - 1, 0.0, 1.0))

    return space.map(scaling, diagonal)
