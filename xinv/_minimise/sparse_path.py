"""The damping path of an objective with an l1 penalty."""

from collections.abc import Callable

from xinv._core.protocols import Vector
from xinv._minimise.path import ROUGHEST, Solves
from xinv._minimise.primal_dual import PrimalDual
from xinv._objective.objective import Objective, Point
from xinv._objective.sparsity import Sparsity

_CLOSE = 20.0  # Times the accuracy of the objective, for that of chi-square.


class SparsePath(Solves):
    """A search needs only rough solves until it is near its target."""

    stride, span, saturates = 2.0, (1e-7, 1e6), True
    minimiser: PrimalDual

    def __init__(self, objective: Objective, start: Vector) -> None:
        minimiser = PrimalDual(objective)
        super().__init__(objective, minimiser.scale, minimiser, start)
        self.precision = self.close_enough = 1e-5 if minimiser.is_small else min(_CLOSE * minimiser.accuracy(0.0), 0.02)

    def point(self, damp: float, target: float | None = None) -> Point:
        point = self.known_point(damp) or self.solve(damp, ROUGHEST if target else 0.0).point
        return (
            super().point(damp, target)
            if self.minimiser.is_small or not target or abs(point.misfit / target - 1) < 0.02
            else point
        )

    def freedom_at(self, damp: float) -> Callable[[], float] | None:
        """N less one for each nonzero. That counts only for least squares under a single plain l1 term."""
        objective, penalty = self.objective, self.objective.penalty
        assert isinstance(penalty, Sparsity)
        sizes = [self.problem.size] * bool(penalty.cells) + [term.D.shape[0] for term in penalty.norms]
        is_plain = len(sizes) == 1 and all(term.parts == 1 for term in penalty.norms) and not penalty.squares
        if not (is_plain and objective.misfit.is_quadratic and objective.box is None and damp in self.minimiser.zeros):
            return None
        left = self.problem.census[0] - sizes[0] + self.minimiser.zeros[damp]
        return lambda: left
