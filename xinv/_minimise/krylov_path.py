"""The damping path from one Krylov run."""

from functools import cached_property, partial

import numpy as np

from xinv._core import interruption
from xinv._core.protocols import Array, Vector
from xinv._core.result import Status
from xinv._core.scaling import length
from xinv._minimise import table
from xinv._minimise.krylov import HybridGolubKahan, Projection
from xinv._minimise.path import Path, Solution, Trace
from xinv._minimise.stacked import PROBES, StackedPath, trace_probes
from xinv._objective import optimality
from xinv._objective.objective import Point
from xinv._objective.trace import split_null_space
from xinv._spectrum.basis import Basis

_SEARCH_ERROR = 1e-2  # A bound on the model's error while searching. The errors of the curve are about its square.
_TRACE_ERROR = 1e-3  # For each probe. Their own scatter is far larger.
_RESOLVED_ERROR = 0.05  # The same for the part that is resolved, which may be far smaller than the rest.
_STRICTEST = 1e-4  # Of rtol |A| |r|. Below it the damping no longer bounds the error usefully.
_POLISH_THRESHOLD = 300.0  # A model that passes the check, but misses its target by this factor, is solved on.
_FIRST_STEPS = 5  # Enough for the norm of the operator.
_FEWEST_STEPS = 4
_GROWTH = 32  # A run grows by this part of its length at a time, so it overshoots by no more.


class KrylovPath(Path):
    """Whatever the prior's null space can fit is projected out of the data first, and fitted last."""

    stride = 10 ** (1 / 8)
    precision = 1e-10
    span = 1e-14, 1e9
    has_free_points = True
    is_unreliable = False
    """Whether a model has failed the check by so much that the curve cannot be trusted either."""

    def __init__(self, stacked: StackedPath) -> None:
        """``stacked`` finishes a model that fails the check."""
        super().__init__(stacked.objective)
        self._stacked = stacked
        self._penalty = self.objective.quadratic_penalty
        A = self.problem.A
        self._null = A.domain.array(self._penalty.prior.null)
        self._seen, images, _ = split_null_space(self.problem, self._null)
        self._excluded = Basis(A.range, images.shape[1])
        for column in range(images.shape[1]):
            self._excluded.append(A.ops.view(images[:, column]), 1.0)
        self.run = HybridGolubKahan(self._penalty, self._excluded, self.problem.b, self.problem.context.memory)
        self._probe_runs: list[HybridGolubKahan] = []
        if not self.run.is_exhausted:
            self.run.extend(min(max(_FIRST_STEPS, A.ops.steps_per_read), self.problem.context.maxiter))
        self._scale = self.objective.damp_unit() * (self.run.norm or 1.0)

    @property
    def scale(self) -> float:
        return self._scale

    @property
    def is_costly(self) -> bool:
        return min(self.problem.A.shape) > table.EXHAUSTIVE_SEARCH_UP_TO and not self.run.is_exhausted

    def point(self, damp: float, target: float | None = None) -> Point:
        small = self._converge(self.run, damp, _SEARCH_ERROR)
        return self.objective.point(self.run.length * length(small.residual), (self.run.length * length(small.y)) ** 2)

    def settle(self, damp: float) -> None:
        self._converge(self.run, damp, self.problem.context.rtol)

    def sensitivity(self, damp: float) -> float:
        return self.run.sensitivity(self._root_weight(damp), self._converge(self.run, damp, _SEARCH_ERROR).y)

    def known_dampings(self) -> list[float]:
        dampings = self.scale * self.stride ** np.arange(8.0, -100, -1)
        roots = map(self._root_weight, dampings)
        is_known = [self._is_accurate(self.run, self.run.project(root), root, _SEARCH_ERROR) for root in roots]
        return dampings[: np.argmin([*is_known, False])].tolist()

    def solve(self, damp: float) -> Solution:
        rtol = self.problem.context.rtol
        x = self._penalty.iterate(*self._unknowns(self._converge(self.run, damp, rtol)))
        self.problem.report(partial(self._penalty.unknowns, x))
        check = optimality.check(self.objective, x, self.objective.weight(damp), rtol)
        over_tolerance, over_target, rounding_ratio, *norms = self.problem.A.domain.numbers(
            check.over_tolerance, check.over_target, check.rounding_ratio, *check.norms
        )
        point = self.objective.point(*norms)
        needs_polish = over_target > _POLISH_THRESHOLD and self._penalty.has_L and not self.is_cut_short
        if over_tolerance <= 1 and not needs_polish:
            return Solution(x, Status.CONVERGED if rounding_ratio <= 1 else Status.STAGNATED, point, "krylov")
        if self.is_cut_short:
            return Solution(x, Status.MAX_ITERATIONS, point, "krylov")
        polished = self._stacked.solve(damp, start=x)
        has_moved = abs(polished.point.misfit - point.misfit) > max(100 * rtol, 1e-6) * polished.point.misfit
        self.is_unreliable |= has_moved or polished.status is not Status.CONVERGED
        return polished._replace(method="krylov")

    def residual_dof(self, damp: float) -> float:
        return self.trace(damp, PROBES).residual_dof

    def trace(self, damp: float, probes: int) -> Trace:
        """From so many probes. Each has a run of its own, which serves every damping."""
        while len(self._probe_runs) < probes:
            signs = self._signs[:, len(self._probe_runs)]
            memory = self.problem.context.memory / PROBES
            self._probe_runs.append(HybridGolubKahan(self._penalty, self._excluded, signs, memory))
        runs = self._probe_runs[:probes]
        dof = float(np.mean([run.length**2 * self._converge(run, damp, None).residual[0] for run in runs]))
        return Trace(max(float(np.mean([run.length**2 for run in runs])) - dof, 0.0), dof, is_exact=False)

    @property
    def free_count(self) -> int:
        """How many directions the data see, and the prior leaves free."""
        return self._excluded.size

    @cached_property
    def _signs(self) -> Array:
        return trace_probes(self.problem)

    def _root_weight(self, damp: float) -> float:
        return float(self.objective.weight(damp) ** 0.5)

    def _unknowns(self, small: Projection) -> tuple[Vector, Vector]:
        """The unknowns x, and the w for which ``x = C w``."""
        A = self.problem.A
        x, w = self.run.combine(self.run.length * small.y)
        if self._null.shape[1]:
            x = x - self._null @ (self._null.T @ x)
        if self._excluded.size:
            parts = A.ops.inner_products(self._excluded.rows, self.problem.b - A.forward(x))
            x = x + self._seen @ A.domain.array(A.range.totals(parts))
        return x, w

    def _is_accurate(self, run: HybridGolubKahan, small: Projection, root: float, rtol: float | None) -> bool:
        """Whether a run has gone far enough. Without a tolerance it is a probe, and only its part of the trace matters.

        The model's error is at most the gradient over the weight. Under light damping that bound is useless, and
        LSQR's usual test of the gradient against ``|A| |r|`` takes over.
        """
        if rtol is None:
            unfitted = small.residual[0]
            by_damping = root * np.sqrt(max(min(_TRACE_ERROR * unfitted, _RESOLVED_ERROR * (1 - unfitted)), 0))
        else:
            by_damping = rtol * root**2 * length(small.y)
        residual = np.hypot(length(small.residual), root * length(small.y))
        strictest = _STRICTEST * self.problem.context.rtol
        usual = run.norm * residual
        limit = min(max(by_damping, strictest * usual), (rtol or 1) * usual)
        return bool(small.gradient <= limit or residual <= strictest)

    def _converge(self, run: HybridGolubKahan, damp: float, rtol: float | None) -> Projection:
        """Extend a run until it is accurate at this damping, and solve its small problem."""
        root = self._root_weight(damp)
        most = self.problem.context.maxiter
        while not self._is_accurate(run, small := run.project(root), root, rtol):
            if run.steps >= most or interruption.due():
                self.is_cut_short = True
                break
            before = run.steps
            batch = max(_FEWEST_STEPS, self.problem.A.ops.steps_per_read, run.steps // _GROWTH)
            run.extend(min(batch, most - run.steps))
            if run is self.run:
                self.problem.report(lambda: self._unknowns(run.project(root))[0])
                if self.on_progress is not None:
                    self.on_progress(damp, run.steps - before, 1.0)
        return small
