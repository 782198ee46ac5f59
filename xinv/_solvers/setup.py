"""From a solver's arguments to the system that the loop solves."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xinv._core.checks import as_array, check_vectors, finite_peak, real_number, working_dtype
from xinv._core.loop import Method, solve
from xinv._core.options import Options
from xinv._core.placement import Residence, backend_of, choose_backend
from xinv._core.protocols import Array, Backend, Dtype, LinearMap, Ops, Preconditioner, Scalar, Vector
from xinv._core.ranks import Ranks, fingerprint
from xinv._core.result import History, Result
from xinv._core.scaling import exponent_of, times_power_of_two
from xinv._core.system import System, unpreconditioned
from xinv._operators.algebra import Identity
from xinv._operators.base import NOT_PARTITIONED, Operator
from xinv._operators.binding import examine
from xinv._operators.convert import coerce
from xinv._operators.partitioned import RowPartitioned, summed
from xinv._operators.stacks import Stack


class Recipe(NamedTuple):
    """A method for ``A x = b`` whose step depends on the system, and which may move the starting guess."""

    name: str
    tailor: Callable[[System, Vector], tuple[Method, Vector]]
    rectangular: bool = False
    least_squares: bool = False


def run(method: Method | Recipe, A: Any, b: Any, x0: Any, M: Any, damp: Any, device: Any, options: Options) -> Result:
    """Check the arguments, put them on one back end in one dtype, scale them, and solve."""
    A, b = coerce(A, "A"), as_array(b, "b")
    options = _agreed(A._ranks, options) if A._ranks else options
    with posed(method, A, b, x0, M, damp, device) as (system, start):
        if 0 in b.shape[1:]:
            return _no_columns(method, system.origin.asarray(np.zeros((A.shape[1], 0)), system.ops.dtype))
        if isinstance(method, Recipe):
            with np.errstate(all="ignore"):
                method, start = method.tailor(system, start)
        return solve(method, system, start, options)


@contextmanager
def posed(
    method: Method | Recipe, A: Operator, b: Array, x0: Any, M: Any, damp: Any, device: Any
) -> Iterator[tuple[System, Vector]]:
    """The scaled system and its starting guess, with their back end active."""
    damp = real_number(damp, "damp")
    M = None if M is None else coerce(_as_preconditioner(M), "M")
    x0 = None if x0 is None else as_array(x0, "x0")
    _check_shapes(method, A, b, x0, M)
    backend, dtype = _common_ground(A, b, x0, M, device)
    if A._ranks:
        alike = {"the shape of a row of b": tuple(b.shape[1:]), "the array library": backend.xp.__name__}
        A._ranks.require_alike(solver=method.name, damp=damp, x0=fingerprint(x0), **alike)
        dtype = np.result_type(*A._ranks.each(dtype if A.shape[0] else A.dtype))
    if 0 in b.shape[1:]:  # Back ends need a column.
        b, x0 = backend_of(b).asarray(np.zeros(A.shape[0]), dtype), None
    with backend.activate():
        with np.errstate(all="ignore"):
            scaled = _scaled_system(method, backend.ops(dtype, 1 if b.ndim == 1 else b.shape[1]), A, b, x0, M, damp)
        yield scaled


def _as_preconditioner(M: Any) -> Any:
    """A PyAMG hierarchy or one of SciPy's LU factorisations stands for the inverse that it applies."""
    if hasattr(M, "aspreconditioner"):
        return M.aspreconditioner()
    if hasattr(M, "perm_c") and hasattr(M, "solve"):
        from scipy.sparse.linalg import LinearOperator

        dtype = M.L.dtype
        return LinearOperator(
            M.shape, lambda r: M.solve(r.astype(dtype)), lambda r: M.solve(r.astype(dtype), "H"), dtype=dtype
        )
    return M


def _check_shapes(method: Method | Recipe, A: Operator, b: Array, x0: Array, M: Operator | None) -> None:
    rows, columns = A.shape
    if A._ranks and not (isinstance(A, RowPartitioned) and isinstance(method, Method) and method.least_squares):
        raise TypeError(NOT_PARTITIONED)
    if rows != columns and not (method.least_squares or (isinstance(method, Recipe) and method.rectangular)):
        hint = "pass least_squares=True" if method.name == "steepest_descent" else "use lsqr"
        raise ValueError(f"A must be square for {method.name}, not {rows}x{columns}; for least squares {hint}")
    check_vectors(b, "b", rows, f"to match A of shape {A.shape}")
    if x0 is not None and tuple(x0.shape) != (columns, *b.shape[1:]):
        raise ValueError(f"x0 must have shape {(columns, *b.shape[1:])}, to match A and b, not {tuple(x0.shape)}")
    if M is not None and M.shape != (columns, columns):
        raise ValueError(f"M must have shape {(columns, columns)}, to match A of shape {A.shape}, not {M.shape}")


def _common_ground(A: Operator, b: Array, x0: Array, M: Operator | None, device: Any) -> tuple[Backend, Dtype]:
    homes = [("A", home) for home in A._residences()]
    dtypes = [A.dtype, working_dtype(b.dtype, "b")]
    if M is not None:
        homes += [("M", home) for home in M._residences()]
        dtypes.append(M.dtype)
    if x0 is not None:
        homes.append(("x0", Residence(backend_of(x0))))
        dtypes.append(working_dtype(x0.dtype, "x0"))
    return choose_backend(device, ("b", backend_of(b)), homes), np.result_type(*dtypes)


def _agreed(ranks: Ranks, options: Options) -> Options:
    """The ranks must take the same steps. A callback on any of them can stop them all."""
    callback = options.callback
    ranks.require_alike(rtol=options.rtol, atol=options.atol, maxiter=options.maxiter)
    return (
        replace(options, callback=lambda info: ranks.any(callback and callback(info)))
        if ranks.any(callback)
        else options
    )


def _scaled_system(
    method: Method | Recipe, ops: Ops, A: Operator, b: Array, x0: Array, M: Operator | None, damp: float
) -> tuple[System, Vector]:
    rows, columns = A.shape
    origin, flat = backend_of(b), b.ndim == 1
    b = ops.vector(b, rows + columns if damp else rows)
    b_peaks = np.atleast_1d(finite_peak(b, "b", axis=0))
    b_peaks = np.max(A._ranks.each(b_peaks), axis=0) if A._ranks else b_peaks
    if x0 is not None:
        x0 = ops.vector(x0, columns)
        finite_peak(x0, "x0")
    A_exponent, products = examine(A, ops, "A", method.least_squares, damp)
    M_exponent = 0 if M is None else examine(M, ops, "M", method.least_squares)[0]
    b_exponents, scale = exponent_of(b_peaks), float(np.ldexp(1.0, -A_exponent))
    if x0 is not None:
        x0, _ = ops.axpby(0.0, x0, ops.scalar(b_peaks > 0), x0)
        x0 = times_power_of_two(ops, x0, A_exponent - b_exponents)
    system = System(
        ops=ops,
        A=_damped_map(A, ops, damp, scale),
        M=unpreconditioned if M is None else _preconditioner(M, ops, method.least_squares, M_exponent),
        b=times_power_of_two(ops, b, -b_exponents),
        least_squares=method.least_squares,
        data_rows=rows,
        damp=damp * scale,
        A_exponent=A_exponent,
        M_exponent=M_exponent,
        b_exponents=b_exponents,
        origin=origin,
        flat=flat,
        products=products,
    )
    return system, x0


def _damped_map(A: Operator, ops: Ops, damp: float, scale: float) -> LinearMap:
    if A._ranks:
        # Every rank carries an equal share of the damping rows, so that all do the same work.
        return summed(_damped_map(A._parts[0], ops, damp / A._ranks.size**0.5, scale), ops, A._ranks)
    return (Stack([A, damp * Identity(A.shape[1])], axis=0) if damp else A)._linear_map(ops, scale)


def _preconditioner(M: Operator, ops: Ops, least_squares: bool, exponent: int) -> Preconditioner:
    """``M`` for a square system, and ``M M'`` for least squares. No method depends on its scale."""
    bound = M._linear_map(ops, float(np.ldexp(1.0, -exponent)))
    z = ops.zeros(M.shape[0])
    if not least_squares:
        return lambda r, r2: bound.apply(1.0, r, 0.0, z, r)
    between = ops.zeros(M.shape[0])

    def precondition(g: Vector, g2: Scalar) -> tuple[Vector, Scalar]:
        y, y2 = bound.adjoint(1.0, g, 0.0, between)
        return bound.apply(1.0, y, 0.0, z)[0], y2

    return precondition


def _no_columns(method: Method | Recipe, x: Array) -> Result:
    history = History(np.zeros((1, 0)), np.zeros((1, 0)) if method.least_squares else None)
    return Result(x, True, (), np.zeros(0, np.int64), np.zeros(0), history, 0)
