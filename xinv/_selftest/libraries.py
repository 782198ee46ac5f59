"""Each kind of call that xinv makes to one of CUDA's libraries, as work that NumPy can do too.

Factors are unique only up to signs, so the work multiplies them together again.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from xinv._core.protocols import Array, Ops
from xinv._core.random import random_vector

_SIDE = 12


def _sample(ops: Ops, *shape: int) -> Array:
    entries = random_vector(ops.with_columns(1), int(np.prod(shape)), np.random.default_rng(sum(shape)))
    return ops.backend.xp.reshape(entries, shape)


def _definite(ops: Ops) -> Array:
    tall = _sample(ops, 4 * _SIDE, _SIDE)
    return ops.backend.xp.conj(tall).T @ tall


def _products(ops: Ops) -> list[Array]:
    matrix, x, stack = _sample(ops, 2 * _SIDE, _SIDE), _sample(ops, _SIDE, ops.columns), _sample(ops, 3, 2, _SIDE)
    y, _ = ops.dense(matrix, transpose=False, conjugate=False)(1.0, ops.view(x), 0.0, ops.zeros(2 * _SIDE))
    return [y, matrix.T @ y, matrix @ x, stack @ _sample(ops, 3, _SIDE, 4)]


def _singular_values(ops: Ops) -> list[Array]:
    linalg, matrix = ops.backend.xp.linalg, _sample(ops, 2 * _SIDE, _SIDE)
    left, values, right = linalg.svd(matrix, full_matrices=False)
    return [values, linalg.svdvals(matrix.T), (left * values) @ right]


def _qr(ops: Ops) -> list[Array]:
    factors = [ops.backend.xp.linalg.qr(_sample(ops, *stack, 2 * _SIDE, _SIDE)) for stack in ((), (ops.columns,))]
    return [part for orthogonal, triangle in factors for part in (abs(triangle), orthogonal @ triangle)]


def _eigenvalues(ops: Ops) -> list[Array]:
    xp = ops.backend.xp
    values, vectors = xp.linalg.eigh(_definite(ops))
    return [values, (vectors * values) @ xp.conj(vectors).T]


def _solves(ops: Ops) -> list[Array]:
    xp, matrix = ops.backend.xp, _definite(ops)
    return [
        xp.linalg.cholesky(matrix),
        xp.linalg.inv(matrix),
        xp.linalg.solve(xp.stack([matrix] * ops.columns), _sample(ops, ops.columns, _SIDE, 1)),
    ]


def _transforms(ops: Ops) -> list[Array]:
    xp = ops.backend.xp
    image, over = xp.real(_sample(ops, 5, 6, ops.columns)), {"s": (9, 12), "axes": (0, 1)}
    spectrum, waves = xp.fft.rfftn(image, **over), xp.fft.rfft(image, n=12, axis=1)
    return [spectrum, waves, xp.fft.irfftn(2 * spectrum, **over), xp.fft.irfft(2 * waves, n=12, axis=1)]


def _sorts(ops: Ops) -> list[Array]:
    xp = ops.backend.xp
    values = xp.real(_sample(ops, 1000))
    return [xp.sort(values), xp.argsort(xp.astype(10 * values, xp.int32), stable=True)]


def _sums(ops: Ops) -> list[Array]:
    xp = ops.backend.xp
    values = xp.abs(_sample(ops, 30, 200))
    whole = [reduction(values) for reduction in (xp.sum, xp.min, xp.max)]
    return [*whole, xp.sum(values, axis=1), xp.cumulative_sum(xp.astype(values[0, :] > 1, xp.int64))]


CALLS: dict[str, Callable[[Ops], list[Any]]] = {
    "cuBLAS, products": _products,
    "cuSOLVER, singular values": _singular_values,
    "cuSOLVER, QR": _qr,
    "cuSOLVER, eigenvalues": _eigenvalues,
    "cuSOLVER and cuBLAS, solves": _solves,
    "cuFFT": _transforms,
    "Thrust, sorts": _sorts,
    "CUB, sums": _sums,
}
