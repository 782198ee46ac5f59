"""What the operators from an image to an image share."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from xinv._core.checks import whole_number
from xinv._core.images import Shape, Shapes
from xinv._core.protocols import Array, Dtype, Ops, Product, Vector
from xinv._operators.base import Operator

_MOST_PIXELS = 1 << 31


class ImageOperator(Operator):
    """It is written in the array API, and so runs wherever its vectors are."""

    is_matrix_free = True

    def __init__(self, shape: Shape, dtype: Dtype) -> None:
        super().__init__((math.prod(shape), math.prod(shape)), dtype)
        self.image_shape = shape

    def image_shapes(self) -> Shapes:
        return Shapes(self.image_shape, self.image_shape)

    @abstractmethod
    def _function(self, ops: Ops, *, is_adjoint: bool) -> Callable[[Array], Array]:
        """The product with an image. A block has its columns along one more axis, which comes last."""

    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        xp = ops.backend.xp
        of_image = self._function(ops, is_adjoint=transpose)

        def apply(x: Vector) -> Vector:
            return xp.reshape(of_image(xp.reshape(x, self.image_shape + tuple(x.shape[1:]))), x.shape)

        if self.dtype.kind == "c" and transpose != conjugate:
            return ops.function(lambda x: xp.conj(apply(xp.conj(x))), self.shape[0])
        return ops.function(apply, self.shape[0])


def checked_shape(shape: Any) -> Shape:
    """The shape of a caller's image. A number stands for a line."""
    sides = shape if isinstance(shape, tuple | list) else [shape]
    checked = tuple(whole_number(side, "each entry of shape", least=1) for side in sides)
    if not checked or math.prod(checked) > _MOST_PIXELS:
        raise ValueError(f"shape must have at least one axis, and at most {_MOST_PIXELS:,} pixels, not {checked}")
    return checked


def along(axis: int, start: int | None, stop: int | None) -> tuple[Any, ...]:
    """The index of a range along one axis."""
    return (*[slice(None)] * axis, slice(start, stop), ...)
