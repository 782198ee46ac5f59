"""The largest singular triplets by block Lanczos on the Gram operator of the shorter side.

Products with blocks read the matrix less often, the basis is that of the shorter side alone, and all the work on it is
matrix products. But squaring loses small values, and a block finds only so many copies of one. Where either shows,
this method declines, and Golub-Kahan takes over.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from xinv._core.progress import progress_bar
from xinv._core.protocols import Array, HostArray
from xinv._core.space import Space
from xinv._operators import grams
from xinv._operators.binding import BoundOperator
from xinv._spectrum.basis import Basis
from xinv._spectrum.restarts import Request
from xinv_portable.arrays import to_numpy

_SPARSE_WIDTH = 8
_DENSE_WIDTH = 16  # A dense product with this many columns takes hardly longer than with one.
_FEWEST_VALUES = 12  # Of a sparse matrix. For fewer, a block takes too many more products than one vector.
_GRAM_FOR_A_VECTOR = 12  # A dense Gram matrix is formed if its order is at most so many times the expected vectors.
_LONG_ON_A_DEVICE = 20  # Times the expected vectors. For shorter ones, more would be read back than they hold.
_ROUNDING = 30.0  # In units of eps, and of the largest squared value: what a residual of the Gram operator keeps.
_WELL_CONDITIONED = 30.0  # A block of a greater condition is made orthogonal once more.
_CLOSE = 30.0  # Times the tolerance. Values that differ by less count as copies.


class Triplets(NamedTuple):
    """Descending values of the scaled operator, with their vectors as columns."""

    U: Array
    s: HostArray
    V: Array
    is_finished: bool
    steps: int
    norm: float


class _Declined(Exception):
    """The Krylov space has ended, or the values are out of this method's reach."""


def by_blocks(A: BoundOperator, request: Request, generator: np.random.Generator) -> Triplets | None:
    """None where blocks would not be cheaper, or have not found the answer."""
    short, long = sorted(A.shape)
    k = request.k
    is_dense = A.local.dense_array() is not None
    width = _DENSE_WIDTH if is_dense and short >= 100 * _DENSE_WIDTH else _SPARSE_WIDTH
    expected = 3 * k + 20 * width
    capacity = min(2 * expected, request.basis_size * (short + long) // short, short // 2) // width * width
    suits_sparse = k >= _FEWEST_VALUES if A.ops.backend.on_host else short >= _LONG_ON_A_DEVICE * expected
    has_cheap_blocks = A.has_entries and (is_dense or suits_sparse)
    if request.sign < 0 or not has_cheap_blocks or min(capacity, request.maxiter) < 2 * k + 4 * width:
        return None

    is_wide = A.shape[0] < A.shape[1]
    across, back = (A.adjoint, A.forward) if is_wide else (A.forward, A.adjoint)
    space = A.range if is_wide else A.domain
    gram = None
    if is_dense and short <= _GRAM_FOR_A_VECTOR * expected and 2 * short <= long:
        gram = grams.gram_of_rows(A) if is_wide else grams.gram_of_columns(A)
    try:
        run = _BlockLanczos(space, lambda block: back(across(block)) if gram is None else gram @ block, width, capacity)
        vectors = run.leading(request, generator)
    except _Declined:
        return None

    # The images are orthogonal but for rounding, so their own Gram matrix loses nothing.
    images = across(vectors)
    lengths, triangle = _cholesky(to_numpy(space.adjoint_of(images) @ images))
    left, s, right = np.linalg.svd(triangle * lengths)
    on_short = vectors @ space.array(right.conj().T)
    on_long = images @ space.array(np.linalg.solve(triangle, left) / lengths[:, None])
    U, V = (on_short, on_long) if is_wide else (on_long, on_short)
    return Triplets(U, s, V, True, run.steps, float(s[0]))


def _cholesky(gram: HostArray) -> tuple[HostArray, HostArray]:
    """The lengths of some columns, and the upper factor of the Gram matrix that they have once scaled to one."""
    gram = gram.astype(np.result_type(gram, float))
    lengths = np.sqrt(gram.diagonal().real)
    return lengths, np.linalg.cholesky(gram / lengths / lengths[:, None]).conj().T


class _BlockLanczos:
    """With full orthogonalisation and thick restarts. The host waits once for each block."""

    def __init__(self, space: Space, operator: Callable[[Array], Array], width: int, capacity: int) -> None:
        self._width = width
        self._space = space
        self._operator = operator
        self._basis = Basis(space, capacity)
        self._projected = np.zeros((capacity, capacity), np.result_type(space.ops.dtype, float))
        self._norm = 0.0
        self.steps = 0

    def leading(self, request: Request, generator: np.random.Generator) -> Array:
        """The vectors of the k largest values, as columns."""
        basis = self._basis
        k = request.k
        width = self._width
        block, _, _ = self._orthonormalised(self._space.random(generator, width), 0)
        coupled = 0
        """The first row of the basis that the next product is known to have a large part along."""
        due: float = 2 * k + 4 * width
        history: list[tuple[int, float]] = []
        with ExitStack() as stack:
            bar = stack.enter_context(progress_bar("svds")) if request.progress else None
            while self.steps + width <= request.maxiter:
                basis.extend(block.T)
                size = basis.size
                block, coefficients, coupling = self._orthonormalised(self._operator(block), coupled)
                self._projected[:size, size - width : size] = coefficients
                coupled = size - width
                self.steps += width
                if bar is not None:
                    bar.update(width)
                is_full = size + width > basis.capacity
                if self.steps < due and not is_full:
                    continue

                values, axes = np.linalg.eigh(self._projected[:size, :size], "U")
                values = values[::-1]
                axes = axes[:, ::-1]
                errors = np.linalg.norm(coupling @ axes[-width:, :k], axis=0)
                excess = float(np.max(errors / self._tolerances(values[:k], request.rtol)))
                if excess <= 1:
                    _require_every_copy(values[:k], request.rtol, width)
                    return basis.combine(axes[:, :k]).T
                history.append((self.steps, math.log(excess)))
                due = self.steps + _steps_to_next_look(history)
                if is_full:
                    kept = k + (size - k) // 3
                    basis.replace(axes[:, :kept])
                    self._projected[:kept, :kept] = np.diag(values[:kept])
                    coupled = 0
        raise _Declined

    def _tolerances(self, values: HostArray, rtol: float) -> HostArray:
        """The least value must stand so far above the rounding of the greatest that its tolerance can be met."""
        rounding = _ROUNDING * self._space.eps * values[0]
        is_single = self._space.eps > 1e-10
        if not rounding < max(rtol, 1e-3 if is_single else 1e-11) * values[-1]:
            raise _Declined
        return np.maximum(rtol * values, rounding / _ROUNDING)

    def _orthonormalised(self, block: Array, coupled: int) -> tuple[Array, HostArray, HostArray]:
        """Q, C and R with ``block = basis C + Q R``. The large parts go first, so one full pass mostly does."""
        space = self._space
        rows = self._basis.rows
        size = self._basis.size
        coefficients = np.zeros((size, self._width), self._projected.dtype)
        coupling = np.eye(self._width)
        for spans in ([coupled, 0], [0], [0]):
            parts = []
            for first in spans if size else []:
                parts.append(space.conj(rows[first:, :] @ space.conj(block)))
                block = block - rows[first:, :].T @ parts[-1]
            found = to_numpy(space.xp.concat([*parts, space.adjoint_of(block) @ block], axis=0))
            if not np.isfinite(found).all():
                raise _Declined
            start = 0
            for first in spans if size else []:
                coefficients[first:] += found[start : start + size - first] @ coupling
                start += size - first
            self._norm = max(self._norm, np.abs(coefficients).max(initial=0))
            try:
                lengths, triangle = _cholesky(found[start:])
            except np.linalg.LinAlgError:
                raise _Declined from None
            block = block @ space.array(np.linalg.inv(triangle * lengths))
            coupling = (triangle * lengths) @ coupling
            if not np.abs(coupling.diagonal()).min() > 100 * space.eps * self._norm:
                raise _Declined
            if np.linalg.cond(triangle) < _WELL_CONDITIONED:
                return block, coefficients, coupling
        raise _Declined


def _require_every_copy(values: HostArray, rtol: float, width: int) -> None:
    """A value that has as many copies as the block has columns may have more."""
    is_copy = values[: 1 - width] - values[width - 1 :] <= _CLOSE * max(rtol, 1e-12) * values[: 1 - width]
    if is_copy.any():
        raise _Declined


def _steps_to_next_look(history: list[tuple[int, float]]) -> float:
    """A look is a dense decomposition, so the next is made where the last two foretell the end, or somewhat sooner."""
    steps, excess = history[-1]
    most = 0.3 * steps
    if len(history) < 2 or history[-2][1] <= excess:
        return most
    return min(most, 0.8 * excess * (steps - history[-2][0]) / (history[-2][1] - excess))
