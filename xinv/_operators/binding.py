"""An operator made ready for a computation: vetted, placed, and scaled to order one."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from xinv._core.checks import as_array
from xinv._core.placement import backend_of, choose_backend, host_backend
from xinv._core.protocols import Array, Backend, Dtype, HostArray, LinearMap, Ops, Product, Scalar, Vector
from xinv._core.random import random_vector
from xinv._core.scaling import exponent_of
from xinv._operators.adjoint_check import adjoint_tolerance
from xinv._operators.base import Operator

_BATCH = 16


def examine(operator: Operator, ops: Ops, name: str, adjoint: bool, least: float = 0.0) -> tuple[int, int]:
    """Vet an operator. Returns the binary exponent of its size, and the products that this took."""
    single = ops if ops.columns == 1 else ops.backend.ops(ops.dtype, 1)
    tested = operator._vet(single, name, forward=True, adjoint=adjoint)
    magnitude, probed = operator._measure(single, name)
    limit = np.finfo(ops.dtype).maxexp - 4
    return int(np.clip(exponent_of(max(magnitude, least)), -limit, limit)), tested + probed


def home_of(operator: Operator, like: Any = None) -> Backend:
    """Where ``like`` lives, else the operator, else NumPy."""
    if like is not None:
        return backend_of(as_array(like, "like"))
    return next((home.backend for home in operator._residences() if home.backend is not None), host_backend())


class Workbench:
    """For computations on one operator that the host steers, one vector at a time. ``A`` is it times 2**-exponent."""

    def __init__(self, operator: Operator, ops: Ops, origin: Backend, name: str, *, adjoint: bool, seed: int) -> None:
        self._operator, self.ops, self.origin, self.name = operator, ops, origin, name
        self.eps = float(np.finfo(ops.dtype).eps)
        self.generator = np.random.default_rng(seed)
        self.exponent, spent = examine(operator, ops, name, adjoint)
        # The closures hold the count, not self, so that no cycle keeps device memory alive.
        self._count = count = [spent]
        bound = operator._linear_map(ops, float(np.ldexp(1.0, -self.exponent)))

        def counted(product: Product) -> Product:
            def apply(a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector = None) -> tuple[Vector, Scalar]:
                count[0] += 1
                return product(a, x, b, y, partner)

            return apply

        self.A = LinearMap(bound.shape, counted(bound.apply), counted(bound.adjoint))

    @property
    def products(self) -> int:
        return self._count[0]

    def number(self, scalar: Scalar) -> float:
        value = float(self.ops.read(scalar)[0])
        if not np.isfinite(value):
            raise ValueError(f"{self.name} gave NaN or infinity for a finite vector")
        return value

    def root(self, square: Scalar) -> float:
        return float(np.sqrt(self.number(square)))

    def random(self, length: int) -> Vector:
        return random_vector(self.ops, length, self.generator)

    def residuals(self, xs: Array, values: HostArray, ys: Array, *, adjoint: bool = False) -> HostArray:
        """``|A x - value y|`` for vectors in rows, taken together so that the matrix is read less often."""
        norms = []
        for first in range(0, len(values), _BATCH):
            last = min(first + _BATCH, len(values))
            ops = self.ops.backend.ops(self.ops.dtype, last - first)
            x, y = (ops.vector(rows[first:last, :].T, rows.shape[1]) for rows in (xs, ys))
            product = self._operator._bind(ops, transpose=adjoint, conjugate=adjoint)
            _, squares = product(float(np.ldexp(1.0, -self.exponent)), x, ops.scalar(-values[first:last]), y)
            norms.append(np.sqrt(ops.read(squares)))
        self._count[0] += len(values)
        return np.concatenate(norms)

    def export(self, array: Array) -> Array:
        """Vectors, where the caller's operator lives."""
        return self.origin.asarray(array, self.ops.dtype)

    def export_values(self, values: HostArray) -> Array:
        """Numbers in the units of the scaled operator, in the caller's units and where the caller's operator lives."""
        return self.origin.asarray(np.ldexp(values, self.exponent), np.finfo(self.ops.dtype).dtype)

    def is_hermitian(self) -> bool:
        ops, size = self.ops, self.A.shape[0]
        u, v = self.random(size), self.random(size)
        image, there = self.A.apply(1.0, v, 0.0, ops.zeros(size), u)
        typical = self.root(ops.dot(image, image))
        _, back = self.A.apply(1.0, u, 0.0, image, v)
        return abs(self.number(there - back)) <= adjoint_tolerance(ops.dtype) * typical

    def require_hermitian(self) -> None:
        if self.A.shape[0] != self.A.shape[1]:
            raise ValueError(f"{self.name} must be square, not of shape {self.A.shape}; for singular values use svds")
        if not self.is_hermitian():
            raise ValueError(f"{self.name} must be symmetric (Hermitian); for singular values use svds")


@contextmanager
def workbench(
    operator: Operator, device: Any, like: Any, seed: int, *, adjoint: bool, dtype: Dtype | None = None
) -> Iterator[Workbench]:
    """Work on the operator ``A`` of a public function."""
    origin = home_of(operator, like)
    backend = choose_backend(device, ("the given vector", origin), (("A", home) for home in operator._residences()))
    with backend.activate(), np.errstate(all="ignore"):
        yield Workbench(operator, backend.ops(dtype or operator.dtype, 1), origin, "A", adjoint=adjoint, seed=seed)
