"""The ray operator, beside the stored matrix and ASTRA."""

import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial

import numpy as np

import xinv
from benchmarks.krylov import ours, scipys
from benchmarks.measure import figure, peak_bytes, side_by_side, table, versus
from benchmarks.problems import right_hand_side, survey
from xinv.tomography import Grid, ray_matrix, ray_operator, scan_rays

SIDE, VIEWS, STEPS = 512, 360, 10
ASTRA = f"""
import sys, time, astra, numpy as np
volume = astra.create_vol_geom({SIDE}, {SIDE})
beam = astra.create_proj_geom("parallel", 1.0, {SIDE}, np.arange({VIEWS}) * np.pi / {VIEWS})
projector = astra.create_projector("line", beam, volume)
model = astra.data2d.create("-vol", volume)
settings = astra.astra_dict("CGLS") | dict(ProjectorId=projector, ReconstructionDataId=model)
settings["ProjectionDataId"], sinogram = astra.create_sino(np.load(sys.argv[1]), projector)
algorithm = astra.algorithm.create(settings)
astra.algorithm.run(algorithm, 1)
started = time.perf_counter()
astra.algorithm.run(algorithm, {STEPS})
print(time.perf_counter() - started)
np.save(sys.argv[1], sinogram)
"""


def steps():
    rows = []
    for name, size in {"rays2d": (100_000, 256, 2), "rays3d": (200_000, 100, 3)}.items():
        A = ray_matrix(*(geometry := survey(*size)))
        b = right_hand_side(A)
        work = {
            "operator": partial(ours, "lsqr", ray_operator(*geometry), b, 40),
            "Stored": partial(ours, "lsqr", xinv.asoperator(A), b, 40),
            "SciPy": partial(scipys, "lsqr", A, b, 40),
        }
        seconds = side_by_side(work)
        peers = {peer: versus(seconds[peer], seconds["operator"], 0.04) for peer in ("Stored", "SciPy")}
        rows.append({"Problem": name, "ray_operator": figure(seconds["operator"] / 0.04)} | peers)
    table("Milliseconds an LSQR step", rows)


def scan():
    """ASTRA needs its build from conda-forge to run without a GPU. ASTRA_PYTHON names the Python that has it."""
    grid, pixels = Grid(*[np.arange(SIDE + 1)] * 2), np.arange(SIDE) - (SIDE - 1) / 2
    G = ray_operator(grid, *scan_rays(grid, np.arange(VIEWS) * np.pi / VIEWS, pixels))
    image = grid.unravel(np.linalg.norm(grid.centers - [200, 300], axis=1) < 150)
    d, peer = G @ image.ravel(), None
    seconds = side_by_side({"xinv": partial(ours, "cgls", G, d, STEPS)})["xinv"]
    if python := os.environ.get("ASTRA_PYTHON"):
        with tempfile.TemporaryDirectory() as folder:
            np.save(file := f"{folder}/image.npy", image.T[::-1])  # Its rows run downwards.
            peer = float(subprocess.check_output([python, "-c", ASTRA, file]))
            assert np.linalg.norm(np.load(file).ravel() - d) < 1e-3 * np.linalg.norm(d)
    row = {"xinv": figure(1e3 * seconds / STEPS), "ASTRA, line": versus(peer, seconds, STEPS / 1e3)}
    table(f"Milliseconds a CGLS step on a {SIDE}² scan with {VIEWS} angles", [row])


def sizes():
    rows = []
    for rays, is_stored in ((10**5, True), (10**5, False), (10**6, True), (10**6, False), (10**7, False)):
        program = f"from benchmarks.rays import one_size; one_size({rays}, {is_stored})"
        rows.append(json.loads(subprocess.check_output([sys.executable, "-c", program])))
    table("Rays through 256² cells, each row in a process of its own", rows)


def one_size(rays, is_stored):
    def build(*geometry):
        return xinv.asoperator(ray_matrix(*geometry)) if is_stored else ray_operator(*geometry)

    ours("lsqr", build(*survey(20_000, 256, 2)), np.ones(20_000), 2)
    grid, *ends = survey(rays, 256, 2)
    tracemalloc.start()
    started = time.perf_counter()
    G = build(grid, *ends)
    built, held = time.perf_counter(), tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    ours("lsqr", G, right_hand_side(G), 30)
    solved = time.perf_counter()
    d = G @ (1 + 0.1 * np.prod(np.sin(grid.centers / 20), axis=1)) + 0.5 * right_hand_side(G)
    before = time.perf_counter()
    fit = xinv.invert(G, d, sigma=0.5, prior=xinv.priors.smoothness(grid), damp=rays**0.5)
    assert fit.converged
    row = {
        "Rays": f"{rays:,}",
        "By": "ray_matrix" if is_stored else "ray_operator",
        "Set-up, s": figure(built - started),
        "30 LSQR steps, s": figure(solved - built),
        "Bytes a ray": figure(held / rays),
        "invert, s": figure(time.perf_counter() - before),
        "Its products": fit.products,
        "Peak, GB": figure(peak_bytes() / 1e9),
    }
    print(json.dumps(row))
