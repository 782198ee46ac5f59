"""Two single-threaded MPI ranks beside one process."""

import os
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import xinv
from benchmarks.krylov import ours
from benchmarks.measure import figure, side_by_side, table, versus
from benchmarks.problems import csr_bytes, matrix, right_hand_side
from benchmarks.resources import footprint

STEPS = 50


def scaling():
    launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    environment = os.environ | {"XINV_NUM_THREADS": "1"}
    subprocess.run([launcher, "-n", "2", sys.executable, "-m", __name__], env=environment, check=True)


def row(name, comm):
    A = matrix(name)
    b, mine = right_hand_side(A), slice(*(A.shape[0] * (comm.rank + end) // comm.size for end in (0, 1)))
    spread, whole = xinv.distributed.RowPartitioned(A[mine], comm), xinv.asoperator(A) if comm.rank == 0 else None

    def alone():
        if whole is not None:
            ours("lsqr", whole, b, STEPS)
        done = comm.Ibarrier()
        while not done.Test():
            time.sleep(0.002)  # A blocking wait would spin, and slow the rank that works.

    counts = []
    for steps in (2, 12):
        before = spread._ranks.posted, spread._ranks.sent
        ours("lsqr", spread, b[mine], steps)
        counts.append((spread._ranks.posted - before[0], spread._ranks.sent - before[1]))
    seconds = side_by_side({"one": alone, "two": partial(ours, "lsqr", spread, b[mine], STEPS)}, 5)
    return {
        "Problem": name,
        "2 ranks, ms": figure(1e3 * seconds["two"] / STEPS),
        "1 process, ms": versus(seconds["one"] / STEPS, seconds["two"] / STEPS),
        "Allreduces": figure((counts[1][0] - counts[0][0]) / 10),
        "Bytes sent": f"{(counts[1][1] - counts[0][1]) // 10:,}",
        "A rank's CSR, MB": figure(csr_bytes(A[mine]) / 1e6),
        "Its operator and solve, MB": figure(sum(footprint(A[mine])) / 1e6),
    }


if __name__ == "__main__":
    from mpi4py import MPI

    rows = [row(name, MPI.COMM_WORLD) for name in ("rays2d", "rays3d")]
    if MPI.COMM_WORLD.rank == 0:
        table("An LSQR iteration with one thread a process", rows)
