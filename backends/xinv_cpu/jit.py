"""How kernels are compiled.

Numba checks a cached kernel only against the file that defines it. After editing a helper that other files use, run
``make clean``.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from numba import njit

Array: TypeAlias = Any
Kernel: TypeAlias = Callable[..., Any]


def kernel(function: Kernel) -> Kernel:
    """An entry point from Python: free of the GIL, and cached on disk."""
    try:
        return njit(nogil=True, cache=True, error_model="numpy")(function)
    except RuntimeError:  # No cache folder can be written.
        return njit(nogil=True, error_model="numpy")(function)


def helper(function: Kernel) -> Kernel:
    """A function that only compiled code calls. Leaving out its Python wrapper shortens compilation."""
    return njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


def hot(function: Kernel) -> Kernel:
    """A helper that allocates nothing, and so needs none of the reference counts that threads would fight over."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False, "forceinline": True}
    return njit(error_model="numpy", **options)(function)
