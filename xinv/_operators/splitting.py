"""Triangular solves and row projections: the sweeps that an explicit matrix can make."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.checks import one_of
from xinv._core.placement import Residence
from xinv._core.protocols import Backend, HostArray, Ops, Product, Schedule, Sweep
from xinv._operators.base import Operator
from xinv._operators.dense import ArrayOperator
from xinv._operators.norms import reciprocal, row_norms
from xinv._operators.vetting import home_of

ORDERINGS = ("natural", "colored")


def explicit(operator: Operator, purpose: str) -> Any:
    """An operator's entries as a SciPy CSR array, which may be the caller's and so must stay unchanged."""
    if operator.is_matrix_free:
        raise TypeError(f"A is matrix-free, but {purpose} needs its entries")
    return operator.entries()


def nonzero_diagonal(operator: Operator, purpose: str) -> HostArray:
    """The diagonal of a square operator, which is about to divide."""
    if operator.shape[0] != operator.shape[1]:
        raise ValueError(f"A must be square for {purpose}, not of shape {operator.shape}")
    diagonal = operator._remember("diagonal", lambda: explicit(operator, purpose).diagonal())
    if not diagonal.all():
        index = np.argmin(diagonal != 0)
        raise ValueError(
            f"A[{index}, {index}] is zero, but {purpose} divides by the diagonal; reorder the rows, or use lsqr"
        )
    return diagonal


def diagonal_beside(operator: Operator, entries: HostArray) -> Operator:
    """A diagonal operator that lives where another one does."""
    return ArrayOperator(home_of(operator).asarray(entries, entries.dtype), "the diagonal")


def _grouped(levels: HostArray) -> tuple[HostArray, HostArray]:
    """The rows by level, and the bounds of the levels."""
    return np.argsort(levels, kind="stable"), np.concatenate([[0], np.cumsum(np.bincount(levels))])


class Splitting:
    """A square matrix as ``L + D + U``, where L holds the entries that a forward sweep has already updated."""

    def __init__(self, matrix: Any, *, colored: bool) -> None:
        self.matrix = matrix
        self._colors = None
        self._sweeps: dict[tuple[Any, ...], Sweep] = {}
        if colored:
            from xinv_cpu.analysis import greedy_colors

            mirror, self._colors = matrix.tocsc(), np.zeros(matrix.shape[0], np.int64)
            mirrored = (part.astype(matrix.indices.dtype, copy=False) for part in (mirror.indptr, mirror.indices))
            greedy_colors(np.array(matrix.indptr), np.array(matrix.indices), *mirrored, self._colors)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_sweeps": {}}

    @staticmethod
    def of(operator: Operator, ordering: Any, purpose: str) -> "Splitting":
        colored = one_of(ordering, "ordering", ORDERINGS) == "colored"
        return operator._remember(ordering, lambda: Splitting(explicit(operator, purpose), colored=colored))

    def sweep(self, backend: Backend, *, forward: bool, transpose: bool, conjugate: bool) -> Sweep:
        key = backend, forward, transpose, conjugate
        if key not in self._sweeps:
            matrix = self.matrix.T.tocsr() if transpose else self.matrix
            self._sweeps[key] = backend.sweep(self._schedule(matrix.conj() if conjugate else matrix, forward, backend))
        return self._sweeps[key]

    def _schedule(self, matrix: Any, forward: bool, backend: Backend) -> Schedule:
        from xinv_cpu import analysis

        size, source = matrix.shape[0], (matrix.indptr, matrix.indices, matrix.data)
        ranks = np.arange(size) if self._colors is None else self._colors
        ranks = ranks if forward else ranks.max(initial=0) - ranks
        if self._colors is not None:
            order, levels = _grouped(ranks)
        else:
            order, levels = ranks, None  # The natural order and its reverse are their own inverses.
            if not backend.sweeps_in_sequence:
                analysis.dependency_levels(
                    matrix.indptr, matrix.indices, ranks, order, depths := np.zeros(size, np.int64)
                )
                order, levels = _grouped(depths)
        order, pointers = order.astype(matrix.indices.dtype), np.zeros_like(matrix.indptr)
        for _ in range(2):  # Once to count, and once to fill.
            columns, values = np.empty(pointers[-1], matrix.indices.dtype), np.empty(pointers[-1], matrix.dtype)
            analysis.copy_triangle(source, ranks, order, (pointers, columns, values))
        return Schedule(scipy.sparse.csr_array((values, columns, pointers), shape=matrix.shape), order, levels, False)


class TriangularSolve(Operator):
    """``inv(diag(diagonal) + L)`` if ``forward``, else ``inv(diag(diagonal) + U)``."""

    is_matrix_free = True

    def __init__(self, splitting: Splitting, diagonal: HostArray, home: Backend, *, forward: bool) -> None:
        super().__init__(splitting.matrix.shape, splitting.matrix.dtype)
        self._splitting, self._home, self._forward = splitting, home, forward
        self._weights = (1 / diagonal).astype(self.dtype)

    def _residences(self) -> Iterator[Residence]:
        yield Residence(self._pinned or self._home, pinned=self._pinned is not None)

    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        conjugate = conjugate and self.dtype.kind == "c"
        stored = self._splitting.sweep(
            ops.backend, forward=self._forward != transpose, transpose=transpose, conjugate=conjugate
        )
        sweep, z = stored.bind(ops, self._weights.conj() if conjugate else self._weights), ops.zeros(self.shape[0])
        return lambda a, x, b, y, partner=None: ops.axpby(a, sweep(x, z), b, y, partner)


def sor_operator(operator: Operator, omega: float, sweep: str, ordering: Any, purpose: str) -> Operator:
    """The W for which ``x + W (b - A x)`` is one sweep of SOR."""
    diagonal, splitting = nonzero_diagonal(operator, purpose), Splitting.of(operator, ordering, purpose)
    forward, backward = (
        TriangularSolve(splitting, diagonal / omega, home_of(operator), forward=way) for way in (True, False)
    )
    if sweep == "symmetric":
        return backward @ diagonal_beside(operator, diagonal * ((2 - omega) / omega)) @ forward
    return forward if sweep == "forward" else backward


def row_projections(operator: Operator, backend: Backend, *, forward: bool) -> tuple[Sweep, HostArray]:
    """Kaczmarz's sweep over the rows scaled to unit length, and their lengths."""

    def build() -> tuple[Sweep, HostArray]:
        from xinv_cpu.analysis import overlap_levels

        matrix = explicit(operator, "kaczmarz").copy()
        matrix.sum_duplicates()
        norms = row_norms(matrix)
        matrix.data *= np.repeat(reciprocal(norms), np.diff(matrix.indptr))
        order, levels = np.arange(len(norms))[:: 1 if forward else -1], None
        if not backend.sweeps_in_sequence:
            rows, depths = matrix[order], np.zeros(len(norms), np.int64)
            overlap_levels(rows.indptr, rows.indices, np.zeros(matrix.shape[1], np.int64), depths)
            by_level, levels = _grouped(depths)
            order = order[by_level]
        return backend.sweep(Schedule(matrix[order], order.astype(matrix.indices.dtype), levels, True)), norms

    return operator._remember(("projections", backend, forward), build)
