"""The damping under which the data are most probable: the evidence, or marginal likelihood.

Let the weighted data have the variance v, and ``L (m - reference)`` the variance ``v / damp^2``. With J the least
objective, and k the dimension of L's null space, minus twice the logarithm of the evidence is::

    cost = J / v + (N - k) log v + log det H - rank(L) log damp^2

Its slope in ``log damp^2`` is ``damp^2 |L (m - reference)|^2 / v - (trace R - k)``. So no determinant is needed: the
cost is the integral of that slope. Where v is not known, the best is ``J / (N - k)``.
"""

import math
from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

import numpy as np

from xinv._core.protocols import HostArray
from xinv._minimise.path import Path, Trace
from xinv._minimise.rules import Choice, Likely, exact_share, root_between
from xinv._objective.problem import Problem

_CLEAR_RISE = 25.0  # Of the cost. A search on a costly path looks no further for a better minimum.
_HOPELESS_RISE = 100.0  # The same where a look costs nothing.
_SIGNIFICANT = 9.0  # What larger errors must take off the cost, before stated ones are scaled: three deviations.
_FAR_LARGER = 4.0  # Times the stated errors.
_AS_GOOD = 1.0  # Costs that differ by less are within one standard deviation of each other.
_NOTHING = 1e-2  # Of a parameter or of a degree of freedom. With less left, the curve has ended.
_WELL_DETERMINED = 30.0  # Resolved parameters. With so many, the damping is known to about an eighth.
_LEAST_STRIDE = 1.15
_OVERSHOOT = 1.4  # Of MacKay's step, which falls short of the root.
_ROUGH_PRECISION = 0.05  # Of the damping and the imbalance, where each look takes a solve and the trace is only probed.
_ENOUGH_FOR_ONE_PROBE = 100.0  # Resolved parameters. One probe then errs by a seventh at most, and the damping by less.
_DECISIVE = 18.0  # One probe's imbalance has a variance of about 2 over what is resolved. This is three deviations.
_MOST_LOOKS = 400

# The three-point Gauss-Hermite rule, as quantiles of the damping's distribution and their weights.
_QUANTILES = 0.0416, 0.5, 0.9584
_WEIGHTS = 1 / 6, 2 / 3, 1 / 6

_NO_SAY = "the prior leaves free all that the data see, so they say nothing of its strength; give damp"
_CONFOUNDED = "the data cannot tell noise from model, as every damping makes them equally probable; give sigma, or damp"
_CUT_SHORT = "a solve did not converge before the evidence had reached its peak; raise maxiter, or give damp"


TraceAt = Callable[[float, bool], Trace]
"""Takes a damping, and whether a single probe will do."""


class _Errors(Enum):
    STATED = "as stated"
    AT_LEAST = "as stated, or larger"
    UNKNOWN = "of any size"


class _Look(NamedTuple):
    """The terms of the cost at one damping. The squares are over that of the data's unit, which keeps them in range."""

    chi2: float
    penalty: float
    trace: Trace


def most_probable(path: Path, trace: TraceAt) -> Choice:
    """The damping of greatest evidence. Stated errors are kept, unless larger ones are significantly more probable."""
    looks: dict[float, _Look] = {}
    if not path.problem.weighting.is_stated:
        return _Search(path, trace, looks, _Errors.UNKNOWN).choice()
    search = _Search(path, trace, looks, _Errors.AT_LEAST)
    choice = search.choice()
    if choice.noise == 1:
        return choice
    has_larger_errors = search.has_larger_errors()
    if has_larger_errors and not _calls_data_noise(path.problem, choice, looks[choice.damp]):
        return choice
    as_stated = _Search(path, trace, looks, _Errors.STATED).choice()
    chi2 = looks[as_stated.damp].chi2 * path.problem.data_unit**2
    return choice if has_larger_errors and chi2 > path.problem.census.used else as_stated


def _calls_data_noise(problem: Problem, choice: Choice, look: _Look) -> bool:
    """Whether errors far larger than the stated ones are to explain most of the data.

    That is also what a prior of the wrong kind leads to, as when G roughens and the data are smooth. So it is believed
    only if no model fits the data within the stated errors.
    """
    if choice.noise < _FAR_LARGER:
        return False
    (norm,) = problem.A.range.numbers(problem.A.range.norm(problem.b))
    return look.chi2 > norm**2 / 2


class _Search:
    """The cost under one belief about the errors. Searches share their ``looks``."""

    def __init__(self, path: Path, trace: TraceAt, looks: dict[float, _Look], errors: _Errors) -> None:
        self._path = path
        self._trace = trace
        self._looks = looks
        self._errors = errors
        problem = path.problem
        self._unit = problem.data_unit
        self._stated_variance = self._unit**-2
        self._exact_chi2 = exact_share(problem) ** 2

    def choice(self) -> Choice:
        path = self._path
        first = self._look(path.scale).trace
        self._walk_up()
        self._walk_down()
        if max(look.trace.resolved for look in self._looks.values()) < _NOTHING or not sum(first[:2]):
            return Choice(path.scale, _NO_SAY)
        dampings, costs = self._costs()
        if path.is_cut_short and self._slope(dampings[0]) > 0:
            return Choice(dampings[0], _CUT_SHORT)
        if self._errors is _Errors.UNKNOWN and costs.max() < _AS_GOOD and not self._is_exact(dampings[0]):
            return Choice(path.scale, _CONFOUNDED)
        damp = self._best(dampings, costs)
        return Choice(damp, noise=self._noise(damp), likely=self._likely(damp))

    def has_larger_errors(self) -> bool:
        """Whether every damping is significantly less probable under the stated errors than the best under larger."""
        dampings, costs = self._costs()
        for damp, cost in zip(dampings, costs, strict=True):
            ratio = self._variance(damp) / self._stated_variance
            count = sum(self._looks[damp].trace[:2])
            if cost + count * (ratio - 1 - math.log(ratio)) < _SIGNIFICANT:
                return False
        return True

    def _look(self, damp: float) -> _Look:
        if damp not in self._looks:
            trace = self._trace(damp, True)
            misfit, roughness = self._path.point(damp) if trace.is_exact else self._path.rough_point(damp)
            self._looks[damp] = _Look((misfit / self._unit) ** 2, (damp * roughness / self._unit) ** 2, trace)
            least = min(trace[:2])
            is_in_doubt = least < _ENOUGH_FOR_ONE_PROBE and least * self._imbalance(damp) ** 2 < _DECISIVE
            if not trace.is_exact and is_in_doubt:
                self._looks[damp] = self._looks[damp]._replace(trace=self._trace(damp, False))
        return self._looks[damp]

    def _variance(self, damp: float) -> float:
        """The v of least cost."""
        if self._errors is _Errors.STATED:
            return self._stated_variance
        chi2, penalty, trace = self._look(damp)
        best = (chi2 + penalty) / (trace.resolved + trace.residual_dof or 1.0)
        return max(best, self._stated_variance if self._errors is _Errors.AT_LEAST else 0.0)

    def _noise(self, damp: float) -> float:
        variance = self._variance(damp)
        is_as_stated = self._errors is not _Errors.UNKNOWN and variance == self._stated_variance
        return 1.0 if is_as_stated else self._unit * math.sqrt(variance)

    def _slope(self, damp: float) -> float:
        look = self._look(damp)
        return (look.penalty / self._variance(damp) if look.penalty else 0.0) - look.trace.resolved

    def _imbalance(self, damp: float) -> float:
        """The logarithm of the ratio of the slope's two terms. It has the slope's sign, and is far straighter."""
        resolved = max(self._look(damp).trace.resolved, 1e-300)
        return math.log(max(self._slope(damp) / resolved + 1, 1e-300))

    def _costs(self) -> tuple[list[float], HostArray]:
        """The dampings so far in ascending order, and their costs above the least."""
        dampings = sorted(self._looks)
        slopes = np.array([self._slope(damp) for damp in dampings])
        costs = np.cumsum([0, *(np.diff(np.log(dampings)) * (slopes[1:] + slopes[:-1]))])
        return dampings, costs - costs.min()

    def _stride(self, damp: float) -> float:
        """Where each look takes a solve, MacKay's step keeps the search from going far beyond the root."""
        look = self._look(damp)
        if not self._path.is_costly or look.trace.resolved < _WELL_DETERMINED:
            return self._path.stride
        step = _OVERSHOOT * abs(self._imbalance(damp)) / 2
        return max(math.exp(min(step, math.log(self._path.stride))), _LEAST_STRIDE)

    def _walk_up(self) -> None:
        """Go on until the cost rises for good, or the prior allows nothing any more."""
        path = self._path
        while not path.is_cut_short and len(self._looks) < _MOST_LOOKS:
            damp = max(self._looks)
            resolved = self._look(damp).trace.resolved
            is_plainly_above = self._slope(damp) > 0 and (resolved > _WELL_DETERMINED or self._is_clear(-1))
            if resolved < _NOTHING or damp > path.span[1] * path.scale or (path.is_costly and is_plainly_above):
                return
            self._look(damp * self._stride(damp))

    def _walk_down(self) -> None:
        """Go on until the cost has risen clearly, or the data are fitted as closely as they can be."""
        path = self._path
        while not path.is_cut_short and len(self._looks) < _MOST_LOOKS:
            damp = min(self._looks)
            slope = self._slope(damp)
            is_plainly_below = slope < 0 and self._is_clear(0)
            has_ended = self._errors is _Errors.UNKNOWN and self._look(damp).trace.residual_dof < _NOTHING
            if is_plainly_below or has_ended or self._is_exact(damp) or damp < path.span[0] * path.scale:
                return
            self._look(damp / self._stride(damp))

    def _is_clear(self, end: int) -> bool:
        """Whether the cost at the lightest (0) or the heaviest (-1) damping so far is far above the least."""
        dampings, costs = self._costs()
        if not self._path.is_costly:
            return bool(costs[end] > _HOPELESS_RISE)
        # With so much resolved, a second minimum beyond the first is not worth the solves that it would take to look.
        has_passed_minimum = max(map(self._slope, dampings)) > 0 > self._slope(dampings[0])
        is_sharp = has_passed_minimum and self._look(dampings[end]).trace.resolved > _WELL_DETERMINED
        return is_sharp or bool(costs[end] > _CLEAR_RISE)

    def _is_exact(self, damp: float) -> bool:
        """Whether data without errors are fitted to the tolerance."""
        return self._errors is _Errors.UNKNOWN and self._look(damp).chi2 < self._exact_chi2

    def _best(self, dampings: list[float], costs: HostArray) -> float:
        """The least minimum. Where the cost levels off at an end, the most moderate damping that is as good."""
        slopes = [self._slope(damp) for damp in dampings]
        brackets = [i for i in range(len(dampings) - 1) if slopes[i] < 0 <= slopes[i + 1]]
        best = min(brackets, key=lambda i: min(costs[i : i + 2]), default=None)
        if best is not None and min(costs[best : best + 2]) < _AS_GOOD:
            return self._root(dampings[best], dampings[best + 1])
        as_good = np.flatnonzero(costs < _AS_GOOD)
        return dampings[as_good[0] if costs[-1] < costs[0] else as_good[-1]]

    def _root(self, low: float, high: float) -> float:
        if not self._looks[low].trace.is_exact and not self._path.has_free_points:

            def beyond_noise(damp: float) -> float:
                imbalance = self._imbalance(damp)
                return imbalance if abs(imbalance) > _ROUGH_PRECISION else 0.0

            return root_between(beyond_noise, low, high, _ROUGH_PRECISION)
        precision = self._path.precision
        damp = root_between(self._imbalance, low, high, precision)
        if self._path.has_free_points and self._look(damp).trace.is_exact:
            # Now that the run is as accurate as the model will be, the root is found again.
            self._path.settle(damp)
            for nearby in [other for other in self._looks if low <= other <= high]:
                del self._looks[nearby]
            if self._imbalance(low) < 0 < self._imbalance(high):
                return root_between(self._imbalance, low, high, precision)
        return damp

    def _likely(self, best: float) -> tuple[Likely, ...]:
        """A few dampings that stand for all that the data allow.

        Beforehand the logarithm of the damping is taken as evenly spread, over the range in which it makes a
        difference: where something is resolved, and something is left.
        """
        trace = self._look(best).trace
        dampings, costs = self._costs()
        is_sharp = min(trace.resolved, math.inf if self._errors is _Errors.STATED else trace.residual_dof)
        if is_sharp > _WELL_DETERMINED or self._is_exact(dampings[0]) or len(dampings) < 3:
            return (Likely(best, self._noise(best), 1.0),)
        traces = np.maximum([self._looks[damp].trace[:2] for damp in dampings], 1e-300)
        shares = traces / (1 + traces)
        log_prior = np.log(shares[:, 0]) + (np.log(shares[:, 1]) if self._errors is _Errors.UNKNOWN else 0)
        logs = np.log(dampings)
        fine = np.linspace(logs[0], logs[-1], 2000)
        cumulative = np.cumsum(np.exp(np.interp(fine, logs, log_prior - costs / 2)))
        chosen = np.interp(_QUANTILES, cumulative / cumulative[-1], fine)
        noises = np.interp(chosen, logs, [self._noise(damp) for damp in dampings])
        return tuple(map(Likely, np.exp(chosen).tolist(), noises.tolist(), _WEIGHTS))
