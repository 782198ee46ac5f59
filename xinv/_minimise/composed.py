"""Damping paths whose every solve is made of the solves of other objectives."""

import math
from collections.abc import Callable

from xinv._core.protocols import Vector
from xinv._minimise.path import WarmStartedPath
from xinv._minimise.solutions import Solutions
from xinv._objective.objective import Objective, Point

SolutionsOf = Callable[[Objective, Vector | None], Solutions]
"""Chooses the method for an objective, given any start."""

_SPACING = 1.05  # The factor between neighbouring dampings. The error of a difference is then below 0.1%.


class ComposedPath(WarmStartedPath):
    """No one Hessian belongs to it, so the slope and the curvature of its curve come from differences."""

    def sensitivity(self, damp: float) -> float:
        slopes, _ = self._derivatives(damp)
        return slopes.roughness

    def curvature(self, damp: float) -> float:
        slopes, bends = self._derivatives(damp)
        turn = slopes.misfit * bends.roughness - bends.misfit * slopes.roughness
        return turn / (math.hypot(*slopes) ** 3 or math.inf)

    def _derivatives(self, damp: float) -> tuple[Point, Point]:
        """The first and second derivatives of the logarithms of misfit and roughness, in that of the damping."""
        points = [self.point(other) for other in (damp / _SPACING, damp, damp * _SPACING)]
        if not all(point.misfit and point.roughness for point in points):  # As under infinite damping.
            return Point(0.0, -2.0), Point(0.0, 0.0)
        step = math.log(_SPACING)
        logs = [list(map(math.log, values)) for values in zip(*points, strict=True)]
        slopes = [(above - below) / (2 * step) for below, _, above in logs]
        bends = [(below - 2 * here + above) / step**2 for below, here, above in logs]
        return Point(*slopes), Point(*bends)
