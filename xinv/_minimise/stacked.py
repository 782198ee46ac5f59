"""The damping path of a quadratic objective from solves with its Hessian, which need only products with A and L."""

from functools import cached_property

from xinv._core import interruption
from xinv._core.protocols import Array, Vector
from xinv._core.random import stream
from xinv._minimise.newton import Newton
from xinv._minimise.path import UNDAMPED, Solution, Solves
from xinv._objective.hessian import Hessian, jacobi_scaling
from xinv._objective.objective import Objective
from xinv._objective.problem import Problem
from xinv._objective.terms import Roughness

PROBES = 4
_FORM_REDUCTION = 1e-5  # The error of a quadratic form is the square of its solve's.


def trace_probes(problem: Problem) -> Array:
    """Random signs, whose quadratic forms have the trace as their mean. Data of no weight count for no freedom."""
    probes = problem.A.range.random(stream(problem.context.seed, "trace"), PROBES, "signs")
    return probes if problem.used is None else probes * problem.A.range.reals(problem.used)[:, None]


class StackedPath(Solves):
    """The steps are those of CGLS on ``[A; damp L]``."""

    span = 1e-9, 1e5
    minimiser: Newton

    def __init__(self, objective: Objective, start: Vector) -> None:
        super().__init__(objective, objective.damp_unit * objective.balance[0], Newton(objective), start)

    def solve(self, damp: float, tolerance: float = 0.0, start: Vector | None = None) -> Solution:
        if start is None and damp <= UNDAMPED * self.scale:  # A guess would stay in the answer.
            start = self.problem.context.ops.zeros(self.objective.penalty.length)
        return super().solve(damp, tolerance, start)

    def sensitivity(self, damp: float) -> float:
        penalty, space = self.objective.quadratic, self.problem.A.domain
        force, value = penalty.force(self.solve(damp).x)
        response = self._respond(self.minimiser.hessian, damp, force)
        form, value = space.numbers(space.dot(force, penalty.unknowns(response)), value)
        # A model of no roughness is that of infinite damping, where the slope tends to -2.
        return -2 * self.objective.weight(damp) * form / value if value else -2.0

    def probed_freedom(self, damp: float) -> float:
        """The mean of the least objectives for the probes as data, which errs only to second order."""
        A, penalty, xp = self.problem.A, self.objective.penalty, self.problem.A.domain.xp
        hessian, probes, forces = self._probing
        responses = self._respond(hessian, damp, forces)
        x = penalty.unknowns(responses)
        if isinstance(penalty, Roughness):
            roughness = A.domain.sum(xp.abs(penalty.prior.L.forward(x)) ** 2)
        else:
            roughness = A.domain.sum(A.domain.real_part(A.domain.conj(x) * responses[A.domain.length :, :]))
        total = A.range.sum(xp.abs(probes - A.forward(x)) ** 2) + self.objective.weight(damp) * roughness
        return A.domain.numbers(total)[0] / PROBES

    @cached_property
    def _probing(self) -> tuple[Hessian, Array, Array]:
        A, probes = self.problem.A, trace_probes(self.problem)
        return Hessian(A, self.objective.quadratic, PROBES), probes, A.adjoint(probes)

    def _respond(self, hessian: Hessian, damp: float, forces: Array) -> Array:
        weight, penalty = self.objective.weight(damp), self.objective.penalty
        hessian.weight.set(hessian.ops.scalar(weight))
        if isinstance(penalty, Roughness):
            diagonal = self.problem.column_norms**2 + weight * penalty.column_norms**2
            hessian.scaling.set(jacobi_scaling(self.problem.A, diagonal, damped=damp > UNDAMPED * self.scale))
        return hessian.solve(forces, _FORM_REDUCTION, self.problem.context.maxiter, 0.0, lambda *_: interruption.due())
