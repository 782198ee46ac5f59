"""Tries the cheapest method, and after a failure the next."""

import threading
from collections.abc import Mapping
from copy import copy
from dataclasses import replace

import numpy as np

from xinv._choice.costs import Cost
from xinv._choice.profile import Profile
from xinv._choice.table import LEAST_SQUARES, SQUARE, Route, cheapest
from xinv._choice.ways import Way, with_statuses
from xinv._core.options import Options
from xinv._core.protocols import Array
from xinv._core.result import Result, Status, statuses_of
from xinv._solvers import gmres

_PATIENCE = 3.0  # The steps that a method is given, over those that were predicted.
_PENALTY = 4.0
_WORTH_WAITING, _MOST_ESCALATION = 60.0, 20.0  # For a set-up after a failure: seconds, and times those spent so far.
_ENDS = frozenset((Status.CONVERGED, Status.INTERRUPTED, Status.STOPPED_BY_CALLBACK, Status.OUT_OF_RANGE))
_FACTORS = frozenset(("cholesky", "lu", "sparse_factor", "superlu", "normal_equations", "svd"))
_PIVOTING = frozenset(("lu", "superlu"))  # If one of these breaks down, the matrix is singular.
_FOR_DEFINITE = "cg", "multigrid", "incomplete_cholesky", "low_rank"


class Chooser:
    """What it has set up, and what it has learnt of the methods, serves all later right-hand sides."""

    def __init__(self, profile: Profile, routes: Mapping[str, Route]) -> None:
        self.profile = profile
        self._routes = dict(routes)
        self._penalties: dict[str, float] = {}
        self._ways: dict[str, Way] = {}
        self._chosen: tuple[str, Cost] | None = None
        self._for_singular: Chooser | None = None
        self._lock = threading.Lock()

    @classmethod
    def by_name(cls, profile: Profile, method: str) -> "Chooser":
        table = LEAST_SQUARES if profile.is_least_squares else SQUARE
        if method == "auto":
            return cls(profile, table)
        profile.is_forced = True
        if method not in table:  # A square system can be solved as least squares.
            chooser = cls(profile, {})
            chooser._for_singular = cls.by_name(_as_least_squares(profile), method)
            return chooser
        if not table[method].suits(profile):
            raise ValueError(f"method is {method!r}, which needs {table[method].needs}; A is none, so try 'auto'")
        return cls(profile, {method: table[method]})

    def prepared(self, most_seconds: float = np.inf) -> tuple[str, Way, Cost] | None:
        """The next method to try, set up. None if none is left, or if its set-up is predicted to take too long."""
        with self._lock, self.profile.backend.activate(), np.errstate(all="ignore"):
            while self._routes:
                if self.profile.is_forced:
                    self._chosen = next(iter(self._routes)), Cost(0.0, 0.0, np.inf)
                self._chosen = self._chosen or cheapest(self.profile, self._routes, self._penalties)
                if self._chosen is None or self._chosen[1].setup > most_seconds:
                    break
                name, cost = self._chosen
                if name in self._ways or self._set_up(name):
                    return name, self._ways[name], cost
        return None

    def _set_up(self, name: str) -> bool:
        try:
            way = self._routes[name].build(self.profile)
        except MemoryError:
            if self.profile.is_forced:
                raise
            self._drop(name)
            return False
        if way is not None:
            self._ways[name] = way
        elif self.profile.is_forced:
            raise ValueError(f"method is {name!r}, which has broken down on A; try 'auto'")
        else:
            self._drop(*(self._routes if name in _PIVOTING else [name]))
        return way is not None

    def _drop(self, *names: str) -> None:
        self._chosen = None
        for name in names:
            self._routes.pop(name, None)
            self._ways.pop(name, None)

    def solve(self, b: Array, x0: Array | None, options: Options) -> Result:
        # A failure may be due to this b alone, so the methods that it rules out come back for the next.
        with self._lock:
            trial = copy(self)
            trial._routes, trial._ways, trial._penalties = dict(self._routes), dict(self._ways), dict(self._penalties)
            trial._lock = threading.Lock()
        result = trial._solved(b, x0, replace(options, quiet=True))
        with self._lock:
            self._for_singular = trial._for_singular
            if result.converged and result.method in trial._routes:
                self._routes, self._ways, self._chosen = trial._routes, trial._ways, trial._chosen
                self._penalties = trial._penalties
        return result

    def _solved(self, b: Array, x0: Array | None, options: Options) -> Result:
        best: Result | None = None
        steps_left = dict.fromkeys(self._routes, options.maxiter)
        products, spent = 0, 0.0
        while found := self.prepared(np.inf if best is None else max(_WORTH_WAITING, _MOST_ESCALATION * spent)):
            name, way, cost = found
            budget = int(min(self._patience(name, way, cost), steps_left[name]))
            result = way.attempt(b, self._start(name, best, x0), replace(options, maxiter=budget))
            if result is None:
                if self.profile.is_forced:
                    raise ValueError(f"method is {name!r}, for which A is too ill-conditioned; try 'auto'")
                self._drop(name)
                continue
            products += result.products
            result = replace(result, method=name, products=products)
            failures = set(statuses_of(result)) - _ENDS
            if not failures or self.profile.is_forced or (way.is_stable and failures == {Status.STAGNATED}):
                return result
            if way.is_stable:
                return self._as_least_squares(b, options, None, products)
            best = result if best is None or not _worst(best) < _worst(result) else best
            steps_left[name] -= budget
            spent += cost.setup + cost.step * np.max(result.iterations)
            self._learn(name, failures, may_go_on=way.direct is None and steps_left[name] > 0)
        if best and (self.profile.is_least_squares or Status.STAGNATED in statuses_of(best)):
            return replace(best, products=products)
        if self.profile.is_least_squares:
            raise MemoryError("no method for least squares has room for A")
        return self._as_least_squares(b, options, best, products)

    def _patience(self, name: str, way: Way, cost: Cost) -> float:
        """The steps to give an iteration. Stopping loses its Krylov space, so it may take as long as the next would."""
        if way.direct or self.profile.is_forced:
            return np.inf
        others = {other: route for other, route in self._routes.items() if other != name}
        following = cheapest(self.profile, others, self._penalties, may_order=False)
        if following is None:
            return np.inf
        as_long = following[1].total(self.profile) / self.profile.solves / cost.step
        # A factor's cost may be a gross guess, which an ordering will put right after a failure.
        is_sure = self.profile.is_ordered or not self.profile.is_sparse or len(others.keys() & _FACTORS) <= 1
        return max(_PATIENCE * cost.steps, min(as_long, np.inf if is_sure else _PATIENCE**2 * cost.steps))

    def _start(self, name: str, best: Result | None, x0: Array | None) -> Array | None:
        """In least squares, only a method's own iterates are sure to have nothing in the null space."""
        if best is None or not _has_gained(best) or (self.profile.is_least_squares and best.method != name):
            return x0
        return best.x

    def _learn(self, name: str, failures: set[Status], *, may_go_on: bool) -> None:
        if failures == {Status.MAX_ITERATIONS} and may_go_on:
            self._penalties[name] = self._penalties.get(name, 1.0) * _PENALTY
            self._chosen = None
        elif failures == {Status.STAGNATED} and may_go_on:  # Rounding is the limit, and only a factor could do better.
            self._drop(*(self._routes.keys() - _FACTORS))
        elif Status.NOT_POSITIVE_DEFINITE in failures:
            self._drop(*_FOR_DEFINITE)
            self._penalties["minres"] = _PENALTY
        else:
            self._drop(name)

    def _as_least_squares(self, b: Array, options: Options, best: Result | None, products: int) -> Result:
        """A singular system has a solution only if that of least squares meets the test of a square one."""
        profile = self.profile
        self._for_singular = self._for_singular or Chooser(_as_least_squares(profile), LEAST_SQUARES)
        fitted = self._for_singular.solve(b, None, options)
        result = Way(profile, profile.stored, gmres.method_with(1)).attempt(b, fitted.x, replace(options, maxiter=0))
        assert result is not None
        statuses = [
            own if own is not Status.MAX_ITERATIONS else Status.SINGULAR if of_fit is Status.CONVERGED else of_fit
            for own, of_fit in zip(statuses_of(result), statuses_of(fitted), strict=True)
        ]
        result = replace(with_statuses(result, statuses), method=fitted.method)
        result = best if best and not result.converged and _worst(best) < _worst(result) else result
        return replace(result, products=products + fitted.products + profile.columns)


def _as_least_squares(profile: Profile) -> Profile:
    other = Profile(profile.operator, profile.origin, profile.dtype, profile.device, damp=0.0)
    other.solves, other.columns = profile.solves, profile.columns
    return other


def _worst(result: Result) -> float:
    """The largest residual, or infinity."""
    return float(np.max(np.nan_to_num(result.residual_norm, nan=np.inf, posinf=np.inf)))


def _has_gained(result: Result) -> bool:
    return bool(np.all(result.residual_norm <= result.history.residual_norm[0]))
