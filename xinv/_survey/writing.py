"""The tables of a survey's fit. Of the user's text, only the stations' labels enter them."""

import csv
import io
import pathlib
from typing import Any

import numpy as np

from xinv._core.protocols import HostArray
from xinv._io.fields import is_number
from xinv._io.models import write_columns, write_model
from xinv._io.streams import Path, checked_path
from xinv._io.units import dimension
from xinv._io.writers import replacing


def write_cells(path: Path, fit: Any) -> None:
    """Write all that a `SurveyFit` has for each cell."""
    fields = _fields(fit)
    if fit.grid is not None:
        names: list[str] = [name for name in ("slowness", "velocity", "posterior_std") if name in fields]
        units = {name: fit.unit_of(name) for name in names if dimension(fit.unit_of(name))}
        write_model(path, fit.grid, units=units, **fields)
        return
    _require_csv(path, "a model without a grid")
    with replacing(path) as stream:
        write_columns(stream, {"index": np.arange(len(fit.model))}, fields)


def _fields(fit: Any) -> dict[str, HostArray]:
    if fit.model.dtype.kind == "c":
        fields = {"real": fit.model.real, "imaginary": fit.model.imag}
    else:
        fields = {"slowness" if fit.survey else "model": fit.model}
    if fit.velocity is not None:
        fields["velocity"] = fit.velocity
    for name in ("posterior_std", "resolution"):
        estimate = getattr(fit, name)
        if estimate is not None:
            fields[name] = estimate.value
        if estimate is not None and not estimate.exact:
            fields[f"{name}_error"] = estimate.error
    fields["hits"] = fit.hits
    if fit.checkerboard:
        fields["checkerboard"] = fit.checkerboard.pattern
        fields["checkerboard_recovered"] = fit.checkerboard.recovered
    return fields


def write_terms(path: Path, fit: Any) -> None:
    """Write the station terms of a `SurveyFit`."""
    if not fit.terms:
        raise ValueError("this fit has no station terms; invert with source_terms=True or receiver_terms=True")
    _require_csv(path, "the terms")
    has_errors = all(block.posterior_std is not None for block in fit.terms.values())
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(["end", "label", *fit.grid.axes, "rays", "term", *(["posterior_std"] if has_errors else [])])
    for end, block in fit.terms.items():
        columns = [*block.points.T, block.rays, fit.corrections[block.name]]
        if has_errors:
            columns.append(block.posterior_std)
        for label, *numbers in zip(block.labels, *columns, strict=True):
            table.writerow([end, _as_text(str(label)), *(f"{number:.15g}" for number in numbers)])
    with replacing(path) as stream:
        stream.write(text.getvalue().encode())


def _as_text(label: str) -> str:
    """A spreadsheet would run a label that looks like a formula."""
    return f"'{label}" if label.lstrip().startswith(tuple("=+-@")) and not is_number(label) else label


def _require_csv(path: Path, what: str) -> None:
    name = pathlib.Path(checked_path(path)).name
    if not name.lower().endswith(".csv"):
        raise ValueError(f"path must end in .csv for {what}, not {name!r}")
