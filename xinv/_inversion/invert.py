"""Inversion in one call."""

from dataclasses import replace
from typing import Any

from xinv._core import interruption
from xinv._core.checks import checked_bounds, real_number
from xinv._core.options import Callback
from xinv._core.protocols import Vector
from xinv._core.ranks import collective
from xinv._core.result import Status
from xinv._core.tracking import accounted, is_tracked, untracked
from xinv._inversion.counts import errors_for, flat_start, is_poisson, not_below_zero, with_counts
from xinv._inversion.fit import Fit
from xinv._inversion.gradients import with_derivatives
from xinv._inversion.solving import Inversion
from xinv._objective.data import Errors
from xinv._objective.misfits import Misfit
from xinv._objective.objective import MEDIAN_TO_STD
from xinv._objective.problem import Controls, Problem
from xinv.priors import damping

_MOST_VERDICTS = 50


@collective
def invert(
    G: Any,
    d: Any,
    *,
    sigma: Any = None,
    prior: Any = None,
    reference: Any = None,
    damp: float | str | None = None,
    misfit: str | float = "l2",
    bounds: tuple[Any, Any] | None = None,
    huber: float = 1.345,
    background: Any = 0.0,
    reject: float | None = None,
    data_covariance: Any = None,
    groups: Any = None,
    group_weights: Any = None,
    corrections: Any = None,
    x0: Any = None,
    memory: float = 2**31,
    rtol: float | None = None,
    maxiter: int | None = None,
    seed: int = 0,
    device: str | None = None,
    progress: bool = False,
    callback: Callback | None = None,
) -> Fit:
    """Minimise ``|W (G m - d)|^2 + damp^2 |L (m - reference)|^2``, with ``W = 1 / sigma``, and choose the damping.

    An l1 prior, such as total variation, adds ``damp`` times its sum, without a square.

    For least squares at a given damping, under a quadratic prior and without bounds, ``fit.model`` is differentiable
    in `d` and `damp`, on PyTorch and JAX.

    Parameters
    ----------
    G : matrix or operator
        Anything that `asoperator` takes.
    d : array of shape (m,)
        The data.
    sigma : float or array of shape (m,), optional
        The standard deviation of each datum.
    prior : Prior, optional
        L, from `xinv.priors`. By default it is plain damping.
    reference : float or array of shape (n,), default 0
        The model to which the prior pulls.
    damp : float, "chi2", "lcurve" or "gcv", optional
        The damping, or its rule: the smoothest model that fits, the L-curve's corner, or generalised cross-validation.
        By default it is 1 under a covariance prior, else "chi2" if the errors are given, else "gcv".
    misfit : "l2", "l1", "huber", "poisson" or float, default "l2"
        A number p from 1 to 2 stands for ``sum |r|^p``. "poisson" takes `d` as counts, and minimises their deviance
        ``2 sum(mu - d + d log(d / mu))`` for ``mu = G m + background`` and ``m >= 0``.
    bounds : (lower, upper), optional
        Each is None, a number, or an array of shape (n,). The bounded problem itself is solved.
    huber : float, default 1.345
        Where Huber's misfit turns from quadratic to linear, in standard deviations.
    background : float or array of shape (m,), default 0
        The mean counts that do not come from the model.
    reject : float, optional
        Drop the data that lie beyond this many standard deviations, and fit again, until none changes sides.
    data_covariance : matrix, optional
        Instead of `sigma`, for correlated errors. It is factorised as a dense matrix.
    groups : array of shape (m,), optional
        A label for each datum. Chi-square is then reported by group too.
    group_weights : dict or "balanced", optional
        A factor on each group's chi-square. "balanced" gives each group the same say, whatever its size.
    corrections : dict, optional
        Further unknowns, as ``{"station": (H, scale)}``. H is their matrix, or a label for each datum, for one term a
        label. They add ``damp^2 |c / scale|^2`` to the objective, so their units do not matter.
    x0 : array of shape (n,), optional
        A starting model. It never changes the answer. It speeds up a large fit at a given damping, and one that is not
        plain least squares.
    memory : float, default 2**31
        The most bytes for the run's stored vectors. Past it, a model takes a second pass.
    rtol : float, optional
        The relative tolerance: by default 1e-8 for input in double precision, and 1e-5 in single. Under an l1
        prior it is that of the objective, and by default 1e-4.
    maxiter : int, default 10,000
        The most steps in any one run.
    seed : int, default 0
        Seeds the random probes.
    device : {"cpu", "cuda", "auto"}, optional
        Where to run. By default that is where the arrays live.
    progress : bool, default False
        Show a counter of the products.
    callback : callable, optional
        Called now and then with a `StepInfo`, whose ``x`` is the current model and whose ``residual_norm`` is
        ``|d - G m|``. If it returns true, the call ends with that fit.

    Returns
    -------
    Fit

    Warns
    -----
    ConvergenceWarning
        If the model does not converge, or the rule has no answer. The message says what to try.

    Examples
    --------
    >>> import xinv
    >>> fit = xinv.invert([[1], [1], [1], [1]], [0, 1, 3, 4], sigma=2)
    >>> round(fit.damp, 4), round(fit.chi2, 4)
    (1.2569, 4.0)
    >>> fit.with_damp(0).model.round(6)
    array([2.])
    """
    measure, controls = Misfit.checked(misfit, huber), Controls(rtol, maxiter, seed, device, memory)
    given = d, damp
    with accounted():
        d, damp = untracked(d, "d"), untracked(damp, "damp")
    errors = errors_for(misfit, d, Errors(sigma, data_covariance, groups, group_weights), background)
    problem = Problem.checked(G, d, errors, reference, controls, corrections)
    if data_covariance is not None and (measure.p < 2 or reject is not None):
        raise ValueError("robust misfits and reject judge each datum alone, so they need sigma, not data_covariance")
    if is_poisson(misfit) and reject is not None:
        raise ValueError("reject takes the errors as normal, which those of counts are not")
    with problem.context.running("invert", progress, callback):
        flat = tuple(map(problem.context.flat_model, bounds)) if isinstance(bounds, tuple | list) else bounds
        limits, start = checked_bounds(flat, problem.size), None
        if is_poisson(misfit):
            (problem, measure), limits = with_counts(problem, d, background), not_below_zero(limits, problem.size)
            start = flat_start(problem, measure)
        inversion = Inversion.checked(problem, damping() if prior is None else prior, measure, limits)
        damp = inversion.checked_damp(damp)
        is_linear = reject is None and not isinstance(damp, str) and not problem.context.ranks
        if any(map(is_tracked, given)) and not (is_linear and inversion.objective().is_quadratic):
            for value, name in zip(given, ("d", "damp"), strict=True):
                untracked(value, name)
        if x0 is not None:
            start = problem.unknowns_of(x0, "x0", allow_number=True)
        if reject is not None:
            fit = _fit_rejecting(inversion, damp, start, real_number(reject, "reject", least=1))
        else:
            fit = inversion.as_fit(inversion.solve(damp, start))
    return with_derivatives(fit, *given) if any(map(is_tracked, given)) else fit


def _fit_rejecting(whole: Inversion, damp: float | str, start: Vector | None, limit: float) -> Fit:
    """Outliers drag a least-squares fit, and good data would go with them. So the first verdict is a Huber fit's."""
    problem, space = whole.problem, whole.problem.A.range
    inversion = whole if whole.misfit.p < 2 else replace(whole, misfit=Misfit(1.0, 1.345))
    solved = inversion.solve(damp, start)
    for _ in range(_MOST_VERDICTS):
        sizes = space.xp.abs(problem.weighting.whiten(problem.residuals(solved.unknowns) / problem.peak))
        deviation = 1 / problem.data_unit
        if not problem.weighting.stated:
            deviation = MEDIAN_TO_STD * space.median(sizes, None, space.size) + problem.context.rtol * space.max(sizes)
        kept = space.reals(sizes <= space.ops.to_array(limit * deviation))
        count, changed = space.numbers(
            space.sum(kept), 1.0 if inversion.kept is None else space.sum(kept != inversion.kept)
        )
        if not count:
            raise ValueError(f"reject={limit:g} would drop every datum; the stated errors are far too small")
        if not changed or interruption.obeyed():
            break
        inversion = replace(whole, problem=problem.reweighted(kept), kept=kept)
        solved = inversion.solve(damp, solved.solution.x)
    else:
        unsettled = solved._replace(solution=solved.solution._replace(status=Status.MAX_ITERATIONS))
        cause = f"the rejected data did not settle in {_MOST_VERDICTS} fits; raise reject, or use a robust misfit"
        return inversion.as_fit(unsettled, shortfall=cause)
    return inversion.as_fit(solved)
