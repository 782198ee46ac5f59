"""``xinv demo``."""

import io
import sys
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click
import numpy as np
import scipy.sparse
from numpy.typing import NDArray

import xinv
from xinv._cli.common import FILE, NOT_CONVERGED, device_option, report
from xinv._cli.invert import invert

_BYTES_A_CROSSING = 41  # A ray crosses 1.2 cells for each along a side, and its entries are stored three times.
_NOISE = 0.01
_DAMP = 4.0
_RTOL = 1e-6


@click.command()
@click.option("--rays", type=click.IntRange(100), default=100_000, show_default=True, help="Rays in the survey.")
@click.option("--cells", type=click.IntRange(4), default=192, show_default=True, help="Cells along each side.")
@click.option("--report", "folder", type=FILE, help="Also invert a small cross-well survey, into this folder.")
@device_option("auto")
def demo(rays: int, cells: int, folder: Path | None, device: str) -> None:
    """Solve a synthetic travel-time tomography problem, and time SciPy on it too."""
    from scipy.sparse.linalg import lsqr as scipy_lsqr

    place = xinv.tools.describe_device(device)
    xinv.tools.lacks_memory(_BYTES_A_CROSSING * rays * cells + 100 * cells**2, "the demo", "lower --rays or --cells")
    click.echo("Tracing rays. The first run also compiles the kernels, which takes some seconds.")
    G, true_model, times = _survey(rays, cells)
    xinv.lsqr(G, times, damp=_DAMP, rtol=0, maxiter=1, device=device)  # Compilation is not solving time.

    started = time.perf_counter()
    result = xinv.lsqr(G, times, damp=_DAMP, rtol=_RTOL, device=device)
    ours = time.perf_counter() - started
    started = time.perf_counter()
    peer_model, _, peer_steps, *_ = scipy_lsqr(
        G, times, damp=_DAMP, atol=0, btol=0, conlim=0, iter_lim=result.iterations
    )
    theirs = time.perf_counter() - started

    def outcome(seconds: float, steps: int, model: NDArray[Any]) -> str:
        error = np.linalg.norm(model - true_model) / np.linalg.norm(true_model)
        return f"{seconds:.2f} s for {steps} steps, model error {error:.2%}"

    report(
        {
            "problem": f"{rays:,} rays through {cells} x {cells} cells, {G.nnz:,} entries, {_NOISE:.0%} noise",
            "device": place,
            "xinv lsqr": f"{outcome(ours, result.iterations, result.x)}, {result.status}",
            "SciPy lsqr": outcome(theirs, peer_steps, peer_model),
            "speed-up": f"{theirs / ours:.1f} times, with xinv's set-up included",
            **({} if place.startswith("cpu") else _gpu_peers(G, times, result.iterations, outcome)),
        }
    )
    if not result.converged:
        sys.exit(NOT_CONVERGED)
    if folder:
        _invert_crosswell(folder, device)


def _invert_crosswell(folder: Path, device: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    problem = xinv.problems.crosswell()
    picks = folder / "crosswell.csv"
    table = np.c_[problem.sources, problem.receivers, problem.d, np.full(len(problem.d), problem.sigma)]
    header = "sx (m),source depth (m),rx (m),receiver depth (m),time (ms),sigma (ms)"
    np.savetxt(text := io.BytesIO(), table, fmt="%.6g", delimiter=",", header=header, comments="")
    # The header is left out of the comparison, so that only other picks count as another survey.
    if picks.exists() and picks.read_bytes().splitlines()[1:] != text.getvalue().splitlines()[1:]:
        raise ValueError(f"{picks} holds other picks, which the demo would replace; give --report another folder")
    with xinv.tools.replacing(picks) as stream:
        stream.write(text.getvalue())
    click.echo(f"\nxinv invert {picks}")
    click.get_current_context().invoke(invert, files=(picks,), prefix=folder / "crosswell", device=device)


def _gpu_peers(
    G: Any, times: NDArray[Any], steps: int, outcome: Callable[[float, int, NDArray[Any]], str]
) -> dict[str, str]:
    """The same steps by CuPy's LSMR, as it has no LSQR, and by PyLops if installed. Transfers are not timed."""
    import cupy

    try:
        from cupyx.scipy.sparse import csr_matrix
        from cupyx.scipy.sparse.linalg import lsmr
    except ImportError as error:
        return {"CuPy lsmr": f"not available: {error}"}
    A, b = csr_matrix(scipy.sparse.csr_matrix(G)), cupy.asarray(times)
    exact = {"damp": _DAMP, "atol": 0, "btol": 0, "conlim": 0}
    peers = {"CuPy lsmr": lambda count: lsmr(A, b, maxiter=count, **exact)[0]}
    if find_spec("pylops"):
        from pylops import MatrixMult
        from pylops.optimization import basic

        operator, start = MatrixMult(A), cupy.zeros(A.shape[1])
        peers["PyLops lsqr"] = lambda count: basic.lsqr(operator, b, start, niter=count, calc_var=False, **exact)[0]
        peers["PyLops cgls"] = lambda count: basic.cgls(operator, b, start, niter=count, damp=_DAMP, tol=0)[0]
    rows = {}
    for name, solve in peers.items():
        solve(2).get()
        started = time.perf_counter()
        model = solve(steps).get()
        rows[name] = outcome(time.perf_counter() - started, steps, model)
    return rows


def _survey(rays: int, cells: int) -> tuple[Any, NDArray[Any], NDArray[Any]]:
    """Rays between two sides of a square, slowness anomalies within it, and the noisy delays."""
    generator = np.random.default_rng(0)
    grid = xinv.tomography.Grid(*[np.arange(cells + 1)] * 2)
    sides = generator.integers(4, size=rays)
    sides = np.stack([sides, (sides + generator.integers(1, 4, size=rays)) % 4])
    along, across = generator.uniform(0, cells, (2, rays)), cells * (sides // 2)
    sources, receivers = np.where((sides % 2 == 0)[..., None], np.dstack([along, across]), np.dstack([across, along]))
    G = xinv.tomography.ray_matrix(grid, sources, receivers)
    x, y = grid.centers.T / cells
    model = np.sin(3 * np.pi * x) * np.sin(4 * np.pi * y) + 2 * np.exp(-100 * ((x - 0.6) ** 2 + (y - 0.4) ** 2))
    delays = G @ model
    return G, model, delays + _NOISE * delays.std() * generator.standard_normal(rays)
