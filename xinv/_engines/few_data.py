"""The inverse Hessian of a large model with few data, from a dense factor in the space of the data."""

from typing import Any, Self

import numpy as np
import scipy.linalg

from xinv._core.protocols import Array, HostArray
from xinv._engines.engine import Exact, Kind, squares
from xinv._engines.linearised import Linearised
from xinv._operators.binding import BoundOperator

_MOST_DATA = 6000  # Their Cholesky factor then takes a few seconds.
_MOST_ENTRIES = 6e7  # Of A. Three dense arrays of its size then take about 1.5 GB.
_LARGEST_UNKNOWN_DIAGONAL = 20_000  # The prior's variances, if it does not state them, take a product each.
_BATCH = 256
_LEAST_SHARE = 1e-9  # Of the largest prior variance of a datum, for damp^2. Below it the posterior cancels to rounding.


class FewData(Exact):
    """With the prior's covariance C and ``A C A' + damp^2 = K K'``: ``damp^2 H^-1 = C - B'B``, for ``B = K^-1 A C``."""

    def __init__(self, linearised: Linearised, C: BoundOperator) -> None:
        super().__init__(linearised)
        self._C = C
        self._A = np.asarray(self.A.dense(on_host=True))
        AC = self._times_C(self._A.conj().T).conj().T
        system = AC @ self._A.conj().T
        if self.weight < _LEAST_SHARE * system.diagonal().real.max():
            raise np.linalg.LinAlgError("the damping is too light")
        self._K = np.linalg.cholesky(system + self.weight * np.eye(self.rows))
        self._B = self._over_K(AC)

    @classmethod
    def affordable(cls, linearised: Linearised) -> Self | None:
        """The engine, if the problem is within its limits."""
        A = linearised.problem.A
        rows, size = A.shape
        if not linearised.damp or rows > _MOST_DATA or rows * size > _MOST_ENTRIES or A.range.ranks:
            return None
        prior = linearised.objective.prior
        if prior.inverse is None and not A.ops.backend.on_host and prior.L.has_entries:
            prior = prior.on_host()
        if prior.inverse is None or prior.null.shape[1]:
            return None
        if size > _LARGEST_UNKNOWN_DIAGONAL and prior.C.local.known_diagonal() is None:
            return None
        try:
            return cls(linearised, prior.C)
        except np.linalg.LinAlgError:
            return None

    def solve(self, data: Array | None, vectors: Array | None = None) -> Array:
        residual: Any = 0 if data is None else self.fetched(data)
        by_prior: Any = 0
        if vectors is not None:
            by_prior = self._times_C(self.fetched(vectors)) / self.weight
            residual = residual - self._A @ by_prior
        return self.space.array(by_prior + self._B.conj().T @ self._over_K(residual))

    def gain_adjoint(self, combinations: Array) -> Array:
        return self.space.array(self._over_K(self._B @ self.fetched(combinations), adjoint=True))

    def diagonal(self, kind: Kind) -> HostArray:
        if kind == "posterior":
            return (self._prior_variances() - squares(self._B).sum(axis=0)) / self.weight
        if kind == "data":
            return 1 - self.weight * squares(self._over_K(np.eye(self.rows))).sum(axis=0)
        gains = self._over_K(self._B, adjoint=True)
        return (gains.conj() * (self._A if kind == "resolution" else gains)).real.sum(axis=0)

    def _over_K(self, right: HostArray, *, adjoint: bool = False) -> HostArray:
        """``inv(K) right``, or the same for the adjoint of K."""
        return scipy.linalg.solve_triangular(self._K, right, "C" if adjoint else "N", lower=True, check_finite=False)

    def _times_C(self, block: HostArray) -> HostArray:
        return self.fetched(self._C.forward(self._C.domain.array(block)))

    def _prior_variances(self) -> HostArray:
        known = self._C.local.known_diagonal()
        if known is not None:
            return np.ldexp(known.real, -self._C.exponent)
        parts = []
        for first in range(0, self.size, _BATCH):
            unit_vectors = np.eye(self.size, min(_BATCH, self.size - first), -first)
            parts.append(self._times_C(unit_vectors).diagonal(-first).real)
        return np.concatenate(parts)
