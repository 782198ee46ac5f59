"""The diagonals of the resolution and covariance matrices, and confidence intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xinv._appraisal.engine import Engine, Kind
from xinv._appraisal.iterative import iterative
from xinv._appraisal.probing import LEAST_BUDGET, probe
from xinv._appraisal.subject import Subject
from xinv._core.checks import one_of, real_number, whole_number
from xinv._core.docs import filled_from
from xinv._core.protocols import Array
from xinv._core.ranks import collective
from xinv._inversion.fit import Fit
from xinv._inversion.problem import length
from xinv._operators.norms import reciprocal

_DEFAULT_BUDGET = 10_000

_diagonal_docstring = filled_from(
    arguments="""fit : Fit
    From `invert`, `invert_truncated` or `invert_nonlinear`.
budget : int, optional
    Estimate it from random probes, within this many products with ``G`` or its adjoint. By default it is exact
    where that is affordable, and otherwise the budget is 10,000. Truncated SVD needs no product, and is always
    exact.
seed : int, default 0
    For the probes.
progress : bool, default False
    Show a progress bar.""",
    returns="""Returns
-------
Estimate""",
)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value for each parameter, and how well it is known.

    Attributes
    ----------
    value : array
        Of the type and on the device of the model.
    error : array
        The standard error of each value that comes from probing. It is zero if the values are exact.
    exact : bool
        Whether they come from a factorisation.
    products : int
        The applications of ``G`` or its adjoint to one vector that this took.
    assumes : str
        What must hold for the values to mean what they say.

    Examples
    --------
    >>> import xinv
    >>> estimate = xinv.posterior_std(xinv.invert([[3]], [1], sigma=1, damp=4))
    >>> estimate.value.round(6), estimate.exact, estimate.assumes
    (array([0.2]), True, 'the damping is known; the errors are as stated')
    """

    value: Array
    error: Array
    exact: bool
    products: int
    assumes: str


def _estimate(subject: Subject, kind: Kind, budget: Any, seed: Any, progress: bool) -> Estimate:
    problem, linear, assumes = subject.problem, subject.linear, subject.assumes
    budget = None if budget is None else whole_number(budget, "budget", least=LEAST_BUDGET)
    seed, before, is_variance = whole_number(seed, "seed"), problem.tally.products, kind in ("posterior", "noise")
    with problem.tally.showing(kind, progress):
        unit = subject.unit if is_variance else 1.0
        exact = subject.exact() if budget is None or linear.triplets is not None else None
        engine: Engine
        if exact is not None:
            if kind not in linear.cache:
                linear.cache[kind] = exact.diagonal(kind)
            engine, value, error = exact, linear.cache[kind].copy(), np.zeros_like(linear.cache[kind])
        else:
            if not linear.damp:
                if kind == "posterior" and (problem.A.shape[0] < problem.A.shape[1] or not problem.prior._has_penalty):
                    raise ValueError("fit has damp=0, so its posterior has no finite variance to probe; use noise_std")
                assumes += "; G has full column rank"
            engine = iterative(linear)
            left = (budget or _DEFAULT_BUDGET) - (problem.tally.products - before)
            if left < LEAST_BUDGET // 2:
                raise ValueError(f"budget={budget} is spent on fit.noise, as fit has no sigma; raise budget")
            value, error = probe(engine, kind, left, seed)
        if is_variance:
            value = np.sqrt(np.maximum(value, 0))
            value, error = unit * value, unit * error * reciprocal(2 * value)
        if kind == "posterior":
            value[engine.unconstrained] = np.inf
    value, error = (
        subject.export_real(problem.own(v) if kind == "data" else v[: problem.size]) for v in (value, error)
    )
    return Estimate(value, error, exact is not None, problem.tally.products - before, assumes)


@collective
@_diagonal_docstring
def resolution(fit: Fit, *, budget: int | None = None, seed: int = 0, progress: bool = False) -> Estimate:
    """The diagonal of the resolution matrix: how much of each parameter's true value the fit gives back.

    Parameters
    ----------
    {arguments}

    {returns}

    Examples
    --------
    >>> import xinv
    >>> xinv.resolution(xinv.invert([[1, -1]], [1], sigma=1, damp=1)).value.round(4)
    array([0.3333, 0.3333])
    """
    return _estimate(Subject(fit), "resolution", budget, seed, progress)


@collective
@_diagonal_docstring
def posterior_std(fit: Fit, *, budget: int | None = None, seed: int = 0, progress: bool = False) -> Estimate:
    """The standard deviation of each parameter, given the data and the prior. It is infinite where neither has a say.

    Parameters
    ----------
    {arguments}

    {returns}

    Examples
    --------
    >>> import xinv
    >>> xinv.posterior_std(xinv.invert([[1, -1]], [1], sigma=1, damp=1)).value.round(4)
    array([0.8165, 0.8165])
    """
    return _estimate(Subject(fit), "posterior", budget, seed, progress)


@collective
@_diagonal_docstring
def noise_std(fit: Fit, *, budget: int | None = None, seed: int = 0, progress: bool = False) -> Estimate:
    """How much each parameter would scatter if the survey were repeated. It leaves out the bias of the damping.

    Parameters
    ----------
    {arguments}

    {returns}

    Examples
    --------
    >>> import xinv
    >>> xinv.noise_std(xinv.invert([[1, -1]], [1], sigma=1, damp=1)).value.round(4)
    array([0.3333, 0.3333])
    """
    return _estimate(Subject(fit), "noise", budget, seed, progress)


@collective
@_diagonal_docstring
def data_resolution(fit: Fit, *, budget: int | None = None, seed: int = 0, progress: bool = False) -> Estimate:
    """The diagonal of the data resolution matrix: how much each datum decides its own prediction.

    Parameters
    ----------
    {arguments}

    {returns}

    Examples
    --------
    >>> import xinv
    >>> xinv.appraisal.data_resolution(xinv.invert([[1], [2]], [1, 2], sigma=1, damp=0)).value.round(6)
    array([0.2, 0.8])
    """
    return _estimate(Subject(fit), "data", budget, seed, progress)


@collective
@_diagonal_docstring
def confidence_interval(
    fit: Fit,
    *,
    level: float = 0.95,
    kind: str = "posterior",
    budget: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> tuple[Array, Array]:
    """An interval about each parameter. Without stated errors it is widened by Student's t.

    Parameters
    ----------
    {arguments}
    level : float, default 0.95
        The probability inside.
    kind : {{"posterior", "noise"}}
        From `xinv.posterior_std`, or from `xinv.noise_std`, which leaves out the bias of the damping.

    Returns
    -------
    lower, upper : array

    Examples
    --------
    >>> import xinv
    >>> [end.round(2) for end in xinv.appraisal.confidence_interval(xinv.invert([[1]], [5], sigma=1, damp=0))]
    [array([3.04]), array([6.96])]
    """
    from scipy.special import ndtri, stdtrit

    subject, tail = Subject(fit), (1 + real_number(level, "level")) / 2
    if not 0.5 < tail < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level}")
    if subject.problem.dtype.kind == "c":
        raise TypeError("fit is complex, and so has no intervals; use posterior_std or noise_std")
    posterior = one_of(kind, "kind", ("posterior", "noise")) == "posterior"
    std, problem = (
        _estimate(subject, "posterior" if posterior else "noise", budget, seed, progress).value,
        subject.problem,
    )
    factor = float(ndtri(tail))
    if not problem.weighting.stated and subject.unit:
        misfit = length(problem.whole(fit.residuals) * (problem.row_weights > 0))
        factor = float(stdtrit((misfit / subject.unit) ** 2, tail))
    return fit.model - factor * std, fit.model + factor * std
