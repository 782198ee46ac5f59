"""The plan of a sparse factorisation: all that follows from a matrix's pattern, and so what its factor would cost."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from xinv._core.protocols import HostArray
from xinv._operators.host_matrices import index_arrays

_ENTRY_COST = 17.0  # For each entry of a factor.
_SOLVE_COST = 3.7
_FLOP_COST = 0.06
_MOST_ENTRIES = 2e8  # Within these, a factor takes under a minute and a few GB.
_MOST_FLOPS = 5e11
_PIECES_FOR_A_THREAD = 4
_LEAST_SHARED_FLOPS = 2e7  # Below them, starting threads takes longer than it saves.
_FLOPS_FOR_AN_ENTRY, _FLOPS_FOR_A_FRONT = 100, 2e4  # What takes as long as the passes over it, and as its calls.


def ordering_cost(entries: float, size: int) -> float:
    """That of ordering a matrix. This and the other costs here are in entries of a sparse product."""
    return 115 * entries + 850 * size


def guessed_costs(size: int, shape: tuple[int, ...] | None, reach: float = 1.0) -> tuple[float, float]:
    """Those of a factor and of a solve, for a stencil of some reach on a grid of this shape, or else in a plane."""
    separator = reach * (size**0.5 if shape is None else max(size / max(shape), 1.0))
    entries = min(12 * separator**2 + size * min(40, 8 + 2 * separator), size**2 / 2)
    return _ENTRY_COST * entries + _FLOP_COST * min(10 * separator**3, size**3 / 3), _SOLVE_COST * entries


class Sharing(NamedTuple):
    """Subtrees that threads can take each on its own, and last the rest of the tree, whose fronts they share."""

    pieces: list[HostArray]
    updates: HostArray
    """Where each front's update begins in the stack."""
    stack_size: int


def symmetric_pattern(matrix: Any, transpose: Any) -> Any:
    """That of the sum of a canonical CSR matrix and its transpose, whatever would cancel."""
    if np.array_equal(matrix.indptr, transpose.indptr) and np.array_equal(matrix.indices, transpose.indices):
        return matrix
    first, second = (
        scipy.sparse.csr_array((np.ones(len(part.indices), bool), part.indices, part.indptr), shape=part.shape)
        for part in (matrix, transpose)
    )
    return first + second


class Ordering:
    """For a symmetric pattern in CSR, without repeats. Its counts are known before any memory goes to the factor."""

    def __init__(self, pattern: Any) -> None:
        from xinv_cpu import assembly, minimum_degree

        self.size = size = pattern.shape[0]
        self._pattern = index_arrays(pattern)
        steps, tree = np.empty(size, np.int64), np.empty((3, size + 1), np.int64)
        count = minimum_degree.eliminate(*self._pattern, int(max(16, 10 * size**0.5)), steps, tree)
        widths, below, parents = tree[:, :count]
        front_of_step = np.empty(count, np.int64)
        assembly.amalgamate(widths, below, parents, front_of_step)
        last_steps = np.zeros(front_of_step.max(initial=-1) + 1, np.int64)
        np.maximum.at(last_steps, front_of_step, np.arange(count))
        self._steps, self._front_of = steps, front_of_step[steps]
        self.parents = np.where(parents[last_steps] < 0, -1, front_of_step[parents[last_steps]])
        self.widths = widths[last_steps]
        self.heights = self.widths + below[last_steps]

    @property
    def entries(self) -> int:
        """Of one side of the factor."""
        return int(self.widths @ self.heights)

    @property
    def flops(self) -> float:
        """For one side of a real factor."""
        return float(self._flops.sum())

    @property
    def cost(self) -> float:
        return _ENTRY_COST * self.entries + _FLOP_COST * self.flops

    @property
    def solve_cost(self) -> float:
        return _SOLVE_COST * self.entries

    @property
    def is_affordable(self) -> bool:
        """Whether the factor may be made as one step of a larger task, without the caller's asking for it."""
        return self.entries <= _MOST_ENTRIES and self.flops <= _MOST_FLOPS

    def peak_entries(self, threads: int) -> int:
        """For one side: the factor, the stack of updates, and each thread's copy of a panel."""
        return self.entries + self.sharing(threads).stack_size + int((self.widths * self.heights).max(initial=0))

    @cached_property
    def layout(self) -> Any:
        from xinv_cpu import assembly
        from xinv_cpu.fronts import Layout

        count = len(self.parents)
        order = np.argsort(self._front_of * self.size + self._steps, kind="stable")
        ranks = np.empty_like(order)
        ranks[order] = np.arange(self.size)
        bounds, starts = _bounds_of(self.widths), np.zeros(count + 1, np.int64)
        for _ in range(2):  # Once to count, and once to fill.
            rows, places = np.empty((2, starts[-1]), np.int32)
            ends = starts[:-1].copy()
            assembly.list_rows(
                self._pattern, (order, self._front_of), (bounds, self.parents, starts), ends, rows, places
            )
            starts = _bounds_of(ends - starts[:-1])
        # The rows that wait until the end were counted in every front, but only some fronts touch them.
        self.heights = self.widths + np.diff(starts)
        children = np.argsort(self.parents, kind="stable")
        child_starts = np.searchsorted(self.parents[children], np.arange(count + 1))
        panels = _bounds_of(self.widths * self.heights)
        return Layout(order, ranks, bounds, starts, rows, places, child_starts, children, panels)

    def sharing(self, threads: int) -> Sharing:
        from xinv_cpu import assembly

        count, below = len(self.parents), self.heights - self.widths
        work = self._flops + _FLOPS_FOR_AN_ENTRY * self.heights**2.0 / 2 + _FLOPS_FOR_A_FRONT
        most = max(work.sum() / (threads * _PIECES_FOR_A_THREAD), _LEAST_SHARED_FLOPS) if threads > 1 else np.inf
        own_work = work.copy()
        assembly.add_up_subtrees(self.parents, work)
        is_top = work > most
        # A piece is a run of whole subtrees, so it ends at a root or at a child of the top.
        ends_a_subtree = ~is_top & np.append(is_top, True)[self.parents]
        earlier_subtrees = np.cumsum(ends_a_subtree) - ends_a_subtree
        work_before = _bounds_of(np.bincount(earlier_subtrees, own_work * ~is_top))[earlier_subtrees]
        labels = np.where(is_top, work.sum(), np.floor(work_before / most))
        pieces = np.unique(np.append(labels, work.sum() + 0.0), return_inverse=True)[1]
        pieces, top = pieces[:-1], pieces[-1]
        (stacks, offsets), peaks = np.empty((2, count), np.int64), np.empty(2 * (top + 1), np.int64)
        assembly.stack_updates(self.parents, pieces, below**2, stacks, offsets, peaks)
        fronts = np.split(np.argsort(pieces, kind="stable"), np.cumsum(np.bincount(pieces, minlength=top + 1))[:-1])
        return Sharing(fronts, _bounds_of(peaks)[stacks] + offsets, int(peaks.sum()))

    @property
    def _flops(self) -> HostArray:
        widths, below = self.widths.astype(float), self.heights - self.widths
        return widths * (below**2.0 + widths * below + widths**2 / 3)


def _bounds_of(counts: HostArray) -> HostArray:
    return np.concatenate([np.zeros(1, counts.dtype), np.cumsum(counts)])
