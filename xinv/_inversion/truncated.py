"""Regularisation by keeping few directions: truncated SVD, and early stopping."""

from typing import Any

import numpy as np

from xinv._core import interruption
from xinv._core.checks import one_of, whole_number
from xinv._core.options import Callback, Options
from xinv._core.protocols import Array, HostArray
from xinv._core.ranks import collective
from xinv._core.result import Status, StepInfo
from xinv._engines.linear import Linear
from xinv._inversion.fit import Fit, make_fit
from xinv._objective.data import Errors
from xinv._objective.problem import Controls, Problem
from xinv._solvers import lsqr
from xinv._solvers.setup import run_bound
from xinv._spectrum.pinv import default_rcond
from xinv._spectrum.restarts import Request
from xinv._spectrum.svds import singular_triplets
from xinv_portable.arrays import to_numpy

_RULES = {"chi2": "chi-square", "gcv": "generalised cross-validation", "aic": "Akaike's criterion"}
_FIRST_TRY = 64


@collective
def invert_truncated(
    G: Any,
    d: Any,
    *,
    sigma: Any = None,
    rank: int | str | None = None,
    max_rank: int = 1024,
    reference: Any = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    seed: int = 0,
    device: str | None = None,
    progress: bool = False,
) -> Fit:
    """Fit the data with the leading singular vectors of the weighted matrix.

    Parameters
    ----------
    G : matrix or operator
        Anything that `asoperator` takes.
    d : array of shape (m,)
        The data.
    sigma : float or array of shape (m,), optional
        The standard deviation of each datum.
    rank : int, "chi2", "gcv" or "aic", optional
        How many vectors, or the rule: the fewest that fit, cross-validation, or the least ``chi2 + 2 rank``. By default
        it is "chi2" if the errors are given, else "gcv". Values at rounding level are never used.
    max_rank : int, default 1024
        The most vectors that a rule may ask for.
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
    >>> fit = xinv.invert_truncated(xinv.diags([10, 1, 1e-6]), [50, 3, 0.1], sigma=0.1)
    >>> fit.rank, fit.model[:2].round(6)
    (2, array([5., 3.]))
    """
    problem = Problem.checked(G, d, Errors(sigma), reference, Controls(rtol, maxiter, seed, device))
    rank = ("chi2" if problem.weighting.stated else "gcv") if rank is None else rank
    context, most = problem.context, min(problem.G.shape)
    if isinstance(rank, str):
        if one_of(rank, "rank, if it is no number,", _RULES) != "gcv" and not problem.weighting.stated:
            raise ValueError(f"rank={rank!r} needs the errors of the data; give sigma")
        most = min(most, whole_number(max_rank, "max_rank", least=1))
    elif (most := whole_number(rank, "rank", least=1)) > min(problem.G.shape):
        raise ValueError(f"rank must be at most {min(problem.G.shape)}, the smaller dimension of G, not {rank}")

    k = min(_FIRST_TRY, most) if isinstance(rank, str) else most
    with context.working():
        A = problem.A
        while True:
            U, s, Vh, converged = leading_triplets(problem, k, maxiter and max(maxiter, k), progress)
            usable = int(np.count_nonzero(s > max(default_rcond(A), context.eps) * s[0]))
            U, s, Vh, complete = U[:, :usable], s[:usable], Vh[:usable, :], usable < k or k == min(A.shape)
            parts, rest = expansion(problem, U)
            misfits = problem.data_unit * np.hypot.accumulate([rest, *np.abs(parts[::-1])])[::-1]
            kept, trouble = (
                _choose_rank(rank, misfits, A.shape[0], complete) if isinstance(rank, str) else (usable, None)
            )
            # A minimum counts once the search has gone twice as far.
            if complete or k == most or (not trouble and (rank == "chi2" or 2 * kept <= k)):
                break
            k = min(4 * k, most)
        x = A.domain.adjoint_of(Vh[:kept, :]) @ A.domain.array(parts[:kept] / s[:kept])
        summary = (
            "truncated SVD",
            f"Rank {kept}, {f'chosen by {_RULES[rank]}' if isinstance(rank, str) else 'as given'}.",
        )
        linear = Linear(
            problem, assumes="the singular vectors that were dropped add no error", triplets=(U, s, Vh), rank=kept
        )
        status = Status.CONVERGED if converged else Status.MAX_ITERATIONS
        return make_fit(
            problem, x, status, summary, trouble=trouble, freedom=linear.freedom, linear=lambda: linear, rank=kept
        )


def leading_triplets(problem: Problem, k: int, maxiter: Any, progress: bool) -> tuple[Array, HostArray, Array, bool]:
    """U, s and Vh of the problem's A, and whether they converged."""
    A, context = problem.A, problem.context
    request = Request.checked(A.shape, context.dtype, k, "largest", context.rtol, maxiter, None, progress)
    found = singular_triplets(A, request, context.seed, context.backend)
    return found.U, np.ldexp(to_numpy(found.s).astype(float), -A.exponent), found.Vh, found.converged


def expansion(problem: Problem, U: Array) -> tuple[HostArray, float]:
    """The parts of b along orthonormal columns, and the norm of the rest."""
    space = problem.A.range
    parts = space.totals(space.adjoint_of(U) @ problem.b)
    return to_numpy(parts), space.numbers(space.norm(problem.b - U @ parts))[0]


def _choose_rank(rule: str, misfits: HostArray, count: int, complete: bool) -> tuple[int, str | None]:
    """``misfits`` holds the residual norm at each rank from 0."""
    ranks, last = np.arange(len(misfits)), len(misfits) - 1
    if rule == "chi2":
        if misfits[-1] ** 2 > count:
            advice = "raise sigma" if complete else "raise max_rank or sigma"
            return (
                last,
                f"chi-square cannot be brought down to N: it is {misfits[-1] ** 2:.4g} at rank {last}; {advice}",
            )
        best = int(np.argmax(misfits**2 <= count))
    elif rule == "gcv":
        # With hardly any data left to predict, the score is mere chance.
        allowed = ranks[: max(count - count // 10, 1)]
        best = int(np.argmin(misfits[allowed] / (count - allowed)))
    else:
        best = int(np.argmin(misfits**2 + 2 * ranks))
    if best == 0:
        return 0, "the reference already fits the data as well as the rule asks; the errors may be too large"
    return (
        best,
        f"the best rank is the last one tried, {last}; raise max_rank" if best == last and not complete else None,
    )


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
    problem = Problem.checked(G, d, Errors(sigma), reference, Controls(rtol, maxiter, seed, device))
    context, count = problem.context, problem.G.shape[0]

    def follow(info: StepInfo) -> bool:
        problem.report(lambda: start + info.x)
        return interruption.obeyed()

    with context.running("invert_early", False, callback):
        start = problem.A.domain.zeros() if x0 is None else problem.unknowns_of(x0, "x0", allow_number=True)
        b, watcher = problem.b if x0 is None else problem.b - problem.A.forward(start), context.observer and follow
        options = Options(context.rtol, count**0.5 / problem.data_unit, context.maxiter, False, watcher, bool(progress))
        result, trouble = run_bound(lsqr.METHOD, problem.A, b, options), None
        if (chi2 := (problem.data_unit * result.residual_norm) ** 2) > count:
            trouble = f"chi-square cannot be brought down to N: it stays at {chi2:.4g}; raise sigma"
        elif not result.iterations and x0 is None:
            trouble = "the reference already fits the data; the errors may be too large"
        summary = "least squares, stopped early", f"{result.iterations} steps of LSQR, down to the noise level."
        status = Status.CONVERGED if result.converged else Status.MAX_ITERATIONS
        return make_fit(problem, start + result.x, status, summary, trouble=trouble, rank=result.iterations)
