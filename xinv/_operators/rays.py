"""Ray lengths that are computed in each product, and never stored."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import scipy.sparse

from xinv._core.placement import Residence, host_backend
from xinv._core.protocols import Backend, Dtype, HostArray, Ops, Product, RayProducts, Rays, Scalar, Storage, Vector
from xinv._operators.base import Operator
from xinv._operators.norms import column_squares
from xinv._operators.sparse import SparseOperator
from xinv_cpu.backend import CpuBackend

_ROUNDING = 1e-13  # Of a whole line's length.
_SURELY_MET = 1e-9  # Of the greatest total length in a cell. The adjoint's rounding is far less.
_CROSSING_COST = 1.5, 4.0  # In entries of a stored matrix, in a flat grid and in a box.


class RayOperator(Operator):
    """Straight rays through a grid. A few that running sums cannot serve may be stored, as its only part."""

    is_matrix_free = True

    def __init__(self, rays: Rays, columns: int, dtype: Dtype, stored: Any) -> None:
        parts = [] if stored is None else [SparseOperator(scipy.sparse.csr_array(stored, dtype=dtype), "G")]
        super().__init__((len(rays.cells), columns), dtype, *parts)
        self._places = rays.columns
        self._rays, self._stored = rays, dict[Backend, RayProducts | None]()
        self._rays, self._stored = self._surveyed(), {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_stored": {}}

    def _surveyed(self) -> Rays:
        """With a tight capacity, and exact zeros where sums would leave rounding: for idle rays and idle cells."""
        rays, ops, cells = self._rays, CpuBackend().ops(np.dtype(float), 1), int(self._rays.shape.prod())
        if len(rays.columns):
            inside = CpuBackend().rays(rays).bind(ops, transpose=False, conjugate=False)
            totals = inside(1.0, np.ones(self.shape[1]), 0.0, ops.zeros(self.shape[0]))[0][rays.cells[:, 0]]
            rays.rates[totals <= _ROUNDING * rays.shape.max() * rays.rates[:, 0], 0] = 0
            del totals
        whole = CpuBackend().rays(rays._replace(columns=rays.columns[:0])).bind(ops, transpose=True, conjugate=False)
        lengths, _ = whole(1.0, np.ones(self.shape[0]), 0.0, ops.zeros(cells))
        sums = [rays.rates[:, 0].max(initial=0.0)]
        for axis in np.flatnonzero(np.diff(rays.groups)):
            widths = np.ldexp(np.diff(rays.walls[axis, : rays.shape[axis] + 1]).clip(1), -rays.shift)
            sums.append((np.moveaxis(lengths.reshape(rays.shape), axis, -1) / widths).max())
        rays, kept = rays._replace(capacity=min(1.01 * float(max(sums)), rays.capacity)), self._in_model(lengths)
        if kept.min() > _SURELY_MET * lengths.max():
            return rays
        hits = self._remember("hits", lambda: self._tally(None))
        places = self._places if len(self._places) else np.arange(cells)
        return rays if hits.all() else rays._replace(columns=np.where(hits[places] > 0, places, -1))

    def _in_model(self, values: HostArray) -> HostArray:
        return values[self._places >= 0] if len(self._places) else values

    def _tally(self, weights: HostArray | None) -> HostArray:
        from xinv_cpu.ray_layout import tally

        return self._in_model(tally(self._rays, weights))

    def known_hits(self) -> HostArray:
        hits = self._remember("hits", lambda: self._tally(None)).astype(np.intp)
        return sum((np.bincount(part.entries().indices, minlength=len(hits)) for part in self._parts), hits)

    def _column_squares(self, factors: Callable[[], HostArray]) -> HostArray:
        weights = factors()
        stored = (column_squares(scipy.sparse.diags_array(weights) @ part.entries()) for part in self._parts)
        return sum(stored, self._tally(weights))

    def product_cost(self) -> float:
        ends, others = self._rays.cells[:: self.shape[0] // 4096 + 1, 2:], self._rays.rates.shape[1] - 1
        crossings = np.abs(ends[:, ::2] - ends[:, 1::2]).sum() / max(len(ends), 1) * _CROSSING_COST[others == 2]
        return (
            (crossings + 20) * self.shape[0] + 3 * (others + 1) * int(self._rays.shape.prod()) + self.stored_entries()
        )

    def _residences(self) -> Iterator[Residence]:
        yield Residence(self._pinned or host_backend(), pinned=self._pinned is not None)

    def _storage(self, backend: Backend) -> RayProducts | None:
        if backend not in self._stored:
            self._stored[backend] = backend.rays(self._rays)
        return self._stored[backend]

    def _prepare(self, backend: Backend | None, storage: Storage | None) -> Self:
        prepared = super()._prepare(backend, storage)
        with (target := prepared._pinned or host_backend()).activate():
            prepared._storage(target)
        return prepared

    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        stored = self._storage(ops.backend)
        traced = stored.bind(ops, transpose=transpose, conjugate=False) if stored else self._by_host(ops, transpose)
        if not self._parts:
            return traced
        rest = self._parts[0]._bind(ops, transpose=transpose)

        def product(a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None) -> tuple[Vector, Scalar]:
            return rest(a, x, 1.0, traced(a, x, b, y)[0], partner)

        return product

    def _by_host(self, ops: Ops, transpose: bool) -> Product:
        host = CpuBackend().ops(ops.dtype, ops.columns)
        product, length = (
            host.backend.rays(self._rays).bind(host, transpose=transpose, conjugate=False),
            self.shape[transpose],
        )
        return ops.function(
            lambda x: ops.backend.asarray(product(1.0, host.view(x), 0.0, host.zeros(length))[0], ops.dtype), length
        )
