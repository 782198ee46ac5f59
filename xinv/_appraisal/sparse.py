"""The inverse Hessian of a real sparse problem, from a sparse factorisation."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse

from xinv._appraisal.engine import Exact, Kind
from xinv._appraisal.frontal import Factor, Plan
from xinv._core.protocols import HostArray
from xinv._inversion.linear import Linear

_MOST_UNKNOWNS, _MOST_NONZEROS, _MOST_WORK, _MOST_ENTRIES = 500_000, 3e7, 4e9, 1e8
_STEP = 1e-30
_ROWS_AT_ONCE = 2048


class Sparse(Exact):
    """The columns are scaled so that H has a unit diagonal."""

    def __init__(self, linear: Linear, A: Any, gram: Any, H: Any, units: HostArray, plan: Plan) -> None:
        super().__init__(linear)
        self._A, self._gram, self._H, self._units, self._plan = A, gram, H, units, plan
        self._factor = Factor(plan, H)

    @classmethod
    def affordable(cls, linear: Linear) -> Self | None:
        problem, size = linear.problem, linear.problem.A.shape[1]
        if problem.A._matrix_free or not problem.prior._has_penalty or size > _MOST_UNKNOWNS:
            return None
        penalty = problem.prior._penalty(size)
        if penalty._matrix_free or "c" in (problem.A.dtype.kind, penalty.dtype.kind):
            return None
        if problem.A._nonzeros() + penalty._nonzeros() > _MOST_NONZEROS:
            return None
        A, L = problem.A._matrix().astype(np.float64), linear.damp * penalty._matrix().astype(np.float64)
        work = sum(float(np.sum(np.diff(matrix.indptr) ** 2.0)) for matrix in (A, L))
        lengths = np.sqrt((A * A).sum(axis=0) + (L * L).sum(axis=0))
        if work > _MOST_WORK or min(work, size**2) > _MOST_ENTRIES or not lengths.all():
            return None
        A, L = (matrix @ scipy.sparse.diags_array(1 / lengths) for matrix in (A, L))
        gram = (A.T @ A).tocsr()
        H = gram + L.T @ L
        if (A.data < 0).any() or (L.data < 0).any():
            # SciPy drops the entries that cancel, but the inverse is needed there too.
            H = H + np.finfo(float).eps ** 2 * (abs(A).T @ abs(A))
        try:
            return cls(linear, A, gram, H, 1 / lengths, plan) if (plan := Plan.affordable(H)) else None
        except np.linalg.LinAlgError:
            return None

    def respond(self, data: HostArray | None, forces: HostArray | None = None) -> HostArray:
        units = self._units[:, None]
        return units * self._factor.solve(units * self.right_side(data, forces))

    def diagonal(self, kind: Kind) -> HostArray:
        if kind == "posterior":
            return self._units**2 * self._inverse.diagonal()
        if kind == "resolution":
            return (self._inverse * self._gram).sum(axis=1)
        if kind == "noise":
            # H^-1 A'A H^-1 is the slope of -(H + t A'A)^-1, which an imaginary step gives without cancellation.
            moved = Factor(self._plan, self._H + 1j * _STEP * self._gram).selected_inverse()
            return self._units**2 * np.maximum(-moved.diagonal().imag / _STEP, 0)
        parts = (self._A[first : first + _ROWS_AT_ONCE] for first in range(0, self.rows, _ROWS_AT_ONCE))
        return np.concatenate([((part @ self._inverse) * part).sum(axis=1) for part in parts])

    @cached_property
    def _inverse(self) -> Any:
        return self._factor.selected_inverse()
