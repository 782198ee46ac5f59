"""The damping path: what the rules ask of it, and its form where every damping takes a solve of its own."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from xinv._core import interruption
from xinv._core.protocols import Vector
from xinv._core.result import Status
from xinv._objective.hessian import Watch
from xinv._objective.objective import Objective, Point

UNDAMPED = 1e-5
"""As a share of the balance, a damping that is too light to settle what the data leave open."""

ROUGH_TOLERANCE = 1e-4
"""The tolerance of a solve that is only to show a point of the curve."""

_TOLERANCE_SHARE = 1e-3  # Of how far the misfit is from its target. A solve need be no more accurate than that.
_KEPT_SOLUTIONS = 4  # Enough for those on either side of the next damping.


class Solution(NamedTuple):
    """An iterate, which nothing may overwrite, the verdict on it, and the name of the method that found it."""

    x: Vector
    status: Status
    point: Point
    method: str


class Trace(NamedTuple):
    """How the degrees of freedom are shared at one damping."""

    resolved: float
    """``trace R``, less the part that no damping takes away."""
    residual_dof: float
    """``N - trace R``."""
    is_exact: bool


class Minimiser(Protocol):
    """A method for one damping."""

    def solve(self, damp: float, x: Any, tolerance: float, watch: Watch, /) -> Solution:
        """Go on from the iterate x, which is None only if its path was given no start."""


def is_damped(objective: Objective, weight: float) -> bool:
    """Whether this weight on a smooth penalty settles what the data leave open."""
    return weight > (UNDAMPED * objective.smooth_penalty.balance.typical) ** 2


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
    has_free_points = False
    """Whether one run gives the points at all heavier dampings too."""
    saturates = False
    """Whether the model stops changing beyond some damping."""
    is_cut_short = False
    """Whether a solve has failed during this search."""
    on_progress: Callable[[float, int, float], None] | None = None
    """Is told the damping, the further steps, and the share of the way that a solve has come."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.problem = objective.problem

    @property
    @abstractmethod
    def scale(self) -> float:
        """A damping at which the prior and the data weigh about the same."""

    @property
    def is_costly(self) -> bool:
        """Whether a search should rather give up than look everywhere."""
        return True

    @abstractmethod
    def point(self, damp: float, target: float | None = None) -> Point:
        """The point of the curve. Given a target for the misfit, it need only tell how far off that is."""

    def rough_point(self, damp: float) -> Point:
        """The point to a few digits."""
        return self.point(damp)

    @abstractmethod
    def solve(self, damp: float) -> Solution: ...

    @abstractmethod
    def known_dampings(self) -> list[float]:
        """The dampings whose points cost nothing more."""

    def settle(self, damp: float) -> None:
        """Make the points near this damping as accurate as a solve."""
        self.solve(damp)

    def sensitivity(self, damp: float) -> float:
        """``d log roughness / d log damp``, for a quadratic objective."""
        raise NotImplementedError

    def curvature(self, damp: float) -> float:
        """That of log roughness against log misfit, for a quadratic objective. It is positive at a corner."""
        misfit, roughness = self.point(damp)
        if not misfit or not roughness:
            return 0.0
        ratio = (damp * roughness / misfit) ** 2
        slope = min(self.sensitivity(damp), -1e-300)
        return 2 * ratio * (1 + slope + ratio * slope) / (-slope * math.hypot(1, ratio) ** 3)

    def residual_dof(self, damp: float) -> float | None:
        """``N - trace R`` or an estimate of it, if the path can tell that."""
        return None


class _Solved(NamedTuple):
    tolerance: float
    solution: Solution


class WarmStartedPath(Path):
    """Solves at each damping, starting from the nearest solutions that it has."""

    stride = 3.0
    precision = 1e-6
    span = 1e-9, 1e9

    def __init__(self, objective: Objective, minimiser: Minimiser, start: Vector | None) -> None:
        super().__init__(objective)
        self.minimiser = minimiser
        self._start = start
        self._points: dict[float, tuple[float, Point]] = {}
        """For each damping solved, the tolerance and the point."""
        self._recent: dict[float, _Solved] = {}

    @property
    def scale(self) -> float:
        return self.objective.balanced_damp()

    def solve(self, damp: float, tolerance: float = 0.0, start: Vector | None = None) -> Solution:
        tolerance = max(tolerance, self.problem.context.rtol)
        if damp in self._recent and self._recent[damp].tolerance <= tolerance:
            return self._recent[damp].solution

        def watch(steps: int, progress: float) -> bool:
            if self.on_progress is not None:
                self.on_progress(damp, steps, progress)
            return interruption.due()

        solution = self.minimiser.solve(damp, self._guess(damp) if start is None else start, tolerance, watch)
        nearest = {other: self._recent[other] for other in self._by_distance(damp)[: _KEPT_SOLUTIONS - 1]}
        self._recent = nearest | {damp: _Solved(tolerance, solution)}
        self._points[damp] = tolerance, solution.point
        self.is_cut_short |= solution.status is not Status.CONVERGED
        return solution

    def point(self, damp: float, target: float | None = None) -> Point:
        needed = ROUGH_TOLERANCE if target else 0.0
        while True:
            if damp in self._points:
                tolerance, point = self._points[damp]
                needed = _TOLERANCE_SHARE * abs(point.misfit / target - 1) if target else 0.0
                if tolerance <= max(3 * needed, self.problem.context.rtol):  # The margin keeps it from creeping.
                    return point
            self.solve(damp, needed)

    def rough_point(self, damp: float) -> Point:
        return self.known_point(damp) or self.solve(damp, ROUGH_TOLERANCE).point

    def known_point(self, damp: float) -> Point | None:
        return self._points[damp][1] if damp in self._points else None

    def known_dampings(self) -> list[float]:
        return list(self._points)

    def _guess(self, damp: float) -> Vector | None:
        """An iterate between the solutions on either side, or else the nearest."""
        dampings = self._by_distance(damp)
        # Under a loss that is not convex, a solution would depend on the dampings that were tried before it.
        if not dampings or not self.objective.loss.is_convex:
            return self._start
        near = dampings[0]
        far = next((other for other in dampings if (other - damp) * (near - damp) < 0), 0.0)
        x = self._recent[near].solution.x
        if not far or not near:
            return x
        return x + math.log(damp / near) / math.log(far / near) * (self._recent[far].solution.x - x)

    def _by_distance(self, damp: float) -> list[float]:
        return sorted(self._recent, key=lambda other: abs(other - damp) / (other + damp or 1.0))
