"""Another library's arrays on a card run on our kernels, in order with that library's stream."""

import sys
from types import ModuleType, SimpleNamespace

import cupy
import numpy as np
import pytest
import scipy.sparse

import xinv
from cases import error, lapack, normal
from libraries import host
from xinv_cuda.ops import CudaOps

G, D = normal((300, 20)) * (normal((300, 20), seed=2) > 0), normal(300, seed=1)


class Lent:
    """It offers only DLPack. Its values are still on their way, on a stream of its own."""

    def __init__(self, values):
        self.stream, source = cupy.cuda.Stream(non_blocking=True), cupy.asarray(values)
        self.array = cupy.zeros_like(source)
        cupy.cuda.Device().synchronize()
        with self.stream:
            self.array += source
        self._source = source

    def __dlpack__(self, **keywords):
        with self.stream:
            return self.array.__dlpack__(**keywords)

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()


class Tensor(Lent):
    """The same, with the least namespace that can take a result."""

    device = "card"
    shape, ndim, dtype = (
        property(lambda self, name=name: getattr(self.array, name)) for name in ("shape", "ndim", "dtype")
    )

    def __array_namespace__(self, api_version=None):
        return NAMESPACE


def from_dlpack(array):
    """As in PyTorch, it makes no copy, and the memory goes back to CuPy as soon as the tensor is dropped."""
    taken = Tensor.__new__(Tensor)  # The constructor waits for the whole device, which would hide a want of order.
    taken.stream = SIDE
    # Another library has a current stream of its own, and leaves CuPy's as it is.
    capsule = array.__dlpack__(stream=taken.stream.ptr)
    with taken.stream:
        taken.array = cupy.from_dlpack(capsule)
    return taken


def empty(shape, device):
    made = Tensor.__new__(Tensor)
    made.stream, made.array = SIDE, TOKEN
    return made


SIDE = cupy.cuda.Stream(non_blocking=True)
TOKEN = cupy.empty(1)  # Another library has a pool of its own, and takes nothing from CuPy's.
NAMESPACE = ModuleType("tensors")
vars(NAMESPACE).update(from_dlpack=from_dlpack, empty=empty)


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_arrays_that_offer_only_dlpack(softgpu, form):
    rows = scipy.sparse.csr_array(G)
    with softgpu.options(pool=True), cupy.cuda.using_allocator(cupy.cuda.MemoryPool().malloc):
        parts = {name: Lent(getattr(rows, name)) for name in ("data", "indices", "indptr")}
        A = Lent(G) if form == "dense" else SimpleNamespace(shape=G.shape, dtype=G.dtype, nse=rows.nnz, **parts)
        b = Lent(D)
        with cupy.cuda.Stream(non_blocking=True), softgpu.counters() as counts:
            x = host(xinv.lsqr(A, b, damp=1).x)
    assert error(x, lapack(G, D, 1)) < 1e-7
    assert max(counts.bytes_to_device, counts.bytes_to_host) < rows.data.nbytes / 2


@pytest.mark.parametrize("call", ["solve", "product"])
def test_the_result_goes_back_to_the_callers_library_and_stream(softgpu, call):
    """A solve ends by waiting for its check, but a product is handed back while it is still on its way."""
    with softgpu.options(pool=True), cupy.cuda.using_allocator(cupy.cuda.MemoryPool().malloc):
        A, b = xinv.asoperator(cupy.asarray(G)), Tensor(D)
        with cupy.cuda.Stream(non_blocking=True):
            x = xinv.lsqr(A, b, damp=1).x if call == "solve" else A.T @ b
        assert isinstance(x, Tensor)
        with x.stream:
            assert error(x.array.get(), lapack(G, D, 1) if call == "solve" else G.T @ D) < 1e-7


@pytest.mark.parametrize("then", ["tensor", "host array"])
def test_a_dropped_result_is_not_reused_while_its_library_still_reads_it(softgpu, then):
    """The caller's stream is the slow one in ``A.T @ (A @ x - d)``."""
    A, x = xinv.asoperator(scipy.sparse.csr_array(G), device="cuda"), normal(20)
    with softgpu.options(deferred=True, pool=True), cupy.cuda.using_allocator(cupy.cuda.MemoryPool().malloc):
        model, residual, data = Tensor(x), Tensor(0 * D), cupy.asarray(D)
        residual.stream = SIDE
        cupy.cuda.Device().synchronize()
        y = A @ model
        with SIDE:
            cupy.subtract(y.array, data, out=residual.array)
        del y
        if then == "host array":
            A.T @ np.zeros(300)
        gradient = A.T @ residual
        cupy.cuda.Stream.null.synchronize()
        with SIDE:
            assert error(gradient.array.get(), G.T @ (G @ x - D)) < 1e-12


@pytest.mark.filterwarnings("ignore:Sparse (CSR tensor support is in beta|invariant checks):UserWarning")
@pytest.mark.parametrize("name", ["torch", "jax"])
def test_a_cuda_build_on_a_real_card(name, monkeypatch):
    if "softgpu" in sys.modules:
        pytest.skip("another library's kernels need a real card")
    library, used, stepper = pytest.importorskip(name), [], CudaOps.stepper
    if not (library.cuda.is_available() if name == "torch" else library.default_backend() == "gpu"):
        pytest.skip(f"this build of {name} has no CUDA")
    monkeypatch.setattr(CudaOps, "stepper", lambda *arguments: used.append(1) or stepper(*arguments))
    if name == "torch":
        with library.cuda.stream(library.cuda.Stream()):
            A, b = library.tensor(G, device="cuda").to_sparse_csr(), library.tensor(D, device="cuda").requires_grad_()
            (x := xinv.lsqr(A, 2 * b, damp=1).x).sum().backward()
            assert x.is_cuda
            assert error(x, 2 * lapack(G, D, 1)) < 1e-7
            assert error(b.grad, 2 * G @ np.linalg.solve(G.T @ G + np.eye(20), np.ones(20))) < 1e-7
    else:
        x = xinv.lsqr(library.numpy.asarray(G), 2 * library.numpy.asarray(D), damp=1).x
        assert x.device.platform == "gpu"
        assert error(x, 2 * lapack(G, D, 1)) < 1e-4
    assert used
