"""The inverse Hessian by conjugate gradients, with all the vectors as right-hand sides of one solve."""

from functools import cached_property
from typing import Literal

import numpy as np

from xinv._core.protocols import Array, Product
from xinv._core.random import stream
from xinv._core.stopping import SMALL_RESIDUAL
from xinv._engines.engine import Engine
from xinv._engines.linearised import Linearised
from xinv._objective.hessian import Hessian
from xinv._objective.trace import split_null_space
from xinv_portable.arrays import to_numpy

Preconditioning = Literal["diagonal", "prior"]

_GRAM_PROBES = 32  # Each is a product with G.
_PENALTY_PROBES = 1024  # Products with L are not counted, and this diagonal enters the estimates themselves.


class Iterative(Engine):
    """A step costs two products for each column."""

    def __init__(self, linearised: Linearised) -> None:
        super().__init__(linearised)
        self._context = linearised.problem.context
        self._hessians: dict[tuple[int, Preconditioning], Hessian] = {}
        self._exact_gram = self.A.exact_column_squares()
        self.gram_probes = _GRAM_PROBES if self._exact_gram is None else 0
        """The probes behind `gram_diagonal`, or 0 if it is exact. It may be set before that is first used."""
        self.preconditionings: list[Preconditioning] = ["diagonal" if self.has_L else "prior"]
        """Those worth a try. The diagonal suits many data, and the prior a smooth model or an accurate solve."""
        if self.has_L and self.weight and not self.prior.is_plain and self.prior.inverse:
            self.preconditionings.append("prior")
            self._null = self.space.array(self.prior.null)
            self._seen, _, unseen = split_null_space(linearised.problem, self._null)
            self.free = to_numpy(unseen) if unseen.shape[1] else self.free

    @cached_property
    def gram_diagonal(self) -> Array:
        if self._exact_gram is not None:
            return self._exact_gram
        return self.A.column_norms(stream(self._context.seed, "diagonal of A'A"), self.gram_probes) ** 2

    @cached_property
    def hessian_diagonal(self) -> Array:
        """The diagonal of H, for a prior with an L."""
        squares = self.prior.L.exact_column_squares()
        if squares is None:
            squares = self.prior.L.column_norms(stream(self._context.seed, "diagonal of L'L"), _PENALTY_PROBES) ** 2
        return self.gram_diagonal + self.weight * squares

    @property
    def unconstrained(self) -> Array:
        in_null_space = self.space.reals(super().unconstrained) > 0
        return in_null_space | (self.hessian_diagonal == 0) if self.has_L else in_null_space

    def hessian(self, columns: int, preconditioning: Preconditioning) -> Hessian:
        if (columns, preconditioning) not in self._hessians:
            by_prior = self.has_L and preconditioning == "prior"
            hessian = Hessian(self.A, self.penalty, columns, M=self._covariance(columns) if by_prior else None)
            hessian.weight.set(hessian.ops.scalar(self.weight))
            if self.has_L:  # Undamped, any scaling would change which solution is the shortest.
                hessian.scaling.set(self.space.quotient(1.0, self.hessian_diagonal ** (1 if self.weight else 0)))
            self._hessians[columns, preconditioning] = hessian
        return self._hessians[columns, preconditioning]

    def constrained(self, iterate: Array) -> Array:
        """The unknowns as a block, without their part along the free directions."""
        x = self.space.xp.reshape(self.penalty.unknowns(iterate), (self.size, -1))
        if not self.free.shape[1]:
            return x
        free = self.space.array(self.free)
        return x - free @ (self.space.adjoint_of(free) @ x)

    def solve(self, data: Array | None, vectors: Array | None = None) -> Array:
        if vectors is not None and not self.has_L and not self.weight:
            raise ValueError("fit has damp=0, and so no posterior covariance that products could find")
        right = self.constrained(self.right_side(data, vectors))
        reduction = max(self._context.rtol / 100, 10 * self.eps)
        parts = []
        for first in range(0, right.shape[1], self.A.batch):
            block = right[:, first : min(first + self.A.batch, right.shape[1])]
            hessian = self.hessian(block.shape[1], self.preconditionings[-1])
            parts.append(self.constrained(hessian.solve(block, reduction, self._context.maxiter)))
            if np.any(hessian.outcomes != SMALL_RESIDUAL):
                raise ValueError(
                    "a solve for the appraisal did not converge; damp more, or invert with a higher maxiter"
                )
        return self.space.xp.concat(parts, axis=1)

    def _covariance(self, columns: int) -> Product:
        """The product with the prior's covariance, and within its null space with the inverse of H."""
        C = self.prior.C
        null = self._null
        if not null.shape[1]:
            return C.maps(columns).whole.apply

        def apply(r: Array) -> Array:
            x = C.forward(r - null @ (null.T @ r)) / self.weight
            return x - null @ (null.T @ x) + self._seen @ (self.space.adjoint_of(self._seen) @ r)

        return self.A.maps(columns).ops.function(apply, self.size)
