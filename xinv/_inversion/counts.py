"""From counts to a problem in which they are weighted data."""

from dataclasses import replace
from typing import Any

import numpy as np

from xinv._core.checks import as_array, finite_peak
from xinv._core.images import flattened
from xinv._core.placement import backend_of
from xinv._core.protocols import Array, HostArray
from xinv._core.random import stream
from xinv._inversion.arguments import Arguments
from xinv._objective.data import Errors
from xinv._objective.problem import Problem
from xinv_portable.arrays import any_of, to_numpy


def errors_for(d: Any, arguments: Arguments) -> Errors:
    """The caller's errors, or for counts the ``sqrt(d + 1)`` that scale their rows and do not enter the objective."""
    errors = arguments.errors
    if not arguments.has_counts:
        if arguments.background is not None and np.any(to_numpy(as_array(arguments.background, "background"))):
            raise ValueError("background goes with misfit='poisson'; for another misfit, subtract it from d")
        return errors
    if errors.sigma is not None or errors.covariance is not None:
        raise ValueError("counts have errors of their own, so misfit='poisson' takes no sigma or data_covariance")
    counts = as_array(d, "d")
    home = backend_of(counts)
    with home.activate():
        counts = home.asarray(_not_negative(counts, "d", "counts"), np.dtype("d" if home.has_double else "f"))
        return errors._replace(sigma=home.xp.sqrt(counts + 1))


def less_background(problem: Problem, background: Any) -> Problem:
    """The problem for the counts that the model is to explain."""
    space = problem.G.range
    if space.ops.dtype.kind == "c":
        raise TypeError("misfit='poisson' needs a real G")
    given = as_array(0.0 if background is None else background, "background")
    given = flattened(_not_negative(given, "background", "mean counts"), problem.context.declared_shapes.data)
    mean_counts = space.checked(given, "background", allow_number=True)
    return replace(problem, reference_residual=problem.reference_residual - mean_counts)


def not_below_zero(bounds: tuple[HostArray, HostArray] | None, size: int) -> tuple[HostArray, HostArray]:
    """The bounds on a source of counts, which cannot be negative."""
    lower, upper = bounds or (np.zeros(size), np.full(size, np.inf))
    if (upper < 0).any():
        raise ValueError(f"misfit='poisson' keeps the model at 0 or above, but the upper bound is {upper.min():g}")
    return np.maximum(lower, 0), upper


def flat_level(problem: Problem, counts: Array) -> float:
    """The constant model that predicts the total count. It also refuses any count that no model could explain.

    The problem is still about a model of zeros.
    """
    space = problem.G.range
    xp = space.xp
    unexplained = problem.reference_residual
    image = problem.predicted(space.ops.vector(0 * problem.reference + 1, problem.G.shape[1]))
    probe = problem.G.forward(problem.G.domain.random(stream(0, "empty rows"), 1))[:, 0]
    is_lost = (probe == 0) & (counts > 0) & (unexplained >= counts * (1 - 8 * space.eps))
    if problem.used is not None:
        is_lost = is_lost & problem.used
    lost, level = space.numbers(
        space.sum(is_lost), space.ops.div(space.sum(xp.abs(unexplained)), space.sum(xp.abs(image)))
    )
    if lost and any_of(is_lost):
        raise ValueError(
            f"d[{np.argmax(to_numpy(is_lost))}] has counts, but its row of G is zero and so is its background; "
            "drop it, or give a background"
        )
    return level


def _not_negative(values: Array, name: str, what: str) -> Array:
    if backend_of(values).xp.isdtype(values.dtype, "complex floating"):
        raise TypeError(f"{name} must be real, as it holds {what}")
    finite_peak(values, name)
    if any_of(values < 0):
        on_host = np.atleast_1d(to_numpy(values))
        index = np.argwhere(on_host < 0)[0]
        place = f"{name}[{', '.join(map(str, index))}]" if values.ndim else name
        raise ValueError(f"{name} holds {what}, which cannot be negative, but {place} is {on_host[*index]}")
    return values
