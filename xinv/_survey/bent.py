"""The fit of a survey along bent rays."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xinv._inversion.refraction import STATICS, ArrivalFit, Refraction, run_refraction
from xinv._survey.fit import SurveyFit, survey_fit
from xinv._survey.inputs import Inputs, naming_rays_outside, ray_lengths
from xinv._survey.request import Request
from xinv._survey.terms import terms_at
from xinv._survey.values import has_own_prior, prior_on, reference_on

_USUAL_STATIC = 0.03  # Of the median time.


def fit_bent(inputs: Inputs, request: Request) -> SurveyFit:
    """As `xinv.invert_first_arrivals` does."""
    _refuse_options_of_straight_rays(request)
    assert inputs.picks is not None
    survey = replace(inputs.picks.survey, sigma=inputs.sigma)
    times = inputs.d * ray_lengths(survey, None) if survey.averaged else inputs.d
    static = None
    if request.ends_with_terms:
        static = request.term_std or _USUAL_STATIC * float(np.median(np.abs(times)))
    terms = {end: terms_at(end, survey, STATICS, static, times) for end in request.ends_with_terms}

    given = request.arguments
    start = None if given.reference is None else lambda grid: reference_on(grid, grid.size, request)
    arguments = replace(
        given,
        sigma=None,
        prior=partial(prior_on, request=request) if has_own_prior(request) else None,
        damp="chi2" if given.damp is None else given.damp,
    )
    with naming_rays_outside(inputs.picks):
        outcome = run_refraction(survey, Refraction(grid=inputs.grid, start=start, shot_statics=static), arguments)
    for notice in outcome.notices:
        request.tell(notice)
    fit = outcome.fit
    assert isinstance(fit, ArrivalFit)
    traced = replace(inputs, G=fit.G, d=times, sigma=fit.sigma, grid=fit.grid)
    return survey_fit(fit, traced, request, fit.start, terms)


def _refuse_options_of_straight_rays(request: Request) -> None:
    is_given = {
        "--receiver-terms": "receiver" in request.ends_with_terms,
        "--store or --no-store": request.store is not None,
        "--delays without --source-terms": request.reading.delays and not request.ends_with_terms,
        "mpiexec": request.ranks is not None,
        "transform": request.arguments.transform is not None,
    }
    for name, is_wrong in is_given.items():
        if is_wrong:
            raise ValueError(f"{name} needs --rays straight")
    if _leaves_no_room(request.arguments.bounds):
        raise ValueError("--lower and --upper bound the slowness, and must leave room for a positive one")


def _leaves_no_room(bounds: Any) -> bool:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2 or bounds[1] is None:
        return False
    lower, upper = bounds
    return bool(np.any(np.less_equal(upper, 0)) or (lower is not None and np.any(np.greater(lower, upper))))
