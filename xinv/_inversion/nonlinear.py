"""Nonlinear inversion in one call."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from xinv._core.checks import as_array, checked_bounds, host_vector
from xinv._core.protocols import CallerArray
from xinv._core.ranks import ranks_holding
from xinv._inversion.arguments import Arguments, checked_options
from xinv._inversion.fit import Fit, Outcome
from xinv._inversion.forward import CallersForward
from xinv._inversion.run import run


def invert_nonlinear(
    forward: Callable[[CallerArray], CallerArray],
    jacobian: Callable[[CallerArray], Any],
    d: Any,
    x0: Any,
    *,
    sigma: Any = None,
    prior: Any = None,
    damp: float | str | None = None,
    strategy: str = "jumping",
    max_steps: int = 50,
    check_jacobian: bool = True,
    **options: Any,
) -> Fit:
    """Fit ``forward(m)`` to the data by Gauss-Newton steps, each an `invert`.

    Each step aims only at a share of the present chi-square, and is held back where the last one fell short. The fit
    has converged once a step changes the model by less than 100 ``rtol``. Where the steps do not shrink, as at a kink,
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
    prior, damp
        As for `invert`. A rule chooses the damping anew at every step, as in Occam's inversion.
    strategy : {"jumping", "creeping"}
        Jumping penalises the model. Creeping penalises each step, so its answer depends on the start, and goes on
        to fit as well as it can, or under "chi2", until the data are fitted.
    max_steps : int, default 50
        The most Gauss-Newton steps.
    check_jacobian : bool, default True
        Whether to test the Jacobian once by differences, after the first step, and refuse one that is more than 1% off.
        That mostly takes two more calls of `forward`.
    **options
        The other keywords of `invert`. Here "poisson" puts no bound on the model, and ``callback`` is called after each
        Gauss-Newton step.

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
    options = checked_options(options, "invert_nonlinear")
    own: dict[str, Any] = {"strategy": strategy, "max_steps": max_steps, "check_jacobian": bool(check_jacobian)}
    arguments = Arguments(sigma=sigma, prior=prior, damp=damp, x0=x0, **own, **options)
    return run_nonlinear(forward, jacobian, d, arguments).announced()


def run_nonlinear(
    forward: Callable[[CallerArray], CallerArray], jacobian: Callable[[CallerArray], Any], d: Any, arguments: Arguments
) -> Outcome:
    """The inner call, for a pair of functions."""
    for name, function in (("forward", forward), ("jacobian", jacobian)):
        if not callable(function):
            raise TypeError(f"{name} must be callable, not {type(function).__name__}")
    d = as_array(d, "d")
    x0 = as_array(arguments.x0, "x0")
    start = host_vector(x0, "x0", x0.shape[0] if x0.ndim else 1)
    limits = checked_bounds(arguments.bounds, len(start))
    if limits is not None and start.dtype.kind != "c":  # The functions may be undefined beyond the bounds.
        start = np.clip(start, *limits)
    physics = CallersForward(forward, jacobian, x0, start)
    ranks = ranks_holding(physics.operator)
    with ranks.together() if ranks else nullcontext():
        physics.check_shape((d.shape[0] if d.ndim else 1, len(start)))
        return run("invert_nonlinear", physics, d, replace(arguments, x0=start))
