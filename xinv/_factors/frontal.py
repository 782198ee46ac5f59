"""A sparse matrix as ``L D U``, by the multifrontal method on our threads.

There is no pivoting. A pivot that is too small is replaced, so the factor is that of a nearby matrix, and whoever needs
an exact solution refines it (Li and Demmel, 1998).
"""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from xinv._core.protocols import HostArray
from xinv._core.threads import get_num_threads
from xinv._factors.ordering import Ordering
from xinv._operators.host_matrices import Symmetry, csr_arrays

_TOP_CALLS = 16


class Pivots(NamedTuple):
    """One that is below ``least`` times its row's size becomes ``substitute`` times that size, and keeps its sign."""

    sizes: HostArray
    least: float
    substitute: float


class Factor:
    """Of a CSR matrix within the ordering's pattern, in double precision. Many threads may solve with it at once."""

    def __init__(
        self, ordering: Ordering, matrix: Any, symmetry: Symmetry, rule: Pivots, transpose: Any = None
    ) -> None:
        """``transpose`` is needed, also in CSR, if there is no symmetry."""
        from xinv_cpu import blas, fronts
        from xinv_cpu.team import Team

        self.layout = ordering.layout
        self.dtype = np.result_type(matrix.dtype, np.float64)
        self._is_conjugated = symmetry == "Hermitian" and self.dtype.kind == "c"
        self._tallest = int(ordering.heights.max(initial=0))
        sides = [matrix, transpose] if symmetry == "none" else [matrix]
        matrices = [csr_arrays(side, self.dtype) for side in sides]
        self.sides = np.empty((len(sides), self.layout.panels[-1]), self.dtype)
        self.pivots = np.empty(ordering.size, self.dtype)
        threads = get_num_threads()
        (*subtrees, top), updates, stack_size = ordering.sharing(threads)
        stacks = np.empty((len(sides), stack_size), self.dtype)
        settings = np.array(rule.sizes, np.float64), float(rule.least), float(rule.substitute), self._is_conjugated
        given = blas.gemm_address(self.dtype), self.layout

        def eliminate(piece: HostArray, team: Team | None = None) -> int:
            scaled = np.empty((len(sides), np.diff(self.layout.panels)[piece].max(initial=0)), self.dtype)
            work = stacks, updates, scaled, np.empty(ordering.size, np.int32)
            board, both = (team or Team(1)).board(0), (matrices[0], matrices[-1])
            return fronts.factorise(board, *given, piece, both, settings, work, self.sides, self.pivots)

        with blas.one_thread_each(), ThreadPoolExecutor(threads, initializer=blas.limit_this_thread) as pool:
            counts = list((pool.map if len(subtrees) > 1 else map)(eliminate, subtrees))
            team, done = Team(threads), threading.Event()
            try:
                for _ in range(threads - 1 if len(top) else 0):
                    pool.submit(team.serve_until, done)
                # Between two calls, Ctrl-C is heard.
                counts += [eliminate(part, team) for part in np.array_split(top, min(len(top), _TOP_CALLS) or 1)]
            finally:
                done.set()
        self.replaced = sum(counts)
        """How many pivots were."""
        self._reciprocals = 1 / self.pivots

    def solve(self, vectors: Any, *, transpose: bool = False) -> Any:
        """With the matrix or its transpose, for NumPy's vector or block of any dtype. It gives double precision."""
        from xinv_cpu import substitution
        from xinv_cpu.lanes import LANES
        from xinv_cpu.team import current_team

        if transpose and self._is_conjugated:
            return self.solve(vectors.conj()).conj()
        if vectors.dtype.kind == "c" and self.dtype.kind != "c":
            parts = np.ascontiguousarray(vectors, np.complex128).reshape(len(vectors), -1).view(np.float64)
            return self.solve(parts, transpose=transpose).view(np.complex128).reshape(vectors.shape)
        size, layout, lanes = len(vectors), self.layout, LANES * 8 // self.dtype.itemsize
        columns = np.take(vectors.reshape(size, -1), layout.order, axis=0)
        upper, lower = (self.sides[-1], self.sides[0]) if transpose else (self.sides[0], self.sides[-1])
        if columns.shape[1] == 1 and self.dtype.kind != "c":
            x, spare = columns[:, 0].astype(np.float64, copy=False), np.zeros(self._tallest + 2 * LANES)
            substitution.solve_one(layout, lower, upper, self._reciprocals, x, spare)
            return np.take(x, layout.ranks).reshape(vectors.shape)
        groups = [slice(first, first + lanes) for first in range(0, columns.shape[1], lanes)]
        blocks = np.zeros((len(groups), size, lanes), self.dtype)
        for block, group in zip(blocks, groups, strict=True):
            block[:, : columns[:, group].shape[1]] = columns[:, group]
        flat, spares = blocks.reshape(len(groups), -1).view(np.float64), np.empty((len(groups), LANES * self._tallest))
        work = self.sides.size * (len(groups) > 1)
        if self._is_conjugated:  # L is the conjugate of what is stored.
            np.conj(blocks, out=blocks)
        substitution.forward(current_team().board(work), layout, lower, flat, spares)
        if self._is_conjugated:
            np.conj(blocks, out=blocks)
        substitution.backward(current_team().board(work), layout, upper, self._reciprocals, flat, spares)
        found = np.empty(columns.shape, self.dtype)
        for block, group in zip(blocks, groups, strict=True):
            found[:, group] = block[:, : found[:, group].shape[1]]
        return np.take(found, layout.ranks, axis=0).reshape(vectors.shape)
