"""The primal-dual method of Chambolle and Pock (2011), for every objective with an l1 penalty.

Its steps are reflected and drawn towards an anchor (Halpern's iteration), which is renewed at growing intervals. Each
term's stiffness then becomes the distance that its multipliers have gone over the distance that the model has, since
that is what minimises the method's error bound.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from xinv._core.plan import Plan
from xinv._core.protocols import Scalar, Stepper, Vector
from xinv._core.random import stream
from xinv._core.result import Status
from xinv._minimise.blocks import Block, Cells, Data, Lengths, Squares
from xinv._minimise.metrics import DenseMetric, DiagonalMetric
from xinv._minimise.path import Solution
from xinv._minimise.splitting import Splitting, State
from xinv._objective.hessian import Watch
from xinv._objective.objective import Objective
from xinv._objective.sparsity import Sparsity
from xinv._operators.binding import MOST_ENTRIES

DEFAULT_ACCURACY = 1e-4
"""Of the objective."""
SMALL = 300
"""Up to so many unknowns the metric is dense from the start, and the last digits are cheap."""

_LARGEST_DENSE, _STEP_OVERHEAD, _POLISHING_STEPS = 4000, 3e5, 100
_STEPS_PER_LOOK, _EPOCH_SHARE = 16, 0.3
_BIAS, _MOST_CHANGE, _RANGE = 1.3, 10.0, 1e8
_LEAST_DISTANCE = 1e-2  # Of the model's size, for how far it may still be from the solution.


class _Verdict(NamedTuple):
    """``gap`` is the estimate of what the objective could still lose, as a share of it."""

    gap: float
    misfit: float
    roughness: float
    zeros: float


def _near(xp: Any, image: Vector, argument: Vector, multipliers: Vector, stiffness: Any) -> tuple[Vector, Vector]:
    """The point at which the multipliers are a slope of their term, and the way from there to the image."""
    near = (argument - multipliers) / stiffness
    return near, image - near


class PrimalDual:
    """The stiffnesses and the metric are kept from one damping to the next."""

    def __init__(self, objective: Objective) -> None:
        assert isinstance(objective.penalty, Sparsity)
        self._objective, self._penalty, self._problem = objective, objective.penalty, objective.problem
        self._space, penalty, A = objective.problem.A.domain, objective.penalty, objective.problem.A
        self._cells, self._data = Cells(objective, penalty), Data(objective)
        self._terms: list[Block] = [self._data, *map(Lengths, penalty.norms)]
        self._terms += [Squares(penalty.squares)] if penalty.squares else []
        columns, cost = (
            A.shape[1],
            A.range.ranks.max(A.local.product_cost()) if A.range.ranks else A.local.product_cost(),
        )
        fits = columns <= _LARGEST_DENSE and all(term.K.shape[0] * columns <= MOST_ENTRIES for term in self._terms)
        # The dense metric takes over once the steps have cost as much as its inversions will.
        self._dense_after = math.inf if not fits else (columns > SMALL) * columns**3 / (2 * cost + _STEP_OVERHEAD)
        self.is_small = not self._dense_after
        self._metric: DiagonalMetric | DenseMetric | None = None
        self._form: Any = None
        self._bounds = np.cumsum([0, columns, *(block.space.length for block in (*self._terms, self._cells))]).tolist()
        self._steps = 0
        self.zeros: dict[float, float] = {}
        """For each damping solved, how many of the l1 terms vanish."""
        self._find_sizes()

    def _find_sizes(self) -> None:
        """Guesses at a residual and at the model, and from them at the damping that would fit the data."""
        objective, problem, space, A = self._objective, self._problem, self._space, self._problem.A
        direction = space.quotient(A.adjoint(problem.b), problem.column_norms**2)
        image, ops = A.forward(direction), space.ops
        self._guess = direction * ops.to_array(ops.div(A.range.dot(image, problem.b), A.range.dot(image, image)))
        of_prior = sum(
            (term.norms.factor * term.column_norms for term in self._terms if isinstance(term, Lengths)),
            self._penalty.cells + 0 * problem.column_norms,
        )
        b_norm, ratio = space.numbers(
            A.range.norm(problem.b), space.geometric_mean(space.quotient(problem.column_norms, of_prior))
        )
        whole = (b_norm or 1.0) / A.shape[0] ** 0.5
        self._residual = min(objective.standard_deviation, whole) if problem.weighting.stated else 0.03 * whole
        self._natural_weight = self._data.typical(self._residual, 0.0) * ratio
        self.scale = objective.damp_unit * self._natural_weight
        self._floor = A.range.eps * self._data.value(0 * problem.b)

    def accuracy(self, tolerance: float) -> float:
        """For the tolerance of a path, which is that of the call unless a search needs less."""
        context = self._problem.context
        final = max(context.rtol, 100 * self._space.eps) if context.has_rtol else DEFAULT_ACCURACY
        return final if tolerance <= context.rtol else max(final, min(100 * tolerance, 1e-2))

    def solve(self, damp: float, iterate: Vector, tolerance: float, watch: Watch) -> Solution:
        problem, ops, accuracy = self._problem, self._space.ops, self.accuracy(tolerance)
        polishes = self.is_small and not problem.context.has_rtol
        goal = max(min(accuracy, tolerance**1.5), 100 * self._space.eps) if polishes else accuracy
        self._set_weights(damp)
        x, *multipliers = ops.split(iterate, self._bounds)
        trail, since, mark, marked, step = [(0, x)], 0, math.inf, 0, 0
        stepper = self._start(x, multipliers)
        while True:
            count = stepper.enqueue(min(_STEPS_PER_LOOK, problem.context.maxiter - step))
            problem.A.counter.add(2 * count)
            state, step, since, self._steps = stepper.state, step + count, since + count, self._steps + count
            restarts = since >= _EPOCH_SHARE * (step - since)
            distances = self._distances(state) if restarts else []
            ops.prefetch(*distances)
            answer, multipliers = self._answer(state)
            verdict = self._judge(answer, multipliers, state, next(x for at, x in trail[::-1] if 2 * at <= step))
            problem.report(answer)
            mark, marked = (verdict.gap, step) if verdict.gap < mark / 4 else (mark, marked)
            # The digits beyond the accuracy are taken only while they come quickly.
            is_done = verdict.gap <= (accuracy if step > marked + _POLISHING_STEPS else goal)
            if is_done or step >= problem.context.maxiter or watch(count, 0.0) or not math.isfinite(verdict.gap):
                break
            if restarts:
                self._adapt(self._space.numbers(*distances))
                since, trail = 0, [*trail[-5:], (step, ops.vector(answer, answer.shape[0]))]
                stepper = self._start(state.model.reached, multipliers)
        status = Status.CONVERGED if verdict.gap <= accuracy else Status.MAX_ITERATIONS
        self.zeros[damp] = verdict.zeros
        whole = self._space.xp.concat([answer, *multipliers])
        return Solution(whole, status, self._objective.point(verdict.misfit, verdict.roughness))

    @property
    def _blocks(self) -> list[Block]:
        """Under a diagonal metric the cells need no multipliers, since the model's step can heed them."""
        return (
            [*self._terms, self._cells]
            if isinstance(self._metric, DenseMetric) and not self._cells.is_idle
            else self._terms
        )

    def _set_weights(self, damp: float) -> None:
        objective, penalty = self._objective, self._penalty
        self._weight = weight = objective.weight(damp)
        self._cells.weight = weight * penalty.cells
        for term in self._terms[1:]:
            if isinstance(term, Lengths):
                term.weight = weight * term.norms.factor
            else:
                term.weight = objective.weight_of_squares(damp)

    def _start(self, x: Vector, multipliers: list[Vector]) -> Stepper:
        """The steps from a new anchor. They are traced again only if they are no longer of the same form."""
        self._prepare()
        assert self._metric is not None
        form = self._metric, [bool(block.weight) for block in (*self._terms, self._cells)]
        if form != self._form:
            self._form, self._splitting = form, Splitting(self._terms, self._cells, self._metric)
            self._plan = Plan(self._space.ops, self._splitting.step)
        return self._plan.start(self._splitting.start(x, multipliers))

    def _prepare(self) -> None:
        """Choose the metric, and guess any stiffness that is not yet known."""
        space, cells = self._space, self._cells
        is_dense = self._steps >= self._dense_after
        if self._metric is None or is_dense != isinstance(self._metric, DenseMetric):
            if is_dense:
                norms = self._problem.column_norms
                cells.scales = (
                    space.xp.where(norms > 0, norms, space.ops.to_array(space.geometric_mean(norms)) + 0 * norms) ** 2
                )
                cells.gram = space.array(np.eye(space.length)) * cells.scales
            self._metric = (
                DenseMetric(self._terms + [cells] * (not cells.is_idle)) if is_dense else DiagonalMetric(self._terms)
            )
            self._first: dict[Block, float] = {}
            # A rough vector as large as the guess stands for the way that the model has to go.
            way = (
                space.ops.to_array(space.norm(self._guess) * space.length**-0.5)
                * space.random(stream(0, "way"), 1)[:, 0]
            )
            shares = space.numbers(*(self._metric.share(block, self._guess + 0.1 * way) for block in self._blocks))
            for block, share in zip(self._blocks, shares, strict=True):
                image = (share / block.space.size) ** 0.5 or 1.0
                cap = (
                    1.0
                    if block is self._data or not self._weight
                    else min(100 * self._natural_weight / self._weight, 1.0)
                )
                stiffness = 3 * cap * block.typical(self._residual, image) / image
                if block is cells:
                    stiffness = 0.1 * self._data.stiffness
                block.stiffness = self._first[block] = stiffness or 1e-3 * self._data.stiffness
        self._metric.renew()
        squares = sum(block.stiffness * block.column_norms**2 for block in self._terms)
        self._units = space.xp.sqrt(space.xp.where(squares > 0, squares, space.xp.ones_like(squares)))

    def _answer(self, state: State) -> tuple[Vector, list[Vector]]:
        """The model that has the exact zeros and meets the bounds, and the multipliers, which end with the cells'."""
        cells, model, of_terms = self._cells, state.model, [dual.track.reached for dual in state.terms]
        if cells.is_idle:
            return model.reached, [*of_terms, self._space.zeros()]
        if state.steps is not None:
            return model.reached, [*of_terms, (model.shifted - model.reached) / state.steps]
        operands = state.cells.track.shifted, cells.stiffness, cells.weight
        (x,) = self._space.ops.entrywise(cells.model_for, operands, [self._space.zeros()])
        return x, [*of_terms, state.cells.track.reached]

    def _judge(self, x: Vector, reached: list[Vector], state: State, earlier: Vector) -> _Verdict:
        """Each multiplier is a slope of its term at a point near ``K x``, and so bounds that term from below.

        The objective can thus lose at most the terms' heights above those bounds, and the net force times the distance
        to the solution. For that distance stands the way that the model has come in the second half of the run.
        """
        space, ops, cells, data = self._space, self._space.ops, self._cells, self._data
        held = reached[-1]
        total = roughness = cells.value(x)
        slack: Scalar = 0.0
        zeros = space.sum(x[: self._problem.size] == 0) if cells.weight else 0.0
        force = ops.vector(held, space.length)
        for block, (_, _, multipliers, argument) in zip(self._terms, (dual.track for dual in state.terms), strict=True):
            force, _ = block.K.counted().adjoint(1.0, multipliers, 1.0, force)
            image = block.K.forward(x)
            operands = image, argument, multipliers, block.stiffness
            near, offset = ops.entrywise(_near, operands, [block.space.zeros(), block.space.zeros()])
            value, value_near = block.values(multipliers, image, near)
            slack = slack + value - value_near - block.space.dot(multipliers, offset)
            total = total + value
            if block is data:
                misfit = self._objective.misfit_norm(self._problem.b - image)
            else:
                roughness = roughness + value
            if isinstance(block, Lengths):
                zeros = zeros + block.space.sum(block.norms.lengths(argument) <= block.weight)
        # Units cannot hide an unknown, as each is measured by its own step length.
        units = self._units
        distance = ops.maximum(space.norm(units * (x - earlier)), _LEAST_DISTANCE * space.norm(units * x))
        doubt = space.norm(force / units) * distance
        gap = ops.div(abs(slack) + doubt, total + self._floor)
        gap = ops.where(ops.isfinite(total + slack + doubt), gap, math.nan)
        return _Verdict(*space.numbers(gap, misfit, roughness * (1 / (self._weight or math.inf)), zeros))

    def _distances(self, state: State) -> list[Scalar]:
        """For each block, the squares of how far its multipliers and the model have gone."""
        assert self._metric is not None
        move, found = state.model.reached - state.model.anchor, []
        for block, dual in zip(self._blocks, (*state.terms, state.cells), strict=False):
            change = dual.track.reached - dual.track.anchor
            found += [
                block.space.dot(change, change / self._cells.scales if block is self._cells else change),
                self._metric.share(block, move),
            ]
        return found

    def _adapt(self, distances: list[float]) -> None:
        for block, (dual, primal) in zip(self._blocks, np.reshape(distances, (-1, 2)).tolist(), strict=True):
            if dual or primal:
                ratio = _BIAS * (dual / primal) ** 0.5 / block.stiffness if primal else math.inf
                stiffness = block.stiffness * min(max(ratio**0.5, 1 / _MOST_CHANGE), _MOST_CHANGE)
                block.stiffness = min(max(stiffness, self._first[block] / _RANGE), self._first[block] * _RANGE)
