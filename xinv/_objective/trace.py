"""The trace of the resolution matrix of a small problem, at every damping, from one dense decomposition."""

from typing import NamedTuple

import numpy as np

from xinv._core.protocols import Array, HostArray
from xinv._core.space import Space
from xinv._objective.penalties import QuadraticPenalty
from xinv._objective.problem import Problem
from xinv_portable.arrays import to_numpy


class Spectrum(NamedTuple):
    """The singular values of A in the prior's metric, other than zeros. They are infinite where it leaves x free."""

    values: HostArray
    least_weight: float = 0.0
    """Below this weight, values that rounding has spoilt would count."""

    def residual_dof(self, count: int, weight: float) -> float:
        """``N - trace R``, as a sum of small terms, which keeps its digits where the data are nearly all fitted."""
        unfitted = np.sum(1 / (1 + self.values**2 / weight)) if weight else 0.0
        return float(count - len(self.values) + unfitted)

    def resolved(self, weight: float, free_count: int) -> float:
        """``trace R``, without so many of the greatest values."""
        values = np.sort(self.values)[: max(len(self.values) - free_count, 0)]
        return float(np.sum(1 / (1 + weight / values**2)))


class _Triangle(NamedTuple):
    """A factor with the Gram matrix of A, the lengths of its columns, its rank, and the level of its rounding."""

    R: Array
    lengths: Array
    rank: int
    level: float


def spectrum_by_pair(penalty: QuadraticPenalty) -> Spectrum:
    """The generalised singular values of A and L, from the cosines of the orthonormal factor of ``[A; L]``."""
    space = penalty.space
    xp = space.xp
    R, _, rank, level = _triangle(penalty.problem)
    balance = penalty.balance.typical
    stacked = xp.concat([R, balance * penalty.prior.L.dense()], axis=0)
    Q, triangle = xp.linalg.qr(stacked / _lengths(space, stacked))
    if stacked.shape[0] < space.length or xp.min(xp.abs(xp.linalg.diagonal(triangle))) < level**0.5:
        # Some models escape both A and L, so their columns of Q mean nothing.
        rotation, values, _ = xp.linalg.svd(triangle, full_matrices=False)
        Q = Q @ (rotation * space.reals(values > level * values[0]))
    cosines = to_numpy(xp.linalg.svdvals(Q[: R.shape[0], :]))[:rank].astype(float)
    sines = np.sqrt(np.where(cosines < 1 - 64 * space.eps, 1 - cosines**2, 0.0))
    return Spectrum(balance * cosines / sines)


def spectrum_by_covariance(penalty: QuadraticPenalty) -> Spectrum:
    """The singular values of ``A sqrt(C)``, from the products of C with a basis of the rows of A."""
    space = penalty.space
    xp = space.xp
    prior = penalty.prior
    R, lengths, rank, level = _triangle(penalty.problem)
    free = 0
    if prior.null.shape[1]:  # What the null space can fit is fitted at any damping, and is projected out.
        null = space.array(prior.null)
        images, values, _ = xp.linalg.svd(R @ null, full_matrices=False)
        free = int(xp.sum(space.reals(values > 10 * level * xp.max(xp.abs(lengths[:, None] * null)))))
        R = R - images[:, :free] @ (space.adjoint_of(images[:, :free]) @ R)
    Q, T = xp.linalg.qr(space.adjoint_of(R / lengths))
    Q = lengths[:, None] * Q
    variances, axes = xp.linalg.eigh(space.adjoint_of(Q) @ prior.C.forward(Q))
    values = xp.linalg.svdvals(xp.sqrt(space.clip(variances, low=0.0))[:, None] * (space.adjoint_of(axes) @ T))
    variances, values = to_numpy(xp.stack([variances, values])).astype(float)
    values = values[: rank - free]
    is_spoilt = variances[0] < 1e3 * space.eps * variances[-1]
    least_weight = 100 * space.eps * values.max(initial=0) ** 2 if is_spoilt else 0.0
    return Spectrum(np.append(np.full(free, np.inf), values[values**2 > least_weight / 100]), least_weight)


def _triangle(problem: Problem) -> _Triangle:
    """The rank is that of unit columns, so their units do not matter."""
    space = problem.A.domain
    R = problem.A.range.triangular_factor(problem.A.dense())
    lengths = _lengths(space, R)
    level = max(16 * space.eps, problem.context.eps)
    values = space.xp.linalg.svdvals(R / lengths)
    return _Triangle(R, lengths, int(space.xp.sum(space.reals(values > level * values[0]))), level)


def _lengths(space: Space, matrix: Array) -> Array:
    lengths = space.column_norms(matrix)
    return space.xp.where(lengths > 0, lengths, space.xp.ones_like(lengths))


class NullSpace(NamedTuple):
    """The prior's null space, split by whether the data see it. Each field has a vector in each column."""

    seen: Array
    images: Array
    """``A @ seen``, which is orthonormal."""
    unseen: Array


def split_null_space(problem: Problem, null: Array) -> NullSpace:
    """Split the orthonormal columns along which the prior leaves the model free."""
    A = problem.A
    space = A.domain
    if not null.shape[1]:
        return NullSpace(null, A.range.array(np.zeros((A.range.length, 0))), null)
    images = A.forward(null)
    size = space.max(problem.column_norms[:, None] * space.xp.abs(null))
    space.ops.prefetch(size)
    _, values, right = np.linalg.svd(to_numpy(A.range.triangular_factor(images)))
    rank = np.count_nonzero(values > 100 * problem.context.eps * max(values[0], space.numbers(size)[0]))
    seen = space.array(right[:rank].conj().T / values[:rank])
    unseen = space.array(right[rank:].conj().T)
    return NullSpace(null @ seen, images @ seen, null @ unseen)
