"""One table and one chart, across the back ends and the peers."""

from contextlib import ExitStack
from functools import partial
from importlib.util import find_spec

import numpy as np
from matplotlib.figure import Figure

import xinv
from benchmarks import gpu, mkl
from benchmarks.krylov import ours, pylopss, scipys
from benchmarks.measure import RESULTS, bandwidth, figure, side_by_side, table
from benchmarks.problems import csr_bytes, matrix, right_hand_side
from xinv._core.placement import portable_only
from xinv_cuda import devices
from xinv_portable.arrays import to_numpy

STEPS, FEW_STEPS = 40, 10
CASES = {"rays2d": "lsqr", "rays3d": "lsqr", "poisson3d": "cg"}


def contenders(A, method):
    """Functions that take some steps on a prepared operator."""
    b, tuned = right_hand_side(A), xinv.asoperator(A)

    with portable_only():
        plain = xinv.asoperator(A)

    def portable(steps):
        with portable_only():
            return ours(method, plain, b, steps)

    def compat(steps):
        exact = (
            {"rtol": 0, "maxiter": steps} if method == "cg" else {"atol": 0, "btol": 0, "conlim": 0, "iter_lim": steps}
        )
        return getattr(xinv.compat, method)(tuned, b, **exact)[0]

    solvers = {
        "xinv, tuned CPU": partial(ours, method, tuned, b),
        "xinv, single_storage": partial(ours, method, xinv.asoperator(A, single_storage=True), b),
        "xinv.compat": compat,
        "xinv, portable NumPy": portable,
    }
    if find_spec("torch"):
        import torch

        solvers["xinv, PyTorch"] = partial(ours, method, tuned, torch.asarray(b))
    if find_spec("jax"):
        import jax

        jax.config.update("jax_enable_x64", True)
        solvers["xinv, JAX"] = partial(ours, method, tuned, jax.numpy.asarray(b))
    solvers |= {"SciPy": partial(scipys, method, A, b), "PyLops": partial(pylopss, method, A, b)}
    expected = scipys(method, A, b, 3)
    for solve in solvers.values():
        assert np.linalg.norm(to_numpy(solve(3)) - expected) < 1e-6 * np.linalg.norm(expected)
    if not devices.library_obstacle():
        on_gpu = gpu.contenders(A, square=method == "cg")
        peer = "cupyx cg" if method == "cg" else "cupyx lsmr"
        solvers |= {"xinv, CUDA": on_gpu[f"xinv {method}"], "CuPy": on_gpu[peer]}
        for name in ("xinv, CUDA", "CuPy"):
            solvers[name](2)
    return solvers


def seconds_a_step(A, method):
    solvers, directions = contenders(A, method), [A] if method == "cg" else [A, A.T.tocsr()]
    with ExitStack() as stack:
        if mkl.library():
            products = [stack.enter_context(mkl.optimized_product(direction)) for direction in directions]
            solvers["MKL's products alone"] = lambda steps: [product() for product in products * steps]
        steps = {name: FEW_STEPS if name.endswith("NumPy") else STEPS for name in solvers}
        work = {name: lambda name=name: np.asarray(solvers[name](steps[name])) for name in solvers}
        return {name: total / steps[name] for name, total in side_by_side(work, 5).items()}


def overview():
    seconds = {f"{name}, {method}": seconds_a_step(matrix(name), method) for name, method in CASES.items()}
    names = list(next(iter(seconds.values())))
    rows = [
        {"Solver": name}
        | {case: f"{figure(1e3 * s[name])} ({s['SciPy'] / s[name]:.1f}x)" for case, s in seconds.items()}
        for name in names
    ]
    read = [csr_bytes(matrix(name)) * (1 if method == "cg" else 2) / bandwidth() for name, method in CASES.items()]
    shares = {case: f"{least / s[names[0]]:.0%}" for least, (case, s) in zip(read, seconds.items(), strict=True)}
    table("Milliseconds an iteration, and the speed over SciPy's", [*rows, {"Solver": "Bandwidth, tuned CPU"} | shares])
    chart = Figure((9, 3.4), layout="constrained")
    for ax, (case, times) in zip(
        chart.subplots(1, len(seconds), sharex=True, sharey=True), seconds.items(), strict=True
    ):
        colours = ["C0" if name.startswith("xinv") else "0.6" for name in names]
        ax.bar_label(ax.barh(names, [times["SciPy"] / times[name] for name in names], color=colours), fmt=" %.1f")
        ax.set(title=case, xlabel="speed over SciPy's")
        ax.margins(x=0.15)
    ax.invert_yaxis()
    RESULTS.mkdir(parents=True, exist_ok=True)
    chart.savefig(RESULTS / "backends.png", dpi=110)
