"""What kind of problem this is, before any damping is chosen."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from xinv._core.checks import whole_number
from xinv._core.options import Options
from xinv._core.protocols import HostArray
from xinv._core.ranks import collective
from xinv._core.scaling import length
from xinv._inversion.truncated import expansion, leading_triplets
from xinv._objective.data import Errors
from xinv._objective.problem import Controls, Problem
from xinv._operators.binding import MOST_ENTRIES
from xinv._operators.convert import coerce
from xinv._operators.vetting import home_of
from xinv._solvers import lsqr
from xinv._solvers.setup import run_bound
from xinv_portable.arrays import to_numpy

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
        there are too few to tell. It speaks of the values above zero, so read it together with `rank`.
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
            lines.append(f"{self._verdict()}: the {values} fall like {law}.")
        if self.consistent is not None:
            verdict = "Some model fits the data" if self.consistent else "No model fits the data"
            lines.append(f"{verdict}: the least misfit found is {self.least_misfit:.4g}.")
        return "\n".join(lines)

    def _verdict(self) -> str:
        """The decay speaks only of the values that were found, and of those above zero."""
        if self.ill_posedness == "severe" or self.rank == self.shape[1]:
            return f"Ill-posedness is {self.ill_posedness}"
        if self.rank is None:
            return f"Ill-posedness is at least {self.ill_posedness}"
        unseen = self.shape[1] - self.rank
        return f"The data miss {unseen} directions altogether. Along the others, the decay is {self.ill_posedness}"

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
    problem = Problem.checked(G, data, Errors(sigma), None, Controls(None, maxiter, seed, device))
    context, (rows, columns), order = problem.context, problem.G.shape, min(problem.G.shape)
    k = None if k is None else min(whole_number(k, "k", least=1), order)
    with context.working():
        A, xp, converged = problem.A, problem.A.range.xp, True
        if k in (None, order) and order <= _LARGEST_DENSE and rows * columns <= MOST_ENTRIES:
            # The triangular factor has the same values and parts of b, and is small enough for every rank to have.
            R = A.range.triangular_factor(xp.concat([A.dense(), problem.b[:, None]], axis=1))
            U, s, _ = xp.linalg.svd(R[:, :columns], full_matrices=False)
            parts = A.range.adjoint_of(U) @ R[:, columns]
            found = to_numpy(
                xp.concat(
                    [A.range.array(s), parts, A.range.array(A.range.column_norms((R[:, columns] - U @ parts)[:, None]))]
                )
            )
            s, parts, rest = found[:order].real.astype(float), found[order:-1], abs(found[-1])
        else:
            U, s, _, converged = leading_triplets(problem, k or min(_LEADING, order), None, progress)
            parts, rest = expansion(problem, U)
        level = max(max(rows, columns) * np.finfo(float).eps, context.eps)
        above, complete = int(np.count_nonzero(s > level * s[0])), len(s) == order
        rank = above if complete or above < len(s) else None
        least, known, consistent = problem.data_unit * length(np.append(parts[above:], rest)), True, None
        if d is not None and rank is None:
            result = run_bound(
                lsqr.METHOD, A, problem.b, Options(context.rtol, 0.0, context.maxiter, False, None, progress)
            )
            least, known = problem.data_unit * result.residual_norm, result.converged
    if not converged:
        raise ValueError("the singular values did not converge; ask for fewer with k=")
    s, parts, rest = s * (problem.data_unit / problem.model_unit), parts * problem.data_unit, rest * problem.data_unit
    if d is not None:
        # With the rank unknown, the test allows the most freedom that the data could have.
        freedom = rows - above
        allowed = math.sqrt(chdtri(freedom, _FALSE_ALARMS)) if sigma is not None and freedom else 0.0
        fits = least <= max(allowed, (context.rtol if rank is None else 100 * level) * length(np.append(parts, rest)))
        consistent = bool(fits) if fits or known else None
    condition = float(s[0] / s[-1]) if above == len(s) else math.inf
    picard, misfit = (None, None) if d is None else (np.abs(parts), least)
    return Diagnosis((rows, columns), s, complete, rank, condition, picard, *_decay(s[:above]), misfit, consistent)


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
