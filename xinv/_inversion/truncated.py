"""Regularisation by keeping few directions: truncated SVD, and early stopping."""

from typing import Any

import numpy as np

from xinv._core.checks import one_of, whole_number
from xinv._core.protocols import HostArray
from xinv._core.ranks import collective
from xinv._core.result import Status
from xinv._inversion.docs import inversion_docstring
from xinv._inversion.fit import Fit, make_fit
from xinv._inversion.linear import Linear
from xinv._inversion.problem import Problem, length
from xinv._spectrum.pinv import default_rcond
from xinv._spectrum.restarts import Request
from xinv._spectrum.svds import singular_triplets
from xinv_portable.backend import to_numpy

_RULES = {"chi2": "chi-square", "gcv": "generalised cross-validation", "aic": "Akaike's criterion"}
_FIRST_TRY = 64


@collective
@inversion_docstring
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
    {system}
    {sigma}
    rank : int, "chi2", "gcv" or "aic", optional
        How many vectors, or the rule: the fewest that fit, cross-validation, or the least ``chi2 + 2 rank``. By default
        it is "chi2" if the errors are given, else "gcv". Values at rounding level are never used.
    max_rank : int, default 1024
        The most vectors that a rule may ask for.
    {reference}
    {running}

    {returns}

    Examples
    --------
    >>> import xinv
    >>> fit = xinv.invert_truncated(xinv.diags([10, 1, 1e-6]), [50, 3, 0.1], sigma=0.1)
    >>> fit.rank, fit.model[:2].round(6)
    (2, array([5., 3.]))
    """
    problem = Problem(G, d, sigma=sigma, reference=reference, rtol=rtol, maxiter=maxiter, seed=seed, device=device)
    rank = ("chi2" if problem.weighting.stated else "gcv") if rank is None else rank
    most = min(problem.A.shape)
    if isinstance(rank, str):
        if one_of(rank, "rank, if it is no number,", _RULES) != "gcv" and not problem.weighting.stated:
            raise ValueError(f"rank={rank!r} needs the errors of the data; give sigma")
        most = min(most, whole_number(max_rank, "max_rank", least=1))
    elif (most := whole_number(rank, "rank", least=1)) > min(problem.A.shape):
        raise ValueError(f"rank must be at most {min(problem.A.shape)}, the smaller dimension of G, not {rank}")

    k = min(_FIRST_TRY, most) if isinstance(rank, str) else most
    with problem.backend.activate(), np.errstate(all="ignore"):
        bench = problem.workbench()
        while True:
            request = Request.checked(
                bench.A.shape, problem.dtype, k, "largest", problem.rtol, maxiter and max(maxiter, k), None, progress
            )
            found = singular_triplets(bench, request)
            U, s, Vh = map(to_numpy, (found.U, found.s, found.Vh))
            usable = int(np.count_nonzero(s > max(default_rcond(bench), problem.eps) * s[0]))
            parts, complete = U[:, :usable].conj().T @ problem.b, usable < k or k == min(problem.A.shape)
            misfits = np.hypot.accumulate([length(problem.b - U[:, :usable] @ parts), *np.abs(parts[::-1])])[::-1]
            kept, trouble = (
                _choose_rank(rank, misfits, len(problem.b), complete) if isinstance(rank, str) else (usable, None)
            )
            # A minimum counts once the search has gone twice as far.
            if complete or k == most or (not trouble and (rank == "chi2" or 2 * kept <= k)):
                break
            k = min(4 * k, most)
    problem.tally.add(bench.products)
    how = f"chosen by {_RULES[rank]}" if isinstance(rank, str) else "as given"
    x, summary = Vh[:kept].conj().T @ (parts[:kept] / s[:kept]), ("truncated SVD", f"Rank {kept}, {how}.")
    freedom, triplets = len(problem.b) - kept, (U[:, :usable], s[:usable], Vh[:usable])
    linear = Linear(problem, 0.0, "the singular vectors that were dropped add no error", False, triplets, kept)
    return make_fit(
        problem, x, found.converged, summary, lambda: freedom, trouble=trouble, rank=kept, _linear=lambda: linear
    )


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
@inversion_docstring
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
) -> Fit:
    """Run LSQR from the reference, and stop at the first step whose chi-square is at most N.

    The fit's ``rank`` is the number of steps.

    Parameters
    ----------
    {system}
    sigma : float or array of shape (m,)
        The standard deviation of each datum.
    {reference}
    {running}

    {returns}

    Examples
    --------
    >>> import xinv
    >>> xinv.invert_early(xinv.diags([10, 1, 1e-6]), [50, 3, 0.1], sigma=0.1).model.round(4)
    array([5., 3., 0.])
    """
    if sigma is None:
        raise ValueError("sigma must be given: the run stops at the noise level")
    problem = Problem(G, d, sigma=sigma, reference=reference, rtol=rtol, maxiter=maxiter, seed=seed, device=device)
    result = problem.lsqr(problem.A, problem.b, problem.rtol, atol=problem.expected_misfit, progress=progress)
    trouble = None
    if result.residual_norm > problem.expected_misfit:
        trouble = f"chi-square cannot be brought down to N: it stays at {result.residual_norm**2:.4g}; raise sigma"
    elif not result.iterations:
        trouble = "the reference already fits the data; the errors may be too large"
    summary = "least squares, stopped early", f"{result.iterations} steps of LSQR, down to the noise level."
    return make_fit(
        problem, result.x, result.status is Status.CONVERGED, summary, None, trouble=trouble, rank=result.iterations
    )
