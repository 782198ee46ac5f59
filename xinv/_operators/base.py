"""What every operator offers.

Its arithmetic gives operators again, whose classes build on this one. So its methods import those when they are called.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from numbers import Complex
from typing import Any, Self

import array_api_compat as compat
import numpy as np

from xinv._core.checks import as_array, check_vectors, is_sparse, peak, working_dtype
from xinv._core.images import Shapes, shaped
from xinv._core.placement import Residence, backend_of, choose_backend
from xinv._core.protocols import Array, Backend, CallerArray, Dtype, HostArray, LinearMap, Maps, Ops, Product, Storage
from xinv._core.random import random_vector, stream
from xinv._core.ranks import Distributed
from xinv._core.tracking import is_tracked
from xinv_portable.tracers import is_staging

_FUNCTION_COST, _SPARSE_ROW = 30, 100

NOT_PARTITIONED = (
    "a RowPartitioned operator serves lsqr, lsmr, cgls, svds, the inversions and their appraisal; "
    "to stack or add operators, do so with each rank's own rows first"
)


class Operator(Distributed, ABC):
    """A linear map, as `asoperator`, `FunctionOperator`, `diags`, `vstack` and `hstack` return it.

    ``A @ x`` applies it to an array of shape (n,) or (n, k). ``A + B``, ``A - B``, ``A @ B``, ``2 * A``, ``A.H`` and
    ``A.T`` are operators again, and copy no matrix. SciPy's solvers accept it. It is not meant for subclassing: use
    `FunctionOperator`.

    Attributes
    ----------
    shape : tuple of int
        Rows and columns.
    dtype : numpy.dtype
        The least dtype of a product.

    Examples
    --------
    >>> import numpy as np, xinv
    >>> A = xinv.asoperator(np.array([[1.0, 2.0], [0.0, 1.0]]))
    >>> (A.H @ A + 2 * xinv.diags([1, 1])) @ np.ones(2)
    array([5., 9.])
    """

    __array_ufunc__ = None  # Makes NumPy hand ``array @ operator`` over to us.
    ndim = 2
    is_matrix_free = False
    """Whether only its products are known."""
    tracked_arrays: tuple[Any, ...] = ()
    """The caller's tensors or tracers whose derivatives it could carry."""
    _is_private = False
    """Whether its entries are a copy that the caller cannot reach."""

    def __init__(self, shape: tuple[int, int], dtype: Dtype, *parts: "Operator") -> None:
        if any(part._ranks for part in parts):
            raise TypeError(NOT_PARTITIONED)
        self.shape = shape
        self.dtype = dtype
        self._parts = parts
        self._magnitude: float | None = None
        self._pinned: Backend | None = None
        self.is_matrix_free = self.is_matrix_free or any(part.is_matrix_free for part in parts)
        self.tracked_arrays = tuple(value for part in parts for value in part.tracked_arrays)
        self._derived: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_derived": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Also open a pickle of release 0.2, as within a prior."""
        self.__dict__.update(state)
        self.is_matrix_free = state.get("_matrix_free", self.is_matrix_free)

    @abstractmethod
    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        """The product for one caller's primitives, with work space of its own."""

    def small_stepper(self, ops: Ops, has_adjoint: bool, exponent: int) -> Any:
        """For a matrix so small that its back end can run whole steps in one kernel, what `System.replay` is."""
        return None

    def _in_graph(self, parts: Sequence[Maps], xp: Any) -> Maps | None:
        """Its products in a library's own operations, given those of its parts, if it is made of them so simply."""
        return None

    def entries(self) -> Any:
        """The entries as a SciPy CSR array, unless the operator is matrix-free. It may be the caller's own."""
        raise TypeError("the operator is matrix-free")

    def _shared_arrays(self) -> Iterator[Array]:
        """The arrays through which the caller could change it, apart from those of its parts."""
        yield from ()

    def binds_without_copies(self, ops: Ops) -> bool:
        """Whether a product that was bound earlier is sure to equal a new one, whatever the caller has done since."""
        return all(part.binds_without_copies(ops) for part in self._parts)

    def stored_entries(self) -> int:
        """The entries that its matrices store."""
        return sum(part.stored_entries() for part in self._parts)

    def entries_when_formed(self) -> float:
        """Roughly how many `entries` would have. A product of matrices can have far more than they store."""
        return sum(part.entries_when_formed() for part in self._parts) or max(self.stored_entries(), self.shape[0])

    def dense_array(self) -> Array | None:
        """Its own 2-D array, if it is just that."""
        return None

    def largest_entry(self) -> float:
        """Of a plain matrix, as a real or an imaginary part."""
        return self._magnitude or 0.0

    def has_entries_on_host(self) -> bool:
        """Whether `entries` would fetch nothing from a device."""
        return not self.is_matrix_free and self._is_on_host()

    def product_cost(self) -> float:
        """Of a product, in entries. A function is taken to cost what a wide stencil does."""
        if self._parts:
            return sum(part.product_cost() for part in self._parts)
        return _FUNCTION_COST * max(self.shape) if self.is_matrix_free else max(self.stored_entries(), self.shape[0])

    def known_diagonal(self) -> HostArray | None:
        """The diagonal, if it is to be had cheaply."""
        is_sparse = not self.is_matrix_free and self.stored_entries() <= _SPARSE_ROW * self.shape[0]
        return self.entries().diagonal() if is_sparse else None

    def _squared(self) -> "Operator | None":
        """The squared moduli of its entries, if a device that holds them can make that."""
        return None

    def _column_squares(self, factors: Callable[[], HostArray]) -> HostArray | None:
        """Of ``diags(factors()) @ self``, if it knows them although it is matrix-free."""
        return None

    def known_hits(self) -> HostArray | None:
        """The entries in each column that are not zero, if it knows them although it is matrix-free."""
        return None

    def _is_on_host(self) -> bool:
        """Whether the host has its entries, wherever its products run."""
        return all(part._is_on_host() for part in self._parts)

    def image_shapes(self) -> Shapes:
        """Of its images. A part that is as large lends its own."""
        alike = [part.image_shapes() for part in self._parts if part.shape == self.shape]
        return next((shapes for shapes in alike if any(shapes)), Shapes())

    def is_real_linear(self) -> bool:
        """Whether `_vet` has found that it maps complex vectors to real ones, or the other way round."""
        return any(part.is_real_linear() for part in self._parts)

    def _rounds_to_single(self) -> bool:
        """Whether `_vet` has found that it works in single precision, even on doubles."""
        return any(part._rounds_to_single() for part in self._parts)

    def _remember(self, key: Any, derive: Callable[[], Any]) -> Any:
        """Something derived from the entries, kept for later solves."""
        if key not in self._derived:
            self._derived[key] = derive()
        return self._derived[key]

    def linear_map(self, ops: Ops, scale: float = 1.0) -> LinearMap:
        """Both products, times ``scale``. The adjoint is bound on first use, as it may need storage of its own."""
        forward, backward = self._bind(ops), None

        def apply(a: Any, x: Array, b: Any, y: Array, partner: Array | None = None) -> tuple[Array, Any]:
            return forward(a * scale, x, b, y, partner)

        def adjoint(a: Any, x: Array, b: Any, y: Array, partner: Array | None = None) -> tuple[Array, Any]:
            nonlocal backward
            backward = backward or self._bind(ops, transpose=True, conjugate=True)
            return backward(a * scale, x, b, y, partner)

        return LinearMap(self.shape, apply, adjoint)

    def _residences(self) -> Iterator[Residence]:
        if self._pinned is not None:
            yield Residence(self._pinned, pinned=True)
        for part in self._parts:
            yield from part._residences()

    def _prepare(self, backend: Backend | None, storage: Storage | None) -> Self:
        """An equal operator whose matrices are stored for a back end, by default each for its own."""
        prepared = copy(self)
        prepared._parts = tuple(part._prepare(backend, storage) for part in self._parts)
        prepared._pinned = backend or self._pinned
        return prepared

    def _trials(self) -> Iterator[str]:
        """What the timing of its matrices' formats found."""
        for part in self._parts:
            yield from part._trials()

    def _vet(self, ops: Ops, name: str, *, forward: bool, adjoint: bool) -> int:
        """Refuse functions that cannot give the products asked for. Returns the products that this took."""
        return max((part._vet(ops, name, forward=forward, adjoint=adjoint) for part in self._parts), default=0)

    def _measure(self, ops: Ops, name: str) -> tuple[float, int]:
        """The norm, roughly but well enough for scaling, and the products that this took."""
        if self._magnitude is not None:
            return self._magnitude, 0
        probe = random_vector(ops, self.shape[1], stream(0, "magnitude"))
        image, _ = self._bind(ops)(1.0, probe, 0.0, ops.zeros(self.shape[0]))
        self._magnitude = finite_magnitude(image, name)
        return self._magnitude, 1

    def _apply(self, x: Any, name: str, *, transpose: bool = False, conjugate: bool = False) -> Array:
        x, shapes = (self.image_shapes() if transpose else self.image_shapes().flipped()).take(
            as_array(x, name, tracked=True)
        )
        rows, columns = self.shape[::-1] if transpose else self.shape
        check_vectors(x, name, columns, f"to match an operator of shape {(rows, columns)}")
        if any(map(is_tracked, (x, *self.tracked_arrays))) or (compat.is_jax_array(x) and is_staging()):
            from xinv._operators.graph import tracked_product

            adjoint_or_transpose = self.H if conjugate else self.T
            return shaped(tracked_product(adjoint_or_transpose if transpose else self, x), shapes.model)
        return shaped(self._product(x, name, transpose=transpose, conjugate=conjugate), shapes.model)

    def _product(self, x: Array, name: str = "x", *, transpose: bool = False, conjugate: bool = False) -> Array:
        """With checked vectors, and without derivatives."""
        (rows, columns), origin = self.shape[::-1] if transpose else self.shape, backend_of(x)
        backend = choose_backend(None, (name, origin), (("the operator", home) for home in self._residences()))
        dtype = np.result_type(self.dtype, working_dtype(x.dtype, name))
        if 0 in x.shape[1:]:
            return origin.asarray(np.zeros((rows, 0)), dtype)
        with backend.activate(), np.errstate(all="ignore"):
            ops = backend.ops(dtype, 1 if x.ndim == 1 else x.shape[1])
            operand = ops.vector(x, columns)
            product = self._bind(ops, transpose=transpose, conjugate=conjugate)
            y, _ = product(1.0, operand, 0.0, ops.zeros(rows))
            return origin.asarray(backend.xp.reshape(y, (rows, *x.shape[1:])), dtype)

    def matvec(self, x: CallerArray) -> CallerArray:
        """``A @ x``, under the name that SciPy looks for."""
        return self._apply(x, "x")

    def rmatvec(self, x: CallerArray) -> CallerArray:
        """``A.H @ x``, under the name that SciPy looks for."""
        return self._apply(x, "x", transpose=True, conjugate=True)

    matmat = matvec
    rmatmat = rmatvec

    @property
    def H(self) -> "Operator":
        """The adjoint, or conjugate transpose."""
        from xinv._operators.algebra import Transposed

        return Transposed(self, conjugate=True)

    @property
    def T(self) -> "Operator":
        """The transpose."""
        from xinv._operators.algebra import Transposed

        return Transposed(self, conjugate=False)

    def __matmul__(self, other: Any) -> Any:
        from xinv._operators.algebra import Chain

        if isinstance(other, Operator) and other._ranks:
            return other.__rmatmul__(self)
        if is_operator_like(other):
            return Chain(self, _operand(other, "the right operand"))
        return self._apply(other, "the right operand")

    def __rmatmul__(self, other: Any) -> Any:
        from xinv._operators.algebra import Chain

        if is_operator_like(other):
            return Chain(_operand(other, "the left operand"), self)
        other = as_array(other, "the left operand", tracked=True)
        if other.ndim == 2:
            return self._apply(other.T, "the left operand's transpose", transpose=True).T
        return self._apply(other, "the left operand", transpose=True)

    def __add__(self, other: Any) -> "Operator":
        from xinv._operators.algebra import Sum

        return Sum(self, _operand(other, "the other term"))

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Operator":
        return self + -_operand(other, "the other term")

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def __neg__(self) -> "Operator":
        return self * -1.0

    def __mul__(self, factor: Any) -> "Operator":
        from xinv._operators.algebra import scaled

        if not isinstance(factor, Complex) and getattr(factor, "shape", None) != ():
            raise TypeError(f"* scales an operator by a number, not by {type(factor).__name__}; use @ for products")
        return scaled(self, factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Operator":
        return self * (1 / divisor)

    def __repr__(self) -> str:
        return (
            "<" + "\n ".join([f"{self.shape[0]}x{self.shape[1]} xinv operator of {self.dtype}", *self._trials()]) + ">"
        )


def _operand(value: Any, name: str) -> Operator:
    from xinv._operators.convert import coerce_tracked

    return coerce_tracked(value, name)


def finite_magnitude(image: Array, name: str) -> float:
    """The largest entry in an operator's image of a random vector."""
    magnitude = float(peak(image))
    if not np.isfinite(magnitude):
        raise ValueError(f"{name} returned NaN or infinity for a finite vector")
    return magnitude


def is_operator_like(value: Any) -> bool:
    """Whether ``@`` composes with a value, as with anything but a dense array."""
    return hasattr(value, "matvec") or is_sparse(value)
