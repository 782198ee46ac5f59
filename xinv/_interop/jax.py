"""JAX's graph. It gives derivatives of any order, in both modes."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from xinv._core.protocols import Dtype, Maps
from xinv._core.result import warn_caller
from xinv._core.tracking import TracedError, accounted, bare
from xinv_portable.arrays import to_numpy
from xinv_portable.backend import PortableBackend
from xinv_portable.tracers import is_tracer

Function = Callable[[Any], Any]

_MIXERS = np.array([2654435761, 2246822519, 3266489917], np.uint32)


def _conjugated(function: Function) -> Function:
    """JAX transposes where we take adjoints."""
    return lambda x: jnp.conj(function(jnp.conj(x)))


@jax.custom_jvp
def _first_order(values: Any) -> Any:
    return values


@_first_order.defjvp
def _first_order_only(primals: Any, tangents: Any) -> Any:
    if any(map(is_tracer, jax.tree.leaves(primals))):
        raise TypeError("invert gives only first derivatives in damp; for higher ones, use lsqr")
    return primals[0], tangents[0]


class JaxGraph:
    """A `Graph` whose arrays may have no values."""

    xp, is_eager = jnp, False

    def array(self, value: Any, dtype: Dtype) -> Any:
        native = PortableBackend(jnp, None).native_dtype(dtype)
        return (value if isinstance(value, jax.Array) else jnp.asarray(to_numpy(value))).astype(native)

    def probe(self, shape: tuple[int, ...], dtype: Dtype, seed: int) -> Any:
        """It hashes each index, since XLA would take seconds over a large constant or its own generator."""
        bits = jnp.arange(2 * math.prod(shape), dtype=jnp.uint32).reshape(2, *shape) + np.uint32(7919 * seed + 1)
        for factor in _MIXERS:
            bits = (mixed := bits * factor) ^ (mixed >> 15)
        real, imaginary = self.array(bits, np.finfo(dtype).dtype) * (12**0.5 / 2**32) - 3**0.5
        return real + 1j * imaginary if dtype.kind == "c" else real

    def matmul(self, matrix: Any, x: Any) -> Any:
        return jnp.matmul(matrix, x, precision="highest")

    def opaque(self, maps: Maps, shape: tuple[int, int]) -> Maps:
        return Maps(_on_host(maps, *shape), _on_host(maps.flipped(), *shape[::-1]))

    def functions(self, own: Maps, plain: Maps, shape: tuple[int, int], dtype: Dtype) -> Maps:
        def or_on_host(function: Function, opaque: Function) -> Function:
            def apply(x: Any) -> Any:
                try:
                    with jax.default_matmul_precision("highest"):
                        return function(x)
                except (jax.errors.TracerArrayConversionError, TracedError):  # It is written for NumPy.
                    return opaque(x)

            return apply

        return Maps(*map(or_on_host, own, self.opaque(plain, shape)))

    def sparse(self, matrix: Any, plain: Maps, dtype: Dtype) -> Maps | None:
        is_known = not any(map(is_tracer, jax.tree.leaves(matrix)))
        if not hasattr(matrix, "nse") or (is_known and jax.default_backend() == "cpu"):
            return None
        values, (rows, columns) = self.array(matrix.data, dtype), _places(matrix)

        def product(values: Any, sources: Any, targets: Any, length: int) -> Function:
            def apply(x: Any) -> Any:
                # Padding lies outside the matrix, and so is dropped.
                terms = x.at[sources].get(mode="fill", fill_value=0) * (values if x.ndim == 1 else values[:, None])
                return jax.ops.segment_sum(terms, targets, length, mode="drop")

            return apply

        height, width = matrix.shape
        return Maps(product(values, columns, rows, height), product(jnp.conj(values), rows, columns, width))

    def root(self, residual: Function, guess: Any, inverse: Maps) -> Any:
        def solve_linearised(slope: Function, right: Any) -> Any:
            solve, transposed = inverse.forward, _conjugated(inverse.adjoint)
            return jax.lax.custom_linear_solve(slope, right, lambda _, y: -solve(y), lambda _, y: -transposed(y))

        return jax.lax.custom_root(residual, bare(guess), lambda _, z: z, solve_linearised)

    def either(self, condition: Any, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
        return jax.lax.cond(condition, then, otherwise)

    def verified(self, x: Any, is_right: Any, codes: Any, failure: Callable[[Any], str | None]) -> Any:
        """Compiled code cannot raise."""

        def warn(known_codes: Any) -> None:
            if cause := failure(known_codes):
                warn_caller(cause)

        jax.debug.callback(warn, codes)
        return jnp.where(is_right, x, jnp.nan)

    def first_order(self, *values: Any) -> tuple[Any, ...]:
        return _first_order(values)


def _places(matrix: Any) -> tuple[Any, Any]:
    if hasattr(matrix, "row"):
        return matrix.row, matrix.col
    if not hasattr(matrix, "indptr"):
        return matrix.indices[:, 0], matrix.indices[:, 1]
    major = jnp.searchsorted(matrix.indptr, jnp.arange(matrix.nse), side="right") - 1
    return (matrix.indices, major) if type(matrix).__name__ == "CSC" else (major, matrix.indices)


def _on_host(maps: Maps, rows: int, columns: int) -> Function:
    """JAX can differentiate, transpose and map a custom linear solve. Padded to a square, any linear map is one."""
    size = max(rows, columns)

    def padded(x: Any) -> Any:
        return jnp.pad(x, [(0, size - len(x))] + [(0, 0)] * (x.ndim - 1))

    def callback(function: Function, length: int, width: int) -> Function:
        def call(x: Any) -> Any:
            with accounted():
                return np.asarray(to_numpy(function(np.array(x))), x.dtype)

        def apply(x: Any) -> Any:
            result = jax.ShapeDtypeStruct((length, *x.shape[1:]), x.dtype)
            return padded(jax.pure_callback(call, result, x[:width], vmap_method="sequential"))

        return apply

    forward, transposed = callback(maps.forward, rows, columns), _conjugated(callback(maps.adjoint, columns, rows))
    return lambda x: jax.lax.custom_linear_solve(
        lambda z: z, padded(x), lambda _, z: forward(z), lambda _, z: transposed(z)
    )[:rows]
