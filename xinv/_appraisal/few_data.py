"""The inverse Hessian of a large model with few data, from a dense factor in the space of the data."""

from typing import Self

import numpy as np
import scipy.linalg

from xinv._appraisal.dense import entries
from xinv._appraisal.engine import Exact, Kind, squares
from xinv._core.protocols import HostArray
from xinv._inversion.linear import Linear
from xinv._inversion.problem import Problem
from xinv._operators.algebra import Identity
from xinv._operators.base import Operator

_MOST_DATA, _MOST_ENTRIES, _LARGEST_UNKNOWN_DIAGONAL = 6000, 6e7, 20_000
_BATCH = 256
_LEAST_SHARE = 1e-9  # Of the largest prior variance of a datum, for damp^2. Below it the posterior cancels to rounding.


class FewData(Exact):
    """With the prior's covariance C and ``A C A' + damp^2 = K K'``: ``damp^2 H^-1 = C - B'B``, for ``B = K^-1 A C``."""

    def __init__(self, linear: Linear, C: Operator, variances: HostArray) -> None:
        super().__init__(linear)
        self._C, self._variances = C, variances
        self._A = entries(self.problem, self.problem.A)
        AC = self.problem.apply(C, self._A.conj().T, counted=False).conj().T
        system = AC @ self._A.conj().T
        if self.damp**2 < _LEAST_SHARE * system.diagonal().real.max():
            raise np.linalg.LinAlgError("the damping is too light")
        self._K = np.linalg.cholesky(system + self.damp**2 * np.eye(self.rows))
        self._B = self._solve(AC)

    @classmethod
    def affordable(cls, linear: Linear) -> Self | None:
        problem, (rows, size) = linear.problem, linear.problem.A.shape
        if not linear.damp or rows > _MOST_DATA or rows * size > _MOST_ENTRIES:
            return None
        if (inverse := problem.prior._inverse(size)) is None or inverse.null.shape[1]:
            return None
        C = inverse.C or Identity(size)
        try:
            return None if (variances := _variances(problem, C)) is None else cls(linear, C, variances)
        except np.linalg.LinAlgError:
            return None

    def respond(self, data: HostArray | None, forces: HostArray | None = None) -> HostArray:
        if forces is None:
            return self._B.conj().T @ self._solve(data)
        start = self.problem.apply(self._C, forces, counted=False) / self.damp**2
        return start + self.respond(np.subtract(0 if data is None else data, self._A @ start))

    def gain_adjoint(self, combinations: HostArray) -> HostArray:
        return self._solve(self._B @ combinations, "C")

    def diagonal(self, kind: Kind) -> HostArray:
        if kind == "posterior":
            return (self._variances - squares(self._B).sum(axis=0)) / self.damp**2
        if kind == "data":
            return 1 - self.damp**2 * squares(self._solve(np.eye(self.rows))).sum(axis=0)
        gains = self._solve(self._B, "C")
        return (gains.conj() * (self._A if kind == "resolution" else gains)).real.sum(axis=0)

    def _solve(self, right: HostArray | None, transposed: str = "N") -> HostArray:
        return scipy.linalg.solve_triangular(self._K, right, transposed, lower=True, check_finite=False)


def _variances(problem: Problem, C: Operator) -> HostArray | None:
    """The diagonal of C, if it is to be had."""
    if "diagonal" in C._derived:
        return C._derived["diagonal"].real
    if not C._matrix_free and C._nonzeros() <= 100 * C.shape[0]:
        return C._matrix().diagonal().real
    if (size := C.shape[0]) > _LARGEST_UNKNOWN_DIAGONAL:
        return None
    variances = np.empty(size)
    for first in range(0, size, _BATCH):
        columns = problem.apply(C, np.eye(size, min(_BATCH, size - first), -first), counted=False)
        variances[first : first + _BATCH] = columns.diagonal(-first).real
    return variances
