"""Random models, and synthetic tests."""

from typing import Any

import numpy as np

from xinv._appraisal.appraised import AppraisedFit
from xinv._core.checks import whole_number
from xinv._core.options import Options
from xinv._core.protocols import Array, CallerArray
from xinv._core.random import stream
from xinv._core.ranks import collective
from xinv._engines.linear import Linear
from xinv._inversion.fit import Fit
from xinv._operators.binding import MOST_ENTRIES
from xinv._solvers import lsqr
from xinv._solvers.setup import run_bound
from xinv_portable.arrays import any_of


def _from_prior(linear: Linear, generator: np.random.Generator, count: int) -> Array:
    objective, context = linear.objective, linear.problem.context
    prior, damp = objective.quadratic.prior, objective.weight(linear.damp) ** 0.5
    if not prior.has_L:
        return prior.root.forward(prior.root.domain.random(generator, count)) / damp
    white = prior.L.range.random(generator, count)
    if prior.inverse_of_model is None:
        return (
            run_bound(lsqr.METHOD, prior.L, white, Options(context.rtol, 0.0, context.maxiter, False, None, False)).x
            / damp
        )
    x, null = prior.C.forward(prior.L.adjoint(white)) / damp, prior.space.array(prior.null)
    return x - null @ (null.T @ x) if null.shape[1] else x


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
    with AppraisedFit(fit) as appraised:
        problem, engine = appraised.problem, appraised.engine(count := whole_number(count, "count", least=1))
        A, xp, seed = problem.A, appraised.space.xp, whole_number(seed, "seed")
        if any_of(appraised.space.reals(engine.unconstrained)[: problem.size] > 0):
            raise ValueError(
                "fit leaves some parameters wholly unconstrained, so it has no posterior to sample; damp it"
            )
        of_data, of_prior, parts = stream(seed, "data"), stream(seed, "prior"), []
        for first in range(0, count, batch := max(MOST_ENTRIES // max(A.shape), 1)):
            data = A.range.random(of_data, columns := min(batch, count - first))
            if not appraised.linear.damp:
                x = engine.respond(data)
            elif engine.has_L:
                x = engine.respond(
                    data, engine.weight**0.5 * engine.prior.L.adjoint(engine.prior.L.range.random(of_prior, columns))
                )
            else:
                start = _from_prior(appraised.linear, of_prior, columns)
                x = start + engine.respond(data - A.forward(start))
            parts.append(x[: problem.size, :].T)
        changes = appraised.error_unit * xp.concat(parts, axis=0)
        if (leeway := appraised.linear.leeway) and any_of((changes < leeway[0]) | (changes > leeway[1])):
            raise ValueError(
                "fit lies so near its bounds that samples would cross them; sample a fit without bounds, "
                "or use confidence_interval"
            )
        return appraised.moved(changes)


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
    with AppraisedFit(fit) as appraised:
        problem, count = appraised.problem, whole_number(count, "count", least=1)
        if not appraised.linear.damp:
            raise ValueError("fit is not damped, so it has no prior to sample")
        x = _from_prior(appraised.linear, stream(whole_number(seed, "seed"), "prior"), count)
        return appraised.model_at(appraised.error_unit * x[: problem.size, :].T)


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
    with AppraisedFit(fit) as appraised:
        problem, data = appraised.problem, appraised.problem.A.forward(appraised.departure(model))
        if noise:
            data = data + appraised.error_unit * problem.A.range.random(stream(whole_number(seed, "seed"), "data"), 1)
        return appraised.model_at(appraised.engine().respond(data)[: problem.size, 0])
