"""Multigrid for the stacked system, once a solve has proved slow because the prior is stiff.

The hierarchy is that of the prior's Hessian, plus a diagonal that stands for the data.
"""

import numpy as np
import scipy.sparse

from xinv._core.protocols import Product
from xinv._minimise.path import UNDAMPED
from xinv._objective.objective import Objective
from xinv._objective.terms import Roughness
from xinv._operators.aggregation import aggregated
from xinv._operators.multigrid import v_cycle
from xinv_portable.arrays import to_numpy

_FEWEST_UNKNOWNS, _FEWEST_STEPS, _WIDEST_STENCIL = 20_000, 128, 4
_SETUP = 1200  # For each entry of L, in entries of a sparse product.


def patience(objective: Objective, weight: float) -> float:
    """The steps after which a hierarchy would have been the cheaper way. Most solves end before that."""
    A, penalty = objective.problem.A, objective.penalty
    if not (objective.is_quadratic and isinstance(penalty, Roughness)) or A.shape[1] < _FEWEST_UNKNOWNS:
        return np.inf
    L = penalty.prior.L.local
    is_stencil = L.has_entries_on_host() and L.shape[0] < L.stored_entries() <= _WIDEST_STENCIL * L.shape[0]
    if A.range.ranks or weight <= (UNDAMPED * objective.balance[0]) ** 2 or not is_stencil:
        return np.inf
    step = 2 * (A.local.product_cost() + L.product_cost()) + 10 * A.shape[1]
    return max(_FEWEST_STEPS, _SETUP * L.stored_entries() / step)


def preconditioner(objective: Objective, weight: float) -> Product | None:
    """None where the data outweigh the prior, or are blind to smooth models."""
    A, L = objective.problem.A, objective.quadratic.prior.L.entries()
    stiffness, own = weight * (L.conj().T @ L), to_numpy(objective.problem.column_norms).astype(float) ** 2
    # The data act on one cell by their diagonal, and on a constant by their row sums. The slow modes lie between.
    lumped = np.abs(to_numpy(A.adjoint(A.forward(A.domain.zeros() + 1))))
    diagonal = np.sqrt(own * lumped)
    if lumped.sum() < own.sum() / 2 or np.mean(diagonal > stiffness.diagonal().real) > 0.5:
        return None
    matrix = scipy.sparse.csr_array(stiffness + scipy.sparse.diags_array(diagonal))
    dtype = A.ops.dtype if np.iscomplexobj(matrix) else A.domain.real
    return v_cycle(aggregated(matrix, None, 1), dtype, is_hermitian=True).linear_map(A.ops).apply
