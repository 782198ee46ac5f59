"""The damping path from one Krylov run."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import scipy.linalg

from xinv._core import interruption
from xinv._core.protocols import HostArray, Vector
from xinv._inversion.krylov import Projection, Run
from xinv._inversion.path import PROBES, Path, Point, trace_probes
from xinv._inversion.problem import Problem, length
from xinv._inversion.stacked import Stacked, StackedPath
from xinv._operators.binding import examine
from xinv._spectrum.basis import Basis
from xinv.priors._base import Inverse
from xinv_portable.backend import to_numpy

_ROUGH = 1e-2  # A bound on the model's error while searching. The errors of the curve are about its square.
_TRACE_ERROR = 1e-3
_STRICTEST = 1e-4  # Of rtol |A| |r|. Below it the damping no longer bounds the error usefully.
_EXACT_TRACE_ORDER, _EXACT_TRACE_ENTRIES = 1000, 2e7
_CHEAP_STEPS = 300


def path_of(problem: Problem, start: HostArray) -> Path:
    """The cheapest path that the prior allows."""
    inverse = problem.prior._inverse(problem.A.shape[1])
    return StackedPath(problem, start) if inverse is None else KrylovPath(problem, inverse)


class KrylovPath(Path):
    """Whatever the prior's null space can fit is projected out of the data first, and fitted last."""

    stride, precision, depth = 10 ** (1 / 8), 1e-10, 1e-14

    def __init__(self, problem: Problem, inverse: Inverse) -> None:
        super().__init__(problem)
        self._inverse, self._b_norm = inverse, length(problem.b) or 1.0
        self._counted = 0
        with problem.backend.activate():
            self._bench = bench = problem.workbench()
        with self._working():
            ops, exponent, self._C = bench.ops, 0, None
            if inverse.C is not None:
                exponent = examine(inverse.C, ops, "the prior", adjoint=False)[0] // 2
                self._C = inverse.C._linear_map(ops, 4.0**-exponent).apply
            self._unit = 2.0 ** (bench.exponent + exponent)
            self._model_unit = self._b_norm * 2.0**-bench.exponent
            self._excluded = self._fit_null_space()
            self._run = self._start(problem.b / self._b_norm, problem.memory, models=True)
            self._run.extend(min(5, problem.maxiter))

    @cached_property
    def scale(self) -> float:
        return self._unit * (self._run.norm or 1.0)

    @property
    def costly(self) -> bool:
        return min(self.problem.A.shape) > _CHEAP_STEPS and not self._run.exhausted

    def point(self, damp: float) -> Point:
        small = self._converge(self._run, damp, _ROUGH)
        size = self._b_norm * self._run.length
        return Point(size * length(small.residual), size * length(small.y) / self._unit)

    def settle(self, damp: float) -> None:
        self._converge(self._run, damp, self.problem.rtol)

    def sensitivity(self, damp: float) -> float:
        return self._run.sensitivity(damp / self._unit, self._converge(self._run, damp, _ROUGH).y)

    def known_dampings(self) -> HostArray:
        dampings = self.scale * self.stride ** np.arange(8.0, -100, -1)
        known = [self._accurate(self._run, damp / self._unit, _ROUGH) for damp in dampings]
        return dampings[: np.argmin([*known, False])][::-1]

    def solve(self, damp: float) -> tuple[HostArray, bool]:
        problem, null = self.problem, self._inverse.null
        small = self._converge(self._run, damp, problem.rtol)
        with self._working():
            dual = self._run.dual(self._run.length * small.y)
            x = self._model_unit * to_numpy(self._covariance(dual))
            dual = self._b_norm * 2.0**self._bench.exponent * (damp / self._unit) ** 2 * to_numpy(dual)
        if null.shape[1]:
            x = x - null @ (null.T @ x)
            x = x + null @ (self._null_solver @ problem.residual(x))
        if problem.prior._has_penalty:  # The true L also checks the factor that C came from.
            L = damp * problem.prior._penalty(len(x))
            dual = problem.apply(L.H @ L, x, counted=False)
        if self._verified(x, dual, damp, small):
            return x, True
        if problem.prior._has_penalty and not self.starved:
            return Stacked(problem).solve(damp, x)
        return x, False

    def freedom(self, damp: float) -> float:
        count = int(np.count_nonzero(self.problem.row_weights))
        if self._singular_values is not None:
            values = self._singular_values
            # A sum of small terms keeps its digits where the data are nearly all fitted.
            unfitted = np.sum(1 / (1 + (values / damp) ** 2)) if damp else 0.0
            return float(count - self._excluded.size - len(values) + unfitted)
        return float(np.mean([run.length**2 * self._converge(run, damp, None).residual[0] for run in self._probes]))

    @cached_property
    def _probes(self) -> list[Run]:
        with self._working():
            return [
                self._start(probe, self.problem.memory / PROBES, models=False) for probe in trace_probes(self.problem).T
            ]

    @cached_property
    def _singular_values(self) -> HostArray | None:
        """Those that are not zero, of the problem in standard form, if it is small enough to make dense."""
        problem, (rows, columns) = self.problem, self.problem.A.shape
        if min(rows, columns) > _EXACT_TRACE_ORDER or rows * columns > _EXACT_TRACE_ENTRIES:
            return None
        A = problem.apply(problem.A, np.eye(columns)) if columns <= rows else problem.apply(problem.A.T, np.eye(rows)).T
        excluded = to_numpy(self._excluded.rows)
        A = A - excluded.T @ (excluded.conj() @ A)
        if self._inverse.C is not None:
            Q, R = np.linalg.qr(A.conj().T)
            variances, axes = np.linalg.eigh(Q.conj().T @ problem.apply(self._inverse.C, Q, counted=False))
            A = np.sqrt(np.maximum(variances, 0))[:, None] * (axes.conj().T @ R)
        values = scipy.linalg.svdvals(A)
        return values[values > 8 * problem.eps * values[0]]

    @contextmanager
    def _working(self) -> Iterator[None]:
        with self.problem.backend.activate(), np.errstate(all="ignore"):
            yield
        self.problem.tally.add(self._bench.products - self._counted)
        self._counted = self._bench.products

    def _start(self, data: HostArray, memory: float, *, models: bool) -> Run:
        return Run(self._bench, self._C, self._excluded, self._bench.ops.vector(data, len(data)), memory, models=models)

    def _covariance(self, vector: Vector) -> Vector:
        return vector if self._C is None else self._C(1.0, vector, 0.0, self._bench.ops.zeros(vector.shape[0]))[0]

    def _fit_null_space(self) -> Basis:
        """An orthonormal basis for the data that the null space can fit."""
        problem, null, rows = self.problem, self._inverse.null, len(self.problem.b)
        images = problem.apply(problem.A, null)
        lengths = np.hypot.reduce(np.abs(images), axis=0)
        left, values, right = np.linalg.svd(images, full_matrices=False)
        seen = values > 100 * problem.eps * max(lengths.max(initial=0), 2.0**self._bench.exponent * 1e-3)
        self._null_solver = (right[seen].conj().T / values[seen]) @ left[:, seen].conj().T
        basis = Basis(self._bench, rows, int(seen.sum()))
        for column in left[:, seen].T:
            basis.append(self._bench.ops.vector(column, rows), 1.0)
        return basis

    def _accurate(self, run: Run, damp: float, rtol: float | None) -> bool:
        """Without a tolerance, the run is a probe, and only its term of the trace matters."""
        small = run.project(damp)
        if rtol is None:
            limit = damp * np.sqrt(_TRACE_ERROR * max(small.residual[0], 0))
        else:
            limit = rtol * damp**2 * length(small.y)
        whole = np.hypot(length(small.residual), damp * length(small.y))
        strictest = max(_STRICTEST * self.problem.rtol, self._bench.eps)
        usual = run.norm * whole
        return bool(small.gradient <= np.clip(limit, strictest * usual, (rtol or 1) * usual) or whole <= strictest)

    def _converge(self, run: Run, damp: float, rtol: float | None) -> Projection:
        damp = min(damp / self._unit, 1e100)
        while not self._accurate(run, damp, rtol) and not run.exhausted:
            if run.steps >= self.problem.maxiter or interruption.due():
                self.starved = True
                break
            with self._working():
                run.extend(min(max(4, run.steps // 32), self.problem.maxiter - run.steps))
        return run.project(damp)

    def _verified(self, x: HostArray, dual: HostArray, damp: float, small: Projection) -> bool:
        """The solvers' rule for the problem in standard form, on the recomputed gradient."""
        problem, run, null = self.problem, self._run, self._inverse.null
        residual = problem.residual(x)
        gradient = (problem.apply(problem.A.H, residual) - dual) / self._b_norm * 2.0**-self._bench.exponent
        with self._working():
            ops = self._bench.ops
            vector = ops.vector(gradient - null @ (null.T @ gradient), len(x))
            slope = np.sqrt(abs(ops.read(ops.dot(vector, self._covariance(vector)))[0]))
        damp, size = damp / self._unit, run.length * length(small.y)
        norm, whole = np.hypot(self.scale / self._unit, damp), np.hypot(length(residual) / self._b_norm, damp * size)
        return bool(slope <= norm * (problem.rtol * whole + 100 * problem.eps * (norm * size + 1)))
