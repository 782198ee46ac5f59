"""The damping that best predicts data which were held out. It asks nothing of the objective but its solutions."""

import math
from dataclasses import replace

import numpy as np

from xinv._core import interruption
from xinv._core.protocols import Array, Vector
from xinv._core.random import stream
from xinv._minimise.methods import solutions_of
from xinv._minimise.rules import Choice
from xinv._objective.objective import Objective
from xinv._objective.problem import Problem

_FOLDS = 5
_ENOUGH_HELD_OUT = 2000  # Data. The score then scatters by 3%, and alike at every damping, so more folds add little.
_TOLERANCE = 1e-5  # Of each solve. Under an l1 prior, the objective is then accurate to a thousandth.
_STRIDE = 3.0
_SAME_SCORE = 3e-3  # Scores that differ by a smaller share count as equal.
_CLEAR_RISE = 1.1  # Beyond a minimum, a score this many times larger ends the search.
_OUTLIER = 30.0  # Times the spread of the residuals.
_MOST_STRIDES = 14  # To either side: seven decades.


def held_out_choice(objective: Objective, start: Vector | None, method: str) -> Choice:
    """The damping of least score. Where the score levels off at an end, the most moderate one that is as good."""
    folds = [_Fold(objective, held, start, method) for held in _held_out(objective.problem)]
    scale = folds[0].solutions.path.scale
    scores: dict[float, float] = {}

    def look(strides: float) -> None:
        scores[strides] = sum(fold.score(scale * _STRIDE**strides) for fold in folds)

    look(0)
    look(1)
    for direction in (1, -1):
        while not interruption.obeyed() and not _has_ended(scores, direction):
            look(direction * (max(direction * place for place in scores) + 1))

    best = min(scores, key=scores.__getitem__)
    if best - 1 in scores and best + 1 in scores and not _is_level(scores, best):
        look(best - 0.5)
        look(best + 0.5)
        best = min((best, best - 0.5, best + 0.5), key=scores.__getitem__)
        below, here, above = (scores[best + offset] for offset in (-0.5, 0, 0.5))
        to_vertex = (below - above) / (4 * (below - 2 * here + above) or math.inf)  # That of the parabola through them.
        return Choice(scale * _STRIDE ** (best + to_vertex))
    as_good = [place for place, score in scores.items() if score <= (1 + _SAME_SCORE) * scores[best]]
    is_at_heavy_end = max(scores) in as_good and min(scores) not in as_good
    return Choice(scale * _STRIDE ** (min(as_good) if is_at_heavy_end else max(as_good)))


def _is_level(scores: dict[float, float], best: float) -> bool:
    """Whether an end of the range is as good as the best."""
    return min(scores[min(scores)], scores[max(scores)]) <= (1 + _SAME_SCORE) * scores[best]


def _has_ended(scores: dict[float, float], direction: int) -> bool:
    """Whether the search need go no further towards heavier (1) or lighter (-1) dampings."""
    places = sorted(scores, key=lambda place: direction * place)
    *_, inner, last = (scores[place] for place in places)
    least = min(scores.values())
    if abs(places[-1]) >= _MOST_STRIDES or (last > inner and last > _CLEAR_RISE * least):
        return True
    if abs(last - inner) > _SAME_SCORE * inner:
        return last > inner > least
    # The score is level at both ends of the range. At the light one, it has fallen from that of the heavy one.
    return direction == 1 or max(scores.values()) > (1 + 10 * _SAME_SCORE) * last or last > least * (1 + _SAME_SCORE)


class _Fold:
    """The solutions without some data."""

    def __init__(self, objective: Objective, held: Array, start: Vector | None, method: str) -> None:
        problem = objective.problem
        training = replace(problem.reweighted(1 - held), is_observed=False)
        self.solutions = solutions_of(replace(objective, problem=training), start, method)
        self._test = replace(objective, problem=problem.reweighted(held))
        self._largest: float | None = None

    def score(self, damp: float) -> float:
        """The misfit of the data that were held out."""
        problem = self._test.problem
        space = problem.A.range
        unknowns = self.solutions.solve(damp, _TOLERANCE).x[: problem.A.domain.length]
        residual = problem.b - problem.A.forward(unknowns)
        loss = self._test.loss
        if loss.is_deviance:  # A count where none is predicted has an infinite deviance, so squares stand for that.
            assert problem.weighting.factors is not None
            terms = (residual / problem.weighting.factors) ** 2
        elif loss.is_robust:  # No one outlier may swamp the differences between the dampings.
            terms = self._test.misfit.terms(space.xp, residual, limit=self._limit(residual))
        else:
            terms = space.xp.abs(residual) ** 2
        (score,) = space.numbers(space.sum(terms))
        return score if math.isfinite(score) else math.inf

    def _limit(self, residual: Vector) -> float:
        """The largest residual that counts in full. It is set at the first damping, and is then the same for all."""
        if self._largest is None:
            (spread,) = self._test.problem.A.range.numbers(self._test.misfit.robust_spread(residual))
            self._largest = _OUTLIER * spread or math.inf
        return self._largest


def _held_out(problem: Problem) -> list[Array]:
    """For each fold that is to be used, 1 for its data and 0 for the others. Data with one label stay together."""
    space = problem.A.range
    labels = problem.weighting.folds
    count = space.size if labels is None else len(labels.names)
    if count < 2:
        raise ValueError("damp='holdout' needs at least two data, and if folds is given, two labels in it")
    fold_of_label = stream(problem.context.seed, "folds").permutation(count) % _FOLDS
    own = slice(space.first, space.first + space.length)
    fold_of_datum = fold_of_label[own] if labels is None else fold_of_label[labels.members.indices]
    folds = min(count, _FOLDS)
    needed = min(math.ceil(folds * _ENOUGH_HELD_OUT / space.size), folds)
    return [space.reals(np.asarray(fold_of_datum == fold, float)) for fold in range(needed)]
