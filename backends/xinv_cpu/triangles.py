"""Solving with a sparse LU factorisation for many vectors.

SuperLU's own solve is slow for that, and wakes BLAS's threads, which then spin beside ours.
"""

from typing import Any

import numpy as np
import scipy.sparse

from xinv_cpu.jit import Array, hot, kernel
from xinv_cpu.lanes import LANES, fma, load, splat, store
from xinv_cpu.tasks import pack, run
from xinv_cpu.team import current_team


@hot
def _eliminate(triangle: Any, row: int, total: Any, work: Array) -> Any:
    pointers, columns, values = triangle
    for k in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
        total = fma(-values[k], load(work, np.int64(columns[k]) * LANES, len(work)), total)
    return total


@hot
def _solve_task(task: int, factors: Any, width: int, b: Array, spaces: Array, x: Array) -> None:
    lower, upper, reciprocals, sources, targets = factors
    work, chunk = spaces[task], task * LANES
    for row in range(len(sources)):
        start = sources[row] * width
        store(work, row * LANES, len(work), _eliminate(lower, row, load(b, start + chunk, start + width), work))
    for row in range(len(sources) - 1, -1, -1):
        total = fma(reciprocals[row], _eliminate(upper, row, load(work, row * LANES, len(work)), work), splat(0.0))
        store(work, row * LANES, len(work), total)
        store(x, targets[row] * width + chunk, (targets[row] + 1) * width, total)


@kernel
def _solve(board: Array, factors: Any, width: int, b: Array, spaces: Array, x: Array) -> None:
    run(board, len(spaces), pack(_solve_task, (factors, width, b, spaces, x)))


class Triangles:
    """The real factors from SciPy's ``splu``. Each task solves for eight vectors, and reads both factors once."""

    def __init__(self, lu: Any) -> None:
        U = lu.U
        strict = scipy.sparse.tril(lu.L, -1, "csr"), scipy.sparse.triu(U, 1, "csr")
        triangles = ((part.indptr, part.indices, part.data) for part in strict)
        self._factors = (*triangles, 1 / U.diagonal(), np.argsort(lu.perm_r), np.argsort(lu.perm_c))
        self._work = strict[0].nnz + strict[1].nnz

    def solve(self, b: Array) -> Array:
        b = np.ascontiguousarray(b, np.float64)
        (size, width), x = b.shape, np.empty_like(b)
        spaces = np.empty((-(-width // LANES), size * LANES))
        _solve(current_team().board(self._work), self._factors, width, b.reshape(-1), spaces, x.reshape(-1))
        return x
