"""The predicted costs of the routes to a quadratic objective's solutions.

They are counted in entries of a sparse product, and never timed, so that a call takes the same route every time.
"""

import math
from functools import cached_property

from xinv._minimise import table
from xinv._objective.objective import Objective
from xinv._operators.grams import gram_cost

STEP_OVERHEAD = 1e5
"""The interpreter's part of a step."""

_FILTER = 3.0  # For each cell and each halving in the two transforms of a filter.
_CHOLESKY = 0.02  # Each of these is for the cube of the side.
_EIGENVALUES = 0.2
_PAIR_OF_MATRICES = 0.15  # What the reduction to one matrix adds.
_SINGULAR_VALUES = 1.5
_QR = 0.25  # For each entry and each column.
_BLOCK_SHARE = 0.4  # Of a product with one vector: what each further column of a block adds.


class Costs:
    """Those for one objective."""

    def __init__(self, objective: Objective) -> None:
        self._problem = objective.problem
        self._penalty = objective.quadratic_penalty

    @cached_property
    def stacked_step(self) -> float:
        return self._data_step + 2 * self._penalty.prior.L.local.product_cost()

    @property
    def fourier_step(self) -> float:
        size = self._problem.A.shape[1]
        return self.stacked_step + _FILTER * size * math.log2(size + 1)

    def krylov(self, steps: float) -> float:
        """A run with its set-up. Each step reads all the earlier vectors twice, as dense products do."""
        setup, product = self._penalty.prior.inverse_cost
        orthogonalisation = 0.6 * steps * self._problem.A.shape[1]
        return setup + steps * (self._data_step + STEP_OVERHEAD + product + orthogonalisation)

    @property
    def exact_trace(self) -> float:
        """That of a small problem, by orthogonal factors, or 0 for a problem that is to be probed."""
        shape = self._problem.A.shape
        side = min(shape)
        return (_QR * max(shape) * side**2 + _SINGULAR_VALUES * side**3) * table.has_exact_trace(shape)

    def gram(self, *, is_for_a_rule: bool) -> float:
        """Forming the Gram matrix of the shorter side, and its Cholesky factor or for a rule its eigenvectors."""
        A = self._problem.A
        prior = self._penalty.prior
        side = min(A.shape)
        cost = gram_cost(A) + (_EIGENVALUES if is_for_a_rule else _CHOLESKY) * side**3
        if prior.is_plain:
            return cost
        if A.shape[0] >= A.shape[1]:
            return cost + (_PAIR_OF_MATRICES if is_for_a_rule or not self._penalty.has_L else 0) * side**3
        setup, product = prior.inverse_cost
        column = 2 * STEP_OVERHEAD + _BLOCK_SHARE * (product + 20 * A.shape[1])  # Transforms take one at a time.
        return cost + gram_cost(A) + setup + side * column

    @cached_property
    def _data_step(self) -> float:
        """The part of a step that both iterations have: two products with A, and some passes over the vectors."""
        A = self._problem.A
        own_rows = 2 * A.local.product_cost() + 4 * A.range.length
        return STEP_OVERHEAD + 10 * A.domain.length + self._problem.context.greatest_of_ranks(own_rows)
