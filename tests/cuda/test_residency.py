"""A whole inversion keeps its vectors on the device, and seldom makes the host wait."""

import re

import cupy
import numpy as np
import pytest
from click.testing import CliRunner

import xinv
from benchmarks.residency import CALLS, counted, survey, variation_step
from cases import error, laplacian, normal
from libraries import host
from xinv._cli import main
from xinv._core.progress import ProductCounter
from xinv_cuda import stepper


@pytest.mark.parametrize("case", CALLS)
def test_waits_and_transfers(softgpu, case):
    found, counts = counted(softgpu, case, 8, 12)
    # Each Gauss-Newton step brings a new operator, and so a set-up of its own.
    steps = int(re.search(r"(\d+) Gauss-Newton", str(found))[1]) if case == "nonlinear" else 1
    assert counts.waits <= 40 + 20 * (steps - 1) + found.products / 8
    assert counts.vectors <= 10 + found.products / 50
    expected = CALLS[case](survey(8, 12, np))()
    for name, tolerance in (("model", 1e-4), ("value", 1e-4), ("s", 1e-10)):
        if hasattr(found, name):
            assert isinstance(getattr(found, name), cupy.ndarray)
            assert error(getattr(found, name), host(getattr(expected, name))) < tolerance


@pytest.mark.parametrize("case", ["Huber", "bounds", "counts", "entropy", "total variation, bounds"])
def test_a_call_traces_its_step_once(softgpu, case, monkeypatch):
    traced, trace = [], stepper.GraphStepper.__init__
    monkeypatch.setattr(stepper.GraphStepper, "__init__", lambda *arguments: traced.append(1) or trace(*arguments))
    assert CALLS[case](survey(3, 5, cupy))().converged
    assert len(traced) == 1


def test_arrenaes_from_the_command_line(softgpu, data, tmp_path, monkeypatch):
    products, add = [], ProductCounter.add
    monkeypatch.setattr(ProductCounter, "add", lambda self, count: products.append((self, count)) or add(self, count))
    monkeypatch.chdir(tmp_path)
    arguments = ["invert", str(data / "arrenaes" / "picks.csv"), "--grid", "0:5:20,0.875:12.125:45", "--device", "cuda"]
    arguments.append("--keep-repeats")
    with (
        softgpu.options(pool=True),
        cupy.cuda.using_allocator(cupy.cuda.MemoryPool().malloc),
        softgpu.counters() as counts,
    ):
        done = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    fit, table = xinv.Fit.load("picks.fit.npz"), np.genfromtxt("picks.model.csv", delimiter=",", names=True)
    assert fit.damp == pytest.approx(2.107594, abs=1e-6)
    assert (fit.model.min(), fit.model.max()) == pytest.approx((5.8734, 8.9666), abs=1e-4)
    assert (table["posterior_std"].min(), table["posterior_std"].max()) == pytest.approx((0.2784, 0.4801), abs=1e-4)
    assert table["resolution"].sum() == pytest.approx(88.805, abs=1e-3)
    # The first counter is that of G.
    with_G = sum(count for counter, count in products if counter is products[0][0])
    assert counts.syncs <= 40 + with_G / 8
    assert counts.bytes_to_host <= 8 * 900 * (10 + with_G / 50)


@pytest.mark.parametrize("solver", [xinv.minres, xinv.gmres, xinv.bicgstab])
def test_the_square_solvers_wait_once_in_eight_steps(softgpu, solver):
    A, b, waits = xinv.asoperator(laplacian(1000), device="cuda"), cupy.asarray(normal(1000)), []
    with softgpu.options(pool=True), cupy.cuda.using_allocator(cupy.cuda.MemoryPool().malloc):
        for steps in (30, 150):
            with softgpu.counters() as counts:
                assert solver(A, b, rtol=0, maxiter=steps).iterations == steps
            waits.append(counts.syncs)
    assert waits[1] - waits[0] <= 120 / 8


@pytest.mark.parametrize("cells", [8, 14], ids=["dense metric", "diagonal metric"])
@pytest.mark.parametrize("misfit", ["l2", "l1"])
def test_a_step_under_total_variation_and_bounds(softgpu, cells, misfit):
    counts = variation_step(softgpu, cells, misfit)
    assert counts["kernels"] + counts["library_calls"] <= 15
    assert counts["syncs"] <= 1 / 8


def test_a_step_with_multigrid_is_one_graph(softgpu):
    A, b, launches = xinv.asoperator(laplacian(50, 50), device="cuda"), cupy.asarray(normal(2500)), []
    M = xinv.preconditioners.multigrid(A)
    for steps in (2, 2, 7):
        with softgpu.counters() as counts:
            xinv.cg(A, b, M=M, rtol=0, maxiter=steps)
        launches.append(counts.launches)
    assert launches[2] - launches[1] == 5


@pytest.mark.parametrize("search", ["eigsh", "svds"])
def test_blocks_seldom_make_the_host_wait(softgpu, search, monkeypatch):
    monkeypatch.setattr("xinv._eigen.routes.free_bytes", lambda: 0)
    matrix = laplacian(15, 16) if search == "eigsh" else normal((200, 180)) * np.geomspace(1, 1e-3, 180)
    A = xinv.asoperator(matrix, device="cuda")
    with softgpu.counters() as counts:
        found = xinv.eigsh(A, 6, which="smallest") if search == "eigsh" else xinv.svds(A, 6)
    assert found.converged
    assert counts.syncs <= 40 + found.products / 8
