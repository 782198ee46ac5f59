"""``xinv invert``."""

import os
import re
import sys
import warnings
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import click

import xinv
from xinv._cli.common import EXIT_CODES, FILE, INTERRUPTED, NOT_CONVERGED, accept_option, device_option, report
from xinv._cli.outputs import FORMATS, Outputs

_MAY_NAME_FILES = ("sigma", "mask", "roughness", "reference", "sources", "receivers")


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
    "--time-unit",
    type=click.Choice(["s", "ms", "us", "ns", "ps"]),
    help="Of the times and errors, if the file does not say.",
)
@click.option("--vertical", type=click.Choice(["depth", "elevation"]), help="What z is, if the table does not say.")
@accept_option()
@click.option(
    "--sigma", metavar="NUMBER|PERCENT%|FILE", help="The data's errors, in place of the table's. 0.001+3% adds two."
)
@click.option("--rays", type=click.Choice(["straight", "bent"]), help="[default: bent for a .sgt file, else straight]")
@click.option("--cell", type=float, help="The side of a cell.  [default: about as many cells as rays]")
@click.option("--grid", metavar="FIRST:LAST:CELLS,...", help="The edges along x, y, z, or latitude, longitude.")
@click.option("--mask", type=FILE, help="A table of the cells to keep, by their index from 0 along each axis.")
@click.option("--adaptive", is_flag=True, help="Merge the cells until each has enough rays.")
@click.option("--hits", type=click.IntRange(1), help="How many are enough.  [default: 10]")
@click.option("--store/--no-store", default=None, help="Whether to store the rays' matrix.  [default: if it fits well]")
@click.option("--smooth", type=click.Choice(["first", "second", "neighbors", "none"]), help="[default: first]")
@click.option("--shrink", type=float, default=0.0, help="Also pull towards the reference, with this weight.")
@click.option("--roughness", type=FILE, help="A matrix L to penalise, in place of --smooth.")
@click.option("--reference", metavar="NUMBER|FILE", help="The model to smooth about.  [default: the best constant]")
@click.option(
    "--damp",
    metavar="NUMBER|RULE",
    help="evidence, chi2, holdout, lcurve or gcv.  [default: evidence; chi2 if rays bend]",
)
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
    type=click.Choice(FORMATS, case_sensitive=False),
    multiple=True,
    help="Of the model: a table, NetCDF, NetCDF on even cells for GMT, or VTK for ParaView. May be repeated.  "
    "[default: csv]",
)
@click.option("-o", "--output", "prefix", type=FILE, help="How the outputs' names start.  [default: as the input's]")
def invert(files: tuple[Path, ...], prefix: Path | None, formats: tuple[str, ...], **options: Any) -> None:
    """Invert a survey table, or a matrix and its data. It writes the model, the fit and a report.

    A survey has a row for each ray: sx, sy, sz, rx, ry, rz (any of the axes), or lat1, lon1, lat2, lon2; then time,
    slowness or velocity; and perhaps sigma. A .sgt file of a refraction line will do too, and gets bent rays.
    Ctrl-C saves the current model. Straight rays run under mpiexec too.
    """
    if len(files) > 2:
        raise ValueError(f"expected a survey, or a matrix and its data, not {len(files)} files")
    if len(files) == 2 and not options["grid"] and set(formats or ()) - {"csv"}:
        raise ValueError("any --format but csv needs --grid to go with a matrix")
    outputs = Outputs.of(files, prefix, formats, has_terms=options["source_terms"] or options["receiver_terms"])
    with _under_mpiexec() as comm:
        code = _run(files, outputs, comm, options)
    if code:
        sys.exit(code)


def _under_mpiexec() -> AbstractContextManager[Any]:
    """Importing mpi4py starts MPI, which a plain run should not pay for. Slurm tells a task its rank, but no size."""
    size = os.environ.get("OMPI_COMM_WORLD_SIZE") or os.environ.get("PMI_SIZE")
    if size == "1" or not (size or "PMIX_RANK" in os.environ):
        return nullcontext()
    return xinv.distributed.together()


def _run(files: tuple[Path, ...], outputs: Outputs, comm: Any, options: dict[str, Any]) -> int:
    """Invert, write the results, and give the exit code. Under MPI only the first rank writes and speaks."""
    leads = comm is None or comm.rank == 0
    keywords = _keywords(options)
    keywords["progress"] = leads and (sys.stderr.isatty() if options["progress"] is None else options["progress"])
    inputs = [*files, *(Path(options[name]) for name in _MAY_NAME_FILES if options[name])]
    if leads:
        outputs.check_writable(inputs)
        outputs.check_earlier_results(inputs)
    else:
        warnings.simplefilter("ignore")
    is_saved = False

    def save(fit: Any) -> None:
        nonlocal is_saved
        if leads:
            if fit.flaw:  # It decides the exit code, so it is shown as an error and not as a warning.
                click.echo(f"Error: {fit.flaw}", err=True)
                warnings.filterwarnings("ignore", re.escape(fit.flaw))
            click.echo(fit)
            outputs.save_fit(fit)
            outputs.write_tables(fit)
            is_saved = True

    try:
        with xinv.tools.interruptible() as interruption:
            fit = xinv.invert_survey(*files, comm=comm, on_fit=save, **keywords)
        if leads and not interruption.obeyed:
            _finish(fit, outputs)
    except KeyboardInterrupt:
        if is_saved:
            _say_interrupted(outputs)
        raise
    if interruption.obeyed:
        if leads:
            _say_interrupted(outputs)
        return INTERRUPTED
    return 0 if fit.converged else NOT_CONVERGED


def _finish(fit: Any, outputs: Outputs) -> None:
    if fit.checkerboard:
        click.echo(fit.checkerboard.verdict)
    outputs.write_tables(fit)
    xinv.write_report(outputs.paths["report"], fit)
    report(outputs.paths)


def _say_interrupted(outputs: Outputs) -> None:
    model = next(iter(outputs.paths.values()))
    click.echo(f"Interrupted. The current model is saved in {model} and {outputs.paths['fit']}.", err=True)


def _keywords(options: dict[str, Any]) -> dict[str, Any]:
    """Those of `xinv.invert_survey`, from the text of the options."""
    keywords = {name: value for name, value in options.items() if name not in ("lower", "upper")}
    if options["lower"] is not None or options["upper"] is not None:
        keywords["bounds"] = options["lower"], options["upper"]
    return keywords | {
        "columns": _roles(options["columns"] or ()),
        "no_pick": options["no_pick"] or (),
        "accept": options["accept"] or (),
        "grid": _limits(options["grid"]) if options["grid"] else None,
        "damp": _number_or_name(options["damp"]),
    }


def _roles(pairs: tuple[str, ...]) -> dict[str, str]:
    roles = {}
    for pair in pairs:
        role, equals, name = pair.partition("=")
        if not equals:
            raise ValueError(f"--column takes ROLE=NAME, as in time=pick, not {pair!r}")
        roles[role.strip().lower()] = name.strip()
    return roles


def _limits(text: str) -> list[tuple[float, float, int]]:
    try:
        parts = [axis.split(":") for axis in text.split(",")]
        return [(float(first), float(last), int(count)) for first, last, count in parts]
    except ValueError:
        raise ValueError(f"--grid takes FIRST:LAST:CELLS for each axis, as in 0:5:20,1:12:44, not {text!r}") from None


def _number_or_name(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text
