"""Compares a back end's kernels with the portable ones."""

import array_api_compat.numpy
import numpy as np
import scipy.sparse

from cases import normal
from libraries import host
from xinv_portable.backend import PortableBackend

PORTABLE = PortableBackend(array_api_compat.numpy, "cpu")


def dyadic(shape, dtype, seed=0):
    """Multiples of 1/64, whose products add up exactly in any order, however long a row is."""
    return np.round(64 * normal(shape, dtype, seed)) / 64


def untidy(shape, lengths, dtype, reach=None, seed=0):
    """Rows of these lengths, with unsorted and repeated entries within ``reach`` of a random column."""
    generator = np.random.default_rng(seed)
    origins = np.repeat(generator.integers(shape[1], size=shape[0]), lengths)
    columns = (origins + generator.integers(reach or shape[1], size=len(origins))) % shape[1]
    pointers = np.concatenate([[0], np.cumsum(lengths)])
    arrays = dyadic(len(columns), dtype), columns.astype(np.int32), pointers.astype(np.int32)
    return scipy.sparse.csr_array(arrays, shape=shape)


def bands(shape, offsets, dtype):
    return scipy.sparse.dia_array((normal((len(offsets), shape[1]), dtype), offsets), shape=shape).tocsr()


def coefficients(ops, seed):
    """Coefficients that mask some columns."""
    values = normal(ops.columns, seed=seed)
    values[seed % 2 + 1 :: 3] = 0
    return ops.scalar(values)


def assert_agree(backend, dtype, columns, lengths, work):
    """``work(ops, *vectors)`` must return the same vectors and scalars on ``backend`` and the portable back end."""
    outputs = []
    for candidate in (backend, PORTABLE):
        with candidate.activate():
            ops = candidate.ops(np.dtype(dtype), columns)
            vectors = [
                ops.vector(dyadic(ops.shape(length), dtype, seed), length) for seed, length in enumerate(lengths)
            ]
            outputs.append([host(part) if getattr(part, "ndim", 0) else ops.read(part) for part in work(ops, *vectors)])
    for tuned, reference in zip(*outputs, strict=True):
        assert tuned.shape == reference.shape
        assert np.isfinite(reference).all()
        scale = np.abs(reference).max(initial=0) + np.sqrt(max(lengths))
        np.testing.assert_allclose(tuned, reference, rtol=0, atol=200 * np.finfo(dtype).eps * scale)


def assert_vector_kernels_agree(backend, dtype, columns, length):
    def work(ops, x, y, z, w):
        a, b, c = (coefficients(ops, seed) for seed in range(3))
        diagonal = ops.diagonal(
            ops.backend.asarray(normal(length, dtype, 9), ops.dtype), conjugate=ops.dtype.kind == "c"
        )

        def copy(vector):
            return ops.vector(vector, length)

        poison = ops.vector(np.full(ops.shape(length), np.nan), length)
        return (
            ops.dot(x, y),
            *ops.axpby(a, x, b, copy(y)),
            *ops.axpby(a, x, 1.0, copy(y), z),
            *ops.axpby(0.0, poison, b, copy(y)),
            *ops.axpby(a, x, 0.0, copy(poison)),
            *ops.advance(a, copy(x), b, z, c, copy(y)),
            *ops.advance(0.0, copy(x), b, z, 0.0, copy(poison)),
            *ops.descend(a, z, copy(x), w, copy(y)),
            *diagonal(a, x, b, copy(y), z),
        )

    assert_agree(backend, dtype, columns, [length] * 4, work)


def assert_products_agree(backend, matrix, dtype, columns, storage="tuned"):
    stored = dict.fromkeys((backend, PORTABLE))
    for transpose in (False, True):
        rows, width = matrix.shape[::-1] if transpose else matrix.shape

        def work(ops, x, y, partner, transpose=transpose, rows=rows):
            stored[ops.backend] = stored[ops.backend] or ops.backend.sparse(matrix, storage)
            product = stored[ops.backend].bind(
                ops, transpose=transpose, conjugate=transpose and matrix.dtype.kind == "c"
            )
            poison = ops.vector(np.full(ops.shape(rows), np.nan), rows)
            return (*product(coefficients(ops, 0), x, coefficients(ops, 1), y, partner), *product(1.0, x, 0.0, poison))

        assert_agree(backend, dtype, columns, [width, rows, rows], work)
    return stored[backend]
