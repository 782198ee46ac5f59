"""The inverse Hessian of a large model with few data, from a dense factor in the space of the data."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import scipy.linalg

from xinv._core.protocols import Array, HostArray
from xinv._engines.engine import Exact, Kind, squares
from xinv._engines.linearised import Linearised
from xinv._objective.prior import BoundPrior
from xinv._objective.trace import split_null_space

_MOST_DATA = 10_000  # Their factor then takes 800 MB, and some seconds.
_MOST_WORK = 2e9  # Data times unknowns. A diagonal then takes a few minutes.
_BLOCK = 2e7  # Entries. No larger dense part of A is ever held.
_LARGEST_UNKNOWN_DIAGONAL = 20_000  # The prior's variances, if it does not state them, take a product each.
_LEAST_SHARE = 1e-9  # Of the largest prior variance of a datum, for damp^2. Below it the posterior cancels to rounding.


class FewData(Exact):
    """With the prior's covariance C and ``A C A' + damp^2 = K K'``: ``damp^2 H^-1 = C - B'B``, for ``B = K^-1 A C``.

    If the prior leaves the columns of Z free, and ``Q = A Z`` is orthonormal, then ``H^-1`` has ``Z Z'`` in addition,
    and C gives way to ``E C E'``, for the ``E = 1 - Z Q' A`` that takes out of a model whatever Z can stand in for.
    """

    def __init__(self, linearised: Linearised, prior: BoundPrior) -> None:
        super().__init__(linearised)
        self._C = prior.C
        self._width = max(int(_BLOCK // max(self.size, self.rows)), 1)
        self._entries: Any = None
        """Those of A on the host, if it has any. Otherwise its products serve."""
        if self.A.has_entries and self.A.local.has_entries_on_host():
            entries = self.A.entries()
            self._entries = entries.toarray() if 4 * entries.nnz > self.rows * self.size else entries
        seen, images, unseen = split_null_space(linearised.problem, self.space.array(prior.null))
        if unseen.shape[1]:
            raise np.linalg.LinAlgError("the model is free in some directions")
        self._Z = self.fetched(seen)
        self._Q = self.fetched(images)
        self._AQ = self._adjoint(self._Q) if seen.shape[1] else self._Z
        """``A' Q``."""
        if linearised.gram is not None and self.rows < self.size:
            system = self.fetched(linearised.gram.side.pencil.M).copy()
        else:
            parts = self._unit_vectors(self.rows)
            system = np.hstack([self._times_A(self._times_C(self._adjoint(part))) for part in parts])
        if self.weight < _LEAST_SHARE * system.diagonal().real.max():
            raise np.linalg.LinAlgError("the damping is too light")
        system[np.diag_indices(self.rows)] += self.weight
        self._K = scipy.linalg.cholesky(system, lower=True, overwrite_a=True, check_finite=False)

    @classmethod
    def affordable(cls, linearised: Linearised) -> Self | None:
        """The engine, if the problem is within its limits."""
        A = linearised.problem.A
        rows, size = A.shape
        if not linearised.damp or rows > _MOST_DATA or rows * size > _MOST_WORK or A.range.ranks:
            return None
        prior = linearised.objective.prior
        if prior.inverse is None and not A.ops.backend.on_host and prior.L.has_entries:
            prior = prior.on_host()
        if prior.inverse is None:
            return None
        if size > _LARGEST_UNKNOWN_DIAGONAL and prior.C.local.known_diagonal() is None:
            return None
        try:
            return cls(linearised, prior)
        except np.linalg.LinAlgError:
            return None

    def solve(self, data: Array | None, vectors: Array | None = None) -> Array:
        residual: Any = 0
        direct: Any = 0
        if data is not None:
            residual = self.fetched(data)
            direct = self._Z @ (self._Q.conj().T @ residual)
        if vectors is not None:
            on_host = self.fetched(vectors)
            by_prior = self._times_C(on_host) / self.weight
            residual = residual - self._times_A(by_prior)
            direct = direct + by_prior + self._Z @ (self._Z.conj().T @ on_host)
        return self.space.array(direct + self._times_C(self._adjoint(self._over_system(residual))))

    def gain_adjoint(self, combinations: Array) -> Array:
        on_host = self.fetched(combinations)
        by_free = self._Q @ (self._Z.conj().T @ on_host)
        return self.space.array(by_free + self._over_system(self._times_A(self._times_C(on_host))))

    def diagonal(self, kind: Kind) -> HostArray:
        total = sum(self._part_of_diagonal(kind, part) for part in self._unit_vectors(self.rows))
        if kind == "data":
            return np.asarray(1 - self.weight * total + squares(self._Q).sum(axis=1))
        if kind == "resolution":
            return np.asarray(total + np.sum(self._Z * self._AQ.conj(), axis=1).real)
        if kind == "posterior":
            total = (self._prior_variances() - total) / self.weight
        return np.asarray(total + squares(self._Z).sum(axis=1))

    def _part_of_diagonal(self, kind: Kind, unit_vectors: HostArray) -> HostArray:
        """Each diagonal is a sum over the data, of which this is the part for some."""
        if kind == "noise":
            return np.asarray(squares(self._times_C(self._adjoint(self._over_system(unit_vectors)))).sum(axis=1))
        columns = scipy.linalg.solve_triangular(self._K, unit_vectors, "C", lower=True, check_finite=False)
        if kind == "data":
            return np.asarray(squares(columns).sum(axis=1))
        images = self._adjoint(columns)
        rows_of_B = self._times_C(images)
        return np.asarray((rows_of_B * (rows_of_B if kind == "posterior" else images).conj()).real.sum(axis=1))

    def _unit_vectors(self, length: int) -> Iterator[HostArray]:
        for first in range(0, length, self._width):
            yield np.eye(length, min(self._width, length - first), -first)

    def _over_system(self, right: HostArray) -> HostArray:
        return scipy.linalg.cho_solve((self._K, True), right, check_finite=False)

    def _times_A(self, block: HostArray) -> HostArray:
        if self._entries is None:
            return self.fetched(self.A.forward(self.space.array(block)))
        return np.asarray(self._entries @ block)

    def _adjoint(self, block: HostArray) -> HostArray:
        if self._entries is None:
            return self.fetched(self.A.adjoint(self.space.array(block)))
        return np.asarray(self._entries.T @ block.conj()).conj()

    def _times_C(self, block: HostArray) -> HostArray:
        """With ``E C E'``."""
        if not self._Z.shape[1]:
            return self._times_own_C(block)
        block = self._times_own_C(block - self._AQ @ (self._Z.conj().T @ block))
        return np.asarray(block - self._Z @ (self._AQ.conj().T @ block))

    def _times_own_C(self, block: HostArray) -> HostArray:
        return self.fetched(self._C.forward(self._C.domain.array(block)))

    def _prior_variances(self) -> HostArray:
        """The diagonal of ``E C E'``."""
        known = self._C.local.known_diagonal()
        if known is None:
            parts = self._unit_vectors(self.size)
            return np.concatenate([np.sum(part * self._times_C(part).real, axis=0) for part in parts])
        variances = np.ldexp(known.real, -self._C.exponent)
        if not self._Z.shape[1]:
            return np.asarray(variances)
        images = self._times_own_C(self._AQ)
        changes = self._Z @ (self._AQ.conj().T @ images) - 2 * images
        return np.asarray(variances + np.sum(changes * self._Z.conj(), axis=1).real)
