"""One Golub-Kahan run that solves the damped problem at every damping.

With the prior's covariance C in the place of a preconditioner, ``A C V = U B`` and ``x = C V y``. The damped problem is
then ``|B y - e1|^2 + damp^2 |y|^2``, for a bidiagonal B that does not depend on the damping.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from xinv._core.protocols import HostArray, Scalar, Vector
from xinv._objective.penalties import QuadraticPenalty
from xinv._operators.binding import finite_numbers
from xinv._spectrum import golub_kahan
from xinv._spectrum.basis import Basis
from xinv._spectrum.golub_kahan import Bidiagonalisation

_FIRST_VECTORS = 256  # Most runs end within these, and so never copy their basis.
_ROUNDING = 4.0  # In units of eps: the level at which an entry, a gradient or a residual is mere rounding.
_LEAST_DIAGONAL = 1e-8  # Of the norm of B. It keeps the augmented system regular without damping.


class Projection(NamedTuple):
    """The small problem's solution. ``gradient`` is the norm of the full problem's, in the prior's metric."""

    y: HostArray
    residual: HostArray
    gradient: float


class _Progress(NamedTuple):
    """All that a run has found. It is replaced in one piece, so an interrupt finds it sound."""

    entries: HostArray
    """alpha_1, beta_2, alpha_2, and so on. The last is 0 if the run has ended."""
    state: Bidiagonalisation
    checkpoint: Bidiagonalisation | None
    """Where the stored vectors end."""
    noise_floor_step: int | None
    """The steps after which only the rounding of the input is left to fit."""


class HybridGolubKahan:
    """A run from a vector of data, kept orthogonal to ``excluded``. It holds only the latest vector of data.

    Within ``memory`` bytes, V and ``C V`` are stored and reorthogonalised. Past it the recurrence goes on alone, and a
    model takes a second pass over that part.
    """

    def __init__(self, penalty: QuadraticPenalty, excluded: Basis, b: Vector, memory: float) -> None:
        self._A = A = penalty.problem.A
        self._products = A.counted()
        self._excluded = excluded
        self._C = None if penalty.prior.is_plain else penalty.prior.C.maps(1).whole.apply
        self._input_eps = penalty.problem.context.eps
        # If the null space has fitted all that A can, the entries are mere rounding, and say nothing of its norm.
        self._least_norm = penalty.balance.typical if excluded.size else 0.0

        bytes_a_step = A.ops.dtype.itemsize * A.domain.length * (1 if self._C is None else 2)
        self._capacity = int(min(memory // bytes_a_step, min(A.shape) + 1))
        self._right = Basis(A.domain, self._capacity, reserve=_FIRST_VECTORS)
        self._models = self._right if self._C is None else Basis(A.domain, self._capacity, reserve=_FIRST_VECTORS)
        self._start(b)

    def _start(self, b: Vector) -> None:
        A = self._A
        ops = A.ops
        b2 = A.range.dot(b, b)
        u, u2 = self._excluded.project_out(ops.vector(b, A.range.length), b2)
        v, v2 = self._products.adjoint(ops.div(1.0, ops.sqrt(u2)), u, 0.0, A.domain.zeros())
        z, alpha2 = (v, v2) if self._C is None else self._C(1.0, v, 0.0, A.domain.zeros(), v)
        self._b_norm, self.length, *squares = finite_numbers(A.domain, "G", ops.sqrt(b2), ops.sqrt(u2), alpha2, v2)
        alpha = _checked_alpha(A.domain.eps, *squares)
        self._progress = self._judged(np.array([alpha]), Bidiagonalisation(u, self.length, v, 0.0, z, alpha), None)

    @property
    def steps(self) -> int:
        return len(self._progress.entries) // 2

    @property
    def is_exhausted(self) -> bool:
        return bool(self._progress.entries[-1] == 0)

    @property
    def norm(self) -> float:
        """Roughly the norm of B."""
        return float(self._progress.entries.max())

    def extend(self, count: int) -> None:
        """Take some steps, and then read all their entries in one wait."""
        first = self.steps
        last = first + count
        if self._capacity > min(self._A.shape):  # With every vector stored, the space is used up by then.
            last = max(min(last, self._capacity), first + 1)
        state = self._copied(self._progress.state)
        checkpoint = self._progress.checkpoint
        self._right.truncate(first)
        self._models.truncate(first)
        found: list[Scalar] = []
        for step in range(first, last):
            is_stored = step < self._capacity
            if is_stored:
                self._store(state)
            elif checkpoint is None:
                checkpoint = self._copied(state)
            state, alpha2 = self._step(state, orthogonalise=is_stored)
            found += state.beta, alpha2, state.v_norm * state.v_norm

        betas, alpha2s, v2s = np.reshape(finite_numbers(self._A.domain, "G", *found), (-1, 3)).T
        entries = np.append(self._progress.entries, np.c_[betas, np.sqrt(alpha2s.clip(0))])
        progress = self._judged(entries, state, checkpoint)
        for step in range(len(progress.entries) // 2 - first):
            _checked_alpha(self._A.domain.eps, alpha2s[step], v2s[step])
        self._progress = progress

    def project(self, damp: float) -> Projection:
        """Solve the small problem."""
        entries = self._entries(damp)
        if len(entries) == 1:
            return Projection(np.zeros(0), np.ones(1), entries[0])
        solution, diagonal = self._solve(entries, damp, 0, 1.0)
        y = solution[1::2]
        return Projection(y, diagonal * solution[::2], abs(entries[-1] * entries[-2] * y[-1]))

    def sensitivity(self, damp: float, y: HostArray) -> float:
        """``d log |y|^2 / d log damp^2``."""
        if not y.any():
            return -2.0
        solution, diagonal = self._solve(self._entries(damp), damp, slice(1, None, 2), y)
        return float(2 * damp**2 * (y @ solution[1::2]) / diagonal / (y @ y))

    def combine(self, y: HostArray) -> tuple[Vector, Vector]:
        """``C V y`` and ``V y``."""
        ops = self._A.ops
        stored = min(len(y), self._capacity)
        bases = [self._right] if self._C is None else [self._models, self._right]
        totals = [ops.view(basis.combine(y[:stored])) if stored else self._A.domain.zeros() for basis in bases]
        state = self._progress.checkpoint
        for index, weight in enumerate(y[stored:].tolist()):
            assert state is not None
            state = self._step(state, orthogonalise=False)[0] if index else self._copied(state)
            pairs = zip((state.z, state.v), totals, strict=False)
            totals = [ops.axpby(ops.div(weight, state.alpha), vector, 1.0, total)[0] for vector, total in pairs]
        return totals[0], totals[-1]

    def _store(self, state: Bidiagonalisation) -> None:
        self._right.append(state.v, state.alpha)
        if self._C is not None:
            self._models.append(state.z, state.alpha)

    def _entries(self, damp: float) -> HostArray:
        """The entries of B, without those that so light a damping would use to fit the input's rounding."""
        entries, _, _, noise_floor_step = self._progress
        if noise_floor_step is None or damp > _ROUNDING * self._input_eps * self.norm:
            return entries
        return np.append(entries[: 2 * noise_floor_step], 0.0)

    def _solve(
        self, entries: HostArray, damp: float, places: int | slice, values: HostArray | float
    ) -> tuple[HostArray, float]:
        """Solve with ``[[w, B], [B', -damp^2 / w]]``, and also return w.

        That matrix is tridiagonal once its rows are interleaved, and is conditioned as B is.
        """
        w = max(damp, _LEAST_DIAGONAL * self.norm)
        diagonal = np.full(len(entries), w)
        diagonal[1::2] = -damp * (damp / w)
        right = np.zeros(len(entries))
        right[places] = values
        # A rule solves hundreds of these, and SciPy's own wrapper takes several times as long as LAPACK.
        *_, solution, failed = scipy.linalg.lapack.dgtsv(entries[:-1], diagonal, entries[:-1], right)
        if failed:
            raise np.linalg.LinAlgError("the projected problem is singular")
        return solution, w

    def _judged(self, entries: HostArray, state: Bidiagonalisation, checkpoint: Bidiagonalisation | None) -> _Progress:
        """The progress, cut off where LSQR without damping has reached rounding level.

        The entries themselves need never be small there, and further steps would lead into the null space.
        """
        eps = self._A.domain.eps
        is_single = eps > 1e-10
        level = _ROUNDING * eps if is_single else eps * max(_ROUNDING**2, max(self._A.shape) ** 0.5)
        norm = max(entries.max(), self._least_norm)
        gradient = entries[0]  # Of LSQR, over its residual.
        residual = self.length
        noise_floor_step = None
        for step in range(len(entries) // 2 + 1):
            if step:
                beta, alpha = entries[2 * step - 1 : 2 * step + 1]
                pivot = math.hypot(gradient, beta)
                gradient = alpha * gradient / pivot
                residual = residual * beta / pivot
            if gradient <= level * norm or residual <= level * self._b_norm:
                return _Progress(np.append(entries[: 2 * step], 0.0), state, checkpoint, noise_floor_step)
            if (
                noise_floor_step is None
                and min(gradient / norm, residual / self._b_norm) <= _ROUNDING * self._input_eps
            ):
                noise_floor_step = step
        return _Progress(entries, state, checkpoint, noise_floor_step)

    def _step(self, state: Bidiagonalisation, *, orthogonalise: bool) -> tuple[Bidiagonalisation, Scalar]:
        """The next state, and ``<v, C v>`` as computed, which rounding or a wrong C can make negative."""
        ops = self._A.ops
        products = self._products
        alpha2: Scalar = 0.0

        def forward(a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None) -> tuple[Vector, Scalar]:
            return self._excluded.project_out(*products.apply(a, x, b, y))

        def adjoint(a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None) -> tuple[Vector, Scalar]:
            v, v2 = products.adjoint(a, x, b, y)
            return self._right.project_out(v, v2, duals=self._models) if orthogonalise else (v, v2)

        def covariance(v: Vector, v2: Scalar) -> tuple[Vector, Scalar]:
            nonlocal alpha2
            z, square = (v, v2) if self._C is None else self._C(1.0, v, 0.0, state.z, v)
            alpha2 = ops.where(v2 > 0.0, square, 0.0)
            return z, ops.maximum(alpha2, 0.0)

        following = golub_kahan.step(ops, products._replace(apply=forward, adjoint=adjoint), covariance, state)
        return following, alpha2

    def _copied(self, state: Bidiagonalisation) -> Bidiagonalisation:
        ops = self._A.ops
        v = ops.vector(state.v, self._A.domain.length)
        z = v if self._C is None else ops.vector(state.z, self._A.domain.length)
        return state._replace(u=ops.vector(state.u, self._A.range.length), v=v, z=z)


def _checked_alpha(eps: float, alpha2: float, v2: float) -> float:
    if alpha2 < -(eps**0.5) * v2:
        raise ValueError("the prior's covariance C must be positive semi-definite")
    return math.sqrt(max(alpha2, 0.0))
