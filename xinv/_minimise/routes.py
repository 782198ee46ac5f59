"""Picks the method for an objective, and for a quadratic one the cheaper of two routes.

One Krylov run serves every damping, but its steps are dear, and there may be many. Solves of the stacked system have
cheap steps, but each damping takes its own. Which needs fewer steps shows only on the way. So the route that promises
to cost less leads. Once it proves slow, the other may try with a share of the work, and takes over if it gets there.
Costs are counted in entries of a sparse product, and never timed, so that a call takes the same route every time.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from xinv._core import interruption
from xinv._core.protocols import HostArray, Vector
from xinv._minimise.krylov_path import KrylovPath
from xinv._minimise.newton import Newton, is_rough
from xinv._minimise.path import ROUGHEST, UNDAMPED, Path, Solution, Solves
from xinv._minimise.quasi_newton import QuasiNewton
from xinv._minimise.rules import Choice, choose
from xinv._minimise.sparse_path import SparsePath
from xinv._minimise.stacked import StackedPath
from xinv._objective.objective import Objective, Point
from xinv._objective.sparsity import Sparsity
from xinv._objective.terms import Covariance
from xinv._objective.trace import Spectrum, spectrum_of

_KRYLOV_STEPS, _STACKED_STEPS = 150, 200  # What each is expected to take.
_SOLVES: dict[float | str, float] = {"chi2": 1.5, "lcurve": 50.0, "gcv": 50.0}
"""How much dearer a rule makes the stacked route."""
_STEP_OVERHEAD = 1e5
_CHEAP, _BRIEF = 2e9, 3e8  # A second or two, and a moment.
_KRYLOV_SHARE, _FIRST_TRIAL = 0.2, 0.25
_OVERDAMPED = 1e4  # Of the balance.


class _Overtaken(Exception):
    """The other route has got there first."""


class _OutOfWork(Exception):
    """A trial has spent its share."""


class Routes:
    """All the solutions of one objective, by whichever path."""

    def __init__(self, objective: Objective, start: Vector | None = None, scale: float | None = None) -> None:
        self.objective, self.problem, self._warm = objective, objective.problem, start is not None
        ops, length = self.problem.context.ops, objective.penalty.length
        if start is None or (start.shape[0] != length and isinstance(objective.penalty, Covariance)):
            start = ops.zeros(length)  # A covariance has no use for a mere model.
        start = start if start.shape[0] == length else ops.vector(start, length)
        self.solves: Solves
        if objective.is_quadratic:
            self.solves = StackedPath(objective, start)
        elif isinstance(objective.penalty, Sparsity):
            self.solves = SparsePath(objective, start)
        else:
            minimiser = QuasiNewton(objective) if QuasiNewton.suits(objective) else Newton(objective)
            self.solves = Solves(objective, scale or objective.damp_unit * objective.balance[0], minimiser, start)
            self.solves.precision = 1e-3 if is_rough(objective) else self.solves.precision
            self.solves.close_enough = max(self.solves.precision, self.problem.context.rtol)
        self._krylov: KrylovPath | None = None
        self._krylov_leads: bool | None = None
        self._may_use_krylov = objective.is_quadratic
        self._work = self._tried = 0.0
        self._freedoms: dict[float, float] = {}
        self._chosen: dict[float, Point] = {}

    def fit(self, damp: float | str) -> tuple[Choice, Solution]:
        """The damping that a number or a rule stands for, and its solution."""
        choice, solution = self._follow(damp, solve=True)
        assert solution is not None
        return choice, solution

    def choose(self, rule: str) -> Choice:
        return self._follow(rule, solve=False)[0]

    def _follow(self, damp: float | str, *, solve: bool) -> tuple[Choice, Solution | None]:
        while True:
            path = self._leader(damp)
            path.cut_short, self._work, self._tried = False, 0.0, 0.0
            path.on_progress = None if self._is_bound_to(path, damp) else lambda *news: self._supervise(damp, *news)
            try:
                choice = choose(path, damp, self.freedom)
                solution = path.solve(choice.damp) if solve else None
                point = solution.point if solution else path.point(choice.damp)
            except _Overtaken:
                self._krylov_leads = path is self.solves
                continue
            finally:
                path.on_progress = None
            if not isinstance(path, KrylovPath) or not self._leaves_krylov(path, damp, choice):
                self._chosen[choice.damp] = point
                return choice, solution

    def point(self, damp: float) -> Point:
        return self._chosen.get(damp) or self.solves.known_point(damp) or (self._krylov or self.solves).point(damp)

    def known_dampings(self) -> HostArray:
        return np.unique([*self.solves.known_dampings(), *(self._krylov.known_dampings() if self._krylov else ())])

    def freedom(self, damp: float) -> float:
        """``N - trace R``, of a quadratic objective."""
        weight = self.objective.weight(damp)
        if self._spectrum is not None and weight >= self._spectrum.least_weight:
            return self._spectrum.freedom(self.problem.census[0], weight)
        path = self._leader(damp)
        if path is self._krylov:
            return path.probed_freedom(damp)
        if damp not in self._freedoms:
            self._freedoms[damp] = path.probed_freedom(damp)
        return self._freedoms[damp]

    @cached_property
    def _spectrum(self) -> Spectrum | None:
        return spectrum_of(self.objective)

    def _leader(self, damp: float | str) -> Path:
        if self._may_use_krylov and (self._needs_krylov(damp) or self._prefers_krylov(damp)):
            return self._make_krylov() or self.solves
        return self.solves

    def _needs_krylov(self, damp: float | str) -> bool:
        """Only it knows the prior's null space, and which of many fitting models is the least rough."""
        prior, (rows, columns) = self.objective.quadratic.prior, self.problem.A.shape
        extreme = not isinstance(damp, str) and not UNDAMPED < damp / self.solves.scale < _OVERDAMPED
        is_cheap = self._krylov_cost(min(rows, columns)) <= _CHEAP
        return isinstance(self.objective.penalty, Covariance) or (extreme and not prior.is_plain) or is_cheap

    def _prefers_krylov(self, damp: float | str) -> bool:
        if self._krylov_leads is not None and (self._krylov_leads or _SOLVES.get(damp, 1.0) <= _SOLVES["chi2"]):
            return self._krylov_leads
        expected = self._krylov_cost(min(_KRYLOV_STEPS, *self.problem.A.shape))
        cheaper = expected <= _SOLVES.get(damp, 1.0) * _STACKED_STEPS * self._stacked_step
        if isinstance(damp, str):
            return self._krylov is not None or cheaper or expected <= _CHEAP / 2
        return self._krylov is not None or (cheaper and not self._warm)

    def _is_bound_to(self, path: Path, damp: float | str) -> bool:
        return not self._may_use_krylov or (path is self._krylov and self._needs_krylov(damp))

    def _make_krylov(self) -> KrylovPath | None:
        if self._krylov is None and self.objective.quadratic.prior.inverse_of_model is not None:
            assert isinstance(self.solves, StackedPath)
            self._krylov = KrylovPath(self.solves)
        self._may_use_krylov = self._krylov is not None
        return self._krylov

    def _supervise(self, rule: float | str, damp: float, steps: int, progress: float) -> None:
        """Called as the leader works. Gives the other route its trial when one is due."""
        if self._krylov is not None and self._krylov.on_progress is not None:
            taken = self._krylov.run.steps
            self._work += self._krylov_cost(taken) - self._krylov_cost(taken - steps)
            allowed = self._work / _SOLVES.get(rule, 1.0) / self._stacked_step
            # A stacked trial starts anew each time, so each gets twice the steps of the last.
            if self._work > _BRIEF and allowed > max(2 * self._tried, _STACKED_STEPS / 2):
                self._tried, stacked = allowed, self.solves
                first = (stacked.scale, ROUGHEST) if isinstance(rule, str) else (damp, 0.0)  # As a search would begin.
                self._try(stacked, lambda: stacked.solve(*first), allowed)
        elif self._may_use_krylov:
            self._work += steps * self._stacked_step
            allowed = _KRYLOV_SHARE * self._work / max(progress, _FIRST_TRIAL)
            done = self._krylov.run.steps if self._krylov else 0
            further = max(int(_FIRST_TRIAL * _KRYLOV_STEPS) - done, done // 4, 16)
            if self._krylov_cost(done + further) <= allowed and (krylov := self._make_krylov()):
                self._try(krylov, lambda: krylov.settle(damp), further)

    def _try(self, path: Path, task: Callable[[], object], steps: float) -> None:
        def spend(damp: float, taken: int, progress: float) -> None:
            nonlocal steps
            if (steps := steps - taken) <= 0:
                raise _OutOfWork

        path.on_progress, path.cut_short = spend, False
        try:
            with suppress(_OutOfWork):
                task()
                if not path.cut_short:
                    raise _Overtaken
        finally:
            path.on_progress = None

    def _leaves_krylov(self, path: KrylovPath, damp: float | str, choice: Choice) -> bool:
        """Where the prior's say differs vastly among the unknowns, the run loses directions, and its curve misleads."""
        objective = self.objective
        odd = choice.trouble or objective.weight(choice.damp) > (1e3 * objective.balance[0]) ** 2
        misled = path.unreliable or (isinstance(damp, str) and odd and objective.is_lopsided)
        if not misled or interruption.obeyed() or isinstance(objective.penalty, Covariance):
            return False
        self.solves = StackedPath(self.objective, self.problem.A.domain.zeros())
        self._krylov, self._may_use_krylov = None, False
        return True

    @cached_property
    def _data_cost(self) -> float:
        A = self.problem.A
        cost = 2 * A.local.product_cost() + 4 * A.range.length
        return _STEP_OVERHEAD + 10 * A.domain.length + (A.range.ranks.max(cost) if A.range.ranks else cost)

    @cached_property
    def _stacked_step(self) -> float:
        return self._data_cost + 2 * self.objective.quadratic.prior.L.local.product_cost()

    def _krylov_cost(self, steps: int) -> float:
        """With its set-up. Each step reads all the earlier vectors twice."""
        setup, product = self.objective.quadratic.prior.inverse_cost
        return setup + steps * (self._data_cost + _STEP_OVERHEAD + product + 0.6 * steps * self.problem.A.shape[1])
