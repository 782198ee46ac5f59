"""Single rows and columns of the resolution and covariance matrices, and what follows from one or two solves."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xinv._appraisal.appraised import AppraisedFit
from xinv._appraisal.diagonal_work import Combinations, find_diagonal
from xinv._appraisal.posterior import components
from xinv._core.checks import host_vector, one_of
from xinv._core.protocols import Array, CallerArray, HostArray
from xinv._core.ranks import collective
from xinv._engines.choice import engine_for
from xinv._inversion.fit import Fit
from xinv_portable.arrays import to_numpy


@collective
def resolution_row(fit: Fit, index: int) -> CallerArray:
    """The averaging kernel of a parameter: the weights with which its estimate mixes the true model.

    Parameters
    ----------
    fit : Fit
        The fit to appraise.
    index : int
        The parameter.

    Returns
    -------
    array of shape (n,)

    Examples
    --------
    >>> import xinv
    >>> xinv.appraisal.resolution_row(xinv.invert([[1, -1]], [1], damp=1), 0).round(4)
    array([ 0.3333, -0.3333])
    """
    with AppraisedFit.announced(fit) as appraised:
        model_map = appraised.map
        coefficients = appraised.engine().gain_adjoint(model_map.from_model(model_map.unit_vector(index)))
        return model_map.export(model_map.kernel_of(coefficients))


@collective
def resolution_column(fit: Fit, index: int) -> CallerArray:
    """The point-spread function of a parameter: the fit's image of a unit spike there.

    Parameters
    ----------
    fit : Fit
        The fit to appraise.
    index : int
        The parameter.

    Returns
    -------
    array of shape (n,)

    Examples
    --------
    >>> import xinv
    >>> xinv.appraisal.resolution_column(xinv.invert([[1, -1]], [1], damp=1), 1).round(4)
    array([-0.3333,  0.3333])
    """
    with AppraisedFit.announced(fit) as appraised:
        model_map = appraised.map
        data = model_map.data_of_model(model_map.unit_vector(index))
        return model_map.export(model_map.to_model(appraised.engine().solve(data)))


@collective
def covariance_column(fit: Fit, index: int, *, kind: str = "posterior") -> CallerArray:
    """The covariance of every parameter with one. The matrix is Hermitian, so its row is this column's conjugate.

    Parameters
    ----------
    fit : Fit
        The fit to appraise.
    index : int
        The parameter.
    kind : {"posterior", "noise"}
        The covariance behind `xinv.posterior_std`, or that behind `xinv.noise_std`.

    Returns
    -------
    array of shape (n,)

    Examples
    --------
    >>> import xinv
    >>> xinv.appraisal.covariance_column(xinv.invert([[1, -1]], [1], sigma=1, damp=1), 0).round(4)
    array([0.6667, 0.3333])
    """
    with AppraisedFit.announced(fit) as appraised:
        unit, column = _covariance(appraised, index, kind)
        return appraised.map.export(unit * (unit * column))


def _covariance(appraised: AppraisedFit, index: int, kind: str) -> tuple[float, Array]:
    """A unit, and a column of the model's covariance over its square."""
    model_map = appraised.map
    combination = model_map.from_model(model_map.unit_vector(index))
    if one_of(kind, "kind", ("posterior", "noise")) == "noise":
        engine = appraised.engine()
        return appraised.error_unit, model_map.to_model(engine.solve(engine.gain_adjoint(combination)))
    parts = components(appraised)
    unit = parts[0].unit or 1.0
    column = 0 * combination
    for part in parts:
        engine = engine_for(part.linearised)
        is_free = (
            engine.is_unconstrained(to_numpy(combination))[0] if model_map.has_basis else engine.unconstrained[index]
        )
        if is_free:
            raise ValueError(f"neither the data nor the prior constrain parameter {index}, so its variance is infinite")
        offset = part.offset / unit
        of_offset = offset @ (appraised.space.adjoint_of(offset) @ combination)
        column = column + part.weight * ((part.unit / unit) ** 2 * engine.solve(None, combination) + of_offset)
    return unit, model_map.to_model(column)


@collective
def correlation(
    fit: Fit, index: int, *, kind: str = "posterior", budget: int | None = None, seed: int = 0
) -> CallerArray:
    """The correlation of every parameter's error with that of one.

    Parameters
    ----------
    fit : Fit
        The fit to appraise.
    index : int
        The parameter.
    kind : {"posterior", "noise"}
        The covariance behind `xinv.posterior_std`, or that behind `xinv.noise_std`.
    budget, seed : int, optional
        For the standard deviations, as in `xinv.posterior_std`.

    Returns
    -------
    array of shape (n,)

    Examples
    --------
    >>> import xinv
    >>> xinv.appraisal.correlation(xinv.invert([[1, -1]], [1], sigma=1, damp=1), 0).round(4)
    array([1. , 0.5])
    """
    with AppraisedFit.announced(fit) as appraised:
        model_map = appraised.map
        space = appraised.space
        xp = space.xp
        unit, column = _covariance(appraised, index, kind)
        found = find_diagonal(
            appraised, "posterior" if kind == "posterior" else "noise", budget, seed, heeds_bounds=False
        ).value
        std = xp.abs(model_map.slopes) * found[: model_map.size][:, None] / (unit or 1.0)
        own = xp.abs(column[index, 0]) ** 0.5
        std = xp.where(model_map.unit_vector(index) != 0, own, std)
        ratios = column * space.quotient(1.0, std * own)
        return model_map.export(ratios / space.clip(xp.abs(ratios), low=1.0))


@collective
def bias(fit: Fit, model: Any) -> CallerArray:
    """The fit's mean error if this model were the truth: ``(R - I) (model - reference)``.

    Parameters
    ----------
    fit : Fit
        The fit to appraise.
    model : array of shape (n,)
        The supposed truth.

    Returns
    -------
    array of shape (n,)

    Examples
    --------
    >>> import xinv
    >>> xinv.appraisal.bias(xinv.invert([[1]], [1], damp=1), [10]).round(6)
    array([-5.])
    """
    with AppraisedFit.announced(fit) as appraised:
        model_map = appraised.map
        truth = model_map.departure(model)
        found = model_map.coordinates_of(appraised.engine().solve(model_map.data_of(truth)))
        if model_map.is_linear:  # A large reference then costs no digits.
            return model_map.export(model_map.slopes * (found - truth)[: model_map.size, :])
        return model_map.export(model_map.from_reference(found) - model_map.from_reference(truth))


@dataclass(frozen=True, eq=False)
class Average:
    """The result of `average`."""

    value: float
    posterior_std: float
    noise_std: float
    kernel: CallerArray = field(repr=False)


@collective
def average(fit: Fit, weights: Any) -> Average:
    """The mean of the model over a region, with errors that allow for the correlation between its cells.

    Parameters
    ----------
    fit : Fit
        The fit to appraise.
    weights : array of shape (n,)
        True for the cells of the region, or the weight of each, such as its volume. They are divided by their sum.

    Returns
    -------
    result
        With the ``value``, its ``posterior_std`` and ``noise_std``, and the ``kernel`` with which it mixes the true
        model.

    Examples
    --------
    >>> import xinv
    >>> mean = xinv.appraisal.average(xinv.invert([[1, 1]], [6], sigma=1, damp=0), [True, True])
    >>> round(mean.value, 6), round(mean.posterior_std, 6)
    (3.0, 0.5)
    """
    with AppraisedFit.announced(fit) as appraised:
        model_map = appraised.map
        space = appraised.space
        weights = host_vector(model_map.flat(weights), "weights", model_map.size)
        if weights.dtype.kind == "c" or (weights < 0).any() or not weights.any():
            raise ValueError("weights must not be negative, nor all zero")
        weights = weights / weights.sum()
        engine = appraised.engine()
        combination = model_map.from_model(space.array(weights[:, None]))
        coefficients = engine.gain_adjoint(combination)
        mean = Combinations(1, lambda changes: space.adjoint_of(combination) @ changes, lambda picked: combination)
        (scatter,) = space.numbers(appraised.problem.A.range.norm(coefficients))
        return Average(
            value=(weights @ to_numpy(fit.model).ravel()).item(),
            posterior_std=float(find_diagonal(appraised, "posterior", None, 0, mean).value[0]),
            noise_std=appraised.error_unit * scatter,
            kernel=model_map.export(model_map.kernel_of(coefficients)),
        )


@dataclass(frozen=True, eq=False)
class Truncation:
    """The result of `truncation_tradeoff`."""

    rank: HostArray
    squared_bias: HostArray
    variance: HostArray


def truncation_tradeoff(fit: Fit, model: Any) -> Truncation:
    """How a truncated SVD trades bias against variance. Their sum is the expected squared error of the model.

    Parameters
    ----------
    fit : Fit
        From `xinv.invert_truncated`.
    model : array of shape (n,)
        The supposed truth.

    Returns
    -------
    result
        With ``rank``, from 0 to as many vectors as the fit computed, and the ``squared_bias`` and ``variance`` at each,
        summed over the parameters.

    Examples
    --------
    >>> import xinv
    >>> fit = xinv.invert_truncated(xinv.diags([1, 0.1]), [3, 0.2], sigma=1, rank=2)
    >>> trade = xinv.appraisal.truncation_tradeoff(fit, [3, 2])
    >>> trade.squared_bias.round(6), trade.variance.round(6)
    (array([13.,  4.,  0.]), array([  0.,   1., 101.]))
    """
    with AppraisedFit.announced(fit) as appraised:
        if appraised.linearised.triplets is None:
            raise ValueError("fit must come from invert_truncated; for a damped fit, see its tradeoff")
        _, s, Vh = appraised.linearised.triplets
        space = appraised.space
        truth = appraised.map.departure(model)[:, 0]
        parts = Vh @ truth
        (rest,) = space.numbers(space.norm(truth - space.adjoint_of(Vh) @ parts))
        lost = np.cumsum([rest**2, *np.abs(to_numpy(parts)[::-1]) ** 2])[::-1]
        return Truncation(np.arange(len(s) + 1), lost, appraised.error_unit**2 * np.cumsum([0, *s**-2.0]))
