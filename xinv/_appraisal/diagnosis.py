"""What kind of problem this is, before any damping is chosen."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from xinv._appraisal.dense import entries
from xinv._appraisal.engine import MOST_ENTRIES
from xinv._core.checks import whole_number
from xinv._core.protocols import HostArray
from xinv._core.ranks import collective
from xinv._core.result import warn_caller
from xinv._inversion.problem import Problem, length
from xinv._operators.binding import home_of
from xinv._operators.convert import coerce
from xinv._spectrum.restarts import Request
from xinv._spectrum.svds import singular_triplets
from xinv_portable.backend import to_numpy

_LARGEST_DENSE, _LEADING = 2000, 50
_FALSE_ALARMS = 1e-3
_FEWEST_VALUES = 4


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The result of `diagnose`. It prints as a summary, and `xinv.plot.spectrum` draws it.

    Attributes
    ----------
    shape : tuple of int
        Of ``G``.
    singular_values : numpy.ndarray
        Of the weighted matrix, in descending order.
    complete : bool
        Whether those are all of them.
    rank : int or None
        The values above rounding level. None if the spectrum was not followed that far.
    condition : float
        The largest value over the least, and infinite below full rank. It is a lower bound unless `complete`.
    picard : numpy.ndarray or None
        ``|u' W d|`` for each value. Where they level off, at about 1 under correct errors, the data hold only noise.
    ill_posedness : {"mild", "moderate", "severe"} or None
        Values that fall like ``j^-a`` are mild up to ``a = 1`` and moderate above; like ``exp(-a j)``, severe. None if
        there are too few to tell.
    decay : float or None
        That ``a``.
    least_misfit : float or None
        The least ``|W (G m - d)|`` of any model, or if `rank` is None, the least that LSQR reached.
    consistent : bool or None
        Whether some model fits the data: to rounding, or with errors, within the 99.9% limit of chi-square. None
        without data, or if the search for that model ran out of steps.

    Examples
    --------
    >>> import xinv
    >>> print(xinv.appraisal.diagnose([[1, 1], [2, 2]], [1, 3]))
    2 data, 2 parameters: rank 1, condition inf.
    No model fits the data: the least misfit found is 0.4472.
    """

    shape: tuple[int, int]
    singular_values: HostArray
    complete: bool
    rank: int | None
    condition: float
    picard: HostArray | None
    ill_posedness: str | None
    decay: float | None
    least_misfit: float | None
    consistent: bool | None

    def __str__(self) -> str:
        rank = f"at least {len(self.singular_values)}" if self.rank is None else self.rank
        bound = "at least " * (not self.complete and self.rank is None)
        lines = [
            f"{self.shape[0]} data, {self.shape[1]} parameters: rank {rank}, condition {bound}{self.condition:.4g}."
        ]
        if self.ill_posedness:
            law = f"exp(-{self.decay:.2g} j)" if self.ill_posedness == "severe" else f"j^-{self.decay:.2g}"
            values = "singular values" if self.complete else f"first {len(self.singular_values)} singular values"
            lines.append(f"Ill-posedness is {self.ill_posedness}: the {values} fall like {law}.")
        if self.consistent is not None:
            verdict = "Some model fits the data" if self.consistent else "No model fits the data"
            lines.append(f"{verdict}: the least misfit found is {self.least_misfit:.4g}.")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<Diagnosis of a {self.shape[0]}x{self.shape[1]} problem>"


@collective
def diagnose(
    G: Any,
    d: Any = None,
    *,
    sigma: Any = None,
    k: int | None = None,
    maxiter: int | None = None,
    seed: int = 0,
    device: str | None = None,
    progress: bool = False,
) -> Diagnosis:
    """The spectrum, rank, condition and ill-posedness of a problem, and whether its data are consistent.

    Parameters
    ----------
    G : matrix or operator
        A row for each datum.
    d : array of shape (m,), optional
        The data, for the Picard coefficients and the test of consistency.
    sigma : float or array of shape (m,), optional
        The standard deviation of each datum.
    k : int, optional
        How many singular values. By default all, if ``G`` has at most 2000 rows or columns and 30 million cells, and
        otherwise 50.
    maxiter, seed, device, progress : optional
        As for `xinv.invert`.

    Returns
    -------
    Diagnosis

    Examples
    --------
    >>> import xinv
    >>> diagnosis = xinv.appraisal.diagnose(xinv.problems.shaw(20).G)
    >>> diagnosis.rank, diagnosis.ill_posedness
    (18, 'severe')
    """
    from scipy.special import chdtri

    G = coerce(G, "G")
    data = home_of(G).asarray(np.zeros(G.shape[0]), G.dtype) if d is None else d
    problem = Problem(G, data, sigma=sigma, reference=None, rtol=None, maxiter=maxiter, seed=seed, device=device)
    (rows, columns), order, b = problem.A.shape, min(problem.A.shape), problem.b
    k = None if k is None else min(whole_number(k, "k", least=1), order)
    if k in (None, order) and order <= _LARGEST_DENSE and rows * columns <= MOST_ENTRIES:
        U, s, _ = np.linalg.svd(entries(problem, problem.A), full_matrices=False)
    else:
        with problem.backend.activate(), np.errstate(all="ignore"):
            count = k or min(_LEADING, order)
            request = Request.checked(
                problem.A.shape, problem.dtype, count, "largest", problem.rtol, None, None, progress
            )
            found = singular_triplets(problem.workbench(), request)
            U, s = to_numpy(found.U), to_numpy(found.s)
        if not found.converged:
            warn_caller("the singular values did not converge; ask for fewer")
    level = max(max(rows, columns) * np.finfo(float).eps, problem.eps)
    above, complete = int(np.count_nonzero(s > level * s[0])), len(s) == order
    rank = above if complete or above < len(s) else None
    parts, least, consistent = U.conj().T @ b, None, None
    if d is not None:
        if rank is None:
            result = problem.lsqr(problem.A, b, problem.rtol, progress=progress)
            least, known = float(result.residual_norm), result.converged
        else:
            least, known = length(b - U[:, :rank] @ parts[:rank]), True
        # With the rank unknown, the test allows the most freedom that the data could have.
        freedom = rows - above
        allowed = math.sqrt(chdtri(freedom, _FALSE_ALARMS)) if sigma is not None and freedom else 0.0
        fits = least <= max(allowed, (problem.rtol if rank is None else 100 * level) * length(b))
        consistent = bool(fits) if fits or known else None
    condition = float(s[0] / s[-1]) if above == len(s) else math.inf
    picard = None if d is None else np.abs(parts)
    return Diagnosis((rows, columns), s, complete, rank, condition, picard, *_decay(s[:above]), least, consistent)


def _decay(values: HostArray) -> tuple[str | None, float | None]:
    """The law that fits the logarithms better. The last few values often plunge, and say more about the grid."""
    if len(values) < _FEWEST_VALUES:
        return None, None
    logs = np.log(values[: max(len(values) * 3 // 4, _FEWEST_VALUES)])
    places = np.arange(1.0, len(logs) + 1)
    (power, power_misfit), (rate, rate_misfit) = (
        (-line[0], length(logs - np.polyval(line, x)))
        for x in (np.log(places), places)
        for line in [np.polyfit(x, logs, 1)]
    )
    # A spectrum that hardly falls fits either law.
    if rate_misfit < power_misfit and power > 2:
        return "severe", float(rate)
    return "mild" if power <= 1 + 1e-9 else "moderate", abs(float(power))
