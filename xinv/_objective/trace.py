"""The trace of the resolution matrix of a small problem, at every damping, from one dense decomposition."""

from typing import NamedTuple

import numpy as np

from xinv._core.protocols import Array, HostArray
from xinv._core.space import Space
from xinv._objective.objective import Objective
from xinv._objective.problem import Problem
from xinv._objective.terms import Roughness
from xinv_portable.arrays import to_numpy

_LARGEST_ORDER, _MOST_ENTRIES = 1000, 2e7


class Spectrum(NamedTuple):
    """The singular values of A in the prior's metric, other than zeros. They are infinite where it leaves x free."""

    values: HostArray
    least_weight: float = 0.0
    """Below it, values that rounding has blurred would count."""

    def freedom(self, count: int, weight: float) -> float:
        """A sum of small terms keeps its digits where the data are nearly all fitted."""
        return float(count - len(self.values) + (np.sum(1 / (1 + self.values**2 / weight)) if weight else 0.0))


def spectrum_of(objective: Objective) -> Spectrum | None:
    """None if the problem is too large. The columns are scaled to unit length first, so their units do not matter."""
    problem, penalty = objective.problem, objective.quadratic
    (rows, columns), space, xp, prior = problem.A.shape, problem.A.domain, problem.A.domain.xp, penalty.prior
    by_pair = isinstance(penalty, Roughness) and columns <= _LARGEST_ORDER
    by_pair = by_pair and prior.L.shape[0] * columns <= _MOST_ENTRIES
    if min(rows, columns) > _LARGEST_ORDER or rows * columns > _MOST_ENTRIES:
        return None
    if not by_pair and prior.inverse_of_model is None:
        return None
    R = problem.A.range.triangular_factor(problem.A.dense())
    lengths, level = _lengths(space, R), max(16 * space.eps, problem.context.eps)
    values = xp.linalg.svdvals(R / lengths)
    rank = int(xp.sum(space.reals(values > level * values[0])))
    if by_pair:
        balance = objective.balance[0]
        K = xp.concat([R, balance * prior.L.dense()], axis=0)
        left, triangle = xp.linalg.qr(K := K / _lengths(space, K))
        if K.shape[0] < columns or xp.min(xp.abs(xp.linalg.diagonal(triangle))) < level**0.5:
            turn, values, _ = xp.linalg.svd(triangle, full_matrices=False)  # Some models escape both A and L.
            left = left @ (turn * space.reals(values > level * values[0]))
        left = left[: R.shape[0], :]
        cosines = to_numpy(xp.linalg.svdvals(left))[:rank].astype(float)
        sines = np.sqrt(np.where(cosines < 1 - 64 * space.eps, 1 - cosines**2, 0.0))
        return Spectrum(balance * cosines / sines)
    free = 0
    if prior.null.shape[1]:
        null = space.array(prior.null)
        left, values, _ = xp.linalg.svd(R @ null, full_matrices=False)
        free = int(xp.sum(space.reals(values > 10 * level * xp.max(xp.abs(lengths[:, None] * null)))))
        R = R - left[:, :free] @ (space.adjoint_of(left[:, :free]) @ R)
    Q, T = xp.linalg.qr(space.adjoint_of(R / lengths))
    Q = lengths[:, None] * Q
    variances, axes = xp.linalg.eigh(space.adjoint_of(Q) @ prior.C.forward(Q))
    values = xp.linalg.svdvals(xp.sqrt(space.clip(variances, low=0.0))[:, None] * (space.adjoint_of(axes) @ T))
    variances, values = to_numpy(xp.stack([variances, values])).astype(float)
    blurred = variances[0] < 1e3 * space.eps * variances[-1]
    values = values[: rank - free]
    least = 100 * space.eps * values.max(initial=0) ** 2 if blurred else 0.0
    return Spectrum(np.append(np.full(free, np.inf), values[values**2 > least / 100]), least)


def _lengths(space: Space, matrix: Array) -> Array:
    lengths = space.column_norms(matrix)
    return space.xp.where(lengths > 0, lengths, space.xp.ones_like(lengths))


def seen_null_space(problem: Problem, null: Array) -> tuple[Array, Array, Array]:
    """Splits the prior's null space: into vectors whose images under A are orthonormal, those images, and the rest."""
    A, space = problem.A, problem.A.domain
    if not null.shape[1]:
        return null, A.range.array(np.zeros((A.range.length, 0))), null
    images = A.forward(null)
    space.ops.prefetch(size := space.max(problem.column_norms[:, None] * space.xp.abs(null)))
    _, values, right = np.linalg.svd(to_numpy(A.range.triangular_factor(images)))
    rank = np.count_nonzero(values > 100 * problem.context.eps * max(values[0], space.numbers(size)[0]))
    seen, unseen = space.array(right[:rank].conj().T / values[:rank]), space.array(right[rank:].conj().T)
    return null @ seen, images @ seen, null @ unseen
