"""The rules that choose a damping."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xinv._core import interruption
from xinv._core.checks import one_of, real_number
from xinv._minimise.path import Path
from xinv._objective.problem import Problem

RULES = {"chi2": "chi-square", "lcurve": "the L-curve's corner", "gcv": "generalised cross-validation"}

_TOP = 100.0
_DOMINANT = -1.9  # The roughness falls with a slope of -2 once the damping exceeds every singular value.
_LOOK_AHEAD = 2.0  # On a costly path, a minimum stands once the search has gone this far below it.
_HOPE_DECADES = 3.0
_SHARP = 1.0  # A corner of this curvature counts even if the curve's end, which is a mere point, bends more.
_FLAT = 1e-7

_ALREADY_FITS = (
    "the reference, or what the prior leaves free, already fits the data, with a reduced chi-square of {:.3g}; "
    "the errors may be too large"
)
_CANNOT_FIT = (
    "chi-square cannot be brought down to N: its reduced value stays near {:.3g}; "
    "raise sigma, refine the model, try a robust misfit, or use damp='gcv'"
)
_UNSETTLED = "the solves are too rough for chi-square to rise steadily with the damping; lower rtol, or raise maxiter"


class Choice(NamedTuple):
    """A damping, and if the rule had no answer, why."""

    damp: float
    trouble: str | None = None
    fits_anyway: bool = False
    """Whether the trouble is that no damping is too heavy."""


def checked_damp(damp: Any, problem: Problem, rules: tuple[str, ...] = tuple(RULES)) -> float | str:
    """A number, or the name of a rule that the problem allows."""
    if damp is None:
        damp = "chi2" if problem.weighting.stated or "gcv" not in rules else "gcv"
    problem.context.require_alike(damp=damp)
    if not isinstance(damp, str):
        return real_number(damp, "damp")
    if one_of(damp, "damp, if it is no number,", rules) == "chi2" and not problem.weighting.stated:
        raise ValueError("damp='chi2' needs the errors of the data; give sigma, or another damp")
    return damp


def choose(path: Path, damp: float | str, freedom: Callable[[float], float]) -> Choice:
    """The damping that a number or a rule stands for."""
    if not isinstance(damp, str):
        return Choice(damp)
    if damp == "chi2":
        return match_misfit(path, path.problem.aim * path.problem.census[1])
    return corner(path) if damp == "lcurve" else cross_validate(path, freedom)


def match_misfit(path: Path, target: float) -> Choice:
    """The largest damping whose misfit meets the target: Occam's smoothest model that fits."""

    def excess(damp: float) -> float:
        found = (path.point(damp, target).misfit / target) ** 2 - 1
        return 0.0 if abs(found) < path.close_enough else found

    stride = max(path.stride, 1.5)
    low = high = path.scale
    while excess(high) <= 0:
        if path.close_enough and not excess(high):
            return Choice(high)
        is_flat = path.saturates and low < high and abs(excess(high) - excess(low)) <= 1e-3 * (1 + excess(high))
        if high > path.span[1] * path.scale or path.cut_short or (is_flat and _has_vanished(path, low, high, target)):
            return Choice(high, _ALREADY_FITS.format(1 + excess(high)), fits_anyway=True)
        low, high = high, high * stride**2
    visited = [(low, excess(low))]
    while visited[-1][1] > 0:
        if low < path.span[0] * path.scale or path.cut_short or (path.costly and _hopeless(visited, stride)):
            least = 1 + visited[-1][1]
            damp = next(damp for damp, value in visited if 1 + value <= 1.001 * least)
            return Choice(damp, _CANNOT_FIT.format(least))
        low, high = low / stride, low
        visited.append((low, excess(low)))
    for _ in range(2):  # The second search sees the curve as accurate as the model will be.
        if interruption.obeyed():
            return Choice(low)
        if excess(low) * excess(high) > 0:
            low, high = low / stride, high * stride
        if excess(low) * excess(high) > 0:
            return Choice(min(low, high, key=lambda damp: abs(excess(damp))), _UNSETTLED)
        damp = _root(excess, low, high, path.precision)
        path.settle(damp)
        if abs(excess(damp)) <= path.precision:
            break
    return Choice(damp)


def _root(function: Callable[[float], float], low: float, high: float, precision: float) -> float:
    """On a logarithmic scale, whose rounding must not turn the two ends into dampings that need new solves."""
    from scipy.optimize import brentq

    ends = {math.log(low): low, math.log(high): high}
    found = brentq(lambda t: function(ends.get(t) or math.exp(t)), math.log(low), math.log(high), xtol=precision)
    return ends.get(found) or math.exp(found)


def _has_vanished(path: Path, low: float, high: float, target: float) -> bool:
    """Too light a damping leaves the misfit flat too, but not the roughness."""
    return path.point(high, target).roughness <= 0.5 * path.point(low, target).roughness


def _hopeless(visited: list[tuple[float, float]], stride: float) -> bool:
    """Whether the misfit falls ever more slowly, and at its present pace would need many decades more."""
    span = math.ceil(math.log(10, stride) / 2)
    if len(visited) <= 2 * span:
        return False
    earlier, later = -np.diff([visited[-1 - back * span][1] for back in (2, 1, 0)])
    return bool(later <= earlier and 2 * _HOPE_DECADES * later < visited[-1][1])


def curvature(path: Path, damp: float) -> float:
    """Of log roughness against log misfit; positive at a corner."""
    misfit, roughness = path.point(damp)
    if not misfit or not roughness:
        return 0.0
    q, e = (damp * roughness / misfit) ** 2, min(path.sensitivity(damp), -1e-300)
    return 2 * q * (1 + e + q * e) / (-e * math.hypot(1, q) ** 3)


def corner(path: Path) -> Choice:
    """The L-curve's point of greatest curvature."""

    def upright(best: float, damp: float) -> bool:
        misfit, roughness = path.point(damp)
        return curvature(path, best) > 0 and damp * roughness < 0.5 * misfit

    damp, edge = _minimise(path, lambda damp: -curvature(path, damp), upright, clear=-_SHARP)
    if edge or curvature(path, damp) <= 0:
        return Choice(damp, "the L-curve has no corner, as when a problem is well-conditioned; give sigma, or damp")
    return Choice(damp)


def cross_validate(path: Path, freedom: Callable[[float], float]) -> Choice:
    """The minimum of ``chi2 / (N - trace R)^2``."""
    count = path.problem.census[0]

    def score(damp: float) -> float:
        left = freedom(damp)
        return 2 * math.log(max(path.point(damp).misfit / left, 1e-300)) if left > 1e-6 else math.inf

    def resolved_more(best: float, damp: float) -> bool:
        # In a gap of the spectrum the score rises a little too, but nothing more is resolved.
        return bool(count - freedom(damp) > 1.1 * (count - freedom(best)) + 2)

    damp, edge = _minimise(path, score, resolved_more)
    if edge == "upper":
        return Choice(
            damp, "cross-validation is best with no model at all, so the data look like noise; give sigma, or damp"
        )
    if edge:
        return Choice(damp, "cross-validation is best at the least damping, so it sees no noise; give sigma, or damp")
    return Choice(damp)


def _minimise(
    path: Path, score: Callable[[float], float], past: Callable[[float, float], bool], clear: float = -math.inf
) -> tuple[float, str | None]:
    """Walk down from heavy damping. Returns the best, and the edge of the range if that is no better than there.

    A local minimum below ``clear`` beats the lower edge in any case.
    """
    from scipy.optimize import minimize_scalar

    dampings, scores, damp = [], [], _TOP * path.scale
    while damp < path.span[1] * path.scale / 10 and path.sensitivity(damp) > _DOMINANT and not path.cut_short:
        damp *= 10
    while damp >= path.span[0] * path.scale and not path.cut_short and math.isfinite(value := score(damp)):
        dampings.append(damp)
        scores.append(value)
        best = int(np.argmin(scores))
        if path.costly and best > 0 and damp * _LOOK_AHEAD <= dampings[best] and past(dampings[best], damp):
            break
        if damp < path.scale and abs(path.sensitivity(damp)) < _FLAT and path.costly:
            break  # The damping is below every singular value that matters.
        damp /= path.stride
    if not scores:
        return damp, "upper"
    dips = [i for i in range(1, len(scores) - 1) if scores[i] < min(scores[i - 1], scores[i + 1] - 1e-6, clear)]
    if dips and scores[-1] <= min(scores[i] for i in dips):
        del scores[dips[-1] + 2 :], dampings[dips[-1] + 2 :]
    best = int(np.argmin(scores))
    margin = 1e-6 * max(abs(scores[best]), 1)
    if scores[0] <= scores[best] + margin:
        return dampings[0], "upper"
    if scores[-1] <= scores[best] + margin:
        return next(
            damp for damp, value in zip(dampings, scores, strict=True) if value <= scores[best] + margin
        ), "lower"
    path.settle(dampings[best])
    limits = np.log([dampings[best + 1], dampings[best - 1]]) - math.log(dampings[best])
    tolerance = {"xatol": path.precision**0.5 * (1e-3 if path.precision < 1e-8 else 10)}
    found = minimize_scalar(lambda t: score(dampings[best] * math.exp(t)), bounds=limits, options=tolerance)
    return dampings[best] * math.exp(found.x), None
