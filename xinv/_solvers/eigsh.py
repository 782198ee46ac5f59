"""Extreme eigenvalues of a Hermitian operator."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.linalg

from xinv._core.checks import whole_number
from xinv._core.options import DEFAULT_MAXITER, Options
from xinv._core.protocols import Array, CallerArray, HostArray
from xinv._core.random import stream
from xinv._core.result import Status
from xinv._core.space import Space
from xinv._operators.base import Operator
from xinv._operators.binding import BoundOperator, bound
from xinv._operators.convert import coerce
from xinv._operators.function import FunctionOperator
from xinv._operators.vetting import check_and_measure
from xinv._solvers import cg
from xinv._solvers.setup import as_preconditioner, bound_preconditioner, run_bound
from xinv._spectrum import lanczos
from xinv._spectrum.restarts import Request, Ritz, Search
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
    M: Any = None,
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
    M : matrix or operator, optional
        For the smallest values of a positive definite ``A``: a preconditioner for `cg`, such as
        `~xinv.preconditioners.multigrid`. The search then runs on the inverse, in far fewer steps.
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
    if M is not None and which != "smallest":
        raise ValueError("M serves only which='smallest'")
    with bound(operator, device, like, adjoint=False) as (A, origin):
        lanczos.require_hermitian(A)
        search = _EigenSearch(A, request, generator, A.domain)
        if M is None:
            finished = search.run("eigsh")
            order = np.argsort(search.locked, kind="stable")
            values, rows = search.locked[order], search.bases[0].combine(np.eye(request.k)[:, order])
        else:
            of_inverse = Request.checked(A.shape, A.ops.dtype, k, "largest", rtol, maxiter, basis_size, progress)
            finished, values, rows, search.steps = _by_inverse(
                A, coerce(as_preconditioner(M), "M"), of_inverse, generator
            )
            search.locked, search.norm = values, float(A.domain.numbers(A.domain.max(A.column_norms(generator)))[0])
        residuals = search.residuals(rows, values, rows)
        converged = search.verify("eigsh", finished, residuals)
        found, norms = (search.in_units(numbers, origin) for numbers in (values, residuals))
        return Eigenpairs(found, origin.asarray(rows.T, A.ops.dtype), norms, converged, A.counter.products)


def _by_inverse(
    A: BoundOperator, M: Operator, request: Request, generator: np.random.Generator
) -> tuple[bool, HostArray, Array, int]:
    """Whether the search has finished, the values, their vectors in rows, and its steps."""
    ops, space, xp = A.ops, A.domain, A.domain.xp
    if M.shape != A.shape:
        raise ValueError(f"M must have shape {A.shape}, to match A, not {M.shape}")
    precondition = bound_preconditioner(M, ops, False, check_and_measure(M, ops, "M", adjoint=False)[0])
    options = Options(max(request.rtol / 1000, space.eps), 0.0, DEFAULT_MAXITER, False, None, False)

    def solve(b: Array) -> Array:
        result = run_bound(cg.METHOD, A, b, options, precondition)
        if result.status in (Status.NOT_POSITIVE_DEFINITE, Status.INDEFINITE_PRECONDITIONER):
            raise ValueError("with M, both A and M must be positive definite; if A is singular, add a small shift")
        return result.x

    # It gets primitives of its own, as its steps call whole solves.
    backend: Any = ops.backend
    own = replace(backend, caller=None) if backend.caller else backend
    inverse = BoundOperator(
        FunctionOperator(A.shape, solve, dtype=ops.dtype), Space(own.ops(ops.dtype, 1), space.length)
    )
    search = _EigenSearch(inverse, request, generator, inverse.domain)
    finished = search.run("eigsh")
    # A small residual for the inverse is one for A only after a further solve.
    found = search.bases[0].combine(np.diag(1 / search.locked))
    basis = xp.stack([solve(xp.asarray(found[index, :], copy=True)) for index in range(request.k)], axis=1)
    gram, projected = (to_numpy(space.adjoint_of(basis) @ image) for image in (basis, A.forward(basis)))
    values, weights = scipy.linalg.eigh(projected, gram)
    return finished, values.astype(float), (basis @ space.array(weights)).T, search.steps
