"""The problem ``A x = value M x``, and the check of an answer to it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from xinv._core.protocols import Array, HostArray
from xinv._operators.binding import BoundOperator
from xinv._spectrum.restarts import VERIFIED_ROUNDING, Request
from xinv_portable.arrays import to_numpy

NOT_DEFINITE = "mass must be positive definite, or semi-definite with a rank of at least k"

_PROBES = 4


class Found(NamedTuple):
    """What a method gives: ascending values, and their vectors as columns, orthonormal in the mass."""

    values: HostArray
    vectors: Array
    is_finished: bool
    steps: int
    method: str
    norm: float = 0.0
    """That of A, from a method that is rightly no more accurate than its rounding."""


class Checked(NamedTuple):
    """An answer with its recomputed residual norms."""

    found: Found
    residuals: HostArray
    is_converged: bool


@dataclass(frozen=True)
class Pencil:
    """Both matrices are scaled to order one, and so are the values. A mass of None is the identity."""

    A: BoundOperator
    M: BoundOperator | None
    request: Request
    generator: np.random.Generator
    near: float | None
    """The shift whose nearest values are wanted. Without one it is the end that the request names."""

    @property
    def size(self) -> int:
        return self.A.shape[0]

    @property
    def has_entries(self) -> bool:
        return self.A.has_entries and (self.M is None or self.M.has_entries)

    def times_mass(self, block: Array) -> Array:
        return block if self.M is None else self.M.forward(block)

    def scores(self, values: HostArray) -> HostArray:
        """The higher, the more a value is wanted."""
        return self.request.sign * values if self.near is None else -np.abs(values - self.near)

    def wanted(self, values: HostArray) -> HostArray:
        """The places of the k best of ascending values, in their order."""
        return np.sort(np.argsort(-self.scores(values), kind="stable")[: self.request.k])

    def rounding_sizes(self, vectors: Array) -> Array:
        """For each column, the size of the terms in its product with A.

        The norm of A would not do. One huge entry, as from a penalty on a boundary, would let any vector pass.
        """
        space = self.A.domain
        return space.xp.sqrt(self.row_sizes**2 @ space.real_part(space.conj(vectors) * vectors))

    @cached_property
    def row_sizes(self) -> Array:
        """From random vectors. None counts as less than the usual one, whose rounding spreads to all the entries."""
        space = self.A.domain
        sizes = 2 * space.root_mean_square([self.A.forward(space.random(self.generator, _PROBES))])
        is_filled = sizes > 0
        (count,) = space.numbers(space.sum(is_filled))
        usual = space.ops.to_array(space.median(sizes, is_filled, round(count)) if count else 1.0)
        return space.xp.maximum(sizes, usual + space.xp.zeros_like(sizes))

    def matrices(self) -> tuple[Any, Any]:
        """Both in CSR on the host, in double precision."""
        M = scipy.sparse.eye_array(self.size, format="csr") if self.M is None else _matrix_of(self.M)
        return _matrix_of(self.A), M

    def projected(self, basis: Array) -> tuple[HostArray, HostArray]:
        """The Ritz values on some columns, and the weights of their vectors."""
        space = self.A.domain
        adjoint = space.adjoint_of(basis)
        both = to_numpy(space.xp.stack([adjoint @ self.A.forward(basis), adjoint @ self.times_mass(basis)]))
        try:
            values, weights = scipy.linalg.eigh(*both.astype(np.result_type(both, float)))
        except np.linalg.LinAlgError:
            raise ValueError(NOT_DEFINITE) from None
        return values, weights

    def checked(self, found: Found) -> Checked:
        """Locking drops couplings as large as the tolerance of the largest value, so that is the measure for all."""
        space = self.A.domain
        vectors = space.array(found.vectors)
        images = self.times_mass(vectors)
        differences = self.A.forward(vectors) - images * space.reals(found.values)
        norms = [space.column_norms(differences), space.column_norms(images), self.rounding_sizes(vectors)]
        residuals, of_images, of_terms = to_numpy(space.xp.stack(norms)).astype(float)
        rounding = VERIFIED_ROUNDING * space.eps * (found.norm + of_terms + np.abs(found.values) * of_images)
        limits = 2 * self.request.rtol * np.abs(found.values).max() * of_images + rounding
        is_converged = found.is_finished and bool((residuals <= limits).all())
        return Checked(found._replace(vectors=vectors), residuals, is_converged)


def _matrix_of(operator: BoundOperator) -> Any:
    matrix = operator.entries() if operator.has_entries else scipy.sparse.csr_array(operator.dense(on_host=True))
    return matrix.astype(np.result_type(operator.ops.dtype, float), copy=False)
