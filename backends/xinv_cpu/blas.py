"""SciPy's matrix product, called from a kernel on one of our own threads."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic

from xinv_cpu.lanes import address

_lock = threading.Lock()
_users = 0
_limits: Any = None


@cache
def gemm_address(dtype: np.dtype[Any]) -> int:
    """For double precision. A kernel takes it as an argument, since one that held an address could not be cached."""
    return int(get_cython_function_address("scipy.linalg.cython_blas", "zgemm" if dtype.kind == "c" else "dgemm"))


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    gemm_address(np.dtype(float))  # Only libraries that are loaded can be found.
    return ThreadpoolController()


@contextmanager
def one_thread_each() -> Iterator[None]:
    """BLAS's own threads would fight ours for the cores, and would make the result depend on their number."""
    global _users, _limits
    with _lock:
        if not _users:
            _limits = _libraries().limit(limits=1, user_api="blas")
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.restore_original_limits()


def limit_this_thread() -> None:
    """For a new thread within `one_thread_each`. If BLAS uses OpenMP, each thread has a limit of its own."""
    _libraries().limit(limits=1)


@intrinsic
def subtract_product(typing: Any, gemm: Any, sizes: Any, left: Any, right: Any, kept: Any, target: Any) -> Any:
    """``target <- kept target - left.T @ right``, for the ``sizes`` of its rows, its columns, and the sum.

    Each matrix is a flat array, the index of its first entry, and the distance between its rows.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def by_reference(value: Any) -> Any:
            return cgutils.alloca_once_value(builder, value)

        def count(value: Any) -> Any:
            return by_reference(builder.trunc(value, ir.IntType(32)))

        def number(value: Any) -> Any:
            return by_reference(context.cast(builder, value, types.float64, target[0].dtype))

        def matrix(kind: Any, value: Any) -> list[Any]:
            array, first, distance = cgutils.unpack_tuple(builder, value)
            return [address(context, builder, kind[0], array, first), count(distance)]

        # BLAS stores by columns, and so sees the transpose of each matrix.
        rows, columns, terms = map(count, cgutils.unpack_tuple(builder, values[1]))
        letters = [by_reference(ir.IntType(8)(ord(letter))) for letter in "NT"]
        factors = [*matrix(right, values[3]), *matrix(left, values[2])]
        arguments = [*letters, columns, rows, terms, number(ir.DoubleType()(-1.0)), *factors]
        arguments += [number(values[4]), *matrix(target, values[5])]
        function = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], function.as_pointer()), arguments)

    return types.void(types.int64, types.UniTuple(types.int64, 3), left, right, types.float64, target), emit
