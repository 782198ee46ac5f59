"""Checks a GPU's kernels against the CPU's, for ``xinv doctor``."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from xinv._core.placement import host_backend
from xinv._core.protocols import Backend, Dtype, Ops
from xinv._core.random import random_vector
from xinv._operators.convert import asoperator
from xinv._solvers.cg import cg
from xinv._solvers.cgls import cgls
from xinv._solvers.lsmr import lsmr
from xinv._solvers.lsqr import lsqr
from xinv._solvers.relaxation import gauss_seidel
from xinv._solvers.row_action import kaczmarz
from xinv_portable.arrays import to_numpy
from xinv_portable.types import Storage

_ROWS, _COLUMNS, _LONG_ROW = 700, 300, 5000
_TOLERANCE = 500  # In units of eps, for sums of up to _LONG_ROW terms in different orders.

Work = Callable[[Ops], list[Any]]


def checks(gpu: Backend) -> Iterator[tuple[str, Callable[[], float]]]:
    """Named checks. Each returns the difference from the CPU over its tolerance, which passes up to 1."""
    for dtype in map(np.dtype, ("float32", "float64", "complex64", "complex128")):
        yield f"vector kernels, {dtype}", partial(_compare, gpu, dtype, _vector_work)
        for index in (np.int32, np.int64):
            for storage in ("tuned", "lean"):
                work = partial(_product_work, index, storage)
                yield f"{storage} products, {dtype}, {index.__name__}", partial(_compare, gpu, dtype, work)
    for solver in (cg, cgls, lsqr, lsmr, gauss_seidel, kaczmarz):
        yield f"{solver.__name__} as a graph", partial(_compare, gpu, np.dtype(float), partial(_solver_work, solver))


def _compare(gpu: Backend, dtype: Dtype, work: Work) -> float:
    differences = []
    for columns in (1, 3):
        with gpu.activate():
            found = [to_numpy(part) for part in work(gpu.ops(dtype, columns))]
        for ours, reference in zip(found, work(host_backend().ops(dtype, columns)), strict=True):
            differences.append(np.linalg.norm(ours - reference) / np.linalg.norm(reference))
    return float(np.max(differences) / (_TOLERANCE * np.finfo(dtype).eps))


def _vector_work(ops: Ops) -> list[Any]:
    generator = np.random.default_rng(0)
    x, y, z, p = (random_vector(ops, _ROWS, generator) for _ in range(4))
    a = ops.scalar(1.0 + np.arange(ops.columns))
    weights = ops.backend.asarray(generator.random(_ROWS), ops.dtype)
    y, first = ops.axpby(a, x, -0.5, y)
    z, second = ops.diagonal(weights, conjugate=False)(a, y, 2.0, z)
    x, third, p = ops.advance(a, x, 0.5, z, -1.0, p)
    x, fourth, y, fifth = ops.descend(a, p, x, z, y)
    return [x, y, z, p, *map(ops.read, (first, second, third, fourth, fifth, ops.dot(x, x)))]


def _product_work(index: type, storage: Storage, ops: Ops) -> list[Any]:
    generator = np.random.default_rng(0)
    pointers = np.cumsum([0, _LONG_ROW, *generator.integers(20, size=_ROWS - 1)])
    values = generator.standard_normal(pointers[-1]) * (1 + 2j if ops.dtype.kind == "c" else 1)
    rows = scipy.sparse.csr_array(
        (values.astype(ops.dtype), generator.integers(_COLUMNS, size=len(values)), pointers), shape=(_ROWS, _COLUMNS)
    )
    if not ops.backend.on_host:
        from xinv_cuda.rows import device_rows

        # Host indices would be narrowed on the way.
        indices = (ops.backend.asarray(part, np.dtype(index)) for part in (rows.indices, rows.indptr))
        rows = device_rows(rows.data, next(indices), next(indices), rows.shape)
    matrix, outputs = ops.backend.sparse(rows, storage), []
    for transpose in (False, True):
        y, x = (random_vector(ops, size, generator) for size in ((_COLUMNS, _ROWS) if transpose else (_ROWS, _COLUMNS)))
        y, y2 = matrix.bind(ops, transpose=transpose, conjugate=transpose and ops.dtype.kind == "c")(2.0, x, -1.0, y)
        outputs += [y, ops.read(y2)]
    return outputs


def _solver_work(solver: Callable[..., Any], ops: Ops) -> list[Any]:
    matrix = scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(_COLUMNS, _COLUMNS))
    A = asoperator(matrix, device="cpu" if ops.backend.on_host else "cuda")
    result = solver(A, random_vector(ops, _COLUMNS, np.random.default_rng(0)), rtol=0, maxiter=10)
    return [result.x, result.history.residual_norm]
