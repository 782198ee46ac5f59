"""A method that has been set up for one matrix. Every answer goes through the one solve loop, which alone judges it."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xinv._choice.profile import Profile
from xinv._core.checks import peak, working_dtype
from xinv._core.loop import Method
from xinv._core.options import Options, default_rtol
from xinv._core.placement import backend_of, portable_only
from xinv._core.protocols import Array
from xinv._core.result import Result, Status, statuses_of
from xinv._operators.base import Operator
from xinv._solvers import gmres, lsqr, setup

_REFINING = gmres.method_with(10)
_REFINING_STEPS = 40
_OTHER_ROUNDING = 0.7310585786  # Any factor whose multiples round differently.


@dataclass
class Way:
    """A Krylov method on ``sign A``, which may start from a direct solve and then only refines that."""

    profile: Profile
    A: Operator
    method: Method
    M: Operator | None = None
    direct: Callable[[Array], Array] | None = None
    """It takes arrays of the profile's `home_of_factors`, and raises `LinAlgError` if it cannot be trusted."""
    sign: int = 1
    is_stable: bool = False
    """Whether its failure shows that the matrix is singular to working precision."""
    tightening: float = 1.0
    """Of the tolerance, where a small gradient would say too little of x."""

    def attempt(self, b: Array, x0: Array | None, options: Options) -> Result | None:
        """The result is in the arrays of wherever the work was done. None if the direct solve has broken down."""
        profile, dtype = self.profile, np.result_type(self.profile.dtype, _dtype(b))
        home = profile.home_of_factors if self.direct else profile.backend
        device = profile.device if home is profile.backend else None
        if profile.has_entries:
            b = home.asarray(b, dtype)
            x0 = None if x0 is None else home.asarray(x0, dtype)
        if self.direct:
            with home.activate(), np.errstate(all="ignore"):
                try:
                    x0 = home.asarray(self.direct(b), dtype)
                except np.linalg.LinAlgError:
                    return None
                x0 = x0 if np.isfinite(peak(x0)) else None
            options = replace(options, maxiter=min(options.maxiter, _REFINING_STEPS))
        if self.tightening < 1:
            rtol = default_rtol(dtype, profile.is_least_squares) if options.rtol is None else options.rtol
            options = replace(options, rtol=rtol * self.tightening)
        # With a dense or a small matrix our kernels would gain nothing, and loading them takes longer than the solve.
        is_plain = home.on_host and (profile.is_dense or (profile.is_small and self.direct is not None))
        A, b = (self.A, b) if self.sign > 0 else (-self.A, -b)
        with portable_only() if is_plain else nullcontext():
            result = setup.run(self.method, A, b, x0, self.M, profile.damp or 0.0, device, options)
            return _unless_by_chance(result, A, b, options) if self.direct and not profile.is_least_squares else result


def _dtype(array: Array) -> Any:
    return working_dtype(array.dtype, "b")


def refined(profile: Profile, A: Operator, M: Operator, direct: Callable[[Array], Array], *, is_stable: bool) -> Way:
    """For a factor of a square matrix."""
    return Way(profile, A, _REFINING, M, direct, is_stable=is_stable)


def checked(profile: Profile, A: Operator, direct: Callable[[Array], Array]) -> Way:
    """For a direct solution of least squares."""
    return Way(profile, A, lsqr.METHOD, None, direct)


def _unless_by_chance(result: Result, A: Operator, b: Array, options: Options) -> Result:
    """A singular matrix can give so huge an x that its residual is all rounding, which may happen to cancel."""
    dtype, x = _dtype(result.x), result.x
    allowed = np.maximum(max(options.rtol or 0, default_rtol(dtype, least_squares=False)) * peak(b, 0), options.atol)
    if not (np.finfo(dtype).eps * A.largest_entry() * peak(x, 0) > allowed).any() or not np.isfinite(peak(x)):
        return result
    with backend_of(x).activate(), np.errstate(all="ignore"):
        is_chance = np.atleast_1d(peak(_OTHER_ROUNDING * b - A @ (_OTHER_ROUNDING * x), 0) > 1000 * allowed)
    statuses = [
        Status.SINGULAR if by_chance and status is Status.CONVERGED else status
        for status, by_chance in zip(statuses_of(result), is_chance, strict=True)
    ]
    return with_statuses(result, statuses)


def with_statuses(result: Result, statuses: list[Status]) -> Result:
    """The same result with one for each column."""
    status = tuple(statuses) if isinstance(result.status, tuple) else statuses[0]
    return replace(result, status=status, converged=all(each is Status.CONVERGED for each in statuses))
