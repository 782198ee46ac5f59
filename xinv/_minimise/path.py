"""The damping path: what the rules ask of it, and its form where every damping takes a solve of its own."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

from xinv._core import interruption
from xinv._core.protocols import Vector
from xinv._core.result import Status
from xinv._objective.hessian import Watch
from xinv._objective.objective import Objective, Point

UNDAMPED = 1e-5
"""Of the balance: a damping that is too light to settle what the data leave open."""
ROUGHEST, _ROUGH_SHARE = 1e-4, 1e-3
_KEPT = 4


class Solution(NamedTuple):
    """An iterate, which nothing may overwrite, and the verdict on it."""

    x: Vector
    status: Status
    point: Point


class Minimiser(Protocol):
    """A method for one damping."""

    def solve(self, damp: float, x: Vector, tolerance: float, watch: Watch, /) -> Solution: ...


class Path(ABC):
    """The solutions of one objective at all dampings. An exception at any time leaves what it has found intact."""

    stride: float
    """The factor between the dampings that a search visits."""
    precision: float
    """How closely a search pins the damping down."""
    span: tuple[float, float]
    """The least and the greatest damping worth a look, over `scale`."""
    close_enough = 0.0
    """A search ends once chi-square is within this share of its target."""
    saturates = False
    """Whether the model stops changing beyond some damping."""
    costly = True
    """Whether a search should rather give up than look everywhere."""
    cut_short = False
    """Whether a solve has failed during this search."""
    on_progress: Callable[[float, int, float], None] | None = None
    """Is told the damping, the further steps, and the share of the way that a solve has come."""

    def __init__(self, objective: Objective, scale: float) -> None:
        self.objective, self.problem, self.scale = objective, objective.problem, scale
        """The scale is a damping at which the prior and the data weigh about the same."""

    @abstractmethod
    def point(self, damp: float, target: float | None = None) -> Point:
        """Given a target for the misfit, it need only be accurate enough to tell how far off that is."""

    @abstractmethod
    def solve(self, damp: float) -> Solution: ...

    @abstractmethod
    def known_dampings(self) -> list[float]:
        """Those whose points cost nothing more."""

    def settle(self, damp: float) -> None:
        """Make the points near this damping as accurate as a solve."""
        self.solve(damp)

    def sensitivity(self, damp: float) -> float:
        """``d log roughness / d log damp``, for a quadratic objective."""
        raise NotImplementedError

    def probed_freedom(self, damp: float) -> float:
        """``N - trace R``, for a quadratic objective."""
        raise NotImplementedError


class Solves(Path):
    """Solves at each damping, starting from the nearest that it has."""

    stride, precision, span = 3.0, 1e-6, (1e-9, 1e9)

    def __init__(self, objective: Objective, scale: float, minimiser: Minimiser, start: Vector) -> None:
        super().__init__(objective, scale)
        self.minimiser, self._start = minimiser, start
        self._points: dict[float, tuple[float, Point]] = {}
        self._recent: dict[float, tuple[float, Solution]] = {}

    def solve(self, damp: float, tolerance: float = 0.0, start: Vector | None = None) -> Solution:
        tolerance = max(tolerance, self.problem.context.rtol)
        if damp in self._recent and self._recent[damp][0] <= tolerance:
            return self._recent[damp][1]

        def watch(steps: int, progress: float) -> bool:
            if self.on_progress is not None:
                self.on_progress(damp, steps, progress)
            return interruption.due()

        solution = self.minimiser.solve(damp, self.guess(damp) if start is None else start, tolerance, watch)
        kept = {other: self._recent[other] for other in self._by_distance(damp)[: _KEPT - 1]}
        self._recent, self._points[damp] = kept | {damp: (tolerance, solution)}, (tolerance, solution.point)
        self.cut_short |= solution.status is not Status.CONVERGED
        return solution

    def point(self, damp: float, target: float | None = None) -> Point:
        needed = ROUGHEST if target else 0.0
        while True:
            if damp in self._points:
                tolerance, point = self._points[damp]
                needed = _ROUGH_SHARE * abs(point.misfit / target - 1) if target else 0.0
                if tolerance <= max(3 * needed, self.problem.context.rtol):
                    return point
            self.solve(damp, needed)

    def known_point(self, damp: float) -> Point | None:
        return self._points[damp][1] if damp in self._points else None

    def known_dampings(self) -> list[float]:
        return list(self._points)

    def guess(self, damp: float) -> Vector:
        """Between the solutions on either side, or else the nearest."""
        nearest = self._by_distance(damp)
        if not nearest:
            return self._start
        near, x = nearest[0], self._recent[nearest[0]][1].x
        far = next((other for other in nearest if (other - damp) * (near - damp) < 0), 0.0)
        if not far or not near:
            return x
        return x + math.log(damp / near) / math.log(far / near) * (self._recent[far][1].x - x)

    def _by_distance(self, damp: float) -> list[float]:
        return sorted(self._recent, key=lambda other: abs(other - damp) / (other + damp or 1.0))
