"""The errors, the resolution, the checkerboard and the Picard plot of a survey's fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from xinv._appraisal.appraised import AppraisedFit
from xinv._appraisal.diagnosis import Diagnosis, diagnose
from xinv._appraisal.diagonals import estimate
from xinv._appraisal.sampling import recovered
from xinv._core.protocols import HostArray
from xinv._io.memory import shortage
from xinv._operators.base import Operator
from xinv._survey.fit import Checkerboard, SurveyFit
from xinv._survey.request import Request
from xinv.tomography import checkerboard

Found = TypeVar("Found")

_SINGULAR_VALUES = 30  # For the Picard plot of a large problem.
_SMALL_SIDE = 1000  # Up to this many rows or columns, and this many entries, all of them take only seconds.
_SMALL_AREA = 100_000_000
_BYTES_AN_ENTRY = 32  # Of the singular vectors, with the work space that they take.
_WELL_COVERED = 10  # Rays through a cell.


def appraised(fit: SurveyFit, G: Operator | None, request: Request) -> SurveyFit:
    """The fit with all that can be found. What cannot is told. ``G`` is None for bent rays."""
    if fit.tradeoff is not None:
        fit.tradeoff.widen()
    if request.errors:
        fit = _if_possible("posterior_std", lambda: _with_errors(fit, request), request) or fit
        resolution = _if_possible(
            "resolution",
            lambda: estimate(_told(fit, request), "resolution", request.budget, 0, request.arguments.progress),
            request,
        )
        fit = replace(fit, resolution=resolution)
    if request.checkerboard:
        fit = replace(fit, checkerboard=_if_possible("checkerboard", lambda: _checkerboard(fit, request), request))
    if G is not None:
        fit = replace(fit, diagnosis=_if_possible("Picard plot", lambda: _diagnosis(fit, G, request), request))
    return fit


def _if_possible(name: str, find: Callable[[], Found], request: Request) -> Found | None:
    try:
        return find()
    except ValueError as error:
        request.say(f"there is no {name}: {error}")
        return None


def _told(fit: object, request: Request) -> AppraisedFit:
    """The fit under appraisal, once any doubt has been told."""
    found = AppraisedFit(fit)
    request.say(found.doubt)
    return found


def _with_errors(fit: SurveyFit, request: Request) -> SurveyFit:
    """Those of the model and of the terms come from the same work."""
    whole = fit.as_blocks()
    std = estimate(_told(whole, request), "posterior", request.budget, 0, request.arguments.progress)
    cells = slice(len(fit.model))
    terms = {end: replace(block, posterior_std=std.value[whole.blocks[block.name]]) for end, block in fit.terms.items()}
    return replace(fit, posterior_std=replace(std, value=std.value[cells], error=std.error[cells]), terms=terms)


def _checkerboard(fit: SurveyFit, request: Request) -> Checkerboard:
    assert fit.grid is not None
    assert fit.hits is not None
    assert request.checkerboard is not None
    pattern = checkerboard(fit.grid, request.checkerboard)
    under_test = _told(fit, request)
    if under_test.map.is_linear:
        size = np.abs(fit.model).max() or 1.0
        found = (recovered(under_test, fit.reference + size * pattern) - fit.reference).real / size
    else:  # It is the logarithm that the fit is linear in.
        found = np.log(recovered(under_test, fit.reference * np.exp(pattern)) / fit.reference)
    return Checkerboard(pattern, found, _verdict(pattern, found, fit.hits))


def _verdict(pattern: HostArray, found: HostArray, hits: HostArray) -> str:
    """How well the pattern comes back in the cells that are well covered, or if few are, in all that are touched."""
    least = _WELL_COVERED if np.count_nonzero(hits >= _WELL_COVERED) > 0.1 * np.count_nonzero(hits) else 1
    pattern = pattern[hits >= least]
    found = found[hits >= least]
    if not (len(pattern) and np.ptp(pattern) and np.ptp(found)):
        return "The checkerboard's squares are too large to test anything."
    return (
        f"The checkerboard comes back with a correlation of {np.corrcoef(pattern, found)[0, 1]:.3f} and "
        f"{np.mean(pattern * found):.0%} of its amplitude, in the cells that {least} or more data touch."
    )


def _diagnosis(fit: SurveyFit, G: Operator, request: Request) -> Diagnosis | None:
    assert fit.d is not None
    ranks = request.ranks
    rows = len(fit.d)
    columns = G.shape[1]
    order = min(rows, columns)
    count = order if order <= _SMALL_SIDE and rows * columns <= _SMALL_AREA else min(_SINGULAR_VALUES, order)
    text = shortage(_BYTES_AN_ENTRY * count * (G.shape[0] + columns), "the Picard plot", "the report goes without it")
    request.say(text)
    if request.on_any_rank(text):
        return None
    first = sum(ranks.each(G.shape[0])[: ranks.rank]) if ranks else 0
    own_rows = slice(first, first + G.shape[0])
    departures = fit.d[own_rows] - fit.G @ np.broadcast_to(fit.reference, columns)
    # The fit has said how well the data can be matched, so the search for their best match is cut short.
    diagnosis = diagnose(
        G,
        departures,
        sigma=None if fit.sigma is None else fit.sigma[own_rows],
        k=count,
        maxiter=1,
        device=request.arguments.device,
        progress=request.arguments.progress,
    )
    return replace(diagnosis, consistent=None)
