"""Arguments as SciPy's solvers take them, and results as they give them, for `xinv.compat`."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from xinv._core.checks import as_array, one_of, real_number, working_dtype
from xinv._core.loop import Method
from xinv._core.options import Callback, Options
from xinv._core.placement import backend_of
from xinv._core.protocols import Array, Dtype
from xinv._core.ranks import ranks_holding
from xinv._core.result import Result, Status, StepInfo, warn_caller
from xinv._operators.base import NOT_PARTITIONED, Operator
from xinv._operators.convert import coerce
from xinv._operators.foreign import LenientOperator, in_double
from xinv._operators.function import ComplexResultError
from xinv._solvers.setup import run
from xinv_portable.arrays import to_numpy

T = TypeVar("T")

BREAKDOWN = -10


def lenient_operator(value: Any, name: str, *, is_complex: bool = False) -> Operator:
    """SciPy hands complex vectors to an operator as they are, whatever it declares."""
    if hasattr(value, "matvec") and hasattr(value, "shape") and not isinstance(value, Operator):
        declared = str(getattr(value, "dtype", None))
        is_single = any(word in declared for word in ("float32", "complex64", "float16"))
        dtype = np.result_type("f" if is_single else "d", "F" if is_complex or "complex" in declared else "f")
        return LenientOperator(value, name, dtype)
    value = value.to_scipy_sparse() if hasattr(value, "to_scipy_sparse") else value
    value = in_double(value) if isinstance(getattr(value, "dtype", None), np.dtype) else value
    if not hasattr(value, "matvec") and len(getattr(value, "shape", (0, 0))) < 2:
        value = as_array(value, name).reshape((1, -1))
    if ranks_holding(operator := coerce(value, name)):
        raise TypeError(NOT_PARTITIONED)
    return operator


def in_the_right_field(solve: Callable[[bool], T], *inputs: Any) -> T:
    """Solves in complex numbers if any input has them, or if an operator's first product turns out to."""
    if not any(map(_is_complex, inputs)):
        with suppress(ComplexResultError):
            return solve(False)
    return solve(True)


def _is_complex(value: Any) -> bool:
    dtype = getattr(value, "dtype", None) or np.asarray(value).dtype
    return dtype.kind == "c" if isinstance(dtype, np.dtype) else "complex" in str(dtype)


def lenient_vector(value: Any, name: str, size: int, dtype: Dtype, like: Array | None = None) -> Array:
    """SciPy takes numbers, rows and columns too."""
    array = as_array(in_double(value) if isinstance(value, np.ndarray) else value, name)
    if math.prod(array.shape) != size or (size and max(array.shape, default=1) != size):
        raise ValueError(f"{name} must have shape ({size},), to match A, not {tuple(array.shape)}")
    home = backend_of(array if like is None else like)
    with home.activate():
        return home.xp.reshape(home.asarray(array, np.result_type(dtype, working_dtype(array.dtype, name))), (size,))


class Square(NamedTuple):
    """A checked square system."""

    A: Operator
    b: Array
    x0: Array | None
    M: Operator | None

    def options(self, rtol: Any, atol: Any, maxiter: Any, per_unknown: int, callback: Callback | None) -> Options:
        if atol is None or isinstance(atol, str) or not atol >= 0:
            raise ValueError(f"atol must be a number that is not negative, not {atol!r}")
        steps = per_unknown * self.A.shape[0] if maxiter is None else math.ceil(real_number(maxiter, "maxiter"))
        return replace(Options.checked(min(rtol, 1e100), min(atol, 1e300), steps, callback, False), quiet=True)

    def run(self, method: Method, options: Options) -> Result:
        return run(method, self.A, self.b, self.x0, self.M, 0.0, None, options)

    def has_moved(self, x: Array) -> bool:
        return bool((to_numpy(x) != (0 if self.x0 is None else to_numpy(self.x0))).any())

    def solution(self, result: Result) -> Array:
        return backend_of(self.b).asarray(result.x, working_dtype(self.b.dtype, "b"))

    def ending(self, name: str, result: Result) -> tuple[Array, int]:
        """X and SciPy's ``info``."""
        if result.converged or result.status in (Status.MAX_ITERATIONS, Status.STAGNATED):
            return self.solution(result), 0 if result.converged else max(result.iterations, 1)
        warn_caller(f"{name} broke down: {result.status.explanation}")
        return self.solution(result), BREAKDOWN


def with_square(solve: Callable[[Square], T], A: Any, b: Any, x0: Any, M: Any) -> T:
    """Check the system, and solve it."""
    if M is None and hasattr(A, "psolve"):
        M = SimpleNamespace(shape=A.shape, matvec=A.psolve, dtype=getattr(A, "dtype", None))

    def checked(is_complex: bool) -> T:
        operator = lenient_operator(A, "A", is_complex=is_complex)
        inverse = None if M is None else lenient_operator(M, "M", is_complex=is_complex)
        right, start = lenient_vector(b, "b", operator.shape[0], operator.dtype), x0
        if isinstance(x0, str):
            one_of(x0, "x0, if it is no array,", ("Mb",))
            start = right if inverse is None else inverse @ right
        if start is not None:
            dtype = working_dtype(right.dtype, "b")
            start = backend_of(right).asarray(lenient_vector(start, "x0", operator.shape[1], dtype, right), dtype)
        # A start of zeros would only cost a product.
        return solve(Square(operator, right, start if start is not None and to_numpy(start).any() else None, inverse))

    return in_the_right_field(checked, b, x0)


def showing_x(callback: Callable[[Any], Any] | None) -> Callback | None:
    """SciPy's callbacks see only x, and cannot stop a run."""

    def show(info: StepInfo) -> None:
        assert callback is not None
        callback(info.x)

    return None if callback is None else show
