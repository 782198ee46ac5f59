"""What ``xinv invert`` found, and the table of it. Text from the user's files never enters that table."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import xinv
from xinv._appraisal.diagnosis import Diagnosis, diagnose
from xinv._appraisal.diagonals import Estimate
from xinv._cli.inputs import Inputs
from xinv._core.protocols import HostArray
from xinv._core.result import Result
from xinv._inversion.problem import length
from xinv._inversion.stacked import Stacked
from xinv._io.writers import replacing

_SINGULAR_VALUES, _SMALL, _CONSISTENCY_STEPS = 30, 1000, 100
_ESTIMATES = {"posterior_std": xinv.posterior_std, "resolution": xinv.resolution}


@dataclass
class Findings:
    """The fit has the residuals of all the rows."""

    files: tuple[Path, ...]
    inputs: Inputs
    fit: xinv.Fit
    reference: Any
    hits: HostArray
    warnings: list[str]
    estimates: dict[str, Estimate] = field(default_factory=dict)
    diagnosis: Diagnosis | None = None
    check: tuple[Result, float] | None = None
    """A second solve at the fit's damping, and how far its model lies from the fit's."""

    def setting(self) -> str:
        grid, reference = self.inputs.grid, np.unique(self.reference)
        about = f"Reference {reference[0]:.8g}." if len(reference) == 1 else "Reference as given."
        if grid is None:
            return about
        axes = zip(self.inputs.axes, grid.edges, strict=True)
        spans = ", ".join(f"{axis} {edges[0]:.6g} to {edges[-1]:.6g} in {len(edges) - 1}" for axis, edges in axes)
        return f"Grid: {spans}. Data reach {np.count_nonzero(self.hits)} of {grid.size} cells. {about}"

    def examine(self, fit: xinv.Fit, G: Any, errors: bool, budget: int | None, device: str, progress: bool) -> None:
        """The further solves. Under MPI, every rank takes part with its own fit and rows."""
        if fit._linear is None:
            return
        for name, estimate in _ESTIMATES.items() if errors else ():
            try:
                self.estimates[name] = estimate(fit, budget=budget, progress=progress)
            except ValueError as error:
                warnings.warn(f"there is no {name}: {error}", stacklevel=1)
        linear, sigma = fit._linear(), self.inputs.own_sigma
        problem, count = linear.problem, None if min(linear.problem.A.shape) <= _SMALL else _SINGULAR_VALUES
        offsets = problem.own(problem.offsets)
        self.diagnosis = diagnose(
            G, offsets, sigma=sigma, k=count, maxiter=_CONSISTENCY_STEPS, device=device, progress=progress
        )
        if not linear.doubtful and linear.damp:
            K, b, units = Stacked(problem).system(linear.damp)
            result, x = problem.lsqr(K, b, problem.rtol, progress=progress), fit.model - problem.reference
            self.check = result, length(units * result.x - x) / (length(x) or 1.0)


def write_table(found: Findings, path: Path) -> None:
    """A row for each cell."""
    inputs, model = found.inputs, found.fit.model
    columns: dict[str, Any] = (
        dict(zip(inputs.axes, inputs.grid.centers.T, strict=True)) if inputs.grid else {"index": range(len(model))}
    )
    columns |= {"real": model.real, "imaginary": model.imag} if model.dtype.kind == "c" else {inputs.quantity: model}
    if inputs.survey:
        columns["velocity"] = np.divide(1, model, out=np.full(len(model), np.nan), where=model > 0)
    for name, estimate in found.estimates.items():
        columns |= {name: estimate.value} | ({} if estimate.exact else {f"{name}_error": estimate.error})
    columns["hits"] = found.hits
    with replacing(path) as stream:
        np.savetxt(stream, np.column_stack([*columns.values()]), "%.12g", ",", header=",".join(columns), comments="")
