"""The keywords that every solver takes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np

from xinv._core.checks import real_number, whole_number
from xinv._core.protocols import Dtype
from xinv._core.result import StepInfo

Callback: TypeAlias = Callable[[StepInfo], Any]

DEFAULT_MAXITER = 10_000


def default_rtol(dtype: Dtype, least_squares: bool) -> float:
    """The tolerance that the precision reaches on most problems."""
    if np.finfo(dtype).bits == 64:
        return 1e-8
    return 1e-5 if least_squares else 1e-4


@dataclass(frozen=True)
class Options:
    """When to stop, and who watches."""

    rtol: float | None
    atol: float
    maxiter: int
    fixed_count: bool
    callback: Callback | None
    progress: bool
    quiet: bool = False
    """For inner solves, whose caller deals with their status."""

    @classmethod
    def checked(cls, rtol: Any, atol: Any, maxiter: Any, callback: Any, progress: Any) -> Self:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {type(callback).__name__}")
        rtol = None if rtol is None else real_number(rtol, "rtol")
        atol = real_number(atol, "atol")
        limit = DEFAULT_MAXITER if maxiter is None else whole_number(maxiter, "maxiter")
        return cls(rtol, atol, limit, rtol == 0 and atol == 0 and maxiter is not None, callback, bool(progress))
