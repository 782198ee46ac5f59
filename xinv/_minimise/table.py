"""Which method minimises an objective, and every size at which the way to the answer changes.

The choice depends on what the terms can do and on counts, never on timing, so a call takes the same way every time.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from xinv._core.checks import one_of
from xinv._objective.objective import Objective
from xinv._objective.penalties import CovariancePenalty
from xinv._operators import grams

# Sizes are numbers of unknowns, unless their name says otherwise.

QUASI_NEWTON_FROM = 50
"""With fewer, a Newton step's inner solve is so short that little is lost when a bound cuts it off."""

DENSE_STEPS_UP_TO = 100
DENSE_STEPS_MOST_FLOPS = 2e8
"""Near a corner of the loss the weights span many decades, and conjugate gradients need far more steps than there are
unknowns. Within these limits a dense factor for each Newton step is cheaper."""

FULL_ACCURACY_NEAR_L1_UP_TO = 100
"""Beyond it there are no dense steps, and the last digits of an l1 misfit would cost far more than all the others."""

DENSE_METRIC_AT_ONCE_UP_TO = 300
"""So small an inverse costs no more than a few primal-dual steps, and makes the last digits cheap."""

DENSE_METRIC_UP_TO = 4000
"""The inverse then takes 128 MB and a few seconds, and is renewed at every restart."""

MULTIGRID_FROM = 20_000
"""On fewer cells a stacked solve ends before a hierarchy would be built."""

EXHAUSTIVE_SEARCH_UP_TO = 300
"""Rows or columns. A Krylov run has then ended within a moment, so a rule may look at every damping."""

GRAM_UP_TO = 8000
"""Rows or columns. The Gram matrix then takes 512 MB, and its eigenvectors about a minute."""

EXACT_TRACE_UP_TO = 1000
EXACT_TRACE_MOST_ENTRIES = 2e7
"""Rows or columns, and the entries of a dense copy. The decomposition then takes a second or two."""

INVERTED_COVARIANCE_UP_TO = 3000
"""A covariance whose variances are too unlike for products alone is inverted, if that takes about a second."""


class Method(NamedTuple):
    """One row of the table."""

    needs: str
    """What it needs, for the message that refuses it."""
    can_solve: Callable[[Objective], bool]
    is_best: Callable[[Objective], bool]
    """Whether it is the choice, if it can solve the objective and no earlier row is."""


def _is_quadratic(objective: Objective) -> bool:
    return objective.is_quadratic


def has_gram(objective: Objective) -> bool:
    """Whether a Gram matrix of the shorter side can be formed. In single precision it would keep too few digits."""
    A = objective.problem.A
    if not (objective.is_quadratic and grams.has_gram(A) and A.ops.backend.has_double and min(A.shape) <= GRAM_UP_TO):
        return False
    prior = objective.prior
    needs_L = A.shape[0] >= A.shape[1] and objective.quadratic_penalty.has_L and not prior.is_plain
    return not needs_L or not prior.L.local.is_matrix_free


def _has_plain_prox(objective: Objective) -> bool:
    """Whether the prior and the bounds together have a proximal map that takes no iteration."""
    prior = objective.prior
    if not objective.loss.is_quadratic or prior.has_squares or prior.entropy_spans or not prior.terms:
        return False
    penalty = objective.composite_penalty
    if not penalty.terms:
        return True
    is_alone = len(penalty.terms) == 1 and not penalty.cell_terms and objective.bounds is None
    return is_alone and penalty.terms[0].K.isometry is not None


def _is_bounded_least_squares(objective: Objective) -> bool:
    has_quadratic_prior = objective.is_smooth and not objective.prior.entropy_spans
    return objective.loss.is_quadratic and objective.bounds is not None and has_quadratic_prior


def _can_be_split(objective: Objective) -> bool:
    return objective.loss.prox is not None and not objective.prior.entropy_spans


def _needs_splitting(objective: Objective) -> bool:
    """A loss that is flat about zero has its corners elsewhere, where Newton's method does not round them off."""
    return not objective.is_smooth or (objective.loss.is_flat_at_zero and objective.loss.is_convex)


_LINEAR = "least squares under a quadratic prior, without bounds"

METHODS = {
    "race": Method(_LINEAR, _is_quadratic, lambda objective: True),
    "gram": Method(f"{_LINEAR}, and a matrix with at most {GRAM_UP_TO:,} rows or columns", has_gram, lambda _: False),
    "krylov": Method(_LINEAR, _is_quadratic, lambda objective: False),
    "stacked": Method(_LINEAR, _is_quadratic, lambda objective: False),
    "proximal_gradient": Method(
        "least squares under bounds and an l1 norm of the unknowns, or under one term on an orthogonal transform",
        _has_plain_prox,
        lambda objective: not objective.is_smooth and objective.problem.A.shape[1] > DENSE_METRIC_AT_ONCE_UP_TO,
    ),
    "primal_dual": Method("a misfit with a prox, and a prior without entropy", _can_be_split, _needs_splitting),
    "quasi_newton": Method(
        "least squares under a quadratic prior, within bounds",
        _is_bounded_least_squares,
        lambda objective: objective.problem.A.shape[1] >= QUASI_NEWTON_FROM,
    ),
    "newton": Method(
        "a prior with derivatives, and no bounds on a model in a basis",
        lambda objective: objective.is_smooth,
        lambda objective: True,
    ),
}
"""In order of preference. The race is between the three rows after it, and is not for a caller to name."""

NAMES = ("auto", *(name for name in METHODS if name != "race"))


def chosen_method(objective: Objective, method: str) -> str:
    """The row of the table for an objective, given the caller's ``method``."""
    if one_of(method, "method", NAMES) != "auto":
        if not METHODS[method].can_solve(objective):
            raise ValueError(f"method={method!r} needs {METHODS[method].needs}; leave method out")
        return method
    for name, row in METHODS.items():
        if row.can_solve(objective) and row.is_best(objective):
            return name
    if objective.prior.entropy_spans:
        raise ValueError("entropy cannot go with an l1 or a proximal prior, nor with bounds on a model in a basis")
    raise ValueError("misfit needs its prox beside an l1 or a proximal prior, and for bounds on a model in a basis")


def has_exact_trace(shape: tuple[int, int]) -> bool:
    """Whether a problem is small enough for that."""
    return min(shape) <= EXACT_TRACE_UP_TO and shape[0] * shape[1] <= EXACT_TRACE_MOST_ENTRIES


def is_linear(objective: Objective, method: str) -> bool:
    """Whether the method treats it as linear least squares, and so can apply every rule itself."""
    return chosen_method(objective, method) in ("race", "gram", "krylov", "stacked")


def formulated(objective: Objective, name: str) -> Objective:
    """The objective in the form that a row of the table takes."""
    if name in ("proximal_gradient", "primal_dual"):
        return objective if objective.is_split else replace(objective, is_split=True)
    penalty = objective.penalty
    if not isinstance(penalty, CovariancePenalty) or objective.problem.size > INVERTED_COVARIANCE_UP_TO:
        return objective
    if not penalty.has_unlike_variances():
        return objective
    try:
        objective.prior.L  # noqa: B018
    except ValueError:  # The covariance is singular.
        return objective
    return replace(objective, inverts_covariance=True)
