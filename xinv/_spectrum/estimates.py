"""Estimates of the norm and the condition number."""

import math
from typing import Any

import numpy as np

from xinv._operators.convert import coerce
from xinv._spectrum.svds import svds


def estimate_norm(A: Any, *, rtol: float = 1e-3, seed: int = 0, device: str | None = None, like: Any = None) -> float:
    """The 2-norm of ``A``, from below.

    Parameters
    ----------
    A : matrix or operator
        Anything that `asoperator` takes.
    rtol : float, default 1e-3
        The relative accuracy.
    seed, device, like
        As for `svds`.

    Returns
    -------
    float

    Examples
    --------
    >>> import xinv
    >>> round(xinv.estimate_norm([[3, 0], [4, 0]]), 6)
    5.0
    """
    operator = coerce(A, "A")
    return 0.0 if 0 in operator.shape else float(svds(operator, 1, rtol=rtol, seed=seed, device=device, like=like).s[0])


def estimate_condition(
    A: Any,
    *,
    rtol: float = 1e-2,
    maxiter: int | None = None,
    seed: int = 0,
    device: str | None = None,
    like: Any = None,
) -> float:
    """The ratio of the largest singular value of ``A`` to the smallest, from below.

    Parameters
    ----------
    A : matrix or operator
        Anything that `asoperator` takes.
    rtol : float, default 1e-2
        The relative accuracy.
    maxiter, seed, device, like
        As for `svds`. The smallest value can take as many steps as a solve, or more.

    Returns
    -------
    float
        Infinity where ``A`` is singular to working precision.

    Warns
    -----
    ConvergenceWarning
        If the steps run out. The result is then only a lower bound.

    Examples
    --------
    >>> import xinv
    >>> round(xinv.estimate_condition(xinv.diags([1, 10, 100])), 6)
    100.0
    """
    operator, shared = coerce(A, "A"), {"rtol": rtol, "seed": seed, "device": device, "like": like}
    smallest = float(svds(operator, 1, which="smallest", maxiter=maxiter, **shared).s[0])
    largest = estimate_norm(operator, **shared)
    return largest / smallest if smallest > 4 * np.finfo(operator.dtype).eps * largest else math.inf
