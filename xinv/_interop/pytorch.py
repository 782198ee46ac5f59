"""PyTorch's graph. It gives first derivatives, in reverse mode."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import array_api_compat.torch
import torch

from xinv._core.placement import tuned
from xinv._core.protocols import Dtype, Maps
from xinv._core.random import stream
from xinv._core.tracking import accounted
from xinv_portable.backend import PortableBackend
from xinv_portable.probes import Draw

_UNCHECKED = {"check_invariants": False}
_AT_ONCE = 1 << 22  # Entries of the temporaries for a sparse gradient.


class _Pullback(torch.autograd.Function):
    """Gives a value that is known already, and sends its gradient through a function to its source."""

    @staticmethod
    def forward(ctx: Any, source: Any, value: Callable[[], Any], pull: Callable[[Any], Any]) -> Any:
        ctx.pull = pull
        ctx.save_for_backward(source)
        return value().detach()

    @staticmethod
    def backward(ctx: Any, gradient: Any) -> Any:
        # A caller's adjoint may itself use autograd.
        with accounted(), torch.enable_grad():
            pulled = ctx.pull(gradient.detach().resolve_conj().resolve_neg()).detach()
        return _Final.apply(pulled, gradient, *ctx.saved_tensors) if torch.is_grad_enabled() else pulled, None, None


class _Final(torch.autograd.Function):
    """Refuses a second derivative, which would otherwise come out wrong without a word."""

    @staticmethod
    def forward(ctx: Any, gradient: Any, *sources: Any) -> Any:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Any) -> Any:
        raise RuntimeError("on PyTorch, xinv gives only first derivatives")


def _linked(value: Any, source: Any, pull: Callable[[Any], Any]) -> Any:
    """``value``, which keeps its own gradient, and also depends on ``source``."""
    if not source.requires_grad:
        return value
    if not value.requires_grad:
        return _Pullback.apply(source, lambda: value, pull)
    return value + _Pullback.apply(source, lambda: torch.zeros_like(value), pull)


class TorchGraph:
    """A `Graph` on one device."""

    xp, is_eager = array_api_compat.torch, True

    def __init__(self, device: Any) -> None:
        self._backend = PortableBackend(self.xp, device)

    def array(self, value: Any, dtype: Dtype) -> Any:
        if isinstance(value, torch.Tensor):
            return value.to(self._backend.device, self._backend.native_dtype(dtype))
        return self._backend.asarray(value, dtype)

    def probe(self, shape: tuple[int, ...], dtype: Dtype, seed: int) -> Any:
        backend, size = tuned(self._backend), math.prod(shape)
        with backend.activate():
            values = backend.ops(dtype, 1).random(stream(seed, "gradient"), Draw("normal", False, 0, size, size))
            return self.array(values, dtype).reshape(shape)

    def matmul(self, matrix: Any, x: Any) -> Any:
        with self._backend.activate():
            return matrix @ x

    def opaque(self, maps: Maps, shape: tuple[int, int]) -> Maps:
        return self._linear(maps, maps)

    def functions(self, own: Maps, plain: Maps, shape: tuple[int, int], dtype: Dtype) -> Maps:
        def forward(x: Any) -> Any:
            with self._backend.activate():
                return own.forward(x)

        def adjoint(y: Any) -> Any:
            """The caller's adjoint may lose the gradients, as one that autograd makes does. So they come from here."""
            x = y.new_zeros((shape[1], *y.shape[1:]), requires_grad=True)
            with self._backend.activate():
                if (image := own.adjoint(y)).requires_grad or not forward(x.detach()).requires_grad:
                    return image
                return torch.autograd.grad(forward(x), x, y, create_graph=True)[0]

        return self._linear(Maps(forward, adjoint), plain)

    def sparse(self, matrix: Any, plain: Maps, dtype: Dtype) -> Maps | None:
        if not getattr(matrix, "requires_grad", False):
            return None
        pattern = _Pattern(matrix.detach())
        values = _Pullback.apply(matrix, lambda: torch.zeros_like(pattern.values), pattern.filled)

        def forward(x: Any) -> Any:
            saved = x.clone()  # The caller may change x in place before the backward pass.
            return _linked(plain.forward(x), values, lambda gradient: pattern.sampled(gradient, saved))

        def adjoint(y: Any) -> Any:
            return _linked(plain.adjoint(y), values, partial(pattern.sampled, y.clone()))

        return self._linear(Maps(forward, adjoint), plain)

    def root(self, residual: Callable[[Any], Any], guess: Any, inverse: Maps) -> Any:
        return _linked(guess, residual(guess.clone()), inverse.adjoint)

    def either(self, condition: Any, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
        return then() if condition else otherwise()

    def verified(self, x: Any, is_right: Any, codes: Any, failure: Callable[[Any], str | None]) -> Any:
        if cause := failure(codes):
            raise RuntimeError(cause)
        return x

    def first_order(self, *values: Any) -> tuple[Any, ...]:
        return values

    @staticmethod
    def _linear(own: Maps, plain: Maps) -> Maps:
        """``own`` carries the derivatives in the operator. Those in the vector go through ``plain``."""
        return Maps(
            lambda x: _linked(own.forward(x.detach()), x, plain.adjoint),
            lambda y: _linked(own.adjoint(y.detach()), y, plain.forward),
        )


class _Pattern:
    """The places of a sparse tensor's entries."""

    def __init__(self, matrix: Any) -> None:
        is_compressed = matrix.layout in (torch.sparse_csr, torch.sparse_csc)
        self._layout, self._blocks = matrix.layout, matrix.values().shape[1:] if not matrix.is_sparse else ()
        self._matrix = matrix if is_compressed else matrix.to_sparse_coo().coalesce()
        self.values = self._matrix.values()

    def sampled(self, left: Any, right: Any) -> Any:
        """``left right'`` at those places alone."""
        rows, columns = self._places()
        left, right = left.reshape(len(left), -1), right.conj().reshape(len(right), -1)
        pieces = zip(*(indices.split(max(_AT_ONCE // left.shape[1], 1)) for indices in (rows, columns)), strict=True)
        sums = torch.cat([(left[i] * right[j]).sum(1) for i, j in pieces])
        return (sums if self.values.is_complex() else sums.real).to(self.values.dtype)

    def filled(self, values: Any) -> Any:
        matrix = self._matrix
        if matrix.is_sparse:
            found = torch.sparse_coo_tensor(matrix.indices(), values, matrix.shape, is_coalesced=True, **_UNCHECKED)
            return found.to_sparse(layout=self._layout, blocksize=tuple(self._blocks) or None)
        return torch.sparse_compressed_tensor(
            *self._compressed_indices(), values, matrix.shape, layout=matrix.layout, **_UNCHECKED
        )

    def _compressed_indices(self) -> tuple[Any, Any]:
        matrix = self._matrix
        if matrix.layout == torch.sparse_csr:
            return matrix.crow_indices(), matrix.col_indices()
        return matrix.ccol_indices(), matrix.row_indices()

    def _places(self) -> tuple[Any, Any]:
        if self._matrix.is_sparse:
            return self._matrix.indices().unbind()
        pointers, minor = self._compressed_indices()
        major = torch.repeat_interleave(pointers.diff())
        return (major, minor) if self._layout == torch.sparse_csr else (minor, major)
