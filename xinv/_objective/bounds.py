"""Bounds on the model."""

from typing import Any, NamedTuple

from xinv._core.protocols import Array, Vector


class Box(NamedTuple):
    """A lower and an upper bound on each entry of a vector."""

    lower: Array
    upper: Array

    def project(self, xp: Any, x: Vector) -> Vector:
        """The nearest vector within the bounds."""
        return xp.minimum(xp.maximum(x, self.lower), self.upper)

    def blocks(self, x: Vector, direction: Vector) -> Array:
        """Whether each entry lies on the bound that a move in this direction would cross."""
        return ((x <= self.lower) & (direction < 0)) | ((x >= self.upper) & (direction > 0))

    def room(self, xp: Any, x: Vector, direction: Vector) -> Vector:
        """The way from each entry to the bound that lies in this direction."""
        return xp.where(direction > 0, self.upper, self.lower) - x


class Bounds(NamedTuple):
    """The caller's bounds on the model, and the same on the parameters, unless a basis makes them no box there."""

    model: Box
    parameters: Box | None
