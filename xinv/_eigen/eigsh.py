"""A few eigenvalues of a Hermitian operator, with their vectors."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xinv._core.checks import real_number, whole_number
from xinv._core.placement import choose_backend
from xinv._core.protocols import CallerArray
from xinv._core.random import stream
from xinv._core.ranks import ranks_holding
from xinv._eigen import routes
from xinv._eigen.pencil import NOT_DEFINITE, Checked, Found, Pencil
from xinv._operators import vetting
from xinv._operators.base import NOT_PARTITIONED, Operator
from xinv._operators.binding import BoundOperator
from xinv._operators.convert import coerce
from xinv._solvers.setup import as_preconditioner
from xinv._spectrum import lanczos
from xinv._spectrum.restarts import Request, warn_of_failure

Attempts = Callable[[Pencil, BoundOperator | None], Iterable[Found | None]]


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """The result of `eigsh`."""

    values: CallerArray
    vectors: CallerArray = field(repr=False)
    residual_norms: CallerArray
    converged: bool
    products: int
    method: str


def eigsh(
    A: Any,
    k: int,
    *,
    which: str | None = None,
    near: float | None = None,
    mass: Any = None,
    preconditioner: Any = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    basis_size: int | None = None,
    seed: int = 0,
    device: str | None = None,
    like: Any = None,
    progress: bool = False,
) -> Eigenpairs:
    """A few solutions of ``A x = value * mass x`` for a Hermitian ``A``, with every copy of a repeated value.

    For the smallest or the nearest values it factorises where that is cheap, and then counts that none was missed.
    Otherwise it takes a block method, under multigrid or your preconditioner. ``A`` may be singular or indefinite.

    Parameters
    ----------
    A : matrix or operator
        Anything that `asoperator` takes.
    k : int
        How many, from 1 to the order of ``A``.
    which : {"largest", "smallest"}
        The end of the spectrum, by algebraic value and not by magnitude. By default it is the largest.
    near : float, optional
        Instead of `which`: find the values that are nearest to this.
    mass : matrix or operator, optional
        Hermitian and positive definite, such as a structure's mass matrix. For the smallest or the nearest values of a
        matrix that can be factorised, it may be semi-definite. By default it is the identity.
    preconditioner : matrix or operator, optional
        Roughly the inverse of ``A``, or of ``A - near * mass``. It serves the smallest or the nearest values, where a
        factor would be dear or ``A`` has no entries.
    rtol : float, optional
        Each residual norm is brought below this share of its value, or to rounding level. By default it is 1e-8 in
        double precision and 1e-5 in single. A well separated value has about the square of this error.
    maxiter : int, optional
        The most steps of any one method: by default 10,000, or ``100 k`` if that is more.
    basis_size : int, optional
        The most vectors that Lanczos keeps, at least ``2 k + 2``. By default it is ``2 k + 40``. For the smallest or
        the nearest values it is ``2 k + 100``, or up to 400 where the vectors are short.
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
        With ``values`` in ascending order, ``vectors`` as columns, orthonormal in the mass, their recomputed
        ``residual_norms``, ``converged``, ``products`` and the ``method``. The arrays live where ``A`` does.

    Examples
    --------
    >>> import xinv
    >>> xinv.eigsh(xinv.diags([5, -9, 1, 5, 2]), 3).values.round(6)
    array([2., 5., 5.])
    >>> xinv.eigsh([[2, -1], [-1, 2]], 1, near=0.4, mass=[[2, 0], [0, 2]]).values.round(6)
    array([0.5])
    """
    operators = {"A": coerce(A, "A")}
    if mass is not None:
        operators["mass"] = coerce(mass, "mass")
    if near is not None:
        if which is not None:
            raise ValueError("give which or near, not both")
        near = real_number(near, "near", least=-math.inf)
    which = which or ("largest" if near is None else "smallest")
    dtype = np.result_type(*(operator.dtype for operator in operators.values()))
    request = Request.checked(operators["A"].shape, dtype, k, which, rtol, maxiter, basis_size, progress)
    if preconditioner is not None:
        if request.sign > 0:
            raise ValueError("preconditioner serves only which='smallest' and near")
        operators["preconditioner"] = coerce(as_preconditioner(preconditioner), "preconditioner")
    return eigenpairs(operators, request, near, whole_number(seed, "seed"), device, like, routes.attempts)


def eigenpairs(
    operators: dict[str, Operator],
    request: Request,
    near: float | None,
    seed: int,
    device: Any,
    like: Any,
    attempts: Attempts,
) -> Eigenpairs:
    """`eigsh` with checked arguments. ``operators`` has A, and any mass and preconditioner, under those names."""
    _check_shapes(operators)
    dtype = np.result_type(operators["A"].dtype, operators.get("mass", operators["A"]).dtype)
    if operators.get("preconditioner", operators["A"]).dtype.kind == "c" and dtype.kind != "c":
        raise TypeError("preconditioner must be real, as A is")
    origin = vetting.home_of(operators["A"], like)
    homes = [home for name, operator in operators.items() for home in vetting.residences(operator, name)]
    backend = choose_backend(device, ("the given vector", origin), homes)
    # Beside a mass, the largest values are found as the smallest of minus A.
    sign = -1 if request.sign > 0 and "mass" in operators else 1
    if sign < 0:
        operators = operators | {"A": -operators["A"]}
        request = replace(request, sign=-1)

    with backend.activate(), np.errstate(all="ignore"):
        ops = backend.ops(dtype, 1)
        bound = {name: BoundOperator.checked(each, ops, name, adjoint=False) for name, each in operators.items()}
        A = bound["A"]
        M = bound.get("mass")
        lanczos.require_hermitian(A)
        if M is not None:
            _check_mass(M)
        of_mass = M.exponent if M else 0
        near = near and math.ldexp(near, of_mass - A.exponent)
        pencil = Pencil(A, M, request, stream(seed, "eigsh"), near)
        found, residuals, is_converged = _first_to_pass(pencil, attempts(pencil, bound.get("preconditioner")))

        length = 2.0 ** (-of_mass / 2)
        residuals = length * np.ldexp(residuals, A.exponent)
        if not is_converged:
            warn_of_failure("eigsh", found.steps, found.is_finished, residuals.max())
        vectors = length * found.vectors
        return Eigenpairs(
            values=origin.asarray(np.ldexp(sign * found.values[::sign], A.exponent - of_mass), A.domain.real),
            vectors=origin.asarray(vectors if sign > 0 else A.domain.xp.flip(vectors, axis=1), dtype),
            residual_norms=origin.asarray(residuals[::sign].copy(), A.domain.real),
            converged=is_converged,
            products=A.counter.products,
            method=found.method,
        )


def _check_shapes(operators: dict[str, Operator]) -> None:
    shape = operators["A"].shape
    for name, operator in operators.items():
        if ranks_holding(operator):
            raise TypeError(NOT_PARTITIONED)
        if operator.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, to match A, not {operator.shape}")


def _check_mass(M: BoundOperator) -> None:
    if not M.is_hermitian():
        raise ValueError("mass must be symmetric (Hermitian)")
    if M.has_entries and M.local.has_entries_on_host():
        diagonal = M.local.entries().diagonal().real
        if diagonal.min() < 0 or not diagonal.any():
            raise ValueError(
                f"{NOT_DEFINITE}, but mass[{diagonal.argmin()}, {diagonal.argmin()}] is {diagonal.min():g}"
            )


def _first_to_pass(pencil: Pencil, attempts: Iterable[Found | None]) -> Checked:
    """If none passes, the one with the least residuals."""
    failures = []
    for found in filter(None, attempts):
        checked = pencil.checked(found)
        if checked.is_converged:
            return checked
        failures.append(checked)
    return min(failures, key=lambda checked: np.nan_to_num(checked.residuals.max(), nan=np.inf))
