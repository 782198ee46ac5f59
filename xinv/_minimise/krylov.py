"""One Golub-Kahan run that solves the damped problem at every damping.

With the prior's covariance C in the place of a preconditioner, ``A C V = U B`` and ``x = C V y``. The damped problem is
then ``|B y - e1|^2 + damp^2 |y|^2``, for a bidiagonal B that does not depend on the damping.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from xinv._core.protocols import HostArray, Scalar, Vector
from xinv._objective.objective import Objective
from xinv._operators.binding import finite_numbers
from xinv._spectrum import golub_kahan
from xinv._spectrum.basis import Basis
from xinv._spectrum.golub_kahan import Bidiagonalisation

_FIRST_VECTORS = 256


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
    checkpoint: Bidiagonalisation | None = None
    """Where the stored vectors end."""
    blurred: int | None = None
    """The steps after which only the rounding of the input is left to fit."""


class Run:
    """A run from a vector of data, kept orthogonal to ``excluded``. It holds only the latest vector of data.

    Within ``memory`` bytes, V and ``C V`` are stored and reorthogonalised. Past it the recurrence goes on alone, and a
    model takes a second pass over that part.
    """

    def __init__(self, objective: Objective, excluded: Basis, b: Vector, memory: float) -> None:
        A, prior = objective.problem.A, objective.quadratic.prior
        self._A, self._products, self._excluded = A, A.counted(), excluded
        self._C = None if prior.is_plain else prior.C.maps(1)[1].apply
        self._input_eps, self._least_norm = (
            objective.problem.context.eps,
            objective.balance[0] if excluded.size else 0.0,
        )
        size = A.ops.dtype.itemsize * A.domain.length * (1 if self._C is None else 2)
        self._capacity = int(min(memory // size, min(A.shape) + 1))
        self._right = Basis(A.domain, self._capacity, reserve=_FIRST_VECTORS)
        self._models = self._right if self._C is None else Basis(A.domain, self._capacity, reserve=_FIRST_VECTORS)

        ops, whole = A.ops, A.range.dot(b, b)
        u, u2 = excluded.project_out(ops.vector(b, A.range.length), whole)
        v, v2 = self._products.adjoint(ops.div(1.0, ops.sqrt(u2)), u, 0.0, A.domain.zeros())
        z, alpha2 = (v, v2) if self._C is None else self._C(1.0, v, 0.0, A.domain.zeros(), v)
        whole, self.length, *squares = finite_numbers(A.domain, "G", ops.sqrt(whole), ops.sqrt(u2), alpha2, v2)
        self._whole, alpha = whole, _alpha(A.domain.eps, *squares)
        self._progress = self._judged(np.array([alpha]), Bidiagonalisation(u, self.length, v, 0.0, z, alpha), None)

    @property
    def steps(self) -> int:
        return len(self._progress.entries) // 2

    @property
    def exhausted(self) -> bool:
        return bool(self._progress.entries[-1] == 0)

    @property
    def norm(self) -> float:
        return float(self._progress.entries.max())

    def extend(self, count: int) -> None:
        """Take some steps, and then read all their entries in one wait."""
        entries, state, checkpoint, _ = self._progress
        state, steps, found = self._copied(state), self.steps, list[Scalar]()
        for basis in (self._right, self._models):
            basis.truncate(steps)
        last = steps + count if self._capacity <= min(self._A.shape) else min(steps + count, self._capacity)
        for step in range(steps, max(last, steps + 1)):
            if step < self._capacity:
                self._right.append(state.v, state.alpha)
                if self._C is not None:
                    self._models.append(state.z, state.alpha)
            elif checkpoint is None:
                checkpoint = self._copied(state)
            state, alpha2 = self._step(state, step < self._capacity)
            found += state.beta, alpha2, state.v_norm * state.v_norm
        numbers = np.reshape(finite_numbers(self._A.domain, "G", *found), (-1, 3))
        progress = self._judged(
            np.append(entries, np.c_[numbers[:, 0], np.sqrt(numbers[:, 1].clip(0))]), state, checkpoint
        )
        for _, *squares in numbers[: max(len(progress.entries) // 2 - steps, 0)]:
            _alpha(self._A.domain.eps, *squares)
        self._progress = progress

    def project(self, damp: float) -> Projection:
        entries = self._entries(damp)
        if len(entries) == 1:
            return Projection(np.zeros(0), np.ones(1), entries[0])
        solution, weight = self._solve(entries, damp, 0, 1.0)
        y = solution[1::2]
        return Projection(y, weight * solution[::2], abs(entries[-1] * entries[-2] * y[-1]))

    def sensitivity(self, damp: float, y: HostArray) -> float:
        """``d log |y|^2 / d log damp^2``."""
        if not y.any():
            return -2.0
        solution, weight = self._solve(self._entries(damp), damp, slice(1, None, 2), y)
        return float(2 * damp**2 * (y @ solution[1::2]) / weight / (y @ y))

    def combine(self, y: HostArray) -> tuple[Vector, Vector]:
        """``C V y`` and ``V y``."""
        ops, stored, state = self._A.ops, min(len(y), self._capacity), self._progress.checkpoint
        bases = [self._right] if self._C is None else [self._models, self._right]
        totals = [ops.view(basis.combine(y[:stored])) if stored else self._A.domain.zeros() for basis in bases]
        for index, weight in enumerate(y[stored:].tolist()):
            assert state is not None
            state = self._step(state, False)[0] if index else self._copied(state)
            pairs = zip((state.z, state.v), totals, strict=False)
            totals = [ops.axpby(ops.div(weight, state.alpha), vector, 1.0, total)[0] for vector, total in pairs]
        return totals[0], totals[-1]

    def _entries(self, damp: float) -> HostArray:
        entries, _, _, blurred = self._progress
        if blurred is None or damp > 4 * self._input_eps * self.norm:
            return entries
        return np.append(entries[: 2 * blurred], 0.0)

    def _solve(
        self, entries: HostArray, damp: float, places: int | slice, values: HostArray | float
    ) -> tuple[HostArray, float]:
        """With ``[[w, B], [B', -damp^2 / w]]``: tridiagonal once interleaved, and conditioned as B is."""
        weight = max(damp, 1e-8 * self.norm)
        diagonal, right = np.full(len(entries), weight), np.zeros(len(entries))
        diagonal[1::2], right[places] = -damp * (damp / weight), values
        # A rule solves hundreds of these, and SciPy's own wrapper takes several times as long as LAPACK.
        *_, solution, failed = scipy.linalg.lapack.dgtsv(entries[:-1], diagonal, entries[:-1], right)
        if failed:
            raise np.linalg.LinAlgError("the projected problem is singular")
        return solution, weight

    def _judged(self, entries: HostArray, state: Bidiagonalisation, checkpoint: Bidiagonalisation | None) -> _Progress:
        """The run ends where LSQR without damping has reached rounding level.

        The entries themselves need never be small there, and further steps would lead into the null space.
        """
        eps, norm = self._A.domain.eps, max(entries.max(), self._least_norm)
        level = 4 * eps if eps > 1e-10 else eps * max(16, max(self._A.shape) ** 0.5)
        slope, residual, blurred = entries[0], self.length, None
        for step in range(len(entries) // 2 + 1):
            if step:
                pivot = math.hypot(slope, entries[2 * step - 1])
                slope, residual = entries[2 * step] * slope / pivot, residual * entries[2 * step - 1] / pivot
            if slope <= level * norm or residual <= level * self._whole:
                return _Progress(np.append(entries[: 2 * step], 0.0), state, checkpoint, blurred)
            if blurred is None and min(slope / norm, residual / self._whole) <= 4 * self._input_eps:
                blurred = step
        return _Progress(entries, state, checkpoint, blurred)

    def _step(self, state: Bidiagonalisation, orthogonalise: bool) -> tuple[Bidiagonalisation, Scalar]:
        """Also returns ``<v, C v>`` as computed, which rounding or a wrong C can make negative."""
        ops, products, squares = self._A.ops, self._products, list[Scalar]()

        def forward(a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None) -> tuple[Vector, Scalar]:
            return self._excluded.project_out(*products.apply(a, x, b, y))

        def adjoint(a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None) -> tuple[Vector, Scalar]:
            v, v2 = products.adjoint(a, x, b, y)
            return self._right.project_out(v, v2, duals=self._models) if orthogonalise else (v, v2)

        def covariance(v: Vector, v2: Scalar) -> tuple[Vector, Scalar]:
            z, alpha2 = (v, v2) if self._C is None else self._C(1.0, v, 0.0, state.z, v)
            squares.append(ops.where(v2 > 0.0, alpha2, 0.0))
            return z, ops.maximum(squares[0], 0.0)

        return golub_kahan.step(ops, products._replace(apply=forward, adjoint=adjoint), covariance, state), squares[0]

    def _copied(self, state: Bidiagonalisation) -> Bidiagonalisation:
        u, v = (self._A.ops.vector(vector, vector.shape[0]) for vector in (state.u, state.v))
        return state._replace(u=u, v=v, z=v if self._C is None else self._A.ops.vector(state.z, v.shape[0]))


def _alpha(eps: float, alpha2: float, v2: float) -> float:
    if alpha2 < -(eps**0.5) * v2:
        raise ValueError("the prior's covariance C must be positive semi-definite")
    return math.sqrt(max(alpha2, 0.0))
