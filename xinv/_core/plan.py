"""A step that is traced once, and run from many starts."""

from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from xinv._core.protocols import Array, Ops, Product, Scalar, Stepper, Vector
from xinv_portable.arrays import assign


class Setting:
    """A scalar that a planned step reads as ``value``, and that may change between runs."""

    def __init__(self, ops: Ops, value: Scalar = 0.0) -> None:
        self._ops, self.value = ops, ops.hold(value, None)

    def set(self, value: Scalar) -> None:
        self.value = self._ops.hold(value, self.value)


class Weights:
    """The product with a real diagonal that may change between the runs of a planned step."""

    def __init__(self, ops: Ops) -> None:
        self._ops = ops
        self._entries: Array | None = None

    def set(self, entries: Array) -> None:
        # A traced step has the address of the first entries, so later ones go to the same place.
        xp = self._ops.backend.xp
        self._entries = (
            xp.asarray(entries, copy=True) if self._entries is None else assign(self._entries, slice(None), entries)
        )
        self._product: Product = self._ops.diagonal(self._entries, conjugate=False)

    def __call__(
        self, a: Scalar, x: Vector, b: Scalar, y: Vector, partner: Vector | None = None, /
    ) -> tuple[Vector, Scalar]:
        return self._product(a, x, b, y, partner)


class Plan:
    """Whatever differs between runs is in the state, or in a `Setting` or `Weights` that the step reads."""

    def __init__(self, ops: Ops, step: Callable[[Any], Any]) -> None:
        self._ops, self._step = ops, step
        self._stepper: Stepper | None = None

    def start(self, state: Any) -> Stepper:
        """The stepper for a new run. That ends the last run, and may overwrite its vectors."""
        if self._stepper is None:
            self._stepper = self._ops.stepper(self._step, state)
        else:
            self._stepper.restart(state)
        return self._stepper


class Kept(NamedTuple):
    """A stepper, and the settings that its step reads."""

    stepper: Stepper
    settings: tuple[Setting, ...]


_shelves: WeakKeyDictionary[Any, tuple[object, Kept]] = WeakKeyDictionary()


class Shelf(NamedTuple):
    """Each ``owner`` keeps the latest stepper for as long as it lives. ``purpose`` has all else that the step uses."""

    owner: Any
    purpose: object

    def take(self) -> Kept | None:
        """It leaves the shelf, so that no two threads share it."""
        purpose, kept = _shelves.pop(self.owner, (None, None))
        return kept if purpose == self.purpose else None

    def put(self, kept: Kept) -> None:
        _shelves[self.owner] = self.purpose, kept
