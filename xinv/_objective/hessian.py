"""Solves with half the Hessian of an objective, by conjugate gradients that are planned once for all of them."""

import math
from collections.abc import Callable
from typing import NamedTuple

from xinv._core.plan import Plan, Setting, Weights
from xinv._core.protocols import Array, LinearMap, Product, Scalar, Vector
from xinv._core.space import Space
from xinv._core.stopping import RUNNING, SMALL_RESIDUAL, Log, Stop
from xinv._objective.penalties import SmoothPenalty
from xinv._operators.binding import BoundOperator
from xinv._solvers import cg, definite

Watch = Callable[[int, float], bool]
"""Is told of further steps, and of the share of the way that a solve has come. It returns whether to stop."""

_STEPS_PER_LOOK = 32
_LEAST_SHARE_LEFT = 1e-8  # Of the objective. The recurrence cannot tell what is left more closely than this.
_SCATTER = 16.0  # A diagonal from few probes differs from the true one by up to this factor.
_GROSSLY_SMALL = 1e-8  # Of the largest entry of a diagonal. Conjugate gradients would never find such an unknown.


class _Log(NamedTuple):
    outcome: Scalar
    over_limit: Scalar
    """``<r, M r>`` over its limit."""


class _State(NamedTuple):
    """The limit on ``<r, M r>`` shrinks with the objective, of whose first value ``share_left`` remains."""

    inner: cg.State
    limit: Scalar
    share_left: Scalar
    inverse_value: Scalar
    log: _Log


class Hessian:
    """``A' diag(curvatures) A + weight penalty''``. Those settings, and `scaling`, are to be set before a solve.

    The preconditioner is ``diag(scaling)``, unless another is given. Under a covariance it is that covariance.
    """

    def __init__(
        self,
        A: BoundOperator,
        penalty: SmoothPenalty,
        columns: int = 1,
        *,
        is_weighted: bool = False,
        M: Product | None = None,
    ) -> None:
        self._A = A
        self._maps = A.maps(columns)
        self.ops = ops = self._maps.ops
        self.weight = Setting(ops)
        self.curvatures = Weights(ops)
        self.scaling = Weights(ops)

        self._size = A.domain.length
        self._length = penalty.length
        self._add_penalty = penalty.curvature(ops)
        self._C = None if penalty.C is None else penalty.C.maps(columns).whole.apply
        self._M = M or self.scaling
        self._image = ops.zeros(A.range.length)
        self._weighted_image = ops.zeros(A.range.length) if is_weighted else None
        self._preconditioned = ops.zeros(penalty.length)
        self._map = LinearMap((self._size, self._size), self._apply, self._apply)
        self._stop = Stop(0.0, 0.0, A.domain.eps, False)
        self._plan = Plan(ops, self._step)

    def start(self, right: Array, reduction: Scalar, most: int, value: Scalar = 0.0) -> None:
        """Begin a solve that ends once the preconditioned residual has shrunk by ``reduction``, or at step ``most``.

        If the objective's ``value`` is given, the limit shrinks with it.
        """
        ops = self.ops
        zero = ops.scalar(0.0)
        r = ops.vector(right, self._size)
        z, rho = self._precondition(r, zero)
        limit = ops.maximum(reduction * reduction, self._A.domain.eps**2) * rho
        log = _Log(ops.where(rho > limit, RUNNING, SMALL_RESIDUAL), ops.div(rho, limit))
        vectors = ops.zeros(self._length), r, ops.vector(z, self._length), ops.zeros(self._size)
        inner = cg.State(*vectors, rho, rho, definite.no_drift(ops), Log(log.outcome, ops.scalar(most), *[zero] * 6))
        self._stepper = self._plan.start(_State(inner, limit, ops.scalar(1.0), zero + ops.div(1.0, value), log))
        self.steps = 0
        self.is_running = ops.might_hold(log.outcome == RUNNING)
        self.outcomes = SMALL_RESIDUAL
        self.over_limit = 0.0
        self._first_over_limit = log.over_limit
        ops.prefetch(self._first_over_limit)

    def advance(self, count: int) -> int:
        """Take up to so many steps, and wait for them. Returns how many."""
        logs = self._stepper.advance(count)
        self.outcomes = logs[-1, 0]
        self.over_limit = float(logs[-1, 1].max())
        self.is_running = not self.outcomes.all()
        return self._count(len(logs))

    def solve(
        self, right: Array, reduction: Scalar, most: int, value: Scalar = 0.0, watch: Watch | None = None
    ) -> Array:
        """Run a solve from `start` to its end."""
        self.start(right, reduction, most, value)
        while self.is_running:
            taken = self.advance(min(_STEPS_PER_LOOK, most - self.steps))
            if watch is not None and watch(taken, self._progress()):
                self.is_running = False
        return self.solution()

    def take(self, right: Array, count: int) -> Array:
        """The iterate after so many steps, without a wait."""
        self.start(right, 0.0, count)
        if self.is_running:
            self._count(self._stepper.enqueue(count))
        return self.solution()

    def solution(self) -> Array:
        """A copy of the current iterate."""
        return self.ops.vector(self._stepper.state.inner.x, self._length)

    def _apply(
        self, a: Scalar, p: Vector, b: Scalar, q: Vector, partner: Vector | None = None
    ) -> tuple[Vector, Scalar]:
        """The product as conjugate gradients use it: ``q = H p``, and ``<p, q>``."""
        image, _ = self._maps.local.apply(1.0, p[: self._size, ...], 0.0, self._image)
        if self._weighted_image is not None:
            image, _ = self.curvatures(1.0, image, 0.0, self._weighted_image)
        q, _ = self._maps.whole.adjoint(1.0, image, 0.0, q)
        return self._add_penalty(self.weight.value, p, q)

    def _precondition(self, r: Vector, r2: Scalar) -> tuple[Vector, Scalar]:
        z = self._preconditioned
        if self._C is None:
            return self._M(1.0, r, 0.0, z, r)
        # The iterate of a covariance is x and w, so the direction is C r and r.
        of_x, of_w = self.ops.split(z, [0, self._size, 2 * self._size])
        of_x, rho = self._C(1.0, r, 0.0, of_x, r)
        of_w, _ = self.ops.axpby(1.0, r, 0.0, of_w)
        return self.ops.join([of_x, of_w], z), rho

    def _step(self, s: _State) -> _State:
        ops = self.ops
        inner = cg.step(ops, self._map, self._precondition, self._stop, s.inner)
        decrease = ops.div(s.inner.rho, inner.log.pivot2)
        share_left = ops.maximum(s.share_left - decrease * s.inverse_value, _LEAST_SHARE_LEFT)
        limit = s.limit * share_left
        is_met = (inner.log.outcome == RUNNING) & (inner.rho <= limit)
        log = _Log(ops.where(is_met, SMALL_RESIDUAL, inner.log.outcome), ops.div(inner.rho, limit))
        inner = inner._replace(log=inner.log._replace(outcome=log.outcome))
        return _State(inner, s.limit, share_left, s.inverse_value, log)

    def _progress(self) -> float:
        """The share of the way to the limit, on a logarithmic scale."""
        first = float(self.ops.read(self._first_over_limit).max())
        return 1 - math.log(self.over_limit) / math.log(first) if min(first, self.over_limit) > 1 else 1.0

    def _count(self, steps: int) -> int:
        self.steps += steps
        self._A.counter.add(2 * steps * self.ops.columns)
        return steps


def jacobi_scaling(space: Space, diagonal: Array, *, is_damped: bool) -> Array:
    """A multiple of one over a diagonal that comes from few probes, whose scatter would only slow a solve.

    Undamped, scaling would change which minimiser is the shortest. So then only gross differences are evened out.
    """
    xp = space.xp
    typical = space.ops.to_array(space.geometric_mean(diagonal) if is_damped else space.max(diagonal))

    def scaling(diagonal: Array) -> Array:
        logs = xp.log(xp.where(diagonal > 0, diagonal / typical, xp.ones_like(diagonal)))
        if not is_damped:
            return xp.exp(-logs * space.reals(logs < math.log(_GROSSLY_SMALL)))
        # Within the scatter an entry counts as typical, and from twice as far as what it is.
        return xp.exp(-logs * space.clip(xp.abs(logs) / math.log(_SCATTER) - 1, 0.0, 1.0))

    return space.map(scaling, diagonal)
