"""A delay for each source or receiver, found along with the model."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

import xinv
from xinv._cli.common import repeat_warnings
from xinv._cli.inputs import Inputs
from xinv._core.protocols import HostArray
from xinv._core.ranks import Ranks
from xinv._geometry.stations import stations_of

_MOST_FITS, _SETTLED = 6, 1.1
_SMOOTH = 1e-3  # A contrast between neighbouring cells that no rule's damping should go below.


@dataclass
class Terms:
    """``matrix`` maps them to this rank's data. Their prior has the standard deviation ``std``."""

    name: str
    """Among the fit's corrections."""
    labels: list[str]
    points: HostArray
    rays: HostArray
    matrix: Any
    std: float


def station_terms(inputs: Inputs, ranks: Ranks | None, reference: Any, options: dict[str, Any]) -> dict[str, Terms]:
    """For each end that the options ask for."""
    survey, ends = inputs.survey, [end for end in ("source", "receiver") if options[f"{end}_terms"]]
    if not ends:
        if options["term_std"]:
            raise ValueError("--term-std needs --source-terms or --receiver-terms")
        return {}
    if survey is None:
        raise ValueError("--source-terms and --receiver-terms need a survey; a matrix does not tell the rays' ends")
    lengths = inputs.lengths if survey.averaged and inputs.paths is None else np.ones(len(survey.d))
    predicted = inputs.G @ np.broadcast_to(reference, inputs.G.shape[1])
    delays = lengths * (inputs.d - (np.concatenate(ranks.each(predicted)) if ranks else predicted))
    found = {}
    for end in ends:
        points, labels = getattr(survey, f"{end}s"), getattr(survey, f"{end}_labels")
        firsts, owners, is_named = stations_of(points, labels)
        rays = np.bincount(owners)
        if rays.max() == 1:
            raise ValueError(f"--{end}-terms would explain all the data, since no two rays share a {end}")
        matrix = scipy.sparse.csr_array((1 / lengths, owners, np.arange(len(owners) + 1)))[inputs.mine]
        std = (
            options["term_std"]
            or _root_mean_square(np.bincount(owners, delays) / rays)
            or 1e-6 * np.abs(survey.d * lengths).max()
        )
        names = labels[firsts].tolist() if is_named else list(map(str, range(1, len(rays) + 1)))
        found[end] = Terms(f"{end} terms", names, points[firsts], rays, matrix, std)
    return found


def invert_with(terms: dict[str, Terms], G: Any, inputs: Inputs, arguments: dict[str, Any]) -> xinv.Fit:
    """The damping acts on corrections too, so their scale follows it until their prior is the one that was meant."""

    def invert(factor: float) -> xinv.Fit:
        corrections = {block.name: (block.matrix, factor * block.std) for block in terms.values()}
        return xinv.invert(
            G, inputs.d[inputs.mine], sigma=inputs.own_sigma, corrections=corrections or None, **arguments
        )

    if not terms or inputs.survey is None:
        return invert(1.0)
    if isinstance(damp := arguments["damp"], float) and damp and inputs.sigma is not None:
        return invert(damp)
    slowness = _root_mean_square(inputs.d) / (1 if inputs.survey.averaged else inputs.lengths.mean())
    factor = 1 / (_SMOOTH * slowness or 1.0)
    for _ in range(_MOST_FITS):
        with warnings.catch_warnings(record=True, action="always") as said:
            fit = invert(factor)
        wanted = (fit.damp or 0) / (1 if inputs.sigma is not None else fit.noise or np.nan)
        if not wanted > 0 or not fit.converged or 1 / _SETTLED < wanted / factor < _SETTLED:
            break
        factor = wanted
    repeat_warnings(said)
    return fit


def _root_mean_square(values: HostArray) -> float:
    return float(np.sqrt(np.mean(values**2)))
