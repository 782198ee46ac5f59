"""SciPy's iterative solvers, `svds` and `eigsh`, with its signatures, results and stopping rules, on xinv's kernels.

Write ``from xinv.compat import lsqr`` in place of ``from scipy.sparse.linalg import lsqr``. They take CuPy arrays too.
The manual lists the deliberate differences, under "Coming from SciPy or PyLops".
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from xinv._core.checks import one_of, real_number, whole_number
from xinv._core.loop import Method
from xinv._core.placement import backend_of
from xinv._core.protocols import CallerArray
from xinv._core.result import Status, StepInfo, warn_caller
from xinv._core.scaling import length
from xinv._core.stopping import RENEWED
from xinv._eigen.scipy_eigsh import eigsh
from xinv._eigen.scipy_svds import svds
from xinv._operators.algebra import Identity
from xinv._operators.base import Operator
from xinv._operators.binding import bound
from xinv._operators.convert import trusted
from xinv._operators.function import FunctionOperator
from xinv._solvers import bicgstab as _bicgstab
from xinv._solvers import cg as _cg
from xinv._solvers import gmres as _gmres
from xinv._solvers import lsmr as _lsmr
from xinv._solvers import lsqr as _lsqr
from xinv._solvers import minres as _minres
from xinv._solvers.lenient import (
    BREAKDOWN,
    Square,
    in_the_right_field,
    lenient_operator,
    lenient_vector,
    showing_x,
    with_square,
)
from xinv._solvers.paige_saunders import Ending, Rules, iterate
from xinv._solvers.setup import scaled_system
from xinv_portable.arrays import any_of, to_numpy

__all__ = ["bicgstab", "cg", "eigsh", "gmres", "lsmr", "lsqr", "minres", "svds"]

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


def _least_squares(method: Method, A: Any, b: Any, damp: Any, x0: Any, limits: tuple[Any, ...], show: bool) -> Ending:
    def solve(is_complex: bool) -> Ending:
        operator = trusted(lenient_operator(A, "A", is_complex=is_complex))
        default = 2 * operator.shape[1] if method is _lsqr.METHOD else min(operator.shape)
        ending = _iterated(
            method, operator, b, damp, x0, (*limits[:3], default if limits[3] is None else limits[3]), show
        )
        xp = backend_of(ending.x).xp
        has_real_model = operator.is_real_linear() and not any_of(xp.imag(ending.x) != 0)
        return ending._replace(x=xp.asarray(xp.real(ending.x), copy=True)) if has_real_model else ending

    return in_the_right_field(solve, b, x0)


def _iterated(method: Method, A: Operator, b: Any, damp: Any, x0: Any, limits: tuple[Any, ...], show: bool) -> Ending:
    b = right = lenient_vector(b, "b", A.shape[0], np.dtype(float))
    atol, btol, conlim, maxiter = limits
    limit = math.ceil(real_number(maxiter, "the iteration limit"))
    rules = Rules(real_number(atol, "atol"), real_number(btol, "btol"), float(conlim), limit, length(to_numpy(b)))
    if x0 is not None and (rules.b_norm or method is _lsqr.METHOD):
        x0 = lenient_vector(x0, "x0", A.shape[1], np.dtype(float), b)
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

    def solve(system: Square) -> tuple[CallerArray, int]:
        def watch(info: StepInfo) -> None:
            # A first step that found the wrong sign has not moved, and is taken again.
            if callback and (info.iteration > 1 or system.has_moved(info.x)):
                callback(info.x)

        options = system.options(rtol, atol, maxiter, 10, watch if callback else None)
        result = system.run(_cg.METHOD, options)
        # SciPy's CG also solves with a negative definite A, or M, as a Laplacian is.
        if system.M is not None and result.status is Status.INDEFINITE_PRECONDITIONER and result.iterations == 1:
            result = (system := system._replace(M=-system.M)).run(_cg.METHOD, options)
        if result.status is Status.NOT_POSITIVE_DEFINITE and result.iterations == 1:
            result = system._replace(A=-system.A, b=-system.b).run(_cg.METHOD, options)
        return system.ending("cg", result)

    return with_square(solve, A, b, x0, M)


def minres(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-5,
    shift: float = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[CallerArray], Any] | None = None,
    show: bool = False,
    check: bool = False,
) -> tuple[CallerArray, int]:
    """Solve ``(A - shift I) x = b`` for a Hermitian ``A``, as `scipy.sparse.linalg.minres` does.

    Parameters
    ----------
    A, b, x0, M, callback
        As for `cg`.
    rtol : float, default 1e-5
        Stop at ``|b - A x| <= rtol |b|``, which is stricter than SciPy's rule.
    shift : float, default 0
        What to subtract from the diagonal.
    maxiter : int, default 5 n
        The most steps.
    show : bool, default False
        Print how the run ended.
    check : bool, default False
        First raise `ValueError` if ``A`` or ``M`` is not Hermitian.

    Returns
    -------
    x : array
        If ``A`` is singular and ``b`` is out of its range, the least-squares solution.
    info : int
        As for `cg`.

    Examples
    --------
    >>> from xinv.compat import minres
    >>> minres([[0, 1], [1, 3]], [2, 7])[0].round(6)
    array([1., 2.])
    """

    def solve(system: Square) -> tuple[CallerArray, int]:
        if offset := real_number(shift, "shift", least=-math.inf):
            system = system._replace(A=system.A - offset * Identity(system.A.shape[0]))
        for name, operator in (("matrix", system.A), ("preconditioner", system.M)) if check else ():
            with bound(operator or Identity(1), None, system.b, adjoint=False) as (found, _):
                if not found.is_hermitian():
                    raise ValueError(f"non-symmetric {name}")
        options = system.options(rtol, 0.0, maxiter, 5, showing_x(callback))
        result = system.run(_minres.METHOD, options)
        if result.status is Status.INDEFINITE_PRECONDITIONER:
            raise ValueError("indefinite preconditioner")
        if result.status is Status.SINGULAR:
            own_adjoint = FunctionOperator(system.A.shape, system.A.matvec, system.A.matvec, system.A.dtype)
            result = system._replace(A=trusted(own_adjoint), M=None).run(_lsqr.METHOD, options)
        if show:
            print(
                f"minres on {system.A.shape[0]} unknowns, after {result.iterations} steps: {result.status.explanation}."
            )
        return system.ending("minres", result)

    return with_square(solve, A, b, x0, M)


def gmres(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    restart: int | None = None,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[Any], Any] | None = None,
    callback_type: str | None = None,
) -> tuple[CallerArray, int]:
    """Solve ``A x = b`` for any square ``A``, as `scipy.sparse.linalg.gmres` does.

    Parameters
    ----------
    A, b, x0, rtol, atol
        As for `cg`.
    restart : int, default 20
        The steps in a cycle.
    maxiter : int, default 10 n
        The most cycles, or with a "legacy" callback, the most steps.
    M : matrix or operator, optional
        A preconditioner. It is applied on the right, so that the true residual is minimised.
    callback : callable, optional
        Called as `callback_type` says.
    callback_type : {"x", "pr_norm", "legacy"}, optional
        With x after each cycle, or after each step with the relative residual, times ``|M b| / |b|``.

    Returns
    -------
    x : array
    info : int
        0 if the recomputed residual meets the tolerance, and otherwise `maxiter`.

    Examples
    --------
    >>> from xinv.compat import gmres
    >>> gmres([[0, 1], [2, 3]], [2, 8])[0].round(6)
    array([1., 2.])
    """
    if callback is not None and callback_type is None:
        warn_caller("gmres called without specifying `callback_type`; as in SciPy, it is 'legacy'", DeprecationWarning)
    kind = one_of(callback_type or "legacy", "callback_type", ("x", "pr_norm", "legacy"))

    def solve(system: Square) -> tuple[CallerArray, int]:
        size, b_norm = system.A.shape[0], length(to_numpy(system.b))
        cycle = max(min(20 if restart is None else whole_number(restart, "restart", least=1), size), 1)
        gain = length(to_numpy(system.M @ system.b)) / b_norm if callback and system.M and b_norm else 1.0

        def watch(info: StepInfo) -> None:
            if callback and (kind != "x" or not info.iteration % cycle):
                callback(info.x if kind == "x" else np.float64(gain * info.residual_norm / b_norm))

        options = system.options(rtol, atol, maxiter, 10, watch if callback else None)
        steps = options.maxiter * (1 if callback and kind == "legacy" else cycle)
        result = system.run(_gmres.method_with(cycle, RENEWED), replace(options, maxiter=steps))
        if callback and kind == "x" and result.iterations % cycle:
            callback(result.x)
        return system.solution(result), 0 if result.converged else max(options.maxiter, 1)

    return with_square(solve, A, b, x0, M)


def bicgstab(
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
    """Solve ``A x = b`` for any square ``A``, as `scipy.sparse.linalg.bicgstab` does.

    Parameters
    ----------
    A, b, x0, rtol, atol, maxiter, M, callback
        As for `cg`.

    Returns
    -------
    x : array
    info : int
        0 if the recomputed residual meets the tolerance, -10 after a breakdown, and otherwise the steps taken.
        `xinv.bicgstab` breaks down less often.

    Examples
    --------
    >>> from xinv.compat import bicgstab
    >>> bicgstab([[0, 1], [2, 3]], [2, 8])[0].round(6)
    array([1., 2.])
    """

    def solve(system: Square) -> tuple[CallerArray, int]:
        options = system.options(rtol, atol, maxiter, 10, showing_x(callback))
        result = system.run(_bicgstab.method_with(random_shadow=False), options)
        return (
            (system.solution(result), BREAKDOWN)
            if result.status is Status.BREAKDOWN
            else system.ending("bicgstab", result)
        )

    return with_square(solve, A, b, x0, M)
