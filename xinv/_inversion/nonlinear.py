"""Nonlinear inversion in one call."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from xinv._core.checks import as_array, checked_bounds, host_vector, one_of, whole_number
from xinv._core.options import Callback
from xinv._core.placement import backend_of
from xinv._core.protocols import Array, CallerArray, Vector
from xinv._core.ranks import fingerprint, ranks_holding
from xinv._core.space import Space
from xinv._engines.linear import Linear
from xinv._inversion.counts import errors_for, is_poisson, with_counts
from xinv._inversion.fit import Fit
from xinv._inversion.gauss_newton import GaussNewton, Iterate
from xinv._inversion.solving import Inversion
from xinv._objective.data import Errors, correction_blocks
from xinv._objective.misfits import Misfit
from xinv._objective.problem import Controls, Problem, bound_forward
from xinv._operators.base import Operator
from xinv._operators.binding import BoundOperator
from xinv._operators.convert import kept
from xinv.priors import damping


def invert_nonlinear(
    forward: Callable[[CallerArray], CallerArray],
    jacobian: Callable[[CallerArray], Any],
    d: Any,
    x0: Any,
    *,
    sigma: Any = None,
    prior: Any = None,
    reference: Any = None,
    damp: float | str | None = None,
    strategy: str = "jumping",
    bounds: tuple[Any, Any] | None = None,
    misfit: str | float = "l2",
    huber: float = 1.345,
    background: Any = 0.0,
    corrections: Any = None,
    max_steps: int = 50,
    rtol: float | None = None,
    maxiter: int | None = None,
    seed: int = 0,
    device: str | None = None,
    progress: bool = False,
    callback: Callback | None = None,
) -> Fit:
    """Fit ``forward(m)`` to the data by Gauss-Newton steps, each an `invert`.

    Each step aims only at a share of the present chi-square, and is held back where the last one fell short. The fit
    has converged once a step changes the model by less than 100 `rtol`. Where the steps do not shrink, as at a kink,
    it is enough that two in a row each move the model by less than 1% and gain less than 0.1%, with chi-square within
    1% of N under that rule. If N is out of reach, the best fit found is returned with a warning.

    Parameters
    ----------
    forward : callable
        Maps a model to the predicted data. It may return NaN for a model that is out of its range.
    jacobian : callable
        Maps a model to the matrix or operator of derivatives. Under MPI that is a `RowPartitioned`, and `forward` and
        `d` have this rank's rows.
    d : array of shape (m,)
        The data.
    x0 : array of shape (n,)
        The starting model. Both functions receive arrays of its type.
    sigma : float or array of shape (m,), optional
        The standard deviation of each datum.
    prior, damp, bounds
        As for `invert`. A rule chooses the damping anew at every step, as in Occam's inversion.
    misfit, huber, background, corrections
        As for `invert`, except that "poisson" puts no bound on the model.
    reference : float or array of shape (n,), default 0
        The model to which the prior pulls.
    strategy : {"jumping", "creeping"}
        Jumping penalises the model. Creeping penalises each step, so its answer depends on the start, and goes on
        to fit as well as it can, or under "chi2", until the data are fitted.
    max_steps : int, default 50
        The most Gauss-Newton steps.
    rtol : float, optional
        The relative tolerance: by default 1e-8 for input in double precision, and 1e-5 in single.
    maxiter : int, default 10,000
        The most steps in any one run.
    seed : int, default 0
        Seeds the random probes.
    device : {"cpu", "cuda", "auto"}, optional
        Where to run. By default that is where the arrays live.
    progress : bool, default False
        Show a counter of the products.
    callback : callable, optional
        Called after each Gauss-Newton step with a `StepInfo`, whose ``x`` is the model and whose ``residual_norm`` is
        ``|d - forward(m)|``. If it returns true, the call ends with that fit.

    Returns
    -------
    Fit

    Warns
    -----
    ConvergenceWarning
        If the model does not converge, or the rule has no answer. The message says what to try.

    Examples
    --------
    >>> import numpy as np, xinv
    >>> xinv.invert_nonlinear(np.exp, lambda m: np.diag(np.exp(m)), [np.e, 1], [0, 3], damp=0).model.round(6)[0]
    np.float64(1.0)
    """
    for name, function in (("forward", forward), ("jacobian", jacobian)):
        if not callable(function):
            raise TypeError(f"{name} must be callable, not {type(function).__name__}")
    jumping = one_of(strategy, "strategy", ("jumping", "creeping")) == "jumping"
    if not jumping and reference is not None:
        raise ValueError("reference has no effect when creeping, which penalises the steps")
    d, x0, max_steps = as_array(d, "d"), as_array(x0, "x0"), whole_number(max_steps, "max_steps", least=1)
    home, first = backend_of(x0), host_vector(x0, "x0", x0.shape[0] if x0.ndim else 1)
    limits, shape = checked_bounds(bounds, len(first)), (d.shape[0] if d.ndim else 1, len(first))
    first = first if limits is None else np.clip(first, *limits)
    dtype = first.dtype if home.has_double else np.dtype(first.dtype.char.replace("d", "f").replace("D", "F"))

    def call(function: Callable[[Array], Any], model: Array) -> Any:
        return function(home.xp.asarray(home.asarray(model, dtype), copy=True))

    def checked_jacobian(J: Operator) -> Operator:
        if J.shape != shape:
            raise ValueError(f"jacobian must return shape {shape}, to match d and x0, not {J.shape}")
        return J

    def checked_prediction(predicted: Any) -> Vector:
        if tuple((predicted := as_array(predicted, "the result of forward")).shape) != shape[:1]:
            raise ValueError(f"forward must return shape {shape[:1]}, as d has, not {tuple(predicted.shape)}")
        return space.array(predicted)

    def linearise(model: Vector) -> BoundOperator:
        return bound_forward(context, checked_jacobian(kept(call(jacobian, model), "the Jacobian")), space, blocks)

    measure, controls = Misfit.checked(misfit, huber), Controls(rtol, maxiter, seed, device)
    predicted, J = call(forward, first), kept(call(jacobian, first), "the Jacobian")
    with ranks.together() if (ranks := ranks_holding(J)) else nullcontext():
        errors = errors_for(misfit, d, Errors(sigma), background)
        problem = Problem.checked(checked_jacobian(J), d, errors, None, controls, corrections)
        context, space, models = problem.context, problem.A.range, Space(problem.A.ops, shape[1])
        with context.running("invert_nonlinear", progress, callback):
            problem, measure = with_counts(problem, d, background) if is_poisson(misfit) else (problem, measure)
            blocks = {} if corrections is None else correction_blocks(corrections, space, None)
            residuals = space.checked(problem.offsets - checked_prediction(predicted), "d - forward(x0)")
            start = Iterate(space.ops.vector(first, problem.G.shape[1]), residuals)
            centre = models.array(models.checked(0 if reference is None else reference, "reference", allow_number=True))
            context.require_alike(x0=fingerprint(first), strategy=strategy, max_steps=max_steps)
            inversion = Inversion.checked(problem, damping() if prior is None else prior, measure, limits)
            method = GaussNewton(
                inversion, centre if jumping else None, lambda m: checked_prediction(call(forward, m)), linearise
            )
            fit = method.fit(start, inversion.checked_damp(damp), max_steps)
    linear = fit._linear if jumping else None
    return replace(fit, _linear=linear and (lambda: _near_the_model(linear())))


def _near_the_model(linear: Linear) -> Linear:
    return replace(linear, assumes="; ".join(filter(None, ["the problem is linear near the model", linear.assumes])))
