"""The files of numbers that ``xinv invert`` writes. Of the user's text, only the stations' labels enter them."""

import csv
import io
from pathlib import Path

import numpy as np

from xinv._cli.findings import Findings
from xinv._io.fields import is_number
from xinv._io.models import write_columns, write_model
from xinv._io.units import dimension
from xinv._io.writers import replacing


def write_results(found: Findings, outputs: dict[str, Path]) -> None:
    """The model in each format, and any terms."""
    for kind, path in outputs.items():
        if kind.startswith("model"):
            _write_model(found, path)
        elif kind == "terms":
            _write_terms(found, path)


def _write_model(found: Findings, path: Path) -> None:
    inputs, model = found.inputs, found.fit.model
    fields = {"real": model.real, "imaginary": model.imag} if model.dtype.kind == "c" else {inputs.quantity: model}
    fields |= {"velocity": found.velocity} if inputs.survey and not inputs.are_delays else {}
    for name, estimate in found.estimates.items():
        fields |= {name: estimate.value} | ({} if estimate.exact else {f"{name}_error": estimate.error})
    fields["hits"] = found.hits
    if found.checkerboard:
        fields |= {"checkerboard": found.checkerboard.pattern, "checkerboard_recovered": found.checkerboard.recovered}
    if inputs.grid is None:
        with replacing(path) as stream:
            write_columns(stream, {"index": np.arange(len(model))}, fields)
        return
    with_units: list[str] = [name for name in ("slowness", "velocity", "posterior_std") if name in fields]
    units = {name: found.unit(name) for name in with_units if dimension(found.unit(name))}
    write_model(path, inputs.grid, units=units, **fields)


def _write_terms(found: Findings, path: Path) -> None:
    table = csv.writer(text := io.StringIO(), lineterminator="\n")
    table.writerow(["end", "label", *found.inputs.axes, "rays", "term", *["posterior_std"] * bool(found.term_errors)])
    for end, block in found.terms.items():
        values = [source[block.name] for source in (found.fit.corrections, found.term_errors) if source]
        for label, *numbers in zip(block.labels, *block.points.T, block.rays, *values, strict=True):
            # A spreadsheet would run a label that looks like a formula.
            guard = "'" * (label.startswith(tuple("=+-@")) and not is_number(label))
            table.writerow([end, guard + label, *(f"{number:.15g}" for number in numbers)])
    with replacing(path) as stream:
        stream.write(text.getvalue().encode())
