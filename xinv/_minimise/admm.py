"""The alternating direction method of multipliers (Boyd et al., 2011), for an l1 penalty."""

from xinv._core import interruption
from xinv._core.protocols import Vector
from xinv._core.result import Status
from xinv._minimise.path import Solution
from xinv._objective.hessian import Hessian, Watch, jacobi_scaling
from xinv._objective.objective import Objective
from xinv._objective.terms import Sparsity

_STEPS_PER_LOOK = 5
_INNER_REDUCTION = 0.03
_OVERSHOOT = 1.6
_IMBALANCE, _REBALANCE, _RANGE, _LAST_REBALANCE = 5.0, 2.25, 1e5, 1000
_FLOOR = 1e-3


class Admm:
    """Ties z to ``D x`` by a spring, whose ``stiffness`` follows the residuals. It aims at 100 times the tolerance."""

    def __init__(self, objective: Objective) -> None:
        assert isinstance(objective.penalty, Sparsity)
        self._objective, self._penalty, problem = objective, objective.penalty, objective.problem
        space, D = problem.A.domain, self._penalty.squares.prior.L
        self._hessian, gradient = Hessian(problem.A, self._penalty.squares), problem.A.adjoint(problem.b)
        norms = problem.A.range.norm(problem.A.forward(gradient)), space.norm(D.forward(gradient)), space.norm(gradient)
        image, shape, slope, peak, self._b_norm = space.numbers(
            *norms, space.max(space.xp.abs(gradient)), problem.A.range.norm(problem.b)
        )
        self._stiffness = self._natural = (image / shape / 10) ** 2 if image and shape else 1.0
        self.largest_damp = objective.damp_unit * (2 * peak * slope / (shape or 1) or 1.0)
        """Beyond about this, the penalty leaves nothing."""

    def solve(self, damp: float, iterate: Vector, tolerance: float, watch: Watch) -> Solution:
        problem, penalty, hessian, stiffness = self._objective.problem, self._penalty, self._hessian, self._stiffness
        A, D, space, ops, xp = problem.A, penalty.squares.prior.L, problem.A.domain, hessian.ops, problem.A.domain.xp
        of_data, of_prior, (x, z, multipliers) = (
            problem.column_norms,
            penalty.squares.column_norms,
            penalty.parts(iterate),
        )
        # z or the multipliers can be zero at the solution, so errors are also measured on the scale of the model.
        least, limit = _FLOOR * self._b_norm / self._natural**0.5 or 1.0, 100 * max(tolerance, problem.context.eps)
        weight, scaled, previous, image = self._objective.weight(damp), multipliers / stiffness, z, D.forward(x)
        for step in range(problem.context.maxiter + 1):
            residual, last = problem.b - A.forward(x), step == problem.context.maxiter or interruption.obeyed()
            downhill = A.adjoint(residual) - stiffness * D.adjoint(image - z + scaled)
            if step % _STEPS_PER_LOOK and not last:  # Between looks, an inner solve takes as long as the last one did.
                change = hessian.take(downhill, max(hessian.steps, 1))
            else:
                misfit, tension = A.range.norm(residual), space.norm(scaled)
                sizes = ops.to_array(misfit + _FLOOR**2 * self._b_norm) * of_data
                sizes = sizes + ops.to_array(stiffness * tension) * of_prior
                findings = (
                    ops.div(space.norm(image - z), ops.maximum(space.norm(z), least)),
                    ops.div(space.norm(z - previous), ops.maximum(tension, _FLOOR * least)),
                    space.max(space.quotient(xp.abs(downhill), sizes)),
                    misfit,
                    space.sum(xp.abs(z)),
                )
                ops.prefetch(*findings)
                hessian.weight.set(stiffness)
                hessian.scaling.set(jacobi_scaling(A, of_data**2 + stiffness * of_prior**2, damped=True))
                change = hessian.solve(downhill, _INNER_REDUCTION, problem.context.maxiter, 0.0, watch)
                primal, dual, slope, *norms = space.numbers(*findings)
                if (converged := step > 0 and max(primal, dual, slope) <= limit) or last:
                    self._stiffness, status = stiffness, Status.CONVERGED if converged else Status.MAX_ITERATIONS
                    return Solution(xp.concat([x, z, stiffness * scaled]), status, self._objective.point(*norms))
            image = D.forward(x := x + change)
            shifted = _OVERSHOOT * image + (1 - _OVERSHOOT) * z + scaled
            previous, z = z, penalty.shrink(shifted, weight / (2 * stiffness))
            scaled = shifted - z
            if (
                step % _STEPS_PER_LOOK == 0
                and step < _LAST_REBALANCE
                and max(primal, dual) > _IMBALANCE * min(primal, dual)
            ):
                wanted = stiffness * (_REBALANCE if primal > dual else 1 / _REBALANCE)
                wanted = min(max(wanted, self._natural / _RANGE), self._natural * _RANGE)
                stiffness, scaled = wanted, scaled * (stiffness / wanted)
                hessian.weight.set(stiffness)
        raise AssertionError("the last step returns")
