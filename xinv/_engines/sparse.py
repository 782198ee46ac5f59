"""The inverse Hessian of a real sparse problem, from a sparse factorisation."""

from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from xinv._core.protocols import Array, HostArray
from xinv._engines.engine import Exact, Kind
from xinv._engines.linearised import Linearised
from xinv._factors.frontal import Factor, Pivots
from xinv._factors.ordering import Ordering, symmetric_pattern
from xinv._factors.selected import selected_inverse
from xinv._operators.host_matrices import canonical

# Within these limits, forming H takes a few seconds.
_MOST_UNKNOWNS = 500_000
_MOST_NONZEROS = 3e7
_MOST_PAIRS = 4e9
_MOST_ENTRIES = 1e8
# Within these, its factor takes about a minute and a few GB.
_MOST_FLOPS = 3e11
_MOST_FILL = 150_000_000
_LARGEST_FRONT = 8000

_LEAST_PIVOT = 1e-9  # Of a unit diagonal. Below it too few digits of the inverse are right.
_IMAGINARY_STEP = 1e-30
_ROWS_AT_ONCE = 2048


class _System(NamedTuple):
    """A, its Gram matrix and H, for unknowns in the ``units`` that give H a unit diagonal."""

    A: Any
    gram: Any
    H: Any
    units: HostArray


class Sparse(Exact):
    """Its diagonals come from those entries of the inverse that lie within the pattern of H."""

    def __init__(self, linearised: Linearised, system: _System, ordering: Ordering) -> None:
        super().__init__(linearised)
        self._A, self._gram, self._H, self._units = system
        self._ordering = ordering
        self._factor = self._factored(self._H)
        if self._factor.pivots.min(initial=1) < _LEAST_PIVOT:
            raise np.linalg.LinAlgError("the matrix is nearly singular")

    @classmethod
    def affordable(cls, linearised: Linearised) -> Self | None:
        """The engine, if the problem is within its limits."""
        system = _system_of(linearised)
        if system is None:
            return None
        ordering = Ordering(symmetric_pattern(system.H, system.H.T.tocsr()))
        largest_front = ordering.heights.max(initial=0)
        if ordering.flops > _MOST_FLOPS or ordering.entries > _MOST_FILL or largest_front > _LARGEST_FRONT:
            return None
        try:
            return cls(linearised, system, ordering)
        except np.linalg.LinAlgError:
            return None

    def solve(self, data: Array | None, vectors: Array | None = None) -> Array:
        units = self._units[:, None]
        return self.space.array(units * self._factor.solve(units * self.fetched(self.right_side(data, vectors))))

    def diagonal(self, kind: Kind) -> HostArray:
        if kind == "posterior":
            return self._units**2 * self._inverse.diagonal()
        if kind == "resolution":
            return (self._inverse * self._gram).sum(axis=1)
        if kind == "noise":
            # H^-1 A'A H^-1 is the slope of -(H + t A'A)^-1, which an imaginary step gives without cancellation.
            moved = selected_inverse(self._factored(self._H + 1j * _IMAGINARY_STEP * self._gram), self._H)
            return self._units**2 * np.maximum(-moved.diagonal().imag / _IMAGINARY_STEP, 0)
        parts = (self._A[first : first + _ROWS_AT_ONCE] for first in range(0, self.rows, _ROWS_AT_ONCE))
        return np.concatenate([((part @ self._inverse) * part).sum(axis=1) for part in parts])

    @cached_property
    def _inverse(self) -> Any:
        return selected_inverse(self._factor, self._H)

    def _factored(self, H: Any) -> Factor:
        return Factor(self._ordering, H, "symmetric", Pivots(np.ones(H.shape[0]), 0.0, _LEAST_PIVOT / 2))


def _system_of(linearised: Linearised) -> _System | None:
    """The matrices, if they are real and have entries, and H is not too large to form."""
    objective = linearised.objective
    size = linearised.problem.A.shape[1]
    if not objective.quadratic_penalty.has_L or size > _MOST_UNKNOWNS:
        return None
    operators = linearised.problem.A, objective.prior.L
    if not all(operator.has_entries and operator.local.dtype.kind != "c" for operator in operators):
        return None
    if sum(operator.local.stored_entries() for operator in operators) > _MOST_NONZEROS:
        return None
    A = linearised.problem.A.entries()
    L = objective.weight(linearised.damp) ** 0.5 * objective.prior.L.entries()
    pairs = sum(float(np.sum(np.diff(matrix.indptr) ** 2.0)) for matrix in (A, L))
    lengths = np.sqrt((A * A).sum(axis=0) + (L * L).sum(axis=0))
    if pairs > _MOST_PAIRS or min(pairs, size**2) > _MOST_ENTRIES or not lengths.all():
        return None
    A, L = (matrix @ scipy.sparse.diags_array(1 / lengths) for matrix in (A, L))
    gram = (A.T @ A).tocsr()
    H = gram + L.T @ L
    if (A.data < 0).any() or (L.data < 0).any():
        # SciPy drops the entries that cancel, but the inverse is needed there too.
        H = H + np.finfo(float).eps ** 2 * (abs(A).T @ abs(A))
    return _System(A, gram, canonical(H.tocsr()), 1 / lengths)
