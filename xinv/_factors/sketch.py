"""A preconditioner for tall least squares, from random combinations of the rows (Meng, Saunders and Mahoney, 2014).

A sparse sketch of some rows for each column keeps all lengths within a small factor, whatever the matrix's condition.
"""

from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.checks import peak, working_dtype
from xinv._core.protocols import Array, Backend, Dtype
from xinv._core.random import stream
from xinv._factors.inverse import conjugate
from xinv._operators.convert import coerce
from xinv._operators.vetting import placed
from xinv_portable.arrays import to_numpy

ROWS_FOR_A_COLUMN = 8
EVEN_ENOUGH = 100.0
"""The ratio of the columns' lengths up to which their units need no care."""
_SIGNS = 4  # For each row of the matrix. With one alone, two rows that each hold up a column could cancel.


def sketched(backend: Backend, matrix: Any) -> Array:
    """A dense matrix with about the same Gram matrix, from a back end's array or from SciPy's CSR."""
    (rows, columns), generator = matrix.shape, stream(0, "sketch")
    part = max(ROWS_FOR_A_COLUMN * columns // _SIGNS, 16)
    if rows > _SIGNS * part:
        targets = generator.integers(part, size=(rows, _SIGNS)) + part * np.arange(_SIGNS)
        signs = generator.choice(np.array([-1, 1], np.float32), targets.size) / np.float32(_SIGNS**0.5)
        sketch = scipy.sparse.csc_array((signs, targets.ravel(), _SIGNS * np.arange(rows + 1)), (_SIGNS * part, rows))
        if scipy.sparse.issparse(matrix):
            matrix = sketch @ matrix
        elif backend.on_host:  # SciPy's product is as quick as loading our kernels would be.
            matrix = backend.asarray(sketch @ to_numpy(matrix), working_dtype(matrix.dtype, "A"))
        else:
            matrix = placed(coerce(sketch, "the sketch"), backend) @ matrix
    return backend.asarray(matrix.toarray(), matrix.dtype) if scipy.sparse.issparse(matrix) else matrix


def inverse_root(backend: Backend, sketch: Array, damp: float, dtype: Dtype) -> Array:
    """An M for which ``M M'`` inverts the sketch's Gram matrix plus ``damp^2``.

    It is zero on the null space, so solutions have the least norm. With full rank it is found with the columns scaled,
    so that none is lost to rounding.
    """
    xp, real = backend.xp, np.finfo(dtype).dtype
    rounding = 10 * float(np.finfo(dtype).eps) * max(sketch.shape) ** 0.5
    triangle: Any = np.linalg.qr(sketch, mode="r") if isinstance(sketch, np.ndarray) else xp.linalg.qr(sketch)[1]
    peaks = peak(triangle, 0)
    may_scale = not damp and triangle.shape[0] == len(peaks) and peaks.max() > EVEN_ENOUGH * peaks.min() > 0
    unscaled = np.ones(len(peaks))
    for scales in [peaks.max() / peaks, unscaled] if may_scale else [unscaled]:
        factors = backend.asarray(scales, real)
        _, values, right = xp.linalg.svd(triangle * factors, full_matrices=False)
        values = to_numpy(values).astype(np.float64)
        if values[-1] > rounding * values[0]:
            break
    gains = 1 / np.where(values > rounding * values[0], np.hypot(values, damp), np.inf)
    return (factors[:, None] * conjugate(xp, right).T * backend.asarray(gains, real)) @ right
