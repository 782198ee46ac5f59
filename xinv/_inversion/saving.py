"""A fit as an ``.npz`` file: its arrays, and the rest as JSON. `docs/files.md` describes the format."""

import json
import pathlib
import zipfile
from contextlib import suppress
from typing import Any

import numpy as np

from xinv._core.result import Status
from xinv._inversion.tradeoff import SavedTradeoff
from xinv._io.numpy_files import read_arrays
from xinv._io.streams import Path, checked_path, opened
from xinv._io.writers import replacing
from xinv._operators.fingerprint import ChangedError
from xinv_portable.arrays import to_numpy

FORMAT_VERSION = 1

_ARRAYS = ("model", "residuals", "rejected", "weights")
_NUMBERS = ("damp", "rank", "chi2", "products")


def save_fields(fit: Any, path: Path, origin: dict[str, Any] | None = None) -> None:
    """Nothing more is computed for the curve, so it holds only the choices that have been asked for.

    ``origin`` is what a command wants to remember of the run.
    """
    _check_target(pathlib.Path(checked_path(path)))
    arrays = {name: to_numpy(getattr(fit, name)).ravel() for name in _ARRAYS}
    arrays |= {f"correction_{number}": to_numpy(values) for number, values in enumerate(fit.corrections.values())}
    facts: dict[str, Any] = {name: getattr(fit, name) for name in (*_NUMBERS, "status")} | {
        "noise": fit._noise_if_known(),
        "errors": fit._errors,
        "summary": fit._summary,
        "counts": fit._counts,
        "trouble": fit._trouble,
        "chi2_by_group": list(fit.chi2_by_group.items()),
        "corrections": list(fit.corrections),
        "shapes": {name: tuple(getattr(fit, name).shape) for name in _ARRAYS if getattr(fit, name).ndim > 1},
    }
    facts |= {"origin": origin} if origin else {}
    if (curve := fit.tradeoff) is not None:
        facts["choices"] = vars(curve).get("choices", {})
        marked = [damp for damp in (fit.damp, *facts["choices"].values()) if damp is not None]
        with suppress(ChangedError):  # The curve needs G, but the results are worth saving without it.
            for name, dampings in (("marks", marked), ("tradeoff", curve._known_dampings())):
                arrays[name] = np.column_stack([dampings, np.reshape(curve._points(dampings), (-1, 2))])
    text = json.dumps(facts, default=lambda value: value.item() if isinstance(value, np.generic) else str(value))
    arrays |= {"xinv_fit_version": np.array(FORMAT_VERSION), "facts": np.array(text)}
    with replacing(pathlib.Path(checked_path(path))) as stream:
        np.savez(stream, **arrays)  # type: ignore[arg-type]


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


def saved_origin(path: pathlib.Path) -> dict[str, Any]:
    """What a command noted of the run that saved a fit here. It is empty if there is no such note."""
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError), opened(path) as stream:
        return dict(json.loads(read_arrays(stream, str(path))["facts"].item())["origin"])
    return {}


def load_fields(path: Path) -> tuple[dict[str, Any], float | None]:
    """The fields of a fit, and its noise."""
    with opened(path) as stream:
        arrays = read_arrays(stream, checked_path(path))
    version = arrays.get("xinv_fit_version")
    if version is None or version.shape or version.dtype.kind != "i":
        raise ValueError(f"{path}: this is no fit that xinv saved")
    if version != FORMAT_VERSION:
        raise ValueError(f"{path}: it has format version {version}, but this xinv reads {FORMAT_VERSION}; upgrade xinv")
    try:
        facts = json.loads(arrays["facts"].item())
        fields = {name: arrays[name] for name in _ARRAYS} | {name: facts[name] for name in _NUMBERS}
        if wrong := [name for name in _ARRAYS if arrays[name].ndim != 1 or arrays[name].dtype.kind not in "ifc"]:
            raise ValueError(f"{wrong[0]} is no vector of numbers")
        fields |= {name: arrays[name].reshape(shape) for name, shape in dict(facts.get("shapes", {})).items()}
        saved_curve = "tradeoff" in arrays
        return fields | {
            "status": Status(facts["status"]),
            "converged": facts["status"] == Status.CONVERGED,
            "chi2_by_group": {_label(label): value for label, value in facts["chi2_by_group"]},
            "corrections": {_label(name): arrays[f"correction_{k}"] for k, name in enumerate(facts["corrections"])},
            "tradeoff": SavedTradeoff(arrays["tradeoff"], arrays["marks"], facts["choices"]) if saved_curve else None,
            "_summary": tuple(facts["summary"]),
            "_counts": tuple(facts["counts"]),
            "_trouble": facts["trouble"],
            "_errors": facts.get("errors", "stated"),
        }, facts["noise"]
    except KeyError as error:
        raise ValueError(f"{path}: the fit lacks its part {error}") from None
    except (ValueError, TypeError, IndexError, RecursionError) as error:
        raise ValueError(f"{path}: the fit is damaged: {error}") from None


def _label(label: Any) -> Any:
    return tuple(map(_label, label)) if isinstance(label, list) else label
