"""Lanczos tridiagonalisation."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from xinv._core.checks import as_array, finite_peak, whole_number, working_dtype
from xinv._core.protocols import Array, Dtype, HostArray, Vector
from xinv._core.scaling import exponent_of, times_power_of_two
from xinv._operators.binding import Workbench, workbench
from xinv._operators.convert import coerce
from xinv._spectrum.basis import Basis

BREAKDOWN = 8.0
"""A new vector shorter than this many times eps |A| is rounding error."""


class Recurrence(NamedTuple):
    """The latest unit vector, the one before it, and the entry of T that joins them."""

    v: Vector
    previous: Vector
    beta: float


def begin(bench: Workbench, vector: Vector, norm: float) -> Recurrence:
    """Start from a vector."""
    return Recurrence(bench.ops.axpby(0.0, vector, 1 / norm, vector)[0], bench.ops.zeros(vector.shape[0]), 0.0)


def step(bench: Workbench, s: Recurrence, basis: Basis | None) -> tuple[float, Recurrence]:
    """``beta v_next = A v - alpha v - beta_old v_previous``, orthogonalised against a basis if there is one."""
    w, alpha = bench.A.apply(1.0, s.v, -s.beta, s.previous, s.v)
    w, w2 = bench.ops.axpby(-alpha, s.v, 1.0, w)
    w, beta = (w, bench.root(w2)) if basis is None else basis.project_out(w, bench.root(w2))
    w, _ = bench.ops.axpby(0.0, w, 1 / beta if beta else 0.0, w)
    return bench.number(alpha), Recurrence(w, s.v, beta)


@dataclass(frozen=True, eq=False)
class Tridiagonalization:
    """The result of `lanczos`."""

    diagonal: HostArray
    off_diagonal: HostArray
    remainder: float
    basis: Array = field(repr=False)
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
    with workbench(operator, device, v0, seed, adjoint=False, dtype=dtype) as bench:
        bench.require_hermitian()
        ops, steps = bench.ops, min(steps, size) if reorthogonalize else steps
        first = bench.random(size) if v0 is None else ops.vector(v0, size)
        if not (largest := finite_peak(first, "v0")):
            raise ValueError("v0 must not be zero" if size else "A is empty")
        first = times_power_of_two(ops, first, -exponent_of(largest))
        state = begin(bench, first, bench.root(ops.dot(first, first)))
        basis = Basis(bench, size, steps if reorthogonalize or return_basis else 0)
        entries, norm = [], 0.0
        for _ in range(steps):
            if basis.capacity:
                basis.append(state.v, 1.0)
            alpha, state = step(bench, state, basis if reorthogonalize else None)
            entries.append((alpha, state.beta))
            norm = max(norm, abs(alpha), state.beta)
            if state.beta <= BREAKDOWN * bench.eps * norm:
                break
        alphas, betas = np.ldexp(entries, bench.exponent).T
        vectors = bench.export(basis.rows.T) if return_basis else None
        return Tridiagonalization(alphas, betas[:-1], float(betas[-1]), vectors, bench.products, dtype)
