"""The inverse Hessian of a real sparse problem, from a sparse factorisation."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse

from xinv._core.protocols import Array, HostArray
from xinv._engines.engine import Exact, Kind
from xinv._engines.linear import Linear
from xinv._factors.frontal import Factor, Pivots
from xinv._factors.ordering import Ordering, symmetric_pattern
from xinv._factors.selected import selected_inverse
from xinv._objective.terms import Roughness
from xinv._operators.host_matrices import canonical

_MOST_UNKNOWNS, _MOST_NONZEROS, _MOST_WORK, _MOST_ENTRIES = 500_000, 3e7, 4e9, 1e8
_MOST_FLOPS, _MOST_FILL, _LARGEST_FRONT = 3e11, 150_000_000, 8000  # About a minute, and a few GB.
_LEAST_PIVOT = 1e-9  # Of a unit diagonal. Below it too few digits of the inverse are right.
_STEP = 1e-30
_ROWS_AT_ONCE = 2048


class Sparse(Exact):
    """The columns are scaled so that H has a unit diagonal."""

    def __init__(self, linear: Linear, A: Any, gram: Any, H: Any, units: HostArray, ordering: Ordering) -> None:
        super().__init__(linear)
        self._A, self._gram, self._H, self._units, self._ordering = A, gram, H, units, ordering
        self._factor = self._factored(H)
        if self._factor.pivots.min(initial=1) < _LEAST_PIVOT:
            raise np.linalg.LinAlgError("the matrix is nearly singular")

    @classmethod
    def affordable(cls, linear: Linear) -> Self | None:
        objective, size = linear.objective, linear.problem.A.shape[1]
        if not isinstance(objective.penalty, Roughness) or size > _MOST_UNKNOWNS:
            return None
        both = linear.problem.A, objective.quadratic.prior.L
        if not all(part.has_entries and part.local.dtype.kind != "c" for part in both):
            return None
        if sum(part.local.stored_entries() for part in both) > _MOST_NONZEROS:
            return None
        A, L = both[0].entries(), objective.weight(linear.damp) ** 0.5 * both[1].entries()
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
        H = canonical(H.tocsr())
        ordering = Ordering(symmetric_pattern(H, H.T.tocsr()))
        if (
            ordering.flops > _MOST_FLOPS
            or ordering.entries > _MOST_FILL
            or ordering.heights.max(initial=0) > _LARGEST_FRONT
        ):
            return None
        try:
            return cls(linear, A, gram, H, 1 / lengths, ordering)
        except np.linalg.LinAlgError:
            return None

    def respond(self, data: Array | None, forces: Array | None = None) -> Array:
        units = self._units[:, None]
        return self.space.array(units * self._factor.solve(units * self.fetched(self.right_side(data, forces))))

    def diagonal(self, kind: Kind) -> HostArray:
        if kind == "posterior":
            return self._units**2 * self._inverse.diagonal()
        if kind == "resolution":
            return (self._inverse * self._gram).sum(axis=1)
        if kind == "noise":
            # H^-1 A'A H^-1 is the slope of -(H + t A'A)^-1, which an imaginary step gives without cancellation.
            moved = selected_inverse(self._factored(self._H + 1j * _STEP * self._gram), self._H)
            return self._units**2 * np.maximum(-moved.diagonal().imag / _STEP, 0)
        parts = (self._A[first : first + _ROWS_AT_ONCE] for first in range(0, self.rows, _ROWS_AT_ONCE))
        return np.concatenate([((part @ self._inverse) * part).sum(axis=1) for part in parts])

    @cached_property
    def _inverse(self) -> Any:
        return selected_inverse(self._factor, self._H)

    def _factored(self, H: Any) -> Factor:
        return Factor(self._ordering, H, "symmetric", Pivots(np.ones(H.shape[0]), 0.0, _LEAST_PIVOT / 2))
