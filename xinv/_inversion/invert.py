"""Inversion in one call."""

from typing import Any

from xinv._core.options import Callback
from xinv._core.ranks import collective
from xinv._core.tracking import accounted, is_tracked, untracked
from xinv._inversion.arguments import Arguments
from xinv._inversion.fit import Fit
from xinv._inversion.forward import LinearForward
from xinv._inversion.gradients import with_derivatives
from xinv._inversion.run import run
from xinv._objective.losses import Loss


@collective
def invert(
    G: Any,
    d: Any,
    *,
    sigma: Any = None,
    prior: Any = None,
    reference: Any = None,
    damp: float | str | None = None,
    misfit: str | float | Loss = "l2",
    bounds: tuple[Any, Any] | None = None,
    transform: Any = None,
    huber: float = 1.345,
    background: Any = 0.0,
    reject: float | None = None,
    data_covariance: Any = None,
    groups: Any = None,
    group_weights: Any = None,
    folds: Any = None,
    corrections: Any = None,
    x0: Any = None,
    method: str = "auto",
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
        From `xinv.priors`. By default it is plain damping.
    reference : float or array of shape (n,), default 0
        The model to which the prior pulls.
    damp : float, "evidence", "chi2", "holdout", "lcurve" or "gcv", optional
        The damping, or its rule: that under which the data are most probable, the smoothest model that fits, that which
        best predicts held-out data, the L-curve's corner, or generalised cross-validation. The default is "evidence"
        for least squares or Huber's misfit under a quadratic prior, and 1 under a covariance. Otherwise it is "chi2",
        or where that has no errors or no answer, "holdout". A number states the prior, as far as error bars go.
    misfit : "l2", "l1", "huber", "poisson", float or Loss, default "l2"
        A number p from 1 to 2 stands for ``sum |r|^p``. "poisson" takes `d` as counts, and minimises their deviance
        ``2 sum(mu - d + d log(d / mu))`` for ``mu = G m + background`` and ``m >= 0``.
    bounds : (lower, upper), optional
        Each is None, a number, or an array of shape (n,). The bounded problem itself is solved.
    transform : "log", Transform, matrix or operator, optional
        A change of variables. The prior acts on the new unknowns, and all else is in terms of the model. "log" takes
        ``log(m / reference)``, with a reference of 1 by default, and a basis B takes the c in ``m = reference + B c``.
        Any but a basis makes the problem nonlinear, and it is solved as by `invert_nonlinear`.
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
    group_weights : dict, "balanced" or "estimated", optional
        A factor on each group's chi-square. "balanced" gives each group the same say, whatever its size. "estimated"
        finds the factors by the evidence, and ``fit.group_weights`` has them.
    folds : array of shape (m,), optional
        A label for each datum, such as its event or its view. "holdout" keeps those with one label together, and is
        then the default.
    corrections : dict, optional
        Further unknowns, as ``{"station": (H, scale)}``. H is their matrix, or a label for each datum, for one term a
        label. They add ``damp^2 |c / scale|^2`` to the objective, so their units do not matter. A prior may stand in
        the place of the scale. For their errors, appraise ``fit.as_blocks()``.
    x0 : array of shape (n,), optional
        A starting model. It never changes the answer. It speeds up a large fit at a given damping, and one that is not
        plain least squares.
    method : str, default "auto"
        The minimiser: "gram", "krylov", "stacked", "newton", "quasi_newton", "proximal_gradient" or "primal_dual". By
        default it follows from the objective and its predicted cost, and ``fit.method`` says which ran.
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
    >>> round(fit.damp, 4), fit.model.round(4)
    (0.5774, array([1.5]))
    >>> round(fit.with_damp("chi2").chi2, 4)
    4.0
    >>> fit.with_damp(0).model.round(6)
    array([2.])
    """
    tracked = {name: value for name, value in (("d", d), ("damp", damp)) if is_tracked(value)}
    with accounted():
        bare_d = untracked(d, "d")
        bare_damp = untracked(damp, "damp")
    arguments = Arguments(
        sigma=sigma,
        prior=prior,
        reference=reference,
        damp=bare_damp,
        misfit=misfit,
        bounds=bounds,
        transform=transform,
        huber=huber,
        background=background,
        reject=reject,
        data_covariance=data_covariance,
        groups=groups,
        group_weights=group_weights,
        folds=folds,
        corrections=corrections,
        x0=x0,
        method=method,
        memory=memory,
        rtol=rtol,
        maxiter=maxiter,
        seed=seed,
        device=device,
        progress=progress,
        callback=callback,
        tracked=tracked,
    )
    fit = run("invert", LinearForward(G), bare_d, arguments).announced()
    return with_derivatives(fit, d, damp) if tracked else fit
