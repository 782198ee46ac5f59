"""Extreme eigenvalues of a Hermitian operator."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xinv._core.checks import whole_number
from xinv._core.protocols import Array
from xinv._operators.binding import workbench
from xinv._operators.convert import coerce
from xinv._spectrum import lanczos
from xinv._spectrum.docs import spectral_docstring
from xinv._spectrum.restarts import Request, Ritz, Search


class _EigenSearch(Search):
    def start(self) -> None:
        self._state = lanczos.begin(self.bench, *self.bases[0].fresh())

    def extend(self) -> tuple[float, float]:
        basis = self.bases[0]
        basis.append(self._state.v, 1.0)
        alpha, self._state = lanczos.step(self.bench, self._state, basis)
        self.norm = max(self.norm, abs(alpha), self._state.beta)
        if self._state.beta <= self.bench.eps * self.norm and basis.size < basis.length:
            self.start()
        return alpha, self._state.beta

    def decompose(self) -> Ritz:
        values, vectors = np.linalg.eigh(self.projected, "U")
        return Ritz(values, np.abs(self.spike @ vectors), (vectors,))

    def resume(self) -> None:
        self._state = self._state._replace(beta=0.0)


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """The result of `eigsh`."""

    values: Array
    vectors: Array = field(repr=False)
    residual_norms: Array
    converged: bool
    products: int


@spectral_docstring
def eigsh(
    A: Any,
    k: int,
    *,
    which: str = "largest",
    rtol: float | None = None,
    maxiter: int | None = None,
    basis_size: int | None = None,
    seed: int = 0,
    device: str | None = None,
    like: Any = None,
    progress: bool = False,
) -> Eigenpairs:
    """The largest or smallest eigenvalues of a Hermitian ``A``, with every copy of a repeated one.

    Parameters
    ----------
    A : matrix or operator
        Anything that `asoperator` takes.
    k : int
        How many, from 1 to the order of ``A``.
    which : {{"largest", "smallest"}}
        The end of the spectrum, by algebraic value and not by magnitude.
    {keywords}

    Returns
    -------
    result
        With ``values`` in ascending order, orthonormal ``vectors`` as columns, their recomputed ``residual_norms``,
        ``converged`` and ``products``. The arrays live where ``A`` does.

    Examples
    --------
    >>> import xinv
    >>> xinv.eigsh(xinv.diags([5, -9, 1, 5, 2]), 3).values.round(6)
    array([2., 5., 5.])
    """
    operator = coerce(A, "A")
    request = Request.checked(operator.shape, operator.dtype, k, which, rtol, maxiter, basis_size, progress)
    with workbench(operator, device, like, whole_number(seed, "seed"), adjoint=False) as bench:
        bench.require_hermitian()
        search = _EigenSearch(bench, request, operator.shape[0])
        finished = search.run("eigsh")
        order = np.argsort(search.locked, kind="stable")
        values, rows = search.locked[order], search.bases[0].combine(np.eye(request.k)[:, order])
        residuals = bench.residuals(rows, values, rows)
        converged = search.verify("eigsh", finished, residuals)
        return Eigenpairs(
            bench.export_values(values), bench.export(rows.T), bench.export_values(residuals), converged, bench.products
        )
