"""The damping path from one decomposition of a Gram matrix."""

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from xinv._core.protocols import HostArray
from xinv._core.result import Status
from xinv._minimise.gram import Modes, shorter_side
from xinv._minimise.path import Path, Solution
from xinv._objective import optimality
from xinv._objective.objective import Objective, Point
from xinv._objective.trace import Spectrum

_SIX_DIGITS = 5e5  # In units of eps, and of the greatest eigenvalue. A weight of this size keeps so many of the curve.
_MOST_ROUNDS = 6
_SETTLED = 0.01  # Of the tolerance, for the next step over the model.
_AGREEMENT = 1e-5  # Between the misfit of a solution and that of the curve.
_MARGIN = 2.0  # A search may go one stride beyond its span.
_NEAR_THE_EDGE = 5.0  # A rule that picks less than this times the least damping may have wanted less still.


class _Curve(NamedTuple):
    """All that the points need. The misfit is known at one weight, and elsewhere by how much it differs from that."""

    modes: Modes
    powers: HostArray
    least_weight: float
    """Below it, eigenvalues that rounding has spoilt would count."""
    anchor: float
    squared_misfit_at_anchor: float


class GramPath(Path):
    """Where the Gram matrix has lost too many digits, it raises `LinAlgError`, and another route must take over."""

    stride = 10 ** (1 / 8)
    precision = 1e-10
    has_free_points = True

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self.side = shorter_side(objective)

    @property
    def scale(self) -> float:
        modes = self._curve.modes
        if (modes.of_prior != 1).any():
            return self.objective.balanced_damp()
        return self.objective.damp_unit() * float(modes.of_data.max() or 1.0) ** 0.5

    @property
    def span(self) -> tuple[float, float]:  # type: ignore[override]
        return max(_MARGIN * self._least_damp / self.scale, 1e-14), 1e9

    @property
    def is_costly(self) -> bool:
        return False

    @property
    def has_curve(self) -> bool:
        """Whether the decomposition has been made."""
        return "_curve" in vars(self)

    def can_tell(self, damp: float) -> bool:
        """Whether the curve is accurate at this damping, and for some way below."""
        return damp >= _NEAR_THE_EDGE * self._least_damp

    @cached_property
    def spectrum(self) -> Spectrum:
        _, of_data, of_prior = self._curve.modes
        values = np.sqrt(np.divide(of_data, of_prior, out=np.full(len(of_data), np.inf), where=of_prior > 0))
        values[: self.side.free_count] = np.inf
        return Spectrum(values[values > 0], self._curve.least_weight)

    def point(self, damp: float, target: float | None = None) -> Point:
        (_, of_data, of_prior), powers, _, anchor, squared_misfit = self._curve
        weight = self.objective.weight(damp)
        here = of_data + weight * of_prior
        there = of_data + anchor * of_prior
        lost = of_prior * (weight / here + anchor / there)
        squared_misfit += (weight - anchor) * np.sum(powers * of_prior * lost / (here * there))
        return self.objective.point(math.sqrt(max(squared_misfit, 0.0)), float(np.sum(powers * of_prior / here**2)))

    def settle(self, damp: float) -> None:
        """Its points are as accurate as they will be."""

    def sensitivity(self, damp: float) -> float:
        _, of_data, of_prior = self._curve.modes
        weight = self.objective.weight(damp)
        here = of_data + weight * of_prior
        penalties = self._curve.powers * of_prior / here**2
        return float(-2 * weight * (penalties @ (of_prior / here)) / penalties.sum()) if penalties.any() else -2.0

    def known_dampings(self) -> list[float]:
        _, of_data, of_prior = self._curve.modes
        values = np.sqrt(of_data[of_prior > 0] / of_prior[of_prior > 0])[self.side.free_count :]
        if not values.any():
            return []
        unit = self.objective.damp_unit()
        dampings = unit * values.max() * self.stride ** np.arange(8.0, -100, -1)
        return dampings[dampings >= max(self._least_damp, unit * values.min() / 10)].tolist()

    def solve(self, damp: float) -> Solution:
        side = self.side
        space = self.problem.A.domain
        rtol = self.problem.context.rtol
        weight = self.objective.weight(damp)
        y = side.step(weight, side.right)
        earlier = math.inf
        for _ in range(_MOST_ROUNDS):
            x = side.iterate(y)
            self.problem.report(partial(self.objective.penalty.unknowns, x))
            check = optimality.check(self.objective, x, weight, rtol)
            step = side.step(weight, side.residual(y, weight, check))
            change = space.ops.sqrt(abs(space.ops.div(space.sum(side.size(step)), space.sum(side.size(y)))))
            change, over_tolerance, rounding_ratio, *norms = space.numbers(
                change, check.over_tolerance, check.rounding_ratio, *check.norms
            )
            has_stalled = not change < earlier / 4
            if max(over_tolerance, rounding_ratio) <= 1 and change <= rtol * (1.0 if has_stalled else _SETTLED):
                return Solution(x, Status.CONVERGED, self._confirmed(damp, self.objective.point(*norms)), "gram")
            if has_stalled:
                break
            earlier = change
            y = y + step
        raise np.linalg.LinAlgError("the steps from the Gram matrix do not settle")

    def _confirmed(self, damp: float, point: Point) -> Point:
        is_on_curve = self.has_curve and self.can_tell(damp)
        if is_on_curve and not math.isclose(point.misfit, self.point(damp).misfit, rel_tol=_AGREEMENT):
            raise np.linalg.LinAlgError("the curve has lost its digits")
        return point

    @property
    def _least_damp(self) -> float:
        return self.objective.damp_unit() * math.sqrt(self._curve.least_weight)

    @cached_property
    def _curve(self) -> _Curve:
        modes = self.side.pencil.modes
        floor = _SIX_DIGITS * self.problem.A.domain.eps * modes.of_data.max()
        if not floor > 0 or not modes.of_prior.any():
            raise np.linalg.LinAlgError("the data or the prior have no say")
        anchor = float(floor / modes.of_prior.max())
        is_well_conditioned = modes.of_data.min() > floor
        return _Curve(
            modes, self.side.powers(), 0.0 if is_well_conditioned else anchor, anchor, self.side.squared_misfit(anchor)
        )
