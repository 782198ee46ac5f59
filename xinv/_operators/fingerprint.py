"""Keeps results that are used later, such as fits and gradients, from following changes to the caller's matrix.

A fingerprint is taken of it, and the result refuses to go on once that differs.
"""

import math
from collections.abc import Iterator
from typing import Any

import array_api_compat as compat
import numpy as np

from xinv._core.placement import backend_of
from xinv._core.protocols import Array, Ops
from xinv._core.random import random_vector, stream
from xinv._core.tracking import bare
from xinv._operators.base import Operator
from xinv._operators.function import FunctionOperator
from xinv_portable.arrays import to_numpy

_BLOCK = 1024
_WEIGHTS = np.random.default_rng(0).permutation(_BLOCK) + _BLOCK
"""They differ, so that entries which change places change the sum of their block."""


class ChangedError(ValueError, RuntimeError):
    """A matrix has changed under a result that needs it. PyTorch raises a RuntimeError for its own such cases."""


class Fingerprint:
    """Tells whether an operator is still what it was.

    Stored entries are summed in blocks. Functions can only be tried, which takes ``ops`` and one product each time.
    """

    def __init__(self, operator: Operator, name: str, ops: Ops | None = None) -> None:
        self.operator = operator
        self.name = name
        self._ops = ops if _has_functions(operator) else None
        self.products = int(self._ops is not None)
        self._sums = list(self._block_sums())
        self._image = self._probed()

    def __reduce__(self) -> tuple[Any, ...]:
        """Another machine may round the sums otherwise."""
        return Fingerprint, (self.operator, self.name)

    def check(self, advice: str) -> None:
        if not (self._has_same_entries() and self._has_same_image()):
            raise ChangedError(f"{self.name} has been changed in place; {advice}")

    def _block_sums(self) -> Iterator[Array]:
        for array in _arrays_of(self.operator):
            if not compat.is_jax_array(array):
                yield _block_sums(bare(array))

    def _probed(self) -> Any:
        if (ops := self._ops) is None:
            return None
        rows, columns = self.operator.shape
        probe = random_vector(ops, columns, stream(0, "fingerprint"))
        return self.operator._bind(ops)(1.0, probe, 0.0, ops.zeros(rows))[0]

    def _has_same_entries(self) -> bool:
        sums = list(self._block_sums())
        return [now.shape for now in sums] == [then.shape for then in self._sums] and all(
            np.array_equal(to_numpy(now), to_numpy(then), equal_nan=True)
            for now, then in zip(sums, self._sums, strict=True)
        )

    def _has_same_image(self) -> bool:
        if self._ops is None or self._image is None or not self.operator.shape[0]:
            return True
        # A function may sum in another order each time.
        xp, now = self._ops.backend.xp, self._probed()
        rounding = 100 * np.finfo(self.operator.dtype).eps + 1e-9
        return bool(xp.max(xp.abs(now - self._image)) <= float(rounding) * xp.max(xp.abs(self._image)))


def _has_functions(operator: Operator) -> bool:
    return isinstance(operator, FunctionOperator) or any(map(_has_functions, operator._parts))


def _arrays_of(operator: Operator) -> Iterator[Array]:
    if not operator._is_private:
        yield from operator._shared_arrays()
        for part in operator._parts:
            yield from _arrays_of(part)


def _block_sums(array: Array) -> Array:
    """A weighted sum of each block of entries, and then the entries that fill no block."""
    backend = backend_of(array)
    if backend.on_host:
        xp, flat = np, to_numpy(array).ravel(order="K")
    else:
        xp, flat = backend.xp, backend.xp.reshape(array, (-1,))
    whole = math.prod(flat.shape) // _BLOCK * _BLOCK
    blocks = xp.reshape(flat[:whole], (whole // _BLOCK, _BLOCK))
    is_integer = not xp.isdtype(flat.dtype, ("real floating", "complex floating"))
    weights = _WEIGHTS if is_integer else _WEIGHTS / _WEIGHTS.sum()
    if backend.on_host:
        # Unlike a matrix product, this wakes no BLAS threads, and so gives the same bits whatever their number.
        sums = np.einsum("ij,j->i", blocks, weights.astype(flat.dtype))
    elif is_integer:
        sums = xp.sum(blocks, axis=1, dtype=flat.dtype)
    else:
        sums = blocks @ xp.asarray(weights, dtype=flat.dtype, device=compat.device(flat))
    return xp.concat([sums, flat[whole:]])
