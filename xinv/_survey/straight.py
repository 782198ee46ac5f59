"""The fit to a matrix, or along straight rays, with any station terms and with errors that may be misjudged."""

from dataclasses import replace
from typing import Any

import numpy as np

from xinv._core.protocols import HostArray
from xinv._core.ranks import Ranks
from xinv._core.result import Status
from xinv._inversion.arguments import Arguments, Wording
from xinv._inversion.fit import Fit, Outcome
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
_DOUBTFUL_NOISE = 1.1  # Times the stated errors.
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
    """Fit the data. If their errors prove to be misjudged, scale those, and fit again."""
    arguments = _arguments(inputs, request)
    terms = _terms(inputs, arguments.reference, request)

    def fit(factor: float | None) -> Outcome:
        if factor is None:
            return _fit_with_terms(G, inputs, terms, arguments)
        wording = Wording(origin_of_errors="scaled", remark=f"The stated errors were multiplied by {factor:.3g}.")
        scaled = replace(arguments, sigma=factor * arguments.sigma, damp="gcv", wording=wording)
        return _fit_with_terms(G, inputs, terms, scaled)

    def rescaled(factor: float | None, outcome: Outcome) -> float | None:
        is_open = factor is None and arguments.damp is None and inputs.sigma is not None
        return _misjudged_by(outcome) if is_open else None

    factor, outcome, _ = refit(fit, rescaled, None, most_fits=2)
    if factor is not None:
        assert inputs.sigma is not None
        inputs = replace(inputs, sigma=factor * inputs.sigma)
        request.say(
            f"the residuals suggest {factor:.3g} times the stated errors, so the errors were scaled by that, and "
            "cross-validation chose the damping; to keep them as they are, pass --damp chi2"
        )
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
        noise = 1.0 if inputs.sigma is not None else outcome.fit.noise or np.nan
        wanted = (outcome.fit.damp or 0) / noise
        return wanted if wanted > 0 and outcome.fit.converged and not is_within(wanted, factor, _SETTLED) else None

    if inputs.sigma is not None and arguments.damp and not isinstance(arguments.damp, str):
        return fit(arguments.damp)
    mean_length = 1.0 if inputs.survey.averaged else ray_lengths(inputs.survey, inputs.grid).mean()
    slowness = root_mean_square(inputs.d) / mean_length
    return refit(fit, following, 1 / (_SMOOTH * slowness or 1.0), _MOST_FITS_FOR_TERMS).outcome


def _misjudged_by(outcome: Outcome) -> float | None:
    """The factor that the stated errors lack, if they leave chi-square without an answer, or make it fit the noise."""
    fit = outcome.fit
    is_unanswered = fit.status is Status.NO_BEST_DAMPING
    if not is_unanswered and not (fit.converged and _is_noisy(fit)):
        return None
    linearised = fit.linearised()
    if linearised is None or linearised.refusal:  # Cross-validation rests on the linear formulas.
        return None
    other = outcome.state.moved("gcv").fit
    is_overfitted = (other.damp or 0) > (fit.damp or 0) and _is_noisy(other)
    return other.noise if other.converged and (is_unanswered or is_overfitted) and (other.noise or 0) > 0 else None


def _is_noisy(fit: Fit) -> bool:
    return (fit.noise or 0) > _DOUBTFUL_NOISE
