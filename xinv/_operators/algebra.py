"""Transposes, multiples, sums and products of operators."""

import cmath
import math
from collections.abc import Sequence
from typing import Any

import array_api_compat as compat
import numpy as np
import scipy.sparse

from xinv._core.images import Shapes
from xinv._core.protocols import Maps, Ops, Product, Scalar, Vector
from xinv._core.tracking import is_tracked
from xinv._operators.base import Operator
from xinv._operators.dense import diags


class Transposed(Operator):
    """The transpose or the adjoint."""

    def __init__(self, inner: Operator, *, conjugate: bool) -> None:
        super().__init__(inner.shape[::-1], inner.dtype, inner)
        self._conjugate = conjugate
        self._magnitude = inner._magnitude

    def image_shapes(self) -> Shapes:
        return self._parts[0].image_shapes().flipped()

    def _in_graph(self, parts: Sequence[Maps], xp: Any) -> Maps:
        forward, adjoint = maps = parts[0].flipped()
        if self._conjugate:
            return maps
        return Maps(lambda x: xp.conj(forward(xp.conj(x))), lambda y: xp.conj(adjoint(xp.conj(y))))

    def entries(self) -> Any:
        matrix = self._parts[0].entries().T.tocsr()
        return matrix.conj() if self._conjugate else matrix

    def dense_array(self) -> Any:
        array = self._parts[0].dense_array()
        return None if array is None or (self._conjugate and self.dtype.kind == "c") else array.T

    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        return self._parts[0]._bind(ops, transpose=not transpose, conjugate=conjugate != self._conjugate)

    def _vet(self, ops: Ops, name: str, *, forward: bool, adjoint: bool) -> int:
        return super()._vet(ops, name, forward=adjoint, adjoint=forward)


class Scaled(Operator):
    """A real multiple, which costs nothing: it goes into the product's coefficient."""

    def __init__(self, inner: Operator, factor: float) -> None:
        super().__init__(inner.shape, inner.dtype, inner)
        self._factor = factor
        self._magnitude = None if inner._magnitude is None else abs(factor) * inner._magnitude

    def _in_graph(self, parts: Sequence[Maps], xp: Any) -> Maps:
        return Maps(lambda x: self._factor * parts[0].forward(x), lambda y: self._factor * parts[0].adjoint(y))

    def entries(self) -> Any:
        return self._parts[0].entries() * self._factor

    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        inner, factor = self._parts[0]._bind(ops, transpose=transpose, conjugate=conjugate), self._factor
        return lambda a, x, b, y, partner=None: inner(a * factor, x, b, y, partner)


class Identity(Operator):
    """The identity, times a number of modulus one."""

    def __init__(self, size: int, phase: complex = 1.0) -> None:
        super().__init__((size, size), np.dtype(np.float32 if phase == 1 else np.complex64))
        self._phase = phase
        self._magnitude = 1.0

    def _in_graph(self, parts: Sequence[Maps], xp: Any) -> Maps:
        return Maps(lambda x: self._phase * x, lambda y: self._phase.conjugate() * y)

    def entries(self) -> Any:
        return scipy.sparse.eye_array(self.shape[0], format="csr") * self._phase

    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        if self._phase == 1:
            return ops.axpby
        return ops.diagonal(ops.backend.asarray(np.full(self.shape[0], self._phase), ops.dtype), conjugate=conjugate)


def scaled(inner: Operator, factor: Any) -> Operator:
    """``factor * inner``. As in NumPy, a Python number does not raise the precision."""
    if is_tracked(factor):
        return Chain(diags(compat.array_namespace(factor).broadcast_to(factor, inner.shape[:1])), inner)
    if not cmath.isfinite(factor := complex(factor)):
        raise ValueError(f"an operator's factor must be finite, not {factor}")
    if factor.imag == 0:
        return Scaled(inner, factor.real)
    return Scaled(Chain(Identity(inner.shape[0], factor / abs(factor)), inner), abs(factor))


class Sum(Operator):
    """``first + second``."""

    def __init__(self, first: Operator, second: Operator) -> None:
        if first.shape != second.shape:
            raise ValueError(f"cannot add operators of shapes {first.shape} and {second.shape}")
        super().__init__(first.shape, np.result_type(first.dtype, second.dtype), first, second)

    def _in_graph(self, parts: Sequence[Maps], xp: Any) -> Maps:
        first, second = parts
        return Maps(lambda x: first.forward(x) + second.forward(x), lambda y: first.adjoint(y) + second.adjoint(y))

    def entries(self) -> Any:
        return self._parts[0].entries() + self._parts[1].entries()

    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        first, second = (part._bind(ops, transpose=transpose, conjugate=conjugate) for part in self._parts)

        def product(a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None) -> tuple[Vector, Scalar]:
            y, _ = first(a, x, b, y)
            return second(a, x, 1.0, y, partner)

        return product


class Chain(Operator):
    """``left @ right``."""

    def __init__(self, left: Operator, right: Operator) -> None:
        if left.shape[1] != right.shape[0]:
            raise ValueError(f"cannot multiply operators of shapes {left.shape} and {right.shape}")
        super().__init__((left.shape[0], right.shape[1]), np.result_type(left.dtype, right.dtype), left, right)

    def image_shapes(self) -> Shapes:
        """A square factor without shapes, such as weights, keeps those of the other."""
        (left, right), (outer, inner) = self._parts, (part.image_shapes() for part in self._parts)
        data = outer.data or (inner.data if left.shape[0] == left.shape[1] else None)
        return Shapes(data, inner.model or (outer.model if right.shape[0] == right.shape[1] else None))

    def _in_graph(self, parts: Sequence[Maps], xp: Any) -> Maps:
        left, right = parts
        return Maps(lambda x: left.forward(right.forward(x)), lambda y: right.adjoint(left.adjoint(y)))

    def entries(self) -> Any:
        return self._parts[0].entries() @ self._parts[1].entries()

    def entries_when_formed(self) -> float:
        left, right = self._parts
        pairs = left.entries_when_formed() * right.entries_when_formed()
        return min(pairs / max(right.shape[0], 1), math.prod(self.shape))

    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        parts = self._parts[::-1] if transpose else self._parts
        outer, inner = (part._bind(ops, transpose=transpose, conjugate=conjugate) for part in parts)
        between = ops.zeros(self._parts[0].shape[1])
        return lambda a, x, b, y, partner=None: outer(a, inner(1.0, x, 0.0, between)[0], b, y, partner)
