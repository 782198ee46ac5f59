"""The inverse Hessian of a large model with few data, from a dense factor in the space of the data."""

from typing import Self

import numpy as np
import scipy.linalg

from xinv._core.protocols import Array, HostArray
from xinv._engines.engine import Exact, Kind, squares
from xinv._engines.linear import Linear
from xinv._operators.binding import BoundOperator

_MOST_DATA, _MOST_ENTRIES, _LARGEST_UNKNOWN_DIAGONAL = 6000, 6e7, 20_000
_BATCH = 256
_LEAST_SHARE = 1e-9  # Of the largest prior variance of a datum, for damp^2. Below it the posterior cancels to rounding.


class FewData(Exact):
    """With the prior's covariance C and ``A C A' + damp^2 = K K'``: ``damp^2 H^-1 = C - B'B``, for ``B = K^-1 A C``."""

    def __init__(self, linear: Linear, C: BoundOperator) -> None:
        super().__init__(linear)
        self._C, self._A = C, np.asarray(self.A.dense(on_host=True))
        AC = self._times_C(self._A.conj().T).conj().T
        system = AC @ self._A.conj().T
        if self.weight < _LEAST_SHARE * system.diagonal().real.max():
            raise np.linalg.LinAlgError("the damping is too light")
        self._K = np.linalg.cholesky(system + self.weight * np.eye(self.rows))
        self._B = self._solve(AC)

    @classmethod
    def affordable(cls, linear: Linear) -> Self | None:
        A, (rows, size), prior = linear.problem.A, linear.problem.A.shape, linear.objective.quadratic.prior
        if not linear.damp or rows > _MOST_DATA or rows * size > _MOST_ENTRIES or A.range.ranks:
            return None
        prior = prior if prior.inverse_of_model or A.ops.backend.on_host or not prior.L.has_entries else prior.on_host()
        if prior.inverse_of_model is None or prior.null.shape[1]:
            return None
        try:
            return (
                cls(linear, prior.C)
                if size <= _LARGEST_UNKNOWN_DIAGONAL or prior.C.local.known_diagonal() is not None
                else None
            )
        except np.linalg.LinAlgError:
            return None

    def respond(self, data: Array | None, forces: Array | None = None) -> Array:
        start = 0 if forces is None else self._times_C(self.fetched(forces)) / self.weight
        rest = (0 if data is None else self.fetched(data)) - (0 if forces is None else self._A @ start)
        return self.space.array(start + self._B.conj().T @ self._solve(np.asarray(rest)))

    def gain_adjoint(self, combinations: Array) -> Array:
        return self.space.array(self._solve(self._B @ self.fetched(combinations), "C"))

    def diagonal(self, kind: Kind) -> HostArray:
        if kind == "posterior":
            return (self._variances() - squares(self._B).sum(axis=0)) / self.weight
        if kind == "data":
            return 1 - self.weight * squares(self._solve(np.eye(self.rows))).sum(axis=0)
        gains = self._solve(self._B, "C")
        return (gains.conj() * (self._A if kind == "resolution" else gains)).real.sum(axis=0)

    def _solve(self, right: HostArray, transposed: str = "N") -> HostArray:
        return scipy.linalg.solve_triangular(self._K, right, transposed, lower=True, check_finite=False)

    def _times_C(self, block: HostArray) -> HostArray:
        return self.fetched(self._C.forward(self._C.domain.array(block)))

    def _variances(self) -> HostArray:
        if (known := self._C.local.known_diagonal()) is not None:
            return np.ldexp(known.real, -self._C.exponent)
        blocks = (
            (first, np.eye(self.size, min(_BATCH, self.size - first), -first)) for first in range(0, self.size, _BATCH)
        )
        return np.concatenate([self._times_C(block).diagonal(-first).real for first, block in blocks])
