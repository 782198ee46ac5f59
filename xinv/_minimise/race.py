"""The solutions of a quadratic objective, by the cheapest of three routes.

A Gram matrix serves every damping at a cost that is known beforehand, but only while it keeps enough digits. One Krylov
run serves every damping too, but its steps are dear, and there may be many. Solves of the stacked system have cheap
steps, but each damping takes its own. How many steps the last two need shows only on the way. So the route that
promises to cost least leads. Once it proves slow, another may try with a share of the work, and takes over if it gets
there.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from xinv._core import interruption
from xinv._core.protocols import HostArray, Vector
from xinv._minimise import table
from xinv._minimise.costs import Costs
from xinv._minimise.gram_path import GramPath
from xinv._minimise.krylov_path import KrylovPath
from xinv._minimise.path import ROUGH_TOLERANCE, UNDAMPED, Path, Solution, Trace
from xinv._minimise.preconditioning import FOURIER_STEPS, STEPS_FOR_A_ROOT
from xinv._minimise.rules import LINEAR_RULES, Choice
from xinv._minimise.solutions import Solutions
from xinv._minimise.stacked import PROBES, StackedPath
from xinv._objective.objective import Objective, Point
from xinv._objective.trace import Spectrum, spectrum_by_covariance, spectrum_by_pair

_KRYLOV_STEPS = 150  # What a run is expected to take.
_STACKED_STEPS = 200  # What a solve is expected to take.
_SOLVES_FOR_CHI2 = 1.5  # Most of that search is made of rough solves.
_SOLVES_FOR_LINEAR_RULE = 50.0  # The L-curve and GCV need a dozen dampings, each with its probes.
_SOLVES_FOR_EVIDENCE = 2.5  # Some rough solves, each with a probe.
_AS_IF_FREE = 1e5  # Of the balance. A greater singular value is that of a free direction, with rounding errors.
_SURE_GAIN = 0.5  # Of what an iteration is expected to cost. A dearer Gram matrix waits until that proves slow.
_TRIFLE = 3e7  # What costs no more is left to the Krylov run, which keeps the most digits.
_STEPS_BEFORE_SYMBOL = 24  # A Krylov run that ends within these is not to pay for the probes of a symbol.
_CHEAP = 2e9  # A second or two.
_BRIEF = 3e8  # A moment. No trial is made before it.
_KRYLOV_SHARE = 0.2  # Of what the stacked route is expected to cost in all: what a trial of the other may spend.
_FIRST_TRIAL = 0.25  # Of the expected steps.
_FEWEST_TRIAL_STEPS = 16
_OVERDAMPED = 1e4  # Of the balance. Beyond it only what the prior leaves free is fitted.
_SUSPECT = 1e3  # Of the balance. A rule that picks more under a badly scaled prior may have been misled.


class _Overtaken(Exception):
    """The other route has got there first. It ends the leader's search, however deep that is."""


class _OutOfWork(Exception):
    """A trial has spent its share."""


class Race(Solutions):
    """``route`` is "gram", "krylov" or "stacked" to use only that, or "race"."""

    path: StackedPath

    def __init__(self, objective: Objective, start: Vector | None, route: str) -> None:
        self._penalty = objective.quadratic_penalty
        super().__init__(objective, StackedPath(objective, self._penalty.first_iterate(start)))
        self._route = route
        self._has_start = start is not None
        self._costs = Costs(objective)
        self.gram: GramPath | None = None
        self._may_use_gram = route in ("race", "gram") and table.has_gram(objective)
        self._is_gram_due = route == "gram"
        self._has_tried_symbol = False
        self._krylov: KrylovPath | None = None
        self._krylov_has_won: bool | None = None
        self._work = 0.0
        """What the leader has spent in this search."""
        self._steps_tried = 0.0
        """What the last stacked trial was allowed."""
        self._stacked_dofs: dict[float, float] = {}
        if route == "krylov" and self._make_krylov() is None:
            raise ValueError("method='krylov' needs the inverse of L'L, which is out of reach here; leave method out")

    def solve(self, damp: float, tolerance: float) -> Solution:
        is_rough = tolerance > self.problem.context.rtol
        if is_rough and not self._gram_for(damp) and self._leader(damp) is self.path:
            return self.path.solve(damp, tolerance)
        return self.fit(damp)[1]

    def known_dampings(self) -> HostArray:
        paths = self.path, self._krylov, self.gram and self._with_curve()
        return np.unique([damp for path in paths if path for damp in path.known_dampings()])

    def residual_dof(self, damp: float) -> float:
        weight = self.objective.weight(damp)
        spectrum = self._spectrum_at(weight)
        if spectrum is not None:
            return spectrum.residual_dof(self.problem.census.used, weight)
        if self._leader(damp) is self._krylov and self._krylov is not None:
            return self._krylov.residual_dof(damp)
        if damp not in self._stacked_dofs:
            self._stacked_dofs[damp] = self.path.residual_dof(damp)
        return self._stacked_dofs[damp]

    def trace(self, damp: float, is_rough: bool) -> Trace:
        count = self.problem.census.used
        weight = self.objective.weight(damp)
        spectrum = self._spectrum_at(weight)
        if spectrum is not None:
            resolved = spectrum.resolved(weight, self._free_count(spectrum))
            return Trace(resolved, spectrum.residual_dof(count, weight), is_exact=True)
        probes = 1 if is_rough else PROBES
        if self._krylov is not None and (self._krylov.on_progress or self._leader("evidence") is self._krylov):
            return self._krylov.trace(damp, probes)
        dof = self.path.residual_dof(damp, probes)
        return Trace(max(self.problem.census.used - dof - self._frees_constants, 0.0), dof, is_exact=False)

    def _free_count(self, spectrum: Spectrum) -> int:
        """How many directions the data see, and the prior leaves free."""
        if self._krylov is not None:
            return max(self._krylov.free_count, int(np.isinf(spectrum.values).sum()))
        return int(np.sum(spectrum.values > _AS_IF_FREE * self._penalty.balance.typical))

    @cached_property
    def _frees_constants(self) -> bool:
        """Whether the prior leaves a constant free. That is as much of its null space as the stacked route knows."""
        space = self.problem.A.domain
        (value,) = space.numbers(self._penalty.sum_of_values((space.zeros() + 1)[:, None]))
        return bool(value < space.eps * space.length)

    @property
    def _has_exact_trace(self) -> bool:
        return self._with_curve() is not None or self._spectrum is not None

    def _any_point(self, damp: float) -> Point:
        gram = self.gram and self._with_curve()
        if gram is not None and gram.can_tell(damp):
            return gram.point(damp)
        return self.path.known_point(damp) or (self._krylov or self.path).point(damp)

    def _follow(self, damp: float | str, *, needs_solution: bool) -> tuple[Choice, Solution | None]:
        while True:
            found = self._by_gram(damp)
            if found is not None:
                return found
            path = self._leader(damp)
            path.is_cut_short = False
            self._work = self._steps_tried = 0.0
            path.on_progress = partial(self._supervise, damp) if self._route == "race" else None
            try:
                choice = self._choice_on(path, damp)
                solution = path.solve(choice.damp) if needs_solution else None
            except _Overtaken:
                if not (self._is_gram_due and self._may_use_gram):
                    self._krylov_has_won = path is self.path
                continue
            finally:
                path.on_progress = None
            if path is not self._krylov or not self._has_krylov_misled(damp, choice):
                return choice, solution
            self.path = StackedPath(self.objective, self._penalty.first_iterate(None))
            self._krylov = None
            self._route = "stacked"

    def _by_gram(self, damp: float | str) -> tuple[Choice, Solution] | None:
        """The answer, if that route is the one to take, and has kept enough digits. Only a solution shows that."""
        gram = self._gram_for(damp)
        if gram is None:
            return None
        with suppress(np.linalg.LinAlgError):
            choice = self._choice_on(gram, damp)
            is_sure = not isinstance(damp, str) or gram.can_tell(0.0 if choice.failure else choice.damp)
            if is_sure:
                return choice, gram.solve(choice.damp)
        self._leave_gram()
        return None

    def _gram_for(self, damp: float | str) -> GramPath | None:
        if self.gram is None and self._may_use_gram and (self._is_gram_due or self._prefers_gram(damp)):
            rows, columns = self.problem.A.shape
            self._may_use_gram = rows >= columns or self._penalty.prior.inverse is not None
            self.gram = GramPath(self.objective) if self._may_use_gram else None
        return self.gram

    def _prefers_gram(self, damp: float | str) -> bool:
        expected = self._costs.krylov(min(_KRYLOV_STEPS, *self.problem.A.shape))
        if self._penalty.has_L:
            expected = min(expected, _solves_for(damp) * _STACKED_STEPS * self._costs.stacked_step)
        if damp in ("evidence", "gcv"):
            expected += self._costs.exact_trace or expected
        cost = self._costs.gram(is_for_a_rule=isinstance(damp, str))
        if not (expected > _TRIFLE and cost < _SURE_GAIN * expected):
            return False
        return isinstance(damp, str) or cost < self._costs.krylov(self._steps_under(damp))

    def _steps_under(self, damp: float) -> float:
        """Heavy plain damping bounds the condition number. The data show roughly how large A is."""
        A = self.problem.A
        weight = self.objective.weight(damp)
        if not self._penalty.prior.is_plain or not weight:
            return _KRYLOV_STEPS
        image, data = A.domain.numbers(A.domain.norm(self.problem.adjoint_of_b), A.range.norm(self.problem.b))
        return min(STEPS_FOR_A_ROOT * (1 + (image / (data or 1.0)) ** 2 / weight) ** 0.5, _KRYLOV_STEPS)

    def _with_curve(self) -> GramPath | None:
        """The Gram route with its decomposition made, if that is the best way to the trace, and can be had."""
        gram = self._gram_for("gcv")
        try:
            return gram if gram and gram.spectrum else None
        except np.linalg.LinAlgError:
            self._leave_gram()
            return None

    def _leave_gram(self) -> None:
        self.gram = None
        self._may_use_gram = False
        if self._route == "gram":
            self._route = "race"

    def _leader(self, damp: float | str) -> Path:
        is_race = self._route in ("race", "gram")
        if self._route == "krylov" or (is_race and (self._needs_krylov(damp) or self._prefers_krylov(damp))):
            return self._make_krylov() or self.path
        return self.path

    def _needs_krylov(self, damp: float | str) -> bool:
        """Only that route knows the prior's null space, and which of many fitting models is the least rough."""
        is_extreme = not isinstance(damp, str) and not UNDAMPED < damp / self.path.scale < _OVERDAMPED
        is_cheap = self._costs.krylov(min(self.problem.A.shape)) <= _CHEAP
        return not self._penalty.has_L or (is_extreme and not self._penalty.prior.is_plain) or is_cheap

    def _prefers_krylov(self, damp: float | str) -> bool:
        if self._krylov_has_won is not None and (self._krylov_has_won or damp not in ("lcurve", "gcv")):
            return self._krylov_has_won
        if self._krylov is not None:
            return True
        if self.path.minimiser.preconditioning.of_convolution is not None:
            return False
        expected = self._costs.krylov(min(_KRYLOV_STEPS, *self.problem.A.shape))
        is_cheaper = expected <= _solves_for(damp) * _STACKED_STEPS * self._costs.stacked_step
        if isinstance(damp, str):
            return is_cheaper or expected <= _CHEAP / 2
        return is_cheaper and not self._has_start

    def _make_krylov(self) -> KrylovPath | None:
        if self._krylov is None and self._penalty.prior.inverse is not None:
            self._krylov = KrylovPath(self.path)
        if self._krylov is None:
            self._route = "stacked"
        return self._krylov

    def _supervise(self, rule: float | str, damp: float, steps: int, progress: float) -> None:
        """Follow the leader's work, and give the other routes their turn when it is due."""
        if self._krylov is not None and self._krylov.on_progress is not None:
            taken = self._krylov.run.steps
            self._work += self._costs.krylov(taken) - self._costs.krylov(taken - steps)
            self._offer_gram(rule)
            if not self._needs_krylov(rule):
                self._offer_symbol(rule, damp, taken)
                self._offer_stacked_trial(rule, damp)
        elif self._route == "race":
            self._work += steps * self._costs.stacked_step
            self._offer_gram(rule)
            self._offer_krylov_trial(damp, progress)

    def _offer_gram(self, rule: float | str) -> None:
        """It takes over once the leader has spent what it costs, so that at worst the cost is doubled."""
        if self._may_use_gram and self._work > max(self._costs.gram(is_for_a_rule=isinstance(rule, str)), _BRIEF):
            self._is_gram_due = True
            raise _Overtaken

    def _offer_symbol(self, rule: float | str, damp: float, taken: int) -> None:
        """The symbol of rays from all round foretells the steps of the run, and shortens those of the stacked route."""
        if taken < _STEPS_BEFORE_SYMBOL or self._has_tried_symbol or self._work < _BRIEF:
            return
        preconditioning = self.path.minimiser.preconditioning
        if preconditioning.of_rays is None:
            return
        steps = preconditioning.of_rays.krylov_steps(self.objective.weight(damp))
        by_krylov = self._costs.krylov(steps) - self._costs.krylov(taken)
        if by_krylov > _solves_for(rule) * FOURIER_STEPS * self._costs.fourier_step:
            self._has_tried_symbol = True
            preconditioning.use_rays()
            # The symbol is that of the average cell. Only a solve shows whether uneven coverage spoils it.
            self._steps_tried = FOURIER_STEPS * (1 if isinstance(rule, str) else 2)
            tolerance = ROUGH_TOLERANCE if isinstance(rule, str) else 0.0
            self._try(self.path, partial(self.path.solve, damp, tolerance), self._steps_tried)

    def _offer_stacked_trial(self, rule: float | str, damp: float) -> None:
        allowed = self._work / _solves_for(rule) / self._costs.stacked_step
        # A stacked trial starts anew each time, so each gets three times the steps of the last.
        if self._work > _BRIEF and allowed > max(3 * self._steps_tried, _STACKED_STEPS / 2):
            self._steps_tried = allowed
            first_solve = (self.path.scale, ROUGH_TOLERANCE) if isinstance(rule, str) else (damp, 0.0)
            self._try(self.path, partial(self.path.solve, *first_solve), allowed)

    def _offer_krylov_trial(self, damp: float, progress: float) -> None:
        allowed = _KRYLOV_SHARE * self._work / max(progress, _FIRST_TRIAL)
        taken = self._krylov.run.steps if self._krylov else 0
        further = max(int(_FIRST_TRIAL * _KRYLOV_STEPS) - taken, int(_FIRST_TRIAL * taken), _FEWEST_TRIAL_STEPS)
        krylov = self._make_krylov() if self._costs.krylov(taken + further) <= allowed else None
        if krylov is not None:
            self._try(krylov, partial(krylov.settle, damp), further)

    def _try(self, path: Path, task: Callable[[], object], steps_left: float) -> None:
        """Let the other route work for some steps. If it finishes, the leader is overtaken."""

        def spend(damp: float, taken: int, progress: float) -> None:
            nonlocal steps_left
            steps_left -= taken
            if steps_left <= 0:
                raise _OutOfWork

        path.on_progress = spend
        path.is_cut_short = False
        try:
            with suppress(_OutOfWork):
                task()
                if not path.is_cut_short:
                    raise _Overtaken
        finally:
            path.on_progress = None

    def _has_krylov_misled(self, damp: float | str, choice: Choice) -> bool:
        """Where the prior's say differs vastly among the unknowns, the run loses directions, and its curve misleads."""
        assert self._krylov is not None
        if interruption.obeyed() or not self._penalty.has_L:
            return False
        is_odd = bool(choice.failure) or choice.damp > _SUSPECT * self.path.scale
        return self._krylov.is_unreliable or (isinstance(damp, str) and is_odd and self._penalty.is_badly_scaled)

    def _spectrum_at(self, weight: float) -> Spectrum | None:
        """One that gives the exact trace at this weight."""
        gram = self._with_curve()
        spectrum = gram.spectrum if gram and weight >= gram.spectrum.least_weight else self._spectrum
        return spectrum if spectrum and weight >= spectrum.least_weight else None

    @cached_property
    def _spectrum(self) -> Spectrum | None:
        """That of a small problem, which gives the exact trace at every damping."""
        if not table.has_exact_trace(self.problem.A.shape):
            return None
        columns = self.problem.A.shape[1]
        prior = self._penalty.prior
        has_few_columns = self._penalty.has_L and columns <= table.EXACT_TRACE_UP_TO
        if has_few_columns and prior.L.shape[0] * columns <= table.EXACT_TRACE_MOST_ENTRIES:
            return spectrum_by_pair(self._penalty)
        return None if prior.inverse is None else spectrum_by_covariance(self._penalty)


def _solves_for(damp: float | str) -> float:
    """How many times dearer than one solve a number or a rule makes the stacked route."""
    if not isinstance(damp, str):
        return 1.0
    if damp == "evidence":
        return _SOLVES_FOR_EVIDENCE
    return _SOLVES_FOR_LINEAR_RULE if damp in LINEAR_RULES else _SOLVES_FOR_CHI2
