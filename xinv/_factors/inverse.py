"""A factorisation as an operator, and the dense factorisations."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xinv._core.protocols import Array, Backend, Dtype, Ops, Product, Vector
from xinv._operators.base import Operator
from xinv_portable.arrays import any_of

# NumPy and SciPy each have threads for BLAS. NumPy's still spin after a product, and slow a short call of SciPy's.
_LARGEST_BY_NUMPY = 2000


class Solves(NamedTuple):
    """With a matrix and with its plain transpose, each for a vector or a block."""

    plain: Callable[[Array], Array]
    transposed: Callable[[Array], Array]


class Inverse(Operator):
    """Its solves take the arrays of one back end. ``magnitude`` is roughly that of its entries."""

    is_matrix_free = True

    def __init__(self, solves: Solves, size: int, dtype: Dtype, backend: Backend, magnitude: float) -> None:
        super().__init__((size, size), dtype)
        self._solves, self._backend, self._magnitude = solves, backend, magnitude

    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        solve, xp = self._solves[transpose], self._backend.xp

        def apply(x: Vector) -> Vector:
            x = self._backend.asarray(x, ops.dtype)
            return ops.view(xp.conj(solve(xp.conj(x))) if conjugate and self.dtype.kind == "c" else solve(x))

        return ops.function(apply, self.shape[0])


def conjugate(xp: Any, array: Array) -> Array:
    """Some libraries refuse to conjugate real numbers, and others copy them."""
    return xp.conj(array) if xp.isdtype(array.dtype, "complex floating") else array


def adjoint_times(xp: Any, matrix: Array, x: Array) -> Array:
    """Without a copy of the matrix."""
    return conjugate(xp, matrix.T @ conjugate(xp, x))


def in_dtype_of(xp: Any, matrix: Array, solve: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The same solve for vectors of any dtype. A real matrix takes the two parts of complex ones in turn."""

    def any_dtype(x: Array) -> Array:
        if xp.isdtype(x.dtype, "complex floating") and not xp.isdtype(dtype, "complex floating"):
            real, imaginary = (xp.astype(any_dtype(part(x)), x.dtype) for part in (xp.real, xp.imag))
            return real + 1j * imaginary
        return solve(xp.astype(x, dtype, copy=False))

    dtype = matrix.dtype
    return any_dtype


def cholesky(xp: Any, matrix: Array) -> Solves | None:
    """None if a Hermitian matrix proves not to be positive definite."""
    if isinstance(matrix, np.ndarray):
        import scipy.linalg

        try:  # LAPACK stores by columns, so it is given the transpose, which spares reordering the entries.
            if len(matrix) <= _LARGEST_BY_NUMPY:
                factor = np.linalg.cholesky(matrix, upper=True).T, True
            else:
                factor = scipy.linalg.cho_factor(matrix.T, lower=True, check_finite=False)
        except np.linalg.LinAlgError:
            return None
        transposed = in_dtype_of(xp, matrix, lambda x: scipy.linalg.cho_solve(factor, x, check_finite=False))
        return Solves(lambda x: conjugate(xp, transposed(conjugate(xp, x))), transposed)
    if (inverse := inverse_of_cholesky_factor(xp, matrix)) is None:
        return None
    plain = in_dtype_of(xp, matrix, lambda x: adjoint_times(xp, inverse, inverse @ x))
    return Solves(plain, lambda x: conjugate(xp, plain(conjugate(xp, x))))


def inverse_of_cholesky_factor(xp: Any, matrix: Array) -> Array | None:
    """That of the lower one, or None if a Hermitian matrix proves not to be positive definite."""
    return _finite(xp, lambda: xp.linalg.inv(xp.linalg.cholesky(matrix)))


def lu(xp: Any, matrix: Array) -> Solves | None:
    """With pivoting. None if a pivot is zero."""
    if isinstance(matrix, np.ndarray):
        import scipy.linalg

        with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
            factors = scipy.linalg.lu_factor(matrix.T, check_finite=False)
        if not factors[0].diagonal().all():
            return None

        def side(trans: int) -> Callable[[Array], Array]:
            return in_dtype_of(xp, matrix, lambda x: scipy.linalg.lu_solve(factors, x, trans, check_finite=False))

        return Solves(side(1), side(0))
    # The array API has neither the factors nor a triangular solve. An inverse is as good once it is refined.
    if (inverse := _finite(xp, lambda: xp.linalg.inv(matrix))) is None:
        return None
    return Solves(in_dtype_of(xp, matrix, lambda x: inverse @ x), in_dtype_of(xp, matrix, lambda x: inverse.T @ x))


def _finite(xp: Any, factorise: Callable[[], Array]) -> Array | None:
    """Some libraries raise where a factorisation breaks down, and others give NaN."""
    try:
        found = factorise()
    except Exception as error:
        if "LinAlgError" not in type(error).__name__:
            raise
        return None
    return None if any_of(~xp.isfinite(found)) else found
