"""Preconditioners for the stacked system that are better than its diagonal, and when each is worth its set-up.

A convolution gets its Fourier filter at once. For the others a solve must first prove slow: its pace so far tells how
many steps are left, and a preconditioner takes over if it would cost less than those.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse

from xinv._core.protocols import Array, Ops, Product, Vector
from xinv._factors.frontal import Factor, Pivots
from xinv._factors.ordering import Ordering, guessed_costs, ordering_cost, symmetric_pattern
from xinv._minimise import multilevel, symbols
from xinv._minimise.costs import Costs
from xinv._minimise.path import is_damped
from xinv._minimise.refit import is_within
from xinv._minimise.symbols import Symbol
from xinv._objective.objective import Objective
from xinv._operators.host_matrices import canonical, sparse_product
from xinv_portable.arrays import to_numpy

Inverse = Callable[[Ops], Product]
"""An approximate inverse of half the Hessian, for the vectors of some primitives."""

FOURIER_STEPS = 70
"""What a solve is expected to take, where rays come from all round."""

_FOURIER_PATIENCE = 4  # Times those. A solve that needs more shows that the symbol does not fit.
_NEARLY_DONE = 0.6  # A solve that has come this share of the way is better finished than begun again with multigrid.
_SAME_HIERARCHY = 30.0  # A hierarchy serves weights within this factor of its own.
_SAME_FACTOR = 1.2  # A factor's solves are dear, so it serves only weights that take no more steps.
_PAIR_COST = 4  # Of each product in a sparse Gram matrix.
_ROW_OF_A_STENCIL = 4  # Entries. A longer row, such as a ray's, joins cells that lie further apart.
_SOLVES_WITH_A_FACTOR = 4
_MOST_LEFT = 4  # Times the steps so far. A solve that has not yet gained may be about to.
_LEAST_PIVOT = 1e-13  # Of its diagonal entry. With less, H is singular, and a factor would not give the shortest model.
STEPS_FOR_A_ROOT = 10.0  # Of conjugate gradients to the default tolerance, for the root of the condition number.
_LEAST_GAIN = 1e-12  # Of the greatest, in a symbol that is to be inverted.
_DENSITY_WIDTH = 3.0  # Cells. The probed lengths of the columns are averaged over about so many each way.


class FourierInverse:
    """A filter with one over the symbol of the Hessian, scaled on both sides by the density of the data."""

    def __init__(self, objective: Objective, of_data: Symbol, of_prior: Symbol, *, is_uneven: bool) -> None:
        self._space = objective.problem.A.domain
        self._waves = of_data.waves
        self._of_data = of_data.gains
        self._of_prior = of_prior.gains
        self._scales = self._by_density(objective) if is_uneven else None

    @staticmethod
    def of(objective: Objective, of_data: Symbol | None, *, is_uneven: bool) -> "FourierInverse | None":
        """The inverse, if the prior too has a symbol."""
        of_prior = of_data and symbols.of_stencil(objective.prior.L, of_data.waves)
        return of_data and of_prior and FourierInverse(objective, of_data, of_prior, is_uneven=is_uneven)

    def at(self, weight: float) -> Inverse:
        symbol = self._of_data + weight * self._of_prior
        gains = self._space.reals(1 / np.maximum(symbol, _LEAST_GAIN * symbol.max()))

        def bound(ops: Ops) -> Product:
            filtered = self._waves.filter(ops)
            if self._scales is None:
                return ops.function(lambda r: filtered(gains, r), self._space.length)
            scales = self._scales if ops.columns == 1 else self._scales[:, None]
            return ops.function(lambda r: scales * filtered(gains, scales * r), self._space.length)

        return bound

    def krylov_steps(self, weight: float) -> float:
        """What a run that is preconditioned by the prior would take. A step rids it of about one outlying wave."""
        is_bounded = self._of_prior > _LEAST_GAIN * self._of_prior.max()
        ratios = np.sort(self._of_data[is_bounded] / self._of_prior[is_bounded])[::-1] / weight
        return float(np.min(np.arange(len(ratios)) + STEPS_FOR_A_ROOT * np.sqrt(1 + ratios)))

    def _by_density(self, objective: Objective) -> Array:
        """At the waves that are slowest to converge, data and prior weigh the same, and only the data's part varies."""
        space = self._space
        filtered = self._waves.filter(space.ops)
        blur = space.reals(np.exp(-0.5 * (_DENSITY_WIDTH * self._waves.radii()) ** 2))
        squares = space.real_part(filtered(blur, space.array(objective.problem.column_norms**2)))
        density = space.clip(squares / space.real_part(filtered(blur, space.zeros() + 1)), low=0.0)
        return (1 + density * space.ops.to_array(space.ops.div(space.length, space.sum(density)))) ** -0.5


class _SparseFactor:
    """The factor of ``A'A + weight L'L``. Its cost is first guessed, and is known once the matrix has been ordered."""

    def __init__(self, objective: Objective) -> None:
        self._operators = objective.problem.A, objective.prior.L
        self._size = objective.problem.A.shape[1]
        self._lattice = objective.prior.lattice
        self._ordering: Ordering | None = None

    @staticmethod
    def suits(objective: Objective) -> bool:
        """Its solves would be a trip to the host from a device."""
        operators = objective.problem.A, objective.prior.L
        has_entries = all(K.has_entries and K.local.has_entries_on_host() for K in operators)
        return has_entries and objective.problem.context.backend.on_host

    def costs_less_than(self, budget: float) -> bool:
        if self._ordering is None:
            # The mean length of the rows gives a lower bound on the pairs, for which no entry need be read.
            fewest_pairs = sum(K.local.entries_when_formed() ** 2 / max(K.shape[0], 1) for K in self._operators)
            if self._guessed_cost(fewest_pairs) > budget or self._guessed_cost(self._pairs) > budget:
                return False
            pattern = canonical(abs(self._grams[0]) + abs(self._grams[1]))
            self._ordering = Ordering(symmetric_pattern(pattern, pattern.T.tocsr()))
        ordering = self._ordering
        return ordering.is_affordable and ordering.cost + _SOLVES_WITH_A_FACTOR * ordering.solve_cost < budget

    def at(self, weight: float) -> Inverse | None:
        assert self._ordering is not None
        H = canonical(scipy.sparse.csr_array(self._grams[0] + weight * self._grams[1]))
        diagonal = H.diagonal().real
        factor = Factor(self._ordering, H, "Hermitian", Pivots(diagonal, _LEAST_PIVOT, _LEAST_PIVOT))
        if factor.replaced or not diagonal.all():
            return None

        def bound(ops: Ops) -> Product:
            def solve(r: Vector) -> Vector:
                return ops.view(factor.solve(to_numpy(r)))

            return ops.function(solve, self._size)

        return bound

    def _guessed_cost(self, pairs: float) -> float:
        entries = min(pairs / 3, self._size**2)
        row_length = pairs / max(sum(K.local.entries_when_formed() for K in self._operators), 1)
        reach = max(row_length / _ROW_OF_A_STENCIL, 1.0)
        factor, solve = guessed_costs(self._size, self._lattice and self._lattice.shape, reach)
        return _PAIR_COST * pairs + ordering_cost(entries, self._size) + factor + _SOLVES_WITH_A_FACTOR * solve

    @cached_property
    def _pairs(self) -> float:
        return sum(float(np.sum(np.diff(K.local.entries().indptr) ** 2.0)) for K in self._operators)

    @cached_property
    def _grams(self) -> list[scipy.sparse.csr_array]:
        matrices = (K.entries() for K in self._operators)
        return [canonical(sparse_product(matrix.T.conj().tocsr(), matrix)) for matrix in matrices]


class Preconditioning:
    """The choice for one objective. What it has learnt in one solve serves those at other dampings."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._costs = Costs(objective)
        self._has_L = objective.quadratic_penalty.has_L
        self._fourier: FourierInverse | None = None
        self._factor = _SparseFactor(objective) if self._has_L and _SparseFactor.suits(objective) else None
        self._uses_factor = False
        self._weight_of_hierarchy = 0.0
        """The weight at which multigrid was last tried."""
        self._latest: tuple[float, Inverse | None] = math.nan, None
        self._hierarchy: Inverse | None = None
        self._has_left_fourier = False

    @cached_property
    def of_convolution(self) -> FourierInverse | None:
        of_data = symbols.of_convolution(self._objective) if self._has_L else None
        return FourierInverse.of(self._objective, of_data, is_uneven=False)

    @cached_property
    def of_rays(self) -> FourierInverse | None:
        """It takes a few products to find out."""
        of_data = symbols.of_rays(self._objective) if self._has_L else None
        return FourierInverse.of(self._objective, of_data, is_uneven=True)

    def use_rays(self) -> None:
        """Take up `of_rays` without waiting for a solve to prove slow."""
        self._fourier = self.of_rays
        self._latest = math.nan, None

    def inverse(self, weight: float) -> Inverse | None:
        """The preconditioner for a weight, or None for the diagonal. It is the same object while it stays the same."""
        if not self._has_L or not is_damped(self._objective, weight):  # Any other would change the shortest model.
            return None
        if self._uses_factor and self._factor is not None:
            if not is_within(weight, self._latest[0], _SAME_FACTOR):
                self._latest = weight, self._factor.at(weight)
            return self._latest[1]
        fourier = self._fourier or self.of_convolution
        if fourier is None:
            return self._hierarchy
        if weight != self._latest[0]:
            self._latest = weight, fourier.at(weight)
        return self._latest[1]

    def reconsider(self, weight: float, steps: int, progress: float) -> bool:
        """Follow a solve that has come a share of its way in so many steps. Returns whether it is to start again."""
        if not self._has_L or not is_damped(self._objective, weight) or self._uses_factor or self.of_convolution:
            return False
        steps_left = steps * min((1 - progress) / max(progress, 0.05), _MOST_LEFT)
        if self._factor is not None and self._factor.costs_less_than(steps_left * self._costs.stacked_step):
            self._uses_factor = True
            self._latest = math.nan, None
            return True
        if self._fourier is not None:
            self._has_left_fourier = steps + steps_left / 2 > _FOURIER_PATIENCE * FOURIER_STEPS
            self._fourier = None if self._has_left_fourier else self._fourier
            return self._has_left_fourier
        may_try_fourier = not self._has_left_fourier and self._hierarchy is None
        if may_try_fourier and steps_left > 2 * FOURIER_STEPS * self._costs.fourier_step / self._costs.stacked_step:
            self.use_rays()
            if self._fourier is not None:
                return True
        return progress < _NEARLY_DONE and self._takes_up_multigrid(weight, steps)

    def _takes_up_multigrid(self, weight: float, steps: int) -> bool:
        was_tried = is_within(weight, self._weight_of_hierarchy, _SAME_HIERARCHY)
        if was_tried or steps <= multilevel.patience(self._objective, weight):
            return False
        self._weight_of_hierarchy = weight
        cycle = multilevel.v_cycle_for(self._objective, weight)
        if cycle is not None:
            self._hierarchy = lambda ops: cycle.linear_map(ops).apply
        return cycle is not None
