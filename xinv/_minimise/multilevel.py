"""Multigrid for the stacked system, once a solve has proved slow because the prior is stiff.

The hierarchy is that of the prior's Hessian, plus a diagonal that stands for the data.
"""

import numpy as np
import scipy.sparse

from xinv._minimise import table
from xinv._minimise.path import is_damped
from xinv._objective.objective import Objective
from xinv._operators.aggregation import aggregated
from xinv._operators.base import Operator
from xinv._operators.multigrid import v_cycle
from xinv_portable.arrays import to_numpy

_FEWEST_STEPS = 128  # A solve that ends within these gains little from any preconditioner.
_WIDEST_STENCIL = 4  # Entries in a row of L. Differences have fewer, and aggregation suits those.
_SETUP_COST = 1200  # For each entry of L, in entries of a sparse product.
_VECTOR_COST = 10  # For each unknown in a step, in the same unit.


def patience(objective: Objective, weight: float) -> float:
    """The steps after which a hierarchy would have been the cheaper way. Most solves end before that."""
    A = objective.problem.A
    if not objective.quadratic_penalty.has_L or A.shape[1] < table.MULTIGRID_FROM or A.range.ranks:
        return np.inf
    L = objective.prior.L.local
    is_stencil = L.has_entries_on_host() and L.shape[0] < L.stored_entries() <= _WIDEST_STENCIL * L.shape[0]
    if not (is_stencil and is_damped(objective, weight)):
        return np.inf
    step_cost = 2 * (A.local.product_cost() + L.product_cost()) + _VECTOR_COST * A.shape[1]
    return max(_FEWEST_STEPS, _SETUP_COST * L.stored_entries() / step_cost)


def v_cycle_for(objective: Objective, weight: float) -> Operator | None:
    """A V-cycle, or None where the data outweigh the prior or are blind to smooth models."""
    A = objective.problem.A
    L = objective.prior.L.entries()
    of_prior = weight * (L.conj().T @ L)
    # The data act on one cell by their diagonal, and on a constant by their row sums. The slow modes lie between.
    on_one_cell = to_numpy(objective.problem.column_norms).astype(float) ** 2
    on_a_constant = np.abs(to_numpy(A.adjoint(A.forward(A.domain.zeros() + 1))))
    of_data = np.sqrt(on_one_cell * on_a_constant)
    if on_a_constant.sum() < on_one_cell.sum() / 2 or np.mean(of_data > of_prior.diagonal().real) > 0.5:
        return None
    matrix = scipy.sparse.csr_array(of_prior + scipy.sparse.diags_array(of_data))
    dtype = A.ops.dtype if np.iscomplexobj(matrix) else A.domain.real
    return v_cycle(aggregated(matrix, None, 1), dtype, is_hermitian=True)
