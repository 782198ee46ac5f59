"""The best relaxation factor, from the spectrum of ``inv(D) A``."""

from typing import Any

import numpy as np

from xinv._core.options import DEFAULT_MAXITER, Options
from xinv._core.placement import backend_of
from xinv._core.protocols import Array, HostArray
from xinv._core.random import stream
from xinv._core.result import Status
from xinv._operators.base import Operator
from xinv._operators.binding import bound, finite_numbers
from xinv._operators.splitting import diagonal_beside
from xinv._solvers import cg
from xinv._solvers.setup import run
from xinv._spectrum.basis import Basis, total
from xinv._spectrum.ritz import ritz_values

_PROBE_RTOL = 1e-3
_ARNOLDI_STEPS = 60
_CANDIDATES = np.linspace(0.002, 1.998, 999)[:, None]


def best_omega(A: Operator, diagonal: HostArray, sweep: str | None, b: Array, device: Any) -> tuple[float, int]:
    """The factor for a kind of sweep, or for Jacobi if that is None, and the products that finding it took."""
    inverse = diagonal_beside(A, 1 / diagonal)
    if not len(diagonal):
        return 1.0, 0
    with bound(A, device, b, adjoint=False) as (bound_A, _):
        hermitian, products = bound_A.is_hermitian(), bound_A.counter.products
        # The constant part makes sure of the smooth vectors, which converge last.
        probe = backend_of(b).asarray(1 + bound_A.domain.random(stream(0, "omega"), 1)[:, 0], A.dtype)
    if hermitian and (np.sign(diagonal.real) == (sign := np.sign(diagonal[0].real))).all():
        options = Options(_PROBE_RTOL, 0.0, DEFAULT_MAXITER, False, None, False, quiet=True)
        result = run(cg.METHOD, float(sign) * A, probe, None, float(sign) * inverse, 0.0, device, options)
        products += result.products
        if result.status is not Status.NOT_POSITIVE_DEFINITE and len((ritz := ritz_values(result)).values):
            return _for_definite(ritz.values[-1], ritz.values[0] + ritz.errors[0], sweep), products
    values, spent = _arnoldi_values(inverse @ A, b, device)
    return _for_any(values, sweep), products + spent


def _for_definite(lowest: float, highest: float, sweep: str | None) -> float:
    """Young's formulas. They are exact for consistently ordered matrices, and converge for all definite ones."""
    if sweep is None:
        return float(2 / (lowest + highest))
    lowest = min(lowest, 1.0)
    if sweep == "symmetric":
        return float(max(2 / (1 + np.sqrt(2 * lowest)), 1.0))
    return float(2 / (1 + np.sqrt(lowest * (2 - lowest))))


def _for_any(values: HostArray, sweep: str | None) -> float:
    """The candidate with the least spectral radius; for SOR by Young's ``(l + w - 1)^2 = l w^2 mu^2``."""
    omega = _CANDIDATES
    if sweep is None:
        radii = np.abs(1 - omega * values)
    else:
        half = omega * (1 - values.astype(complex)) / 2
        root = np.sqrt(half**2 + 1 - omega)
        radii = np.maximum(np.abs(half + root), np.abs(half - root))
    radii = radii.max(axis=1)
    # Where no factor is expected to converge, the plain method at least fails plainly.
    return float(omega[np.argmin(radii), 0]) if radii.min() < 1 - 1e-9 else 1.0


def _arnoldi_values(operator: Operator, like: Array, device: Any) -> tuple[HostArray, int]:
    with bound(operator, device, like, adjoint=False) as (A, _):
        space, apply = A.domain, A.counted().apply
        basis = Basis(space, min(space.size, _ARNOLDI_STEPS))
        hessenberg = np.zeros((basis.capacity + 1, basis.capacity), complex)
        vector, square = basis.fresh(stream(0, "Arnoldi"))
        (norm,) = space.numbers(A.ops.sqrt(square))
        while basis.size < basis.capacity and norm > space.eps**0.5 * np.abs(hessenberg).max():
            basis.append(vector, norm)
            passes: list[Any] = []
            vector, square = basis.project_out(*apply(1 / norm, vector, 0.0, space.zeros()), taken=passes)
            (norm,) = finite_numbers(space, "A", A.ops.sqrt(square))
            hessenberg[: basis.size + 1, basis.size - 1] = *total(passes, basis.size), norm
        return np.linalg.eigvals(hessenberg[: basis.size, : basis.size]) * 2.0**A.exponent, A.counter.products
