"""A partitioned matrix as an ordinary operator, for the methods that hold whole vectors of data."""

from typing import Any

import numpy as np

from xinv._core.checks import as_array
from xinv._core.protocols import HostArray, Ops, Product
from xinv._core.ranks import Ranks
from xinv._operators.base import Operator
from xinv._operators.dense import diags
from xinv._operators.partitioned import RowPartitioned, through_host
from xinv_portable.backend import to_numpy


class Gathered(Operator):
    """All the ranks' rows as one ordinary operator. Every rank then holds whole data vectors, but only its own rows."""

    _matrix_free = True

    def __init__(self, partitioned: RowPartitioned) -> None:
        super().__init__((sum(partitioned.counts), partitioned.shape[1]), partitioned.dtype, partitioned._parts[0])
        self._partitioned, self.ranks, self.mine = partitioned, partitioned._ranks, partitioned._mine
        self._vetted = False

    def join(self, values: Any, name: str) -> HostArray:
        """The whole of something that has an entry for each row."""
        count = self._partitioned.shape[0]
        values = to_numpy(as_array(values, name)) if hasattr(values, "__dlpack__") else np.asarray(values)
        if values.shape[:1] != (count,):
            raise ValueError(
                f"{name} must have an entry for each of this rank's {count} rows, not shape {values.shape}"
            )
        parts = self.ranks.each(values)
        return np.concatenate([part for part in parts if len(part)] or parts)

    def gram(self, weights: HostArray) -> Operator:
        """``A'A`` with each row weighted. It takes one sum over the ranks, and no whole vector of data."""
        local = diags(weights[self.mine]) @ self._parts[0]
        gram = _SumOverRanks(local.H @ local, self.ranks)
        gram.dtype = np.result_type(self.dtype, weights)
        return gram

    def _vet(self, ops: Ops, name: str, *, forward: bool, adjoint: bool) -> int:
        tested = 0 if self._vetted else self._partitioned._vet(ops, name, forward=True, adjoint=True)
        self._vetted = True
        return tested

    def _measure(self, ops: Ops, name: str) -> tuple[float, int]:
        if self._magnitude is None:
            self._magnitude, probes = self._partitioned._measure(ops, name)
            return self._magnitude, probes
        return self._magnitude, 0

    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        if transpose:
            total = _SumOverRanks(self._parts[0], self.ranks)._bind(ops, transpose=True, conjugate=conjugate)
            bounds = [self.mine.start, self.mine.stop]
            return lambda a, x, b, y, partner=None: total(a, ops.split(x, bounds)[0], b, y, partner)
        local, counts = self._parts[0]._bind(ops, conjugate=conjugate), self._partitioned.counts
        rows = ops.zeros(counts[self.ranks.rank])
        whole = through_host(ops, lambda values: self.ranks.join(values, counts), self.shape[0])
        return lambda a, x, b, y, partner=None: whole(a, local(1.0, x, 0.0, rows)[0], b, y, partner)


class _SumOverRanks(Operator):
    """The sum of an operator that each rank has of its own."""

    _matrix_free = True

    def __init__(self, local: Operator, ranks: Ranks) -> None:
        super().__init__(local.shape, local.dtype, local)
        self._holders = ranks

    def _vet(self, ops: Ops, name: str, *, forward: bool, adjoint: bool) -> int:
        return 0  # The rows were vetted together, and an empty rank could not take part now.

    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        length = self.shape[transpose]
        local = self._parts[0]._bind(ops, transpose=transpose, conjugate=conjugate)
        part, total = ops.zeros(length), through_host(ops, self._holders.sum, length)
        return lambda a, x, b, y, partner=None: total(a, local(1.0, x, 0.0, part)[0], b, y, partner)
