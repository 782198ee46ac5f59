"""Memory, growth with size, and start-up."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial

import scipy.io

import xinv
from benchmarks.krylov import ours
from benchmarks.measure import figure, side_by_side, table, versus
from benchmarks.problems import csr_bytes, matrix, right_hand_side, survey
from xinv.tomography import ray_matrix

FIRST_SOLVE = """
import time
started = time.perf_counter()
import numpy, scipy.sparse, xinv
line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=({side}, {side}))
assert xinv.{call}(scipy.sparse.kronsum(line, line, "csr"), numpy.ones({side} ** 2)).converged
print(time.perf_counter() - started)
"""


def footprint(A, lean=False):
    """The bytes that a prepared operator holds, and those that a solve with it adds at its peak."""
    b = right_hand_side(A)
    ours("lsqr", xinv.asoperator(A, lean=lean), b, 1)
    tracemalloc.start()
    operator = xinv.asoperator(A, lean=lean)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.reset_peak()
    ours("lsqr", operator, b, 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return held, peak - held


def memory():
    rows = []
    for name in ("rays2d", "rays3d", "poisson3d"):
        A = matrix(name)
        for lean in (False, True):
            held, added = footprint(A, lean)
            operator = xinv.asoperator(A, lean=lean)
            seconds = side_by_side({"solve": partial(ours, "lsqr", operator, right_hand_side(A), 20)})["solve"]
            rows.append(
                {
                    "Problem": name + ", lean" * lean,
                    "Operator": f"{held / csr_bytes(A):.2f}",
                    "Solve's vectors": f"{added / csr_bytes(A):.2f}",
                    "ms an iteration": figure(1e3 * seconds / 20),
                }
            )
    table("Memory beyond the caller's matrix, in units of its CSR arrays, for LSQR", rows)


def growth():
    rows = []
    for rays in (30_000, 100_000, 300_000):
        geometry = survey(rays, 256, 2)
        A = ray_matrix(*geometry)
        work = {
            "ray_matrix, ms": partial(ray_matrix, *geometry),
            "asoperator, ms": partial(xinv.asoperator, A),
            "20 LSQR steps, ms": partial(ours, "lsqr", xinv.asoperator(A), right_hand_side(A), 20),
        }
        seconds = side_by_side(work, 7)
        *set_up, solve = seconds.values()
        times = {label: figure(1e3 * taken) for label, taken in seconds.items()}
        times["Set-up, in steps"] = figure(20 * sum(set_up) / solve)
        rows.append({"Rays": f"{rays:,}", **times, "Operator and solve, MB": figure(sum(footprint(A)) / 1e6)})
    table("Growth with the rays, through 256x256 cells", rows)


def startup():
    rows = []
    for call, side in (("solve", 30), ("solve", 200), ("cg", 30)):
        with tempfile.TemporaryDirectory() as cache:
            # An installed package has its bytecode, so a run before the timed ones writes that.
            environment = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
            command = [sys.executable, "-c", FIRST_SOLVE.format(call=call, side=side)]
            subprocess.check_output(command, env=environment)
            environment["NUMBA_CACHE_DIR"] = cache
            first, *later = (float(subprocess.check_output(command, env=environment)) for _ in range(4))
        rows.append(
            {
                "Call": f"{call}, {side}² points",
                "First ever": figure(first),
                "Later processes": figure(sorted(later)[1]),
            }
        )
    table("Seconds for the imports and a process's first solve", rows)


def files():
    A = matrix("rays2d")[:15_000]
    with tempfile.TemporaryDirectory() as folder:
        scipy.io.mmwrite(path := f"{folder}/A.mtx", A)
        assert (xinv.read_matrix(path) != A).nnz == 0
        readers = {"xinv": partial(xinv.read_matrix, path), "SciPy": lambda: scipy.io.mmread(path).tocsr()}
        seconds, size = side_by_side(readers, 5), os.path.getsize(path)
    row = {"File": f"{A.nnz:,} entries, {size / 1e6:.0f} MB", "xinv": figure(1e3 * seconds["xinv"])}
    table("Milliseconds to read Matrix Market into CSR", [row | {"SciPy": versus(seconds["SciPy"], seconds["xinv"])}])
