"""Random models, and synthetic tests."""

from typing import Any

import numpy as np

from xinv._appraisal.appraised import AppraisedFit
from xinv._core.checks import whole_number
from xinv._core.protocols import Array, CallerArray
from xinv._core.random import stream
from xinv._core.ranks import collective
from xinv._engines.engine import Engine
from xinv._engines.linearised import Linearised
from xinv._inversion.fit import Fit
from xinv._operators.binding import MOST_ENTRIES
from xinv._solvers import lsqr
from xinv._solvers.setup import run_bound
from xinv_portable.arrays import any_of, to_numpy


def _from_prior(linearised: Linearised, generator: np.random.Generator, count: int) -> Array:
    """Random unknowns with the prior's covariance, in columns."""
    prior = linearised.objective.prior
    damp = linearised.objective.weight(linearised.damp) ** 0.5
    if not prior.has_L:
        return prior.root.forward(prior.root.domain.random(generator, count)) / damp
    white = prior.L.range.random(generator, count)
    if prior.inverse is None:
        return run_bound(lsqr.METHOD, prior.L, white, linearised.problem.context.solver_options()).x / damp
    x = prior.C.forward(prior.L.adjoint(white)) / damp
    null = prior.space.array(prior.null)
    return x - null @ (null.T @ x) if null.shape[1] else x


def _from_posterior(linearised: Linearised, engine: Engine, count: int, seed: int) -> Array:
    """Randomise, then optimise: each column is the fit to random data, under a prior with a random mean."""
    A = linearised.problem.A
    for_data = stream(seed, "data")
    for_prior = stream(seed, "prior")
    batch = max(MOST_ENTRIES // max(A.shape), 1)
    parts = []
    for first in range(0, count, batch):
        columns = min(batch, count - first)
        data = A.range.random(for_data, columns)
        if not linearised.damp:
            parts.append(engine.solve(data))
        elif engine.has_L:
            L = engine.prior.L
            parts.append(engine.solve(data, engine.weight**0.5 * L.adjoint(L.range.random(for_prior, columns))))
        else:
            start = _from_prior(linearised, for_prior, columns)
            parts.append(start + engine.solve(data - A.forward(start)))
    return A.domain.xp.concat(parts, axis=1)


@collective
def sample_posterior(fit: Fit, count: int, *, seed: int = 0) -> CallerArray:
    """Random models that agree with the data and the prior. Their spread is `posterior_std`.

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
        seed = whole_number(seed, "seed")
        engine = appraised.engine(count)
        is_free = to_numpy(appraised.space.reals(engine.unconstrained)) > 0
        if is_free[: None if appraised.linearised.view.has_corrections else appraised.problem.size].any():
            raise ValueError(
                "fit leaves some parameters wholly unconstrained, so it has no posterior to sample; damp it"
            )
        changes = appraised.error_unit * _from_posterior(appraised.linearised, engine, count, seed)
        leeway = appraised.linearised.leeway
        if leeway is not None:
            steps = changes.T / appraised.problem.model_unit
            if any_of((steps < leeway.lower) | (steps > leeway.upper)):
                raise ValueError(
                    "fit lies so near its bounds that samples would cross them; sample a fit without bounds, "
                    "or use confidence_interval"
                )
        return appraised.map.export_rows(appraised.map.moved(appraised.map.coordinates_of(changes)))


def sample_prior(fit: Fit, count: int, *, seed: int = 0) -> CallerArray:
    """Random models that the prior expects at the fit's damping, whatever the data say.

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
        x = _from_prior(appraised.linearised, stream(whole_number(seed, "seed"), "prior"), count)
        departures = appraised.map.coordinates_of(appraised.error_unit * x)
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
