"""The diagonals of the resolution and covariance matrices, and confidence intervals."""

from dataclasses import dataclass
from typing import Any

from xinv._appraisal.appraised import AppraisedFit
from xinv._appraisal.diagonal_work import Combinations, find_diagonal
from xinv._core.checks import one_of, real_number
from xinv._core.protocols import CallerArray
from xinv._core.ranks import collective
from xinv._engines.engine import Kind
from xinv._inversion.fit import Fit
from xinv._operators.binding import BoundOperator
from xinv._operators.convert import coerce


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

    value: CallerArray
    error: CallerArray
    exact: bool
    products: int
    assumes: str


def estimate(
    appraised: AppraisedFit, kind: Kind, budget: Any, seed: Any, progress: bool, mapping: Any = None
) -> Estimate:
    """One of the four diagonals, for the fit's model or a mapping of it. Of a covariance, it is the root."""
    context = appraised.problem.context
    model_map = appraised.map
    before = context.counter.products
    with appraised, context.counter.showing(kind, progress):
        found = find_diagonal(appraised, kind, budget, seed, None if mapping is None else _mapped(appraised, mapping))
        if mapping is not None:
            value, error = (context.export(part, real=True) for part in found[:2])
        elif kind == "data":
            value, error = (context.export_data(part, real=True) for part in found[:2])
        else:
            factors = 1.0 if kind == "resolution" else abs(model_map.slopes)
            columns = (factors * part[: model_map.size][:, None] for part in found[:2])
            value, error = (model_map.export(column, real=True) for column in columns)
    return Estimate(value, error, found.is_exact, context.counter.products - before, found.assumes)


def _mapped(appraised: AppraisedFit, mapping: Any) -> Combinations:
    """The rows of ``mapping @ model``, as functions of the unknowns."""
    model_map = appraised.map
    operator = coerce(mapping, "of")
    if operator.shape[1] != model_map.size or not operator.shape[0]:
        raise ValueError(
            f"of must have rows, and a column for each of the {model_map.size} parameters, not {operator.shape}"
        )
    if operator.dtype.kind == "c" and appraised.problem.context.dtype.kind != "c":
        raise TypeError("of is complex, but the model is real; pass its real and imaginary parts as rows")
    B = BoundOperator.checked(operator, appraised.space.ops, "of", adjoint=True)
    scale = 2.0**B.exponent
    return Combinations(
        operator.shape[0],
        lambda changes: scale * B.forward(model_map.to_model(changes)),
        lambda picked: model_map.from_model(scale * B.adjoint(picked)),
    )


@collective
def resolution(fit: Fit, *, budget: int | None = None, seed: int = 0, progress: bool = False) -> Estimate:
    """The diagonal of the resolution matrix: how much of each parameter's true value the fit gives back.

    Parameters
    ----------
    fit : Fit
        From `invert`, `invert_truncated` or `invert_nonlinear`.
    budget : int, optional
        Estimate it from random probes, within this many products with ``G`` or its adjoint. By default it is exact
        where that is affordable, and otherwise the budget is 10,000. Truncated SVD needs no product, and is always
        exact.
    seed : int, default 0
        For the probes.
    progress : bool, default False
        Show a progress bar.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> import xinv
    >>> xinv.resolution(xinv.invert([[1, -1]], [1], sigma=1, damp=1)).value.round(4)
    array([0.3333, 0.3333])
    """
    return estimate(AppraisedFit.announced(fit), "resolution", budget, seed, progress)


@collective
def posterior_std(
    fit: Fit, *, of: Any = None, budget: int | None = None, seed: int = 0, progress: bool = False
) -> Estimate:
    """The standard deviation of each parameter, given the data and the prior. It is infinite where neither has a say.

    A number for the damping states the prior. Where a rule chose it, the prior's strength comes from the evidence, and
    this is the root mean square distance of the truth from the fit's model. Near bounds it comes from 40 refits.

    Parameters
    ----------
    fit : Fit
        From `invert`, `invert_truncated` or `invert_nonlinear`.
    of : matrix or operator, optional
        B, for the standard deviation of each entry of ``B @ model``. Each row takes a solve.
    budget : int, optional
        Estimate it from random probes, within this many products with ``G`` or its adjoint. By default it is exact
        where that is affordable, and otherwise the budget is 10,000. Truncated SVD needs no product, and is always
        exact.
    seed : int, default 0
        For the probes.
    progress : bool, default False
        Show a progress bar.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> import xinv
    >>> xinv.posterior_std(xinv.invert([[1, -1]], [1], sigma=1, damp=1)).value.round(4)
    array([0.8165, 0.8165])
    """
    return estimate(AppraisedFit.announced(fit), "posterior", budget, seed, progress, of)


@collective
def noise_std(
    fit: Fit, *, of: Any = None, budget: int | None = None, seed: int = 0, progress: bool = False
) -> Estimate:
    """How much each parameter would scatter if the survey were repeated. It leaves out the bias of the damping.

    Under an l1 prior, a proximal one or entropy, it comes from 40 fits to perturbed data, or what the budget allows.

    Parameters
    ----------
    fit : Fit
        From `invert`, `invert_truncated` or `invert_nonlinear`.
    of : matrix or operator, optional
        As for `posterior_std`.
    budget : int, optional
        Estimate it from random probes, within this many products with ``G`` or its adjoint. By default it is exact
        where that is affordable, and otherwise the budget is 10,000. Truncated SVD needs no product, and is always
        exact.
    seed : int, default 0
        For the probes.
    progress : bool, default False
        Show a progress bar.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> import xinv
    >>> xinv.noise_std(xinv.invert([[1, -1]], [1], sigma=1, damp=1)).value.round(4)
    array([0.3333, 0.3333])
    """
    return estimate(AppraisedFit.announced(fit, may_refit=True), "noise", budget, seed, progress, of)


@collective
def data_resolution(fit: Fit, *, budget: int | None = None, seed: int = 0, progress: bool = False) -> Estimate:
    """The diagonal of the data resolution matrix: how much each datum decides its own prediction.

    Parameters
    ----------
    fit : Fit
        From `invert`, `invert_truncated` or `invert_nonlinear`.
    budget : int, optional
        Estimate it from random probes, within this many products with ``G`` or its adjoint. By default it is exact
        where that is affordable, and otherwise the budget is 10,000. Truncated SVD needs no product, and is always
        exact.
    seed : int, default 0
        For the probes.
    progress : bool, default False
        Show a progress bar.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> import xinv
    >>> xinv.appraisal.data_resolution(xinv.invert([[1], [2]], [1, 2], sigma=1, damp=0)).value.round(6)
    array([0.2, 0.8])
    """
    return estimate(AppraisedFit.announced(fit), "data", budget, seed, progress)


@collective
def confidence_interval(
    fit: Fit,
    *,
    level: float = 0.95,
    kind: str = "posterior",
    budget: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> tuple[CallerArray, CallerArray]:
    """An interval about each parameter. Without stated errors it is widened by Student's t.

    Parameters
    ----------
    fit : Fit
        From `invert`, `invert_truncated` or `invert_nonlinear`.
    budget : int, optional
        Estimate it from random probes, within this many products with ``G`` or its adjoint. By default it is exact
        where that is affordable, and otherwise the budget is 10,000. Truncated SVD needs no product, and is always
        exact.
    seed : int, default 0
        For the probes.
    progress : bool, default False
        Show a progress bar.
    level : float, default 0.95
        The probability inside.
    kind : {"posterior", "noise"}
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

    appraised = AppraisedFit.announced(fit)
    problem = appraised.problem
    tail = (1 + real_number(level, "level")) / 2
    if not 0.5 < tail < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level}")
    if problem.context.dtype.kind == "c":
        raise TypeError("fit is complex, and so has no intervals; use posterior_std or noise_std")
    of: Kind = "posterior" if one_of(kind, "kind", ("posterior", "noise")) == "posterior" else "noise"
    with appraised, problem.context.counter.showing(of, progress):
        xp = appraised.space.xp
        # A bound shortens the interval on its own side only, so this starts from the deviation without any.
        std = find_diagonal(appraised, of, budget, seed, heeds_bounds=False).value
        is_known = problem.weighting.is_stated and appraised.linearised.error_factor == 1
        factor = ndtri(tail) if is_known else stdtrit(appraised.linearised.residual_dof(), tail)
        # It is the coordinates that are normal, so the interval of a logarithmic model has two positive ends.
        above = float(factor) * std
        below = -above
        leeway = appraised.linearised.leeway
        if leeway is not None:  # The truth lies within the bounds, so nothing is lost by stopping there.
            below = xp.maximum(below, problem.model_unit * leeway.lower)
            above = xp.minimum(above, problem.model_unit * leeway.upper)
        ends = appraised.map.moved(below[:, None]), appraised.map.moved(above[:, None])
        lower, upper = (appraised.map.within_bounds(end) for end in (xp.minimum(*ends), xp.maximum(*ends)))
        return appraised.map.export(lower), appraised.map.export(upper)
