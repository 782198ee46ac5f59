"""Eigenvalues and singular values from the coefficients of a finished run."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from xinv._core.checks import whole_number
from xinv._core.protocols import Dtype, HostArray
from xinv._core.result import Result
from xinv._spectrum.lanczos import Tridiagonalization

_COPIES = 100.0  # In units of eps |T|: how closely the copies of one converged value agree.


@dataclass(frozen=True, eq=False)
class RitzValues:
    """The result of `ritz_values`."""

    values: HostArray
    errors: HostArray


def ritz_values(result: Any, *, column: int | None = None) -> RitzValues:
    """What a finished run has learnt of the spectrum, at no further product.

    Rounding makes a long run repeat converged values and invent others. Copies are merged and spurious values dropped
    (Cullum and Willoughby), so each value appears once, whatever its multiplicity. A value is missed if
    ``b`` has no part along its vector.

    Parameters
    ----------
    result : Result
        From `cg`, for eigenvalues of ``A``, or from `cgls`, `lsqr` or `lsmr`, for singular values. Under a
        preconditioner they are those of ``M A``, or of ``A M`` with its damping rows.
        The result of `lanczos` will do too.
    column : int, optional
        Which right-hand side, if there were several.

    Returns
    -------
    result
        With ``values`` in descending order and ``errors``, as NumPy arrays. A true value lies within each error.

    Examples
    --------
    >>> import xinv
    >>> xinv.ritz_values(xinv.lsqr(xinv.diags([1, -2, 3]), [1, 1, 1])).values.round(6)
    array([3., 2., 1.])
    """
    if isinstance(result, Tridiagonalization):
        return RitzValues(*_filtered(result.diagonal, np.append(result.off_diagonal, result.remainder), result._dtype))
    factor = result.lanczos_factor if isinstance(result, Result) else None
    if factor is None:
        raise TypeError("result must come from cg, cgls, lsqr, lsmr or lanczos")
    count = len(factor.squares)
    if column is None and count != 1:
        raise ValueError(f"the run had {count} right-hand sides; choose one with column=")
    if (column := 0 if column is None else whole_number(column, "column")) >= count:
        raise ValueError(f"column must be below {count}, not {column}")
    squares = factor.squares[column]
    sound = np.isfinite(squares).all(axis=1) & (squares[:, 0] > 0) & (squares[:, 1] >= 0)
    pivots, couplings = np.sqrt(squares[: np.argmin(np.append(sound, False))]).T
    if not factor.singular:
        diagonal = pivots**2 + np.append(0.0, couplings[:-1] ** 2)[: len(pivots)]
        values, errors = _filtered(diagonal, pivots * couplings, factor.dtype)
    else:
        # Singular values are the positive eigenvalues of [[0, B], [B', 0]], which is tridiagonal once interleaved.
        values, errors = _filtered(
            np.zeros(2 * len(pivots)), np.stack([pivots, couplings], axis=1).ravel(), factor.dtype, half=True
        )
        low, values, high = (
            np.sqrt(np.maximum(np.maximum(values + side * errors, 0) ** 2 - factor.damp**2, 0)) for side in (-1, 0, 1)
        )
        errors = np.maximum(high - values, values - low)
    return RitzValues(np.ldexp(values, factor.exponent), np.ldexp(errors, factor.exponent))


def _filtered(
    diagonal: HostArray, couplings: HostArray, dtype: Dtype, *, half: bool = False
) -> tuple[HostArray, HostArray]:
    """The genuine eigenvalues of a Lanczos matrix, or of its upper half. The last coupling leads out of the matrix."""
    size = len(diagonal)
    if size < 2:
        return diagonal, couplings + _COPIES * np.finfo(dtype).eps * np.abs(diagonal)
    scale = max(np.abs(diagonal).max(), couplings.max())
    diagonal, couplings, eps = diagonal / scale, couplings / scale, float(np.finfo(dtype).eps)
    values, trailing = (
        scipy.linalg.eigvalsh_tridiagonal(diagonal[i:], couplings[i:-1], lapack_driver="sterf") for i in (0, 1)
    )
    closeness = max(_COPIES, size / 10) * eps
    values = values[size // 2 if half else 0 :]
    found: list[tuple[float, float]] = []
    suspects: list[tuple[float, float]] = []
    for cluster in np.split(values, np.flatnonzero(np.diff(values) > closeness) + 1):
        if len(cluster) > 1:  # Only a converged value is repeated.
            found.append((np.median(cluster), np.ptp(cluster) + closeness))
            continue
        blocks = np.ones(size, np.int32), np.full(size, size, np.int32)
        vector, _ = scipy.linalg.lapack.dstein(diagonal, couplings[:-1], cluster, *blocks)
        shared = np.abs(trailing - cluster[0]).min() <= max(closeness / eps * np.finfo(float).eps, closeness**2)
        (suspects if shared else found).append((cluster[0], couplings[-1] * abs(vector[-1, 0]) + closeness))
    # The test also condemns a true value that the start vector barely touches. Its bound then reaches no other value.
    for value, error in sorted(suspects, key=lambda suspect: suspect[1]):
        if not any(abs(value - other) <= error + min(margin, error) for other, margin in found):
            found.append((value, error))
    values, errors = scale * np.reshape(sorted(found, reverse=True), (-1, 2)).T
    return values, errors
