"""Regularisation by stopping LSQR early."""

from typing import Any

from xinv._core import interruption
from xinv._core.options import Callback
from xinv._core.ranks import collective
from xinv._core.result import Status, StepInfo
from xinv._inversion.describe import Answer, describe
from xinv._inversion.fit import Fit, FitState
from xinv._objective.context import Controls
from xinv._objective.problem import Problem
from xinv._solvers import lsqr
from xinv._solvers.setup import run_bound


@collective
def invert_early(
    G: Any,
    d: Any,
    *,
    sigma: Any,
    reference: Any = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    seed: int = 0,
    device: str | None = None,
    progress: bool = False,
    x0: Any = None,
    callback: Callback | None = None,
) -> Fit:
    """Run LSQR from the reference, and stop at the first step whose chi-square is at most N.

    The fit's ``rank`` is the number of steps.

    Parameters
    ----------
    G : matrix or operator
        Anything that `asoperator` takes.
    d : array of shape (m,)
        The data.
    sigma : float or array of shape (m,)
        The standard deviation of each datum.
    reference : float or array of shape (n,), default 0
        The model to which the prior pulls.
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
    x0 : array of shape (n,), optional
        A starting model, in place of the reference. Stopping early keeps the model near it.
    callback : callable, optional
        Called after each step with a `StepInfo`, whose ``x`` is the current model and whose ``residual_norm`` is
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
    >>> xinv.invert_early(xinv.diags([10, 1, 1e-6]), [50, 3, 0.1], sigma=0.1).model.round(4)
    array([5., 3., 0.])
    """
    if sigma is None:
        raise ValueError("sigma must be given: the run stops at the noise level")
    problem = Problem.plain(G, d, sigma, reference, Controls(rtol, maxiter, seed, device))
    context = problem.context
    count = problem.G.shape[0]

    def follow(info: StepInfo) -> bool:
        problem.report(lambda: start + info.x)
        return interruption.obeyed()

    with context.running("invert_early", False, callback):
        start = problem.A.domain.zeros() if x0 is None else problem.unknowns_of(x0, "x0")
        b = problem.b if x0 is None else problem.b - problem.A.forward(start)
        noise_level = count**0.5 / problem.data_unit
        options = context.solver_options(
            atol=noise_level, callback=context.observer and follow, progress=bool(progress)
        )
        result = run_bound(lsqr.METHOD, problem.A, b, options)
        chi2 = (problem.data_unit * result.residual_norm) ** 2
        failure = None
        if chi2 > count:
            failure = f"chi-square cannot be brought down to N: it stays at {chi2:.4g}; raise sigma"
        elif not result.iterations and x0 is None:
            failure = "the reference already fits the data; the errors may be too large"
        answer = Answer(
            x=start + result.x,
            status=Status.CONVERGED if result.converged else Status.MAX_ITERATIONS,
            method="lsqr",
            objective="least squares, stopped early",
            damping=f"{result.iterations} steps of LSQR, down to the noise level.",
            rule_failure=failure,
            rank=result.iterations,
        )
        outcome = describe(FitState(problem), answer)
    return outcome.announced()
