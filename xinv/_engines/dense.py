"""The inverse Hessian of a small or a truncated problem, as a dense factor."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from xinv._core.protocols import Array, HostArray
from xinv._engines.engine import Exact, Kind, squares
from xinv._engines.linear import Linear
from xinv._operators.binding import MOST_ENTRIES


class Dense(Exact):
    """``H^-1 = F F'`` and ``A'A = T'T``. The factors come from SVDs, which keep the digits that H would lose."""

    def __init__(self, linear: Linear) -> None:
        super().__init__(linear)
        self._image: HostArray | None
        """``A F``, unless it is too large to keep."""
        if linear.triplets is not None:
            (U, s, Vh), rank = linear.triplets, linear.rank
            U, s, Vh = self.fetched(U[:, :rank]), s[:rank], self.fetched(Vh[:rank, :])
            self._F, self._T, self._TF, self._image = Vh.conj().T / s, s[:, None] * Vh, np.eye(len(s)), U
            return
        Q, self._T = self._qr() if self.rows * self.size <= MOST_ENTRIES else (None, self._root_of_gram())
        self._F, self._TF, self.free = self._with_penalty() if self.has_L else self._with_covariance()
        self._image = None if Q is None else Q @ self._TF

    def respond(self, data: Array | None, forces: Array | None = None) -> Array:
        if data is None or self._image is None:
            return self.space.array(self._F @ (self._F.conj().T @ self.fetched(self.right_side(data, forces))))
        parts, ranks = self._image.conj().T @ self.fetched(data), self.A.range.ranks
        parts = (ranks.sum(parts) if ranks else parts) + (
            0 if forces is None else self._F.conj().T @ self.fetched(forces)
        )
        return self.space.array(self._F @ parts)

    def gain_adjoint(self, combinations: Array) -> Array:
        if self._image is None:
            return super().gain_adjoint(combinations)
        return self.space.array(self._image @ (self._F.conj().T @ self.fetched(combinations)))

    def diagonal(self, kind: Kind) -> HostArray:
        F, T, TF = self._F, self._T, self._TF
        if kind == "posterior":
            return squares(F).sum(axis=1)
        if kind == "resolution":
            return np.sum(F * (T.conj().T @ TF).conj(), axis=1).real
        if kind == "noise":
            return squares(F @ TF.conj().T).sum(axis=1)
        if self._image is not None:
            return squares(self._image).sum(axis=1)
        images = (self.fetched(self.A.forward(part)) for part in self._in_batches(F))
        return sum((squares(image).sum(axis=1) for image in images), np.zeros(self.rows))

    def _in_batches(self, columns: HostArray) -> Iterator[Array]:
        return map(self.space.array, np.array_split(columns, -(-self.rows * columns.shape[1] // MOST_ENTRIES), axis=1))

    def _qr(self) -> tuple[HostArray, HostArray]:
        """Under MPI, each rank factorises its own rows, and then all factorise the small factors."""
        Q, T = np.linalg.qr(self.A.dense(on_host=True))
        if not (ranks := self.A.range.ranks):
            return Q, T
        factors = ranks.each(T)
        rotation, T = np.linalg.qr(np.vstack(factors))
        return Q @ rotation[sum(map(len, factors[: ranks.rank])) :][: Q.shape[1]], T

    def _root_of_gram(self) -> HostArray:
        if self.A.has_entries:
            gram = ((A := self.A.entries()).conj().T @ A).toarray()
        else:
            batches = self._in_batches(np.eye(self.size))
            gram = np.hstack([self.fetched(self.A.adjoint(self.A.forward(part))) for part in batches])
        lengths = np.sqrt(np.where(gram.diagonal() != 0, gram.diagonal().real, 1))
        values, axes = np.linalg.eigh(gram / lengths / lengths[:, None])
        kept = values > self.size * np.finfo(float).eps * values[-1]
        return np.sqrt(values[kept])[:, None] * axes[:, kept].conj().T * lengths

    def _with_penalty(self) -> tuple[HostArray, HostArray, HostArray]:
        L = self.prior.L.dense(on_host=True)
        F, TF, free = self._inverse_factor(np.vstack([self._T, self.weight**0.5 * L]))
        if not self.weight and free.shape[1]:
            # Of all the models that fit equally well, the fit is the least rough.
            F = F - free @ np.linalg.lstsq(L @ free, L @ F, rcond=1e-10)[0]
        return F, TF, free

    def _with_covariance(self) -> tuple[HostArray, HostArray, HostArray]:
        S = self.prior.root.dense(on_host=True)
        S = np.asarray(np.linalg.qr(np.conj(S).T, mode="r")).conj().T
        F, TF, free = self._inverse_factor(np.vstack([self._T @ S, self.weight**0.5 * np.eye(S.shape[1])]))
        return S @ F, TF, scipy.linalg.orth(S @ free) if free.shape[1] else self.free

    def _inverse_factor(self, K: HostArray) -> tuple[HostArray, HostArray, HostArray]:
        """A factor F of the pseudo-inverse of K'K, the rows of ``K F`` that belong to the data, and K's null space."""
        lengths = np.hypot.reduce(np.abs(K), axis=0)
        lengths[lengths == 0] = 1
        left, values, right = np.linalg.svd(K / lengths, full_matrices=len(K) < K.shape[1])
        rank = np.count_nonzero(values > max(self.eps, self.size * np.finfo(float).eps) * values[0])
        axes = right.conj().T / lengths[:, None]
        F, free = axes[:, :rank] / values[:rank], np.linalg.qr(axes[:, rank:])[0]
        return F - free @ (free.conj().T @ F), left[: len(self._T), :rank], free
