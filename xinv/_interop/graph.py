"""What the rules for derivatives need from a library that records them."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

import array_api_compat as compat

from xinv._core.protocols import Dtype, Maps
from xinv._core.tracking import is_tracked

Function = Callable[[Any], Any]


class Graph(Protocol):
    """All its results carry the derivatives of their inputs."""

    xp: Any
    is_eager: bool
    """Whether arrays have values. Work that needs no derivatives then goes to our own kernels."""

    def array(self, value: Any, dtype: Dtype) -> Any:
        """Any library's array as one of this library."""

    def probe(self, shape: tuple[int, ...], dtype: Dtype, seed: int) -> Any:
        """Random entries about zero, with a variance near one."""

    def matmul(self, matrix: Any, x: Any) -> Any:
        """In full precision."""

    def opaque(self, maps: Maps, shape: tuple[int, int]) -> Maps:
        """Linear functions that it cannot see into."""

    def functions(self, own: Maps, plain: Maps, shape: tuple[int, int], dtype: Dtype) -> Maps:
        """A caller's functions, as they are written and as our solvers call them."""

    def sparse(self, matrix: Any, plain: Maps, dtype: Dtype) -> Maps | None:
        """A sparse matrix, unless it may as well be `opaque`."""

    def root(self, residual: Function, guess: Any, inverse: Maps) -> Any:
        """``guess``, as the root of ``residual(z) = c - K z``."""

    def either(self, condition: Any, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
        """The result of one of two functions."""

    def verified(self, x: Any, is_right: Any, codes: Any, failure: Callable[[Any], str | None]) -> Any:
        """A backward solve's ``x``, but an error or NaN unless it is right. ``failure(codes)`` says what went wrong."""

    def first_order(self, *values: Any) -> tuple[Any, ...]:
        """The same values, but a second derivative through them is an error."""


def graph_for(values: Iterable[Any]) -> Graph:
    """That of the first tracked value. Without one, it is ``jit`` that is at work."""
    first: Any = next(filter(is_tracked, values), None)
    if compat.is_torch_array(first):
        from xinv._interop.pytorch import TorchGraph

        return TorchGraph(first.device)
    from xinv._interop.jax import JaxGraph

    return JaxGraph()
