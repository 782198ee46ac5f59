"""Random changes of a fit's unknowns: from its prior, from its posterior, and from fresh noise in its data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xinv._appraisal.appraised import AppraisedFit
from xinv._appraisal.posterior import Component, components, solution_within_bounds
from xinv._core.protocols import Array
from xinv._core.random import stream
from xinv._core.result import Status
from xinv._engines.choice import engine_for
from xinv._engines.linearised import Linearised
from xinv._minimise.methods import solutions_of
from xinv._operators.binding import MOST_ENTRIES
from xinv._solvers import lsqr
from xinv._solvers.setup import run_bound
from xinv_portable.arrays import to_numpy


class Draws(NamedTuple):
    """Changes of the unknowns in the caller's units, in columns."""

    free: Array
    """As if there were no bounds."""
    bounded: Array
    """From the same random numbers, within the bounds."""


def from_prior(linearised: Linearised, generator: np.random.Generator, count: int) -> Array:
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


def from_posterior(appraised: AppraisedFit, count: int, seed: int) -> Draws:
    """Each component gives its share of the draws, in a random order."""
    xp = appraised.space.xp
    parts = components(appraised)
    generator = stream(seed, "components")
    places = (generator.permutation(count) + generator.random()) / count
    owners = np.searchsorted(np.cumsum([part.weight for part in parts])[:-1], places)
    streams = stream(seed, "data"), stream(seed, "prior")
    free = []
    bounded = []
    for number, part in enumerate(parts):
        own_count = int(np.count_nonzero(owners == number))
        if own_count:
            scatter = part.unit * _centred(appraised, part.linearised, own_count, *streams)
            free.append(part.offset + scatter)
            bounded.append(free[-1] if part.linearised.leeway is None else _refitted(part, scatter))
    if len(parts) == 1:
        return Draws(free[0], bounded[0])
    order = np.argsort(np.argsort(owners, kind="stable")).tolist()
    blocks = (xp.concat(blocks, axis=1) for blocks in (free, bounded))
    return Draws(*(xp.stack([block[:, column] for column in order], axis=1) for block in blocks))


def _centred(
    appraised: AppraisedFit,
    linearised: Linearised,
    count: int,
    for_data: np.random.Generator,
    for_prior: np.random.Generator,
) -> Array:
    """Randomise, then optimise: each column is the fit to random data, under a prior with a random mean."""
    A = linearised.problem.A
    engine = engine_for(linearised, count)
    is_free = to_numpy(A.domain.reals(engine.unconstrained)) > 0
    if is_free[: None if appraised.linearised.view.has_corrections else linearised.problem.size].any():
        raise ValueError("fit leaves some parameters wholly unconstrained, so it has no posterior to sample; damp it")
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
            start = from_prior(linearised, for_prior, columns)
            parts.append(start + engine.solve(data - A.forward(start)))
    return A.domain.xp.concat(parts, axis=1)


def _refitted(part: Component, scatter: Array) -> Array:
    """The draws within the bounds. One needs no fit of its own if neither it nor its centre meets a bound."""
    linearised = part.linearised
    leeway = linearised.leeway
    assert leeway is not None
    unit = linearised.problem.model_unit
    space = linearised.problem.A.domain
    xp = space.xp

    def count_at_bounds(changes: Array) -> Array:
        return xp.sum(space.reals((changes <= leeway.lower[:, None]) | (changes >= leeway.upper[:, None])), axis=0)

    changes = (part.offset + scatter) / unit
    needs_fit = to_numpy(count_at_bounds(changes) + count_at_bounds((1 + 1e-9) * part.offset / unit)) > 0
    columns = []
    for column in range(scatter.shape[1]):
        change = changes[:, column]
        if needs_fit[column]:
            start = linearised.unknowns + leeway.project(xp, change)
            change = solution_within_bounds(linearised, scatter[:, column] / unit, start) - linearised.unknowns
        columns.append(unit * change)
    return xp.stack(columns, axis=1)


def from_fresh_noise(appraised: AppraisedFit, count: int, seed: int) -> Array:
    """The changes that further noise in the data makes to a fit that is not linear in them."""
    linearised = appraised.linearised
    objective = linearised.own_objective
    assert objective is not None
    problem = objective.problem
    noise = appraised.error_unit / problem.model_unit * problem.A.range.random(stream(seed, "data"), count)
    if problem.used is not None:
        noise = noise * problem.A.range.reals(problem.used)[:, None]
    columns = []
    for column in range(count):
        noisy = replace(objective, problem=replace(problem, added_noise=noise[:, column]))
        _, solution = solutions_of(noisy, linearised.iterate).fit(linearised.damp)
        if solution.status is not Status.CONVERGED:
            raise ValueError("a fit to perturbed data did not converge; damp more, or invert with a higher maxiter")
        columns.append(problem.model_unit * (solution.x[: problem.A.domain.length] - linearised.unknowns))
    return appraised.space.xp.stack(columns, axis=1)
