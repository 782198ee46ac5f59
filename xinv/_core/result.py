"""What a solve reports."""

import inspect
import warnings
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from xinv._core.protocols import CallerArray, Dtype, HostArray


class ConvergenceWarning(RuntimeWarning):
    """A method ended without a verified answer. The result's status gives the cause.

    Examples
    --------
    >>> import warnings, xinv
    >>> with warnings.catch_warnings(action="ignore", category=xinv.ConvergenceWarning):
    ...     xinv.cg([[2, 1], [1, 3]], [1, 1], maxiter=1).converged
    False
    """


class Status(StrEnum):
    """Why a method ended.

    Examples
    --------
    >>> import xinv
    >>> xinv.cg([[2.0]], [1.0]).status is xinv.Status.CONVERGED
    True
    """

    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    STAGNATED = "stagnated"
    DIVERGED = "diverged"
    INCONSISTENT = "inconsistent"
    NO_BEST_DAMPING = "no_best_damping"
    STOPPED_BY_CALLBACK = "stopped_by_callback"
    INTERRUPTED = "interrupted"
    NON_FINITE = "non_finite"
    OUT_OF_RANGE = "out_of_range"
    NOT_HERMITIAN = "not_hermitian"
    NOT_POSITIVE_DEFINITE = "not_positive_definite"
    INDEFINITE_PRECONDITIONER = "indefinite_preconditioner"
    BAD_INPUT = "bad_input"
    SINGULAR = "singular"
    BREAKDOWN = "breakdown"

    @property
    def explanation(self) -> str:
        """What happened, and what to try."""
        return _EXPLANATIONS[self]


_EXPLANATIONS = {
    Status.CONVERGED: "the recomputed residual meets the tolerance",
    Status.MAX_ITERATIONS: "the iteration limit was reached; raise maxiter, or damp or precondition the problem",
    Status.STAGNATED: "rounding errors keep the residual above the tolerance; raise rtol, or use double precision",
    Status.DIVERGED: "the residual grows; lower omega, or use cg or gmres, which do not need a dominant diagonal",
    Status.INCONSISTENT: "x has come to rest without fitting the data exactly; set atol to the noise level",
    Status.NO_BEST_DAMPING: "the rule for the damping or the rank has no answer; the warning says why",
    Status.STOPPED_BY_CALLBACK: "the callback asked to stop",
    Status.INTERRUPTED: "Ctrl-C stopped the command",
    Status.NON_FINITE: "A or M gave NaN or infinity, or the iteration overflowed; x is the last finite iterate",
    Status.OUT_OF_RANGE: "the solution is too large or too small for its dtype; change the units of A or b",
    Status.NOT_HERMITIAN: "A is not symmetric (Hermitian); use gmres or bicgstab",
    Status.SINGULAR: "A or M is singular in this precision, and b is out of its range; use lsqr",
    Status.BREAKDOWN: "the method gains nothing on this matrix; use gmres with a larger restart, a better M, or lsqr",
    Status.NOT_POSITIVE_DEFINITE: (
        "A is not positive definite, or is singular in this precision; use minres, or if it is singular, lsqr"
    ),
    Status.INDEFINITE_PRECONDITIONER: "the preconditioner M is indefinite or singular",
    Status.BAD_INPUT: "damp is negative, or an operator fails the dot test; outside JAX's graph, the error says which",
}


@dataclass(frozen=True, eq=False)
class History:
    """Norms at every step from step 0, as NumPy arrays with a column for each right-hand side.

    They come from the method's recurrence, except the first and the last, which are recomputed. A column that stops
    early repeats its last value.

    Attributes
    ----------
    residual_norm : numpy.ndarray
        ``|b - A x|``.
    normal_residual_norm : numpy.ndarray or None
        ``|A'(b - A x) - damp^2 x|``, for least squares.

    Examples
    --------
    >>> import xinv
    >>> xinv.cg([[2, 0], [0, 2]], [3, 4]).history.residual_norm
    array([5., 0.])
    """

    residual_norm: HostArray
    normal_residual_norm: HostArray | None


class LanczosFactor(NamedTuple):
    """For each column, the squared entries of a run's bidiagonal factor, in units of 2**exponent, as (steps, 2)."""

    squares: list[HostArray]
    singular: bool
    exponent: int
    damp: float
    dtype: Dtype


@dataclass(frozen=True, eq=False)
class Result:
    """The answer of a solver.

    Where ``b`` is 2-D, `status` is a tuple, and `iterations` and `residual_norm` are arrays, with an entry a column.

    Attributes
    ----------
    x : array
        The solution, in a new array of the type and on the device of ``b``.
    converged : bool
        Whether the recomputed residual meets the tolerance, in every column.
    status : Status
        Why the method ended.
    iterations : int
        Steps taken.
    residual_norm : float
        ``|b - A x|``, recomputed, without damping rows.
    history : History
        The norms at every step.
    products : int
        Applications of ``A`` or its adjoint to one vector, checks included.
    method : str
        The method that gave x.
    omega : float or None
        The relaxation factor that was used, for the methods that have one.

    Examples
    --------
    >>> import xinv
    >>> result = xinv.cg([[2, 0], [0, 2]], [3, 4])
    >>> result.x, result.converged, result.iterations
    (array([1.5, 2. ]), True, 1)
    """

    x: CallerArray = field(repr=False)
    converged: bool
    status: Any
    iterations: Any
    residual_norm: Any
    history: History = field(repr=False)
    products: int
    method: str = field(default="", repr=False)
    omega: float | None = field(default=None, repr=False)
    lanczos_factor: LanczosFactor | None = field(default=None, repr=False)
    """What the run has learnt of the spectrum, for `ritz_values`."""

    @property
    def convergence_rate(self) -> Any:
        """The mean factor by which a step shrank the residual, over the second half of the run; NaN without a step.

        For least squares it is the residual of the normal equations.
        """
        history, last = self.history, np.atleast_1d(self.iterations)
        norms = history.residual_norm if history.normal_residual_norm is None else history.normal_residual_norm
        norms, columns = norms.reshape(len(norms), len(last)), np.arange(len(last))
        # An even span, since Jacobi's eigenvalues come in pairs of opposite sign.
        span = np.where(last < 4, last, last // 4 * 2)
        with np.errstate(all="ignore"):
            rates = np.where(last > 0, (norms[last, columns] / norms[last - span, columns]) ** (1 / span), np.nan)
        return rates if np.ndim(self.iterations) else float(rates[0])


@dataclass(frozen=True, eq=False)
class StepInfo:
    """What a callback sees after each step.

    Attributes
    ----------
    iteration : int
        Steps taken so far.
    residual_norm : float or numpy.ndarray
        The recurrence's ``|b - A x|``, with an entry a column where ``b`` is 2-D.
    x : array
        A copy of the iterate, safe to keep.

    Examples
    --------
    >>> import xinv
    >>> seen = []
    >>> _ = xinv.cg([[2, 0], [0, 2]], [3, 4], callback=seen.append)
    >>> seen[0].iteration, seen[0].x
    (1, array([1.5, 2. ]))
    """

    iteration: int
    residual_norm: Any
    x: CallerArray


STATUS_CODES = {status: float(code) for code, status in enumerate(Status)}
"""Each status as a number, for arrays."""


def statuses_of(result: Result) -> tuple[Status, ...]:
    """One for each column."""
    return result.status if isinstance(result.status, tuple) else (result.status,)


def warn_caller(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the first line outside xinv, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "xinv":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
