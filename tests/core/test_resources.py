"""Threads, processes, memory and imports."""

import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import xinv
from cases import SQUARE, error, every_solver, laplacian, normal
from xinv_cpu import machine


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
    keywords = {} if solver in SQUARE.values() else {"damp": 0.1}
    keywords |= {"restart": 6} if solver is xinv.gmres else {}  # Its basis would take long to fill.
    operator, b = M @ xinv.asoperator(A, lean=lean), normal((90_000, *columns))
    advance, peaks = HostStepper.advance, []

    def watched(stepper, count):
        logs = []
        peaks.append(traced(lambda: logs.append(advance(stepper, count // 2)))[1])
        return np.concatenate(logs)

    monkeypatch.setattr(HostStepper, "advance", watched)
    solver(operator, b, M=M, rtol=0, maxiter=6, **keywords)
    assert 0 < max(peaks) < b.nbytes / 20


@pytest.mark.slow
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


@pytest.mark.parametrize(
    ("files", "cpus"),
    [
        ({"proc/self/cgroup": "0::/a/b", "a/b/cpu.max": "max 100000", "a/cpu.max": "250000 100000"}, 3),
        ({"proc/self/cgroup": "0::/elsewhere", "cpu.max": "50000 100000"}, 1),
        (
            {
                "proc/self/cgroup": "3:cpu,cpuacct:/docker/x",
                "cpu/cpu.cfs_quota_us": "400",
                "cpu/cpu.cfs_period_us": "100",
            },
            4,
        ),
        ({"proc/self/cgroup": "1:cpu:/", "cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, 16),
        ({}, 16),
    ],
)
def test_the_thread_count_obeys_a_quota_and_then_the_environment(tmp_path, monkeypatch, files, cpus):
    for name, text in files.items():
        path = tmp_path / ("" if name.startswith("proc") else "sys/fs/cgroup") / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    monkeypatch.setattr(machine, "_quota", partial(machine._quota, tmp_path))
    monkeypatch.setattr(machine, "allowed_cores", lambda: set(range(16)))
    monkeypatch.setattr(machine, "_sharers", 1)
    names = "OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "XINV_NUM_THREADS"
    for settings, expected in {
        ("", "", ""): cpus,
        ("2,1", "x", ""): min(cpus, 2),
        ("99", "1", ""): 1,
        ("1", "1", "20"): 20,
    }.items():
        for name, setting in zip(names, settings, strict=True):
            monkeypatch.setenv(name, setting)
        assert xinv.get_num_threads() == expected


@pytest.mark.slow
def test_kernels_run_on_one_thread_if_numba_changes(tmp_path):
    code = """
import threading, warnings, numpy as np, scipy.sparse, xinv
from numba.core.base import BaseContext
call = BaseContext.call_internal_no_propagate
def changed(self, builder, *rest):
    if builder.function.name.startswith("xinv_task"):
        raise AttributeError("call_internal_no_propagate")
    return call(self, builder, *rest)
BaseContext.call_internal_no_propagate = changed
A = scipy.sparse.random_array((20_000, 300), density=0.02, format="csr", rng=0)
with warnings.catch_warnings(record=True, action="always") as said:
    errors = [abs(xinv.lsqr(M, M @ np.ones(300)).x - 1).max() for M in (A, A[:1000])]
print(max(errors) < 1e-6, threading.active_count(), *(str(warning.message)[:32] for warning in said))
"""
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)) == "True 1 xinv's thread pool does not work"


@pytest.mark.slow
def test_an_upgrade_leaves_no_old_kernel_running(tmp_path):
    root, source, interpreter = Path(__file__).parents[2], tmp_path / "source", tmp_path / "venv/bin/python"
    for name in ("xinv", "backends"):
        shutil.copytree(root / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(root / name, source)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv"], check=True)
    packages = next(tmp_path.glob("venv/lib/*/site-packages"))
    for installed in Path(sysconfig.get_path("purelib")).iterdir():
        if "xinv" not in installed.name:
            (packages / installed.name).symlink_to(installed)
    environment = {name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "PYTHONPATH")}
    program = """
import numpy as np
from xinv_cpu.backend import CpuBackend
from xinv_cpu.vectors import dot
print(CpuBackend().ops(np.dtype(float), 1).dot(np.ones(3), np.ones(3)), sum(dot.stats.cache_hits.values()))
"""

    def run(*arguments):
        return subprocess.check_output([interpreter, *arguments], cwd=tmp_path, env=environment, text=True).strip()

    install = "-m", "pip", "install", "--quiet", "--no-index", "--no-deps", "--no-build-isolation", source
    run(*install)
    assert [run("-c", program) for _ in range(2)] == ["3.0 0", "3.0 1"]
    for path, old, new in (
        (source / "backends/xinv_cpu/lanes.py", "fadd(result, builder.fmul(factor", "fsub(result, builder.fmul(factor"),
        (source / "xinv/__init__.py", '__version__ = "', '__version__ = "9'),
    ):
        path.write_text(path.read_text().replace(old, new))
    run(*install)
    assert run("-c", program) == "-3.0 0"


@pytest.mark.slow
def test_a_full_disk_under_the_kernel_cache_stops_no_solve(tmp_path):
    program = """
import resource, numpy, scipy.sparse, xinv
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
print(xinv.cg(scipy.sparse.eye_array(9).tocsr(), numpy.ones(9)).converged)
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    run = subprocess.run([sys.executable, "-B", "-c", program], env=environment, capture_output=True, text=True)
    assert run.stdout.strip() == "True", run.stderr
    assert not list(tmp_path.rglob("*.nbi"))
