"""The fit to a matrix, or along straight rays, with any station terms."""

from dataclasses import replace
from typing import Any

import numpy as np

from xinv._core.protocols import HostArray
from xinv._core.ranks import Ranks
from xinv._inversion.arguments import Arguments
from xinv._inversion.fit import Outcome
from xinv._inversion.forward import LinearForward
from xinv._inversion.run import run
from xinv._io.memory import shortage_to_prepare
from xinv._minimise.refit import is_within, refit
from xinv._operators.base import Operator
from xinv._operators.convert import asoperator, coerce
from xinv._operators.partitioned import RowPartitioned
from xinv._survey.fit import SurveyFit, survey_fit
from xinv._survey.inputs import Inputs, ray_lengths
from xinv._survey.request import Request
from xinv._survey.terms import Terms, root_mean_square, terms_at
from xinv._survey.values import prior_on, reference_on
from xinv_cpu import machine

_SHARE_FOR_BASIS = 1 / 4  # Of the free memory, for a Krylov basis.
_MOST_FITS_FOR_TERMS = 6
_SETTLED = 1.1  # The terms' prior is right to within this factor.
_SMOOTH = 1e-3  # A contrast between neighbouring cells that no rule's damping should go below.
_UNSEEN = 1e-12  # A constant model whose data are this small, in their squares, has cancelled to rounding.


def prepared(inputs: Inputs, request: Request) -> Operator:
    """The matrix as an operator that serves all the fits."""
    G = coerce(inputs.G, "the matrix")
    text = shortage_to_prepare(inputs.G, "the matrix")
    if text:
        request.say(text)
        G = asoperator(G, lean=True)
    return RowPartitioned(G, request.ranks.comm) if request.ranks else asoperator(G, device=request.arguments.device)


def fit_straight(G: Operator, inputs: Inputs, request: Request) -> SurveyFit:
    """Fit the data, and any terms."""
    arguments = _arguments(inputs, request)
    terms = _terms(inputs, arguments.reference, request)
    outcome = _fit_with_terms(G, inputs, terms, arguments)
    for notice in outcome.notices:
        request.tell(notice)
    return survey_fit(outcome.fit, inputs, request, arguments.reference, terms)


def _arguments(inputs: Inputs, request: Request) -> Arguments:
    given = request.arguments
    ranks = request.ranks
    memory = min(given.memory, _SHARE_FOR_BASIS * machine.free_bytes())
    if given.reference is None:
        reference = _best_constant(inputs, ranks)
    else:
        reference = reference_on(inputs.grid, inputs.G.shape[1], request)
    return replace(
        given,
        sigma=inputs.own_sigma,
        prior=prior_on(inputs.grid, request),
        reference=reference,
        memory=min(ranks.each(memory)) if ranks else memory,
    )


def _best_constant(inputs: Inputs, ranks: Ranks | None) -> Any:
    """The constant model of least chi-square, or 0 if the data do not see one."""
    weights = 1.0 if inputs.own_sigma is None else 1 / inputs.own_sigma
    ones = np.ones(inputs.G.shape[1])
    image = weights * (inputs.G @ ones)
    may_cancel = inputs.survey is None and hasattr(inputs.G, "__abs__")
    bound = weights * (abs(inputs.G) @ ones) if may_cancel else image
    sums = np.array([np.vdot(image, weights * inputs.d[inputs.own_rows]), np.vdot(image, image), np.vdot(bound, bound)])
    overlap, square, scale = ranks.sum(sums) if ranks else sums
    return overlap / square if square.real > _UNSEEN * scale.real else 0.0


def _divisors(inputs: Inputs) -> HostArray:
    """What each time was divided by, to give its datum."""
    assert inputs.survey is not None
    return ray_lengths(inputs.survey, inputs.grid) if inputs.survey.averaged else np.ones(len(inputs.d))


def _terms(inputs: Inputs, reference: Any, request: Request) -> dict[str, Terms]:
    if not request.ends_with_terms:
        return {}
    if inputs.survey is None:
        raise ValueError("--source-terms and --receiver-terms need a survey; a matrix does not tell the rays' ends")
    predicted = inputs.G @ np.broadcast_to(reference, inputs.G.shape[1])
    if request.ranks:
        predicted = np.concatenate(request.ranks.each(predicted))
    delays = _divisors(inputs) * (inputs.d - predicted)
    ends = request.ends_with_terms
    return {end: terms_at(end, inputs.survey, f"{end} terms", request.term_std, delays) for end in ends}


def _fit_with_terms(G: Operator, inputs: Inputs, terms: dict[str, Terms], arguments: Arguments) -> Outcome:
    """The terms are scaled by the damping, and the fit is repeated until their prior is the one that was meant.

    Unlike a fixed prior, that lets each fit try all its dampings in one Krylov run.
    """
    d = inputs.d[inputs.own_rows]
    if not terms:
        return run("invert", LinearForward(G), d, arguments)
    assert inputs.survey is not None
    matrices = {end: block.matrix(_divisors(inputs))[inputs.own_rows] for end, block in terms.items()}

    def fit(factor: float) -> Outcome:
        own = {block.name: (matrices[end], factor * block.std) for end, block in terms.items()}
        return run("invert", LinearForward(G), d, replace(arguments, corrections=own | (arguments.corrections or {})))

    def following(factor: float, outcome: Outcome) -> float | None:
        linearised = outcome.state.linearised
        noise = outcome.fit.noise or np.nan if inputs.sigma is None or linearised is None else linearised.error_factor
        wanted = (outcome.fit.damp or 0) / noise
        return wanted if wanted > 0 and outcome.fit.converged and not is_within(wanted, factor, _SETTLED) else None

    if inputs.sigma is not None and arguments.damp and not isinstance(arguments.damp, str):
        return fit(arguments.damp)
    mean_length = 1.0 if inputs.survey.averaged else ray_lengths(inputs.survey, inputs.grid).mean()
    slowness = root_mean_square(inputs.d) / mean_length
    return refit(fit, following, 1 / (_SMOOTH * slowness or 1.0), _MOST_FITS_FOR_TERMS).outcome
