"""``xinv invert`` along bent rays."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import xinv
from xinv._cli.inputs import Inputs, is_number, naming_rays_outside, number_or_file, prior_for
from xinv._cli.terms import Terms, station_terms
from xinv._inversion.refraction import STATICS, ArrivalFit
from xinv.tomography import Grid

_STATIC = 0.03  # Of the median time, unless the option says otherwise.


def check_bent(options: dict[str, Any], has_ranks: bool) -> None:
    """Refuse what only straight rays can do."""
    reasons = {
        "--receiver-terms": options["receiver_terms"],
        "--store or --no-store": options["store"] is not None,
        "--delays without --source-terms": options["delays"] and not options["source_terms"],
        "mpiexec": has_ranks,
    }
    if wrong := [name for name, is_given in reasons.items() if is_given]:
        raise ValueError(f"{wrong[0]} needs --rays straight")
    if options["term_std"] and not options["source_terms"]:
        raise ValueError("--term-std needs --source-terms")
    if (options["upper"] is not None and options["upper"] <= 0) or (options["lower"] or 0) > (
        options["upper"] or np.inf
    ):
        raise ValueError("--lower and --upper bound the slowness, and must leave room for a positive one")


def fit_bent(inputs: Inputs, options: dict[str, Any], progress: bool) -> tuple[ArrivalFit, Inputs, dict[str, Terms]]:
    """The fit; the inputs with its grid, its rays and its times; and any terms."""
    survey, (reference, damp, lower, upper) = inputs.survey, map(options.get, ("reference", "damp", "lower", "upper"))
    assert survey is not None
    times, size = inputs.d * (inputs.lengths if survey.averaged else 1), options["term_std"]
    size = size or _STATIC * float(np.median(np.abs(times)))
    roughness: Path | None = options["roughness"]

    def prior(grid: Grid) -> Any:
        return prior_for(replace(inputs, grid=grid), options["smooth"], options["shrink"], roughness)

    def start(grid: Grid) -> Any:
        return number_or_file(str(reference), "--reference", grid.size, inputs.accepted)

    with naming_rays_outside(inputs.picks):
        fit = xinv.invert_first_arrivals(
            replace(survey, sigma=inputs.sigma),
            grid=inputs.grid,
            start=None if reference is None else start,
            prior=prior if options["smooth"] or options["shrink"] or roughness else None,
            damp=float(damp) if damp and is_number(damp) else damp or "chi2",
            velocity_bounds=None
            if lower is upper is None
            else (upper and 1 / upper, 1 / lower if lower and lower > 0 else None),
            misfit=options["misfit"],
            shot_statics=size if options["source_terms"] else None,
            device=options["device"],
            progress=progress,
        )
    inputs = replace(inputs, G=fit.G, d=times, sigma=fit.sigma, grid=fit.grid, paths=fit.paths, are_delays=False)
    terms = station_terms(inputs, None, fit.model, options | {"term_std": size * options["source_terms"]})
    return fit, inputs, {end: replace(block, name=STATICS) for end, block in terms.items()}
