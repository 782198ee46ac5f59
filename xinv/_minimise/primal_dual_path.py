"""The damping path of the primal-dual method."""

from xinv._core.protocols import Vector
from xinv._minimise.centring import centred
from xinv._minimise.first_picture import first_picture
from xinv._minimise.path import ROUGH_TOLERANCE, Solution, WarmStartedPath
from xinv._minimise.primal_dual import PrimalDual
from xinv._objective.objective import Objective, Point

_CHI2_OVER_OBJECTIVE = 20.0  # The accuracy of chi-square, over that of the objective.
_CHI2_WHERE_SMALL = 1e-5
_NEAR_TARGET = 0.02  # Further from its target than this share, a rough misfit tells a search all that it needs.


class PrimalDualPath(WarmStartedPath):
    """A search needs only rough solves until it is near its target."""

    stride = 2.0
    span = 1e-7, 1e6
    saturates = True
    minimiser: PrimalDual

    def __init__(self, objective: Objective, start: Vector | None, kind: type[PrimalDual]) -> None:
        start = first_picture(objective) if start is None else start
        self._centred = centred(objective)
        if self._centred is not None and start is not None:
            start = (objective.penalty.unknowns(start) - self._centred.centre) / self._centred.ratio
        minimiser = kind(objective if self._centred is None else self._centred.objective)
        super().__init__(objective, minimiser, objective.penalty.first_iterate(start))
        of_large = min(_CHI2_OVER_OBJECTIVE * minimiser.accuracy(0.0), _NEAR_TARGET)
        self.precision = self.close_enough = _CHI2_WHERE_SMALL if minimiser.is_small else of_large

    @property
    def scale(self) -> float:
        return self.minimiser.scale

    def solve(self, damp: float, tolerance: float = 0.0, start: Vector | None = None) -> Solution:
        solution = super().solve(damp, tolerance, start)
        if self._centred is None:
            return solution
        unknowns = self._centred.centre + self._centred.ratio * self.objective.penalty.unknowns(solution.x)
        return solution._replace(x=unknowns)

    def point(self, damp: float, target: float | None = None) -> Point:
        point = self.known_point(damp) or self.solve(damp, ROUGH_TOLERANCE if target else 0.0).point
        if self.minimiser.is_small or not target or abs(point.misfit / target - 1) < _NEAR_TARGET:
            return super().point(damp, target)
        return point

    def residual_dof(self, damp: float) -> float | None:
        """N less one for each nonzero. That holds only for least squares under a single plain l1 norm."""
        objective = self.objective
        penalty = objective.composite_penalty
        terms = [*penalty.cell_terms, *penalty.terms]
        has_plain_norm = len(terms) == 1 and terms[0].function.is_norm and terms[0].function.parts == 1
        is_alone = not penalty.squares and objective.loss.is_quadratic and objective.bounds is None
        if not (has_plain_norm and is_alone and damp in self.minimiser.zeros):
            return None
        return self.problem.census.used - terms[0].K.shape[0] + self.minimiser.zeros[damp]
