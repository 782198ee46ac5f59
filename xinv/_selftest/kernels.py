"""Checks a GPU's kernels and libraries against the CPU, for ``xinv doctor``."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import array_api_compat.numpy
import numpy as np
import scipy.sparse

from xinv._core.checks import peak
from xinv._core.protocols import Backend, Dtype, Ops, Storage
from xinv._core.random import random_vector
from xinv._operators.convert import asoperator
from xinv._selftest import libraries
from xinv._solvers.cg import cg
from xinv._solvers.cgls import cgls
from xinv._solvers.gmres import gmres
from xinv._solvers.lsmr import lsmr
from xinv._solvers.lsqr import lsqr
from xinv._solvers.relaxation import gauss_seidel
from xinv._solvers.row_action import kaczmarz
from xinv.tomography import Grid, ray_matrix, ray_operator
from xinv_portable.arnoldi import Cycle
from xinv_portable.arrays import to_numpy
from xinv_portable.backend import PortableBackend
from xinv_portable.probes import KINDS, Draw

_ROWS, _COLUMNS, _LONG_ROW = 400, 600, 2000
_WIDE = 70_000  # Columns, whose packed indices need a third byte.
_TOLERANCE = 500  # In units of eps, for sums of up to _LONG_ROW terms in different orders.
_FORMATS = "CSR", "packed rows", "packed rows, sorted", "bands", "lean"
_STORAGES: dict[str, Storage] = {"lean": "lean", "cuSPARSE": "cusparse"}

Work = Callable[[Ops], list[Any]]


def verdicts(gpu: Backend) -> Iterator[tuple[str, str]]:
    """The name of each check as it ends, and "ok" or what went wrong."""
    for name, dtype, work in _checks():
        try:
            excess = _difference(gpu, np.dtype(dtype), work)
            verdict = "ok" if excess <= 1 else f"FAILED: it differs from the CPU by {excess:.3g} times the tolerance"
        except Exception as error:  # Whatever went wrong belongs in the report.
            verdict = f"FAILED: {type(error).__name__}: {error}"
        yield name, verdict


def _checks() -> Iterator[tuple[str, str, Work]]:
    for dtype in ("float64", "float32", "complex128", "complex64"):
        yield f"vector kernels, {dtype}", dtype, _vector_work
        yield f"kernels for a basis, {dtype}", dtype, _basis_work
        yield f"probes, peaks and generated kernels, {dtype}", dtype, _other_work
        yield from ((f"{name}, {dtype}", dtype, work) for name, work in libraries.CALLS.items())
        yield f"cuSPARSE, {dtype}", dtype, partial(_product_work, "cuSPARSE", "int32", _COLUMNS)
        for index in ("int32", "int64"):
            for name in _FORMATS:
                yield f"products, {name}, {dtype}, {index}", dtype, partial(_product_work, name, index, _COLUMNS)
    yield "products, packed rows, wide", "float64", partial(_product_work, "packed rows", "int32", _WIDE)
    for axes in (2, 3):
        for dtype, power in (("float64", 1), ("complex128", 2)):
            yield f"rays in {axes}-D, {'un' * (power > 1)}even, {dtype}", dtype, partial(_ray_work, axes, power)
    for solver in (cg, gmres, cgls, lsqr, lsmr, gauss_seidel, kaczmarz):
        yield f"{solver.__name__} as a graph", "float64", partial(_solver_work, solver)


def _difference(gpu: Backend, dtype: Dtype, work: Work) -> float:
    """From plain NumPy, over the tolerance."""
    differences, plain = [], PortableBackend(array_api_compat.numpy, "cpu")
    for columns in (1, 3):
        with gpu.activate():
            found = [to_numpy(part) for part in work(gpu.ops(dtype, columns))]
        for ours, reference in zip(found, work(plain.ops(dtype, columns)), strict=True):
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
    z, p = ops.swap(z, p)
    return [x, y, z, p, *map(ops.read, (first, second, third, fourth, fifth, ops.dot(x, x)))]


def _basis_work(ops: Ops) -> list[Any]:
    """Three steps of Arnoldi's process, of which the last takes both passes."""
    generator = np.random.default_rng(0)
    v, partner = (random_vector(ops, _COLUMNS, generator) for _ in range(2))
    v, _ = ops.axpby(0.0, v, ops.div(1.0, ops.sqrt(ops.dot(v, v))), v)
    cycle = Cycle.begun(ops, v, 3, None)
    for count, share in ((1.0, 0.0), (2.0, 0.0), (3.0, 2.0)):
        found = ops.orthogonalise(cycle.basis, cycle.basis, count, random_vector(ops, _COLUMNS, generator), share)
        cycle, v, _ = ops.extend(cycle, count, found, v, partner)
    return [*cycle, v, ops.read(found.before)]


def _other_work(ops: Ops) -> list[Any]:
    generator, single, xp = np.random.default_rng(0), ops.with_columns(1), ops.backend.xp
    probes = [ops.random(generator, Draw(kind, ops.dtype.kind == "c", 3, _ROWS, _COLUMNS)) for kind in KINDS]
    matrix, x = xp.reshape(random_vector(single, 50 * 50, generator), (50, 50)), random_vector(single, 50, generator)
    y, _ = single.dense(matrix, transpose=False, conjugate=True)(2.0, x, 0.0, single.zeros(50))
    (z,) = single.entrywise(lambda xp, a, x, y: [a * x - y / (1 + xp.abs(y))], [3.0, x, y], [single.zeros(50)])
    return [*probes, peak(probes[0], 0), y, z]


def _sample_matrix(banded: bool, width: int, dtype: Dtype) -> Any:
    """Three diagonals. Or rows like short rays, in no order, among them an empty one and a very long one."""
    generator = np.random.default_rng(0)
    if banded:
        rows = scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-2, 0, 9], shape=(_ROWS, width), format="csr")
    else:
        lengths = np.array([_LONG_ROW, 0, *generator.integers(15, 30, _ROWS - 2)])
        columns = np.repeat(generator.integers(_COLUMNS - 20, size=_ROWS), lengths)
        columns += generator.integers(20, size=len(columns))
        columns[:_LONG_ROW] = generator.integers(width, size=_LONG_ROW)
        rows = scipy.sparse.csr_array((np.ones(len(columns)), columns, np.cumsum([0, *lengths])), (_ROWS, width))
    rows.data = (generator.standard_normal(rows.nnz) * (1 + 2j if dtype.kind == "c" else 1)).astype(dtype)
    return rows


def _product_work(name: str, index: str, width: int, ops: Ops) -> list[Any]:
    rows, generator, outputs = _sample_matrix(name == "bands", width, ops.dtype), np.random.default_rng(0), []
    if ops.backend.on_host:
        matrix: Any = ops.backend.sparse(rows, "tuned")
    else:
        from xinv_cuda.rows import device_rows

        # Host indices would be narrowed on the way.
        indices, pointers = (ops.backend.asarray(part, np.dtype(index)) for part in (rows.indices, rows.indptr))
        on_device = device_rows(rows.data, indices, pointers, rows.shape)
        matrix = ops.backend.sparse(on_device, _STORAGES.get(name, "timed"))
    for transpose in (False, True)[: 1 if width == _WIDE else 2]:
        if not ops.backend.on_host and name != "lean":
            matrix.forms[transpose] = next(form for form in matrix.candidates(transpose) if form.name == name)
        y, x = (random_vector(ops, size, generator) for size in rows.shape[:: -1 if transpose else 1])
        y, y2 = matrix.bind(ops, transpose=transpose, conjugate=transpose and ops.dtype.kind == "c")(2.0, x, -1.0, y)
        outputs += [y, ops.read(y2)]
    return outputs


def _ray_work(axes: int, power: int, ops: Ops) -> list[Any]:
    """The reference is the stored matrix."""
    generator, grid = np.random.default_rng(0), Grid(*[np.linspace(0, 1, 7) ** power] * axes)
    rays = (ray_matrix if ops.backend.on_host else ray_operator)(grid, *generator.random((2, _ROWS, axes)))
    maps = asoperator(rays).linear_map(ops, 1.0)
    y, x = (random_vector(ops, size, generator) for size in maps.shape)
    y, y2 = maps.apply(2.0, x, -1.0, y)
    x, x2 = maps.adjoint(2.0, y, -1.0, x)
    return [x, y, ops.read(x2), ops.read(y2)]


def _solver_work(solver: Callable[..., Any], ops: Ops) -> list[Any]:
    matrix = scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(_COLUMNS, _COLUMNS))
    A = asoperator(matrix, device="cpu" if ops.backend.on_host else "cuda")
    result = solver(A, random_vector(ops, _COLUMNS, np.random.default_rng(0)), rtol=0, maxiter=10)
    return [result.x, result.history.residual_norm]
