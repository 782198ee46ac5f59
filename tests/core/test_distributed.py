"""MPI runs, and matrices that stay on disk."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import xinv
from cases import error

HERE, BIN = Path(__file__).parents[1], Path(sys.executable).parent


def mpiexec(ranks, *arguments, cwd=None):
    launcher = shutil.which("mpiexec", path=f"{BIN}{os.pathsep}{os.environ['PATH']}")
    environment = {name: value for name, value in os.environ.items() if name != "XINV_NUM_THREADS"}
    command = [launcher, "-n", str(ranks), sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=600)


@pytest.mark.parametrize("ranks", [2, 3], ids=["uneven", "one empty"])
@pytest.mark.slow
def test_on_ranks(lib, ranks):
    if (lib.name, ranks) not in (("numpy", 2), ("numpy", 3), ("cupy", 2)):
        pytest.skip("ranks hold NumPy or CuPy data, and the software device is slow")
    device = ("-m", "softgpu") if "softgpu" in sys.modules else ()
    run = mpiexec(ranks, *device, HERE / "on_ranks.py", lib.name)
    assert (run.returncode, run.stdout.strip()) == (0, "all checks passed"), run.stderr


def test_an_error_outside_xinv_ends_every_rank():
    program = "import xinv; A = xinv.distributed.RowPartitioned([[1.0]]); 1 / A._ranks.rank; xinv.lsqr(A, [1.0])"
    run = mpiexec(2, "-c", program)
    assert run.returncode != 0
    assert "ZeroDivisionError" in run.stderr


@pytest.mark.slow
def test_the_command(data, tmp_path):
    picks = data / "arrenaes" / "picks.csv"
    run = mpiexec(2, "-m", "xinv", "invert", picks, "--grid", "0:5:20,0.875:12.125:45", "--keep-repeats", cwd=tmp_path)
    assert (run.returncode, run.stdout.count("Damping 2.108")) == (0, 1), run.stderr
    fit, table = (
        xinv.Fit.load(tmp_path / "picks.fit.npz"),
        np.loadtxt(tmp_path / "picks.model.csv", delimiter=",", skiprows=1),
    )
    survey = xinv.read_survey(picks)
    G = survey.matrix(xinv.tomography.Grid(np.linspace(0, 5, 21), np.linspace(0.875, 12.125, 46)))
    assert error(fit.residuals, survey.d - G @ fit.model) < 1e-9
    assert (table[:, 5].sum(), table[:, 6].sum()) == pytest.approx((88.805, G.nnz), abs=1e-3)
    run = mpiexec(2, "-m", "xinv", "invert", picks, "-o", "missing/out", cwd=tmp_path)
    assert (run.returncode, run.stderr.count("does not exist")) == (2, 2)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits private memory apart from mapped files")
@pytest.mark.slow
def test_a_mapped_matrix_solves_in_a_quarter_of_its_size(tmp_path):
    command = [sys.executable, "-m", "benchmarks.mapped", tmp_path, "60000", "--beyond-start"]
    run = subprocess.run(command, cwd=HERE.parent, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "converged" in run.stdout
