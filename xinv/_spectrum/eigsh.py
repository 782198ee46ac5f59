"""Extreme eigenvalues of a Hermitian operator."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xinv._core.checks import whole_number
from xinv._core.protocols import CallerArray, HostArray
from xinv._core.random import stream
from xinv._operators.binding import bound
from xinv._operators.convert import coerce
from xinv._spectrum import lanczos
from xinv._spectrum.restarts import Request, Ritz, Search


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


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """The result of `eigsh`."""

    values: CallerArray
    vectors: CallerArray = field(repr=False)
    residual_norms: CallerArray
    converged: bool
    products: int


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
    which : {"largest", "smallest"}
        The end of the spectrum, by algebraic value and not by magnitude.
    rtol : float, optional
        Each residual norm is brought below this share of its value, or to rounding level. By default it is 1e-8 in
        double precision and 1e-5 in single. A well separated value has about the square of this error.
    maxiter : int, optional
        The most Lanczos steps in all: by default 10,000, or ``100 k`` if that is more.
    basis_size : int, optional
        The most vectors kept, at least ``2 k + 2``. By default it is ``2 k + 40``. For the smallest values it is
        ``2 k + 100``, or up to 400 where the vectors are short.
    seed : int, default 0
        Seeds the start vectors.
    device : {"cpu", "cuda", "auto"}, optional
        Where to run. By default that is where ``A`` lives.
    like : array, optional
        For a `FunctionOperator`: an array of the library that its functions expect.
    progress : bool, default False
        Show a progress counter.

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
    generator = stream(whole_number(seed, "seed"), "eigsh")
    with bound(operator, device, like, adjoint=False) as (A, origin):
        lanczos.require_hermitian(A)
        search = _EigenSearch(A, request, generator, A.domain)
        finished = search.run("eigsh")
        order = np.argsort(search.locked, kind="stable")
        values, rows = search.locked[order], search.bases[0].combine(np.eye(request.k)[:, order])
        residuals = search.residuals(rows, values, rows)
        converged = search.verify("eigsh", finished, residuals)
        found, norms = (search.in_units(numbers, origin) for numbers in (values, residuals))
        return Eigenpairs(found, origin.asarray(rows.T, A.ops.dtype), norms, converged, A.counter.products)
