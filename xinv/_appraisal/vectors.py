"""Single rows and columns of the resolution and covariance matrices, and what follows from one or two solves."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xinv._appraisal.diagonals import noise_std, posterior_std
from xinv._appraisal.subject import Subject
from xinv._core.checks import one_of
from xinv._core.docs import filled_from
from xinv._core.protocols import Array, HostArray
from xinv._core.ranks import collective
from xinv._inversion.data import host_vector
from xinv._inversion.fit import Fit
from xinv._inversion.problem import length
from xinv._operators.norms import reciprocal
from xinv_portable.backend import to_numpy

_vector_docstring = filled_from(
    fit="""fit : Fit
    The fit to appraise.""",
    index="""index : int
    The parameter.""",
    kind="""kind : {"posterior", "noise"}
    The covariance behind `xinv.posterior_std`, or that behind `xinv.noise_std`.""",
    returns="""Returns
-------
array of shape (n,)""",
)


@collective
@_vector_docstring
def resolution_row(fit: Fit, index: int) -> Array:
    """The averaging kernel of a parameter: the weights with which its estimate mixes the true model.

    Parameters
    ----------
    {fit}
    {index}

    {returns}

    Examples
    --------
    >>> import xinv
    >>> xinv.appraisal.resolution_row(xinv.invert([[1, -1]], [1], damp=1), 0).round(4)
    array([ 0.3333, -0.3333])
    """
    subject = Subject(fit)
    engine = subject.engine()
    return subject.export(engine.adjoint(engine.gain_adjoint(subject.unit_vector(index))).conj())


@collective
@_vector_docstring
def resolution_column(fit: Fit, index: int) -> Array:
    """The point-spread function of a parameter: the fit's image of a unit spike there.

    Parameters
    ----------
    {fit}
    {index}

    {returns}

    Examples
    --------
    >>> import xinv
    >>> xinv.appraisal.resolution_column(xinv.invert([[1, -1]], [1], damp=1), 1).round(4)
    array([-0.3333,  0.3333])
    """
    subject = Subject(fit)
    engine = subject.engine()
    return subject.export(engine.respond(engine.forward(subject.unit_vector(index))))


@collective
@_vector_docstring
def covariance_column(fit: Fit, index: int, *, kind: str = "posterior") -> Array:
    """The covariance of every parameter with one. The matrix is Hermitian, so its row is this column's conjugate.

    Parameters
    ----------
    {fit}
    {index}
    {kind}

    {returns}

    Examples
    --------
    >>> import xinv
    >>> xinv.appraisal.covariance_column(xinv.invert([[1, -1]], [1], sigma=1, damp=1), 0).round(4)
    array([0.6667, 0.3333])
    """
    subject = Subject(fit)
    return subject.export(_covariance(subject, index, kind))


def _covariance(subject: Subject, index: int, kind: str) -> HostArray:
    engine, spike = subject.engine(), subject.unit_vector(index)
    if one_of(kind, "kind", ("posterior", "noise")) == "noise":
        return subject.unit**2 * engine.respond(engine.gain_adjoint(spike))
    if engine.unconstrained[index]:
        raise ValueError(f"neither the data nor the prior constrain parameter {index}, so its variance is infinite")
    return subject.unit**2 * engine.respond(None, spike)


@collective
@_vector_docstring
def correlation(fit: Fit, index: int, *, kind: str = "posterior", budget: int | None = None, seed: int = 0) -> Array:
    """The correlation of every parameter's error with that of one.

    Parameters
    ----------
    {fit}
    {index}
    {kind}
    budget, seed : int, optional
        For the standard deviations, as in `xinv.posterior_std`.

    {returns}

    Examples
    --------
    >>> import xinv
    >>> xinv.appraisal.correlation(xinv.invert([[1, -1]], [1], sigma=1, damp=1), 0).round(4)
    array([1. , 0.5])
    """
    subject = Subject(fit)
    column = _covariance(subject, index, kind)[: subject.problem.size]
    std = to_numpy((posterior_std if kind == "posterior" else noise_std)(fit, budget=budget, seed=seed).value) * 1.0
    std[index] = np.sqrt(abs(column[index, 0]))
    ratios = column * reciprocal(std * std[index])[:, None] if std[index] else 0 * column
    return subject.export(ratios / np.maximum(np.abs(ratios), 1))


@collective
@_vector_docstring
def bias(fit: Fit, model: Any) -> Array:
    """The fit's mean error if this model were the truth: ``(R - I) (model - reference)``.

    Parameters
    ----------
    {fit}
    model : array of shape (n,)
        The supposed truth.

    {returns}

    Examples
    --------
    >>> import xinv
    >>> xinv.appraisal.bias(xinv.invert([[1]], [1], damp=1), [10]).round(6)
    array([-5.])
    """
    subject = Subject(fit)
    engine, truth = subject.engine(), subject.departure(model)
    return subject.export(engine.respond(engine.forward(truth)) - truth)


@dataclass(frozen=True, eq=False)
class Average:
    """The result of `average`."""

    value: float
    posterior_std: float
    noise_std: float
    kernel: Array = field(repr=False)


@collective
@_vector_docstring
def average(fit: Fit, weights: Any) -> Average:
    """The mean of the model over a region, with errors that allow for the correlation between its cells.

    Parameters
    ----------
    {fit}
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
    subject = Subject(fit)
    weights = host_vector(weights, "weights", subject.problem.size)
    if weights.dtype.kind == "c" or (weights < 0).any() or not weights.any():
        raise ValueError("weights must not be negative, nor all zero")
    engine, weights = subject.engine(), weights / weights.sum()
    combination = subject.padded(weights)
    spread = engine.respond(None, combination)
    coefficients = engine.gain_adjoint(combination)
    variance = np.inf if engine.is_unconstrained(combination) else np.vdot(combination, spread).real
    return Average(
        (weights @ to_numpy(fit.model)).item(),
        subject.unit * float(np.sqrt(variance)),
        subject.unit * length(coefficients),
        subject.export(engine.adjoint(coefficients).conj()),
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
    subject = Subject(fit)
    if subject.linear.triplets is None:
        raise ValueError("fit must come from invert_truncated; for a damped fit, see its tradeoff")
    (_, s, Vh), truth = subject.linear.triplets, subject.departure(model)[:, 0]
    parts = Vh @ truth
    lost = np.cumsum([length(truth - Vh.conj().T @ parts) ** 2, *np.abs(parts[::-1]) ** 2])[::-1]
    return Truncation(np.arange(len(s) + 1), lost, subject.unit**2 * np.cumsum([0, *s**-2.0]))
