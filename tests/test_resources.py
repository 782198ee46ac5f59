"""Threads, processes, memory and imports."""

import multiprocessing
import os
import re
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse

import xinv
from cases import SQUARE, error, every_solver, laplacian, normal


@pytest.fixture(scope="module")
def tall():
    """Large enough for threads and tiles, with a known solution."""
    matrix = scipy.sparse.random_array((40_000, 3000), density=0.01, format="csr", rng=0)
    return matrix, matrix @ np.arange(3000.0), np.arange(3000.0)


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.parametrize("lean", [False, True])
def test_the_same_bits_with_any_number_of_threads(tall, lean):
    answers = set()
    try:
        for threads in (1, 2, 2, 5):
            xinv.set_num_threads(threads)
            answers.add(xinv.lsqr(xinv.asoperator(tall[0], lean=lean), tall[1]).x.tobytes())
    finally:
        xinv.set_num_threads(None)
    assert len(answers) == 1


def test_python_threads_share_an_operator(tall):
    matrix, b, x = tall
    operator = xinv.vstack([xinv.diags(np.full(len(b), 2.0)) @ matrix])
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda factor: xinv.lsqr(operator, 2 * factor * b).x / factor, range(1, 17)))
    assert max(error(result, x) for result in results) < 1e-6


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_solving_after_a_fork(tall):
    matrix, b, x = tall
    operator = xinv.asoperator(matrix)
    xinv.lsqr(operator, b)
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(int(error(xinv.lsqr(operator, b).x, x) > 1e-6))
    )
    child.start()
    child.join(100)
    child.kill()
    assert child.exitcode == 0


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_the_thread_count_follows_affinity_and_the_environment():
    code = "import os, xinv; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); print(xinv.get_num_threads())"
    assert python(code, XINV_NUM_THREADS="") == "1"
    assert python(code, XINV_NUM_THREADS="3") == "3"


def test_import_is_light():
    code = "import sys, xinv; xinv.tomography.Grid; print(sorted({'numba', 'cupy', 'torch', 'jax'} & set(sys.modules)))"
    assert python(code) == "[]"


def traced(work):
    """The bytes that ``work`` keeps, and its peak."""
    work()
    tracemalloc.start()
    try:
        kept = work()  # noqa: F841
        return tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_the_memory_of_a_prepared_operator(tall, form):
    size = sum(array.nbytes for array in (tall[0].data, tall[0].indices, tall[0].indptr))
    matrix = tall[0].asformat(form)
    assert traced(lambda: xinv.asoperator(matrix))[0] <= 2 * size
    if form != "coo":
        assert traced(lambda: xinv.asoperator(matrix, lean=True).H @ tall[1])[1] <= 0.1 * size


@every_solver
@pytest.mark.parametrize("columns", [(), (3,)])
@pytest.mark.parametrize("lean", [False, True])
def test_no_vector_is_allocated_in_a_step(solver, columns, lean, monkeypatch):
    from xinv_portable.host import HostStepper

    A, M = laplacian(300, 300), xinv.diags(np.full(90_000, 0.25))
    damping = {} if solver in SQUARE.values() else {"damp": 0.1}
    operator, b = M @ xinv.asoperator(A, lean=lean), normal((90_000, *columns))
    advance, peaks = HostStepper.advance, []

    def watched(stepper, count):
        logs = []
        peaks.append(traced(lambda: logs.append(advance(stepper, count // 2)))[1])
        return np.concatenate(logs)

    monkeypatch.setattr(HostStepper, "advance", watched)
    solver(operator, b, M=M, rtol=0, maxiter=6, **damping)
    assert 0 < max(peaks) < b.nbytes / 20


@pytest.mark.parametrize(
    ("cupy", "advice"),
    [
        (
            "raise ImportError('libcublas.so.13: cannot open shared object file')",
            "cannot be imported.*libcublas.*cuda13",
        ),
        (
            "class cuda:\n class runtime:\n  def getDeviceCount(): raise RuntimeError('no driver')",
            "no working NVIDIA driver",
        ),
    ],
    ids=["no-library", "no-driver"],
)
def test_a_half_installed_gpu_stack(tmp_path, cupy, advice):
    (tmp_path / "cupy.py").write_text("class ndarray: pass\n" + cupy)
    code = """
import xinv
print(xinv.cg([[2]], [4], device="auto").x, xinv.cg([[2]], [4]).x)
try:
    xinv.cg([[2]], [4], device="cuda")
except ValueError as error:
    print(error)
"""
    assert re.match(rf"\[2.] \[2.]\ndevice is 'cuda', but .*{advice}", python(code, PYTHONPATH=str(tmp_path)))
