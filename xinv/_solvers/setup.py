"""From a solver's arguments to the system that the loop solves."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xinv._core.checks import as_array, check_vectors, finite_peak, real_number, working_dtype
from xinv._core.images import flattened
from xinv._core.loop import Method, solve
from xinv._core.options import Options
from xinv._core.placement import Residence, backend_of, choose_backend
from xinv._core.plan import Shelf
from xinv._core.protocols import Array, Backend, Dtype, LinearMap, Ops, Preconditioner, Scalar, Vector
from xinv._core.ranks import Ranks, fingerprint, ranks_holding
from xinv._core.result import History, Result
from xinv._core.scaling import exponent_of, times_power_of_two
from xinv._core.system import System, unpreconditioned
from xinv._operators.algebra import Identity
from xinv._operators.base import NOT_PARTITIONED, Operator
from xinv._operators.binding import BoundOperator
from xinv._operators.convert import coerce
from xinv._operators.partitioned import RowPartitioned, own_rows, row_space
from xinv._operators.stacks import Stack
from xinv._operators.vetting import (
    check_and_measure,
    precision_of,
    residences,
)
from xinv_portable.backend import PortableBackend

_LARGEST_KEPT = 1 << 22  # Entries of a vector.


class MethodFactory(NamedTuple):
    """A method for ``A x = b`` whose step depends on the system, and which may move the starting guess."""

    name: str
    build_method: Callable[[System, Vector], tuple[Method, Vector]]
    rectangular: bool = False
    least_squares: bool = False


def run(
    method: Method | MethodFactory, A: Any, b: Any, x0: Any, M: Any, damp: Any, device: Any, options: Options
) -> Result:
    """Check the arguments, put them on one back end in one dtype, scale them, and solve."""
    A = coerce(A, "A")
    b, shapes = A.image_shapes().take(as_array(b, "b"))
    x0 = flattened(x0, shapes.model)
    options = _agreed(ranks, options) if (ranks := ranks_holding(A)) else options
    with scaled_system(method, A, b, x0, M, damp, device) as (system, start):
        system.model_shape = shapes.model
        if 0 in b.shape[1:]:
            return _no_columns(method, system.origin.asarray(np.zeros((A.shape[1], 0)), system.ops.dtype))
        if isinstance(method, MethodFactory):
            with np.errstate(all="ignore"):
                method, start = method.build_method(system, start)
        return solve(method, system, start, options)


def run_bound(
    method: Method, A: BoundOperator, b: Vector, options: Options, M: Preconditioner = unpreconditioned
) -> Result:
    """A solve with a bound operator and a vector beside it, both of order one. The caller judges the status."""
    ops, products, _ = A.maps(1 if b.ndim == 1 else b.shape[1])
    unscaled = 0.0, 0, 0, np.zeros(ops.columns, np.int64)
    system = System(
        ops,
        products,
        M,
        ops.view(b),
        method.least_squares,
        A.range.length,
        *unscaled,
        ops.backend,
        b.ndim == 1,
        0,
        ops.dtype,
    )
    result = solve(method, system, None, replace(options, quiet=True))
    A.counter.add(result.products)
    return result


@contextmanager
def scaled_system(
    method: Method | MethodFactory, A: Operator, b: Array, x0: Any, M: Any, damp: Any, device: Any
) -> Iterator[tuple[System, Vector]]:
    """The scaled system and its starting guess, with their back end active."""
    damp = real_number(damp, "damp")
    M = None if M is None else coerce(as_preconditioner(M), "M")
    x0 = None if x0 is None else as_array(x0, "x0")
    check_shapes(method, A, b, x0, M)
    backend, dtype = _common_ground(A, b, x0, M, device)
    if isinstance(backend, PortableBackend) and isinstance(method, Method) and not ranks_holding(A):
        backend = replace(backend, compiles=True)
    if ranks := ranks_holding(A):
        alike = {"the shape of a row of b": tuple(b.shape[1:]), "the array library": backend.xp.__name__}
        ranks.require_alike(solver=method.name, damp=damp, x0=fingerprint(x0), **alike)
        dtype = np.result_type(*ranks.each(dtype if A.shape[0] else A.dtype))
    if 0 in b.shape[1:]:  # Back ends need a column.
        b, x0 = backend_of(b).asarray(np.zeros(A.shape[0]), dtype), None
    with backend.activate():
        with np.errstate(all="ignore"):
            scaled = _scaled_system(method, backend.ops(dtype, 1 if b.ndim == 1 else b.shape[1]), A, b, x0, M, damp)
        yield scaled


def as_preconditioner(M: Any) -> Any:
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


def check_shapes(method: Method | MethodFactory, A: Operator, b: Array, x0: Array, M: Operator | None) -> None:
    rows, columns = A.shape
    takes_parts = isinstance(A, RowPartitioned) and isinstance(method, Method) and method.least_squares
    if ranks_holding(M) or (ranks_holding(A) and not takes_parts):
        raise TypeError(NOT_PARTITIONED)
    if rows != columns and not (method.least_squares or (isinstance(method, MethodFactory) and method.rectangular)):
        hint = "pass least_squares=True" if method.name == "steepest_descent" else "use lsqr"
        raise ValueError(f"A must be square for {method.name}, not {rows}x{columns}; for least squares {hint}")
    check_vectors(b, "b", rows, f"to match A of shape {A.shape}")
    if x0 is not None and tuple(x0.shape) != (columns, *b.shape[1:]):
        raise ValueError(f"x0 must have shape {(columns, *b.shape[1:])}, to match A and b, not {tuple(x0.shape)}")
    if M is not None and M.shape != (columns, columns):
        raise ValueError(f"M must have shape {(columns, columns)}, to match A of shape {A.shape}, not {M.shape}")


def _common_ground(A: Operator, b: Array, x0: Array, M: Operator | None, device: Any) -> tuple[Backend, Dtype]:
    homes = residences(A, "A")
    dtypes = [A.dtype, working_dtype(b.dtype, "b")]
    if M is not None:
        homes += residences(M, "M")
        dtypes.append(M.dtype)
    if x0 is not None:
        homes.append(("x0", Residence(backend_of(x0))))
        dtypes.append(working_dtype(x0.dtype, "x0"))
    origin, dtype = backend_of(b), np.result_type(*dtypes)
    if not origin.has_double:
        origin.asarray(np.zeros(0), dtype)  # It is better to refuse before the solve than after it.
    return choose_backend(device, ("b", origin), homes), dtype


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
    method: Method | MethodFactory, ops: Ops, A: Operator, b: Array, x0: Array, M: Operator | None, damp: float
) -> tuple[System, Vector]:
    rows, columns = A.shape
    origin, flat = backend_of(b), b.ndim == 1
    b = ops.vector(b, rows + columns if damp else rows)
    b_peaks = np.atleast_1d(finite_peak(b, "b", axis=0))
    b_peaks = np.max(ranks.each(b_peaks), axis=0) if (ranks := ranks_holding(A)) else b_peaks
    if x0 is not None:
        x0 = ops.vector(x0, columns)
        finite_peak(x0, "x0")
    A_exponent, products = check_and_measure(A, ops, "A", method.least_squares, damp, real_linear=True)
    M_exponent = 0 if M is None else check_and_measure(M, ops, "M", method.least_squares, real_linear=True)[0]
    b_exponents, scale = exponent_of(b_peaks), float(np.ldexp(1.0, -A_exponent))
    if x0 is not None:
        x0, _ = ops.axpby(0.0, x0, ops.scalar(b_peaks > 0), x0)
        x0 = times_power_of_two(ops, x0, A_exponent - b_exponents)
    system = System(
        ops=ops,
        A=damped_map(A, ops, damp, A_exponent),
        M=unpreconditioned if M is None else bound_preconditioner(M, ops, method.least_squares, M_exponent),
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
        precision=precision_of(A, ops.dtype),
        M_may_vary=M is not None and not all(home.movable for _, home in residences(M, "M")),
    )
    if isinstance(method, Method) and M is None and not damp:
        system.replay = A.small_stepper(ops, method.least_squares, A_exponent)
    if isinstance(method, Method) and _keeps_its_step(A, M, ops):
        system.shelf = Shelf(A, (method, ops.backend, ops.dtype, ops.columns, damp, M and weakref.ref(M)))
    return system, x0


def _keeps_its_step(A: Operator, M: Operator | None, ops: Ops) -> bool:
    """A kept step holds its vectors, and tracing a large one anew costs nothing beside its work."""
    if ops.backend.on_host or max(A.shape) * ops.columns > _LARGEST_KEPT:
        return False
    return all(operator.binds_without_copies(ops) for operator in (A, M) if operator is not None)


def damped_map(A: Operator, ops: Ops, damp: float, exponent: int) -> LinearMap:
    if not damp and not ranks_holding(A):
        return A.linear_map(ops, 2.0**-exponent)
    local, space = own_rows(A), row_space(A, ops, A.shape[1] if damp else 0)
    if damp:  # Every rank carries an equal share of the damping rows, so that all do the same work.
        local = Stack([local, damp / (space.ranks.size if space.ranks else 1) ** 0.5 * Identity(A.shape[1])], axis=0)
    return BoundOperator(local, space, exponent).maps(ops.columns)[1]


def bound_preconditioner(M: Operator, ops: Ops, least_squares: bool, exponent: int) -> Preconditioner:
    """``M`` for a square system, and ``M M'`` for least squares. No method depends on its scale."""
    bound = BoundOperator(M, row_space(M, ops), exponent).maps(ops.columns)[1]
    z = ops.zeros(M.shape[0])
    if not least_squares:
        return lambda r, r2: bound.apply(1.0, r, 0.0, z, r)
    between = ops.zeros(M.shape[0])

    def precondition(g: Vector, g2: Scalar) -> tuple[Vector, Scalar]:
        y, y2 = bound.adjoint(1.0, g, 0.0, between)
        return bound.apply(1.0, y, 0.0, z)[0], y2

    return precondition


def _no_columns(method: Method | MethodFactory, x: Array) -> Result:
    history = History(np.zeros((1, 0)), np.zeros((1, 0)) if method.least_squares else None)
    return Result(x, True, (), np.zeros(0, np.int64), np.zeros(0), history, 0)
