"""Extreme singular values, by Golub-Kahan bidiagonalisation, which does not square the condition number."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.linalg

from xinv._core.checks import whole_number
from xinv._core.protocols import Backend, CallerArray, HostArray, Scalar, Vector
from xinv._core.random import stream
from xinv._core.ranks import collective, ranks_holding
from xinv._operators.binding import BoundOperator, bound, finite_numbers
from xinv._operators.convert import coerce
from xinv._spectrum import golub_kahan
from xinv._spectrum.blocks import Triplets, by_blocks
from xinv._spectrum.restarts import ROUNDING, VERIFIED_ROUNDING, Request, Ritz, Search, warn_of_failure

_SMALL_PROJECTION = 160
_RESIDUALS_AT_ONCE = 16


class _SingularSearch(Search):
    """Right vectors are orthogonalised at every step; left ones only when a bound on their drift asks for it."""

    squared = True

    def __init__(self, A: BoundOperator, request: Request, generator: np.random.Generator, *, flipped: bool) -> None:
        super().__init__(A, request, generator, *((A.range, A.domain) if flipped else (A.domain, A.range)))
        self._flipped, self._products = flipped, A.counted().flipped() if flipped else A.counted()
        self.can_scout = request.sign > 0  # Left vectors that lean on locked ones can only raise the values.
        self._most_drift = float(np.clip(request.rtol, 16 * self.eps, self.eps**0.8))

    def start(self) -> None:
        v, square = self.bases[0].fresh(self.generator)
        norm = self.A.ops.sqrt(square)
        self._state = golub_kahan.Bidiagonalisation(self.bases[1].space.zeros(), 0.0, v, norm, v, norm)
        self._drift: Scalar = 0.0

    def resume(self) -> None:
        self._state, self._drift = self._state._replace(beta=0.0), np.inf

    def extend(self, count: int) -> HostArray:
        (right, left), before, norms = self.bases, self.bases[0].size, list[Scalar]()
        products = self._products._replace(apply=self._next_left)
        for _ in range(count):
            right.append(self._state.v, self._state.alpha)
            state = golub_kahan.step(self.A.ops, products, right.project_out, self._state)
            self._state = state._replace(v=state.z)
            norms += state.beta, state.alpha
        entries = np.array(finite_numbers(right.space, "A", *norms))
        for place, entry in enumerate(entries):
            if self._has_ended(entry):
                steps, on_right = place // 2 + 1, place % 2
                right.truncate(before + steps)
                left.truncate(before + steps - 1 + on_right)
                return np.reshape([*entries[:place], 0.0, *self._continue(bool(on_right))], (-1, 2))
        return entries.reshape(-1, 2)

    def _has_ended(self, entry: float) -> bool:
        ended = entry <= self.eps * max(self.norm, 4 * self.eps)
        self.norm = max(self.norm, 0.0 if ended else entry)
        return ended

    def _continue(self, on_right: bool) -> list[float]:
        """Where the Krylov space has ended, go on in a random direction. Returns the rest of that step's entries."""
        if on_right:
            self.start()
            return []
        (right, left), ops = self.bases, self.A.ops
        u, u2 = left.fresh(self.generator)
        left.append(u, beta := ops.sqrt(u2))
        v, v2 = right.project_out(*self._products.adjoint(ops.div(1.0, beta), u, 0.0, right.space.zeros()))
        (alpha,) = finite_numbers(right.space, "A", ops.sqrt(v2))
        if self._has_ended(alpha):
            return [0.0, *self._continue(True)]
        self._state, self._drift = golub_kahan.Bidiagonalisation(u, beta, v, alpha, v, alpha), self.eps
        return [alpha]

    def _next_left(
        self, a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None
    ) -> tuple[Vector, Scalar]:
        ops, left = self.A.ops, self.bases[1]
        u, u2 = self._products.apply(a, x, b, y)
        norm = ops.sqrt(u2)
        drift = ops.div(self._drift * self._state.alpha + self.eps * ops.maximum(self.norm, norm), norm)
        # Locked vectors are only as exact as the tolerance, so they disturb every step.
        if (len(self.locked) and not self.scouting) or ops.might_hold(ops.where(drift < self._most_drift, 0.0, 1.0)):
            (u, u2), drift = left.project_out(u, u2), self.eps
        self._drift = drift
        left.append(u, ops.sqrt(u2))
        return u, u2

    def decompose(self) -> Ritz:
        # The faster driver wakes BLAS's threads, which costs a small problem more than it gains.
        driver = "gesvd" if len(self.spike) <= _SMALL_PROJECTION else "gesdd"
        left, values, right = scipy.linalg.svd(self.projected, lapack_driver=driver)
        errors = np.abs(self.spike @ left)
        self.norm = max(self.norm, values[0])
        errors[self._is_null(values)] = 0.0
        return Ritz(values, errors, (right.T, left))

    def _lock(self, ritz: Ritz) -> None:
        ritz.weights[1][:, self._is_null(ritz.values)] = 0.0
        super()._lock(ritz)

    def _is_null(self, values: Any) -> Any:
        """The left vector of a zero lies outside the range of A, where no product reaches. It is found afterwards."""
        return (values <= ROUNDING * self.eps * self.norm) & (self.request.sign < 0)

    def complete_left_vectors(self) -> bool:
        """Find the left vectors of zeros, as right vectors of the adjoint. Returns whether that search ended."""
        if not (count := int(np.count_nonzero(self._is_null(self.locked)))):
            return True
        adjoint = _SingularSearch(self.A, replace(self.request, k=count), self.generator, flipped=not self._flipped)
        adjoint.norm = self.norm
        finished, left, k = adjoint.run("svds"), self.bases[1], self.request.k
        left.replace(np.eye(k)[:, count:])
        for i in range(count):
            u, u2 = left.project_out(self.A.ops.vector(adjoint.bases[0].rows[i, :], left.space.length), 1.0)
            left.append(u, self.A.ops.sqrt(u2))
        left.replace(np.roll(np.eye(k), count, axis=1))
        return finished


@dataclass(frozen=True, eq=False)
class SingularTriplets:
    """The result of `svds`."""

    U: CallerArray = field(repr=False)
    s: CallerArray
    Vh: CallerArray = field(repr=False)
    residual_norms: CallerArray
    converged: bool
    products: int


def singular_triplets(A: BoundOperator, request: Request, seed: int, origin: Backend) -> SingularTriplets:
    """`svds` on a bound operator, with its arrays on ``origin``."""
    generator = stream(seed, "svds")
    found = by_blocks(A, request, generator)
    residuals: Any = found and _residual_norms(A, found)
    if found is None or not _passes(A, request, found, residuals):
        found = _by_vectors(A, request, generator)
        residuals = _residual_norms(A, found)
    converged = _passes(A, request, found, residuals)
    if not converged:
        warn_of_failure("svds", found.steps, found.is_finished, np.ldexp(np.max(residuals), A.exponent))
    U, Vh = (origin.asarray(vectors, A.ops.dtype) for vectors in (found.U, A.domain.adjoint_of(found.V)))
    s, norms = (origin.asarray(np.ldexp(numbers, A.exponent), A.domain.real) for numbers in (found.s, residuals))
    return SingularTriplets(U, s, Vh, norms, converged, A.counter.products)


def _by_vectors(A: BoundOperator, request: Request, generator: np.random.Generator) -> Triplets:
    # The shorter side has no null space that the shape alone would cause, and is cheaper to orthogonalise.
    wide = A.shape[0] < A.shape[1]
    search = _SingularSearch(A, request, generator, flipped=wide)
    finished = search.run("svds") & search.complete_left_vectors()
    V, U = (basis.combine(np.eye(request.k)[:, :: request.sign]).T for basis in search.bases)
    U, V = (V, U) if wide else (U, V)
    return Triplets(U, search.locked[:: request.sign], V, finished, search.steps, search.norm)


def _residual_norms(A: BoundOperator, found: Triplets) -> HostArray:
    """Of ``A v - s u`` and ``A' u - s v`` together. Several are taken at once, so the matrix is read less often."""
    squares = []
    for first in range(0, len(found.s), _RESIDUALS_AT_ONCE):
        part = slice(first, min(first + _RESIDUALS_AT_ONCE, len(found.s)))
        ops = A.maps(part.stop - first).ops
        products = A.counted(part.stop - first)
        u, v = (ops.vector(vectors[:, part], vectors.shape[0]) for vectors in (found.U, found.V))
        factors = ops.scalar(-found.s[part])
        _, of_right = products.adjoint(1.0, u, factors, ops.vector(v, v.shape[0]))
        _, of_left = products.apply(1.0, v, factors, u)
        squares.append(ops.read(of_left + of_right))
    return np.sqrt(np.concatenate(squares))


def _passes(A: BoundOperator, request: Request, found: Triplets, residuals: Any) -> bool:
    """Locking drops couplings as large as the tolerance of the largest value, so that is the measure for all."""
    limit = 2 * request.rtol * found.s.max() + VERIFIED_ROUNDING * A.domain.eps * found.norm
    return found.is_finished and bool(residuals.max() <= limit)


@collective
def svds(
    A: Any,
    k: int,
    *,
    which: str = "largest",
    rtol: float | None = None,
    maxiter: int | None = None,
    basis_size: int | None = None,
    seed: int = 0,
    device: str | None = None,
    like: Any = None,
    progress: bool = False,
) -> SingularTriplets:
    """The largest or smallest singular values of ``A``, with their vectors and every copy of a repeated one.

    Parameters
    ----------
    A : matrix or operator
        Anything that `asoperator` takes.
    k : int
        How many, from 1 to the smaller dimension of ``A``.
    which : {"largest", "smallest"}
        The end of the spectrum. The smallest values of an ill-conditioned matrix take many steps.
    rtol : float, optional
        Each residual norm is brought below this share of its value, or to rounding level. By default it is 1e-8 in
        double precision and 1e-5 in single. A well separated value has about the square of this error.
    maxiter : int, optional
        The most Lanczos steps in all: by default 10,000, or ``100 k`` if that is more.
    basis_size : int, optional
        The most vectors kept, at least ``2 k + 2``. By default it is ``2 k + 40``. For the smallest values it is
        ``2 k + 100``, or up to 400 where the vectors are short. Blocks keep vectors only on the shorter side, and take
        the same memory.
    seed : int, default 0
        Seeds the start vectors.
    device : {"cpu", "cuda", "auto"}, optional
        Where to run. By default that is where ``A`` lives.
    like : array, optional
        For a `FunctionOperator`: an array of the library that its functions expect.
    progress : bool, default False
        Show a progress counter.

    Returns
    -------
    result
        With ``U``, ``s`` in descending order, ``Vh``, ``residual_norms``, ``converged`` and ``products``. A residual
        norm joins ``A v - s u`` and ``A'u - s v``, both recomputed. The arrays live where ``A`` does.

    Examples
    --------
    >>> import xinv
    >>> xinv.svds(xinv.diags([5, -9, 1, 5, 2]), 3).s.round(6)
    array([9., 5., 5.])
    """
    operator = coerce(A, "A")
    if ranks := ranks_holding(operator):
        ranks.require_alike(k=k, which=which, rtol=rtol, maxiter=maxiter, basis_size=basis_size, seed=seed)
    with bound(operator, device, like, adjoint=True, partitioned=True) as (A, origin):
        request = Request.checked(A.shape, operator.dtype, k, which, rtol, maxiter, basis_size, progress)
        return singular_triplets(A, request, whole_number(seed, "seed"), origin)
