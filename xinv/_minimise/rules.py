"""The rules that choose a damping."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xinv._core import interruption
from xinv._minimise.path import Path
from xinv._objective.problem import Problem

RULES = {
    "evidence": "the evidence",
    "chi2": "chi-square",
    "lcurve": "the L-curve's corner",
    "gcv": "generalised cross-validation",
    "holdout": "holding out data",
}
"""Those that a caller can name, with their words for a summary."""

LINEAR_RULES = ("evidence", "lcurve", "gcv")
"""Those that rest on the fit being linear in the data."""

EXACT = "exact"
"""The rule for data without errors that are to be fitted exactly."""

_FIRST_DAMPING = 100.0  # Of the path's scale, for a search from the side of heavy damping.
_DOMINANT_SLOPE = -1.9  # The roughness falls with a slope of -2 once the damping exceeds every singular value.
_FLAT_SLOPE = 1e-7  # With less, the damping is below every singular value that matters.
_LOOK_AHEAD = 2.0  # On a costly path, a minimum stands once the search has gone this far below it.
_MOST_DECADES_TO_TARGET = 3.0  # A search gives up if, at its present pace, chi-square would need more.
_SHARP_CORNER = 1.0  # A corner of this curvature counts even if the curve's end, which is a mere point, bends more.
_LEAST_STRIDE = 1.5  # For bracketing chi-square. A finer one would only add points that the root finder skips.
_SAME_MISFIT = 1e-3  # Chi-squares that differ by a smaller share count as equal.
_SAME_SCORE = 1e-6
_HEAVY_DAMPING = 100.0  # Times the scale. Next to nothing is resolved there.
_CHANCE = 2.0  # Standard errors of the probes.
_LEAST_DOF = 1e-6  # With less left, cross-validation divides rounding errors.
_EXACT_FIT = 10.0  # Times the tolerance: the share of the data that an exact fit may leave.

_ALREADY_FITS = (
    "the reference, or what the prior leaves free, already fits the data, with a reduced chi-square of {:.3g}; "
    "the errors may be too large"
)
_CANNOT_FIT = (
    "chi-square cannot be brought down to N: its reduced value stays near {:.3g}; "
    "raise sigma, refine the model, try a robust misfit, or leave the damping to the evidence"
)
_UNSETTLED = "the solves are too rough for chi-square to rise steadily with the damping; lower rtol, or raise maxiter"
_NO_CORNER = "the L-curve has no corner, as when a problem is well-conditioned; give sigma, or damp"
_ONLY_NOISE = "cross-validation is best with no model at all, so the data look like noise; give sigma, or damp"
_NO_NOISE = "cross-validation is best at the least damping, so it sees no noise; give sigma, or damp"
_NO_EXACT_FIT = "no positive model was found that fits the data exactly; give sigma"


class Likely(NamedTuple):
    """A damping that the data allow, the standard deviation of the weighted data under it, and its probability."""

    damp: float
    noise: float
    weight: float


class Choice(NamedTuple):
    """A damping, and if the rule had no answer, why."""

    damp: float
    failure: str | None = None
    reference_fits: bool = False
    """Whether the failure is that no damping is too heavy."""
    noise: float = 1.0
    """The standard deviation of the weighted data, as the evidence takes it. Above 1, it has scaled stated errors."""
    likely: tuple[Likely, ...] = ()
    """If the evidence chose, a few dampings that stand for all that the data allow."""


def match_misfit(path: Path, target: float) -> Choice:
    """The largest damping whose misfit meets the target: Occam's smoothest model that fits."""

    def excess(damp: float) -> float:
        """The share by which chi-square lies above its target."""
        share = (path.point(damp, target).misfit / target) ** 2 - 1
        return 0.0 if abs(share) < path.close_enough else share

    stride = max(path.stride, _LEAST_STRIDE)
    low = high = path.scale
    while excess(high) <= 0:
        if path.close_enough and not excess(high):
            return Choice(high)
        is_flat = path.saturates and low < high and abs(excess(high) - excess(low)) <= _SAME_MISFIT * (1 + excess(high))
        # Too light a damping leaves the misfit flat too, but not the roughness.
        has_vanished = is_flat and path.point(high, target).roughness <= path.point(low, target).roughness / 2
        if high > path.span[1] * path.scale or path.is_cut_short or has_vanished:
            return Choice(high, _ALREADY_FITS.format(1 + excess(high)), reference_fits=True)
        low = high
        high *= stride**2

    visited = {low: excess(low)}
    while visited[low] > 0:
        is_hopeless = path.is_costly and _is_hopeless(list(visited.values()), stride)
        if low < path.span[0] * path.scale or path.is_cut_short or is_hopeless:
            least = 1 + visited[low]
            heaviest = next(damp for damp, share in visited.items() if 1 + share <= (1 + _SAME_MISFIT) * least)
            return Choice(heaviest, _CANNOT_FIT.format(least))
        high = low
        low /= stride
        visited[low] = excess(low)
    return _meeting_target(path, excess, low, high, stride)


def _meeting_target(path: Path, excess: Callable[[float], float], low: float, high: float, stride: float) -> Choice:
    """The damping of no excess. A second search sees the curve as accurate as the model will be."""
    for _ in range(2):
        if interruption.obeyed():
            return Choice(low)
        if excess(low) * excess(high) > 0:
            low /= stride
            high *= stride
        if excess(low) * excess(high) > 0:
            return Choice(min(low, high, key=lambda damp: abs(excess(damp))), _UNSETTLED)
        damp = root_between(excess, low, high, path.precision)
        path.settle(damp)
        if abs(excess(damp)) <= path.precision:
            break
    return Choice(damp)


def root_between(function: Callable[[float], float], low: float, high: float, precision: float) -> float:
    """Find a root on a logarithmic scale, whose rounding must not turn the ends into dampings that need new solves."""
    from scipy.optimize import brentq

    ends = {math.log(low): low, math.log(high): high}
    found = brentq(lambda t: function(ends.get(t) or math.exp(t)), math.log(low), math.log(high), xtol=precision)
    return ends.get(found) or math.exp(found)


def _is_hopeless(excesses: list[float], stride: float) -> bool:
    """Whether the misfit falls ever more slowly, and at its present pace would need many decades more."""
    half_decade = math.ceil(math.log(10, stride) / 2)
    if len(excesses) <= 2 * half_decade:
        return False
    earlier_fall, later_fall = -np.diff([excesses[-1 - back * half_decade] for back in (2, 1, 0)])
    return bool(later_fall <= earlier_fall and 2 * _MOST_DECADES_TO_TARGET * later_fall < excesses[-1])


def exact_share(problem: Problem) -> float:
    """The share of the data that a fit may leave, and still count as exact."""
    return _EXACT_FIT * max(problem.context.rtol, problem.context.eps)


def fit_exactly(path: Path) -> Choice:
    """A damping so light that the residuals are at the level of the tolerance."""
    problem = path.problem
    (data_norm,) = problem.A.range.numbers(problem.A.range.norm(problem.b))
    target = exact_share(problem) * problem.data_unit * data_norm
    damp = path.scale
    while path.point(damp).misfit > target and damp > path.span[0] * path.scale and not path.is_cut_short:
        damp /= path.stride
    return Choice(damp, _NO_EXACT_FIT if path.point(damp).misfit > target else None)


def corner(path: Path) -> Choice:
    """The L-curve's point of greatest curvature."""

    def is_past_corner(best: float, damp: float) -> bool:
        """Whether the curve has become upright below a corner."""
        misfit, roughness = path.point(damp)
        return path.curvature(best) > 0 and damp * roughness < misfit / 2

    damp, edge = _least_score(path, lambda damp: -path.curvature(damp), is_past_corner, clear=-_SHARP_CORNER)
    return Choice(damp, _NO_CORNER if edge or path.curvature(damp) <= 0 else None)


def cross_validate(path: Path, residual_dof: Callable[[float], float], *, is_exact: bool) -> Choice:
    """The minimum of ``chi2 / (N - trace R)^2``."""
    count = path.problem.census.used

    def score(damp: float) -> float:
        dof = residual_dof(damp)
        return 2 * math.log(max(path.point(damp).misfit / dof, 1e-300)) if dof > _LEAST_DOF else math.inf

    def resolves_more(best: float, damp: float) -> bool:
        """Whether a tenth more is resolved. In a gap of the spectrum the score rises a little too, but that is not."""
        return bool(count - residual_dof(damp) > 1.1 * (count - residual_dof(best)) + 2)

    damp, edge = _least_score(path, score, resolves_more)
    if edge is None and not is_exact:
        # Probes err in what is resolved by about the root of its half. A gain within that is theirs.
        heavy = _HEAVY_DAMPING * max(damp, path.scale)
        dof = residual_dof(damp)
        error = 2 * math.sqrt(max(residual_dof(heavy) - dof, 0.0) / 2) / dof
        if score(heavy) - score(damp) < _CHANCE * error:
            damp, edge = heavy, "upper"
    return Choice(damp, {"upper": _ONLY_NOISE, "lower": _NO_NOISE, None: None}[edge])


def _least_score(
    path: Path, score: Callable[[float], float], is_past: Callable[[float, float], bool], clear: float = -math.inf
) -> tuple[float, str | None]:
    """The damping of least score, and the edge of the range if that is no better than there.

    A local minimum below ``clear`` beats the lower edge in any case.
    """
    dampings, scores = _walk_down(path, score, is_past)
    if not scores:
        return dampings[0], "upper"
    inner = range(1, len(scores) - 1)
    dips = [i for i in inner if scores[i] < min(scores[i - 1], scores[i + 1] - _SAME_SCORE, clear)]
    if dips and scores[-1] <= min(scores[i] for i in dips):
        del scores[dips[-1] + 2 :]
    best = int(np.argmin(scores))
    as_good = scores[best] + _SAME_SCORE * max(abs(scores[best]), 1)
    if scores[0] <= as_good:
        return dampings[0], "upper"
    if scores[-1] <= as_good:
        return next(damp for damp, value in zip(dampings, scores, strict=False) if value <= as_good), "lower"
    return _refined(path, score, *dampings[best - 1 : best + 2]), None


def _walk_down(
    path: Path, score: Callable[[float], float], is_past: Callable[[float, float], bool]
) -> tuple[list[float], list[float]]:
    """Falling dampings and their scores. There may be one more damping, at which the walk ended."""
    damp = _FIRST_DAMPING * path.scale
    while damp < path.span[1] * path.scale / 10 and path.sensitivity(damp) > _DOMINANT_SLOPE and not path.is_cut_short:
        damp *= 10
    dampings = [damp]
    scores = []
    while damp >= path.span[0] * path.scale and not path.is_cut_short:
        value = score(damp)
        if not math.isfinite(value):
            break
        scores.append(value)
        best = dampings[int(np.argmin(scores))]
        if path.is_costly and best < dampings[0] and damp * _LOOK_AHEAD <= best and is_past(best, damp):
            break
        if damp < path.scale and abs(path.sensitivity(damp)) < _FLAT_SLOPE and path.is_costly:
            break
        damp /= path.stride
        dampings.append(damp)
    return dampings, scores


def _refined(path: Path, score: Callable[[float], float], above: float, best: float, below: float) -> float:
    """The minimum between two dampings. A score is flat there, so it is found to about the root of the precision."""
    from scipy.optimize import minimize_scalar

    path.settle(best)
    are_points_free = path.precision < 1e-8
    tolerance = path.precision**0.5 * (1e-3 if are_points_free else 10)
    limits = np.log([below, above]) - math.log(best)
    found = minimize_scalar(lambda t: score(best * math.exp(t)), bounds=limits, options={"xatol": tolerance})
    return best * math.exp(found.x)
