"""An operator made ready for a computation: checked, placed and scaled once, for any number of products."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from xinv._core.placement import choose_backend
from xinv._core.progress import ProductCounter
from xinv._core.protocols import Array, Backend, Dtype, HostArray, LinearMap, Ops, Product, Scalar, Vector
from xinv._core.random import stream
from xinv._core.space import Space
from xinv._operators import vetting
from xinv._operators.adjoint_check import adjoint_tolerance
from xinv._operators.base import NOT_PARTITIONED, Operator
from xinv._operators.norms import column_squares
from xinv._operators.partitioned import own_rows, row_space, summed
from xinv_portable.arrays import to_numpy

MOST_ENTRIES = 30_000_000
"""In any one dense array of work."""
_MOST_COLUMNS, _FEW_PROBES = 32, 8
_ISOMETRY = 1e-6  # An orthogonal transform in single precision passes.


class BoundMaps(NamedTuple):
    """The primitives for some number of columns, and an operator's two products with them."""

    ops: Ops
    whole: LinearMap
    local: LinearMap
    """The same without the sums over the ranks."""


class BoundOperator:
    """``2**-exponent diag(row_factors) local``, from a ``domain`` to a ``range``. ``local`` has this rank's rows.

    It has work space of its own, so it serves one thread at a time.
    """

    def __init__(
        self,
        local: Operator,
        range: Space,
        exponent: int = 0,
        row_factors: Array | None = None,
        counter: ProductCounter | None = None,
    ) -> None:
        self.local, self.exponent, self.row_factors = local, exponent, row_factors
        self.ops, self.range, self.domain = range.ops, range, Space(range.ops, local.shape[1])
        self.shape = range.size, self.domain.size
        """With the rows of all ranks."""
        self.batch = min(MOST_ENTRIES // max(*self.shape, 1), _MOST_COLUMNS) or 1
        """How many vectors to take at once."""
        self.has_entries = not range.ranks and not local.is_matrix_free
        self.counter = counter or ProductCounter()
        self._maps: dict[int, BoundMaps] = {}

    @classmethod
    def checked(cls, operator: Operator, ops: Ops, name: str, *, adjoint: bool) -> Self:
        """A caller's operator, scaled to order one."""
        exponent, products = vetting.check_and_measure(operator, ops, name, adjoint)
        bound = cls(own_rows(operator), row_space(operator, ops), exponent)
        bound.counter.add(products)
        return bound

    def maps(self, columns: int) -> BoundMaps:
        """The products for so many columns."""
        if columns not in self._maps:
            ops = self.ops.with_columns(columns)
            local = self.local.linear_map(ops, float(np.ldexp(1.0, -self.exponent)))
            local = local if self.row_factors is None else _weighted(local, ops, self.row_factors)
            whole = summed(local, ops, self.range.ranks) if self.range.ranks else local
            self._maps[columns] = BoundMaps(ops, whole, local)
        return self._maps[columns]

    def counted(self, columns: int = 1) -> LinearMap:
        """The two products for use outside a traced step, where each call is one product."""
        whole, counter = self.maps(columns).whole, self.counter

        def counting(product: Product) -> Product:
            def apply(
                a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None
            ) -> tuple[Vector, Scalar]:
                counter.add(columns)
                return product(a, x, b, y, partner)

            return apply

        return LinearMap(whole.shape, counting(whole.apply), counting(whole.adjoint))

    def forward(self, x: Array) -> Array:
        """The product with a vector or a block, as a new array."""
        return self._product(x, adjoint=False)

    def adjoint(self, y: Array) -> Array:
        return self._product(y, adjoint=True)

    def probes(self, generator: np.random.Generator, count: int = _FEW_PROBES) -> Iterator[Array]:
        """Blocks of the adjoint's products with random vectors. Signs could cancel in every one, and hide a column."""
        batch = 1 if count <= _FEW_PROBES else self.batch
        for first in range(0, count, batch):
            yield self.adjoint(self.range.random(generator, min(batch, count - first), "uniform"))

    def column_norms(self, generator: np.random.Generator, probes: int = _FEW_PROBES) -> Array:
        """Estimates of the columns' lengths. Their squares err by a share of about ``sqrt(2 / probes)``."""
        return self.domain.root_mean_square(self.probes(generator, probes))

    def exact_column_squares(self) -> Array | None:
        """The squared lengths of the columns, unless that would take too large a copy, or one from a device."""
        if not self.range.ranks and (known := self.local._column_squares(self._host_factors)) is not None:
            return self.domain.reals(known)
        if not self.has_entries or self.local.stored_entries() > MOST_ENTRIES:
            return None
        if self.local.has_entries_on_host():
            return self.domain.reals(column_squares(self.entries()))
        if (squares := self.local._squared()) is None:
            return None
        weights = self.range.zeros() + (1 if self.row_factors is None else self.row_factors**2)
        return self.domain.real_part(BoundOperator(squares, self.range, 2 * self.exponent).adjoint(weights))

    def entries(self) -> Any:
        """If it `has_entries`, as a SciPy CSR array in double precision."""
        matrix, scale = self.local.entries(), np.ldexp(1.0, -self.exponent)
        if self.row_factors is not None:
            scale = np.repeat(scale * to_numpy(self.row_factors).astype(float), np.diff(matrix.indptr))
        scaled = scipy.sparse.csr_array((matrix.data * scale, matrix.indices, matrix.indptr), shape=matrix.shape)
        if not scaled.has_canonical_format:  # The indices may be the caller's, and must not be sorted in place.
            (scaled := scaled.copy()).sum_duplicates()
        return scaled

    def dense(self, *, on_host: bool = False) -> Array:
        """The rank's own rows as a dense matrix: from its entries, or from products on its shorter side."""
        (rows, columns), space = self.shape, self.range
        if self.has_entries and self.local.has_entries_on_host():
            array = self.local.dense_array()
            if on_host and array is None:
                return self.entries().toarray()
            if on_host:
                return self._host_factors()[:, None] * to_numpy(array)
            matrix = space.array(self.local.entries().toarray() if array is None else array) * float(
                np.ldexp(1.0, -self.exponent)
            )
            return matrix if self.row_factors is None else self.row_factors[:, None] * matrix
        if columns <= rows:
            matrix = self.forward(space.array(np.eye(columns)))
        else:
            matrix = space.adjoint_of(self.adjoint(space.array(np.eye(space.length, rows, space.first))))
            matrix = matrix[space.first : space.first + space.length, :]
        return to_numpy(matrix).astype(np.result_type(self.ops.dtype, float)) if on_host else matrix

    def is_hermitian(self) -> bool:
        ops, space, apply, generator = self.ops, self.domain, self.counted().apply, stream(0, "symmetry")
        u, v = (ops.view(space.random(generator, 1)) for _ in range(2))
        image, u_Av = apply(1.0, v, 0.0, space.zeros(), u)
        typical = space.norm(image)
        _, v_Au = apply(1.0, u, 0.0, image, v)
        asymmetry, size = finite_numbers(space, "A", abs(u_Av - v_Au), typical)
        return asymmetry <= adjoint_tolerance(ops.dtype) * size

    @cached_property
    def isometry(self) -> float | None:
        """The g for which ``K' K`` and ``K K'`` are g times the identity, if a random vector shows one."""
        space = self.domain
        if self.shape[0] != self.shape[1]:
            return None
        probe = space.random(stream(0, "isometry"), 1)[:, 0]
        back = self.adjoint(self.forward(probe))
        gain = self.ops.div(space.dot(probe, back), space.dot(probe, probe))
        gain, error, size = space.numbers(gain, space.norm(back - self.ops.to_array(gain) * probe), space.norm(back))
        return gain if error < max(_ISOMETRY, 30 * space.eps) * size else None

    def _host_factors(self) -> HostArray:
        factors = np.ones(self.range.length) if self.row_factors is None else to_numpy(self.row_factors)
        return np.ldexp(factors.astype(float, copy=False), -self.exponent)

    def _product(self, x: Array, *, adjoint: bool) -> Array:
        columns, length = 1 if x.ndim == 1 else x.shape[1], (self.domain if adjoint else self.range).length
        ops, whole, local = self.maps(columns)
        y, _ = (whole.adjoint if adjoint else local.apply)(1.0, ops.view(x), 0.0, ops.zeros(length))
        self.counter.add(columns)
        return self.range.xp.reshape(y, (length, *x.shape[1:]))


def _weighted(local: LinearMap, ops: Ops, factors: Array) -> LinearMap:
    weigh, between = ops.diagonal(factors, conjugate=False), ops.zeros(local.shape[0])
    return LinearMap(
        local.shape,
        lambda a, x, b, y, partner=None: weigh(1.0, local.apply(a, x, 0.0, between)[0], b, y, partner),
        lambda a, x, b, y, partner=None: local.adjoint(a, weigh(1.0, x, 0.0, between)[0], b, y, partner),
    )


def finite_numbers(space: Space, name: str, *scalars: Scalar) -> list[float]:
    """Scalars that come from an operator's products, on the host."""
    if not np.isfinite(numbers := space.numbers(*scalars)).all():
        raise ValueError(f"{name} gave NaN or infinity for a finite vector")
    return numbers


@contextmanager
def bound(
    operator: Operator, device: Any, like: Any, *, adjoint: bool, dtype: Dtype | None = None, partitioned: bool = False
) -> Iterator[tuple[BoundOperator, Backend]]:
    """The ``A`` of a public function with its back end active, and where the results belong."""
    if operator._ranks and not partitioned:
        raise TypeError(NOT_PARTITIONED)
    origin = vetting.home_of(operator, like)
    backend = choose_backend(device, ("the given vector", origin), vetting.residences(operator, "A"))
    with backend.activate(), np.errstate(all="ignore"):
        yield BoundOperator.checked(operator, backend.ops(dtype or operator.dtype, 1), "A", adjoint=adjoint), origin
