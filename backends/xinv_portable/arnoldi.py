"""One cycle of GMRES: its basis, and the least-squares problem that grows by a column at each step.

The small matrices stay beside the basis, and nothing is read back. Each array has the right-hand sides first.
"""

from dataclasses import dataclass
from typing import Any

import array_api_compat as compat
import numpy as np

from xinv_portable.arrays import assign

_SHORT = 1 << 14  # Vectors whose second orthogonalisation costs too little to be worth avoiding.


@dataclass
class Cycle:
    """``rotations @ H = R`` for the Hessenberg matrix H. It keeps the inverse of R, so that no solve is needed."""

    bases: list[Any]
    rotations: Any
    inverse: Any
    weights: Any
    """Of the basis in the solution, for a first residual of length one."""
    indices: Any
    count: Any

    @classmethod
    def begun(cls, ops: Any, v: Any, size: int, spare: "Cycle | None") -> "Cycle":
        """From a vector of unit length. The memory of a spare cycle is used again."""
        xp, k = ops.backend.xp, ops.columns
        if spare is None or compat.is_jax_namespace(xp):  # In JAX's graph even the unused rows are read.
            single = ops.with_columns(1)
            bases = [xp.reshape(single.zeros((size + 1) * v.shape[0]), (size + 1, -1)) for _ in range(k)]
        else:
            bases = spare.bases
        bases = [assign(basis, 0, column) for basis, column in zip(bases, _columns(v), strict=True)]
        indices = (
            ops.backend.asarray(np.arange(size + 1), np.dtype(np.int32))
            if spare is None or ops.in_graph
            else spare.indices
        )
        rotations = xp.astype(xp.stack([indices[:, None] == indices] * k), v.dtype)
        return cls(bases, rotations, 0 * rotations, 0 * rotations[:, 0, :], indices, 0)

    def extended(self, ops: Any, w: Any, is_running: Any) -> tuple["Cycle", Any, Any, Any]:
        """Take in ``w = A v``. Also gives the next v, the residual over the first, and 1 if the step was sound."""
        xp, count, eps = ops.backend.xp, self.count, float(np.finfo(ops.dtype).eps)
        size = self.weights.shape[1]
        here, after = (xp.astype(self.indices == count + shift, self.weights.dtype) for shift in (0, 1))
        found = [self._orthogonal(ops, column, vector) for column, vector in enumerate(_columns(w))]
        h = xp.stack([xp.concat([h, 0 * here[: size - h.shape[0]]]) if h.shape[0] < size else h for h, _, _ in found])
        below = xp.stack([xp.reshape(length, (1,)) for _, _, length in found])
        rotated = xp.sum(self.rotations * h[:, None, :], axis=2)
        diagonal = xp.sum(rotated * here, axis=1, keepdims=True)
        pivot = xp.hypot(xp.abs(diagonal), below)
        whole = xp.hypot(xp.sqrt(xp.sum(xp.abs(h) ** 2, axis=1, keepdims=True)), below)
        # A pivot at rounding level would only blow x up.
        is_sound = is_running & (pivot > 4 * eps * whole) & xp.isfinite(whole)
        divisor = xp.where(is_sound, pivot, xp.ones_like(pivot))
        cos, sin = diagonal / divisor, below / divisor
        upper = xp.sum(self.rotations * here[:, None], axis=1)
        first, second = xp.conj(cos) * upper + sin * after, cos * after - sin * upper
        rotations = self.rotations * (1 - here - after)[:, None]
        rotations = rotations + here[:, None] * first[:, None, :] + after[:, None] * second[:, None, :]
        column = (here - xp.sum(self.inverse * rotated[:, None, :], axis=2)) / divisor
        column = xp.where(is_sound, column, xp.zeros_like(column))
        gained = xp.where(is_sound, first[:, :1] * column, xp.zeros_like(column))
        goes_on = is_sound & (below > eps * whole)
        vectors = [
            _normalised(xp, vector, below[j, 0], goes_on[j, 0], ops.backend.on_host and not ops.in_graph)
            for j, (_, vector, _) in enumerate(found)
        ]
        place = min(count + 1, size - 1) if isinstance(count, int) else count + 1
        following = Cycle(
            [assign(basis, place, vector) for basis, vector in zip(self.bases, vectors, strict=True)],
            xp.where(is_sound[:, :, None], rotations, self.rotations),
            self.inverse + column[:, :, None] * here,
            self.weights + gained,
            self.indices,
            count + 1,
        )
        left = xp.abs(xp.where(is_sound, second, upper)[:, :1]) * xp.astype(goes_on | ~is_sound, below.dtype)
        soundness = xp.astype(is_sound, below.dtype) + 0 * whole
        return following, _joined(xp, vectors, w), left[:, 0], soundness[:, 0]

    def combination(self, ops: Any) -> Any:
        """The basis, times the weights."""
        single, xp, used = ops.with_columns(1), ops.backend.xp, self._used(0)
        parts = [
            _subtracted(single, -self.weights[j, used], basis[used, :], single.zeros(basis.shape[1]))
            for j, basis in enumerate(self.bases)
        ]
        return parts[0] if ops.columns == 1 else xp.stack(parts, axis=1)

    def _used(self, more: int) -> slice:
        size = self.weights.shape[1]
        return slice(0, min(max(self.count + more, 1), size) if isinstance(self.count, int) else size)

    def _orthogonal(self, ops: Any, column: int, w: Any) -> tuple[Any, Any, Any]:
        """Classical Gram-Schmidt, against the whole basis at once: the coefficients, what is left, and its length."""
        xp, single, rows = ops.backend.xp, ops.with_columns(1), self.bases[column][self._used(1), :]
        if ops.columns > 1 and isinstance(w, np.ndarray):  # The row that it will fill serves as a contiguous copy.
            row = self.bases[column][min(self.count + 1, self.weights.shape[1] - 1)]
            row[:], w = w, row
        elif ops.columns > 1 and not ops.in_graph:
            w = xp.asarray(w, copy=True)
        h = single.inner_products(rows, w)
        w = _subtracted(single, h, rows, w)
        if not isinstance(w, np.ndarray) or len(w) <= _SHORT:
            w = _subtracted(single, again := single.inner_products(rows, w), rows, w)
            return h + again, w, xp.sqrt(xp.sum(xp.real(xp.conj(w) * w)))
        # Orthogonality is lost with the square of the condition that the cycle has met, so at first one
        # pass will do.
        length, residual = np.sqrt(single.dot(w, w)), abs(self.rotations[column, self.count, 0])
        condition = np.abs(h).max() * (np.abs(self.inverse[column]).max() + 1 / length) / residual
        if not condition < np.finfo(ops.dtype).eps ** -0.3:
            w = _subtracted(single, again := single.inner_products(rows, w), rows, w)
            h, length = h + again, np.sqrt(single.dot(w, w))
        return h, w, np.asarray(length, h.real.dtype)


def _columns(vectors: Any) -> list[Any]:
    return [vectors] if vectors.ndim == 1 else [vectors[:, j] for j in range(vectors.shape[1])]


def _joined(xp: Any, columns: list[Any], spare: Any) -> Any:
    if spare.ndim == 1:
        return columns[0]
    return np.stack(columns, axis=1, out=spare) if isinstance(spare, np.ndarray) else xp.stack(columns, axis=1)


def _subtracted(ops: Any, weights: Any, rows: Any, y: Any) -> Any:
    """On a device this is part of a library call, where no primitive may be traced."""
    if ops.backend.on_host and isinstance(y, np.ndarray):
        return ops.subtract(np.ascontiguousarray(weights), rows, y)[0]
    return y - weights @ rows


def _normalised(xp: Any, vector: Any, length: Any, is_wanted: Any, may_look: bool) -> Any:
    if may_look and is_wanted and isinstance(vector, np.ndarray):
        return np.multiply(vector, 1 / length, out=vector)
    return xp.where(is_wanted, vector / xp.where(is_wanted, length, xp.ones_like(length)), xp.zeros_like(vector))
