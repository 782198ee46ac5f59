"""A factor on the errors of each group, from the evidence: its chi-square must equal its degrees of freedom."""

from dataclasses import replace
from typing import Any

import numpy as np

from xinv._core.protocols import Array, HostArray
from xinv._core.random import stream
from xinv._engines.choice import engine_for
from xinv._engines.engine import Exact
from xinv._engines.linearised import Linearised
from xinv._engines.reweighted import Reweighted
from xinv._inversion.inversion import Inversion
from xinv._inversion.solving import Solved
from xinv._minimise.methods import for_appraisal
from xinv._minimise.refit import refit

_MOST_FITS = 30
_SETTLED = 0.01  # The share by which a weight may still change. Its own error is larger, short of 20,000 data.
_PROBES = 8  # For each group's share of the trace, in a large problem.
_PRIOR_DOF = 1.0  # Each group gets a further datum of small variance, so that no weight can grow without limit.


def solve_with_group_errors(first: Inversion, damp: float | str) -> tuple[Inversion, Solved]:
    """The inversion with the weights that its groups deserve, and its solution."""
    problem = first.objective.problem
    weighting = problem.weighting
    names = weighting.group_names

    def weighted(weights: HostArray) -> Inversion:
        rows = problem.G.range.reals(np.sqrt(weighting.of_each_datum(weights)))
        objective = replace(first.objective, problem=problem.reweighted(rows))
        return replace(first, objective=objective, group_weights=dict(zip(names, weights.tolist(), strict=True)))

    def revised(weights: HostArray, solved: Solved) -> HostArray | None:
        chi2, dof = _chi2_and_dof(solved)
        # Without stated errors only the ratios matter, and the weights keep a mean variance of 1.
        variance = 1.0 if weighting.is_stated else float(np.sum(chi2 / weights) / np.sum(dof)) or 1.0
        following = (
            variance * (dof + _PRIOR_DOF) / (chi2 / weights + _PRIOR_DOF * min(variance, _least(chi2, dof, weights)))
        )
        return None if np.abs(following / weights - 1).max() < _SETTLED else following

    weights, solved, is_settled = refit(
        lambda weights: weighted(weights).solve(damp), revised, np.ones(len(names)), _MOST_FITS
    )
    cause = f"the weights of the groups did not settle in {_MOST_FITS} fits; give group_weights"
    return weighted(weights), solved if is_settled else solved.failed(cause)


def _least(chi2: HostArray, dof: HostArray, weights: HostArray) -> float:
    """The least variance that a group with some freedom shows."""
    variances = chi2 / weights / np.maximum(dof, _PRIOR_DOF)
    return float(min(variances[(dof > _PRIOR_DOF) & (variances > 0)], default=1.0))


def _chi2_and_dof(solved: Solved) -> tuple[HostArray, HostArray]:
    """For each group, its part of the weighted chi-square, and of ``N - trace R``."""
    objective, damp = solved.objective.at(solved.choice.damp)
    problem = Reweighted(objective, solved.unknowns).problem_for_evidence()
    linearised = Linearised(problem, solved.unknowns, for_appraisal(objective.as_least_squares(problem)), damp)
    squares = problem.A.range.xp.abs(problem.b - problem.A.forward(solved.unknowns)) ** 2

    def by_group(values: Any, factor: float) -> HostArray:
        return np.array(list(problem.weighting.by_group(values, factor).values()))

    return by_group(squares, problem.data_unit**2), by_group(_unfitted_shares(linearised), 1.0)


def _unfitted_shares(linearised: Linearised) -> Array:
    """One less the data resolution, for each datum, or an estimate whose sums are right."""
    A = linearised.problem.A
    engine = engine_for(linearised, _PROBES)
    if isinstance(engine, Exact):
        return A.range.reals(1 - engine.diagonal("data"))
    signs = A.range.random(stream(linearised.problem.context.seed, "groups"), _PROBES, "signs")
    left = signs - A.forward(engine.solve(signs))
    return A.range.xp.mean(A.range.real_part(signs * left), axis=1)
