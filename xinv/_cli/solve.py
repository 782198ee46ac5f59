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

import xinv
from xinv._cli.common import EXIT_CODES, FILE, INTERRUPTED, NOT_CONVERGED, accept_option, device_option, report
from xinv._cli.files import check_writable, unused_path, vector_writer

_LEAST_SQUARES: dict[str, Callable[..., xinv.Result]] = {
    "lsqr": xinv.lsqr,
    "lsmr": xinv.lsmr,
    "cgls": xinv.cgls,
    "steepest_descent": partial(xinv.steepest_descent, least_squares=True),
}
_EXACT = ("cg", "minres", "gmres", "bicgstab", "jacobi", "gauss_seidel", "sor", "kaczmarz", "sirt")
_METHODS = _LEAST_SQUARES | {name: getattr(xinv, name) for name in _EXACT}
_WORK_VECTORS = 12  # Of any solver, beside the basis of GMRES.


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
    accept: tuple[str, ...],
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
    A = xinv.tools.within_memory(xinv.read_matrix(matrix, accept=accept), str(matrix))
    b = xinv.read_vector(rhs, length=A.shape[0], accept=accept)
    if not np.isfinite(b).all():
        raise ValueError(f"{rhs} must be finite, but its row {np.argwhere(~np.isfinite(b))[0, 0] + 1} is not")
    if len(b) != A.shape[0]:
        raise ValueError(f"{rhs} has {len(b)} rows, but {matrix} has {A.shape[0]}")

    vectors = _WORK_VECTORS + ((restart or 30) if method in ("gmres", "auto") else 0)
    xinv.tools.lacks_memory(
        8 * vectors * max(A.shape) * b[:1].size, "the solver's vectors", "solve for fewer columns at once"
    )

    started = time.perf_counter()
    with xinv.tools.interruptible() as request:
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


def _by_choice(A: xinv.Operator, b: Any, damp: float, **options: Any) -> xinv.Result:
    """A square system that has no solution gets that of least squares."""
    prepare = partial(xinv.prepare, A, solves=b[:1].size, progress=sys.stderr.isatty(), **options)
    if A.shape[0] == A.shape[1] and not damp:
        with warnings.catch_warnings(action="ignore", category=xinv.ConvergenceWarning):
            result = prepare().solve(b)
        if result.converged or xinv.Status.INTERRUPTED in np.atleast_1d(result.status).tolist():
            return result
    return prepare(damp=damp).solve(b)


def _listed(values: Any, style: str) -> str:
    return ", ".join(format(value, style) for value in np.atleast_1d(values))
