"""What Arnoldi's process stores during one cycle of GMRES."""

from typing import Any, NamedTuple

import array_api_compat as compat

from xinv_portable.arrays import assign
from xinv_portable.types import Array, Vector


class Cycle(NamedTuple):
    """``A basis[:-1] = hessenberg @ basis`` for each right-hand side, which is the first axis of both arrays.

    Each step fills a row of both. The rows of ``hessenberg`` are zero until then, and those of ``basis`` are finite.
    """

    basis: Array
    hessenberg: Array

    @classmethod
    def begun(cls, ops: Any, v: Vector, size: int, spare: "Cycle | None") -> "Cycle":
        """From a vector of unit length, for so many steps. The memory of a spare cycle is used again."""
        xp, single, columns = ops.backend.xp, ops.with_columns(1), ops.columns
        if spare is None or compat.is_jax_namespace(xp):  # JAX reads even the unused rows, which must be zero.
            basis = xp.reshape(single.zeros(columns * (size + 1) * v.shape[0]), (columns, size + 1, v.shape[0]))
        else:
            basis = spare.basis
        hessenberg = xp.reshape(single.zeros(columns * size * (size + 1)), (columns, size, size + 1))
        return cls(assign(basis, (slice(None), 0), xp.reshape(v, (v.shape[0], columns)).T), hessenberg)

    def combination(self, ops: Any, steps: int) -> Vector:
        """Of the basis after at most so many steps, with the least residual, if the first residual has length one."""
        weights, rows = self._weights(ops, steps), self.basis[:, :steps, :]
        if ops.columns == 1:
            return ops.subtract(-weights[0, :], rows[0, :, :], ops.zeros(rows.shape[2]))[0]
        return ops.view((weights[:, None, :] @ rows)[:, 0, :].T)

    def _weights(self, ops: Any, steps: int) -> Array:
        xp, filled = ops.backend.xp, self.hessenberg[:, :steps, : steps + 1]
        alike = {"dtype": filled.dtype, "device": None if ops.in_graph else compat.device(filled)}
        # A step that was not taken stands in as a unit vector beyond all that were, and so gets no weight.
        is_unused = xp.max(xp.abs(filled), axis=2, keepdims=True) == 0
        columns = xp.where(is_unused, xp.eye(steps, steps + 1, k=1, **alike), filled)
        # The first row goes last. In its own place, Householder's method would round a tiny cosine to zero.
        orthogonal, triangle = xp.linalg.qr(_transposed(xp, xp.concat([columns[:, :, 1:], columns[:, :, :1]], axis=2)))
        identity = xp.eye(steps, **alike)
        triangle = xp.where((triangle == 0) & (identity == 1), identity, triangle)  # Rounding may cancel a tiny pivot.
        first_row = orthogonal[:, steps, :, None]
        return xp.linalg.solve(triangle, xp.conj(first_row) if ops.dtype.kind == "c" else first_row)[:, :, 0]


def _transposed(xp: Any, matrices: Array) -> Array:
    return xp.permute_dims(matrices, (0, 2, 1))
