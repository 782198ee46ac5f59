"""`cg`, `lsqr` and `lsmr` with SciPy's signatures, results and stopping rules, on xinv's kernels.

Write ``from xinv.compat import lsqr`` in place of ``from scipy.sparse.linalg import lsqr``. They take CuPy arrays too.
The manual lists the deliberate differences, under "Coming from SciPy or PyLops".
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np

from xinv._core.checks import as_array, one_of, real_number, working_dtype
from xinv._core.loop import Method
from xinv._core.options import Options
from xinv._core.placement import backend_of
from xinv._core.protocols import Array, CallerArray, Dtype
from xinv._core.ranks import ranks_holding
from xinv._core.result import Status, StepInfo, warn_caller
from xinv._core.scaling import length
from xinv._operators.base import NOT_PARTITIONED, Operator
from xinv._operators.convert import coerce, trusted
from xinv._operators.foreign import LenientOperator, in_double
from xinv._operators.function import ComplexResultError
from xinv._operators.queries import is_real_linear
from xinv._solvers import cg as _cg
from xinv._solvers import lsmr as _lsmr
from xinv._solvers import lsqr as _lsqr
from xinv._solvers.paige_saunders import Ending, Rules, iterate
from xinv._solvers.setup import run, scaled_system
from xinv_portable.arrays import to_numpy

__all__ = ["cg", "lsmr", "lsqr"]

T = TypeVar("T")

_BREAKDOWN = -10
_REASONS = (
    "the start solves the problem",
    "the residual meets atol and btol",
    "the least-squares solution meets atol",
    "the condition has passed conlim",
    "the residual is at rounding level",
    "the least-squares solution is at rounding level",
    "the condition is too large for this precision",
    "the iteration limit was reached",
)


def _operator(value: Any, name: str, *, is_complex: bool = False) -> Operator:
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


def _in_the_right_field(solve: Callable[[bool], T], *inputs: Any) -> T:
    """Solves in complex numbers if any input has them, or if an operator's first product turns out to."""
    if not any(map(_is_complex, inputs)):
        with suppress(ComplexResultError):
            return solve(False)
    return solve(True)


def _is_complex(value: Any) -> bool:
    dtype = getattr(value, "dtype", None) or np.asarray(value).dtype
    return dtype.kind == "c" if isinstance(dtype, np.dtype) else "complex" in str(dtype)


def _vector(value: Any, name: str, size: int, dtype: Dtype, like: Array | None = None) -> Array:
    """SciPy takes numbers, rows and columns too."""
    array = as_array(in_double(value) if isinstance(value, np.ndarray) else value, name)
    if math.prod(array.shape) != size or (size and max(array.shape, default=1) != size):
        raise ValueError(f"{name} must have shape ({size},), to match A, not {tuple(array.shape)}")
    home = backend_of(array if like is None else like)
    with home.activate():
        return home.xp.reshape(home.asarray(array, np.result_type(dtype, working_dtype(array.dtype, name))), (size,))


def _least_squares(method: Method, A: Any, b: Any, damp: Any, x0: Any, limits: tuple[Any, ...], show: bool) -> Ending:
    def solve(is_complex: bool) -> Ending:
        operator = trusted(_operator(A, "A", is_complex=is_complex))
        default = 2 * operator.shape[1] if method is _lsqr.METHOD else min(operator.shape)
        ending = _iterated(
            method, operator, b, damp, x0, (*limits[:3], default if limits[3] is None else limits[3]), show
        )
        xp = backend_of(ending.x).xp
        has_real_model = is_real_linear(operator) and not xp.any(xp.imag(ending.x) != 0)
        return ending._replace(x=xp.asarray(xp.real(ending.x), copy=True)) if has_real_model else ending

    return _in_the_right_field(solve, b, x0)


def _iterated(method: Method, A: Operator, b: Any, damp: Any, x0: Any, limits: tuple[Any, ...], show: bool) -> Ending:
    b = right = _vector(b, "b", A.shape[0], np.dtype(float))
    atol, btol, conlim, maxiter = limits
    limit = math.ceil(real_number(maxiter, "the iteration limit"))
    rules = Rules(real_number(atol, "atol"), real_number(btol, "btol"), float(conlim), limit, length(to_numpy(b)))
    if x0 is not None and (rules.b_norm or method is _lsqr.METHOD):
        x0 = _vector(x0, "x0", A.shape[1], np.dtype(float), b)
        right = b - A @ x0
    else:
        x0 = None
    # SciPy's LSMR takes the norm of x, and its LSQR that of x - x0.
    origin = x0 if method is _lsmr.METHOD else None
    with scaled_system(method, A, right, None, None, damp, None) as (system, _), np.errstate(all="ignore"):
        ending = iterate(method, system, rules, origin)
    if show:
        print(f"{method.name} on {A.shape[0]} x {A.shape[1]}, after {ending.steps} steps: {_REASONS[ending.reason]}.")
        print(f"|r| = {ending.residual:.3e}, |A'r| = {ending.normal:.3e}, |x| = {ending.x_norm:.3e}")
    return ending if x0 is origin else ending._replace(x=x0 + ending.x)


def lsqr(
    A: Any,
    b: Any,
    damp: float = 0.0,
    atol: float = 1e-6,
    btol: float = 1e-6,
    conlim: float = 1e8,
    iter_lim: int | None = None,
    show: bool = False,
    calc_var: bool = False,
    x0: Any = None,
) -> tuple[Any, ...]:
    """Minimise ``|A x - b|^2 + damp^2 |x - x0|^2``, as `scipy.sparse.linalg.lsqr` does.

    Parameters
    ----------
    A : matrix or operator
        Anything that `xinv.asoperator` takes.
    b : array of shape (m,)
        The right-hand side.
    damp : float, default 0
        The weight of ``|x - x0|``.
    atol, btol : float, default 1e-6
        Stop at ``|r| <= btol |b| + atol |A| |x|`` or ``|A'r| <= atol |A| |r|``, with an estimate of Frobenius's norm.
    conlim : float, default 1e8
        Stop when the estimate of the condition passes this.
    show : bool, default False
        Print how the run ended.
    x0 : array of shape (n,), optional
        The start, and under damping the model that x is drawn towards.
    iter_lim : int, default 2 n
        The most steps.
    calc_var : bool, default False
        If true, it warns and returns NaN for ``var``, since LSQR's estimate is far too small. Use `xinv.posterior_std`.

    Returns
    -------
    tuple
        SciPy's ``x, istop, itn, r1norm, r2norm, anorm, acond, arnorm, xnorm, var``.

    Examples
    --------
    >>> from xinv.compat import lsqr
    >>> x, istop, itn, *_ = lsqr([[1, 0], [1, 1], [0, 1]], [1, 0, -1])
    >>> x.round(6), istop, itn
    (array([ 1., -1.]), 1, 1)
    """
    if calc_var:
        warn_caller(
            "calc_var=True gives NaN: LSQR's own variances can be many times too small; "
            "use xinv.posterior_std(xinv.invert(A, b, sigma=1, damp=damp))",
            UserWarning,
        )
    ending = _least_squares(_lsqr.METHOD, A, b, damp, x0, (atol, btol, conlim, iter_lim), show)
    x, reason, steps, residual, normal, norm, condition, size = ending
    undamped = np.sqrt(max(residual - damp * size, 0.0)) * np.sqrt(residual + damp * size) if damp else residual
    var = backend_of(x).asarray(np.full(x.shape[0], np.nan if calc_var else 0.0), np.dtype(float))
    return x, reason, steps, undamped, residual, norm, condition, normal, size, var


def lsmr(
    A: Any,
    b: Any,
    damp: float = 0.0,
    atol: float = 1e-6,
    btol: float = 1e-6,
    conlim: float = 1e8,
    maxiter: int | None = None,
    show: bool = False,
    x0: Any = None,
) -> tuple[Any, ...]:
    """Minimise ``|A x - b|^2 + damp^2 |x - x0|^2``, as `scipy.sparse.linalg.lsmr` does.

    Parameters
    ----------
    A : matrix or operator
        Anything that `xinv.asoperator` takes.
    b : array of shape (m,)
        The right-hand side.
    damp : float, default 0
        The weight of ``|x - x0|``.
    atol, btol : float, default 1e-6
        Stop at ``|r| <= btol |b| + atol |A| |x|`` or ``|A'r| <= atol |A| |r|``, with an estimate of Frobenius's norm.
    conlim : float, default 1e8
        Stop when the estimate of the condition passes this.
    show : bool, default False
        Print how the run ended.
    x0 : array of shape (n,), optional
        The start, and under damping the model that x is drawn towards.
    maxiter : int, default min(m, n)
        The most steps.

    Returns
    -------
    tuple
        SciPy's ``x, istop, itn, normr, normar, norma, conda, normx``.

    Examples
    --------
    >>> from xinv.compat import lsmr
    >>> lsmr([[1, 0], [1, 1], [0, 1]], [1, 0, -1])[0].round(6)
    array([ 1., -1.])
    """
    ending = _least_squares(_lsmr.METHOD, A, b, damp, x0, (atol, btol, conlim, maxiter), show)
    return tuple(ending._replace(condition=ending.condition or 1.0))


def cg(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[CallerArray], Any] | None = None,
) -> tuple[CallerArray, int]:
    """Solve ``A x = b`` for a Hermitian definite ``A``, as `scipy.sparse.linalg.cg` does.

    Parameters
    ----------
    A : matrix or operator
        Anything that `xinv.asoperator` takes.
    b : array of shape (n,)
        The right-hand side.
    x0 : array of shape (n,) or "Mb", optional
        The start.
    rtol, atol : float
        Stop at ``|b - A x| <= max(rtol |b|, atol)``.
    maxiter : int, default 10 n
        The most steps.
    M : matrix or operator, optional
        A preconditioner.
    callback : callable, optional
        Called with x after each step.

    Returns
    -------
    x : array
    info : int
        0 if the recomputed residual meets the tolerance, -10 if ``A`` or ``M`` is not Hermitian and definite, and
        otherwise the steps taken.

    Examples
    --------
    >>> from xinv.compat import cg
    >>> x, info = cg([[4, 1], [1, 3]], [6, 7])
    >>> x.round(6), info
    (array([1., 2.]), 0)
    """
    if atol is None or isinstance(atol, str) or not atol >= 0:
        raise ValueError(f"atol must be a number that is not negative, not {atol!r}")
    if M is None and hasattr(A, "psolve"):
        M = SimpleNamespace(shape=A.shape, matvec=A.psolve, dtype=getattr(A, "dtype", None))

    def solve(is_complex: bool) -> tuple[CallerArray, int]:
        preconditioner = None if M is None else _operator(M, "M", is_complex=is_complex)
        return _cg_solution(
            _operator(A, "A", is_complex=is_complex), b, x0, rtol, atol, maxiter, preconditioner, callback
        )

    return _in_the_right_field(solve, b, x0)


def _cg_solution(
    A: Operator, b: Any, x0: Any, rtol: float, atol: float, maxiter: Any, M: Operator | None, callback: Any
) -> tuple[CallerArray, int]:
    b = _vector(b, "b", A.shape[0], A.dtype)
    dtype, home = working_dtype(b.dtype, "b"), backend_of(b)
    if isinstance(x0, str):
        one_of(x0, "x0, if it is no array,", ("Mb",))
        x0 = b if M is None else M @ b
    start = None if x0 is None else home.asarray(_vector(x0, "x0", A.shape[1], dtype, b), dtype)
    if start is not None and not to_numpy(start).any():
        start = None  # This saves a product.

    def watch(info: StepInfo) -> None:
        # A first step that found the wrong sign has not moved, and is taken again.
        if callback and (info.iteration > 1 or (to_numpy(info.x) != (0 if start is None else to_numpy(start))).any()):
            callback(info.x)

    steps = 10 * A.shape[0] if maxiter is None else math.ceil(real_number(maxiter, "maxiter"))
    options = Options.checked(min(rtol, 1e100), min(atol, 1e300), steps, watch if callback else None, False)
    options = replace(options, quiet=True)
    result = run(_cg.METHOD, A, b, start, M, 0.0, None, options)
    # SciPy's CG also solves with a negative definite A, or M, as a Laplacian is.
    if M is not None and result.status is Status.INDEFINITE_PRECONDITIONER and result.iterations == 1:
        result = run(_cg.METHOD, A, b, start, M := -M, 0.0, None, options)
    if result.status is Status.NOT_POSITIVE_DEFINITE and result.iterations == 1:
        result = run(_cg.METHOD, -A, -b, start, M, 0.0, None, options)
    x = home.asarray(result.x, dtype)
    if result.converged:
        return x, 0
    if result.status in (Status.MAX_ITERATIONS, Status.STAGNATED):
        return x, max(result.iterations, 1)
    warn_caller(f"cg broke down: {Status(str(result.status)).explanation}")
    return x, _BREAKDOWN
