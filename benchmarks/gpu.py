"""The CUDA back end beside cuSPARSE, cupyx and PyLops: times on a real GPU, and counts on the software device."""

import os
import subprocess
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import scipy.sparse

import xinv
from benchmarks.krylov import ours, pylopss
from benchmarks.measure import figure, side_by_side, table
from benchmarks.problems import laplacian, matrix, right_hand_side
from xinv_cuda import devices

SOFTGPU = Path(__file__).parents[1] / "tools" / "softgpu"


def contenders(A, *, square):
    """Functions that take some steps on the device, and wait for the answer."""
    import cupy
    from cupyx.scipy.sparse import csr_matrix, linalg

    on_device, b = csr_matrix(scipy.sparse.csr_matrix(A)), cupy.asarray(right_hand_side(A))
    tuned, yardstick = xinv.asoperator(on_device), xinv.asoperator(on_device, cusparse=True)
    solvers = {}
    for method in ("cg",) if square else ("lsqr", "cgls", "lsmr"):
        solvers[f"xinv {method}"] = partial(ours, method, tuned, b)
        solvers[f"xinv {method}, cuSPARSE"] = partial(ours, method, yardstick, b)
    if square:
        solvers["cupyx cg"] = lambda steps: linalg.cg(on_device, b, rtol=0, maxiter=steps)[0]
    else:
        solvers["cupyx lsmr"] = lambda steps: linalg.lsmr(on_device, b, atol=0, btol=0, conlim=0, maxiter=steps)[0]
        solvers |= {f"PyLops {method}": partial(pylopss, method, on_device, b) for method in ("cgls", "lsqr")}
    return {name: lambda steps, solve=solve: float(solve(steps)[0]) for name, solve in solvers.items()}


def time_table(problems, steps):
    rows = []
    for name, (A, square) in problems.items():
        solvers = contenders(A, square=square)
        for solve in solvers.values():
            solve(2)
        seconds = side_by_side({solver: partial(solve, steps) for solver, solve in solvers.items()})
        ours_first = next(iter(seconds.values()))
        rows += [
            {
                "Problem": name,
                "Solver": solver,
                "ms": figure(1e3 * total / steps),
                "Ratio": f"{total / ours_first:.1f}x",
            }
            for solver, total in seconds.items()
        ]
    table(f"Milliseconds an iteration on {devices.describe(devices.current_backend().device)}", rows)


def times():
    if reason := "this is the software device" if "softgpu" in sys.modules else devices.library_obstacle():
        print(f"\nNo GPU times: {reason}")
        return
    time_table({name: (matrix(name), name == "poisson3d") for name in ("rays2d", "rays3d", "poisson3d")}, 200)


def counts():
    on_the_software_device(__name__)


def residency():
    on_the_software_device("benchmarks.residency")


def on_the_software_device(module):
    if find_spec("cupy") is None:
        print("\nNo GPU counts: they need CuPy, which make test-softgpu installs.")
        return
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(SOFTGPU), *sys.path])}
    subprocess.run([sys.executable, "-m", "softgpu", "-m", module], env=environment, check=True)


def count_table(steps=32):
    import softgpu

    A, rows = laplacian(300, 1), []
    for name, solve in (contenders(A, square=True) | contenders(A, square=False)).items():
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
    table("What each step asks of the GPU, counted on the software device", rows)


if __name__ == "__main__":
    count_table()
