"""The primal-dual method of Chambolle and Pock (2011), for every objective whose terms have proximal maps.

Its steps are reflected and drawn towards an anchor (Halpern's iteration), which is renewed at growing intervals. Each
term's dual step then becomes the distance that its multipliers have gone over the distance that the unknowns have,
since that is what minimises the method's error bound.
"""

import math
from typing import Any

import numpy as np

from xinv._core.plan import Plan
from xinv._core.protocols import Array, Scalar, Stepper, Vector
from xinv._core.random import stream
from xinv._core.result import Status
from xinv._minimise import symbols, table
from xinv._minimise.gap import Terms, answer_of, judge, rounding_floor
from xinv._minimise.graded import capped, very_mixed_rows
from xinv._minimise.metrics import DenseMetric, DiagonalMetric, FourierMetric, Metric
from xinv._minimise.path import Solution
from xinv._minimise.splitting import Splitting, State
from xinv._minimise.terms import CellTerm, DataTerm, PriorTerm, SquaresTerm, Term
from xinv._objective.hessian import Watch
from xinv._objective.objective import Objective
from xinv._operators.binding import MOST_ENTRIES

DEFAULT_ACCURACY = 1e-4
"""Of the objective. Further digits come slowly, and change no picture."""

_ROUGHEST_ACCURACY = 1e-2
_STEPS_PER_LOOK = 16
_POLISHING_STEPS = 100  # Digits beyond the accuracy are taken while the gap falls fourfold within so many steps.
_EPOCH_SHARE = 0.3  # The anchor is renewed once the steps since are this share of those before.
_KEPT_ANCHORS = 6  # At that growth, these reach back beyond half of the run.
_STEP_OVERHEAD = 3e5  # The interpreter's part of a step, in entries of a sparse product.
_HEAVIEST_ROW = 10.0  # Of a light row, where they are very mixed. It leaves all the light ones as they are.
_ASSUMED_NOISE = 0.03  # Of the data, if their errors are not stated. It only sets the first step lengths.
_FIRST_BIAS = 3.0  # A dual step that is too long costs fewer steps than one that is too short, so the guess is raised.
_BIAS = 1.3  # The same for each later estimate.
_MOST_CHANGE = 10.0  # Of a dual step at one restart.
_RANGE = 1e8  # Of a dual step about its first guess.
_CONSTRAINT_SHARE = 0.1  # Of the data's part of the metric, for the first dual step of a constraint.
_HARDLY_SEEN = 1e-5  # Of the longest column. The guess leaves out shorter ones, whose unknowns would swamp it.
_ROUNDING = 100.0  # Times eps, and the longest column. A shorter one may be nothing but rounding errors.
_HEAVIEST_GUESS = 100.0  # Of the natural weight. Under more, the multipliers no longer grow with the weight.


class PrimalDual:
    """The dual steps and the metric are kept from one damping to the next."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._problem = problem = objective.problem
        self._space = problem.A.domain
        penalty = objective.composite_penalty
        rows = very_mixed_rows(problem)
        self._balanced = problem if rows is None else capped(problem, rows, _HEAVIEST_ROW * rows.light)
        self._terms = Terms(
            DataTerm(objective, self._balanced),
            [PriorTerm(term) for term in penalty.terms],
            SquaresTerm(penalty.squares) if penalty.squares else None,
            CellTerm(objective),
        )
        lengths = [self._space.length, *(term.space.length for term in self._terms.with_operators), self._space.length]
        self._parts_of_iterate = np.cumsum([0, *lengths]).tolist()
        self._dense_after = self._steps_before_dense_metric()
        self._steps = 0
        self._metric: Metric | None = None
        self._traced_form: Any = None
        self.zeros: dict[float, float] = {}
        """For each damping solved, how many of the entries in the l1 norms vanish."""
        self._terms.data.column_norms = self._column_norms_above(_ROUNDING * problem.context.eps)
        self._guess_sizes()

    @property
    def is_small(self) -> bool:
        """Whether the metric is dense from the start, so that the last digits are cheap."""
        return not self._dense_after

    def accuracy(self, tolerance: float) -> float:
        """That of the objective, for the tolerance of a path, which is that of the call unless a search needs less."""
        context = self._problem.context
        final = max(context.rtol, 100 * self._space.eps) if context.has_rtol else DEFAULT_ACCURACY
        return final if tolerance <= context.rtol else max(final, min(100 * tolerance, _ROUGHEST_ACCURACY))

    def solve(self, damp: float, iterate: Vector, tolerance: float, watch: Watch) -> Solution:
        problem = self._problem
        ops = self._space.ops
        accuracy = goal = self.accuracy(tolerance)
        if self.is_small and not problem.context.has_rtol:
            goal = max(min(accuracy, tolerance**1.5), 100 * self._space.eps)
        self._set_weights(damp)
        x, *multipliers = ops.split(iterate, self._parts_of_iterate)
        anchors = [(0, x)]
        stepper = self._start(x, multipliers)
        step = last_gain = 0
        least_gap = math.inf
        while True:
            count = stepper.enqueue(min(_STEPS_PER_LOOK, problem.context.maxiter - step))
            problem.A.counter.add(2 * count)
            step += count
            self._steps += count
            state = stepper.state
            restarts = step - anchors[-1][0] >= _EPOCH_SHARE * anchors[-1][0]
            distances = self._distances(state) if restarts else []
            ops.prefetch(*distances)

            answer = answer_of(self._terms, state)
            halfway = next(anchor for at, anchor in reversed(anchors) if 2 * at <= step)
            verdict = judge(self._objective, self._terms, state, answer, halfway, self._units, self._floor)
            problem.report(answer.x)
            if verdict.gap < least_gap / 4:
                least_gap = verdict.gap
                last_gain = step
            is_done = verdict.gap <= (accuracy if step > last_gain + _POLISHING_STEPS else goal)
            if is_done or step >= problem.context.maxiter or watch(count, 0.0) or not math.isfinite(verdict.gap):
                break
            if restarts:
                self._adapt(self._space.numbers(*distances))
                anchors = [*anchors[1 - _KEPT_ANCHORS :], (step, ops.vector(answer.x, self._space.length))]
                stepper = self._start(state.primal.reached, answer.multipliers)

        self.zeros[damp] = verdict.zeros
        return Solution(
            self._space.xp.concat([answer.x, *answer.multipliers]),
            Status.CONVERGED if verdict.gap <= accuracy else Status.MAX_ITERATIONS,
            self._objective.point(verdict.misfit_norm, verdict.prior_value / (self._weight or math.inf)),
            "primal_dual",
        )

    def _steps_before_dense_metric(self) -> float:
        """The dense metric takes over once the steps have cost as much as its inversions will."""
        columns = self._space.length
        most_rows = max(term.K.shape[0] for term in self._terms.with_operators)
        if columns > table.DENSE_METRIC_UP_TO or most_rows * columns > MOST_ENTRIES:
            return math.inf
        if columns <= table.DENSE_METRIC_AT_ONCE_UP_TO:
            return 0.0
        return float(columns**3 / (2 * self._problem.product_cost + _STEP_OVERHEAD))

    def _guess_sizes(self) -> None:
        """Guess at the unknowns and at a residual, and from them at the damping that would fit the data."""
        objective = self._objective
        space = self._space
        A = self._balanced.A
        b = self._balanced.without_wild_data().b
        column_norms = self._column_norms_above(_HARDLY_SEEN)
        direction = space.quotient(A.adjoint(b), column_norms**2)
        image = A.forward(direction)
        self._guess = direction * space.ops.to_array(space.ops.div(A.range.dot(image, b), A.range.dot(image, image)))
        self._floor = rounding_floor(objective, b)

        b_norm, ratio = space.numbers(
            A.range.norm(b), space.geometric_mean(space.quotient(column_norms, self._slopes_of_prior()))
        )
        typical_datum = (b_norm or 1.0) / A.shape[0] ** 0.5
        self._residual = _ASSUMED_NOISE * typical_datum
        if self._problem.weighting.is_stated:
            self._residual = min(objective.misfit.standard_deviation, typical_datum)
        slope_of_data = self._terms.data.typical_multiplier(self._residual, 0.0)
        self._natural_weight = slope_of_data * ratio
        self.scale = objective.damp_unit() * self._natural_weight
        squares = objective.composite_penalty.squares
        if squares and not objective.prior.has_scaled_terms:
            curvature = slope_of_data / (2 * self._residual)
            self.scale = objective.damp_unit(squares) * squares.balance.typical * curvature**0.5
            self._natural_weight = math.inf

    def _column_norms_above(self, share: float) -> Array:
        """The data's column norms, with zeros for the unknowns that they hardly see beside an l1 norm on them.

        A column that cancels, as a wavelet's can, has the length of its rounding errors. Taken for an unknown in tiny
        units, it would get huge steps.
        """
        space = self._space
        norms = self._balanced.column_norms
        if not self._terms.cells.has_norm:
            return norms
        ratios = space.quotient(norms, self._terms.cells.factors)
        is_hardly_seen = (ratios > 0) & (ratios < space.ops.to_array(share * space.max(ratios)))
        return space.xp.where(is_hardly_seen, space.xp.zeros_like(norms), norms)

    def _slopes_of_prior(self) -> Array:
        """Roughly the slope of the proximal terms along each unknown, at the weight 1."""
        slopes = self._terms.cells.factors
        for term in self._terms.of_prior:
            if term.is_constraint:
                continue
            if not term.function.is_norm:
                image = term.K.forward(self._rough_guess())
                rise = term.function.value(term.space, image) - term.function.value(term.space, 0 * image)
                rise, size = term.space.numbers(rise, term.space.sum(term.space.xp.abs(image)))
                term.typical_slope = abs(rise) / size if size and 0 < abs(rise) < math.inf else 1.0
            slopes = slopes + term.factor * term.typical_slope * term.column_norms
        return slopes

    def _rough_guess(self) -> Vector:
        """The guess with a tenth of noise on it. It stands for the way that the unknowns have to go."""
        space = self._space
        size = space.ops.to_array(space.norm(self._guess) * space.length**-0.5)
        return self._guess + 0.1 * size * space.random(stream(0, "way"), 1)[:, 0]

    @property
    def _terms_with_multipliers(self) -> list[Term]:
        """Under a diagonal metric the cells need none, since the step of the unknowns can heed them."""
        cells_move = not isinstance(self._metric, DiagonalMetric) and not self._terms.cells.is_idle
        return [*self._terms.with_operators, *([self._terms.cells] if cells_move else [])]

    def _set_weights(self, damp: float) -> None:
        objective = self._objective
        terms = self._terms
        self._weight = objective.weight(damp)
        terms.cells.weight = self._weight if terms.cells.has_norm else 0.0
        for term in terms.of_prior:
            term.weight = 1.0 if term.is_constraint else self._weight * term.factor
        if terms.squares:
            terms.squares.weight = objective.weight(damp, objective.composite_penalty.squares)

    def _start(self, x: Vector, multipliers: list[Vector]) -> Stepper:
        """The steps from a new anchor. They are traced again only if they are no longer of the same form."""
        is_dense = self._steps >= self._dense_after
        if self._metric is None or is_dense != isinstance(self._metric, DenseMetric):
            self._metric = self._dense_metric() if is_dense else self._metric_of_products()
            self._guess_dual_steps(self._metric)
        self._metric.renew()
        # Each unknown is measured by its own step length, so no units can hide one from the check.
        squares = sum(term.dual_step * term.column_norms**2 for term in self._terms.with_operators)
        self._units = self._space.xp.sqrt(self._space.xp.where(squares > 0, squares, self._space.xp.ones_like(squares)))

        form = self._metric, [bool(term.weight) for term in (*self._terms.with_operators, self._terms.cells)]
        if form != self._traced_form:
            self._traced_form = form
            self._splitting = Splitting(self._terms.with_operators, self._terms.cells, self._metric)
            self._plan = Plan(self._space.ops, self._splitting.step)
        return self._plan.start(self._splitting.start(x, multipliers))

    def _metric_of_products(self) -> Metric:
        """Filters, if every term has a symbol, and otherwise diagonals."""
        terms = self._terms
        of_data = None
        if self._balanced is self._problem and not terms.cells.has_norm:
            of_data = symbols.above_convolution(self._objective) or symbols.above_rays(self._objective)
        if of_data is None:
            return DiagonalMetric(terms.with_operators)
        found: dict[Term, symbols.Symbol] = {terms.data: of_data}
        for term in terms.with_operators[1:]:
            symbol = symbols.of_stencil(term.K, of_data.waves)
            if symbol is None:
                return DiagonalMetric(terms.with_operators)
            found[term] = symbol
        if not terms.cells.is_idle:
            terms.cells.scales = float(of_data.gains.mean())
            found[terms.cells] = of_data._replace(gains=np.full_like(of_data.gains, terms.cells.scales), is_bound=True)
        return FourierMetric(found)

    def _dense_metric(self) -> DenseMetric:
        space = self._space
        cells = self._terms.cells
        if cells.is_idle:
            return DenseMetric(self._terms.with_operators)
        norms = self._terms.data.column_norms
        usual = space.ops.to_array(space.geometric_mean(norms)) + 0 * norms
        cells.scales = space.xp.where(norms > 0, norms, usual) ** 2
        cells.gram = space.array(np.eye(space.length)) * cells.scales
        return DenseMetric([*self._terms.with_operators, cells])

    def _guess_dual_steps(self, metric: Metric) -> None:
        """Each is the size of the term's multipliers over that of its argument."""
        data = self._terms.data
        terms = self._terms_with_multipliers
        way = self._rough_guess()
        squared_lengths = self._space.numbers(*(metric.squared_length(term, way) for term in terms))
        for term, squared_length in zip(terms, squared_lengths, strict=True):
            image = (squared_length / term.space.size) ** 0.5 or 1.0
            dual_step = _FIRST_BIAS * term.typical_multiplier(self._residual, image) / image
            if term is self._terms.cells:  # Its scales already match it to the data.
                dual_step = _CONSTRAINT_SHARE * data.dual_step
            elif term.is_constraint:
                dual_step = _CONSTRAINT_SHARE * data.dual_step * (squared_lengths[0] or 1.0) / (squared_length or 1.0)
            elif term is not data and self._weight:
                dual_step *= min(_HEAVIEST_GUESS * self._natural_weight / self._weight, 1.0)
            term.dual_step = dual_step or 1e-3 * data.dual_step  # A term of no weight still needs one.
        self._first_dual_steps = {term: term.dual_step for term in terms}

    def _distances(self, state: State) -> list[Scalar]:
        """For each term, the squares of how far its multipliers and the unknowns have gone from the anchor."""
        assert self._metric is not None
        cells = self._terms.cells
        move = state.primal.reached - state.primal.anchor
        distances = []
        for term, dual in zip(self._terms_with_multipliers, (*state.terms, state.cells), strict=False):
            change = dual.track.reached - dual.track.anchor
            distances.append(term.space.dot(change, change / cells.scales if term is cells else change))
            distances.append(self._metric.squared_length(term, move))
        return distances

    def _adapt(self, distances: list[float]) -> None:
        """Move each dual step halfway, on a logarithmic scale, to the ratio of the two distances."""
        pairs = np.reshape(distances, (-1, 2)).tolist()
        for term, (dual, primal) in zip(self._terms_with_multipliers, pairs, strict=True):
            if dual or primal:
                ratio = _BIAS * (dual / primal) ** 0.5 / term.dual_step if primal else math.inf
                first = self._first_dual_steps[term]
                dual_step = term.dual_step * min(max(ratio**0.5, 1 / _MOST_CHANGE), _MOST_CHANGE)
                term.dual_step = min(max(dual_step, first / _RANGE), first * _RANGE)
