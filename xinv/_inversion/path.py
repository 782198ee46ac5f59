"""The damping path: what the rules ask of it, and its form where every damping takes a solve of its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xinv._core.protocols import HostArray
from xinv._inversion.problem import Problem, Solver

PROBES = 4
_EXACT_PROBES = 100


class Point(NamedTuple):
    """The norms ``|A x - b|`` and ``|L x|`` at one damping."""

    misfit: float
    roughness: float


class Path(ABC):
    """The solutions of one problem at all dampings."""

    stride: float
    """The factor between the dampings that a search visits."""
    precision: float
    """How closely a search pins the damping down."""
    depth: float
    """The least damping worth a look, over `scale`."""
    starved = False
    """Whether the iteration limit has cut a search short."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    @abstractmethod
    def scale(self) -> float:
        """A damping at which the prior and the data weigh about the same."""

    @property
    def costly(self) -> bool:
        """Whether a search should rather give up than look everywhere."""
        return True

    @abstractmethod
    def point(self, damp: float) -> Point: ...

    @abstractmethod
    def solve(self, damp: float) -> tuple[HostArray, bool]:
        """The unknowns, and whether they are verified."""

    @abstractmethod
    def known_dampings(self) -> HostArray:
        """Those whose points cost nothing more, in ascending order."""

    def settle(self, damp: float) -> None:  # noqa: B027
        """Make the points near this damping as accurate as a solve."""

    def sensitivity(self, damp: float) -> float:
        """``d log roughness / d log damp``."""
        step = 1.05
        above, below = self.point(damp * step).roughness, self.point(damp / step).roughness
        # A model of no roughness is that of infinite damping, where the slope tends to -2.
        return float(np.log(above / below) / np.log(step**2)) if above and below else -2.0

    def freedom(self, damp: float) -> float:
        """``N - trace R``."""
        raise NotImplementedError


class Solves(Path):
    """Solves at each damping, starting from the nearest that it has."""

    stride, precision, depth = 3.0, 1e-6, 1e-9

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        measure: Callable[[HostArray], Point],
        scale: Callable[[], float],
        start: HostArray,
    ) -> None:
        super().__init__(problem)
        self._solver, self._measure, self._scale, self._start = solver, measure, scale, start
        self._points: dict[float, Point] = {}
        self._recent: dict[float, tuple[HostArray, bool]] = {}

    @cached_property
    def scale(self) -> float:
        return self._scale()

    def solve(self, damp: float) -> tuple[HostArray, bool]:
        if damp not in self._recent:
            nearest = min(self._recent, key=lambda other: abs(other - damp) / (other + damp), default=None)
            self._recent[damp] = self._solver(damp, self._start if nearest is None else self._recent[nearest][0])
            self._points[damp] = self._measure(self._recent[damp][0])
            if len(self._recent) > 3:
                del self._recent[next(iter(self._recent))]
        return self._recent[damp]

    def point(self, damp: float) -> Point:
        if damp not in self._points:
            self.starved |= not self.solve(damp)[1]
        return self._points[damp]

    def known_dampings(self) -> HostArray:
        return np.array(sorted(self._points))


def trace_probes(problem: Problem) -> HostArray:
    """Columns whose quadratic forms have the trace as their mean: random signs, or for few data the unit vectors.

    Data of no weight are left out, so that they count for no freedom.
    """
    count = len(problem.b)
    if count <= _EXACT_PROBES:
        probes = np.eye(count) * count**0.5
    else:
        probes = np.random.default_rng(problem.seed).choice([-1.0, 1.0], (count, PROBES))
    return (probes * (problem.row_weights > 0)[:, None]).astype(problem.b.dtype)
