"""MKL's inspector-executor sparse products, where the mkl wheel is installed."""

import ctypes
from contextlib import contextmanager
from functools import cache
from importlib.metadata import PackageNotFoundError, files

import numpy as np

import xinv

_NON_TRANSPOSE, _ZERO_BASED = 10, 0


class _Description(ctypes.Structure):
    _fields_ = [("type", ctypes.c_int), ("mode", ctypes.c_int), ("diag", ctypes.c_int)]


_GENERAL = _Description(20, 40, 50)


@cache
def library():
    try:
        paths = [path.locate() for path in files("mkl") if path.name.startswith("libmkl_rt.so")]
    except PackageNotFoundError:
        return None
    mkl = ctypes.CDLL(str(paths[0]))
    mkl.MKL_Set_Num_Threads(xinv.get_num_threads())
    return mkl


def _call(name, *arguments):
    arguments = [ctypes.c_void_p(part.ctypes.data) if isinstance(part, np.ndarray) else part for part in arguments]
    if status := getattr(library(), name)(*arguments):
        raise RuntimeError(f"{name} returned {status}")


@contextmanager
def optimized_product(A):
    """A function that applies a CSR matrix to a fixed vector, after MKL's own tuning."""
    handle, x, y = ctypes.c_void_p(), np.random.default_rng(0).random(A.shape[1]), np.zeros(A.shape[0])
    pointers, columns = A.indptr.astype(np.int32), A.indices.astype(np.int32, copy=False)
    _call(
        "mkl_sparse_d_create_csr", ctypes.byref(handle), _ZERO_BASED, *A.shape, pointers, pointers[1:], columns, A.data
    )
    _call("mkl_sparse_set_mv_hint", handle, _NON_TRANSPOSE, _GENERAL, 100_000)
    _call("mkl_sparse_optimize", handle)

    def product():
        _call("mkl_sparse_d_mv", _NON_TRANSPOSE, ctypes.c_double(1), handle, _GENERAL, x, ctypes.c_double(0), y)

    product()
    np.testing.assert_allclose(y, A @ x, atol=1e-9)
    yield product
    _call("mkl_sparse_destroy", handle)
