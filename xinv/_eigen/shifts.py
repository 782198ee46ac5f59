"""Sparse factors of ``A - shift M``: their solves, and the count of the values below the shift."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.protocols import HostArray
from xinv._core.random import stream
from xinv._factors.frontal import Factor, Pivots
from xinv._factors.ordering import Ordering, symmetric_pattern
from xinv._operators.host_matrices import canonical

Solve = Callable[[HostArray], HostArray]

_LEAST_PIVOT = 1e-15  # Of the size of its row.
_SUBSTITUTE = 1e-8
_BACKWARD_ERROR = 1e-14
_COUNTING_ERROR = 1e-9  # A factor that errs by more may have changed a sign.
_MOST_REFINEMENTS = 2


class Shifts:
    """Two Hermitian CSR matrices. One ordering serves every shift."""

    def __init__(self, A: Any, M: Any) -> None:
        self.A = A
        self.M = M
        self.scale = _usual_row(A) / _usual_row(M)
        """The size of the larger values, but for those of a few huge rows."""

    @cached_property
    def ordering(self) -> Ordering:
        pattern = canonical(abs(self.A) + abs(self.M))
        return Ordering(symmetric_pattern(pattern, pattern.T.tocsr()))

    def at(self, shift: float) -> "Shifted":
        return Shifted(self.ordering, canonical(self.A - shift * self.M), shift)


def _usual_row(matrix: Any) -> float:
    sizes = abs(matrix) @ np.ones(matrix.shape[0])
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0


class Shifted:
    """The factor at one shift. It has no pivoting, so that of an indefinite matrix is tried before it is trusted."""

    def __init__(self, ordering: Ordering, matrix: Any, shift: float) -> None:
        self.shift = shift
        self._matrix = matrix
        self._sizes = abs(matrix) @ np.ones(matrix.shape[0])
        self._sizes[self._sizes == 0] = 1.0
        self._factor = Factor(ordering, matrix, "Hermitian", Pivots(self._sizes, _LEAST_PIVOT, _SUBSTITUTE))
        self.is_definite = not self._factor.replaced and bool((self._factor.pivots.real > 0).all())

    def count_below(self) -> int | None:
        """By Sylvester's law of inertia, as many values lie below the shift as pivots are negative. None is doubt."""
        if self._factor.replaced or not self._error(self._factor.solve) < _COUNTING_ERROR:
            return None
        return int(np.count_nonzero(self._factor.pivots.real < 0))

    def solver(self) -> Solve:
        """Accurate solves: plain, refined, or at worst by a factor with pivoting."""
        solve: Solve = self._factor.solve
        for _ in range(_MOST_REFINEMENTS + 1):
            if self.is_definite or self._error(solve) < _BACKWARD_ERROR:
                return solve
            solve = self._refined(solve)
        from scipy.sparse.linalg import splu

        try:
            return splu(scipy.sparse.csc_array(self._matrix)).solve
        except RuntimeError:
            raise ValueError("A and mass have a null vector in common, so every number is an eigenvalue") from None

    def _refined(self, solve: Solve) -> Solve:
        def refined(right: HostArray) -> HostArray:
            x = solve(right)
            return np.asarray(x + self._factor.solve(right - self._matrix @ x))

        return refined

    def _error(self, solve: Solve) -> float:
        """The backward error for a random solution, in units in which the rows weigh alike."""
        scales = np.sqrt(self._sizes)
        right = self._matrix @ (stream(0, "shifted factor").standard_normal(len(scales)) / scales)
        x = solve(right)
        return float(np.linalg.norm((right - self._matrix @ x) / scales) / np.linalg.norm(scales * x))
