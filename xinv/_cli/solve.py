"""``xinv solve``."""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import scipy.linalg

from xinv._choice.calls import Solver
from xinv._cli.common import EXIT_CODES, FILE, INTERRUPTED, NOT_CONVERGED, accept_option, device_option, report
from xinv._cli.memory import is_short, load_matrix, within_memory
from xinv._core import interruption
from xinv._core.checks import finite_peak
from xinv._core.options import Options
from xinv._core.result import ConvergenceWarning, Result, Status, statuses_of
from xinv._io.doubts import Accepted
from xinv._io.readers import vector_of_length
from xinv._io.writers import check_writable, unused_path, vector_writer
from xinv._solvers.bicgstab import bicgstab
from xinv._solvers.cg import cg
from xinv._solvers.cgls import cgls
from xinv._solvers.gmres import gmres
from xinv._solvers.lsmr import lsmr
from xinv._solvers.lsqr import lsqr
from xinv._solvers.minres import minres
from xinv._solvers.relaxation import gauss_seidel, jacobi, sor
from xinv._solvers.row_action import kaczmarz, sirt
from xinv._solvers.steepest_descent import steepest_descent

_LEAST_SQUARES: dict[str, Callable[..., Result]] = {
    "lsqr": lsqr,
    "lsmr": lsmr,
    "cgls": cgls,
    "steepest_descent": partial(steepest_descent, least_squares=True),
}
_EXACT: tuple[Callable[..., Result], ...] = (cg, minres, gmres, bicgstab, jacobi, gauss_seidel, sor, kaczmarz, sirt)
_METHODS = _LEAST_SQUARES | {solver.__name__: solver for solver in _EXACT}


@click.command(epilog=EXIT_CODES)
@click.argument("matrix", type=FILE)
@click.argument("rhs", type=FILE)
@click.option(
    "--method",
    type=click.Choice([*_METHODS, "auto"]),
    default="auto",
    show_default=True,
    help=f"{', '.join(_LEAST_SQUARES)} solve least squares, and the others Ax = b. auto picks the quickest.",
)
@click.option("--damp", type=float, default=0.0, help="Minimise |Ax - b|^2 + damp^2 |x|^2.")
@click.option("--rtol", "--tol", type=float, help="Relative tolerance.  [default: 1e-8 in double precision]")
@click.option("--atol", type=float, default=0.0, help="Also stop when |b - Ax| is this small.")
@click.option("--maxiter", type=int, help="The most steps to take.  [default: 10000]")
@click.option("--restart", type=int, help="The steps in a cycle of gmres.  [default: 30]")
@device_option("cpu")
@accept_option()
@click.option("-o", "--output", type=FILE, help="Save x as .npy, .npz, .mtx, .mtx.gz, .txt or .csv, converged or not.")
def solve(
    matrix: Path,
    rhs: Path,
    method: str,
    damp: float,
    restart: int | None,
    output: Path | None,
    accept: Accepted,
    **options: Any,
) -> None:
    """Solve MATRIX x = RHS, in the sense of least squares by default.

    Both files are Matrix Market, Harwell-Boeing, .npz, .npy or text, and may be gzipped. RHS may have several
    columns. Ctrl-C saves the current x.
    """
    if damp and method not in (*_LEAST_SQUARES, "auto"):
        raise ValueError(f"--damp applies to least squares, not to --method {method}")
    if restart is not None and method != "gmres":
        raise ValueError(f"--restart applies to gmres, not to --method {method}")
    if output:
        vector_writer(output)
        check_writable(output, [matrix, rhs])
    A = within_memory(load_matrix(matrix, accept), str(matrix))
    b = vector_of_length(rhs, A.shape[0], accept)
    finite_peak(b, str(rhs))
    if len(b) != A.shape[0]:
        raise ValueError(f"{rhs} has {len(b)} rows, but {matrix} has {A.shape[0]}")

    vectors = 12 + ((restart or 30) if method in ("gmres", "auto") else 0)
    is_short(8 * vectors * max(A.shape) * b[:1].size, "the solver's vectors", "solve for fewer columns at once")

    started = time.perf_counter()
    with interruption.deferred() as request:
        if method == "auto":
            result = _by_choice(A, b, damp, **options)
        else:
            own = {"damp": damp} if method in _LEAST_SQUARES else {} if restart is None else {"restart": restart}
            result = _METHODS[method](A, b, progress=sys.stderr.isatty(), **options, **own)
    seconds = time.perf_counter() - started
    if request.obeyed and not output:
        output = unused_path("interrupted", ".npy")
    if output:
        vector_writer(output)(result.x)
    report(
        {
            "matrix": f"{A.shape[0]} x {A.shape[1]}, {A.dtype}",
            "method": f"{result.method}, chosen for the matrix" if method == "auto" else method,
            "status": _listed(result.status, ""),
            "iterations": _listed(result.iterations, "d"),
            "|b - Ax|": _listed(result.residual_norm, ".10g"),
            "|x|": _listed([scipy.linalg.norm(column) for column in np.atleast_2d(result.x.T)], ".10g"),
            "time": f"{seconds:.3g} s",
            "x": f"saved in {output}" if output else "not saved; pass --output FILE",
        }
    )
    if request.obeyed:
        sys.exit(INTERRUPTED)
    if not result.converged:
        sys.exit(NOT_CONVERGED)


def _by_choice(A: Any, b: Any, damp: float, rtol: Any, atol: Any, maxiter: Any, device: Any) -> Result:
    """A square system that has no solution gets that of least squares."""
    options = Options.checked(rtol, atol, maxiter, None, sys.stderr.isatty())
    solver = partial(Solver, A, options, solves=1, near_null=None, method="auto", device=device)
    if A.shape[0] == A.shape[1] and not damp:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            result = solver(damp=None).solve(b)
        if result.converged or Status.INTERRUPTED in statuses_of(result):
            return result
    return solver(damp=damp).solve(b)


def _listed(values: Any, style: str) -> str:
    return ", ".join(format(value, style) for value in np.atleast_1d(values))
