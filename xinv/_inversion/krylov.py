"""One Golub-Kahan run that solves the damped problem at every damping.

With the prior's covariance C in the place of a preconditioner, ``A C V = U B`` and ``x = C V y``. The damped problem is
then ``|B y - e1|^2 + damp^2 |y|^2``, for a bidiagonal B that does not depend on the damping.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from xinv._core.protocols import HostArray, Product, Scalar, Vector
from xinv._operators.binding import Workbench
from xinv._spectrum import golub_kahan
from xinv._spectrum.basis import Basis
from xinv._spectrum.golub_kahan import Bidiagonalisation

_FIRST_VECTORS = 256
_TINY = 1e-3  # The operator is scaled to order one, unless it is zero.


class Projection(NamedTuple):
    """The small problem's solution. ``gradient`` is the norm of the full problem's, in the prior's metric."""

    y: HostArray
    residual: HostArray
    gradient: float


class Run:
    """A run from a vector of data, kept orthogonal to ``excluded``.

    Within ``memory`` bytes the vectors are stored and reorthogonalised. Past it the recurrence goes on alone, and a
    model takes a second pass over that part.
    """

    def __init__(
        self, bench: Workbench, C: Product | None, excluded: Basis, b: Vector, memory: float, *, models: bool
    ) -> None:
        self._bench, self._C, self._excluded = bench, C, excluded
        ops, (rows, columns) = bench.ops, bench.A.shape
        # One side is kept orthogonal at every step. Under C that is the data's, where it takes no product with C.
        on_left = C is not None or rows < columns
        size = ops.dtype.itemsize * (on_left * rows + (models or not on_left) * columns)
        self._capacity = int(min(memory // size, min(rows, columns) + 2))
        self._left = Basis(bench, rows, self._capacity, reserve=_FIRST_VECTORS) if on_left else None
        self._right = Basis(bench, columns, self._capacity, reserve=_FIRST_VECTORS) if models or not on_left else None
        self._checkpoint: Bidiagonalisation | None = None
        self._z = None if C is None else ops.zeros(columns)
        self.entries: list[float] = []
        """alpha_1, beta_2, alpha_2, and so on."""
        self.norm = 0.0
        self._leak = 0.0
        """A bound on the next right vector's part along the earlier ones, before it is normalised."""

        u, self.length = excluded.project_out(b, bench.root(ops.dot(b, b)))
        v, v2 = bench.A.adjoint(ops.div(1.0, self.length), u, 0.0, ops.zeros(columns))
        z, alpha2 = self._settle_right(v, v2)
        self._state = Bidiagonalisation(u, self.length, z if C is None else v, 0.0, z, ops.sqrt(alpha2))
        self._record(self._state.alpha)

    @property
    def steps(self) -> int:
        return len(self.entries) // 2

    @property
    def exhausted(self) -> bool:
        return self.entries[-1] == 0

    @property
    def _orthogonalising(self) -> bool:
        return self._capacity > 0 and self._checkpoint is None

    def extend(self, steps: int) -> None:
        for _ in range(steps):
            if self.exhausted:
                break
            state, number = self._state, self._bench.number
            if self.steps < self._capacity:
                for basis, vector, norm in ((self._left, state.u, state.beta), (self._right, state.v, state.alpha)):
                    if basis is not None:
                        basis.append(vector, number(norm))
            elif self._checkpoint is None:
                self._checkpoint = self._copied(state)
            self._state = self._step(state)
            self._record(self._state.beta)
            self._record(0.0 if self.exhausted else self._state.alpha)

    def project(self, damp: float) -> Projection:
        if not self.steps:
            return Projection(np.zeros(0), np.ones(1), self.entries[0])
        solution, weight = self._solve(damp, 0, 1.0)
        y = solution[1::2]
        return Projection(y, weight * solution[::2], abs(self.entries[-1] * self.entries[-2] * y[-1]))

    def sensitivity(self, damp: float, y: HostArray) -> float:
        """``d log |y|^2 / d log damp^2``."""
        if not y.any():
            return -2.0
        solution, weight = self._solve(damp, slice(1, None, 2), y)
        return float(2 * damp**2 * (y @ solution[1::2]) / weight / (y @ y))

    def dual(self, y: HostArray) -> Vector:
        """``V y``, which C maps to the model."""
        ops, stored = self._bench.ops, min(len(y), self._capacity)
        total = self._right.combine(y[:stored]) if stored and self._right else ops.zeros(self._bench.A.shape[1])
        if stored < len(y) and self._checkpoint is not None:
            state = self._copied(self._checkpoint)
            self._state = self._copied(self._state)  # The second pass reuses the buffer for z.
            for index, weight in enumerate(y[stored:].tolist()):
                state = self._step(state) if index else state
                total, _ = ops.axpby(ops.div(weight, state.alpha), state.v, 1.0, total)
        return total

    def _solve(self, damp: float, places: Any, values: Any) -> tuple[HostArray, float]:
        """With ``[[w, B], [B', -damp^2 / w]]``: tridiagonal once interleaved, and conditioned as B is."""
        weight = max(damp, self._bench.eps**0.5 * self.norm)
        bands, right = np.zeros((3, len(self.entries))), np.zeros(len(self.entries))
        bands[0, 1:] = bands[2, :-1] = self.entries[:-1]
        bands[1, ::2], bands[1, 1::2], right[places] = weight, -damp * (damp / weight), values
        return scipy.linalg.solve_banded((1, 1), bands, right, check_finite=False), weight

    def _record(self, entry: Scalar) -> None:
        value = self._bench.number(entry)
        self.entries.append(value if value > 4 * self._bench.eps * max(self.norm, _TINY) else 0.0)
        self.norm = max(self.norm, self.entries[-1])

    def _step(self, state: Bidiagonalisation) -> Bidiagonalisation:
        bench = self._bench

        def forward(a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector = None) -> tuple[Vector, Scalar]:
            u, u2 = bench.A.apply(a, x, b, y)
            u, norm = self._excluded.project_out(u, bench.root(u2))
            if self._left is not None and self._orthogonalising:
                u, norm = self._left.project_out(u, norm)
            self._leak *= norm
            return u, norm * norm

        state = golub_kahan.step(bench.ops, bench.A._replace(apply=forward), self._settle_right, state)
        return state._replace(v=state.z) if self._C is None else state

    def _settle_right(self, v: Vector, v2: Scalar) -> tuple[Vector, Scalar]:
        """``C v`` and ``<v, C v>``, after making v orthogonal in that metric where it has drifted."""
        bench, basis = self._bench, self._right if self._orthogonalising else None
        if basis is not None and self._left is None:
            v, norm = basis.project_out(v, bench.root(v2))
            return v, norm * norm
        z, alpha2 = self._weigh(v, v2)
        leak = self._leak + bench.eps * self.norm
        if basis is not None and leak > bench.eps**0.75 * alpha2**0.5:
            for _ in range(2):
                v, v2 = bench.ops.subtract(bench.ops.inner_products(basis.rows, z), basis.rows, v)
                before, (z, alpha2) = alpha2, self._weigh(v, v2)
                if alpha2 > before / 2:
                    break
            leak = bench.eps * alpha2**0.5
        self._leak = leak / alpha2**0.5 if alpha2 else 0.0
        return z, alpha2

    def _weigh(self, v: Vector, v2: Scalar) -> tuple[Vector, float]:
        bench = self._bench
        if self._C is None:
            return v, bench.number(v2)
        z, product = self._C(1.0, v, 0.0, self._z, v)
        if (alpha2 := bench.number(product)) < -(bench.eps**0.5) * bench.number(v2):
            raise ValueError("the prior's covariance C must be positive semi-definite")
        return z, max(alpha2, 0.0)

    def _copied(self, state: Bidiagonalisation) -> Bidiagonalisation:
        u, v, z = (self._bench.ops.vector(vector, vector.shape[0]) for vector in (state.u, state.v, state.z))
        return state._replace(u=u, v=v, z=v if self._C is None else z)
