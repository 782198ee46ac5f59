"""The pseudo-inverse as an operator."""

from typing import Any

import numpy as np

from xinv._core.checks import one_of, real_number, whole_number
from xinv._core.protocols import Array, CallerArray, Scalar
from xinv._core.random import stream
from xinv._operators.algebra import Chain, Identity
from xinv._operators.base import Operator
from xinv._operators.binding import BoundOperator, bound, finite_numbers
from xinv._operators.convert import coerce
from xinv._operators.dense import ArrayOperator
from xinv._spectrum.basis import Basis
from xinv._spectrum.restarts import Request
from xinv._spectrum.svds import singular_triplets
from xinv_portable.arrays import to_numpy

_FIRST_TRY = 32
_RUN_GAIN = 1e-2  # CGLS starts anew once its gradient has shrunk this much, before rounding error takes over.


class PseudoInverse(Chain):
    """``P Q'``, where the columns of Q are orthonormal and ``A P = Q``."""

    def __init__(self, A: Operator, P: CallerArray, Q: CallerArray) -> None:
        images = ArrayOperator(Q, "the left vectors")
        super().__init__(ArrayOperator(P, "the pseudo-inverse"), images.H)
        self.rank = int(Q.shape[1])
        self.model_null_space = Identity(A.shape[1]) - Chain(*self._parts) @ A
        self.data_null_space = Identity(A.shape[0]) - images @ images.H


def pinv(
    A: Any,
    rank: int | None = None,
    *,
    rcond: float | None = None,
    method: str = "svd",
    seed: int = 0,
    device: str | None = None,
    like: Any = None,
) -> Operator:
    """The pseudo-inverse of ``A`` as an operator. It stores ``rank`` vectors of each length.

    Parameters
    ----------
    A : matrix or operator
        Anything that `asoperator` takes.
    rank : int, optional
        The most directions to keep. By default all down to `rcond` are, which suits small or low-rank matrices only.
    rcond : float, optional
        Singular values up to this share of the largest count as zero. By default it is eps times the larger dimension.
    method : {"svd", "cgls"}
        A truncated SVD, or Hestenes' sum ``(sum p p' / q'q) A'`` over the directions of CGLS. The second is cheaper,
        but needs a clear gap below the smallest kept value, and is the pseudo-inverse only at full numerical rank.
    seed, device, like
        As for `svds`.

    Returns
    -------
    Operator
        With the further attributes ``rank``, and ``model_null_space`` and ``data_null_space``: the operators that
        project onto what the data cannot see, and onto what no model can fit.

    Examples
    --------
    >>> import xinv
    >>> inverse = xinv.pinv([[1, 1, 0], [0, 0, 1]])
    >>> inverse.rank, (inverse @ [1, 1]).round(6)
    (2, array([0.5, 0.5, 1. ]))
    >>> (inverse.model_null_space @ [3, 1, 0]).round(6)[:2]
    array([ 1., -1.])
    """
    operator = coerce(A, "A")
    most = min(operator.shape) if rank is None else min(whole_number(rank, "rank"), *operator.shape)
    factors = _svd_factors if one_of(method, "method", ("svd", "cgls")) == "svd" else _cgls_factors
    seed = whole_number(seed, "seed")
    with bound(operator, device, like, adjoint=True) as (A, origin):
        rcond = default_rcond(A) if rcond is None else real_number(rcond, "rcond")
        found = factors(A, most, rcond, most if rank is not None else _FIRST_TRY, seed)
        return PseudoInverse(operator, *(origin.asarray(factor, A.ops.dtype) for factor in found))


def default_rcond(A: BoundOperator) -> float:
    """NumPy's rule, but never so large that single precision would lose well-determined values."""
    return min(max(*A.shape, 8) * A.domain.eps, A.domain.eps**0.5)


def _svd_factors(A: BoundOperator, most: int, rcond: float, k: int, seed: int) -> tuple[Array, Array]:
    if most == 0:
        return _cgls_factors(A, 0, rcond, k, seed)
    while True:
        request = Request.checked(A.shape, A.ops.dtype, k := min(k, most), "largest", 0, None, None, False)
        found = singular_triplets(A, request, seed, A.ops.backend)
        values = to_numpy(found.s)
        if (rank := int(np.count_nonzero(values > rcond * values[0]))) < k or k == most:
            return A.domain.adjoint_of(found.Vh[:rank, :]) / found.s[:rank], found.U[:, :rank]
        k *= 4


def _cgls_factors(bound_A: BoundOperator, most: int, rcond: float, reserve: int, seed: int) -> tuple[Array, Array]:
    """One run of CGLS meets each distinct singular value once, so runs from random data follow until none is left."""
    ops, A, (rows, columns), eps = bound_A.ops, bound_A.counted(), bound_A.shape, bound_A.domain.eps
    P, Q = Basis(bound_A.domain, most, reserve=reserve), Basis(bound_A.range, most, reserve=reserve)
    r, floor, norm, generator = None, 0.0, 0.0, stream(seed, "pinv")

    def roots(*squares: Scalar) -> list[float]:
        return finite_numbers(bound_A.domain, "A", *map(ops.sqrt, squares))

    while Q.size < most:
        if is_new := r is None:
            r, _ = Q.fresh(generator)
        p, g2 = A.adjoint(1.0, r, 0.0, ops.zeros(columns))
        (slope,) = roots(ops.div(g2, ops.dot(r, r)))
        if slope <= max(rcond * norm / rows**0.5, 4 * eps * norm, 0.0 if is_new else floor):
            if is_new:
                break
            r = None
            continue
        floor = _RUN_GAIN * slope if is_new else floor
        q, q2 = A.apply(1.0, p, 0.0, ops.zeros(rows))
        gain2 = ops.div(q2, g2)
        # Conjugate to every earlier direction, not just the last. The second pass mends the rounding of the first.
        for _ in range(2 if Q.size else 0):
            p, _ = ops.subtract(ops.inner_products(Q.rows, q), P.rows, p)
            q, q2 = A.apply(1.0, p, 0.0, q)
        gain, length, p_length = roots(gain2, q2, ops.dot(p, p))
        if length <= rcond * (norm := max(norm, gain)) * p_length:
            break
        P.append(p, length)
        Q.append(q, length)
        r, _ = Q.project_out(r, ops.dot(r, r))
    return P.rows.T * float(np.ldexp(1.0, -bound_A.exponent)), Q.rows.T
