"""Drops outliers, and fits again until no datum changes sides."""

from dataclasses import replace
from typing import NamedTuple

from xinv._core.protocols import Array
from xinv._inversion.inversion import Inversion
from xinv._inversion.solving import Solved
from xinv._minimise.refit import refit
from xinv._objective.misfit import MEDIAN_TO_STD

_MOST_FITS = 50


class _Setting(NamedTuple):
    inversion: Inversion
    previous: Solved | None


def solve_rejecting(whole: Inversion, damp: float | str, limit: float) -> tuple[Inversion, Solved]:
    """The inversion without the data that lie beyond so many standard deviations, and its solution."""

    def fit(setting: _Setting) -> Solved:
        # Outliers drag a fit that is not robust, and good data would go with them. So the first verdict is Huber's.
        if setting.previous is None and not whole.objective.loss.is_robust:
            return whole.by_huber(damp)
        return setting.inversion.solve(damp, setting.previous)

    def revised(setting: _Setting, solved: Solved) -> _Setting | None:
        problem = whole.objective.problem
        space = problem.G.range
        kept = _within(solved, limit)
        earlier = setting.inversion.kept
        count, changed = space.numbers(space.sum(kept), 1.0 if earlier is None else space.sum(kept != earlier))
        if not count:
            raise ValueError(f"reject={limit:g} would drop every datum; the stated errors are far too small")
        if not changed:
            return None
        objective = replace(whole.objective, problem=problem.reweighted(kept))
        return _Setting(replace(whole, objective=objective, kept=kept), solved)

    last, solved, is_settled = refit(fit, revised, _Setting(whole, None), _MOST_FITS)
    cause = f"the rejected data did not settle in {_MOST_FITS} fits; raise reject, or use a robust misfit"
    return last.inversion, solved if is_settled else solved.failed(cause)


def _within(solved: Solved, limit: float) -> Array:
    """1 for each datum within so many standard deviations, and 0 for the others."""
    problem = solved.objective.problem
    space = problem.G.range
    sizes = space.xp.abs(problem.weighting.whiten(problem.residuals(solved.unknowns) / problem.data_scale))
    deviation = solved.choice.noise / problem.data_unit
    if not problem.weighting.is_stated:
        # The data are of order one, so below the tolerance a residual is only the error of the solve.
        deviation = MEDIAN_TO_STD * space.median(sizes, None, space.size) + problem.context.rtol
    return space.reals(sizes <= space.ops.to_array(limit * deviation))
