"""The covariance form of a sparse L, from a factorisation of L'L."""

from functools import cache
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from xinv._core.protocols import HostArray
from xinv._operators.base import Operator
from xinv.priors._base import MOST_NULL_VECTORS, Inverse, host_operator

_WIDEST_BAND, _MOST_CELLS = 1200, 2_000_000  # A factor costs about the cube of the band.
_SHIFT = 2e-15
_NULL = 1e-7  # Below this |L v|, with unit columns, L'L cannot tell v from its null space.
_INVERSE_STEPS = 3
_MANY_VECTORS = 8


def factored(L: Any) -> Inverse | None:
    """None if the factor would be too large, or the null space too wide."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size, peak = L.shape[1], np.abs(L.data).max(initial=0)
    if size > _MOST_CELLS or L.dtype.kind == "c" or not peak:
        return None
    L = L.astype(np.float64) / peak
    lengths = np.sqrt((L * L).sum(axis=0))
    scales = 1 / np.where(lengths > 0, lengths, 1.0)
    L = L @ scipy.sparse.diags_array(scales)
    if float(np.sum(np.diff(L.indptr).astype(float) ** 2)) > 1000 * max(size, 10_000):
        return None  # Its rows are so long that L'L itself is too large.
    gram = (L.T @ L).tocsr()
    ranks, pattern = np.argsort(reverse_cuthill_mckee(gram, symmetric_mode=True)), gram.tocoo()
    if np.abs(ranks[pattern.row] - ranks[pattern.col]).max() > _WIDEST_BAND:
        return None
    lu = _factorise(gram, np.full(size, _SHIFT))
    if (null := _null_space(L, lu.solve)) is None:
        return None
    if null.shape[1]:
        # Pinning one well-chosen cell for each null vector leaves a regular matrix with the same solutions.
        pins = np.zeros(size)
        pins[scipy.linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]] = 1
        lu = _factorise(gram, pins)
    return Inverse(_solver(lu, scales[:, None] / peak), np.linalg.qr(scales[:, None] * null)[0])


def _solver(lu: Any, factors: HostArray) -> Operator:
    from xinv_cpu.triangles import Triangles

    for_many = cache(lambda: Triangles(lu))  # A second copy of the factors, which only the appraisal needs.
    return host_operator(
        len(factors), lambda v: factors * (for_many() if v.shape[1] >= _MANY_VECTORS else lu).solve(factors * v)
    )


def _factorise(gram: Any, shifts: HostArray) -> Any:
    from scipy.sparse.linalg import splu

    matrix = (gram + scipy.sparse.diags_array(shifts)).tocsc()
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _null_space(L: Any, solve: Any) -> HostArray | None:
    """By inverse iteration, on a block that grows until it holds more than the null space."""
    size, width = L.shape[1], 2
    while True:
        block = np.random.default_rng(0).standard_normal((size, min(width, size)))
        for _ in range(_INVERSE_STEPS):
            block = np.linalg.qr(solve(block))[0]
        images = L @ block
        squares, directions = np.linalg.eigh(images.T @ images)
        null = block @ directions[:, squares <= _NULL**2]
        if null.shape[1] < width:
            return null
        if width > MOST_NULL_VECTORS:
            return None
        width = min(4 * width, MOST_NULL_VECTORS + 1)
