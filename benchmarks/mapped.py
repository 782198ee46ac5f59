"""A matrix that stays on disk, solved under a cap on private memory: ``python -m benchmarks.mapped FOLDER RAYS``."""

import argparse
import re
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse

import xinv
from benchmarks.measure import figure, table
from benchmarks.problems import csr_bytes, survey
from xinv.tomography import ray_matrix

CELLS, BATCH = 256, 20_000


def write(folder, rays):
    grid, sources, receivers = survey(rays, CELLS, 2)
    counts = [[0]]
    with open(folder / "data", "wb") as data, open(folder / "indices", "wb") as indices:
        for first in range(0, rays, BATCH):
            rows = ray_matrix(grid, sources[first : first + BATCH], receivers[first : first + BATCH])
            rows.data.tofile(data)
            rows.indices.tofile(indices)
            counts.append(np.diff(rows.indptr))
    np.concatenate(counts).cumsum().astype(np.int32).tofile(folder / "indptr")


def mapped(folder, rays=None):
    kinds = {"data": np.float64, "indices": np.int32, "indptr": np.int32}
    data, indices, indptr = (np.memmap(folder / name, kind, "r") for name, kind in kinds.items())
    indptr = indptr[: rays and rays + 1]
    arrays = data[: indptr[-1]], indices[: indptr[-1]], indptr
    return scipy.sparse.csr_array(arrays, shape=(len(indptr) - 1, CELLS**2))


def solve(folder, beyond_start):
    """Linux counts all writable private mappings against RLIMIT_DATA, and no read-only file."""
    xinv.lsqr(mapped(folder, 2000), np.ones(2000), damp=1, rtol=0, maxiter=1)
    A = mapped(folder)
    started_with = 1024 * int(re.search(r"VmData:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    cap = csr_bytes(A) // 4 + beyond_start * started_with
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    truth = np.sin(np.arange(A.shape[1]) // CELLS / 20)
    d, started = A @ truth, time.perf_counter()
    result = xinv.lsqr(A, d, damp=1, rtol=1e-3)
    seconds = time.perf_counter() - started
    assert np.linalg.norm(A @ result.x - d) <= 1e-3 * np.linalg.norm(d)
    row = {
        "Rays": f"{A.shape[0]:,}",
        "Matrix, MB": figure(csr_bytes(A) / 1e6),
        "Cap, MB": figure(cap / 1e6),
        "Taken at the start, MB": figure(started_with / 1e6),
        "Steps": result.iterations,
        "Seconds": figure(seconds),
        "Status": result.status,
    }
    table("LSQR on memory-mapped arrays, under a cap on the process's private memory", [row])


def capped():
    if sys.platform != "linux":
        print("\nNo solve under a cap: only Linux limits private memory apart from mapped files.")
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", __name__, folder, "1000000"], check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("rays", type=int)
    parser.add_argument("--beyond-start", action="store_true", help="add what the interpreter has taken to the cap")
    arguments = parser.parse_args()
    write(arguments.folder, arguments.rays)
    solve(arguments.folder, arguments.beyond_start)
