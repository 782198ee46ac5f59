"""`svds` with SciPy's signature. Its refusals keep the words by which SciPy's callers know them."""

import hashlib
import math
import warnings
from typing import Any

import numpy as np

from xinv._core.placement import backend_of
from xinv._core.protocols import Dtype
from xinv._core.result import ConvergenceWarning
from xinv._solvers.lenient import lenient_operator
from xinv._spectrum.svds import svds as largest_or_smallest
from xinv_portable.arrays import to_numpy


def svds(
    A: Any,
    k: int = 6,
    ncv: int | None = None,
    tol: float = 0,
    which: str = "LM",
    v0: Any = None,
    maxiter: int | None = None,
    return_singular_vectors: bool | str = True,
    solver: str = "arpack",
    rng: Any = None,
    options: Any = None,
    *,
    random_state: Any = None,
) -> Any:
    """Some singular values and vectors, as `scipy.sparse.linalg.svds` gives them, by `xinv.svds`.

    Parameters
    ----------
    A : matrix or operator
        Anything that `xinv.asoperator` takes.
    k : int, default 6
        How many.
    ncv, maxiter, solver, options
        They belong to SciPy's solvers, and are only checked.
    tol : float, default 0
        For the residuals over the values. It is taken to be at least 1e-12, and at most 1e-8.
    which : {"LM", "SM"}
        The largest, or the smallest.
    v0, rng, random_state : optional
        They seed the random start.
    return_singular_vectors : {True, False, "u", "vh"}
        Which vectors to return.

    Returns
    -------
    u, s, vh : array
        With the values in ascending order. Without vectors it is s alone.

    Examples
    --------
    >>> from xinv.compat import svds
    >>> svds([[3, 0, 0], [0, -5, 0], [0, 0, 1]], 2, return_singular_vectors=False).round(6)
    array([3., 5.])
    """
    solver = str(solver).lower()
    _require(solver in ("arpack", "lobpcg", "propack"), f"solver must be one of SciPy's three, not {solver!r}")
    _require(np.dtype(_dtype_of(A)).kind in "biufc", "`A` must be of numeric data type")
    _require(math.prod(np.shape(A)) > 0, "`A` must not be empty.")
    operator = lenient_operator(A, "A")
    side = min(operator.shape)
    most = side if solver == "propack" else side - 1
    _require(int(k) == k and 0 < k <= most, f"`k` must be an integer satisfying 1 <= k <= {most}, not {k}")
    if solver == "arpack" and ncv is not None:
        _require(int(ncv) == ncv and k < ncv < side, f"`ncv` must be an integer satisfying {k} < ncv < {side}")
    _require(not tol < 0 and math.isfinite(tol), "`tol` must be a non-negative floating point value.")
    _require(str(which).upper() in ("LM", "SM"), f"`which` must be in ('LM', 'SM'), not {which!r}")
    if v0 is not None:
        v0 = np.atleast_1d(to_numpy(v0) if hasattr(v0, "device") else v0)
        _require(v0.dtype.kind in "fc", "`v0` must be of floating or complex floating data type.")
        length = operator.shape[0] if solver == "propack" else side
        _require(v0.shape == (length,), f"`v0` must have shape ({length},), not {v0.shape}")
    _require(maxiter is None or (int(maxiter) == maxiter and maxiter > 0), "`maxiter` must be a positive integer.")
    _require(
        return_singular_vectors in (True, False, "u", "vh"),
        "`return_singular_vectors` must be in (True, False, 'u', 'vh')",
    )

    end = "largest" if str(which).upper() == "LM" else "smallest"
    seed = seed_of(random_state if rng is None else rng, v0)
    found = converged(largest_or_smallest, operator, int(k), which=end, rtol=rtol_for(tol, operator.dtype), seed=seed)
    flip = backend_of(found.s).xp.flip
    s = flip(found.s, axis=0)
    if not return_singular_vectors:
        return s
    u = None if return_singular_vectors == "vh" else flip(found.U, axis=1)
    vh = None if return_singular_vectors == "u" else flip(found.Vh, axis=0)
    return u, s, vh


def _dtype_of(A: Any) -> Any:
    if isinstance(A, str):
        raise TypeError("A is text: type not understood")
    _require(len(np.shape(A)) <= 2, f"A has shape {np.shape(A)}, where we expected 2-D: an array must have ndim <= 2")
    return A.dtype if isinstance(getattr(A, "dtype", None), np.dtype) else float


def _require(condition: Any, message: str) -> None:
    if not condition:
        raise ValueError(message)


def rtol_for(tol: float, dtype: Dtype) -> float:
    """A value errs by about the square of its residual, so even the loosest gives it to rounding."""
    return 1e-6 if np.finfo(dtype).bits == 32 else min(max(tol, 1e-12), 1e-8)


def seed_of(rng: Any, v0: Any) -> int:
    """A given start makes a call repeatable, as it does in SciPy."""
    if v0 is not None:
        return int.from_bytes(hashlib.sha256(np.ascontiguousarray(v0).tobytes()).digest()[:4])
    return int(np.random.default_rng(rng).integers(2**32))


def converged(search: Any, *arguments: Any, **options: Any) -> Any:
    """The result of a search, or SciPy's own error if it has failed."""
    from scipy.sparse.linalg import ArpackNoConvergence

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        found = search(*arguments, **options)
    if not found.converged:
        worst = float(to_numpy(found.residual_norms).max())
        raise ArpackNoConvergence(
            f"No convergence: a residual norm stays at {worst:.3g}", np.zeros(0), np.zeros((0, 0))
        )
    return found
