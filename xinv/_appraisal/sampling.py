"""Random models, and synthetic tests."""

from typing import Any

from xinv._appraisal.appraised import AppraisedFit
from xinv._appraisal.draws import from_posterior, from_prior
from xinv._appraisal.posterior import components
from xinv._core.checks import whole_number
from xinv._core.protocols import CallerArray
from xinv._core.random import stream
from xinv._core.ranks import collective
from xinv._inversion.fit import Fit


@collective
def sample_posterior(fit: Fit, count: int, *, seed: int = 0) -> CallerArray:
    """Random models that agree with the data and the prior. Their distance from the fit is `posterior_std`.

    Where a rule chose the damping, they scatter about the model of the evidence. Under bounds, one that would cross
    them takes a fit of its own, to perturbed data and a perturbed prior, and so may lie on them.

    Parameters
    ----------
    fit : Fit
        The fit about which they scatter.
    count : int
        How many.
    seed : int, default 0
        The same seed gives the same models on every back end.

    Returns
    -------
    array of shape (count, n)

    Examples
    --------
    >>> import xinv
    >>> models = xinv.sample_posterior(xinv.invert([[3]], [25], sigma=1, damp=4), 10_000)
    >>> print(f"{models.mean():.1f} {models.std():.2f}")
    3.0 0.20
    """
    with AppraisedFit.announced(fit) as appraised:
        count = whole_number(count, "count", least=1)
        changes = from_posterior(appraised, count, whole_number(seed, "seed")).bounded
        models = appraised.map.moved(appraised.map.coordinates_of(changes))
        return appraised.map.export_rows(appraised.map.within_bounds(models))


def sample_prior(fit: Fit, count: int, *, seed: int = 0) -> CallerArray:
    """Random models that the prior expects: at the fit's damping if that was given, and else at the evidence's.

    What the prior leaves free, such as the mean under plain smoothness, stays at the reference.

    Parameters
    ----------
    fit : Fit
        Gives the prior, its damping and the reference.
    count : int
        How many.
    seed : int, default 0
        The same seed gives the same models on every back end.

    Returns
    -------
    array of shape (count, n)

    Examples
    --------
    >>> import xinv
    >>> models = xinv.appraisal.sample_prior(xinv.invert([[3]], [25], sigma=1, damp=4, reference=7), 10_000)
    >>> print(f"{models.mean():.1f} {models.std():.2f}")
    7.0 0.25
    """
    with AppraisedFit.announced(fit) as appraised:
        count = whole_number(count, "count", least=1)
        if not appraised.linearised.damp:
            raise ValueError("fit is not damped, so it has no prior to sample")
        likeliest = max(components(appraised), key=lambda component: component.weight)
        x = from_prior(likeliest.linearised, stream(whole_number(seed, "seed"), "prior"), count)
        departures = appraised.map.coordinates_of(likeliest.unit * x)
        return appraised.map.export_rows(appraised.map.from_reference(departures))


@collective
def recover(fit: Fit, model: Any, *, noise: bool = False, seed: int = 0) -> CallerArray:
    """What the same inversion would return if this model were the truth.

    Parameters
    ----------
    fit : Fit
        Gives the survey, the errors, the prior, the reference and the damping.
    model : array of shape (n,)
        A whole model, such as the reference plus a `~xinv.tomography.checkerboard` or a `~xinv.tomography.spike`.
    noise : bool, default False
        Add random errors of the fit's size to the synthetic data.
    seed : int, default 0
        For those errors.

    Returns
    -------
    array of shape (n,)

    Examples
    --------
    >>> import xinv
    >>> xinv.recover(xinv.invert([[1, 1]], [3], damp=0), [1, 0]).round(6)
    array([0.5, 0.5])
    """
    return recovered(AppraisedFit.announced(fit), model, whole_number(seed, "seed") if noise else None)


def recovered(appraised: AppraisedFit, model: Any, seed: int | None = None) -> CallerArray:
    """The work of `recover`. The data have noise if there is a seed for it."""
    with appraised:
        model_map = appraised.map
        data = model_map.data_of(model_map.departure(model))
        if seed is not None:
            data = data + appraised.error_unit * appraised.problem.A.range.random(stream(seed, "data"), 1)
        found = model_map.coordinates_of(appraised.engine().solve(data))
        return model_map.export(model_map.from_reference(found))
