"""The methods that need nothing but products: Lanczos, and for a small or a dense matrix its whole spectrum."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import array_api_compat as compat
import numpy as np

from xinv._core.protocols import Array, HostArray
from xinv._core.space import Space
from xinv._eigen.pencil import Found, Pencil
from xinv._factors.inverse import inverse_of_cholesky_factor
from xinv._operators.binding import BoundOperator
from xinv._operators.function import FunctionOperator
from xinv._spectrum import lanczos
from xinv._spectrum.restarts import Ritz, Search
from xinv_portable.arrays import to_numpy


class _EigenSearch(Search):
    def start(self) -> None:
        self._state = lanczos.begin(self.A, *self.bases[0].fresh(self.generator))

    def extend(self, count: int) -> HostArray:
        basis, before = self.bases[0], self.bases[0].size
        entries, self._state = lanczos.advance(self.A, self._state, count, basis, reorthogonalize=True)
        for taken, (alpha, beta) in enumerate(entries, 1):
            self.norm = max(self.norm, abs(alpha), beta)
            if beta <= self.eps * self.norm and before + taken < basis.space.size:
                basis.truncate(before + taken)
                self.start()
                entries[taken - 1, 1] = 0.0
                return entries[:taken]
        return entries

    def decompose(self) -> Ritz:
        values, vectors = np.linalg.eigh(self.projected, "U")
        return Ritz(values, np.abs(self.spike @ vectors), (vectors,))

    def resume(self) -> None:
        self._state = self._state._replace(beta=0.0)


def by_lanczos(pencil: Pencil) -> Found:
    """For an end of the spectrum, without a mass."""
    search = _EigenSearch(pencil.A, pencil.request, pencil.generator, pencil.A.domain)
    is_finished = search.run("eigsh")
    order = np.argsort(search.locked, kind="stable")
    rows = search.bases[0].combine(np.eye(len(order))[:, order])
    norm = search.norm if pencil.request.sign > 0 else 0.0
    return Found(search.locked[order], rows.T, is_finished, search.steps, "lanczos", norm)


def by_whole_spectrum(pencil: Pencil) -> Found | None:
    """None if the mass is singular."""
    space = pencil.A.domain
    xp = space.xp
    matrix = pencil.A.dense()
    inverse = None
    if pencil.M is not None:
        inverse = inverse_of_cholesky_factor(xp, pencil.M.dense())
        if inverse is None:
            return None
        matrix = inverse @ matrix @ space.adjoint_of(inverse)
    values, vectors = xp.linalg.eigh(matrix)
    values = to_numpy(values).astype(float)
    places = pencil.wanted(values)
    vectors = xp.take(vectors, xp.asarray(places, device=compat.device(vectors)), axis=1)
    return Found(values[places], vectors if inverse is None else space.adjoint_of(inverse) @ vectors, True, 0, "dense")


def derived(A: BoundOperator, product: Callable[[Array], Array]) -> BoundOperator:
    """A Hermitian operator that is made of A's products. It gets primitives of its own, since it calls A's."""
    backend: Any = A.ops.backend
    own = replace(backend, caller=None) if backend.caller else backend
    operator = FunctionOperator(A.shape, product, dtype=A.ops.dtype)
    return BoundOperator(operator, Space(own.ops(A.ops.dtype, 1), A.shape[0]))
