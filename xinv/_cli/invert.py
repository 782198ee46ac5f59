"""``xinv invert``."""

import os
import sys
import warnings
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

import xinv
from xinv._cli.bent import check_bent, fit_bent
from xinv._cli.common import EXIT_CODES, FILE, INTERRUPTED, NOT_CONVERGED, accept_option, device_option, report
from xinv._cli.findings import Findings
from xinv._cli.fitting import find_fit, fit_arguments
from xinv._cli.inputs import load
from xinv._cli.memory import within_memory
from xinv._cli.outputs import Outputs
from xinv._cli.report import write_report
from xinv._cli.results import write_results
from xinv._cli.terms import station_terms
from xinv._core import interruption
from xinv._core.ranks import Ranks, ranks_of
from xinv._io.models import WRITERS
from xinv._io.units import SECONDS
from xinv._operators.partitioned import RowPartitioned
from xinv.tomography import hit_count


@click.command(epilog=EXIT_CODES)
@click.argument("files", nargs=-1, required=True, type=FILE, metavar="SURVEY | MATRIX DATA")
@click.option("--column", "columns", multiple=True, metavar="ROLE=NAME", help="Name a column, as in time=pick or sx=1.")
@click.option(
    "--sources", type=FILE, help="A table of the sources' names and positions, for picks that only name them."
)
@click.option("--receivers", type=FILE, help="The same for the receivers. One file may serve for both.")
@click.option("--phase", help="Keep only the picks of this phase, such as P.")
@click.option(
    "--no-pick", type=float, multiple=True, metavar="NUMBER", help="Leave out rows with this mark as the pick."
)
@click.option("--delays", is_flag=True, help="The data are differences from a reference, and may be zero or negative.")
@click.option(
    "--keep-repeats", is_flag=True, help="Count a pick that repeats another exactly as a further measurement."
)
@click.option(
    "--time-unit", type=click.Choice(list(SECONDS)), help="Of the times and errors, if the file does not say."
)
@click.option("--vertical", type=click.Choice(["depth", "elevation"]), help="What z is, if the table does not say.")
@accept_option()
@click.option(
    "--sigma", metavar="NUMBER|PERCENT%|FILE", help="The data's errors, in place of the table's. 0.001+3% adds two."
)
@click.option("--rays", type=click.Choice(["straight", "bent"]), help="[default: bent for a .sgt file, else straight]")
@click.option("--cell", type=float, help="The side of a cell.  [default: about as many cells as rays]")
@click.option("--grid", "axes", metavar="FIRST:LAST:CELLS,...", help="The edges along x, y, z, or latitude, longitude.")
@click.option("--mask", type=FILE, help="A table of the cells to keep, by their index from 0 along each axis.")
@click.option("--store/--no-store", default=None, help="Whether to store the rays' matrix.  [default: if it fits well]")
@click.option("--smooth", type=click.Choice(["first", "second", "neighbors", "none"]), help="[default: first]")
@click.option("--shrink", type=float, default=0.0, help="Also pull towards the reference, with this weight.")
@click.option("--roughness", type=FILE, help="A matrix L to penalise, in place of --smooth.")
@click.option("--reference", metavar="NUMBER|FILE", help="The model to smooth about.  [default: the best constant]")
@click.option("--damp", metavar="NUMBER|chi2|lcurve|gcv", help="[default: chi2 if there are credible errors, else gcv]")
@click.option("--misfit", type=click.Choice(["l2", "huber", "l1"]), default="l2", show_default=True)
@click.option("--lower", type=float, help="A bound on the model.")
@click.option("--upper", type=float, help="A bound on the model.")
@click.option("--source-terms", is_flag=True, help="Also find a delay for each source.")
@click.option("--receiver-terms", is_flag=True, help="Also find a delay for each receiver.")
@click.option("--term-std", type=click.FloatRange(0, min_open=True), help="Their usual size.  [default: from the data]")
@click.option("--checkerboard", type=click.IntRange(1), metavar="CELLS", help="Test with squares of this side.")
@click.option("--errors/--no-errors", default=True, help="Whether to find the resolution and the error bars.")
@click.option("--budget", type=click.IntRange(200), help="Estimate each of those within this many products.")
@click.option("--progress/--no-progress", default=None, help="[default: in a terminal]")
@device_option("cpu")
@click.option(
    "--format",
    "formats",
    type=click.Choice([suffix[1:] for suffix in WRITERS], case_sensitive=False),
    multiple=True,
    help="Of the model: a table, NetCDF, VTK for ParaView, or NetCDF on even cells for GMT. May be repeated.  "
    "[default: csv]",
)
@click.option("-o", "--output", "prefix", type=FILE, help="How the outputs' names start.  [default: as the input's]")
def invert(files: tuple[Path, ...], prefix: Path | None, **options: Any) -> None:
    """Invert a survey table, or a matrix and its data. It writes the model, the fit and a report.

    A survey has a row for each ray: sx, sy, sz, rx, ry, rz (any of the axes), or lat1, lon1, lat2, lon2; then time,
    slowness or velocity; and perhaps sigma. A .sgt file of a refraction line will do too, and gets bent rays.
    Ctrl-C saves the current model. Straight rays run under mpiexec too.
    """
    if len(files) > 2:
        raise ValueError(f"expected a survey, or a matrix and its data, not {len(files)} files")
    has_terms = options["source_terms"] or options["receiver_terms"]
    outputs = Outputs.of(files, prefix, options["formats"], has_terms=has_terms)
    ranks = _several_ranks()
    with ranks.together() if ranks else nullcontext():
        code = _run(files, outputs, ranks, options)
    if code:
        sys.exit(code)


def _several_ranks() -> Ranks | None:
    """Importing mpi4py starts MPI, which a plain run should not pay for. Slurm tells a task its rank, but no size."""
    size = os.environ.get("OMPI_COMM_WORLD_SIZE") or os.environ.get("PMI_SIZE")
    if size == "1" or not (size or "PMIX_RANK" in os.environ):
        return None
    ranks = ranks_of(None)
    return ranks if ranks.size > 1 else None


def _run(files: tuple[Path, ...], outputs: Outputs, ranks: Ranks | None, options: dict[str, Any]) -> int:
    leads = ranks is None or ranks.rank == 0
    named = [
        Path(options[name])
        for name in ("sigma", "mask", "roughness", "reference", "sources", "receivers")
        if options[name]
    ]
    if leads:
        outputs.check_writable([*files, *named])
    else:
        warnings.simplefilter("ignore")  # All ranks would say the same.
    notes, show = list[str](), warnings.showwarning

    def note(message: Any, *details: Any, **more: Any) -> None:
        notes.append(str(message))
        show(message, *details, **more)

    warnings.showwarning = note
    inputs = load(files, ranks, options)
    if inputs.grid is None and (options["checkerboard"] or set(options["formats"] or ()) - {"csv"}):
        raise ValueError("--checkerboard, and any --format but csv, need --grid to go with a matrix")
    progress = leads and (sys.stderr.isatty() if options["progress"] is None else options["progress"])
    if is_bent := inputs.G is None:
        check_bent(options, bool(ranks))
        G: Any = None
    else:
        G = within_memory(inputs.G, "the matrix")
        G = RowPartitioned(G) if ranks else xinv.asoperator(G, device=options["device"])
        arguments = fit_arguments(inputs, ranks, options)
        reference, terms = arguments["reference"], station_terms(inputs, ranks, arguments["reference"], options)
    if leads:
        outputs.check_earlier_results([*files, *named])
    with interruption.deferred(ranks.any if ranks else bool) as request:
        fit: xinv.Fit
        if is_bent:
            fit, inputs, terms = fit_bent(inputs, options, progress)
            reference = fit.start
        else:
            fit, inputs = find_fit(G, inputs, arguments | {"progress": progress}, terms)
        hits, whole = hit_count(inputs.G), _with_all_rows(fit, ranks)
        hits = ranks.sum(hits) if ranks else hits
        found = Findings(files, inputs, whole, reference, hits, notes, terms, options["misfit"] != "l2")
        if flaw := found.flaw():
            notes.append(flaw)
        if leads:
            if flaw:
                click.echo(f"Error: {flaw}", err=True)
            if inputs.survey and inputs.survey.unused:
                click.echo(f"Columns not used: {', '.join(map(repr, inputs.survey.unused))}")
            click.echo("\n".join(found.summary()))
            outputs.save_fit(found.fit)
            write_results(found, outputs.paths)
    interrupted = request.obeyed
    try:
        if not interrupted:
            found.examine(fit, G, options, progress)
            if leads:
                if found.checkerboard:
                    click.echo(found.checkerboard.verdict)
                write_results(found, outputs.paths)
                write_report(found, outputs.paths["report"])
    except KeyboardInterrupt:
        if leads:
            _say_interrupted(outputs.paths)
        raise
    if leads:
        _say_interrupted(outputs.paths) if interrupted else report(outputs.paths)
    return INTERRUPTED if interrupted else 0 if fit.converged and not flaw else NOT_CONVERGED


def _say_interrupted(outputs: dict[str, Path]) -> None:
    model = next(iter(outputs.values()))
    click.echo(f"Interrupted. The current model is saved in {model} and {outputs['fit']}.", err=True)


def _with_all_rows(fit: xinv.Fit, ranks: Ranks | None) -> xinv.Fit:
    """For the files that the first rank writes."""
    if ranks is None:
        return fit
    residuals, weights = (np.concatenate(ranks.each(values)) for values in (fit.residuals, fit.weights))
    return replace(fit, residuals=residuals, weights=weights)
