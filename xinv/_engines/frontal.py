"""A sparse symmetric matrix as a multifrontal block LDL', and the entries of its inverse on its own pattern.

Those entries follow from the factor alone (Takahashi, Fagan and Chin, 1973), at about twice its cost.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
import scipy.sparse

from xinv._core.protocols import HostArray

_DENSE_WIDTH = 1024
_MOST_FLOPS, _MOST_ENTRIES, _LARGEST_FRONT = 1.5e12, 150_000_000, 8000
_MOST_ORDERED = 3e7  # Past this many entries, the ordering alone takes minutes.
_LEAST_PIVOT = 1e-9  # Of a unit diagonal. Below it too few digits of the inverse are right.


@dataclass
class Front:
    """A range of columns, and the later rows that their elimination touches."""

    first: int
    last: int
    below: HostArray
    children: list[int]

    @property
    def indices(self) -> HostArray:
        return np.concatenate([np.arange(self.first, self.last), self.below])


@dataclass
class Ordering:
    """The order of elimination, and the fronts in that order."""

    order: HostArray
    fronts: list[Front]

    @classmethod
    def affordable(cls, H: Any) -> Self | None:
        """The ordering for a matrix in CSR, unless it would take more than about a minute or a few GB."""
        from xinv_cpu.fronts import group_columns

        size = H.shape[0]
        if H.nnz > size**2 / 4:
            order, bounds = np.arange(size), np.append(np.arange(0, size, _DENSE_WIDTH), size)
        else:
            if H.nnz > _MOST_ORDERED:
                return None
            order, groups = _minimum_degree_order(H), np.empty(size, np.int64)
            ordered = H[order][:, order]
            if not group_columns(ordered.indptr, ordered.indices, _MOST_ENTRIES, groups):
                return None
            order = order[np.argsort(groups, kind="stable")]
            H, bounds = H[order][:, order], np.append(0, np.cumsum(np.unique(groups, return_counts=True)[1]))
        fronts, waiting, flops = list[Front](), dict[int, list[int]](), 0.0
        for number, (first, last) in enumerate(pairwise(bounds.tolist())):
            children = waiting.pop(number, [])
            rows = np.concatenate([H.indices[H.indptr[first] : H.indptr[last]], *(fronts[c].below for c in children)])
            below = np.unique(rows[rows >= last])
            if len(below):
                waiting.setdefault(int(np.searchsorted(bounds, below[0], "right")) - 1, []).append(number)
            fronts.append(Front(first, last, below, children))
            height = last - first + len(below)
            flops += 6.0 * (last - first) * height**2
            if flops > _MOST_FLOPS or height > _LARGEST_FRONT:
                return None
        return cls(order, fronts)


def _minimum_degree_order(H: Any) -> HostArray:
    """SciPy offers its ordering only with a factorisation, so this asks for one that drops everything."""
    from scipy.sparse.linalg import spilu

    shifted = (H + scipy.sparse.eye_array(H.shape[0])).tocsc()
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return np.argsort(spilu(shifted, drop_tol=1e30, fill_factor=1, **options).perm_c)


class Factor:
    """H equals its transpose, may be complex, and has a definite real part with a unit diagonal.

    Raises `numpy.linalg.LinAlgError` if it is singular, or nearly so.
    """

    def __init__(self, ordering: Ordering, H: Any) -> None:
        from xinv_cpu.fronts import add_at

        self._ordering, self._ranks = ordering, np.argsort(ordering.order)
        self._upper = scipy.sparse.triu(H[ordering.order][:, ordering.order], format="csr")
        self._blocks: list[tuple[HostArray, HostArray]] = []
        """For each front, the inverse of its pivot block, and that times the rest of its rows."""
        updates: dict[int, HostArray] = {}
        for number, front in enumerate(ordering.fronts):
            indices, width = front.indices, front.last - front.first
            dense = np.zeros((len(indices),) * 2, H.dtype)
            stored, rows, columns = self._places(front)
            dense[rows, columns] = dense[columns, rows] = self._upper.data[stored]
            for child in front.children:
                add_at(dense, np.searchsorted(indices, ordering.fronts[child].below), updates.pop(child))
            if np.linalg.cholesky(dense[:width, :width].real).diagonal().min() ** 2 < _LEAST_PIVOT:
                raise np.linalg.LinAlgError("the matrix is nearly singular")
            solved = np.linalg.solve(dense[:width, :width], np.hstack([np.eye(width), dense[:width, width:]]))
            self._blocks.append((solved[:, :width], solved[:, width:]))
            updates[number] = dense[width:, width:] - dense[width:, :width] @ solved[:, width:]

    def solve(self, vectors: HostArray) -> HostArray:
        x, pairs = vectors[self._ordering.order], list(zip(self._ordering.fronts, self._blocks, strict=True))
        for front, (_, coupling) in pairs:
            x[front.below] -= coupling.T @ x[front.first : front.last]
        for front, (inverse, coupling) in reversed(pairs):
            x[front.first : front.last] = inverse @ x[front.first : front.last] - coupling @ x[front.below]
        return x[self._ranks]

    def selected_inverse(self) -> Any:
        """The inverse, wherever H has an entry."""
        from xinv_cpu.fronts import take_at

        fronts, upper, inherited = self._ordering.fronts, self._upper.copy(), dict[int, HostArray]()
        for number in reversed(range(len(fronts))):
            front, (inverse, coupling) = fronts[number], self._blocks[number]
            corner = inherited.pop(number, np.zeros((0, 0)))
            side = -coupling @ corner
            # The two triangles would drift apart in rounding, and the difference would grow from front to front.
            pivot = inverse - side @ coupling.T
            dense = np.ascontiguousarray(np.block([[(pivot + pivot.T) / 2, side], [side.T, corner]]))
            stored, rows, columns = self._places(front)
            upper.data[stored] = dense[rows, columns]
            for child in front.children:
                places = np.searchsorted(front.indices, fronts[child].below)
                inherited[child] = np.empty((len(places),) * 2, dense.dtype)
                take_at(dense, places, inherited[child])
        return (upper + scipy.sparse.triu(upper, 1).T).tocsr()[self._ranks][:, self._ranks]

    def _places(self, front: Front) -> tuple[slice, HostArray, HostArray]:
        """The entries of H in a front's own rows, and where they lie in the front."""
        pointers = self._upper.indptr[front.first : front.last + 1]
        stored, rows = slice(pointers[0], pointers[-1]), np.repeat(np.arange(len(pointers) - 1), np.diff(pointers))
        return stored, rows, np.searchsorted(front.indices, self._upper.indices[stored])
