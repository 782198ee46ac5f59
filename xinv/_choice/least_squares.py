"""Sets up each method for least squares. All give the solution of least norm, or None where they could not."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from xinv._choice.profile import Profile
from xinv._choice.ways import Way, checked
from xinv._core.checks import peak, working_dtype
from xinv._core.loop import Method
from xinv._core.protocols import Array, Backend, Maps
from xinv._core.random import stream
from xinv._factors import inverse
from xinv._factors.frontal import Factor, Pivots
from xinv._factors.inverse import adjoint_times, conjugate, in_dtype_of
from xinv._factors.sketch import EVEN_ENOUGH, inverse_root, sketched
from xinv._operators.convert import coerce
from xinv._operators.dense import diags
from xinv._solvers import lsqr
from xinv_portable.arrays import to_numpy

_FURTHER_DIGITS = 1e-4
_LEAST_EIGENVALUE = 2000.0  # In units of eps, with a unit diagonal. Below it the rank is in doubt.
_MOST_CORRECTIONS, _SETTLED, _UNSETTLED = 12, 1e-11, 1e-3
_LEAST_PIVOT, _SUBSTITUTE = 1e-14, 1e-14
_NULL_WIDTHS, _NULL_LEVEL = (4, 24), 1e-13


def normal_equations(profile: Profile) -> Way | None:
    """Cholesky on the Gram matrix of the shorter side, in double precision, with corrections from the residual."""
    backend = profile.home_of_factors
    wide = np.result_type(profile.dtype, np.float64) if backend.has_double else profile.dtype
    found = _dense_gram(profile, wide) if profile.is_dense else _sparse_gram(profile)
    if found is None:
        return None
    tall, solve, diagonal = found
    if not _has_full_rank(backend, solve, diagonal, wide):
        if profile.is_dense or profile.damp or (null := _null_space(tall, solve, diagonal, wide)) is None:
            return None
        solve = partial(_outside, null, solve)
    xp, unit, squared_damp = backend.xp, profile.unit, ((profile.damp or 0) * profile.unit) ** 2

    def direct(b: Array) -> Array:
        z: Any = None  # The solution, or for a wide matrix the vector whose image under the adjoint that is.
        before = np.inf
        for _ in range(_MOST_CORRECTIONS):
            if profile.is_wide:
                residual = b if z is None else b - tall.adjoint(tall.forward(z)) - squared_damp * z
            else:
                residual = tall.adjoint(b) if z is None else tall.adjoint(b - tall.forward(z)) - squared_damp * z
            correction = solve(residual)
            z = correction if z is None else z + correction
            change = float(np.max(peak(correction, 0) / np.maximum(peak(z, 0), np.finfo(float).tiny)))
            # The error shrinks by a like factor each time, so the next change can be foreseen.
            if change * min(change / before if before < np.inf else 1.0, 1.0) <= _SETTLED or change > before / 2:
                break
            before = change
        if not change < _UNSETTLED:
            raise np.linalg.LinAlgError("the corrections do not shrink")
        return unit * (tall.forward(z) if profile.is_wide else z)

    template = backend.asarray(np.zeros(1), wide)
    return checked(profile, profile.beside_factors, in_dtype_of(xp, template, direct))


def _dense_gram(profile: Profile, dtype: Any) -> tuple[Maps, Callable[[Array], Array], Any] | None:
    backend, xp = profile.backend, profile.backend.xp
    tall = backend.asarray(conjugate(xp, profile.array).T if profile.is_wide else profile.array, dtype)
    tall = tall if profile.unit == 1 else profile.unit * tall
    gram = conjugate(xp, tall).T @ tall
    squares = to_numpy(xp.linalg.diagonal(gram)).real
    # An empty column has no say, and any pivot gives it the value zero.
    diagonal = squares + (profile.damp * profile.unit) ** 2 if profile.damp else np.where(squares == 0, 1.0, squares)
    if (diagonal != squares).any():
        gram = gram + backend.asarray(np.diag(diagonal - squares), dtype)
    solves = inverse.cholesky(xp, gram)
    return solves and (Maps(lambda x: tall @ x, partial(adjoint_times, xp, tall)), solves.plain, diagonal)


def _sparse_gram(profile: Profile) -> tuple[Maps, Callable[[Array], Array], Any]:
    tall, diagonal = profile.tall, profile.factored.diagonal().real
    factor = Factor(profile.ordering, profile.factored, "Hermitian", Pivots(diagonal, _LEAST_PIVOT, _SUBSTITUTE))
    return Maps(lambda x: tall @ x, partial(adjoint_times, np, tall)), factor.solve, diagonal


def _has_full_rank(backend: Backend, solve: Callable[[Array], Array], diagonal: Any, dtype: Any) -> bool:
    """By two steps of inverse iteration, since no pivot need be small where the rank is deficient."""
    roots, vector = np.sqrt(diagonal), stream(0, "rank").standard_normal(len(diagonal))
    for _ in range(2):
        vector = roots * to_numpy(solve(backend.asarray(roots * vector / np.linalg.norm(vector), dtype)))
    return bool(np.linalg.norm(vector) * _LEAST_EIGENVALUE * np.finfo(dtype).eps < 1)


def _null_space(tall: Maps, solve: Callable[[Array], Array], diagonal: Any, dtype: Any) -> Any:
    """An orthonormal basis, or None if it is wide, or if no clear gap parts it from the least singular value."""
    roots = np.sqrt(diagonal)[:, None]
    for width in _NULL_WIDTHS:
        block = stream(0, "null space").standard_normal((len(roots), min(width, len(roots)))).astype(dtype)
        for _ in range(2):
            block = np.linalg.qr(roots * solve(roots * block))[0]
        _, values, right = np.linalg.svd(tall.forward(block / roots), full_matrices=False)
        null = block @ right[values**2 < 10 * _LEAST_EIGENVALUE * np.finfo(float).eps].conj().T / roots
        if null.shape[1] < width:
            break
    else:
        return None
    for _ in range(2):
        null = null - solve(tall.adjoint(tall.forward(null)))
    null = np.linalg.qr(null)[0]
    is_clear = np.linalg.norm(tall.forward(null), axis=0) <= _NULL_LEVEL * np.linalg.norm(roots * null, axis=0)
    return null if null.shape[1] and is_clear.all() else None


def _outside(null: Any, solve: Callable[[Array], Array], residual: Array) -> Array:
    """The pseudo-inverse, from a factor that magnifies whatever lies in the null space."""
    found = solve(residual - null @ (null.conj().T @ residual))
    return found - null @ (null.conj().T @ found)


def svd(profile: Profile) -> Way:
    """Singular values at the level of rounding count as zero, as they do in NumPy."""
    backend, damp = profile.home_of_factors, profile.damp or 0.0
    xp, matrix = backend.xp, profile.array if profile.is_dense else profile.matrix.toarray()
    dtype = working_dtype(matrix.dtype, "A")
    rounding = np.finfo(profile.dtype).eps * max(matrix.shape) ** (1 if profile.dtype.char in "dD" else 0.5)
    # With full rank the solution is unique, so it can be found in units in which no column is lost to rounding.
    may_scale = not damp and profile.unevenness > EVEN_ENOUGH and profile.lengths.all()
    unscaled = np.ones(min(matrix.shape))
    for scales in [profile.lengths.max() / profile.lengths, unscaled] if may_scale else [unscaled]:
        factors = backend.asarray(scales, dtype)
        left, values, right = xp.linalg.svd(
            matrix * (factors[:, None] if profile.is_wide else factors), full_matrices=False
        )
        values = to_numpy(values).astype(np.float64)
        if values[-1] > rounding * values[0]:
            break
    left, right = (factors[:, None] * left, right) if profile.is_wide else (left, right * factors)
    lengths = np.where(values > rounding * values[0], np.hypot(values, damp), np.inf)
    gains = backend.asarray(values / lengths / lengths, dtype)

    def direct(b: Array) -> Array:
        return adjoint_times(xp, right, (gains if b.ndim == 1 else gains[:, None]) * adjoint_times(xp, left, b))

    return checked(profile, profile.beside_factors, in_dtype_of(xp, matrix, direct))


def sketch(profile: Profile) -> Way:
    """Its steps gain digits quickly, so it takes some more, which an ill-conditioned x needs."""
    M = inverse_root(profile.backend, sketched(profile.backend, profile.array), profile.damp or 0.0, profile.dtype)
    return Way(profile, profile.stored, lsqr.METHOD, coerce(M, "the sketch"), tightening=_FURTHER_DIGITS)


def plain(method: Method) -> Callable[[Profile], Way]:
    """Scaling the columns would change which solution is the shortest, so that needs a damping to pick one."""

    def build(profile: Profile) -> Way:
        M = None
        if profile.damp and profile.is_sparse and not profile.is_wide and profile.damp > 1e-4 * profile.lengths.max():
            M = diags(profile.backend.asarray(1 / profile.lengths, np.finfo(profile.dtype).dtype))
        # The gradient of a short column is small long before its unknown is right.
        return Way(profile, profile.stored, method, M, tightening=min(EVEN_ENOUGH / profile.unevenness, 1.0))

    return build
