"""The check of an answer to a smooth objective. No minimiser of one calls a fit converged without it.

From a residual ``r = b - A x`` that is computed anew, minus half the gradient is ``g = A' w r - weight p``. Here w are
the loss's weights, and p is half the penalty's gradient. An answer needs, for every unknown j that no bound holds::

    |g_j| <= tolerance (|w r| |A_j| + weight |L x| |L_j|) + floor_j
    floor_j = 10 eps ((|w b| + rms(w) |(|A_k| x_k)|) |A_j| + weight |(|L_k| x_k)| |L_j|)

The first line is a backward error. Each entry is measured against the lengths of its own columns, ``|A_j|`` and
``|L_j|``, so no choice of units can hide an unknown. The floor is what rounding may leave in g. A penalty without an L
has other `Scales` in the place of those terms. Only ``w r`` and ``w b`` enter, so an outlier whose weight is small
enlarges nothing. The norms do follow the heaviest rows, which is why `xinv._minimise.graded` exists.

The floor grows with x, so two more tests keep a huge model from passing: see `_error_along_model` and `rounding_ratio`.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from xinv._core.options import default_rtol
from xinv._core.protocols import Array, Scalar, Vector
from xinv._core.space import Space
from xinv._objective.bounds import Box
from xinv._objective.objective import Objective
from xinv._objective.penalties import Scales

_ROUNDING = 10.0  # In units of eps: what a recomputed gradient may owe to rounding.
_TARGET = 0.01  # Of the tolerance, for the root mean square of the gradient. The model's error is larger than that.
_LOOSEST_TARGET = 3.0  # Of the tolerance, for the norm of the gradient, however many the unknowns.
_PRIOR_SHARE = 1e3  # The target resolves the prior's part too, even where that of the data is this much greater.
_RESIDUAL_ROUNDING = 1e-4  # Of the residual: the most that rounding a model may move its data.
_DATA_ROUNDING = 100.0  # The same for an exact fit, as a multiple of the default tolerance times the data.
_STIFFEST_COUNT = 100.0  # A greater curvature, of one prediction near zero, would make the floor hide every slope.


class Check(NamedTuple):
    """The objective at an iterate. Its scalars may still be on a device."""

    residual: Vector
    weights: Array | None
    """The loss's weight for each datum, unless it is quadratic."""
    penalty_gradient: Vector
    """Half the gradient of the penalty, without its weight."""
    negative_gradient: Vector
    """Minus half the gradient of the objective."""
    diagonal: Array | None
    """Roughly that of half the Hessian."""
    free: Array | None
    """Whether each unknown is clear of its bounds."""
    value: Scalar
    """The objective, with the part of wild data left out."""
    over_target: Scalar
    """The gradient over what a minimiser aims at, which is stricter than the tolerance."""
    over_tolerance: Scalar
    """The gradient over what the tolerance allows. An answer needs at most 1."""
    rounding_ratio: Scalar
    """The change of the data that rounding the model would make, over what is allowed. An answer needs at most 1."""
    norms: tuple[Scalar, Scalar]
    """The arguments of `Objective.point`."""


class _DataPart(NamedTuple):
    """What the check needs of the misfit."""

    residual: Vector
    weighted_residual: Vector
    weights: Array | None
    mean_weight: Scalar
    value: Scalar
    misfit_norm: Scalar
    gradient_size: Scalar
    """``|w r|``."""
    rounding: Scalar
    """The size of the terms in ``w r``, which rounds as they do."""
    residual_norm: Scalar
    data_norm: Scalar


def check(objective: Objective, x: Vector, weight: float, tolerance: float, threshold: float = 0.0) -> Check:
    """Check an iterate, for two products. A corner of the loss is rounded off within the threshold."""
    problem = objective.problem
    penalty = objective.smooth_penalty
    space = problem.A.domain
    ops = space.ops

    unknowns = penalty.unknowns(x)
    extent = space.norm(problem.column_norms * unknowns)
    predicted = problem.A.forward(unknowns)
    data = _data_part(objective, predicted, extent, threshold)
    penalty_gradient, penalty_value = penalty.half_gradient_and_value(x)
    negative_gradient = problem.A.adjoint(data.weighted_residual) - weight * penalty_gradient
    value = data.value + weight * penalty_value

    diagonal = _hessian_diagonal(objective, x, weight, data.mean_weight)
    projected = negative_gradient
    free = None
    if objective.box is not None and diagonal is not None:
        projected = _projected(space, objective.box, x, negative_gradient, diagonal)
        free = projected == negative_gradient
    scales = penalty.scales(x, projected, penalty_gradient, weight, penalty_value)
    over_target, over_tolerance = _measured(space, scales, data, tolerance, problem.context.eps)

    if penalty.C is not None and weight:
        # Under a covariance, g' C g / weight bounds what the objective could still lose, and that may pass sooner.
        loss = ops.sqrt(abs(space.dot(negative_gradient, scales.gradient)))
        bound = ops.div(loss, tolerance * ops.sqrt(weight * value))
        over_target = ops.where(bound < over_target, bound, over_target)
        over_tolerance = ops.where(_TARGET * bound < over_tolerance, _TARGET * bound, over_tolerance)
    elif objective.box is None and penalty.is_quadratic:
        along_model = _error_along_model(objective, data, predicted, weight * penalty_value, tolerance)
        over_tolerance = ops.maximum(over_tolerance, along_model)

    exact_fit = _DATA_ROUNDING * default_rtol(problem.context.dtype, True) * data.data_norm
    return Check(
        residual=data.residual,
        weights=data.weights,
        penalty_gradient=penalty_gradient,
        negative_gradient=negative_gradient,
        diagonal=diagonal,
        free=free,
        value=value,
        over_target=over_target,
        over_tolerance=ops.where(ops.isfinite(value + over_target), over_tolerance, math.inf),
        rounding_ratio=ops.div(problem.context.eps * extent, _RESIDUAL_ROUNDING * data.residual_norm + exact_fit),
        norms=(data.misfit_norm, penalty_value),
    )


def _data_part(objective: Objective, predicted: Vector, extent: Scalar, threshold: float) -> _DataPart:
    misfit = objective.misfit
    space = misfit.space
    b = objective.problem.b
    residual = b - predicted
    if objective.loss.is_quadratic:
        norm = space.norm(residual)
        data_norm = space.norm(b)
        return _DataPart(residual, residual, None, 1.0, norm * norm, norm, norm, data_norm + extent, norm, data_norm)
    weighted_residual, weights = misfit.derivatives(residual, threshold)
    usual = space.clip(weights, high=_STIFFEST_COUNT) if objective.loss.is_deviance else weights
    limit = misfit.limit_for(predicted)
    return _DataPart(
        residual=residual,
        weighted_residual=weighted_residual,
        weights=weights,
        mean_weight=space.sum(usual) * (1 / space.size),
        value=space.sum(misfit.terms(space.xp, residual, threshold, limit)),
        misfit_norm=misfit.norm(residual),
        gradient_size=space.norm(weighted_residual),
        rounding=space.norm(usual * b) + space.norm(usual) * extent * space.size**-0.5,
        residual_norm=misfit.norm_within(residual, limit),
        data_norm=misfit.norm_within(b, limit),
    )


def _hessian_diagonal(objective: Objective, x: Vector, weight: float, mean_weight: Scalar) -> Array | None:
    of_penalty = objective.smooth_penalty.diagonal(x)
    if of_penalty is None:
        return None
    space = objective.problem.A.domain
    factor = space.ops.to_array(mean_weight)
    return space.map(
        lambda data, prior: factor * data * data + weight * prior, objective.problem.column_norms, of_penalty
    )


def _projected(space: Space, box: Box, x: Vector, negative_gradient: Vector, diagonal: Array) -> Vector:
    """The gradient, cut down where a step by the diagonal would cross a bound."""
    curvatures = space.xp.where(diagonal > 0, diagonal, space.xp.ones_like(diagonal))
    return Box(curvatures * (box.lower - x), curvatures * (box.upper - x)).project(space.xp, negative_gradient)


def _measured(space: Space, scales: Scales, data: _DataPart, tolerance: float, eps: float) -> tuple[Scalar, Scalar]:
    """The norm of the gradient over its target, and its greatest entry over the tolerance."""
    sizes = data.gradient_size, scales.prior_size
    floors = _ROUNDING * eps * data.rounding, _ROUNDING * eps * scales.prior_rounding
    of_entries = partial(_ratios, space, tolerance, *map(space.ops.to_array, (*sizes, *floors)))
    ratios = space.map(of_entries, scales.gradient, scales.data_columns, scales.prior_columns)
    return space.norm(ratios[0, :]), space.max(ratios[1, :])


def _ratios(
    space: Space,
    tolerance: float,
    data_size: Array,
    prior_size: Array,
    data_floor: Array,
    prior_floor: Array,
    gradient: Array,
    data_columns: Array,
    prior_columns: Array,
) -> Array:
    """Each entry of the gradient over its target in one row, and over its tolerance in another."""
    xp = space.xp
    of_data = data_size * data_columns
    of_prior = prior_size * prior_columns
    floor = data_floor * data_columns + prior_floor * prior_columns + float(np.finfo(space.real).tiny)
    strict = xp.where(of_prior > 0, xp.minimum(of_data, _PRIOR_SHARE * of_prior), of_data)
    target = tolerance * min(_LOOSEST_TARGET, _TARGET * space.length**0.5) * (strict + of_prior)
    sizes = xp.abs(gradient)
    return xp.stack([sizes / (target + floor), sizes / (tolerance * (of_data + of_prior) + floor)])


def _error_along_model(
    objective: Objective, data: _DataPart, predicted: Vector, weighted_penalty: Scalar, tolerance: float
) -> Scalar:
    """The slope along x itself, ``<w r, A x> - weight |L x|^2``, over what is allowed.

    Under heavy damping the floor hides the gradient along what the prior leaves free. This slope has no such floor.
    """
    space = objective.problem.A.range
    slope = abs(space.dot(data.weighted_residual, predicted) - weighted_penalty)
    allowed = tolerance**0.5 * (data.gradient_size * space.norm(predicted) + weighted_penalty)
    floor = _ROUNDING * objective.problem.context.eps * data.rounding * data.data_norm
    return space.ops.div(slope, allowed + floor)
