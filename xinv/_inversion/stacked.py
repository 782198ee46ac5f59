"""The damped problem as one least-squares system ``[A; damp L]``, which needs no inverse of the prior."""

from functools import cached_property

import numpy as np

from xinv._core.protocols import HostArray
from xinv._inversion.path import Point, Solves, trace_probes
from xinv._inversion.problem import Problem, length
from xinv._operators.base import Operator
from xinv._operators.dense import diags
from xinv._operators.stacks import Stack

_LENGTH_PROBES = 8
_TIGHTER = 1e-2  # LSQR's rule bounds the backward error. The model's own error is larger.


class Stacked:
    """The columns are scaled to about unit length, so that parameters in any units converge alike."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.L = problem.prior._penalty(problem.A.shape[1])
        self.rtol = max(_TIGHTER * problem.rtol, problem.eps)

    @cached_property
    def _lengths(self) -> tuple[HostArray, HostArray]:
        """Of the columns of A and of L, roughly."""
        generator, lengths = np.random.default_rng(self.problem.seed), []
        for operator in (self.problem.A, self.L):
            probes = generator.standard_normal((operator.shape[0], _LENGTH_PROBES))
            images = self.problem.apply(operator.H, probes, counted=operator is not self.L)
            lengths.append(np.hypot.reduce(np.abs(images), axis=1) / _LENGTH_PROBES**0.5)
        return lengths[0], lengths[1]

    def balance(self) -> float:
        """The damping at which both blocks are of one size."""
        of_A, of_L = map(length, self._lengths)
        return of_A / of_L if of_A and of_L else 1.0

    def system(self, damp: float, factors: HostArray | None = None) -> tuple[Operator, HostArray, HostArray]:
        """``K``, ``b`` and ``units``, for ``x = units y`` and ``K y = b``. ``factors`` reweigh the data."""
        A, b = self.problem.A, self.problem.b
        if factors is not None:
            A, b = diags(factors) @ A, factors * b
        lengths = np.hypot(self._lengths[0], damp * self._lengths[1])
        # Undamped, scaling would change which minimiser is the shortest. So only gross differences are evened out.
        typical = lengths.max() or 1.0
        units = 1 / np.where((lengths > 0) & ((damp > 0) | (lengths < 1e-4 * typical)), lengths, typical)
        return Stack([A, damp * self.L], axis=0) @ diags(units), np.pad(b, (0, self.L.shape[0])), units

    def solve(self, damp: float, x0: HostArray) -> tuple[HostArray, bool]:
        K, b, units = self.system(damp)
        result = self.problem.lsqr(K, b, self.rtol, x0=x0 / units)
        return units * result.x, result.converged

    def roughness(self, x: HostArray) -> float:
        return length(self.problem.apply(self.L, x, counted=False))

    def measure(self, x: HostArray) -> Point:
        return Point(length(self.problem.residual(x)), self.roughness(x))


class StackedPath(Solves):
    """The path of a prior that has no affordable inverse."""

    def __init__(self, problem: Problem, start: HostArray) -> None:
        self._stacked = stacked = Stacked(problem)
        super().__init__(problem, stacked.solve, stacked.measure, stacked.balance, start)
        self._responses: HostArray | None = None

    def freedom(self, damp: float) -> float:
        problem, probes = self.problem, trace_probes(self.problem)
        K, _, units = self._stacked.system(damp)
        start = None if self._responses is None else self._responses / units[:, None]
        result = problem.lsqr(K, np.pad(probes, ((0, K.shape[0] - len(probes)), (0, 0))), problem.rtol**0.75, x0=start)
        self._responses = units[:, None] * result.x
        return float(np.sum(probes * (probes - problem.apply(problem.A, self._responses))).real / probes.shape[1])
