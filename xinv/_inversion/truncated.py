"""Regularisation by keeping the leading singular vectors."""

from typing import Any, NamedTuple

import numpy as np

from xinv._core.checks import one_of, whole_number
from xinv._core.protocols import Array, HostArray
from xinv._core.ranks import collective
from xinv._core.result import Status
from xinv._engines.linearised import Linearised
from xinv._inversion.describe import Answer, describe
from xinv._inversion.fit import Fit, FitState
from xinv._objective.context import Controls
from xinv._objective.problem import Problem
from xinv._spectrum.pinv import default_rcond
from xinv._spectrum.restarts import Request
from xinv._spectrum.svds import singular_triplets
from xinv_portable.arrays import to_numpy

_RULES = {"chi2": "chi-square", "gcv": "generalised cross-validation", "aic": "Akaike's criterion"}
_FIRST_TRY = 64  # Vectors. Most rules need fewer.
_GROWTH = 4  # Each try starts anew, so all the earlier ones together cost a third of the last.


class Triplets(NamedTuple):
    """The leading singular vectors and values of a problem's A."""

    U: Array
    s: HostArray
    Vh: Array
    converged: bool


class _Truncation(NamedTuple):
    """The usable triplets, the parts of b along them, how many to keep, and why the rule had no answer."""

    triplets: Triplets
    parts: HostArray
    rank: int
    failure: str | None


class _TruncationState(FitState):
    def __init__(self, linearised: Linearised) -> None:
        super().__init__(linearised.problem)
        self._ready = linearised

    def _residual_dof(self) -> float:
        return self._ready.residual_dof()

    def _linearised(self) -> Linearised:
        return self._ready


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
    problem = Problem.plain(G, d, sigma, reference, Controls(rtol, maxiter, seed, device))
    if rank is None:
        rank = "chi2" if problem.weighting.is_stated else "gcv"
    most = _most_vectors(problem, rank, max_rank)
    with problem.context.working():
        (U, s, Vh, converged), parts, kept, failure = _truncation(problem, rank, most, maxiter, progress)
        space = problem.A.domain
        x = space.adjoint_of(Vh[:kept, :]) @ space.array(parts[:kept] / s[:kept])
        answer = Answer(
            x=x,
            status=Status.CONVERGED if converged else Status.MAX_ITERATIONS,
            method="svd",
            objective="truncated SVD",
            damping=f"Rank {kept}, chosen by {_RULES[rank]}." if isinstance(rank, str) else f"Rank {kept}, as given.",
            rule_failure=failure,
            rank=kept,
        )
        assumes = ("the singular vectors that were dropped add no error",)
        state = _TruncationState(Linearised(problem, x, assumes=assumes, triplets=(U, s, Vh), rank=kept))
        outcome = describe(state, answer)
    return outcome.announced()


def _most_vectors(problem: Problem, rank: Any, max_rank: Any) -> int:
    """Check the rank, and give the most vectors that it may need."""
    order = min(problem.G.shape)
    if not isinstance(rank, str):
        if whole_number(rank, "rank", least=1) > order:
            raise ValueError(f"rank must be at most {order}, the smaller dimension of G, not {rank}")
        return int(rank)
    if one_of(rank, "rank, if it is no number,", _RULES) != "gcv" and not problem.weighting.is_stated:
        raise ValueError(f"rank={rank!r} needs the errors of the data; give sigma")
    return min(order, whole_number(max_rank, "max_rank", least=1))


def _truncation(problem: Problem, rank: int | str, most: int, maxiter: Any, progress: bool) -> _Truncation:
    """Find ever more triplets, until a rule has its answer among them."""
    A = problem.A
    count = min(_FIRST_TRY, most) if isinstance(rank, str) else most
    while True:
        U, s, Vh, converged = leading_triplets(problem, count, maxiter and max(maxiter, count), progress)
        usable = int(np.count_nonzero(s > max(default_rcond(A), problem.context.eps) * s[0]))
        triplets = Triplets(U[:, :usable], s[:usable], Vh[:usable, :], converged)
        parts, rest = expansion(problem, triplets.U)
        if not isinstance(rank, str):
            return _Truncation(triplets, parts, usable, None)
        is_complete = usable < count or count == min(A.shape)
        misfits = problem.data_unit * np.hypot.accumulate([rest, *np.abs(parts[::-1])])[::-1]
        kept, failure = _choose_rank(rank, misfits, A.shape[0], is_complete=is_complete)
        # A minimum counts once the search has gone twice as far.
        is_clear = not failure and (rank == "chi2" or 2 * kept <= count)
        if is_complete or count == most or is_clear:
            return _Truncation(triplets, parts, kept, failure)
        count = min(_GROWTH * count, most)


def leading_triplets(problem: Problem, count: int, maxiter: Any, progress: bool) -> Triplets:
    """Find so many triplets."""
    A = problem.A
    context = problem.context
    request = Request.checked(A.shape, context.dtype, count, "largest", context.rtol, maxiter, None, progress)
    found = singular_triplets(A, request, context.seed, context.backend)
    return Triplets(found.U, np.ldexp(to_numpy(found.s).astype(float), -A.exponent), found.Vh, found.converged)


def expansion(problem: Problem, U: Array) -> tuple[HostArray, float]:
    """The parts of b along orthonormal columns, and the norm of the rest."""
    space = problem.A.range
    parts = space.totals(space.adjoint_of(U) @ problem.b)
    return to_numpy(parts), space.numbers(space.norm(problem.b - U @ parts))[0]


def _choose_rank(rule: str, misfits: HostArray, count: int, *, is_complete: bool) -> tuple[int, str | None]:
    """The rank, and why the rule has no answer. ``misfits`` holds the residual norm at each rank from 0."""
    ranks = np.arange(len(misfits))
    last = len(misfits) - 1
    if rule == "chi2":
        if misfits[-1] ** 2 > count:
            advice = "raise sigma" if is_complete else "raise max_rank or sigma"
            least = f"it is {misfits[-1] ** 2:.4g} at rank {last}"
            return last, f"chi-square cannot be brought down to N: {least}; {advice}"
        best = int(np.argmax(misfits**2 <= count))
    elif rule == "gcv":
        # With under a tenth of the data left to predict, the score is mere chance.
        allowed = ranks[: max(count - count // 10, 1)]
        best = int(np.argmin(misfits[allowed] / (count - allowed)))
    else:
        best = int(np.argmin(misfits**2 + 2 * ranks))
    if best == 0:
        return 0, "the reference already fits the data as well as the rule asks; the errors may be too large"
    if best == last and not is_complete:
        return best, f"the best rank is the last one tried, {last}; raise max_rank"
    return best, None
