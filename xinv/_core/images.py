"""Models and data that keep the shape of an image."""

import math
from typing import Any, NamedTuple

import array_api_compat as compat
import numpy as np

from xinv._core.protocols import Array

Shape = tuple[int, ...]


class Shapes(NamedTuple):
    """Those that an operator declares for its range and its domain."""

    data: Shape | None = None
    model: Shape | None = None

    def flipped(self) -> "Shapes":
        return Shapes(self.model, self.data)

    def take(self, d: Array) -> tuple[Array, "Shapes"]:
        """The data as a vector, and the shapes for the results: none, unless the data came as an image."""
        shape = tuple(d.shape)
        # Rows of the full length are vectors side by side, as they are for any operator.
        is_image = shape == self.data and len(shape) > 1 and (len(shape) > 2 or shape[0] != math.prod(shape))
        return (flattened(d, shape), self) if is_image else (d, Shapes())


def flattened(value: Any, shape: Shape | None) -> Any:
    """As a vector if it has this shape, and otherwise as it is."""
    if shape is None or len(shape) < 2:
        return value
    if compat.is_array_api_obj(value) and tuple(value.shape) == shape:
        return compat.array_namespace(value).reshape(value, (-1,))
    is_nested = isinstance(value, list | tuple) and np.asarray(value, object).shape == shape
    return np.ravel(value) if is_nested else value


def shaped(array: Array, shape: Shape | None) -> Array:
    """With its last axis in this shape, if there is one."""
    return array if shape is None else compat.array_namespace(array).reshape(array, (*array.shape[:-1], *shape))
