"""The GPU is kept busy, and xinv is a good guest on it."""

import gc
import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from importlib.resources import files
from importlib.util import find_spec

import cupy
import cupyx.scipy.sparse
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from click.testing import CliRunner

import xinv
from cases import R, S, error, every_solver, lapack, laplacian, normal, tridiagonal
from libraries import Library
from xinv._cli import main
from xinv._selftest import kernels as kernel_check
from xinv_cuda import devices, launcher, stepper, uploads
from xinv_cuda.rows import device_rows

GPU = Library("cupy")
SLOW = tridiagonal(300, 2.0)


def per_step(softgpu, solve, steps=64):
    """What each further step adds to the counts."""
    solve(1)
    counts = []
    for count in (steps, 2 * steps):
        with softgpu.counters() as counted:
            assert np.all(solve(count).iterations == count)
        counts.append(vars(counted))
    return {name: (counts[1][name] - counts[0][name]) / steps for name in counts[0]}


@pytest.mark.parametrize(
    ("solver", "keywords", "kernels"),
    [(xinv.cg, {}, 5), *((solver, {"damp": damp}, 8) for solver in (xinv.lsqr, xinv.cgls) for damp in (0, 1e-3))],
)
def test_the_iteration_stays_on_the_device(softgpu, solver, keywords, kernels):
    A, b = xinv.asoperator(GPU.sparse(SLOW)), cupy.asarray(normal(300))
    counts = per_step(softgpu, lambda steps: solver(A, b, rtol=0, maxiter=steps, **keywords))
    assert counts["kernels"] <= kernels
    assert counts["launches"] == 1
    assert counts["syncs"] <= 1 / 8
    assert counts["bytes_to_host"] < 100
    assert counts["allocations"] == counts["bytes_to_device"] == counts["library_calls"] == 0


@every_solver
@pytest.mark.parametrize("kind", ["composed", "lean", "dense"])
def test_other_operators_neither_allocate_nor_wait(softgpu, solver, kind):
    weights = xinv.diags(cupy.ones(300))
    A = cupy.asarray(SLOW) if kind == "dense" else xinv.asoperator(weights @ GPU.sparse(SLOW), lean=kind == "lean")
    b = cupy.asarray(normal((300, 2) if kind == "composed" else 300))
    steps = 14 if solver is xinv.gmres else 16  # Within one cycle, whose end has temporaries.
    counts = per_step(softgpu, lambda steps: solver(A, b, M=weights, rtol=0, maxiter=steps), steps)
    assert counts["bytes_to_device"] == 0
    assert counts["syncs"] <= 1 / 8
    assert counts["allocations"] == 0


@pytest.mark.parametrize(("dtype", "has_M", "kernels"), [(float, False, 12), (float, True, 13), (complex, True, 15)])
def test_a_gmres_step_is_one_small_graph(softgpu, dtype, has_M, kernels):
    A, b = xinv.asoperator(GPU.sparse(SLOW)), cupy.asarray(normal(300).astype(dtype))
    M = xinv.diags(cupy.ones(300)) if has_M else None
    counts = per_step(softgpu, lambda steps: xinv.gmres(A, b, M=M, rtol=0, maxiter=steps), 14)
    assert (counts["kernels"], counts["launches"], counts["library_calls"]) == (kernels, 1, 0)


def test_whole_cycles_of_gmres_stay_within_the_budget(softgpu):
    A, b = xinv.asoperator(GPU.sparse(SLOW)), cupy.asarray(normal(300))
    counts = per_step(softgpu, lambda steps: xinv.gmres(A, b, rtol=0, maxiter=steps), 60)
    assert counts["kernels"] + counts["library_calls"] <= 15
    assert counts["syncs"] <= 1 / 8


@pytest.fixture
def captures(monkeypatch):
    made, captured = [], stepper._captured
    monkeypatch.setattr(stepper, "_captured", lambda launches: made.append(len(launches)) or captured(launches))
    return made


@every_solver
@pytest.mark.parametrize("has_M", [False, True])
def test_a_second_solve_reuses_the_graph(captures, solver, has_M):
    A, M = xinv.asoperator(GPU.sparse(S)), xinv.diags(cupy.asarray(1 / S.diagonal())) if has_M else None
    first, second = normal(12), 1e9 * normal(12, seed=1)
    results = [solver(A, cupy.asarray(b), M=M, rtol=rtol) for b, rtol in ((first, 1e-9), (second, 1e-11))]
    assert len(captures) == 1
    assert error(results[0].x, lapack(S, first)) < 1e-6
    assert error(results[1].x, lapack(S, second)) < 1e-8
    alone = solver(GPU.sparse(S), cupy.asarray(second), M=M, rtol=1e-11)
    np.testing.assert_array_equal(results[1].x.get(), alone.x.get())


def test_a_kept_graph_serves_only_the_same_problem():
    A, b = xinv.asoperator(GPU.sparse(R)), normal((20, 2))
    for damp in (0.0, 0.5, 0.5, 2.0):
        for data in (b[:, 0], b, 1j * b):
            assert error(xinv.lsqr(A, cupy.asarray(data), damp=damp).x, lapack(R, data, damp)) < 1e-7
    on_host = np.arange(1.0, 6.0)
    D = xinv.diags(on_host)
    for _ in range(2):
        assert error(xinv.cg(D, np.ones(5), device="cuda").x, 1 / on_host) < 1e-7
        on_host[0] = 3


def test_a_kept_graph_ends_with_its_operator():
    pool, b = cupy.cuda.MemoryPool(), cupy.ones(12)
    gc.disable()
    try:
        with cupy.cuda.using_allocator(pool.malloc):
            A = xinv.asoperator(GPU.sparse(S))
            xinv.gmres(A, b)
            del A
    finally:
        gc.enable()
    cupy.cuda.get_current_stream().synchronize()
    assert pool.used_bytes() == 0


def test_colored_sweeps_take_a_kernel_a_colour(softgpu):
    A, b = xinv.asoperator(GPU.sparse(laplacian(50, 50))), cupy.ones(2500)
    counts = per_step(softgpu, lambda steps: xinv.gauss_seidel(A, b, ordering="colored", rtol=0, maxiter=steps), 2)
    # Two colours, the update, two for the residual, and the scalars.
    assert (counts["kernels"], counts["launches"], counts["allocations"]) == (6, 1, 0)


@pytest.mark.parametrize("lean", [False, True])
def test_the_same_bits_in_any_order_of_threads(softgpu, lean):
    A, answers = scipy.sparse.random_array((600, 300), density=0.05, rng=0), set()
    for seed, order in enumerate(("forward", "reverse", "shuffle")):
        with softgpu.options(order=order, seed=seed):
            operator = xinv.asoperator(A, device="cuda", lean=lean)
            answers.add(xinv.lsqr(operator, normal(600), rtol=0, maxiter=5).x.tobytes())
    assert len(answers) == 1


def solve_on_a_new_stream(A, factor):
    with cupy.cuda.Stream(non_blocking=True) as stream:
        x = 2 * xinv.lsqr(A, factor * cupy.asarray(normal(20))).x
        assert cupy.cuda.get_current_stream().ptr == stream.ptr
        return x.get() / (2 * factor)


@pytest.mark.parametrize("form", ["sparse", "dense", "function"])
def test_a_non_blocking_stream(form):
    A = xinv.asoperator(GPU.matrix(R, form))
    cupy.cuda.get_current_stream().synchronize()
    assert error(solve_on_a_new_stream(A, 3), lapack(R, normal(20))) < 1e-7


def test_a_stream_that_was_set_by_use_stays_current():
    A, stream = xinv.asoperator(GPU.sparse(S)), cupy.cuda.Stream(non_blocking=True)
    cupy.cuda.Device().synchronize()
    stream.use()
    try:
        x = xinv.cg(A, cupy.ones(12)).x.get()
        assert cupy.cuda.get_current_stream().ptr == stream.ptr
    finally:
        cupy.cuda.Stream.null.use()
    assert error(x, lapack(S, np.ones(12))) < 1e-7


@pytest.mark.parametrize(("waits", "has_graph"), [(1, True), (1000, False)])
def test_another_threads_wait_for_the_device_ends_no_solve(monkeypatch, waits, has_graph):
    A, launch, captured = xinv.asoperator(GPU.sparse(S)), launcher.Launch.__call__, stepper._captured
    graphs, turns = [], iter(range(waits))

    def wait():
        with suppress(RuntimeError):
            cupy.cuda.Device().synchronize()

    def launch_after_a_wait(self):
        stream = cupy.cuda.get_current_stream()
        if stream.ptr and stream.is_capturing() and next(turns, None) is not None:
            with ThreadPoolExecutor(1) as pool:
                pool.submit(wait).result()
        launch(self)

    monkeypatch.setattr(launcher.Launch, "__call__", launch_after_a_wait)
    monkeypatch.setattr(stepper, "_captured", lambda launches: graphs.append(captured(launches)) or graphs[-1])
    assert error(xinv.cg(A, cupy.ones(12)).x, lapack(S, np.ones(12))) < 1e-7
    assert [graph is not None for graph in graphs] == [has_graph]


def test_threads_with_streams_share_an_operator():
    A = xinv.asoperator(GPU.sparse(R))
    with ThreadPoolExecutor(8) as pool:
        for x in pool.map(lambda factor: solve_on_a_new_stream(A, factor), range(1, 9)):
            assert error(x, lapack(R, normal(20))) < 1e-7


def test_data_on_a_device_that_is_not_current():
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("needs two GPUs")
    with cupy.cuda.Device(1):
        A, b = GPU.sparse(R), cupy.asarray(normal(20))
    x = xinv.lsqr(A, b).x
    assert (x.device.id, cupy.cuda.runtime.getDevice()) == (1, 0)
    assert error(x, lapack(R, normal(20))) < 1e-7


@pytest.mark.parametrize("form", ["sparse", "function"])
def test_device_memory_does_not_grow_without_the_garbage_collector(form):
    pool = cupy.cuda.MemoryPool()
    with cupy.cuda.using_allocator(pool.malloc):
        A, b = GPU.matrix(R, form), cupy.asarray(normal(20))
        gc.collect()
        gc.disable()
        try:
            before = pool.used_bytes()
            for _ in range(100):
                xinv.lsqr(A, b, damp=0.1, rtol=0, maxiter=1)
            assert pool.used_bytes() == before
        finally:
            gc.enable()
        cupy.cuda.get_current_stream().synchronize()


@pytest.mark.parametrize("device", ["cuda", "auto"])
@pytest.mark.parametrize("A", [R, scipy.sparse.csc_array(R)], ids=["dense", "sparse"])
def test_host_input_goes_over_and_back(device, A, monkeypatch):
    monkeypatch.setattr("xinv_cpu.backend.CpuBackend.ops", None)
    seen = []
    for result in (
        xinv.lsqr(A, normal(20), device=device, callback=seen.append),
        xinv.lsqr(xinv.asoperator(A, device=device), normal(20)),
    ):
        assert type(result.x) is type(seen[0].x) is np.ndarray
        assert error(result.x, lapack(R, normal(20))) < 1e-7


@pytest.mark.parametrize("name", ["A", "b", "x0", "M"])
def test_mixed_input_needs_a_device(name):
    arguments = {"A": S, "b": np.ones(12), "x0": np.zeros(12), "M": np.eye(12)}
    arguments[name] = cupy.asarray(arguments[name])
    with pytest.raises(ValueError, match=f"{name} is in cupy on cuda:0.*device="):
        xinv.cg(**arguments)
    for device in ("cpu", "cuda"):
        x = xinv.cg(**arguments, device=device).x
        assert type(x) is type(arguments["b"])
        assert error(x, lapack(S, np.ones(12))) < 1e-7


def test_strided_sparse_data_and_cupys_operators():
    from cupyx.scipy.sparse.linalg import aslinearoperator

    A = GPU.sparse(R)
    A.data = cupy.repeat(A.data, 2)[::2]
    for operator in (A, aslinearoperator(cupy.asarray(R)), xinv.asoperator(A, cusparse=True)):
        b = cupy.asarray(np.repeat(normal(20), 2))[::2]
        assert error(xinv.lsqr(operator, b).x, lapack(R, normal(20))) < 1e-7
    assert error(xinv.cg(cupyx.scipy.sparse.eye(5), cupy.ones(5)).x, np.ones(5)) < 1e-15


def test_out_of_memory_names_the_need_and_the_lean_option():
    A = scipy.sparse.random_array((2000, 100), density=0.3, format="csr", rng=0)
    size = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
    pool = cupy.cuda.MemoryPool()
    pool.set_limit(int(1.5 * size))
    with cupy.cuda.using_allocator(pool.malloc):
        with pytest.raises(MemoryError, match=f"needs {size:,} bytes.*lean=True"):
            xinv.lsqr(A, A @ np.ones(100), device="cuda")
        assert error(xinv.lsqr(xinv.asoperator(A, device="cuda", lean=True), A @ np.ones(100)).x, np.ones(100)) < 1e-6


def test_out_of_memory_in_a_sort(monkeypatch):
    def argsort(*arguments):
        raise MemoryError("std::bad_alloc")  # What Thrust makes of CuPy's own error.

    monkeypatch.setattr("cupy.cuda.thrust.argsort", argsort)
    with pytest.raises(MemoryError, match="lean=True"):
        xinv.lsqr(scipy.sparse.csr_array(R), normal(20), device="cuda")


def test_an_upload_pins_no_memory(monkeypatch):
    pinned, pool = [], cupy.get_default_pinned_memory_pool()
    monkeypatch.setattr(uploads, "_PIECE_BYTES", 1 << 18)
    matrix = normal((1000, 300))
    cupy.cuda.set_pinned_memory_allocator(lambda size: pinned.append(size) or pool.malloc(size))
    try:
        for array in (matrix, matrix.T, matrix[::-1, 1:], matrix.astype(np.float32).ravel()):
            copy = devices.current_backend().asarray(array, np.dtype(float))
            np.testing.assert_array_equal(copy.get(), array)
        rows = scipy.sparse.csr_array(matrix)
        np.testing.assert_array_equal(
            device_rows(rows.data, rows.indices, rows.indptr, rows.shape).data.get(), rows.data
        )
        assert max(pinned, default=0) < 1 << 16
        cupy.asarray(matrix)
        assert max(pinned) >= matrix.nbytes
    finally:
        cupy.cuda.set_pinned_memory_allocator(pool.malloc)


def test_the_probe_runs_on_the_card_that_a_rank_takes(monkeypatch):
    probed, chosen = [], []
    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", lambda: 4)
    monkeypatch.setattr(cupy.cuda.runtime, "setDevice", chosen.append)
    monkeypatch.setattr(devices, "_turn", 6)
    monkeypatch.setattr(devices, "_kernel_obstacle", lambda backend: probed.append(backend.device))
    assert devices.obstacle() is None
    assert probed == [2]
    assert set(chosen) <= {2}


@pytest.mark.parametrize("columns", [(), (3,)])
def test_cusparse_keeps_its_descriptors_and_preprocesses_once(softgpu, monkeypatch, columns):
    from cupy_backends.cuda.libs import cusparse

    calls, routine = Counter(), "spMM" if columns else "spMV"
    for name in ("createCsr", "createDnVec", "createDnMat", f"{routine}_bufferSize", f"{routine}_preprocess", routine):
        call = getattr(cusparse, name, lambda *arguments: None)
        monkeypatch.setattr(
            cusparse, name, lambda *given, name=name, call=call: calls.update([name]) or call(*given), raising=False
        )
    A, b, counts = xinv.asoperator(GPU.sparse(SLOW), cusparse=True), cupy.asarray(normal((300, *columns))), []
    for steps in (8, 24):
        calls.clear()
        xinv.cg(A, b, rtol=0, maxiter=steps)
        counts.append(calls.copy())
    assert counts[1] - counts[0] == {routine: 16}
    assert calls[f"{routine}_preprocess"] == calls[f"{routine}_bufferSize"] > 0


def test_doctor_runs_every_kernel(monkeypatch):
    launched, launch = set(), launcher.Launch.__call__
    monkeypatch.setattr(launcher.Launch, "__call__", lambda self: launched.add(self.kernel.name) or launch(self))
    done = CliRunner().invoke(main, ["doctor"], catch_exceptions=False)
    assert done.exit_code == 0, done.stdout
    sources = [file.read_text() for file in files("xinv_cuda").joinpath("kernels").iterdir()]
    assert launched == {"scalars", "entries", *(name for source in sources for name in launcher.kernel_names(source))}


def test_doctor_finds_a_broken_kernel(monkeypatch):
    launch = launcher.Launch.__call__
    monkeypatch.setattr(launcher.Launch, "__call__", lambda self: self.kernel.name == "join_pieces" or launch(self))
    done = CliRunner().invoke(main, ["doctor"], catch_exceptions=False)
    assert done.exit_code == 1
    assert "products, CSR, float64, int32: FAILED" in done.stdout


@pytest.mark.parametrize(
    ("library", "routine", "check"),
    [("cublas", "gemmEx", "cuBLAS"), ("cusolver", "dgesvd", "cuSOLVER"), ("cufft", "execute", "cuFFT")],
)
def test_doctor_finds_a_broken_library(softgpu, monkeypatch, library, routine, check):
    binding = import_module("cupy.cuda.cufft" if library == "cufft" else f"cupy_backends.cuda.libs.{library}")
    monkeypatch.setattr(binding, routine, lambda *arguments: None)
    checks = [each for each in kernel_check._checks() if each[0].startswith(check) and each[1] == "float64"]
    monkeypatch.setattr(kernel_check, "_checks", lambda: checks)
    done = CliRunner().invoke(main, ["doctor"], catch_exceptions=False)
    assert done.exit_code == 1
    assert re.search(f"{check}.*: FAILED", done.stdout)


def test_the_demo_uses_the_gpu():
    done = CliRunner().invoke(main, ["demo", "--rays", "200", "--cells", "6"], catch_exceptions=False)
    assert re.search(r"device: +cuda:0", done.stdout)
    errors = list(map(float, re.findall(r"model error ([\d.]+)%", done.stdout)))
    assert len(errors) == (5 if find_spec("pylops") else 3)
    assert max(errors) - min(errors) < 0.05
