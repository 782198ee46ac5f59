"""What the CUDA back end and its peers ask of the GPU, counted on the software device."""

import os
import subprocess
import sys
from importlib.util import find_spec

import xinv
from benchmarks import ROOT
from benchmarks.gpu_times import solvers_for
from benchmarks.measure import figure, table
from benchmarks.problems import laplacian, right_hand_side
from benchmarks.residency import variation_step

SOFTGPU = ROOT / "tools" / "softgpu"


def counts():
    on_the_software_device(__name__)


def residency():
    on_the_software_device("benchmarks.residency")


def traffic():
    on_the_software_device("benchmarks.traffic")


def on_the_software_device(module):
    if find_spec("cupy") is None:
        print("\nNo GPU counts: they need CuPy, which make test-softgpu installs.")
        return
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(SOFTGPU), *sys.path])}
    subprocess.run([sys.executable, "-m", "softgpu", "-m", module], env=environment, check=True)


def count_table(steps=32):
    import softgpu

    A, rows = laplacian(300, 1), []
    for name, prepare in (solvers_for(A, square=True) | solvers_for(A, square=False)).items():
        solve = prepare()
        solve(2)
        totals = []
        for count in (steps, 2 * steps):
            with softgpu.counters() as counted:
                solve(count)
            totals.append(vars(counted))
        each = {key: (totals[1][key] - totals[0][key]) / steps for key in totals[0]}
        rows.append(
            {
                "Solver": name,
                "Kernels and library calls": figure(each["kernels"] + each["library_calls"]),
                "Host waits": figure(each["syncs"]),
                "Allocations": figure(each["allocations"]),
                "Waits outside the loop": figure(totals[0]["syncs"] - steps * each["syncs"]),
            }
        )
    operator, b = xinv.asoperator(A, device="cuda"), right_hand_side(A)
    totals = []
    for count in (60, 60, 120):
        with softgpu.counters() as counted:
            xinv.gmres(operator, b, rtol=0, maxiter=count)
        totals.append(vars(counted))
    others = {
        "xinv gmres, whole cycles": {key: (totals[2][key] - totals[1][key]) / 60 for key in totals[0]},
        "xinv total variation with bounds": variation_step(softgpu, 14),
        "The same, up to 300 unknowns": variation_step(softgpu, 8),
    }
    for name, each in others.items():
        calls = figure(each["kernels"] + each["library_calls"])
        rows.append({"Solver": name, "Kernels and library calls": calls, "Host waits": figure(each["syncs"])})
    table("What each step asks of the GPU, counted on the software device", rows)


if __name__ == "__main__":
    count_table()
