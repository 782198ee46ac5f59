"""What ``xinv invert`` found, and the table of it. Text from the user's files never enters that table."""

import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

import xinv
from xinv._appraisal.diagnosis import Diagnosis, diagnose
from xinv._appraisal.diagonals import Estimate
from xinv._cli.inputs import Inputs
from xinv._core.options import Options
from xinv._core.protocols import HostArray
from xinv._core.result import History, Result
from xinv._core.space import Space
from xinv._inversion.fit import linear_of
from xinv._inversion.linear import Linear
from xinv._inversion.tradeoff import widen
from xinv._io.writers import replacing
from xinv._objective.hessian import jacobi_scaling
from xinv._operators.binding import BoundOperator
from xinv._operators.stacks import Stack
from xinv._solvers import lsqr
from xinv._solvers.setup import run_bound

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
        if (linear := linear_of(fit)) is None or fit.tradeoff is None:
            return
        widen(fit.tradeoff)
        for name, estimate in _ESTIMATES.items() if errors else ():
            try:
                self.estimates[name] = estimate(fit, budget=budget, progress=progress)
            except ValueError as error:
                warnings.warn(f"there is no {name}: {error}", stacklevel=1)
        offsets, sigma = linear.problem.offsets, self.inputs.own_sigma
        count = None if min(linear.problem.A.shape) <= _SMALL else _SINGULAR_VALUES
        self.diagnosis = diagnose(
            G, offsets, sigma=sigma, k=count, maxiter=_CONSISTENCY_STEPS, device=device, progress=progress
        )
        if not linear.doubtful and linear.damp:
            with linear.problem.context.working():
                self.check = _second_solve(linear, fit.model, progress)


def _second_solve(linear: Linear, model: HostArray, progress: bool) -> tuple[Result, float]:
    """By LSQR on the stacked system, a method that the fit never uses. Every rank takes an equal share of L."""
    problem, objective = linear.problem, linear.objective
    A, L, weight, context = problem.A, objective.quadratic.prior.L, objective.weight(linear.damp), problem.context
    ops, xp, ranks, ones = A.ops, A.range.xp, A.range.ranks, A.range.reals(np.ones(L.shape[0]))
    factor = (weight / (ranks.size if ranks else 1)) ** 0.5 * 2.0 ** (A.exponent - L.exponent)
    rows = Space(ops, A.range.length + L.shape[0], ranks, [0] * (ranks.size if ranks else 1))
    factors = None if A.row_factors is None else xp.concat([A.row_factors, ones])
    stacked = BoundOperator(Stack([A.local, factor * L.local], axis=0), rows, A.exponent, factors, A.counter)
    diagonal = problem.column_norms**2 + weight * objective.quadratic.column_norms**2
    scale, z = ops.diagonal(jacobi_scaling(A, diagonal, damped=True), conjugate=False), A.domain.zeros()
    options = Options(context.rtol, 0.0, context.maxiter, False, None, progress)
    result = run_bound(
        lsqr.METHOD, stacked, ops.vector(problem.b, rows.length), options, lambda g, _: scale(1.0, g, 0.0, z, g)
    )
    x, history = problem.unknowns_of(model, "model"), result.history
    (distance,) = A.domain.numbers(ops.div(A.domain.norm(result.x - x), A.domain.norm(x)))
    normal = np.asarray(history.normal_residual_norm) * (problem.data_unit**2 / problem.model_unit)
    return replace(result, history=History(history.residual_norm * problem.data_unit, normal)), distance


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
