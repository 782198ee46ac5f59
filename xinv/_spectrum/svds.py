"""Extreme singular values, by Golub-Kahan bidiagonalisation, which does not square the condition number."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.linalg

from xinv._core.checks import whole_number
from xinv._core.protocols import Array, LinearMap, Scalar, Vector
from xinv._core.ranks import collective
from xinv._operators.binding import Workbench, workbench
from xinv._operators.convert import coerce
from xinv._operators.gathered import Gathered
from xinv._operators.partitioned import RowPartitioned
from xinv._spectrum import golub_kahan
from xinv._spectrum.basis import Basis
from xinv._spectrum.docs import spectral_docstring
from xinv._spectrum.restarts import ROUNDING, Request, Ritz, Search

_SMALL_PROJECTION = 160


class _SingularSearch(Search):
    """Right vectors are orthogonalised at every step; left ones only when a bound on their drift asks for it."""

    squared = True

    def __init__(self, bench: Workbench, request: Request, A: LinearMap) -> None:
        super().__init__(bench, request, A.shape[1], A.shape[0])
        self._A = A
        self.can_scout = request.sign > 0  # Left vectors that lean on locked ones can only raise the values.
        self._most_drift = float(np.clip(request.rtol, 16 * bench.eps, bench.eps**0.8))

    def start(self) -> None:
        v, norm = self.bases[0].fresh()
        self._state = golub_kahan.Bidiagonalisation(self.bench.ops.zeros(self._A.shape[0]), 0.0, v, norm, v, norm)
        self._drift = 0.0

    def resume(self) -> None:
        self._state, self._drift = self._state._replace(beta=0.0), np.inf

    def extend(self) -> tuple[float, float]:
        bench, (right, left) = self.bench, self.bases
        right.append(self._state.v, bench.number(self._state.alpha))
        entries = []

        def settle(basis: Basis, vector: Vector, norm: float) -> tuple[Vector, Scalar]:
            """Where the space has ended, go on in a random direction, made so short that it couples to nothing."""
            entries.append(norm if norm > bench.eps * max(self.norm, 4 * bench.eps) else 0.0)
            self.norm = max(self.norm, entries[-1])
            if not entries[-1]:
                direction, length = basis.fresh()
                norm = bench.eps**2 if length else 0.0
                vector, _ = bench.ops.axpby(norm / length if length else 0.0, direction, 0.0, vector)
            return vector, norm * norm

        def forward(a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector = None) -> tuple[Vector, Scalar]:
            u, u2 = self._A.apply(a, x, b, y)
            norm = bench.root(u2)
            loss = self._drift * np.abs(self.spike).sum() + bench.eps * max(self.norm, norm)
            # Locked vectors are only as exact as the tolerance, so they disturb every step.
            if (len(self.locked) and not self.scouting) or not loss < self._most_drift * norm:
                (u, norm), loss = left.project_out(u, norm), 0.0
            self._drift = loss / norm if loss else bench.eps
            u, u2 = settle(left, u, norm)
            left.append(u, u2**0.5)
            return u, u2

        def orthogonalise(v: Vector, v2: Scalar) -> tuple[Vector, Scalar]:
            return settle(right, *right.project_out(v, bench.root(v2)))

        state = golub_kahan.step(bench.ops, self._A._replace(apply=forward), orthogonalise, self._state)
        self._state = state._replace(v=state.z)
        return entries[0], entries[1]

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
        return (values <= ROUNDING * self.bench.eps * self.norm) & (self.request.sign < 0)

    def complete_left_vectors(self) -> bool:
        """Find the left vectors of zeros, as right vectors of the adjoint. Returns whether that search ended."""
        if not (count := int(np.count_nonzero(self._is_null(self.locked)))):
            return True
        adjoint = _SingularSearch(self.bench, replace(self.request, k=count), self._A.flipped())
        adjoint.norm = self.norm
        finished, left, k = adjoint.run("svds"), self.bases[1], self.request.k
        left.replace(np.eye(k)[:, count:])
        for i in range(count):
            left.append(*left.project_out(self.bench.ops.vector(adjoint.bases[0].rows[i, :], left.length), 1.0))
        left.replace(np.roll(np.eye(k), count, axis=1))
        return finished


@dataclass(frozen=True, eq=False)
class SingularTriplets:
    """The result of `svds`."""

    U: Array = field(repr=False)
    s: Array
    Vh: Array = field(repr=False)
    residual_norms: Array
    converged: bool
    products: int


def singular_triplets(bench: Workbench, request: Request) -> SingularTriplets:
    """`svds` on a prepared operator."""
    # The shorter side has no null space that the shape alone would cause, and is cheaper to orthogonalise.
    wide = bench.A.shape[0] < bench.A.shape[1]
    A, xp = bench.A.flipped() if wide else bench.A, bench.ops.backend.xp
    search = _SingularSearch(bench, request, A)
    finished = search.run("svds") & search.complete_left_vectors()
    values = search.locked[:: request.sign]
    V, U = (basis.combine(np.eye(request.k)[:, :: request.sign]) for basis in search.bases)
    U, V = (V, U) if wide else (U, V)
    residuals = np.hypot(bench.residuals(V, values, U), bench.residuals(U, values, V, adjoint=True))
    converged = search.verify("svds", finished, residuals)
    Vh = bench.export(xp.conj(V) if bench.ops.dtype.kind == "c" else V)
    return SingularTriplets(
        bench.export(U.T), bench.export_values(values), Vh, bench.export_values(residuals), converged, bench.products
    )


@collective
@spectral_docstring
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
    which : {{"largest", "smallest"}}
        The end of the spectrum. The smallest values of an ill-conditioned matrix take many steps.
    {keywords}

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
    if isinstance(operator, RowPartitioned):
        operator._ranks.require_alike(k=k, which=which, rtol=rtol, maxiter=maxiter, basis_size=basis_size, seed=seed)
        operator = Gathered(operator)
    request = Request.checked(operator.shape, operator.dtype, k, which, rtol, maxiter, basis_size, progress)
    with workbench(operator, device, like, whole_number(seed, "seed"), adjoint=True) as bench:
        found = singular_triplets(bench, request)
    return replace(found, U=found.U[operator.mine, :]) if isinstance(operator, Gathered) else found
