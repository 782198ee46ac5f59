"""Random models, and synthetic tests."""

from typing import Any

import numpy as np

from xinv._appraisal.engine import MOST_ENTRIES
from xinv._appraisal.subject import Subject
from xinv._core.checks import whole_number
from xinv._core.protocols import Array, HostArray
from xinv._core.ranks import collective
from xinv._inversion.fit import Fit
from xinv._inversion.problem import Problem
from xinv_portable.backend import to_numpy


def _white(problem: Problem, generator: np.random.Generator, length: int, count: int) -> HostArray:
    if problem.dtype.kind == "c":
        return generator.standard_normal((count, 2 * length)).view(complex).T / np.sqrt(2)
    return generator.standard_normal((count, length)).T


def _from_prior(subject: Subject, generator: np.random.Generator, count: int) -> HostArray:
    problem, size = subject.problem, subject.problem.A.shape[1]
    if not problem.prior._has_penalty:
        S = problem.prior._root(size)
        return problem.apply(S, _white(problem, generator, S.shape[1], count), counted=False) / subject.linear.damp
    L = problem.prior._penalty(size)
    white = _white(problem, generator, L.shape[0], count) / subject.linear.damp
    if (inverse := problem.prior._inverse(size)) is None:
        return problem.lsqr(L, white, problem.rtol).x
    x = problem.apply(L.H if inverse.C is None else inverse.C @ L.H, white, counted=False)
    return x - inverse.null @ (inverse.null.T @ x)


@collective
def sample_posterior(fit: Fit, count: int, *, seed: int = 0) -> Array:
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
    subject, count = Subject(fit), whole_number(count, "count", least=1)
    problem, damp, engine = subject.problem, subject.linear.damp, subject.engine(count)
    if engine.unconstrained[: problem.size].any():
        raise ValueError("fit leaves some parameters wholly unconstrained, so it has no posterior to sample; damp it")
    of_data, of_prior = np.random.default_rng(whole_number(seed, "seed")).spawn(2)
    batch, parts = max(MOST_ENTRIES // max(problem.A.shape), 1), []
    for first in range(0, count, batch):
        data = _white(problem, of_data, engine.rows, min(batch, count - first))
        if not damp:
            x = engine.respond(data)
        elif problem.prior._has_penalty:
            L = damp * problem.prior._penalty(engine.size)
            forces = problem.apply(L.H, _white(problem, of_prior, L.shape[0], data.shape[1]), counted=False)
            x = engine.respond(data, forces)
        else:
            start = _from_prior(subject, of_prior, data.shape[1])
            x = start + engine.respond(data - engine.forward(start))
        parts.append(x[: problem.size].T)
    return problem.export(to_numpy(fit.model) + subject.unit * np.vstack(parts))


def sample_prior(fit: Fit, count: int, *, seed: int = 0) -> Array:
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
    subject, count = Subject(fit), whole_number(count, "count", least=1)
    if not subject.linear.damp:
        raise ValueError("fit is not damped, so it has no prior to sample")
    x, problem = _from_prior(subject, np.random.default_rng(whole_number(seed, "seed")), count), subject.problem
    return problem.export(problem.reference + subject.unit * x[: problem.size].T)


@collective
def recover(fit: Fit, model: Any, *, noise: bool = False, seed: int = 0) -> Array:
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
    subject = Subject(fit)
    problem, engine = subject.problem, subject.engine()
    data = engine.forward(subject.departure(model))
    if noise:
        data = data + subject.unit * _white(problem, np.random.default_rng(whole_number(seed, "seed")), engine.rows, 1)
    return subject.export(subject.padded(problem.reference) + engine.respond(data))
