"""What the choice knows of a matrix. Each fact is found when it is first asked for, and by counts alone."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from xinv._core.placement import choose_backend, host_backend
from xinv._core.protocols import Array, Backend, Dtype, HostArray
from xinv._factors.ordering import Ordering, symmetric_pattern
from xinv._operators import vetting
from xinv._operators.aggregation import block_size
from xinv._operators.base import Operator
from xinv._operators.binding import BoundOperator
from xinv._operators.convert import asoperator, coerce
from xinv._operators.host_matrices import Symmetry, canonical, index_arrays, sparse_product, symmetry_of
from xinv._operators.norms import column_squares
from xinv_cpu.machine import free_bytes
from xinv_portable.arrays import to_numpy

_SMALL_ENTRIES = 30_000  # Up to here SciPy's code is done before our kernels would be loaded.
_DENSE_SHARE = 0.25
_SURELY_FREE, _USABLE = 1 << 24, 0.7  # Bytes, and the share of the free ones that a method may take.
_BYTES_FOR_AN_ENTRY = 50  # At the peak of looking at a sparse matrix.


def fits(size: float) -> bool:
    """Whether the host has room for so many more bytes."""
    return size <= _SURELY_FREE or size <= _USABLE * free_bytes()


class Extent(NamedTuple):
    """Of a graph, from a search by levels: their number, and the vertices in the one that halves it."""

    depth: int
    separator: int


class Profile:
    """For ``solves`` calls with ``columns`` right-hand sides each, in the precision of ``dtype``."""

    def __init__(self, operator: Operator, origin: Backend, dtype: Dtype, device: Any, *, damp: float | None) -> None:
        """``damp`` is None for a square system."""
        self.operator, self.origin, self.device, self.damp = operator, origin, device, damp
        self.backend = choose_backend(device, ("b", origin), vetting.residences(operator, "A"))
        self.dtype = np.result_type(operator.dtype, np.finfo(dtype).dtype)
        self.rows, self.size = operator.shape
        self.solves = self.columns = 1
        self.is_forced = False
        """Whether the caller has named the method."""
        self.near_null: HostArray | None = None

    @property
    def is_least_squares(self) -> bool:
        return self.damp is not None

    @cached_property
    def has_entries(self) -> bool:
        if self.operator.dense_array() is not None:
            return True
        count = self.operator.entries_when_formed()
        is_cheap = count <= max(4 * self.operator.stored_entries(), 1 << 22)
        return not self.operator.is_matrix_free and is_cheap and fits(_BYTES_FOR_AN_ENTRY * count)

    @cached_property
    def is_dense(self) -> bool:
        if self.operator.dense_array() is not None:
            return True
        return self.has_entries and self.matrix.nnz > _DENSE_SHARE * self.rows * self.size

    @property
    def is_sparse(self) -> bool:
        return self.has_entries and not self.is_dense

    @cached_property
    def entries(self) -> float:
        """That a product reads."""
        if self.is_dense:
            return self.rows * self.size
        return self.matrix.nnz if self.has_entries else self.operator.product_cost()

    @property
    def is_small(self) -> bool:
        return self.has_entries and self.entries * self.columns * self.solves <= _SMALL_ENTRIES

    @cached_property
    def matrix(self) -> Any:
        """On the host, as canonical CSR in double precision."""
        return canonical(self.operator.entries())

    @cached_property
    def array(self) -> Array:
        """Dense, on the back end."""
        given = self.operator.dense_array()
        return self.backend.asarray(self.matrix.toarray() if given is None else given, self.dtype)

    @cached_property
    def stored(self) -> Operator:
        """The operator for many products."""
        is_new = self.is_dense and self.array is not self.operator.dense_array()
        return coerce(self.array, "A") if is_new else self.operator

    @cached_property
    def on_host(self) -> Operator:
        """The operator for a few products beside a factor on the host."""
        rows = self.matrix.astype(self.dtype, copy=False)
        return coerce(rows, "A") if self.is_small or self.solves > 10 else asoperator(rows, lean=True)

    @cached_property
    def diagonal(self) -> HostArray:
        return to_numpy(self.backend.xp.linalg.diagonal(self.array)) if self.is_dense else self.matrix.diagonal()

    @cached_property
    def symmetry(self) -> Symmetry:
        if self.is_sparse or (self.is_dense and isinstance(self.array, np.ndarray)):
            return symmetry_of(self.array if self.is_dense else self.matrix, self.operator.dtype)
        with self.backend.activate():
            A = BoundOperator.checked(self.stored, self.backend.ops(self.dtype, 1), "A", adjoint=False)
            return "Hermitian" if A.is_hermitian() else "none"

    @cached_property
    def sign(self) -> int:
        """That of the real part of the diagonal, or 0 if it has no one sign."""
        if not self.has_entries:
            return 1
        return int((self.diagonal.real > 0).all()) - int((self.diagonal.real < 0).all())

    @property
    def looks_definite(self) -> bool:
        """No cheap test can tell for sure."""
        return bool(self.sign) and self.symmetry == "Hermitian"

    @cached_property
    def block(self) -> int:
        return block_size(self.matrix)

    @cached_property
    def condition(self) -> float:
        """Of the scaled matrix, if a term like a mass keeps nearly all row sums away from zero. Otherwise infinite."""
        sample = slice(None, None, self.size // 1000 + 1)
        shares = (self.matrix @ np.ones(self.size)).real[sample] / self.diagonal.real[sample]
        least = float(np.quantile(shares, 0.1))
        return 2 + 2 / least if least > 1e-9 else np.inf

    @property
    def is_wide(self) -> bool:
        return self.rows < self.size

    @cached_property
    def tall(self) -> Any:
        """For sparse least squares: the matrix or its adjoint, whichever is taller, with a largest entry near one."""
        matrix = self.matrix.T.conj().tocsr() if self.is_wide else self.matrix
        return matrix * self.unit

    @cached_property
    def unit(self) -> float:
        """The power of two that brings the largest entry or the damping near one, so that squares stay in range."""
        exponent = int(np.frexp(max(self.beside_factors.largest_entry(), self.damp or 0))[1])
        return 1.0 if abs(exponent) < 20 else 2.0 ** -max(min(exponent, 1000), -1000)

    @cached_property
    def lengths(self) -> HostArray:
        """Of the columns, or of the rows if it is wide, with the damping."""
        if self.is_dense:
            xp = self.backend.xp
            squares = xp.abs(self.unit * (self.array.T if self.is_wide else self.array)) ** 2
            squares = to_numpy(xp.ones_like(squares[:, 0]) @ squares).astype(np.float64)
        else:
            squares = column_squares(self.tall)
        return np.hypot(np.sqrt(squares) / self.unit, self.damp or 0.0)

    @property
    def unevenness(self) -> float:
        """The longest of those over the shortest that is not zero, where that is known."""
        if not self.has_entries or not self.lengths.any():
            return 1.0
        return float(self.lengths.max() / self.lengths[self.lengths > 0].min())

    @cached_property
    def gram_terms(self) -> float:
        """The products that forming the sparse Gram matrix takes."""
        matrix = self.matrix
        lengths = np.bincount(matrix.indices) if self.is_wide else np.diff(matrix.indptr)
        return float(lengths @ lengths.astype(float))

    @cached_property
    def factored(self) -> Any:
        """The sparse matrix that a factor would be of: A, or the damped Gram matrix with ones for its empty rows."""
        if not self.is_least_squares:
            return self.matrix
        gram = sparse_product(self.tall.T.conj().tocsr(), self.tall)
        shift = (
            np.where(gram.diagonal() == 0, 1.0, 0.0)
            if not self.damp
            else np.full(gram.shape[0], (self.damp * self.unit) ** 2)
        )
        return canonical(gram + scipy.sparse.diags_array(shift, format="csr") if shift.any() else gram)

    @cached_property
    def transpose(self) -> Any:
        return self.factored.T.tocsr()

    @cached_property
    def ordering(self) -> Ordering:
        return Ordering(symmetric_pattern(self.factored, self.transpose))

    def look_closer(self) -> None:
        """Find the next, and dearer, fact about a sparse factor: the matrix that it is of, and then its ordering."""
        getattr(self, "ordering" if self.is_formed else "factored")

    @property
    def is_formed(self) -> bool:
        return "factored" in vars(self)

    @property
    def is_ordered(self) -> bool:
        return "ordering" in vars(self)

    @cached_property
    def extent(self) -> Extent:
        """The search starts in the middle row, as the first ones are often a boundary's, and joined to nothing."""
        from xinv_cpu.assembly import search_levels

        size, graph = self.factored.shape[0], index_arrays(self.factored)
        start, queue = (
            size // 2 + int(np.argmax(np.diff(graph[0][size // 2 : size // 2 + 100]))),
            np.empty(size, np.int32),
        )
        for _ in range(2):  # The second starts at an end of the graph.
            levels = np.full(size, -1, np.int32)
            found = search_levels(*graph, start, levels, queue)
            start = int(queue[found - 1])
        return Extent(int(levels[start]) + 1, int(np.count_nonzero(levels == levels[queue[found // 2]])))

    @property
    def beside_factors(self) -> Operator:
        """The operator with which a direct solve is checked."""
        return self.stored if self.is_dense else self.on_host

    @property
    def home_of_factors(self) -> Backend:
        return self.backend if self.is_dense else host_backend()
