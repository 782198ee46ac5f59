"""Inversion in one call."""

from dataclasses import replace
from typing import Any

import numpy as np

from xinv._core import interruption
from xinv._core.checks import real_number
from xinv._core.protocols import HostArray
from xinv._core.ranks import collective
from xinv._core.result import warn_caller
from xinv._inversion.docs import inversion_docstring
from xinv._inversion.fit import Fit, announced, fit_on_path
from xinv._inversion.krylov_path import path_of
from xinv._inversion.linear import Linear
from xinv._inversion.path import Solves
from xinv._inversion.problem import Problem
from xinv._inversion.robust import Misfit, Reweighting, robust_spread
from xinv._inversion.rules import Choice, checked_damp, choose
from xinv._inversion.stacked import StackedPath

_MOST_REFITS = 12
_MOST_VERDICTS = 50
_SETTLED = 0.02


@collective
@inversion_docstring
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
) -> Fit:
    """Minimise ``|W (G m - d)|^2 + damp^2 |L (m - reference)|^2``, with ``W = 1 / sigma``, and choose the damping.

    Parameters
    ----------
    {system}
    {sigma}
    prior : Prior, optional
        L, from `xinv.priors`. By default it is plain damping.
    {reference}
    damp : float, "chi2", "lcurve" or "gcv", optional
        The damping, or its rule: the smoothest model that fits, the L-curve's corner, or generalised cross-validation.
        By default it is 1 under a covariance prior, else "chi2" if the errors are given, else "gcv".
    misfit : "l2", "l1", "huber" or float, default "l2"
        A number p from 1 to 2 stands for ``sum |r|^p``.
    bounds : (lower, upper), optional
        Each is None, a number, or an array of shape (n,). The bounded problem itself is solved.
    huber : float, default 1.345
        Where Huber's misfit turns from quadratic to linear, in standard deviations.
    reject : float, optional
        Drop the data that lie beyond this many standard deviations, and fit again, until none changes sides.
    data_covariance : matrix, optional
        Instead of `sigma`, for correlated errors. It is factorised as a dense matrix.
    groups : array of shape (m,), optional
        A label for each datum. Chi-square is then reported by group too.
    group_weights : dict or "balanced", optional
        A factor on each group's chi-square. "balanced" gives each group the same say, whatever its size.
    corrections : dict, optional
        Further unknowns, as ``{{"station": (H, scale)}}``. H is their matrix, or a label for each datum, for one term a
        label. They add ``damp^2 |c / scale|^2`` to the objective, so their units do not matter.
    x0 : array of shape (n,), optional
        A starting model. It never changes the answer. It speeds up a fit at a given damping, or with bounds or a robust
        misfit; a rule on a single Krylov run has no use for it.
    memory : float, default 2**31
        The most bytes for the run's stored vectors. Past it, a model takes a second pass.
    {running}

    {returns}

    Examples
    --------
    >>> import xinv
    >>> fit = xinv.invert([[1], [1], [1], [1]], [0, 1, 3, 4], sigma=2)
    >>> round(fit.damp, 4), round(fit.chi2, 4)
    (1.2569, 4.0)
    >>> fit.with_damp(0).model.round(6)
    array([2.])
    """
    measure = Misfit.checked(misfit, huber)
    problem = Problem(
        G,
        d,
        sigma=sigma,
        prior=prior,
        reference=reference,
        bounds=bounds,
        data_covariance=data_covariance,
        groups=groups,
        group_weights=group_weights,
        corrections=corrections,
        memory=memory,
        rtol=rtol,
        maxiter=maxiter,
        seed=seed,
        device=device,
    )
    if problem.weighting.correlated and (measure.p < 2 or reject is not None):
        raise ValueError("robust misfits and reject judge each datum alone, so they need sigma, not data_covariance")
    damp, start = checked_damp(damp, problem), problem.start_from(x0)
    with problem.tally.showing("invert", progress):
        if reject is not None:
            return _fit_rejecting(problem, damp, measure, start, real_number(reject, "reject", least=1))
        return fit_problem(problem, damp, measure, start, warm=x0 is not None)


def fit_problem(problem: Problem, damp: float | str, misfit: Misfit, start: HostArray, *, warm: bool = False) -> Fit:
    """`invert`, on checked arguments."""
    method = f"{misfit} with {problem.prior._description}" + ", within bounds" * (problem.bounds is not None)
    if misfit.p == 2 and problem.bounds is None:
        # A run that serves every damping must start from the reference, so a warm start takes a solve of its own.
        warm = warm and problem.prior._has_penalty and not isinstance(damp, str) and damp > 0
        path = StackedPath(problem, start) if warm else path_of(problem, start)
        return fit_on_path(
            path, damp, method, lambda damp, x: path.freedom(damp), linearise=lambda damp, x: Linear(problem, damp)
        )

    solver = Reweighting(problem, misfit)
    choice, start = _settle_linearised(solver, damp, start)
    path = Solves(problem, solver.solve, solver.measure, solver.balance, start)

    def freedom(damp: float, x: HostArray) -> float:
        return path_of(solver.linearised(x), x).freedom(damp)

    def move(other: Any) -> Fit:
        return fit_problem(problem, checked_damp(other, problem), misfit, path.solve(fit.damp or 0.0)[0])

    fit = fit_on_path(path, damp, method, freedom, ("chi2",), solver.weights, choice, solver.for_appraisal)
    return replace(fit, _move=move)


def _settle_linearised(solver: Reweighting, damp: float | str, x: HostArray) -> tuple[Choice | None, HostArray]:
    """The L-curve and cross-validation are linear ideas, and without errors Huber's knee needs a unit.

    All three come from the reweighted problem without bounds, in turn with the model, until they settle.
    """
    linear, choice = solver.problem, None
    needs_spread = bool(solver.misfit.huber) and not linear.weighting.stated
    for _ in range(_MOST_REFITS if needs_spread or damp in ("lcurve", "gcv") else 0):
        before, path = choice and (choice.damp, solver.spread), path_of(linear, x)
        choice = choose(path, damp)
        if solver.misfit.p == 2 or interruption.obeyed():
            break
        if needs_spread:
            residuals = solver.plain(x if before else path.solve(choice.damp)[0])
            solver.spread = robust_spread(residuals[linear.row_weights > 0]) or solver.spread
        x, _ = solver.solve(choice.damp, x)
        linear = solver.linearised(x)
        if before and np.allclose((choice.damp, solver.spread), before, _SETTLED, 0):
            break
    return choice, x


def _fit_rejecting(problem: Problem, damp: float | str, misfit: Misfit, start: HostArray, limit: float) -> Fit:
    """Outliers drag a least-squares fit, and good data would go with them. So the first verdict is a Huber fit's."""
    scout = problem.silenced()
    fit, kept = fit_problem(scout, damp, misfit if misfit.p < 2 else Misfit(1.0, 1.345), start), None
    for _ in range(_MOST_VERDICTS):
        sizes = np.abs(problem.weighting.whiten(problem.whole(fit.residuals)))
        verdict = sizes <= limit * (
            1.0 if problem.weighting.stated else robust_spread(sizes) + problem.rtol * sizes.max()
        )
        if not verdict.any():
            raise ValueError(f"reject={limit:g} would drop every datum; the stated errors are far too small")
        if kept is not None and np.array_equal(verdict, kept):
            break
        kept = verdict
        fit = fit_problem(scout.reweighted(kept.astype(float)), damp, misfit, problem.start_from(fit.model))
    else:
        warn_caller(f"the rejected data did not settle in {_MOST_VERDICTS} fits; raise reject, or use a robust misfit")
    return replace(announced(fit), _move=lambda other: announced(fit.with_damp(other)))
