"""What a back end provides, and what a solver is."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from xinv_portable.arnoldi import Cycle
from xinv_portable.backprojection import Views
from xinv_portable.probes import Draw
from xinv_portable.types import Array, Product, Rays, Remainder, Scalar, Schedule, Storage, Totals, Vector

__all__ = [
    "Array",
    "Backend",
    "CallerArray",
    "Dtype",
    "HostArray",
    "LinearMap",
    "Maps",
    "Ops",
    "Preconditioner",
    "Product",
    "RayProducts",
    "Rays",
    "Scalar",
    "Schedule",
    "SparseMatrix",
    "Stepper",
    "Storage",
    "Sweep",
    "Vector",
]

Dtype: TypeAlias = np.dtype[Any]
HostArray: TypeAlias = np.ndarray[Any, Any]
CallerArray: TypeAlias = Any
"""An array that a caller gives or gets. It is left open, so that their own library's methods pass a type check."""


class Stepper(Protocol):
    """Repeats a step. A state is a named tuple of vectors, scalars and named tuples, with a field ``log``."""

    @property
    def state(self) -> Any: ...

    @property
    def is_self_contained(self) -> bool:
        """Whether it was costly to make, and needs nothing but its own arrays. If so it is worth keeping."""

    def restart(self, state: Any) -> None:
        """Go on from another state of the same form, without tracing the step again. Its vectors may be overwritten."""

    def enqueue(self, count: int) -> int:
        """Take ``count`` steps without waiting for them. Returns how many, or fewer if it knows they sufficed."""

    def advance(self, count: int) -> HostArray:
        """Take ``count`` steps, or fewer once every column has stopped; return their logs as (steps, fields, k)."""


class Ops(Protocol):
    """The primitives for vectors of one dtype and number of columns.

    A primitive may overwrite its last vector and returns the result, and the caller always rebinds. Host code looks
    at a scalar only through `read`.
    """

    backend: "Backend"
    dtype: Dtype
    columns: int
    steps_per_read: int
    """How many steps the back end likes to take before the host looks."""
    in_graph: bool
    """Whether JAX is tracing these primitives, so that no array has a value."""

    where: Callable[[Scalar, Scalar, Scalar], Scalar]
    div: Callable[[Scalar, Scalar], Scalar]
    """A quotient that is 0 where the divisor is."""
    sqrt: Callable[[Scalar], Scalar]
    hypot: Callable[[Scalar, Scalar], Scalar]
    maximum: Callable[[Scalar, Scalar], Scalar]
    isfinite: Callable[[Scalar], Scalar]

    def scalar(self, values: Any) -> Scalar:
        """A scalar from a number, or from a host array with an entry a column."""

    def read(self, scalar: Scalar) -> HostArray:
        """A scalar on the host, with an entry a column. Not for use in a step."""

    def prefetch(self, *scalars: Scalar) -> None:
        """Have the next wait for the device bring these along, so that `read` then needs no wait of its own."""

    def might_hold(self, condition: Scalar) -> bool:
        """False only if the host knows that without waiting. Work that it guards must be harmless when needless."""

    def hold(self, value: Scalar, held: Scalar | None) -> Scalar:
        """A scalar for a traced step to read. Given one from an earlier call, the step sees the new value in it."""

    def to_array(self, scalar: Scalar) -> Any:
        """A scalar in a form that the array library can combine with a vector."""

    def from_array(self, array: Array) -> Scalar:
        """A scalar from a real array with an entry a column, which must not change afterwards."""

    def with_columns(self, columns: int) -> "Ops":
        """The same primitives for so many columns, and each time the same object: a step can be traced on only one."""

    def shape(self, length: int) -> tuple[int, ...]: ...

    def zeros(self, length: int) -> Vector: ...

    def random(self, generator: np.random.Generator, draw: Draw) -> Vector:
        """Drawn where the vectors are. The generator moves on as if the host had drawn the whole columns."""

    def vector(self, array: Array, length: int) -> Vector:
        """A copy of any library's array, extended with zeros to ``length`` rows."""

    def view(self, array: Array) -> Vector:
        """Any library's array as a vector to read, copied only if it must be."""

    def split(self, vector: Vector, bounds: Sequence[int]) -> list[Vector]: ...

    def join(self, parts: Sequence[Vector], vector: Vector) -> Vector:
        """Undo `split`, after primitives have updated the parts."""

    def axpby(
        self, a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None, /
    ) -> tuple[Vector, Scalar]:
        """The identity as a `Product`."""

    def dot(self, x: Vector, y: Vector) -> Scalar:
        """``Re <x, y>``. All scalars are real."""

    def descend(
        self, alpha: Scalar, p: Vector, x: Vector, q: Vector, r: Vector
    ) -> tuple[Vector, Scalar, Vector, Scalar]:
        """``x + alpha p`` and then ``r - alpha q``, each followed by its squared norm."""

    def advance(
        self, alpha: Scalar, x: Vector, a: Scalar, z: Vector, b: Scalar, p: Vector
    ) -> tuple[Vector, Scalar, Vector]:
        """``x + alpha p``, its squared norm, and the next direction ``a z + b p``, in one pass."""

    def swap(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        """``y, x``. Where a step must return each vector in its place, their entries change places."""

    def complex_axpby(self, length: int) -> Callable[..., tuple[Vector, Scalar]]:
        """The function of ``real`` and the arguments of `axpby`, whose first coefficient is then ``real + i a``."""

    def orthogonalise(
        self, basis: Array, duals: Array, count: Scalar, w: Vector, share: Scalar, totals: Totals | None = None
    ) -> Remainder:
        """Classical Gram-Schmidt against the first ``count`` rows of a basis of shape (columns, rows, length).

        The coefficients are the inner products with ``duals``, which for the plain metric are the basis itself. A
        second pass follows if the first leaves no more than that ``share`` of the squared norm. A column whose count
        is zero gets no result. In JAX the rows that are not in use must be zero. With several columns, the first of
        them is work space.
        """

    def extend(
        self, cycle: Cycle, place: Scalar, found: Remainder, v: Vector, partner: Vector
    ) -> tuple[Cycle, Vector, Scalar]:
        """The remainder at unit length as ``v``, and ``Re <partner, v>``. The cycle stores it unless ``place`` is 0."""

    def entrywise(
        self, function: Callable[..., Sequence[Array]], operands: Sequence[Any], outputs: Sequence[Array]
    ) -> Sequence[Array]:
        """``function(xp, *operands)``, for one right-hand side. It may overwrite ``outputs`` with its results.

        The operands are scalars, and arrays of shape (n,) or (rows, n). Each of the n places is worked out apart from
        the others, so the only sum is one over the rows. The function may also read arrays that never change.
        """

    def inner_products(self, rows: Array, x: Vector) -> Array:
        """``conj(rows) @ x``, for one right-hand side and outside a step."""

    def subtract(self, weights: Array, rows: Array, y: Vector) -> tuple[Vector, Scalar]:
        """``y - weights @ rows`` and its squared norm, for weights from `inner_products`."""

    def kronecker(self, matrices: Sequence[HostArray]) -> Callable[[Vector], Vector]:
        """The function that multiplies by the Kronecker product of real matrices, one for each axis of a grid."""

    def function(self, apply: Callable[[Vector], Array], length: int) -> Product:
        """The product with a function that returns ``length`` rows of the working dtype."""

    def dense(self, matrix: Array, *, transpose: bool, conjugate: bool) -> Product: ...

    def narrow_dense(self, matrix: Array, *, transpose: bool, conjugate: bool) -> Product:
        """The same for a matrix of a narrower dtype than the vectors, without a whole copy of it."""

    def diagonal(self, entries: Array, *, conjugate: bool) -> Product: ...

    def clip(self, lower: Vector, upper: Vector) -> Product:
        """The projection onto a box, in the form of a product."""

    def stepper(self, step: Callable[[Any], Any], state: Any) -> Stepper: ...


class SparseMatrix(Protocol):
    """A sparse matrix in a back end's own storage. Many threads may bind it at once."""

    def prepare(self) -> None:
        """Build now what would be built on first use."""

    def tune(self, ops: Any) -> list[dict[str, float]]:
        """Keep the fastest formats. Returns the seconds of each, for the product and the transpose, or nothing."""

    def bind(self, ops: Any, *, transpose: bool, conjugate: bool) -> Product: ...


class RayProducts(Protocol):
    """`Rays` in a back end's own storage. Many threads may bind them at once."""

    def bind(self, ops: Any, *, transpose: bool, conjugate: bool) -> Product: ...


class Sweep(Protocol):
    """A `Schedule` in a back end's own storage."""

    def bind(self, ops: Any, weights: HostArray) -> Callable[[Vector, Vector], Vector]:
        """The function of ``b`` and ``z`` that sweeps once. The weights are in the matrix's own order of rows."""


class Backend(Protocol):
    """An array library on one device. Equal back ends hash alike."""

    @property
    def xp(self) -> Any: ...

    @property
    def on_host(self) -> bool: ...

    @property
    def has_double(self) -> bool:
        """Whether it can work in double precision."""

    @property
    def sweeps_in_sequence(self) -> bool:
        """Whether one row after another is faster than finding levels of independent rows."""

    @property
    def caller(self) -> "Backend | None":
        """The library that it stands in for. A caller's functions still get arrays of that."""

    def activate(self) -> AbstractContextManager[Any]:
        """The context that all work on this back end runs in."""

    def asarray(self, array: Array, dtype: Dtype) -> Array:
        """Any library's array as one of ours, copied only if it must be."""

    def sparse(self, rows: Any, storage: Storage) -> SparseMatrix:
        """Take a checked CSR matrix, which may have unsorted and repeated entries."""

    def rays(self, rays: Rays) -> RayProducts | None:
        """None if it has no kernel for them."""

    def sweep(self, schedule: Schedule) -> Sweep: ...

    def back_project(self, views: Views, filtered: Array) -> Array:
        """As `xinv_portable.backprojection.back_project`."""

    def ops(self, dtype: Dtype, columns: int) -> Ops: ...


class LinearMap(NamedTuple):
    """An operator bound to one solve's primitives and work space."""

    shape: tuple[int, int]
    apply: Product
    adjoint: Product
    total: Callable[[Scalar], Scalar] = lambda partial: partial
    """Completes a sum over the rows, where other processes hold some of them. The products' own sums are complete."""
    paired: "LinearMap | None" = None
    """A cheaper map, for a caller that follows every product with the adjoint of its result."""

    def flipped(self) -> "LinearMap":
        return LinearMap(self.shape[::-1], self.adjoint, self.apply)


class Maps(NamedTuple):
    """An operator as two plain functions of a vector or a block."""

    forward: Callable[[Any], Any]
    adjoint: Callable[[Any], Any]

    def flipped(self) -> "Maps":
        return Maps(self.adjoint, self.forward)


Preconditioner: TypeAlias = Callable[[Vector, Scalar], tuple[Vector, Scalar]]
"""Maps ``r`` and ``|r|^2`` to the preconditioned ``z`` and ``<r, z>``. The next call may overwrite ``z``."""
