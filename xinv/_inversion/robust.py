"""Robust misfits and bounds: fits that are a sequence of weighted least-squares problems."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xinv._core import interruption
from xinv._core.checks import real_number
from xinv._core.protocols import HostArray
from xinv._inversion.bounded import solve_within
from xinv._inversion.krylov_path import path_of
from xinv._inversion.linear import Linear
from xinv._inversion.path import Point
from xinv._inversion.problem import Problem, length
from xinv._inversion.stacked import Stacked

_MOST_ROUNDS = 1000
_INNER_GAIN, _STILL = 0.1, 100.0
_LONGEST_STEP = 64.0
_NEAR_L1, _SMALL_MODEL = 1.1, 100
_CLIP = 2.0
_CLIPPED_SQUARE = 0.920537  # The mean of min(z^2, _CLIP^2) for a standard normal z.


@dataclass(frozen=True)
class Misfit:
    """``sum |r|^p``, made quadratic below a knee: Huber's is ``r^2`` up to it, and ``2 knee |r| - knee^2`` beyond."""

    p: float
    huber: float | None = None

    @staticmethod
    def checked(misfit: Any, huber: Any) -> "Misfit":
        if isinstance(misfit, str):
            if misfit == "huber":
                if not (knee := real_number(huber, "huber")):
                    raise ValueError("huber must be positive")
                return Misfit(1.0, knee)
            misfit = {"l1": 1.0, "l2": 2.0}.get(misfit, misfit)
        if isinstance(misfit, str) or not 1 <= real_number(misfit, "misfit") <= 2:
            raise ValueError(f"misfit must be 'l2', 'l1', 'huber', or a number p from 1 to 2, not {misfit!r}")
        return Misfit(float(misfit))

    def weights(self, residuals: HostArray, knee: float) -> HostArray:
        """The w for which ``sum w |r|^2`` has this misfit's gradient. Rows are scaled by its root."""
        sizes = np.maximum(np.abs(residuals), knee)
        return knee / sizes if self.huber else self.p / 2 * sizes ** (self.p - 2)

    def __str__(self) -> str:
        if self.huber:
            return f"Huber misfit at {self.huber:g}"
        return "least squares" if self.p == 2 else f"l{self.p:g} misfit"


def robust_spread(residuals: HostArray) -> float:
    """The standard deviation that the median size suggests."""
    return float(1.4826 * np.median(np.abs(residuals)))


class Reweighting:
    """Solves at one damping, with any misfit and bounds. ``spread`` is the unit of Huber's knee."""

    def __init__(self, problem: Problem, misfit: Misfit) -> None:
        self.problem, self.misfit, self._bounds, self.spread = problem, misfit, problem.unknown_bounds(), 1.0
        self.stacked = Stacked(problem) if problem.prior._has_penalty or self._bounds is not None else None
        self._roughness = 0.0

    def plain(self, x: HostArray) -> HostArray:
        """The residuals in units of their errors, without the weights of groups; 0 for data that are left out."""
        weights = self.problem.row_weights
        return self.problem.residual(x) / np.where(weights > 0, weights, 1.0)

    def weights(self, x: HostArray) -> HostArray:
        """The final weight of each datum."""
        residuals = self.plain(x)
        return self.misfit.weights(residuals, self._least_knee(residuals))

    def linearised(self, x: HostArray) -> Problem:
        """A least-squares problem like this one near x. The knee is raised, since l1's weights have no limit."""
        residuals = self.plain(x)
        knee = max(self._least_knee(residuals), 0 if self.misfit.huber else robust_spread(residuals) / 2)
        return self.problem.reweighted(np.sqrt(self.misfit.weights(residuals, knee)))

    def for_appraisal(self, damp: float, x: HostArray) -> Linear:
        """The least-squares problem without bounds that stands in for this one."""
        assumes, active = [], 0
        if self.misfit.p < 2:
            assumes.append(f"the final weights of the {self.misfit} are taken as fixed, as if they were the errors")
        if self._bounds is not None:
            active = int(np.count_nonzero(np.isclose(x, self._bounds, 100 * self.problem.eps, 0)))
            assumes.append(f"the bounds are ignored, and {active} parameters lie on one")
        problem = self.problem
        if self.misfit.p < 2:
            problem = self.linearised(x)
        return Linear(problem, damp, "; ".join(assumes), active > 0 or (self.misfit.p < 2 and not self.misfit.huber))

    def measure(self, x: HostArray) -> Point:
        """Under a robust misfit, chi-square is taken with large residuals clipped, and scaled to keep its mean."""
        sizes = np.abs(self.plain(x))
        if self.misfit.p < 2:
            sizes = np.minimum(sizes, _CLIP * self.spread) / _CLIPPED_SQUARE**0.5
        return Point(
            length(self.problem.row_weights * sizes), self.stacked.roughness(x) if self.stacked else self._roughness
        )

    def balance(self) -> float:
        return self.stacked.balance() if self.stacked else path_of(self.problem, self.problem.zeros()).scale

    def solve(self, damp: float, x: HostArray) -> tuple[HostArray, bool]:
        problem, misfit = self.problem, self.misfit
        if misfit.p == 2:
            return self._weighted(damp, None, x, problem.rtol)
        x = x if self._bounds is None else np.clip(x, *self._bounds)
        residuals = self.plain(x)
        least = self._least_knee(residuals)
        # Near l1 the weights are unbounded, so the knee comes down gradually.
        knee, aim, tolerance = least if misfit.huber else max(robust_spread(residuals), least), 1e-2, self._tolerance()
        last_aim = max(problem.eps, tolerance / 100)
        for _ in range(min(problem.maxiter, _MOST_ROUNDS)):
            factors = np.sqrt(misfit.weights(residuals, knee))
            following, converged = self._weighted(damp, factors, x, max(aim, last_aim))
            if interruption.obeyed():
                return following, False
            change = self.plain(following) - residuals
            before = length(problem.row_weights * factors * residuals)
            progress = length(problem.row_weights * factors * change) / before if before else 0.0
            least = self._least_knee(residuals)
            if aim <= last_aim and knee <= 2 * least and progress <= tolerance:
                return following, converged
            stretch = self._stretch(damp, x, following - x, residuals, change, knee)
            x, residuals = x + stretch * (following - x), residuals + stretch * change
            # Once the weights stand still, only the inner solves' own error is left, and restarts would crawl.
            shift = length(problem.row_weights * (np.sqrt(misfit.weights(residuals, knee)) - factors) * residuals)
            needed = _INNER_GAIN * min(progress, _STILL * shift / (before or 1.0))
            aim = aim / 10 if progress <= tolerance else min(aim, max(needed, aim / 10, last_aim))
            knee = min(knee, max(knee / 3, least))
        return x, False

    @property
    def _rough(self) -> bool:
        """Near l1, a large problem's last digits would cost far more than all the others."""
        return not self.misfit.huber and self.misfit.p < _NEAR_L1 and self.problem.A.shape[1] > _SMALL_MODEL

    def _least_knee(self, residuals: HostArray) -> float:
        if self.misfit.huber:
            return self.misfit.huber * self.spread
        rtol, b = max(self.problem.rtol, self.problem.eps), self.problem.b
        return max(rtol * (length(b) or 1.0) / len(b) ** 0.5, self._rough * rtol**0.375 * robust_spread(residuals))

    def _tolerance(self) -> float:
        """On a step's change to the weighted residuals. It must lie well below the root of the knee, or l1 stalls."""
        rtol = max(self.problem.rtol, self.problem.eps)
        if self._rough:
            return rtol**0.375
        return rtol * (10 if self.problem.A.shape[1] <= _SMALL_MODEL else 100)

    def _weighted(self, damp: float, factors: HostArray | None, x: HostArray, rtol: float) -> tuple[HostArray, bool]:
        if self.stacked is None:
            path = path_of(self.problem if factors is None else self.problem.reweighted(factors), x)
            solution = path.solve(damp)
            self._roughness = path.point(damp).roughness
            return solution
        K, b, units = self.stacked.system(damp, factors)
        if self._bounds is None:
            # From the residual, so that a consistent system is not taken as solved at a loose tolerance.
            result = self.problem.lsqr(K, b - self.problem.apply(K, x / units), rtol)
            return x + units * result.x, result.converged
        lower, upper = self._bounds
        y, converged = solve_within(self.problem, K, b, (lower / units, upper / units), x / units, rtol)
        return np.clip(units * y, lower, upper), converged

    def _stretch(
        self, damp: float, x: HostArray, step: HostArray, residuals: HostArray, change: HostArray, knee: float
    ) -> float:
        """A reweighted step falls short, so search further along it. That takes no product with G."""
        from scipy.optimize import brentq

        if self.stacked is None or self._bounds is not None:
            return 1.0
        here, along = (damp * self.problem.apply(self.stacked.L, part, counted=False) for part in (x, step))
        emphasised = self.problem.row_weights**2 * change

        def slope(t: float) -> float:
            moved = residuals + t * change
            return float(
                np.real(
                    np.vdot(emphasised, self.misfit.weights(moved, knee) * moved) + np.vdot(along, here + t * along)
                )
            )

        if slope(1.0) >= 0:
            return 1.0
        return _LONGEST_STEP if slope(_LONGEST_STEP) <= 0 else float(brentq(slope, 1.0, _LONGEST_STEP, xtol=1e-6))
