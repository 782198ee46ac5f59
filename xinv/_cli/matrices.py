"""``xinv svd`` and ``xinv info``."""

import sys
from pathlib import Path
from typing import Any

import click
import numpy as np
import scipy.sparse

import xinv
from xinv._cli.common import EXIT_CODES, FILE, NOT_CONVERGED, accept_option, device_option, report
from xinv._cli.files import check_writable

_LARGEST_DIAGNOSED = 4_000_000


@click.command(epilog=EXIT_CODES)
@click.argument("matrix", type=FILE)
@click.option("-k", type=click.IntRange(1), help="How many.  [default: 6]")
@click.option("--which", type=click.Choice(["largest", "smallest"]), default="largest", show_default=True)
@click.option("--rtol", "--tol", type=float, help="Relative tolerance.")
@click.option("--maxiter", type=int, help="The most steps to take.")
@device_option("cpu")
@accept_option()
@click.option("-o", "--output", type=FILE, help="Save U, s and Vh in this .npz file.")
def svd(matrix: Path, k: int | None, output: Path | None, accept: tuple[str, ...], **options: Any) -> None:
    """The largest or smallest singular values of MATRIX."""
    if output:
        if output.suffix.lower() != ".npz":
            raise ValueError(f"{output}: the output's name must end in .npz")
        check_writable(output, [matrix])
    A = xinv.tools.within_memory(xinv.read_matrix(matrix, accept=accept), str(matrix))
    xinv.tools.lacks_memory(8 * (4 * (k or 6) + 20) * sum(A.shape), "the singular vectors", "lower -k")
    found = xinv.svds(A, k or min(6, *A.shape), progress=sys.stderr.isatty(), **options)
    if output:
        with xinv.tools.replacing(output) as stream:
            np.savez(stream, U=found.U, s=found.s, Vh=found.Vh)
    click.echo(f"{'singular value':>20} {'residual':>10}")
    for value, residual in zip(found.s, found.residual_norms, strict=True):
        click.echo(f"{value:20.12g} {residual:10.1e}")
    status = f"{'converged' if found.converged else 'not converged'}, after {found.products} products"
    report({"status": status} | ({"U, s, Vh": f"saved in {output}"} if output else {}))
    if not found.converged:
        sys.exit(NOT_CONVERGED)


@click.command()
@click.argument("matrix", type=FILE)
@accept_option()
def info(matrix: Path, accept: tuple[str, ...]) -> None:
    """Describe MATRIX: its size, structure and norm, and if it is small, its rank and condition."""
    content = xinv.read_matrix(matrix, accept=accept)
    xinv.tools.lacks_memory(48 * content.size, f"describing {matrix}", "the system may end this run")
    operator = xinv.tools.within_memory(content, str(matrix))
    rows, columns = operator.shape
    A = scipy.sparse.csr_array(content, copy=True)
    A.sum_duplicates()
    A.eliminate_zeros()
    facts = {
        "shape": f"{rows} x {columns}, {'sparse' if scipy.sparse.issparse(content) else 'dense'}, {operator.dtype}",
        "nonzeros": f"{A.nnz} ({A.nnz / max(rows * columns, 1):.3%})",
    }
    if A.nnz:
        sizes = np.abs(A.data)
        in_rows = np.diff(A.indptr)
        facts |= {
            "in a row": f"{in_rows.min()} to {in_rows.max()}, mean {in_rows.mean():.3g}",
            "empty": f"{np.count_nonzero(in_rows == 0)} rows, {columns - len(np.unique(A.indices))} columns",
            "sizes": f"{sizes.min():.4g} to {sizes.max():.4g}",
            "symmetry": _symmetry(A),
        }
        if rows * columns > _LARGEST_DIAGNOSED:
            facts["2-norm"] = f"about {xinv.estimate_norm(operator):.4g}; for singular values, run xinv svd"
        else:
            found = xinv.appraisal.diagnose(operator)
            facts |= {"2-norm": f"{found.singular_values[0]:.6g}", "rank": str(found.rank)}
            facts |= {"condition": f"{found.condition:.6g}"}
    report(facts)


def _symmetry(A: Any) -> str:
    if A.shape[0] == A.shape[1]:
        for name, mirror in (("symmetric", A.T), ("Hermitian", A.conj().T), ("skew-symmetric", -A.T)):
            if not (mirror != A).nnz:
                return name
    return "none"
