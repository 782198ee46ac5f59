"""The covariance form of a sparse L, from a factorisation of L'L."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from xinv._core.protocols import HostArray, Ops, Vector
from xinv._core.random import stream
from xinv._factors.frontal import Factor, Pivots
from xinv._factors.ordering import Ordering, symmetric_pattern
from xinv._factors.selected import selected_inverse
from xinv._objective.prior import Inverse
from xinv._operators.convert import coerce
from xinv._operators.host_matrices import canonical
from xinv.priors._symmetric import Function, Symmetric
from xinv_portable.arrays import to_numpy

MOST_NULL_VECTORS = 256
LARGEST_ON_DEVICE = 2000
"""Triangular solves would be serial on a device. So there the inverse is dense, or is done without."""
_MOST_CELLS = 4_000_000  # Even in a plane, the factor of more is too large, and need not be ordered to know that.
_SHIFT = 2e-15
_NULL = 1e-7  # Below this |L v|, with unit columns, L'L cannot tell v from its null space.
_INVERSE_STEPS = 3


def factored(L: Any, on_host: bool) -> Inverse | None:
    """None if the factor would be too large, or the null space too wide."""
    size, peak = L.shape[1], np.abs(L.data).max(initial=0)
    if size > _MOST_CELLS or L.dtype.kind == "c" or not peak:
        return None
    L = L.astype(np.float64) / peak
    lengths = np.sqrt((L * L).sum(axis=0))
    scales = 1 / np.where(lengths > 0, lengths, 1.0)
    L = L @ scipy.sparse.diags_array(scales)
    if float(np.sum(np.diff(L.indptr).astype(float) ** 2)) > 1000 * max(size, 10_000):
        return None  # Its rows are so long that L'L itself is too large.
    gram = canonical((L.T @ L).tocsr())
    ordering = Ordering(symmetric_pattern(gram, gram.T.tocsr()))
    if not ordering.is_affordable:
        return None
    factor = _factorise(ordering, gram, np.full(size, _SHIFT))
    if (null := _null_space(L, factor.solve)) is None:
        return None
    if null.shape[1]:
        # Pinning one well-chosen cell for each null vector leaves a regular matrix with the same solutions.
        pins = np.zeros(size)
        pins[scipy.linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]] = 1
        factor = _factorise(ordering, gram, pins)
    C = _Solver(factor, scales[:, None] / peak)
    return Inverse(C if on_host else coerce(C.solve(np.eye(size)), "C"), np.linalg.qr(scales[:, None] * null)[0])


class _Solver(Symmetric):
    """For back ends whose arrays NumPy can share."""

    def __init__(self, factor: Factor, factors: HostArray) -> None:
        super().__init__(len(factors), float(factors.max()) ** 2)
        self._factor, self._factors = factor, factors

    def solve(self, vectors: HostArray) -> HostArray:
        return self._factors * self._factor.solve(self._factors * vectors)

    def known_diagonal(self) -> HostArray:
        identity = scipy.sparse.eye_array(self.shape[0], format="csr")
        return self._remember(
            "diagonal", lambda: self._factors[:, 0] ** 2 * selected_inverse(self._factor, identity).diagonal()
        )

    def _function(self, ops: Ops) -> Function:
        def apply(x: Vector) -> Vector:
            return ops.view(self.solve(to_numpy(x).reshape(self.shape[0], -1)))

        return apply


def _factorise(ordering: Ordering, gram: Any, shifts: HostArray) -> Factor:
    matrix = gram + scipy.sparse.diags_array(shifts, format="csr")
    return Factor(ordering, matrix, "Hermitian", Pivots(np.ones(len(shifts)), _SHIFT / 2, _SHIFT))


def _null_space(L: Any, solve: Any) -> HostArray | None:
    """By inverse iteration, on a block that grows until it holds more than the null space."""
    size, width = L.shape[1], 2
    while True:
        block = stream(0, "null space").standard_normal((size, min(width, size)))
        for _ in range(_INVERSE_STEPS):
            block = np.linalg.qr(solve(block))[0]
        images = L @ block
        squares, directions = np.linalg.eigh(images.T @ images)
        null = block @ directions[:, squares <= _NULL**2]
        if null.shape[1] < width:
            return null
        if width > MOST_NULL_VECTORS:
            return None
        width = min(4 * width, MOST_NULL_VECTORS + 1)
