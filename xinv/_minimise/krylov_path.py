"""The damping path from one Krylov run."""

from functools import cached_property, partial

import numpy as np

from xinv._core import interruption
from xinv._core.protocols import Vector
from xinv._core.result import Status
from xinv._core.scaling import length
from xinv._minimise.krylov import Projection, Run
from xinv._minimise.path import Path, Solution
from xinv._minimise.stacked import PROBES, StackedPath, trace_probes
from xinv._objective.objective import Point
from xinv._objective.terms import Covariance
from xinv._objective.trace import seen_null_space
from xinv._spectrum.basis import Basis

_ROUGH = 1e-2  # A bound on the model's error while searching. The errors of the curve are about its square.
_TRACE_ERROR = 1e-3
_STRICTEST = 1e-4  # Of rtol |A| |r|. Below it the damping no longer bounds the error usefully.
_CHEAP_STEPS = 300
_WIDE_OF_THE_AIM = 300.0


class KrylovPath(Path):
    """Whatever the prior's null space can fit is projected out of the data first, and fitted last."""

    stride, precision, span = 10 ** (1 / 8), 1e-10, (1e-14, 1e9)
    unreliable = False
    """Whether a model has failed the check by so much that the curve cannot be trusted either."""

    def __init__(self, stacked: StackedPath) -> None:
        """``stacked`` finishes a model that fails the check."""
        objective, problem, self._stacked = stacked.objective, stacked.problem, stacked
        A, self._null = problem.A, problem.A.domain.array(objective.quadratic.prior.null)
        self._free, images, _ = seen_null_space(problem, self._null)
        self._excluded = Basis(A.range, images.shape[1])
        for column in range(images.shape[1]):
            self._excluded.append(A.ops.view(images[:, column]), 1.0)
        self.run = Run(objective, self._excluded, problem.b, problem.context.memory)
        if not self.run.exhausted:
            self.run.extend(min(max(5, A.ops.steps_per_read), problem.context.maxiter))
        super().__init__(objective, objective.damp_unit * (self.run.norm or 1.0))

    @property
    def costly(self) -> bool:  # type: ignore[override]
        return min(self.problem.A.shape) > _CHEAP_STEPS and not self.run.exhausted

    def point(self, damp: float, target: float | None = None) -> Point:
        small, size = self._converge(self.run, damp, _ROUGH), self.run.length
        return self.objective.point(size * length(small.residual), (size * length(small.y)) ** 2)

    def settle(self, damp: float) -> None:
        self._converge(self.run, damp, self.problem.context.rtol)

    def sensitivity(self, damp: float) -> float:
        return self.run.sensitivity(self.objective.weight(damp) ** 0.5, self._converge(self.run, damp, _ROUGH).y)

    def known_dampings(self) -> list[float]:
        dampings = self.scale * self.stride ** np.arange(8.0, -100, -1)
        roots = (self.objective.weight(damp) ** 0.5 for damp in dampings)
        known = [self._accurate(self.run, self.run.project(root), root, _ROUGH) for root in roots]
        return dampings[: np.argmin([*known, False])].tolist()

    def solve(self, damp: float) -> Solution:
        objective, space, rtol = self.objective, self.problem.A.domain, self.problem.context.rtol
        x, dual = self._unknowns(self._converge(self.run, damp, rtol))
        self.problem.report(partial(objective.penalty.unknowns, x))
        x = space.xp.concat([x, dual]) if isinstance(objective.penalty, Covariance) else x
        gradient = objective.gradient(x, objective.weight(damp), rtol)
        error, excess, blur, *norms = space.numbers(gradient.error, gradient.excess, gradient.blur, *gradient.norms)
        point = objective.point(*norms)
        if error <= 1 and (excess <= _WIDE_OF_THE_AIM or self.cut_short or isinstance(objective.penalty, Covariance)):
            return Solution(x, Status.CONVERGED if blur <= 1 else Status.STAGNATED, point)
        if self.cut_short:
            return Solution(x, Status.MAX_ITERATIONS, point)
        solution = self._stacked.solve(damp, start=x)
        moved = abs(solution.point.misfit - point.misfit) > max(100 * rtol, 1e-6) * solution.point.misfit
        self.unreliable |= moved or solution.status is not Status.CONVERGED
        return solution

    def _unknowns(self, small: Projection) -> tuple[Vector, Vector]:
        """With the w for which they are ``C w``."""
        problem, space = self.problem, self.problem.A.domain
        x, dual = self.run.combine(self.run.length * small.y)
        if self._null.shape[1]:
            x = x - self._null @ (self._null.T @ x)
        if self._excluded.size:
            parts = space.ops.inner_products(self._excluded.rows, problem.b - problem.A.forward(x))
            x = x + self._free @ space.array(problem.A.range.totals(parts))
        return x, dual

    def probed_freedom(self, damp: float) -> float:
        return float(np.mean([run.length**2 * self._converge(run, damp, None).residual[0] for run in self._probes]))

    @cached_property
    def _probes(self) -> list[Run]:
        probes, memory = trace_probes(self.problem), self.problem.context.memory / PROBES
        return [Run(self.objective, self._excluded, probes[:, column], memory) for column in range(PROBES)]

    def _accurate(self, run: Run, small: Projection, damp: float, rtol: float | None) -> bool:
        """Without a tolerance, the run is a probe, and only its term of the trace matters."""
        if rtol is None:
            limit = damp * np.sqrt(_TRACE_ERROR * max(small.residual[0], 0))
        else:
            limit = rtol * damp**2 * length(small.y)
        whole = np.hypot(length(small.residual), damp * length(small.y))
        strictest, usual = _STRICTEST * self.problem.context.rtol, run.norm * whole
        return bool(small.gradient <= min(max(limit, strictest * usual), (rtol or 1) * usual) or whole <= strictest)

    def _converge(self, run: Run, damp: float, rtol: float | None) -> Projection:
        root, most = self.objective.weight(damp) ** 0.5, self.problem.context.maxiter
        while not self._accurate(run, small := run.project(root), root, rtol):
            if run.steps >= most or interruption.due():
                self.cut_short = True
                break
            before, batch = run.steps, max(4, self.problem.A.ops.steps_per_read, run.steps // 32)
            run.extend(min(batch, most - run.steps))
            if run is self.run:
                self.problem.report(lambda: self._unknowns(run.project(root))[0])
            if self.on_progress is not None and run is self.run:
                self.on_progress(damp, run.steps - before, 1.0)
        return small
