"""The fit that the options of ``xinv invert`` ask for."""

import warnings
from dataclasses import replace
from typing import Any

import xinv
from xinv._cli.common import repeat_warnings
from xinv._cli.inputs import Inputs, best_constant, is_number, number_or_file, prior_for
from xinv._cli.terms import Terms, invert_with
from xinv._core.ranks import Ranks
from xinv._inversion.fit import with_own_errors
from xinv_cpu import machine

_MOST_MEMORY = 2**31  # For a Krylov basis, as in `xinv.invert`.
_DOUBTFUL_NOISE = 1.1  # Times the stated errors.


def fit_arguments(inputs: Inputs, ranks: Ranks | None, options: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `xinv.invert`, other than sigma."""
    reference, damp, bounds = options["reference"], options["damp"], (options["lower"], options["upper"])
    memory = min(_MOST_MEMORY, machine.free_bytes() / 4)
    return {
        "prior": prior_for(inputs, options["smooth"], options["shrink"], options["roughness"]),
        "reference": (
            best_constant(inputs, ranks)
            if reference is None
            else number_or_file(reference, "--reference", inputs.G.shape[1], inputs.accepted)
        ),
        "damp": float(damp) if damp and is_number(damp) else damp,
        "misfit": options["misfit"],
        "bounds": None if bounds == (None, None) else bounds,
        "device": options["device"],
        "memory": -ranks.max(-memory) if ranks else memory,
    }


def find_fit(
    G: xinv.Operator, inputs: Inputs, arguments: dict[str, Any], terms: dict[str, Terms]
) -> tuple[xinv.Fit, Inputs]:
    """The fit, and the inputs with the errors that it used."""
    with warnings.catch_warnings(record=True, action="always") as said:
        fit = invert_with(terms, G, inputs, arguments)
    if arguments["damp"] is None and inputs.sigma is not None and (factor := _misjudged_by(fit)):
        warnings.warn(
            f"the residuals suggest {factor:.3g} times the stated errors, so the errors were scaled by that, and "
            "cross-validation chose the damping; to keep them as they are, pass --damp chi2",
            stacklevel=1,
        )
        inputs = replace(inputs, sigma=factor * inputs.sigma)
        fit = invert_with(terms, G, inputs, arguments | {"damp": "gcv"})
        fit = with_own_errors(fit, "scaled", f"The stated errors were multiplied by {factor:.6g}.")
    else:
        repeat_warnings(said)
    return fit, inputs


def _misjudged_by(fit: xinv.Fit) -> float | None:
    """The factor that the stated errors lack, if they leave chi-square without an answer, or make it fit the noise."""
    unanswered = fit.status is xinv.Status.NO_BEST_DAMPING
    if not unanswered and not (fit.converged and _is_noisy(fit)):
        return None
    with warnings.catch_warnings(action="ignore", category=xinv.ConvergenceWarning):
        other = fit.with_damp("gcv")
    overfitted = (other.damp or 0) > (fit.damp or 0) and _is_noisy(other)
    return other.noise if other.converged and (unanswered or overfitted) and (other.noise or 0) > 0 else None


def _is_noisy(fit: xinv.Fit) -> bool:
    return (fit.noise or 0) > _DOUBTFUL_NOISE
