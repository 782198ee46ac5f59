"""A problem as the methods see it: scaled to order one, with damping as extra rows of A."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xinv._core.plan import Shelf
from xinv._core.protocols import (
    Array,
    Backend,
    Dtype,
    HostArray,
    LinearMap,
    Ops,
    Preconditioner,
    Scalar,
    Stepper,
    Vector,
)
from xinv._core.scaling import times_power_of_two

_POWER_STEPS = 3


def unpreconditioned(r: Vector, r2: Scalar) -> tuple[Vector, Scalar]:
    """The identity as a preconditioner, at no cost."""
    return r, r2


class Point(NamedTuple):
    """An iterate with its true residual ``r = b - A x``, and for least squares ``g = A'r``. A method may take them."""

    x: Vector
    r: Vector
    r2: Scalar
    g: Any
    """A vector, but None for a square system."""
    g2: Scalar


class Norms(NamedTuple):
    """The norms of a point, on the host, with an entry a column."""

    x: HostArray
    residual: HostArray
    data_residual: HostArray
    """Without the damping rows."""
    normal: HostArray
    operator: HostArray
    """A lower bound for the 2-norm of A."""


@dataclass
class System:
    """``A x = b`` or its least-squares problem, and the way back to the caller's units and arrays."""

    ops: Ops
    A: LinearMap
    M: Preconditioner
    b: Vector
    least_squares: bool
    data_rows: int
    damp: float
    A_exponent: int
    M_exponent: int
    b_exponents: HostArray
    origin: Backend
    """Where the caller's ``b`` lives."""
    flat: bool
    """Whether the caller's ``b`` is 1-D."""
    products: int
    """Applications of A or its adjoint so far, to one vector."""
    precision: Dtype
    """Of those products, which may be less than that of the vectors."""
    model_shape: tuple[int, ...] | None = None
    """If the caller's ``b`` is an image."""
    replay: Callable[[Any, Sequence[Any], Any], Stepper] | None = None
    """For a small matrix alone: a faster stepper for ``step(ops, A, *settings, state)``, its settings and a state."""

    M_may_vary: bool = False
    """Whether it calls a function of the caller's, which need not be linear."""
    shelf: Shelf | None = None
    """Where a planned step waits for the next solve of the same kind."""
    spent: Any = None
    """The last state of the last run, whose memory the next may use."""

    def norm(self, vector: Vector) -> HostArray:
        return self._root(self.ops.dot(vector, vector))

    def data_norm(self, vector: Vector) -> HostArray:
        return self._root(self.A.total(self.ops.dot(vector, vector)))

    def evaluate(self, x: Vector | None) -> tuple[Point, Norms]:
        """Recompute the residuals at ``x``, or at zero."""
        point, squares = self.residuals(x)
        self.ops.prefetch(*squares)
        size, residual, data_residual, normal, image = np.sqrt([self.ops.read(square) for square in squares])
        gain = np.fmax(image / size, normal / residual)
        return point, Norms(size, residual, data_residual, normal, np.where(gain < np.inf, gain, 0.0))

    def residuals(self, x: Vector | None) -> tuple[Point, tuple[Scalar, ...]]:
        """The point, and the squares of the first four `Norms` and of ``|A x|``."""
        ops, (rows, columns) = self.ops, self.A.shape
        r, Ax2 = ops.zeros(rows), ops.scalar(0.0)
        if x is None:
            x = ops.zeros(columns)
        else:
            r, Ax2 = self.A.apply(1.0, x, 0.0, r)
            self.products += ops.columns
        r, r2 = ops.axpby(1.0, self.b, -1.0, r)
        r2, g, g2 = self.A.total(r2), None, ops.scalar(0.0)
        if self.least_squares:
            g, g2 = self.A.adjoint(1.0, r, 0.0, ops.zeros(columns))
            self.products += ops.columns
        x2, data = ops.dot(x, x), ops.split(r, [0, self.data_rows])[0]
        data2 = self.A.total(ops.dot(data, data)) if self.damp else r2
        return Point(x, r, r2, g, g2), (x2, r2, data2, g2, Ax2)

    def power_estimate(self, point: Point) -> Scalar:
        """A lower bound for the 2-norm of A, by the power method from the gradient."""
        ops, (rows, columns) = self.ops, self.A.shape
        u, v, v2 = ops.zeros(rows), ops.vector(point.g, columns), point.g2
        for _ in range(_POWER_STEPS):
            u, u2 = self.A.apply(ops.div(1.0, ops.sqrt(v2)), v, 0.0, u)
            v, v2 = self.A.adjoint(ops.div(1.0, ops.sqrt(u2)), u, 0.0, v)
        self.products += 2 * _POWER_STEPS * ops.columns
        return ops.where(ops.isfinite(v2), ops.sqrt(v2), 0.0)

    def solution(self, x: Vector) -> Array:
        """An iterate in the caller's units and array type. It may be overwritten."""
        return self._exported(times_power_of_two(self.ops, x, self.b_exponents - self.A_exponent))

    def copier(self) -> Callable[[Vector], Array]:
        """The function that gives the same as a copy, at the least cost for each call."""
        ops, exponents = self.ops, self.b_exponents - self.A_exponent
        if ops.columns > 1 or abs(exponents[0]) > np.finfo(ops.dtype).maxexp // 2:
            return lambda x: self.solution(ops.vector(x, self.A.shape[1]))
        factor = 2.0 ** int(exponents[0])
        if self.flat and not self.model_shape and self.origin == ops.backend:
            return lambda x: factor * x
        return lambda x: self._exported(factor * x)

    def _exported(self, x: Vector) -> Array:
        shape = self.model_shape or self.A.shape[1:] if self.flat else (self.A.shape[1], self.ops.columns)
        return self.origin.asarray(x if x.shape == shape else self.ops.backend.xp.reshape(x, shape), self.ops.dtype)

    def by_column(self, values: HostArray) -> Any:
        """Values whose last axis is the columns, without that axis where the caller's ``b`` has none."""
        if not self.flat:
            return values
        return values.item() if values.ndim == 1 else values[..., 0]

    def _root(self, square: Scalar) -> HostArray:
        return np.sqrt(self.ops.read(square))
