"""A fit as an ``.npz`` file: its arrays, and the rest as JSON. `docs/files.md` describes the format."""

import json
import pathlib
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from xinv._core.protocols import HostArray
from xinv._core.result import Status
from xinv._inversion.summary import Summary, earlier_summary
from xinv._inversion.tradeoff import SavedTradeoff, Tradeoff
from xinv._io.numpy_files import read_arrays
from xinv._io.streams import Path, checked_path, opened
from xinv._io.writers import replacing
from xinv._operators.fingerprint import ChangedError
from xinv_portable.arrays import to_numpy

FORMAT_VERSION = 1

_ARRAYS = ("model", "residuals", "rejected", "weights")
_NUMBERS = ("damp", "rank", "chi2", "products")


def save_fields(fit: Any, path: Path, notes: Mapping[str, Any]) -> None:
    """Save a fit. Nothing more is computed for its curve, so that holds only the choices that have been asked for."""
    path = pathlib.Path(checked_path(path))
    _check_target(path)
    arrays = {name: to_numpy(getattr(fit, name)).ravel() for name in _ARRAYS}
    arrays |= {f"correction_{number}": to_numpy(values) for number, values in enumerate(fit.corrections.values())}
    facts = _facts(fit) | {"notes": _checked_notes(notes)}
    if fit.tradeoff is not None:
        facts["choices"] = vars(fit.tradeoff).get("choices", {})
        marked = [damp for damp in (fit.damp, *facts["choices"].values()) if damp is not None]
        with suppress(ChangedError):  # The curve needs G, but the results are worth saving without it.
            arrays["marks"] = _curve(fit.tradeoff, marked)
            arrays["tradeoff"] = _curve(fit.tradeoff, fit.tradeoff._known_dampings())
    text = json.dumps(facts, default=lambda value: value.item() if isinstance(value, np.generic) else str(value))
    arrays |= {"xinv_fit_version": np.array(FORMAT_VERSION), "facts": np.array(text)}
    with replacing(path) as stream:
        np.savez(stream, **arrays)  # type: ignore[arg-type]


def _facts(fit: Any) -> dict[str, Any]:
    summary: Summary = fit._summary
    return {name: getattr(fit, name) for name in (*_NUMBERS, "status", "method")} | {
        "noise": fit._noise_if_known(),
        "errors": summary.origin_of_errors,
        "summary": [summary.objective, summary.regularisation],
        "deviance": summary.has_deviance,
        "counts": [summary.used, summary.rejected],
        "trouble": summary.rule_failure,
        "chi2_by_group": list(fit.chi2_by_group.items()),
        "group_weights": list(fit.group_weights.items()),
        "corrections": list(fit.corrections),
        "blocks": [[name, span.start, span.stop] for name, span in fit.blocks.items()],
        "shapes": {name: tuple(getattr(fit, name).shape) for name in _ARRAYS if getattr(fit, name).ndim > 1},
    }


def _checked_notes(notes: Any) -> dict[str, Any]:
    try:
        return dict(json.loads(json.dumps(dict(notes))))
    except (TypeError, ValueError) as error:
        raise TypeError(f"notes must map names to what JSON can hold: {error}") from None


def _curve(tradeoff: Tradeoff, dampings: Any) -> HostArray:
    """A row of damping, misfit and roughness for each."""
    return np.column_stack([dampings, np.reshape(tradeoff.points(dampings), (-1, 2))])


def _check_target(path: pathlib.Path) -> None:
    """Refuse a name that promises another format, and a file that holds something else."""
    if path.suffix.lower() not in ("", ".npz"):
        raise ValueError(
            f"path must end in .npz, the format of a saved fit, not {path.name!r}; "
            "for .csv, .nc or .vtk, call xinv.write_model(path, grid, model=fit)"
        )
    if not path.is_file() or not path.stat().st_size:
        return
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            holds_other_data = "xinv_fit_version.npy" not in archive.namelist()
    else:
        holds_other_data = not path.suffix
    if holds_other_data:
        raise ValueError(f"{path} holds something other than a saved fit; choose another path, or delete the file")


def load_fields(path: Path) -> dict[str, Any]:
    """The fields of a saved fit."""
    with opened(path) as stream:
        arrays = read_arrays(stream, checked_path(path))
    version = arrays.get("xinv_fit_version")
    if version is None or version.shape or version.dtype.kind != "i":
        raise ValueError(f"{path}: this is no fit that xinv saved")
    if version != FORMAT_VERSION:
        raise ValueError(f"{path}: it has format version {version}, but this xinv reads {FORMAT_VERSION}; upgrade xinv")
    try:
        return _fields(arrays, json.loads(arrays["facts"].item()))
    except KeyError as error:
        raise ValueError(f"{path}: the fit lacks its part {error}") from None
    except (ValueError, TypeError, IndexError, RecursionError) as error:
        raise ValueError(f"{path}: the fit is damaged: {error}") from None


def _fields(arrays: Mapping[str, HostArray], facts: dict[str, Any]) -> dict[str, Any]:
    fields = {name: arrays[name] for name in _ARRAYS} | {name: facts[name] for name in _NUMBERS}
    for name in _ARRAYS:
        if arrays[name].ndim != 1 or arrays[name].dtype.kind not in "ifc":
            raise ValueError(f"{name} is no vector of numbers")
    for name, shape in dict(facts.get("shapes", {})).items():
        fields[name] = arrays[name].reshape(shape)
    summary = earlier_summary(facts["summary"], facts["counts"], facts["trouble"], facts.get("errors", "stated"))
    has_curve = "tradeoff" in arrays
    return fields | {
        "status": Status(facts["status"]),
        "converged": facts["status"] == Status.CONVERGED,
        "method": facts.get("method", ""),
        "blocks": {name: slice(start, stop) for name, start, stop in facts.get("blocks", [])},
        "notes": dict(facts.get("notes", {})),
        "chi2_by_group": {_label(label): value for label, value in facts["chi2_by_group"]},
        "group_weights": {_label(label): value for label, value in facts.get("group_weights", [])},
        "corrections": {_label(name): arrays[f"correction_{k}"] for k, name in enumerate(facts["corrections"])},
        "tradeoff": SavedTradeoff(arrays["tradeoff"], arrays["marks"], facts["choices"]) if has_curve else None,
        "_summary": replace(summary, has_deviance=facts.get("deviance", summary.has_deviance)),
        "_saved_noise": facts["noise"],
    }


def _label(label: Any) -> Any:
    """JSON has made a list of any tuple."""
    return tuple(map(_label, label)) if isinstance(label, list) else label
