"""The files that ``xinv invert`` writes: their names, and what they may replace.

The saved fit notes which inputs it came from and which files went with it. So a later run can tell its own earlier
results, which it replaces, from those of another survey, which it leaves alone.
"""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xinv
from xinv._cli.files import check_writable

FORMATS = ("csv", "nc", "grd", "vtk", "vtu")
"""Those of `xinv.write_model`."""

_TERMS = ".terms.csv"
_FIT = ".fit.npz"
_REPORT = ".report.html"
_ALL_ENDINGS = (*(f".model.{suffix}" for suffix in FORMATS), _TERMS, _FIT, _REPORT)


@dataclass(frozen=True)
class Outputs:
    """``paths`` has each file under the label that the command prints for it."""

    files: tuple[Path, ...]
    prefix: Path
    is_named: bool
    """Whether the user chose this very prefix, and so means to replace what has it."""
    paths: dict[str, Path]

    @staticmethod
    def of(files: tuple[Path, ...], given: Path | None, formats: tuple[str, ...], *, has_terms: bool) -> "Outputs":
        stem = Path(files[0].name.removesuffix(".gz")).stem
        prefix = Path(stem) if given is None else given / stem if given.is_dir() else given
        suffixes = list(dict.fromkeys(formats or ["csv"]))
        endings = {("model" if len(suffixes) == 1 else f"model, {suffix}"): f".model.{suffix}" for suffix in suffixes}
        if has_terms:
            endings["terms"] = _TERMS
        endings |= {"fit": _FIT, "report": _REPORT}
        paths = {label: prefix.with_name(prefix.name + ending) for label, ending in endings.items()}
        return Outputs(files, prefix, prefix == given, paths)

    def check_writable(self, inputs: list[Path]) -> None:
        """Refuse a place that cannot be written, or that holds an input."""
        for path in self.paths.values():
            check_writable(path, inputs)

    def check_earlier_results(self, inputs: list[Path]) -> None:
        """Refuse to replace another survey's results, or to leave files of unknown origin beside ours."""
        earlier = self._earlier_origin()
        for path in self._existing():
            is_noted = self._ending_of(path) in earlier.get("endings", ())
            is_input = any(source.exists() and path.samefile(source) for source in inputs)
            if path not in self.paths.values() and (is_input or not is_noted):
                raise ValueError(f"{path} would pass for a result of this run; move it, or name the results with -o")
            if not self.is_named and not (is_noted and earlier.get("inputs") == self._inputs()):
                raise ValueError(
                    f"{path} exists, and is not known to come from {self.files[0]}; name the new results with "
                    f"-o NAME, or to replace the old ones, pass -o {self.prefix}"
                )

    def save_fit(self, fit: xinv.Fit) -> None:
        """Save the fit, and remove what an earlier run wrote and this one has not yet replaced."""
        for path in self._existing():
            if path not in self.paths.values() or path == self.paths["report"]:
                path.unlink()
        endings = [self._ending_of(path) for path in self.paths.values()]
        fit.save(self.paths["fit"], notes={"inputs": self._inputs(), "endings": endings})

    def write_tables(self, fit: Any) -> None:
        """Write the model of a fit from `xinv.invert_survey` in each format, and any terms."""
        for label, path in self.paths.items():
            if label.startswith("model"):
                fit.write_model(path)
            elif label == "terms":
                fit.write_terms(path)

    def _earlier_origin(self) -> dict[str, Any]:
        """What an earlier run noted in its fit, or nothing if there is no such fit."""
        try:
            return xinv.Fit.load(self.paths["fit"]).notes
        except (OSError, ValueError):
            return {}

    def _existing(self) -> list[Path]:
        return [path for ending in _ALL_ENDINGS if (path := self.prefix.with_name(self.prefix.name + ending)).is_file()]

    def _ending_of(self, path: Path) -> str:
        return path.name.removeprefix(self.prefix.name)

    def _inputs(self) -> list[str]:
        """The way from the results to each input, which stays the same when a project's folder is moved."""
        folder = self.prefix.parent.resolve()
        inputs = (file.resolve() for file in self.files)
        return [
            Path(os.path.relpath(file, folder) if file.drive == folder.drive else file).as_posix() for file in inputs
        ]
