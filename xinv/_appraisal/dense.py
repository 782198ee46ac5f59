"""The inverse Hessian of a small or a truncated problem, as a dense factor."""

import numpy as np
import scipy.linalg

from xinv._appraisal.engine import MOST_ENTRIES, Exact, Kind, squares
from xinv._core.protocols import HostArray
from xinv._inversion.linear import Linear
from xinv._inversion.problem import Problem
from xinv._operators.base import Operator


class Dense(Exact):
    """``H^-1 = F F'`` and ``A'A = T'T``. The factors come from SVDs, which keep the digits that H would lose."""

    def __init__(self, linear: Linear) -> None:
        super().__init__(linear)
        self._image: HostArray | None
        """``A F``, unless it is too large to keep."""
        if linear.triplets is not None:
            U, s, Vh = linear.triplets
            U, s, Vh = U[:, : linear.rank], s[: linear.rank], Vh[: linear.rank]
            self._F, self._T, self._TF, self._image = Vh.conj().T / s, s[:, None] * Vh, np.eye(len(s)), U
            return
        if self.rows * self.size <= MOST_ENTRIES:
            Q, self._T = np.linalg.qr(entries(self.problem, self.problem.A))
        else:
            Q, self._T = None, self._root_of_gram()
        self._F, self._TF, self.free = (
            self._with_penalty() if self.problem.prior._has_penalty else self._with_covariance()
        )
        self._image = None if Q is None else Q @ self._TF

    def respond(self, data: HostArray | None, forces: HostArray | None = None) -> HostArray:
        if data is None or self._image is None:
            return self._F @ (self._F.conj().T @ self.right_side(data, forces))
        return self._F @ (self._image.conj().T @ data + (0 if forces is None else self._F.conj().T @ forces))

    def gain_adjoint(self, combinations: HostArray) -> HostArray:
        if self._image is None:
            return super().gain_adjoint(combinations)
        return self._image @ (self._F.conj().T @ combinations)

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
        return np.sum([squares(self.forward(part)).sum(axis=1) for part in self._in_batches(F)], axis=0)

    def _in_batches(self, columns: HostArray) -> list[HostArray]:
        return np.array_split(columns, -(-self.rows * columns.shape[1] // MOST_ENTRIES), axis=1)

    def _root_of_gram(self) -> HostArray:
        if self.problem.A._matrix_free:
            gram = np.hstack([self.adjoint(self.forward(part)) for part in self._in_batches(np.eye(self.size))])
        else:
            A = self.problem.A._matrix()
            gram = (A.conj().T @ A).toarray()
        lengths = np.sqrt(np.where(gram.diagonal() != 0, gram.diagonal().real, 1))
        values, axes = np.linalg.eigh(gram / lengths / lengths[:, None])
        kept = values > self.size * np.finfo(float).eps * values[-1]
        return np.sqrt(values[kept])[:, None] * axes[:, kept].conj().T * lengths

    def _with_penalty(self) -> tuple[HostArray, HostArray, HostArray]:
        penalty = self.problem.prior._penalty(self.size)
        L = self.problem.apply(penalty, np.eye(self.size), counted=False)
        F, TF, free = self._inverse_factor(np.vstack([self._T, self.damp * L]))
        if not self.damp and free.shape[1]:
            # Of all the models that fit equally well, the fit is the least rough.
            F = F - free @ np.linalg.lstsq(L @ free, L @ F, rcond=1e-10)[0]
        return F, TF, free

    def _with_covariance(self) -> tuple[HostArray, HostArray, HostArray]:
        S = entries(self.problem, self.problem.prior._root(self.size), counted=False)
        S = np.asarray(np.linalg.qr(S.conj().T, mode="r")).conj().T
        F, TF, free = self._inverse_factor(np.vstack([self._T @ S, self.damp * np.eye(S.shape[1])]))
        return S @ F, TF, scipy.linalg.orth(S @ free) if free.shape[1] else self.free

    def _inverse_factor(self, K: HostArray) -> tuple[HostArray, HostArray, HostArray]:
        """A factor F of the pseudo-inverse of K'K, the rows of ``K F`` that belong to the data, and K's null space."""
        lengths = np.hypot.reduce(np.abs(K), axis=0)
        lengths[lengths == 0] = 1
        left, values, right = np.linalg.svd(K / lengths, full_matrices=len(K) < K.shape[1])
        rank = np.count_nonzero(values > max(self.problem.eps, self.size * np.finfo(float).eps) * values[0])
        axes = right.conj().T / lengths[:, None]
        F, free = axes[:, :rank] / values[:rank], np.linalg.qr(axes[:, rank:])[0]
        return F - free @ (free.conj().T @ F), left[: len(self._T), :rank], free


def entries(problem: Problem, operator: Operator, *, counted: bool = True) -> HostArray:
    """An operator as a dense matrix, from products on its shorter side."""
    rows, columns = operator.shape
    if columns <= rows:
        return problem.apply(operator, np.eye(columns), counted=counted)
    return problem.apply(operator.T, np.eye(rows), counted=counted).T
