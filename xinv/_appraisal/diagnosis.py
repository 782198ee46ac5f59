"""What kind of problem this is, before any damping is chosen."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xinv._core.checks import whole_number
from xinv._core.protocols import HostArray
from xinv._core.ranks import collective
from xinv._core.scaling import length
from xinv._inversion.truncated import expansion, leading_triplets
from xinv._objective.context import Controls
from xinv._objective.problem import Problem
from xinv._operators.binding import MOST_ENTRIES
from xinv._operators.convert import coerce
from xinv._operators.vetting import home_of
from xinv._solvers import lsqr
from xinv._solvers.setup import run_bound
from xinv_portable.arrays import to_numpy

_LARGEST_DENSE = 2000  # Rows or columns. Up to there a whole SVD takes some seconds.
_LEADING = 50  # Singular values, where not all are found.
_FALSE_ALARMS = 1e-3  # How often correct errors would make consistent data look inconsistent.
_FEWEST_VALUES = 4  # From which a law of decay is fitted.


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
        bound = "at least " if not self.complete and self.rank is None else ""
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
    G = coerce(G, "G")
    data = home_of(G).asarray(np.zeros(G.shape[0]), G.dtype) if d is None else d
    problem = Problem.plain(G, data, sigma, None, Controls(maxiter=maxiter, seed=seed, device=device))
    rows, columns = problem.G.shape
    order = min(rows, columns)
    k = None if k is None else min(whole_number(k, "k", least=1), order)
    with problem.context.working():
        if k in (None, order) and order <= _LARGEST_DENSE and rows * columns <= MOST_ENTRIES:
            spectrum = _whole_spectrum(problem)
        else:
            spectrum = _leading_spectrum(problem, k or min(_LEADING, order), progress)
        values = spectrum.values
        above = int(np.count_nonzero(values > _rounding_level(problem) * values[0]))
        is_complete = len(values) == order
        rank = above if is_complete or above < len(values) else None
        least_misfit, consistent = (None, None) if d is None else _consistency(problem, spectrum, rank, progress)
    ill_posedness, decay = _decay(values[:above])
    return Diagnosis(
        shape=(rows, columns),
        singular_values=values * (problem.data_unit / problem.model_unit),
        complete=is_complete,
        rank=rank,
        condition=float(values[0] / values[-1]) if above == len(values) else math.inf,
        picard=None if d is None else problem.data_unit * np.abs(spectrum.parts),
        ill_posedness=ill_posedness,
        decay=decay,
        least_misfit=least_misfit,
        consistent=consistent,
    )


class _Spectrum(NamedTuple):
    """Singular values of A, the parts of b along their left vectors, and the length of the rest of b."""

    values: HostArray
    parts: HostArray
    rest: float


def _rounding_level(problem: Problem) -> float:
    return max(max(problem.G.shape) * float(np.finfo(float).eps), problem.context.eps)


def _whole_spectrum(problem: Problem) -> _Spectrum:
    """The triangular factor has the same values and parts of b, and is small enough for every rank to have."""
    space = problem.A.range
    xp = space.xp
    columns = problem.A.shape[1]
    order = min(problem.A.shape)
    R = space.triangular_factor(xp.concat([problem.A.dense(), problem.b[:, None]], axis=1))
    U, values, _ = xp.linalg.svd(R[:, :columns], full_matrices=False)
    parts = space.adjoint_of(U) @ R[:, columns]
    rest = space.column_norms((R[:, columns] - U @ parts)[:, None])
    found = to_numpy(xp.concat([space.array(values), parts, space.array(rest)]))  # One transfer serves all three.
    return _Spectrum(found[:order].real.astype(float), found[order:-1], abs(found[-1]))


def _leading_spectrum(problem: Problem, count: int, progress: bool) -> _Spectrum:
    U, values, _, converged = leading_triplets(problem, count, None, progress)
    if not converged:
        raise ValueError("the singular values did not converge; ask for fewer with k=")
    return _Spectrum(values, *expansion(problem, U))


def _consistency(problem: Problem, spectrum: _Spectrum, rank: int | None, progress: bool) -> tuple[float, bool | None]:
    """The least misfit, and whether the errors or rounding explain it."""
    from scipy.special import chdtri

    context = problem.context
    if rank is None:
        result = run_bound(lsqr.METHOD, problem.A, problem.b, context.solver_options(progress=progress))
        least = problem.data_unit * result.residual_norm
        is_known = result.converged
        precision = context.rtol
    else:
        least = problem.data_unit * length(np.append(spectrum.parts[rank:], spectrum.rest))
        is_known = True
        precision = 100 * _rounding_level(problem)
    # With the rank unknown, the test allows the most freedom that the data could have.
    dof = problem.G.shape[0] - (len(spectrum.values) if rank is None else rank)
    by_errors = math.sqrt(chdtri(dof, _FALSE_ALARMS)) if problem.weighting.is_stated and dof else 0.0
    by_rounding = precision * problem.data_unit * length(np.append(spectrum.parts, spectrum.rest))
    fits = bool(least <= max(by_errors, by_rounding))
    return least, fits if fits or is_known else None


def _decay(values: HostArray) -> tuple[str | None, float | None]:
    """The law that fits the logarithms better. The last few values often plunge, and say more about the grid."""
    if len(values) < _FEWEST_VALUES:
        return None, None
    logs = np.log(values[: max(len(values) * 3 // 4, _FEWEST_VALUES)])
    places = np.arange(1.0, len(logs) + 1)
    power, power_misfit = _falling_line(np.log(places), logs)
    rate, rate_misfit = _falling_line(places, logs)
    # A spectrum that hardly falls fits either law.
    if rate_misfit < power_misfit and power > 2:
        return "severe", rate
    return "mild" if power <= 1 + 1e-9 else "moderate", abs(power)


def _falling_line(x: HostArray, y: HostArray) -> tuple[float, float]:
    """How fast the best straight line falls, and its misfit."""
    line = np.polyfit(x, y, 1)
    return float(-line[0]), length(y - np.polyval(line, x))
