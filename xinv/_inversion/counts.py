"""From counts to a problem in which they are weighted data."""

from dataclasses import replace
from typing import Any

import numpy as np

from xinv._core.checks import as_array, finite_peak
from xinv._core.images import flattened
from xinv._core.placement import backend_of
from xinv._core.protocols import Array, HostArray, Vector
from xinv._core.random import stream
from xinv._objective.data import Errors
from xinv._objective.misfits import Misfit
from xinv._objective.problem import Problem
from xinv_portable.arrays import any_of, to_numpy


def errors_for(misfit: Any, d: Any, errors: Errors, background: Any) -> Errors:
    """Counts bring their own. Those here only scale the rows, and do not enter the objective."""
    if not is_poisson(misfit):
        if background is not None and np.any(to_numpy(as_array(background, "background"))):
            raise ValueError("background goes with misfit='poisson'; for another misfit, subtract it from d")
        return errors
    if errors.sigma is not None or errors.covariance is not None:
        raise ValueError("counts have errors of their own, so misfit='poisson' takes no sigma or data_covariance")
    xp = (home := backend_of(counts := as_array(d, "d"))).xp
    with home.activate():
        counts = _not_negative(counts, "d", "counts")
        return errors._replace(sigma=xp.sqrt(home.asarray(counts, np.dtype("d" if home.has_double else "f")) + 1))


def is_poisson(misfit: Any) -> bool:
    """As the caller gave it."""
    return isinstance(misfit, str) and misfit == "poisson"


def with_counts(problem: Problem, d: Any, background: Any) -> tuple[Problem, Misfit]:
    """The problem less the background, and its misfit."""
    space, shape = problem.A.range, problem.context.declared.data
    if space.ops.dtype.kind == "c":
        raise TypeError("misfit='poisson' needs a real G")
    given = _not_negative(
        as_array(0.0 if background is None else background, "background"), "background", "mean counts"
    )
    offsets = problem.offsets - space.checked(flattened(given, shape), "background", allow_number=True)
    return replace(problem, offsets=offsets).scaled(), Misfit(counts=space.checked(flattened(d, shape), "d"))


def not_below_zero(bounds: tuple[HostArray, HostArray] | None, size: int) -> tuple[HostArray, HostArray]:
    """A source of counts cannot be negative."""
    lower, upper = bounds or (np.zeros(size), np.full(size, np.inf))
    if (upper < 0).any():
        raise ValueError(f"misfit='poisson' keeps the model at 0 or above, but the upper bound is {upper.min():g}")
    return np.maximum(lower, 0), upper


def flat_start(problem: Problem, misfit: Misfit) -> Vector:
    """The constant model that predicts the total count. It also shows any count that no model could explain."""
    assert misfit.counts is not None
    space, xp, ops = problem.A.range, problem.A.range.xp, problem.A.ops
    unknowns = ops.vector(problem.reference * (-1 / problem.model_unit), problem.G.shape[1])
    ones = ops.vector(0 * problem.reference + 1, problem.G.shape[1])
    unexplained, image = problem.residuals(unknowns), problem.G.forward(ones)
    probe = problem.G.forward(problem.G.domain.random(stream(0, "empty rows"), 1))[:, 0]
    lost = (probe == 0) & (misfit.counts > 0) & (unexplained >= misfit.counts * (1 - 8 * space.eps))
    lost = lost if problem.used is None else lost & problem.used
    count, level = space.numbers(space.sum(lost), ops.div(space.sum(xp.abs(unexplained)), space.sum(xp.abs(image))))
    if count and any_of(lost):
        raise ValueError(
            f"d[{np.argmax(to_numpy(lost))}] has counts, but its row of G is zero and so is its background; "
            "drop it, or give a background"
        )
    return unknowns + level / problem.peak * ones


def _not_negative(values: Array, name: str, what: str) -> Array:
    xp = backend_of(values).xp
    if xp.isdtype(values.dtype, "complex floating"):
        raise TypeError(f"{name} must be real, as it holds {what}")
    finite_peak(values, name)
    if any_of(values < 0):
        index = np.argwhere(np.atleast_1d(found := to_numpy(values)) < 0)[0]
        place = f"{name}[{', '.join(map(str, index))}]" if found.ndim else name
        raise ValueError(
            f"{name} holds {what}, which cannot be negative, but {place} is {np.atleast_1d(found)[*index]}"
        )
    return values
