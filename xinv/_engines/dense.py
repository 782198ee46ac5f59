"""The inverse Hessian of a small or a truncated problem, as a dense factor."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from xinv._core.protocols import Array, HostArray
from xinv._engines.engine import Exact, Kind, squares
from xinv._engines.linearised import Linearised
from xinv._minimise.gram import ModelSide
from xinv._operators.binding import MOST_ENTRIES
from xinv._operators.norms import reciprocal

_LEAST_RESOLUTION = 1e-6  # With less, a truncated SVD has no estimate of an unknown, and so no error bar.


class _Factor(NamedTuple):
    """F with ``inv(H) = F F'``, its product with the T for which ``A'A = T'T``, and the null space of H."""

    F: HostArray
    TF: HostArray
    free: HostArray


class Dense(Exact):
    """The factors come from the fit's own modes, or else from SVDs, which keep the digits that H itself would lose."""

    def __init__(self, linearised: Linearised, side: ModelSide | None = None) -> None:
        super().__init__(linearised)
        self._image: HostArray | None = None
        """``A F``, unless it is too large to keep."""
        self._is_dropped = np.zeros(self.size, bool)
        """Whether truncation has kept nothing of each unknown."""
        if linearised.triplets is not None:
            self._take_triplets(*linearised.triplets, linearised.rank)
            return
        if side is not None:
            self._take_modes(side)
            return
        Q = None
        if self.rows * self.size <= MOST_ENTRIES:
            Q, self._T = self._qr()
        else:
            self._T = self._root_of_gram()
        self._F, self._TF, self.free = self._with_penalty() if self.has_L else self._with_covariance()
        if Q is not None:
            self._image = Q @ self._TF

    def solve(self, data: Array | None, vectors: Array | None = None) -> Array:
        if data is None or self._image is None:
            return self.space.array(self._F @ self._in_factor(self.right_side(data, vectors)))
        parts = self._image.conj().T @ self.fetched(data)
        if self.A.range.ranks:
            parts = self.A.range.ranks.sum(parts)
        if vectors is not None:
            parts = parts + self._in_factor(vectors)
        return self.space.array(self._F @ parts)

    def gain_adjoint(self, combinations: Array) -> Array:
        if self._image is None:
            return super().gain_adjoint(combinations)
        return self.space.array(self._image @ self._in_factor(combinations))

    def diagonal(self, kind: Kind) -> HostArray:
        F = self._F
        if kind == "posterior":
            return squares(F).sum(axis=1)
        if kind == "resolution":
            return np.sum(F * (self._T.conj().T @ self._TF).conj(), axis=1).real
        if kind == "noise":
            return squares(F @ self._TF.conj().T).sum(axis=1)
        if self._image is not None:
            return squares(self._image).sum(axis=1)
        images = (self.fetched(self.A.forward(part)) for part in self._in_batches(F))
        return sum((squares(image).sum(axis=1) for image in images), np.zeros(self.rows))

    @property
    def unconstrained(self) -> HostArray:
        return super().unconstrained | self._is_dropped

    def is_unconstrained(self, combinations: HostArray) -> HostArray:
        return super().is_unconstrained(combinations) | combinations[self._is_dropped].any(axis=0)

    def _in_factor(self, block: Array) -> HostArray:
        """``F' block``."""
        return self._F.conj().T @ self.fetched(block)

    def _take_triplets(self, U: Array, s: HostArray, Vh: Array, rank: int) -> None:
        s = s[:rank]
        Vh = self.fetched(Vh[:rank, :])
        self._is_dropped = squares(Vh).sum(axis=0) < _LEAST_RESOLUTION
        self._F = Vh.conj().T / s
        self._T = s[:, None] * Vh
        self._TF = np.eye(len(s))
        self._image = self.fetched(U[:, :rank])

    def _take_modes(self, side: ModelSide) -> None:
        _, of_data, of_prior = side.pencil.modes
        roots = np.sqrt(of_data + self.weight * of_prior)
        models = self.fetched(side.models)
        self._F = models / roots
        self._TF = np.diag(np.sqrt(of_data) / roots)
        images = models.conj().T @ self.fetched(side.gram)
        self._T = reciprocal(np.sqrt(of_data))[:, None] * images

    def _in_batches(self, columns: HostArray) -> Iterator[Array]:
        """The columns in blocks whose images are not too large."""
        count = math.ceil(self.rows * columns.shape[1] / MOST_ENTRIES)
        return map(self.space.array, np.array_split(columns, count, axis=1))

    def _qr(self) -> tuple[HostArray, HostArray]:
        """Factorise A. Under MPI, each rank factorises its own rows, and then all factorise the small factors."""
        Q, T = np.linalg.qr(self.A.dense(on_host=True))
        ranks = self.A.range.ranks
        if not ranks:
            return Q, T
        factors = ranks.each(T)
        rotation, T = np.linalg.qr(np.vstack(factors))
        first = sum(map(len, factors[: ranks.rank]))
        return Q @ rotation[first : first + Q.shape[1]], T

    def _root_of_gram(self) -> HostArray:
        """T from the eigenvalues of ``A'A``, where A is too large to be made dense."""
        if self.A.has_entries:
            A = self.A.entries()
            gram = (A.conj().T @ A).toarray()
        else:
            batches = self._in_batches(np.eye(self.size))
            gram = np.hstack([self.fetched(self.A.adjoint(self.A.forward(part))) for part in batches])
        lengths = np.sqrt(np.where(gram.diagonal() != 0, gram.diagonal().real, 1))
        values, axes = np.linalg.eigh(gram / lengths / lengths[:, None])
        kept = values > self.size * np.finfo(float).eps * values[-1]
        return np.sqrt(values[kept])[:, None] * axes[:, kept].conj().T * lengths

    def _with_penalty(self) -> _Factor:
        L = self.prior.L.dense(on_host=True)
        factor = self._inverse_factor(np.vstack([self._T, self.weight**0.5 * L]))
        if self.weight or not factor.free.shape[1]:
            return factor
        # Of all the models that fit equally well, the fit is the least rough.
        smoothing = np.linalg.lstsq(L @ factor.free, L @ factor.F, rcond=1e-10)[0]
        return factor._replace(F=factor.F - factor.free @ smoothing)

    def _with_covariance(self) -> _Factor:
        """In the unknowns y of ``x = S y`` the prior is plain damping."""
        S = self.prior.root.dense(on_host=True)
        S = np.asarray(np.linalg.qr(np.conj(S).T, mode="r")).conj().T
        F, TF, free = self._inverse_factor(np.vstack([self._T @ S, self.weight**0.5 * np.eye(S.shape[1])]))
        return _Factor(S @ F, TF, scipy.linalg.orth(S @ free) if free.shape[1] else self.free)

    def _inverse_factor(self, K: HostArray) -> _Factor:
        """The factor of the pseudo-inverse of K'K, where the first rows of K are those of the data."""
        lengths = np.hypot.reduce(np.abs(K), axis=0)
        lengths[lengths == 0] = 1
        left, values, right = np.linalg.svd(K / lengths, full_matrices=len(K) < K.shape[1])
        rank = np.count_nonzero(values > max(self.eps, self.size * np.finfo(float).eps) * values[0])
        axes = right.conj().T / lengths[:, None]
        F = axes[:, :rank] / values[:rank]
        free = np.linalg.qr(axes[:, rank:])[0]
        return _Factor(F - free @ (free.conj().T @ F), left[: len(self._T), :rank], free)
