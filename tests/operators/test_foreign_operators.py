"""Operators and arrays as other libraries make them."""

import os
import subprocess
import sys
from importlib import import_module
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse.linalg as sla

import xinv
from cases import R, error, lapack, normal
from optional import pylops
from xinv import compat

Z, z = normal((20, 6), complex), normal(20, complex, seed=1)
REAL_MODEL = lapack(np.r_[Z.real, Z.imag], np.r_[z.real, z.imag])
TIGHT = {"atol": 1e-13, "btol": 1e-13}


def real_model(dtype):
    def forward(x):
        assert x.dtype.kind == "f"
        return Z @ x

    return xinv.FunctionOperator(Z.shape, forward, lambda y: (Z.conj().T @ y).real, dtype)


@pytest.mark.parametrize("solver", [xinv.lsqr, xinv.lsmr, xinv.cgls])
def test_operators_that_are_linear_only_over_the_reals(solver):
    for A in (real_model(complex), real_model(float), pylops.MatrixMult(Z, dtype=complex).toreal(forw=False)):
        assert error(solver(A, z).x, REAL_MODEL) < 1e-7
    real_data = xinv.FunctionOperator(Z.shape, lambda x: (Z @ x).real, lambda y: Z.conj().T @ y, complex)
    parts = lapack(np.c_[Z.real, -Z.imag], z.real)
    assert error(solver(real_data, z.real).x, parts[:6] + 1j * parts[6:]) < 1e-7
    conjugating = xinv.FunctionOperator(Z.shape, lambda x: Z @ x.conj(), lambda y: Z.T @ y.conj(), complex)
    assert error(solver(conjugating, z).x, lapack(Z, z).conj()) < 1e-7


def test_a_real_fft():
    A, x = pylops.signalprocessing.FFT(16, real=True), normal(16)
    assert error(xinv.lsqr(A, A @ x).x, x) < 1e-7
    found = compat.lsqr(A, A @ x, **TIGHT)[0]
    assert (found.dtype, error(found, x) < 1e-9) == (float, True)


def test_what_needs_complex_linearity_says_so():
    assert xinv.dot_test(real_model(complex))
    assert not xinv.dot_test(xinv.FunctionOperator(Z.shape, Z.__matmul__, lambda y: (Z.T @ y).real, complex))
    for call in (lambda A: xinv.invert(A, z, damp=1), lambda A: xinv.svds(A, 2)):
        with pytest.raises(TypeError, match="linear only over the reals"):
            call(real_model(complex))


class Undeclared(sla.LinearOperator):
    def __init__(self, matrix, dtype):
        self.matrix, self.dtype, self.shape = matrix, dtype, matrix.shape

    def _matvec(self, x):
        return self.matrix @ x

    def _rmatvec(self, y):
        return self.matrix.conj().T @ y


@pytest.mark.parametrize("dtype", [None, np.int8, np.float32, np.float64, np.complex64, np.longdouble, object])
@pytest.mark.parametrize("matrix", [Z, Z.real, Z.real.astype(np.longdouble)], ids=["complex", "real", "long"])
@pytest.mark.parametrize("b", [z, z.real], ids=["complex", "real"])
def test_the_drop_ins_heed_no_declared_dtype(dtype, matrix, b):
    A, dense = Undeclared(matrix, dtype and np.dtype(dtype)), matrix.astype(complex)
    for solver in (compat.lsqr, compat.lsmr):
        assert error(solver(A, b, 0, 1e-13, 1e-13, 1e8, 50)[0], lapack(dense, b)) < 1e-9
    x, info = compat.cg(Undeclared(matrix.conj().T @ matrix, A.dtype), b[:6], rtol=1e-10)
    assert (info, error(x, lapack(dense.conj().T @ dense, b[:6])) < 1e-8) == (0, True)


def test_the_drop_ins_take_any_object_with_matvec_and_long_doubles():
    duck = SimpleNamespace(shape=R.shape, matvec=lambda x: list(R @ x), rmatvec=lambda y: (R.T @ y)[None])
    for A in (duck, R.astype(np.longdouble), R.astype(object)):
        assert error(compat.lsqr(A, normal(20), **TIGHT)[0], lapack(R, normal(20))) < 1e-9


@pytest.mark.parametrize("widened", [np.float32, np.float64])
def test_the_tolerance_follows_an_operator_that_works_in_single_precision(widened):
    A = np.random.default_rng(4).uniform(size=(80, 20)).astype("f")
    b = A @ np.ones(20) + 0.01 * normal(80)
    products = [lambda x, M=M: (M @ x.astype("f")).astype(widened) for M in (A, A.T)]
    projector, wanted = xinv.FunctionOperator(A.shape, *products, np.float32), lapack(A.astype(float), b)
    assert error(xinv.lsqr(2 * projector, 2 * b).x, wanted) < 1e-3
    assert error(xinv.invert(projector, b, damp=0).model, wanted) < 1e-3
    promoting = xinv.FunctionOperator(A.shape, A.__matmul__, A.T.__matmul__, np.float32)
    assert error(xinv.lsqr(promoting, b).x, wanted) < 1e-8


def test_bfloat16(lib):
    if lib.name not in ("torch", "jax"):
        pytest.skip("only PyTorch and JAX have bfloat16")
    A, b = np.round(4 * R), np.round(4 * normal(20))

    def narrow(array):
        return array.bfloat16() if lib.name == "torch" else array.astype("bfloat16")

    dense = narrow(lib.array(A))
    sparse = (
        dense.to_sparse() if lib.name == "torch" else import_module("jax.experimental.sparse").BCOO.fromdense(dense)
    )
    for matrix in (dense, sparse):
        assert error(xinv.lsqr(matrix, narrow(lib.array(b))).x, lapack(A, b)) < 1e-4
        assert error(xinv.lsqr(matrix, narrow(lib.array(b)), device="cpu").x, lapack(A, b)) < 1e-4
        fit = xinv.invert(matrix, narrow(lib.array(b)), sigma=narrow(lib.array(np.ones(20))), damp=1)
        assert error(fit.model, lapack(A, b, 1)) < 1e-4
        assert error(xinv.svds(matrix, 2).s, np.linalg.svd(A)[1][:2]) < 1e-4


@pytest.mark.parametrize("kind", ["CSR", "CSC", "COO"])
def test_the_plain_sparse_matrices_of_jax(lib, kind):
    if lib.name != "jax":
        pytest.skip("needs JAX")
    from jax.experimental import sparse

    A = R * (R > 0)
    padded = getattr(sparse, kind).fromdense(lib.array(A), nse=np.count_nonzero(A) + 5)
    assert error(xinv.lsqr(padded, lib.array(normal(20))).x, lapack(A, normal(20))) < 1e-6


SHARDED = """
import jax, numpy as np, xinv
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from cases import R, error, lapack, normal
for mesh in (Mesh(np.array(jax.devices()), ("rows",)), jax.make_mesh((2,), ("rows",))):
    A, b = (jax.device_put(part[:, :11] if part.ndim > 1 else part, NamedSharding(mesh, PartitionSpec("rows")))
            for part in (R.astype("f"), normal(20, "f")))
    wanted = lapack(R[:, :11], normal(20, "f"), 1)
    for matrix in (A, R[:, :11].astype("f")):
        assert error(xinv.lsqr(matrix, b, damp=1).x, wanted) < 1e-4
        assert error(xinv.invert(matrix, b, damp=1).model, wanted) < 1e-4
    assert error(xinv.lsqr(A, b, damp=1, device="cpu").x, wanted) < 1e-4
    assert error(xinv.svds(A, 2).s, np.linalg.svd(R[:, :11])[1][:2]) < 1e-4
"""


def test_sharded_jax_arrays(lib):
    if lib.name != "jax":
        pytest.skip("needs JAX")
    environment = os.environ | {
        "JAX_NUM_CPU_DEVICES": "2",
        "JAX_PLATFORMS": "cpu",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    run = subprocess.run([sys.executable, "-c", SHARDED], env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-3000:]
