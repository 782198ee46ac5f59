"""Sets up each method for ``A x = b``. None says that it has proved unfit for the matrix."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from xinv import preconditioners
from xinv._choice import costs
from xinv._choice.profile import Profile
from xinv._choice.ways import Way, refined
from xinv._core.loop import Method
from xinv._core.protocols import HostArray
from xinv._factors import inverse
from xinv._factors.frontal import Factor, Pivots
from xinv._factors.inverse import Inverse, Solves
from xinv._factors.low_rank import as_operator, low_rank_inverse
from xinv._operators.base import Operator
from xinv._operators.convert import coerce
from xinv._operators.dense import diags
from xinv._operators.norms import reciprocal
from xinv._operators.vetting import placed
from xinv._solvers import bicgstab, cg

_LEAST_DEFINITE_PIVOT, _SUBSTITUTE = 1e-14, 1e-8
_EQUILIBRATING_PASSES = 3
_SHARE_OF_CHOLESKY = 0.8
_STEPS_FOR_A_ROOT = 1.4  # Of CG, for the root of the share that a low-rank factor leaves.


def _by_factor(profile: Profile, solves: Solves | None, *, is_stable: bool) -> Way | None:
    if solves is None:
        return None
    A = profile.beside_factors
    M = Inverse(solves, profile.size, profile.dtype, profile.home_of_factors, 1 / (A.largest_entry() or 1.0))
    return refined(profile, A, M, solves.plain, is_stable=is_stable)


def cholesky(profile: Profile) -> Way | None:
    solves = inverse.cholesky(profile.backend.xp, profile.array if profile.sign > 0 else -profile.array)
    if solves and profile.sign < 0:
        solves = Solves(*(lambda x, solve=solve: -solve(x) for solve in solves))
    return _by_factor(profile, solves, is_stable=True)


def lu(profile: Profile) -> Way | None:
    return _by_factor(profile, inverse.lu(profile.backend.xp, profile.array), is_stable=True)


def low_rank(profile: Profile) -> Way | None:
    """Unless it is the only method, it must leave fewer steps than would pay for Cholesky."""
    steps = (
        _SHARE_OF_CHOLESKY * costs.dense_flops(profile, profile.size**3 / 3) / costs.step(profile, 1) / profile.solves
    )
    tolerable = np.inf if profile.is_forced else (steps / _STEPS_FOR_A_ROOT) ** 2
    found = low_rank_inverse(profile.backend, profile.array, profile.dtype, None, tolerable)
    is_worth_it = profile.is_forced or (found.is_low and found.share_left < tolerable)
    return Way(profile, profile.stored, cg.METHOD, as_operator(found)) if is_worth_it else None


def sparse_factor(profile: Profile) -> Way | None:
    if profile.looks_definite:
        rule = Pivots(abs(profile.diagonal), _LEAST_DEFINITE_PIVOT, _SUBSTITUTE)
    else:
        rule = Pivots(_row_sizes(profile.matrix), _SUBSTITUTE, _SUBSTITUTE)
    factor = Factor(profile.ordering, profile.matrix, profile.symmetry, rule, profile.transpose)
    # Elimination needs no pivoting while the matrix is definite, even if only just.
    is_definite = profile.looks_definite and bool(
        (profile.sign * factor.pivots.real > -2 * _SUBSTITUTE * rule.sizes).all()
    )
    return _by_factor(profile, Solves(factor.solve, partial(factor.solve, transpose=True)), is_stable=is_definite)


def _row_sizes(matrix: Any) -> HostArray:
    """The diagonal that a matrix would have if it were in units in which each row adds up to one (Ruiz, 2001)."""
    magnitudes, scales = abs(matrix), np.ones(matrix.shape[0])
    for _ in range(_EQUILIBRATING_PASSES):
        scales = np.sqrt(scales * reciprocal(magnitudes @ scales, 1.0))
    return scales**-2


def superlu(profile: Profile) -> Way | None:
    from scipy.sparse.linalg import splu

    # SuperLU stores by columns, so it is given the transpose. A full diagonal is worth keeping where it is.
    matrix, options = profile.matrix.T.copy(), dict[str, Any]()
    if profile.looks_definite:
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
    try:
        factors = splu(scipy.sparse.csc_array(matrix), **options)
    except RuntimeError:  # A pivot is zero.
        return None
    sides = (inverse.in_dtype_of(np, matrix, partial(factors.solve, trans=trans)) for trans in "TN")
    return _by_factor(profile, Solves(*sides), is_stable=True)


def plain(method: Method) -> Callable[[Profile], Way]:
    """With the diagonal as its preconditioner, if that is known and has no zero."""

    def build(profile: Profile) -> Way:
        sign, M = profile.sign or 1, None
        if profile.has_entries and profile.diagonal.all():
            diagonal = abs(profile.diagonal) if method.is_hermitian else sign * profile.diagonal
            dtype = profile.dtype if diagonal.dtype.kind == "c" else np.finfo(profile.dtype).dtype
            is_even = abs(diagonal - diagonal[0]).max() <= 0.01 * abs(diagonal[0])
            M = None if is_even else diags(profile.backend.asarray(1 / diagonal, dtype))
        return Way(profile, profile.stored, method, M, sign=sign)

    return build


def _preconditioned(profile: Profile, build: Callable[[Operator], Operator]) -> Way | None:
    """The preconditioner is built on the host, for the matrix with a positive diagonal."""
    sign = profile.sign or 1
    try:
        M = build(
            coerce((sign * profile.matrix if sign < 0 else profile.matrix).astype(profile.dtype, copy=False), "A")
        )
    except ValueError:  # It has found that the matrix is not definite, or is singular.
        return None
    method = cg.METHOD if profile.looks_definite else bicgstab.METHOD
    return Way(profile, profile.stored, method, placed(M, profile.backend), sign=sign)


def multigrid(profile: Profile) -> Way | None:
    return _preconditioned(profile, partial(preconditioners.multigrid, near_null=profile.near_null))


def incomplete_cholesky(profile: Profile) -> Way | None:
    return _preconditioned(profile, preconditioners.incomplete_cholesky)


def incomplete_lu(profile: Profile) -> Way | None:
    way = _preconditioned(profile, preconditioners.incomplete_lu)
    return way and replace(way, method=bicgstab.METHOD)
