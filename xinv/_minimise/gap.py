"""The check of an answer from the primal-dual method: an estimate of what the objective could still lose.

Each term's multipliers y are its slope at a point near ``K x``, and so give a tangent that bounds it from below. For
the solution x*, adding those up gives::

    objective(x) - objective(x*) <= sum(bregman gaps) + |sum(K' y)| |x - x*|

The gaps are the terms' heights above their tangents. For ``|x - x*|`` stands the way that x has come in the second half
of the run, so the check is no proof. An answer needs this bound to be a small share of the objective. Neither an
outlier nor the size of the data enlarges that: see `DataTerm.assess` and `rounding_floor`.
"""

import math
from typing import NamedTuple

from xinv._core.protocols import Array, Scalar, Vector
from xinv._minimise.splitting import State
from xinv._minimise.terms import CellTerm, DataTerm, PriorTerm, SquaresTerm, Term
from xinv._objective.objective import Objective

LEAST_DISTANCE = 1e-2  # Of the size of x, for how far it may still be from the solution even if it has not moved.
_NEGLIGIBLE_RESIDUAL = 1e-2  # In standard deviations.


class Terms(NamedTuple):
    """The terms of an objective."""

    data: DataTerm
    of_prior: list[PriorTerm]
    squares: SquaresTerm | None
    cells: CellTerm

    @property
    def with_operators(self) -> list[Term]:
        """All but the cells, in the order of their multipliers."""
        return [self.data, *self.of_prior, *([self.squares] if self.squares else [])]


class Answer(NamedTuple):
    """The unknowns that have the exact zeros and meet the bounds, and the multipliers, which end with the cells'."""

    x: Vector
    multipliers: list[Vector]
    gap_of_cells: Scalar


class Verdict(NamedTuple):
    """``gap`` is the estimate of what the objective could still lose, as a share of it."""

    gap: float
    misfit_norm: float
    prior_value: float
    """With its weights."""
    zeros: float
    """How many of the entries in the l1 norms vanish."""


def rounding_floor(objective: Objective, typical_data: Vector) -> Scalar:
    """The misfit that is as good as none. Without it, an exact fit could never be judged."""
    misfit = objective.misfit
    space = misfit.space
    negligible = space.eps**0.5 * space.xp.abs(typical_data)
    if objective.problem.weighting.is_stated:
        negligible = space.clip(negligible, high=_NEGLIGIBLE_RESIDUAL * misfit.standard_deviation)
    rounding = 100 * space.eps * space.xp.abs(objective.problem.without_wild_data().b)
    return abs(space.sum(misfit.terms(space.xp, space.array(negligible + rounding))))


def answer_of(terms: Terms, state: State) -> Answer:
    """The best point that a state has to offer."""
    cells = terms.cells
    space = cells.space
    x = state.primal.reached
    if cells.is_idle:
        of_cells = space.zeros()
    elif state.steps is not None:
        of_cells = (state.primal.shifted - x) / state.steps
    else:
        of_cells = state.cells.track.reached
        operands = state.cells.track.shifted, cells.dual_step, cells.weight
        (x,) = space.ops.entrywise(cells.exact_point, operands, [space.zeros()])
    gap_of_cells: Scalar = 0.0
    for term, dual in zip(terms.of_prior, state.terms[1:], strict=False):
        if term.span is not None and term.weight:
            exact = space.xp.concat([x[: term.span.start], term.exact_point(dual.track.shifted), x[term.span.stop :]])
            gap_of_cells = gap_of_cells + 2 * space.sum(space.xp.abs(of_cells * (exact - x)))
            x = exact
    return Answer(x, [*(dual.track.reached for dual in state.terms), of_cells], gap_of_cells)


def judge(
    objective: Objective, terms: Terms, state: State, answer: Answer, earlier: Vector, units: Array, floor: Scalar
) -> Verdict:
    """Judge an answer, given the unknowns halfway through the run and a unit for each of them."""
    cells = terms.cells
    space = cells.space
    ops = space.ops
    x = answer.x
    gradient = ops.vector(answer.multipliers[-1], space.length)
    prior_value = cells.assess(x, x, gradient).value
    gaps = answer.gap_of_cells
    violation: Scalar = 0.0
    for term, dual in zip(terms.with_operators, state.terms, strict=True):
        gradient, _ = term.K.counted().adjoint(1.0, dual.track.reached, 1.0, gradient)
        image = term.K.forward(x)
        assessment = term.assess(image, dual.track.shifted, dual.track.reached)
        gaps = gaps + assessment.bregman_gap
        violation = violation + assessment.violation
        if term is terms.data:
            misfit = assessment.value
            misfit_norm = objective.misfit.norm(terms.data.residual(image))
        else:
            prior_value = prior_value + assessment.value

    distance = ops.maximum(space.norm(units * (x - earlier)), LEAST_DISTANCE * space.norm(units * x))
    bound = abs(gaps) + space.norm(gradient / units) * distance
    gap = ops.maximum(ops.div(bound, misfit + prior_value + floor), violation)
    gap = ops.where(ops.isfinite(misfit + prior_value + bound), gap, math.nan)
    return Verdict(*space.numbers(gap, misfit_norm, prior_value, _zero_count(terms, state, x)))


def _zero_count(terms: Terms, state: State, x: Vector) -> Scalar:
    cells = terms.cells
    count = cells.space.sum((x == 0) & (cells.factors > 0)) if cells.weight else 0.0
    for term, dual in zip(terms.of_prior, state.terms[1:], strict=False):
        if term.function.is_norm and term.function.parts == 1:
            count = count + term.zero_count(dual.track.shifted)
    return count
