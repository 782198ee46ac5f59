"""Lanczos tridiagonalisation."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from xinv._core.checks import as_array, finite_peak, whole_number, working_dtype
from xinv._core.protocols import CallerArray, Dtype, HostArray, Scalar, Vector
from xinv._core.random import stream
from xinv._core.scaling import exponent_of, times_power_of_two
from xinv._operators.binding import BoundOperator, bound, finite_numbers
from xinv._operators.convert import coerce
from xinv._spectrum.basis import Basis

BREAKDOWN = 8.0
"""A new vector shorter than this many times eps |A| is rounding error."""


class Recurrence(NamedTuple):
    """The latest unit vector, the one before it, and the entry of T that joins them."""

    v: Vector
    previous: Vector
    beta: Scalar


def begin(A: BoundOperator, vector: Vector, square: Scalar) -> Recurrence:
    """Start from a vector, given its squared norm."""
    ops = A.ops
    return Recurrence(ops.axpby(0.0, vector, ops.div(1.0, ops.sqrt(square)), vector)[0], A.domain.zeros(), 0.0)


def advance(
    A: BoundOperator, s: Recurrence, count: int, basis: Basis | None, *, reorthogonalize: bool
) -> tuple[HostArray, Recurrence]:
    """Take steps ``beta v_next = A v - alpha v - beta_old v_previous``, and read their alphas and betas in one wait."""
    ops, apply, entries = A.ops, A.counted().apply, list[Scalar]()
    for _ in range(count):
        if basis is not None:
            basis.append(s.v, 1.0)
        w, alpha = apply(1.0, s.v, -s.beta, s.previous, s.v)
        w, w2 = ops.axpby(-alpha, s.v, 1.0, w)
        w, w2 = basis.project_out(w, w2) if reorthogonalize and basis is not None else (w, w2)
        beta = ops.sqrt(w2)
        s = Recurrence(ops.axpby(0.0, w, ops.div(1.0, beta), w)[0], s.v, beta)
        entries += alpha, beta
    return np.reshape(finite_numbers(A.domain, "A", *entries), (-1, 2)), s


def tridiagonalize(
    A: BoundOperator, first: Vector, steps: int, basis: Basis | None, *, reorthogonalize: bool, batch: int = 1
) -> Iterator[HostArray]:
    """The alphas and betas so far, after each wait, until the steps or the Krylov space end."""
    state, entries = begin(A, first, A.ops.dot(first, first)), np.zeros((0, 2))
    while len(entries) < steps:
        count = min(max(batch, A.ops.steps_per_read, len(entries) // 32), steps - len(entries))
        more, state = advance(A, state, count, basis, reorthogonalize=reorthogonalize)
        entries = np.vstack([entries, more])
        ended = entries[:, 1] <= BREAKDOWN * A.domain.eps * np.maximum.accumulate(np.abs(entries).max(axis=1))
        if ended.any():
            steps = int(np.argmax(ended)) + 1
        yield entries[:steps]


def require_hermitian(A: BoundOperator) -> None:
    """Refuse any other matrix."""
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"A must be square, not of shape {A.shape}; for singular values use svds")
    if not A.is_hermitian():
        raise ValueError("A must be symmetric (Hermitian); for singular values use svds")


@dataclass(frozen=True, eq=False)
class Tridiagonalization:
    """The result of `lanczos`."""

    diagonal: HostArray
    off_diagonal: HostArray
    remainder: float
    basis: CallerArray = field(repr=False)
    products: int
    _dtype: Dtype = field(repr=False)

    @property
    def T(self) -> HostArray:
        """The tridiagonal matrix, dense."""
        return np.diag(self.diagonal) + np.diag(self.off_diagonal, 1) + np.diag(self.off_diagonal, -1)


def lanczos(
    A: Any,
    steps: int,
    *,
    v0: Any = None,
    reorthogonalize: bool = True,
    return_basis: bool = False,
    seed: int = 0,
    device: str | None = None,
) -> Tridiagonalization:
    """Reduce a Hermitian ``A`` to a real tridiagonal ``T = Q' A Q`` on a Krylov space.

    Parameters
    ----------
    A : matrix or operator
        Anything that `asoperator` takes.
    steps : int
        The order of ``T``. It is smaller if the Krylov space ends sooner.
    v0 : array of shape (n,), optional
        The first vector. By default it is random.
    reorthogonalize : bool, default True
        Keep the vectors orthogonal, which means storing them. Otherwise ``T`` acquires spurious eigenvalues and
        copies, which `ritz_values` filters.
    return_basis : bool, default False
        Return ``Q`` too.
    seed : int, default 0
        Seeds the random vector.
    device : {"cpu", "cuda", "auto"}, optional
        Where to run. By default that is where the arrays live.

    Returns
    -------
    result
        With ``T``, its ``diagonal`` and ``off_diagonal`` (all NumPy), ``remainder``, which is ``|A Q - Q T|``,
        ``basis``, which is ``Q`` as (n, steps) or None, and ``products``.

    Examples
    --------
    >>> import xinv
    >>> xinv.lanczos(xinv.diags([1, 3]), 2, v0=[1, 1]).T.round(6)
    array([[2., 1.],
           [1., 2.]])
    """
    operator, steps, seed = coerce(A, "A"), whole_number(steps, "steps", least=1), whole_number(seed, "seed")
    size, dtype = operator.shape[1], operator.dtype
    if v0 is not None:
        v0 = as_array(v0, "v0")
        if tuple(v0.shape) != (size,):
            raise ValueError(f"v0 must have shape ({size},), to match A, not {tuple(v0.shape)}")
        dtype = np.result_type(dtype, working_dtype(v0.dtype, "v0"))
    with bound(operator, device, v0, adjoint=False, dtype=dtype) as (A, origin):
        require_hermitian(A)
        ops, steps = A.ops, min(steps, size) if reorthogonalize else steps
        first = ops.vector(A.domain.random(stream(seed, "Lanczos"), 1) if v0 is None else v0, size)
        if not (largest := finite_peak(first, "v0")):
            raise ValueError("v0 must not be zero" if size else "A is empty")
        first = times_power_of_two(ops, first, -exponent_of(largest))
        basis = Basis(A.domain, steps) if reorthogonalize or return_basis else None
        (entries,) = deque(tridiagonalize(A, first, steps, basis, reorthogonalize=reorthogonalize), maxlen=1)
        alphas, betas = np.ldexp(entries, A.exponent).T
        vectors = origin.asarray(basis.rows[: len(alphas), :].T, dtype) if basis and return_basis else None
        return Tridiagonalization(alphas, betas[:-1], float(betas[-1]), vectors, A.counter.products, dtype)
