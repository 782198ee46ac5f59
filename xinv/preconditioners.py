"""Preconditioners, for the ``M`` of a solver. Each is an operator that lives where ``A`` does."""

from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.checks import (
    real_number,
    relaxation_factor,
    whole_number,
    working_dtype,
)
from xinv._core.placement import tuned
from xinv._core.random import stream
from xinv._factors.incomplete import incomplete_factors
from xinv._factors.low_rank import as_operator, low_rank_inverse
from xinv._factors.sketch import inverse_root, sketched
from xinv._operators import splitting
from xinv._operators.aggregation import aggregated, checked_near_null
from xinv._operators.algebra import Chain
from xinv._operators.base import Operator
from xinv._operators.binding import bound
from xinv._operators.convert import coerce
from xinv._operators.dense import diags
from xinv._operators.host_matrices import symmetry_of
from xinv._operators.multigrid import levels_of, moved_to, v_cycle
from xinv._operators.norms import reciprocal, row_norms
from xinv._operators.vetting import home_of
from xinv_portable.arrays import to_numpy

__all__ = [
    "column_scaling",
    "incomplete_cholesky",
    "incomplete_lu",
    "jacobi",
    "low_rank",
    "multigrid",
    "sketch",
    "ssor",
]

_FIRST_SHIFT = 1e-3
_NORM_PROBES = 32


def jacobi(A: Any) -> Operator:
    """The inverse of the diagonal of a square matrix.

    Parameters
    ----------
    A : matrix or operator
        Its entries must be known.

    Returns
    -------
    Operator

    Examples
    --------
    >>> import xinv
    >>> A = [[1e6, 1], [1, 1]]
    >>> xinv.cg(A, [1, 1], M=xinv.preconditioners.jacobi(A)).converged
    True
    """
    operator = coerce(A, "A")
    return splitting.diagonal_beside(operator, 1 / splitting.nonzero_diagonal(operator, "the Jacobi preconditioner"))


def ssor(A: Any, omega: float = 1.0, *, ordering: str = "natural") -> Operator:
    """One symmetric sweep of SOR from zero. It is positive definite where ``A`` is.

    Parameters
    ----------
    A : matrix or operator
        Its entries must be known.
    omega : float, default 1
        The relaxation factor, between 0 and 2.
    ordering : {"natural", "colored"}
        As for `xinv.sor`.

    Returns
    -------
    Operator

    Examples
    --------
    >>> import xinv
    >>> xinv.preconditioners.ssor([[2, 0], [0, 4]]) @ [1, 1]
    array([0.5 , 0.25])
    """
    return splitting.sor_operator(coerce(A, "A"), relaxation_factor(omega), "symmetric", ordering, "SSOR")


class _IncompleteCholesky(Chain):
    def __init__(self, solve: Operator, shift: float) -> None:
        super().__init__(solve.H, solve)
        self.shift = shift


def incomplete_cholesky(A: Any, *, shift: float = 0.0) -> Operator:
    """``inv(L L')``, where L is the Cholesky factor without fill of a Hermitian positive definite matrix.

    The factorisation can break down although ``A`` is positive definite. It is then repeated on
    ``A + shift * diag(A)``, with the shift doubled from 0.001 until it succeeds.

    Parameters
    ----------
    A : matrix or operator
        Its entries must be known.
    shift : float, default 0
        The first shift to try.

    Returns
    -------
    Operator
        With the further attribute ``shift``: the one that was used.

    Examples
    --------
    >>> import xinv
    >>> A = [[3, -2, 0, 2], [-2, 3, -2, 0], [0, -2, 3, -2], [2, 0, -2, 3]]
    >>> xinv.preconditioners.incomplete_cholesky(A).shift
    0.256
    """
    from xinv_cpu import analysis

    operator, shift, purpose = coerce(A, "A"), real_number(shift, "shift"), "incomplete Cholesky"
    diagonal = splitting.nonzero_diagonal(operator, purpose)
    if (diagonal.real < 0).any():
        index = np.argmax(diagonal.real < 0)
        raise ValueError(f"A must be positive definite, but A[{index}, {index}] is {diagonal[index]}")
    # With a unit diagonal, the shift and the least pivot need no units.
    roots = np.sqrt(np.abs(diagonal).astype(np.float64))
    unit = scipy.sparse.diags_array(1 / roots)
    matrix, least = unit @ splitting.explicit(operator, purpose) @ unit, float(np.finfo(operator.dtype).eps) ** 0.5
    if np.abs((matrix - matrix.conj().T).data).max(initial=0) > least:
        raise ValueError("A must be symmetric (Hermitian), with both triangles stored")
    lower = scipy.sparse.tril(matrix, format="csr")
    lower.sum_duplicates()
    if np.abs(lower.data).max(initial=0) > 1 + least:
        raise ValueError("A must be positive definite, but some |A[i, j]| exceeds sqrt(A[i, i] A[j, j])")
    while True:
        factor = lower.copy()
        factor.data[factor.indptr[1:] - 1] += shift
        if analysis.incomplete_cholesky(
            factor.indptr, factor.indices, factor.data, np.zeros(len(roots), factor.dtype), least
        ):
            break
        shift = max(2 * shift, _FIRST_SHIFT)
    factor = (scipy.sparse.diags_array(roots) @ factor).astype(operator.dtype)
    solve = splitting.TriangularSolve(
        splitting.Splitting(factor, colored=False), factor.diagonal(), home_of(operator), forward=True
    )
    return _IncompleteCholesky(solve, shift)


def incomplete_lu(A: Any) -> Operator:
    """``inv(L U)``, where L and U are incomplete factors of any square matrix, for `xinv.gmres` and `xinv.bicgstab`.

    They have no fill. If that is unstable, or the diagonal has a zero, they come from SuperLU, with pivoting and up to
    ten times the entries.

    Parameters
    ----------
    A : matrix or operator
        Its entries must be known.

    Returns
    -------
    Operator

    Examples
    --------
    >>> import xinv
    >>> xinv.preconditioners.incomplete_lu([[2, 1], [4, 4]]) @ [3, 8]
    array([1., 1.])
    """
    operator = coerce(A, "A")
    if operator.shape[0] != operator.shape[1]:
        raise ValueError(f"A must be square for incomplete LU, not of shape {operator.shape}")
    return incomplete_factors(splitting.explicit(operator, "incomplete LU"), operator.dtype, home_of(operator))


def low_rank(A: Any, rank: int | None = None) -> Operator:
    """For a dense positive definite matrix, such as a kernel with a nugget: the inverse of low rank plus a diagonal.

    Parameters
    ----------
    A : matrix or operator
        Hermitian and positive definite. Its entries must be known.
    rank : int, optional
        The most rank. By default it grows while that pays, up to a sixth of the size.

    Returns
    -------
    Operator

    Examples
    --------
    >>> import numpy as np, xinv
    >>> t = np.linspace(0, 1, 400)
    >>> A = np.exp(-50 * np.subtract.outer(t, t) ** 2) + 1e-4 * np.eye(400)
    >>> xinv.cg(A, t, M=xinv.preconditioners.low_rank(A)).iterations < 10
    True
    """
    operator, rank = coerce(A, "A"), None if rank is None else whole_number(rank, "rank", least=1)
    if operator.shape[0] != operator.shape[1] or not operator.shape[0]:
        raise ValueError(f"A must be square and not empty for a low-rank factor, not of shape {operator.shape}")
    backend, given = tuned(home_of(operator)), operator.dense_array()
    with backend.activate():
        matrix = backend.asarray(
            splitting.explicit(operator, "a low-rank factor").toarray() if given is None else given, operator.dtype
        )
        diagonal = to_numpy(backend.xp.linalg.diagonal(matrix))
        if not (diagonal.real > 0).all():
            index = np.argmin(diagonal.real > 0)
            raise ValueError(f"A must be positive definite, but A[{index}, {index}] is {diagonal[index]}")
        return as_operator(low_rank_inverse(backend, matrix, operator.dtype, rank))


def sketch(A: Any, damp: float = 0.0) -> Operator:
    """For tall least squares: a dense matrix with which `xinv.lsqr` takes some 20 steps, whatever the condition.

    It comes from the singular values of eight random combinations of the rows for each column. Where ``A`` lacks rank,
    the solution stays the one of least norm.

    Parameters
    ----------
    A : matrix or operator
        Its entries must be known.
    damp : float, default 0
        The damping of the solve.

    Returns
    -------
    Operator

    Examples
    --------
    >>> import numpy as np, xinv
    >>> A = np.vander(np.linspace(0, 1, 2000), 8)
    >>> xinv.lsqr(A, np.ones(2000), M=xinv.preconditioners.sketch(A)).iterations < 12
    True
    """
    operator, damp = coerce(A, "A"), real_number(damp, "damp")
    if 0 in operator.shape:
        raise ValueError(f"A must not be empty for a sketch, not of shape {operator.shape}")
    backend, given = tuned(home_of(operator)), operator.dense_array()
    with backend.activate():
        matrix = splitting.explicit(operator, "a sketch") if given is None else backend.asarray(given, operator.dtype)
        return coerce(inverse_root(backend, sketched(backend, matrix), damp, operator.dtype), "the sketch")


def multigrid(A: Any, *, near_null: Any = None) -> Operator:
    """One V-cycle of algebraic multigrid. On problems like diffusion, the steps then hardly grow with the size.

    The hierarchy comes from smoothed aggregation, and the cycle takes one sweep of l1-Jacobi each way.
    It is Hermitian positive definite where ``A`` is, and also serves a singular ``A`` with a
    consistent ``b``.

    Parameters
    ----------
    A : matrix, operator or PyAMG hierarchy
        Its entries must be known. Of a hierarchy, the matrices are used and the smoothers are not.
    near_null : array of shape (n,) or (n, k), optional
        Vectors that ``A`` nearly annuls, such as the rigid motions in elasticity. By default that is a constant,
        or one for each unknown of a node where the matrix has full blocks.

    Returns
    -------
    Operator

    Examples
    --------
    >>> import xinv
    >>> problem = xinv.problems.poisson(100)
    >>> xinv.cg(problem.G, problem.d, M=xinv.preconditioners.multigrid(problem.G)).iterations < 25
    True
    """
    if hasattr(A, "levels") and hasattr(A, "aspreconditioner"):
        if near_null is not None:
            raise ValueError("near_null is for building a hierarchy, but A is one already")
        return v_cycle(levels_of(A), working_dtype(A.levels[0].A.dtype, "A"))
    operator = coerce(A, "A")
    splitting.nonzero_diagonal(operator, "multigrid")
    near_null = checked_near_null(near_null, operator.shape[0], operator.dtype)
    matrix, (rows, columns) = operator.entries(), getattr(A, "blocksize", (0, 0))
    levels = aggregated(matrix, near_null, rows if rows == columns else None)
    cycle = v_cycle(levels, operator.dtype, symmetry_of(matrix, operator.dtype) == "Hermitian")
    return moved_to(cycle, tuned(home_of(operator)))


def column_scaling(A: Any, *, damp: float = 0.0, seed: int = 0, like: Any = None) -> Operator:
    """For least squares: the diagonal that scales each column of ``A`` to unit length.

    Parameters
    ----------
    A : matrix or operator
        If it is matrix-free, the lengths are estimated to about 12% from 32 products with its adjoint.
    damp : float, default 0
        The damping of the solve, whose rows count in the lengths.
    seed, like
        For the estimate, as for `xinv.svds`.

    Returns
    -------
    Operator

    Examples
    --------
    >>> import xinv
    >>> xinv.preconditioners.column_scaling([[3, 0], [4, 0.01]]) @ [1, 1]
    array([  0.2, 100. ])
    """
    operator, damp = coerce(A, "A"), real_number(damp, "damp")
    generator = stream(whole_number(seed, "seed"), "column scaling")
    if operator.is_matrix_free:
        with bound(operator, None, like, adjoint=True) as (A, _):
            squares = A.exact_column_squares()
            scaled = A.column_norms(generator, _NORM_PROBES) if squares is None else squares**0.5
            norms = np.ldexp(to_numpy(scaled).astype(float), A.exponent)
    else:
        norms = row_norms(operator.entries().T.tocsr())
    norms = np.hypot(norms, damp)
    # An empty column takes no part in the solve, so any factor of the usual size will do.
    factors = reciprocal(norms, 1 / norms.max() if norms.any() else 1.0)
    return diags(home_of(operator, like).asarray(factors, np.finfo(operator.dtype).dtype))
