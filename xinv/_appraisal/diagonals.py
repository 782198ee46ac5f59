"""The diagonals of the resolution and covariance matrices, and confidence intervals."""

from dataclasses import dataclass, replace
from typing import Any

from array_api_compat import array_namespace

from xinv._appraisal.appraised import AppraisedFit
from xinv._appraisal.probing import LEAST_BUDGET, probe
from xinv._core.checks import one_of, real_number, whole_number
from xinv._core.images import flattened
from xinv._core.protocols import CallerArray
from xinv._core.ranks import collective
from xinv._engines.engine import Engine, Kind
from xinv._engines.iterative import Iterative
from xinv._inversion.fit import Fit
from xinv_portable.arrays import to_numpy

_DEFAULT_BUDGET = 10_000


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
    appraised: AppraisedFit, kind: Kind, budget: Any, seed: Any, progress: bool, *, whole: bool = False
) -> Estimate:
    """One of the four diagonals. Of a covariance, it is the root. The ``whole`` one goes on over the corrections."""
    problem, linear, context, assumes = (
        appraised.problem,
        appraised.linear,
        appraised.problem.context,
        appraised.assumes,
    )
    budget = None if budget is None else whole_number(budget, "budget", least=LEAST_BUDGET)
    seed, before, is_variance = whole_number(seed, "seed"), context.counter.products, kind in ("posterior", "noise")
    with appraised, context.counter.showing(kind, progress):
        unit = appraised.error_unit if is_variance else 1.0
        exact = appraised.exact() if budget is None or linear.triplets is not None else None
        engine: Engine
        if exact is not None:
            if kind not in linear.cache:
                linear.cache[kind] = exact.diagonal(kind)
            engine, value, error = exact, linear.cache[kind].copy(), 0 * linear.cache[kind]
        else:
            engine = Iterative(linear)
            if not linear.damp:
                if kind == "posterior" and (engine.rows < engine.size or not engine.has_L):
                    raise ValueError("fit has damp=0, so its posterior has no finite variance to probe; use noise_std")
                assumes += "; G has full column rank"
            if (left := (budget or _DEFAULT_BUDGET) - (context.counter.products - before)) < LEAST_BUDGET // 2:
                raise ValueError(f"budget={budget} is spent on fit.noise, as fit has no sigma; raise budget")
            value, error = probe(engine, kind, left, seed, context.maxiter)
        xp = array_namespace(value)
        if is_variance:
            value = xp.sqrt(xp.maximum(value, xp.zeros_like(value)))
            value, error = unit * value, xp.where(value > 0, unit * error / (2 * value), xp.zeros_like(value))
            value, error = (abs(appraised.rescaled(part)) for part in (value, error))
        if kind == "posterior":
            value = xp.where(engine.unconstrained, xp.full_like(value, xp.inf), value)
        export = context.export if whole else context.export_data if kind == "data" else context.export_model
        value, error = (export(v if whole or kind == "data" else v[: problem.size], real=True) for v in (value, error))
        return Estimate(value, error, exact is not None, context.counter.products - before, assumes)


@collective
def posterior_std_with_corrections(fit: Fit, budget: int | None, progress: bool) -> tuple[Estimate, dict[str, Any]]:
    """`posterior_std`, and from the same work that of each block of corrections."""
    appraised = AppraisedFit(fit)
    whole, first, blocks = estimate(appraised, "posterior", budget, 0, progress, whole=True), appraised.problem.size, {}
    model = replace(whole, value=whole.value[:first], error=whole.error[:first])
    for name, scales in appraised.problem.blocks.items():
        blocks[name] = scales * to_numpy(whole.value[first : (first := first + len(scales))])
    return model, blocks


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
    return estimate(AppraisedFit(fit), "resolution", budget, seed, progress)


@collective
def posterior_std(fit: Fit, *, budget: int | None = None, seed: int = 0, progress: bool = False) -> Estimate:
    """The standard deviation of each parameter, given the data and the prior. It is infinite where neither has a say.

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
    >>> xinv.posterior_std(xinv.invert([[1, -1]], [1], sigma=1, damp=1)).value.round(4)
    array([0.8165, 0.8165])
    """
    return estimate(AppraisedFit(fit), "posterior", budget, seed, progress)


@collective
def noise_std(fit: Fit, *, budget: int | None = None, seed: int = 0, progress: bool = False) -> Estimate:
    """How much each parameter would scatter if the survey were repeated. It leaves out the bias of the damping.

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
    >>> xinv.noise_std(xinv.invert([[1, -1]], [1], sigma=1, damp=1)).value.round(4)
    array([0.3333, 0.3333])
    """
    return estimate(AppraisedFit(fit), "noise", budget, seed, progress)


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
    return estimate(AppraisedFit(fit), "data", budget, seed, progress)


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

    appraised, tail = AppraisedFit(fit), (1 + real_number(level, "level")) / 2
    if not 0.5 < tail < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level}")
    if appraised.problem.context.dtype.kind == "c":
        raise TypeError("fit is complex, and so has no intervals; use posterior_std or noise_std")
    posterior = one_of(kind, "kind", ("posterior", "noise")) == "posterior"
    std = estimate(appraised, "posterior" if posterior else "noise", budget, seed, progress).value
    with appraised:
        factor = float(ndtri(tail) if appraised.problem.weighting.stated else stdtrit(appraised.linear.freedom(), tail))
        # Of a logarithmic model, the logarithm is what is normal, so both ends are positive.
        width = factor * (std / fit.model if appraised.linear.exponential else std)
        xp, above = appraised.space.xp, appraised.space.reals(flattened(width, appraised.problem.context.shapes.model))
        below = -above
        if leeway := appraised.linear.leeway:  # The truth lies within the bounds, so nothing is lost by stopping there.
            below, above = xp.maximum(below, leeway[0]), xp.minimum(above, leeway[1])
        ends = appraised.moved(below), appraised.moved(above)
    return ends[::-1] if appraised.linear.exponential < 0 else ends
