"""Least squares from solves with the Hessian, which need only products with A and L.

The steps are those of CGLS on the stacked system ``[A; damp L]``.
"""

import math
from functools import partial

from xinv._core import interruption
from xinv._core.protocols import Array, Vector
from xinv._core.random import stream
from xinv._minimise import rounds
from xinv._minimise.path import UNDAMPED, Solution, WarmStartedPath, is_damped
from xinv._minimise.preconditioning import Inverse, Preconditioning
from xinv._objective import optimality
from xinv._objective.hessian import Hessian, Watch, jacobi_scaling
from xinv._objective.objective import Objective
from xinv._objective.problem import Problem

PROBES = 4
"""For the trace. Its error matters little, since the same probes serve every damping."""

_FORM_REDUCTION = 1e-5  # The error of a quadratic form is the square of its solve's.
_ONE_PROBE_REDUCTION = 3e-3  # The scatter of a single probe is larger than what this leaves.
_STALLED = 0.7  # A whole solve that leaves this share of the gradient has met rounding errors.


def trace_probes(problem: Problem) -> Array:
    """Random signs, whose quadratic forms have the trace as their mean. Data of no weight count for nothing."""
    probes = problem.A.range.random(stream(problem.context.seed, "trace"), PROBES, "signs")
    return probes if problem.used is None else probes * problem.A.range.reals(problem.used)[:, None]


class StackedSolver:
    """A round is a whole solve, and the next one checks it. The host waits only within the solves."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._penalty = objective.quadratic_penalty
        self._problem = objective.problem
        self.preconditioning = Preconditioning(objective)
        self._hessians: dict[int, tuple[Inverse | None, Hessian]] = {}
        self._starts_again = False
        """Whether another preconditioner is ready to take over."""

    def hessian(self, weight: float, columns: int = 1) -> Hessian:
        """The Hessian at a weight, with the best preconditioner so far."""
        A = self._problem.A
        inverse = self.preconditioning.inverse(weight)
        if columns not in self._hessians or self._hessians[columns][0] is not inverse:
            M = inverse and inverse(A.maps(columns).ops)
            self._hessians[columns] = inverse, Hessian(A, self._penalty, columns, M=M)
        _, hessian = self._hessians[columns]
        hessian.weight.set(hessian.ops.scalar(weight))
        if inverse is None and self._penalty.has_L:
            diagonal = self._problem.column_norms**2 + weight * self._penalty.column_norms**2
            hessian.scaling.set(jacobi_scaling(A.domain, diagonal, is_damped=is_damped(self._objective, weight)))
        return hessian

    def solve(self, damp: float, x: Vector, tolerance: float, watch: Watch) -> Solution:
        objective = self._objective
        space = self._problem.A.domain
        weight = objective.weight(damp)
        steps_left = self._problem.context.maxiter
        rounds_left = min(steps_left, rounds.MOST_ROUNDS)
        earlier = math.inf
        while True:
            check = optimality.check(objective, x, weight, tolerance)
            is_finished = rounds.is_finished(check, earlier)
            findings = is_finished, check.over_target, check.over_tolerance, check.rounding_ratio
            space.ops.prefetch(*findings, *check.norms)
            is_last = not rounds_left or not steps_left or interruption.obeyed()
            if not is_last and space.ops.might_hold(is_finished == 0):
                # A device cannot tell yet whether it has finished. If it has, the solve is to take no step.
                reduction = space.ops.where(is_finished, 2.0, rounds.reduction_to_target(space.ops, check))
                hessian = self.hessian(weight)
                self._starts_again = False
                watching = partial(self._watching, hessian, x, weight, watch)
                step = hessian.solve(check.negative_gradient, reduction, steps_left, check.value, watching)
                steps_left -= hessian.steps

            is_finished, over_target, over_tolerance, rounding_ratio = space.numbers(*findings)
            has_stalled = not math.isfinite(over_target) or over_target > _STALLED * earlier
            if is_finished or has_stalled or is_last:
                status = rounds.verdict(over_tolerance, rounding_ratio, is_out_of_steps=is_last)
                return Solution(x, status, objective.point(*space.numbers(*check.norms)), "stacked")
            x = x + step
            earlier = math.inf if self._starts_again else over_target
            rounds_left -= 1

    def _watching(self, hessian: Hessian, x: Vector, weight: float, watch: Watch, steps: int, progress: float) -> bool:
        """Follow a solve from x, and end it if another preconditioner is to take over."""
        self._starts_again = hessian.is_running and self.preconditioning.reconsider(weight, hessian.steps, progress)
        self._problem.report(lambda: self._penalty.unknowns(x + hessian.solution()))
        return watch(steps, progress) or self._starts_again


class StackedPath(WarmStartedPath):
    """The damping path of a quadratic objective, with a solve for each damping."""

    span = 1e-9, 1e5
    minimiser: StackedSolver

    def __init__(self, objective: Objective, start: Vector) -> None:
        super().__init__(objective, StackedSolver(objective), start)
        self._probings: dict[int, tuple[Array, Array]] = {}
        """For each number of probes, the probes and their right-hand sides."""
        self._penalty = objective.quadratic_penalty

    def solve(self, damp: float, tolerance: float = 0.0, start: Vector | None = None) -> Solution:
        if start is None and damp <= UNDAMPED * self.scale:  # A guess would stay in the answer.
            start = self._penalty.first_iterate(None)
        return super().solve(damp, tolerance, start)

    def sensitivity(self, damp: float) -> float:
        space = self.problem.A.domain
        half_gradient, value = self._penalty.half_gradient_and_value(self.solve(damp).x)
        response = self._inverse_times(damp, half_gradient)
        form, value = space.numbers(space.dot(half_gradient, self._penalty.unknowns(response)), value)
        # A model of no roughness is that of infinite damping, where the slope tends to -2.
        return -2 * self.objective.weight(damp) * form / value if value else -2.0

    def residual_dof(self, damp: float, probes: int = PROBES) -> float:
        """The mean of the least objectives for the probes as data, which errs only to second order."""
        A = self.problem.A
        if probes not in self._probings:
            signs = trace_probes(self.problem)[:, :probes]
            signs = signs[:, 0] if probes == 1 else signs
            self._probings[probes] = signs, A.adjoint(signs)
        signs, right_sides = self._probings[probes]
        fits = self._inverse_times(damp, right_sides, _ONE_PROBE_REDUCTION if probes == 1 else _FORM_REDUCTION)
        penalties = self.objective.weight(damp) * self._penalty.sum_of_values(fits)
        misfits = A.range.sum(A.range.xp.abs(signs - A.forward(self._penalty.unknowns(fits))) ** 2)
        return A.domain.numbers(misfits + penalties)[0] / probes

    def _inverse_times(self, damp: float, right: Array, reduction: float = _FORM_REDUCTION) -> Array:
        hessian = self.minimiser.hessian(self.objective.weight(damp), 1 if right.ndim == 1 else right.shape[1])
        return hessian.solve(right, reduction, self.problem.context.maxiter, 0.0, lambda *_: interruption.due())
