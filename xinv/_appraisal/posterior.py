"""The distribution of the truth about a fit's model, as a mixture of normal ones.

Where the caller gave the damping, that states the prior, and there is one. Where a rule chose it, the prior's scale
comes from the evidence, and there is one for each of a few likely dampings. Each is centred on its own model, so the
mean square distance of the truth from the fit is the mean of ``variance + offset^2``.
"""

from dataclasses import replace
from typing import NamedTuple

from xinv._appraisal.appraised import AppraisedFit
from xinv._core.protocols import Array, Vector
from xinv._core.result import Status
from xinv._engines.linearised import Linearised
from xinv._minimise.methods import for_appraisal, solutions_of
from xinv._minimise.path import ROUGH_TOLERANCE
from xinv._minimise.rules import Likely
from xinv._objective.bounds import Bounds, Box


class Component(NamedTuple):
    """One normal distribution, whose covariance is ``unit^2 inv(H)`` for the H of ``linearised``."""

    linearised: Linearised
    unit: float
    offset: Array
    """Its centre less the fit's unknowns, as a column in the caller's units."""
    weight: float


def components(appraised: AppraisedFit) -> list[Component]:
    """Those of a fit. They are made once, and kept with their engines."""
    linearised = appraised.linearised
    if "components" not in linearised.cache:
        if linearised.evidence is None:
            found = [Component(linearised, appraised.error_unit, appraised.space.zeros()[:, None], 1.0)]
        else:
            choice = linearised.evidence.choice
            if choice.failure:
                raise ValueError(f"the error bars need the strength of the prior, but {choice.failure}")
            found = [_component(appraised, likely) for likely in choice.likely]
        linearised.cache["components"] = found
    return list(linearised.cache["components"])


def _component(appraised: AppraisedFit, likely: Likely) -> Component:
    fit_itself = appraised.linearised
    assert fit_itself.evidence is not None
    solutions = fit_itself.evidence.solutions
    problem = solutions.problem
    unit = problem.model_unit / problem.data_unit * likely.noise
    is_same_problem = problem is fit_itself.problem
    if is_same_problem and likely.damp == fit_itself.damp:
        return Component(fit_itself, unit, appraised.space.zeros()[:, None], likely.weight)
    objective, damp = solutions.objective.at(likely.damp)
    if objective is not solutions.objective:
        solutions = for_appraisal(objective)
    linearised = replace(fit_itself, problem=problem, solutions=solutions, damp=damp, cache={})
    centre = solution_within_bounds(linearised, 0 * fit_itself.unknowns, fit_itself.unknowns, 0.0)
    return Component(linearised, unit, problem.model_unit * (centre - fit_itself.unknowns)[:, None], likely.weight)


def solution_within_bounds(
    linearised: Linearised, shift: Vector, start: Vector, tolerance: float = ROUGH_TOLERANCE
) -> Vector:
    """The x that minimises the quadratic objective at ``x - shift``, within any bounds.

    If the shift is a draw from the posterior without bounds, this is the fit to perturbed data and a perturbed prior.
    """
    problem = linearised.problem
    solutions = linearised.solutions
    assert solutions is not None
    if linearised.leeway is not None:
        limits = (problem.parameters_of(linearised.unknowns + room - shift) for room in linearised.leeway)
        box = Box(*limits)
        solutions = solutions_of(replace(linearised.objective, bounds=Bounds(box, box)), start - shift)
    solution = solutions.solve(linearised.damp, tolerance) if tolerance else solutions.fit(linearised.damp)[1]
    if solution.status is not Status.CONVERGED:
        raise ValueError("a solve for the appraisal did not converge; damp more, or invert with a higher maxiter")
    return solution.x[: problem.A.domain.length] + shift
