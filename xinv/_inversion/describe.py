"""From the unknowns that a method has found to a `Fit`, and to what must be said about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from xinv._core import interruption
from xinv._core.protocols import Array, CallerArray, Vector
from xinv._core.result import Status
from xinv._inversion.arguments import Wording
from xinv._inversion.fit import Fit, FitState, Notice, Outcome
from xinv._inversion.summary import Summary
from xinv._inversion.tradeoff import Tradeoff
from xinv._objective.problem import Problem
from xinv_portable.arrays import to_numpy

_CAUSES = {
    Status.MAX_ITERATIONS: "the model did not converge; raise maxiter, or damp more",
    Status.STAGNATED: "rounding errors keep the model from being verified; damp more, or raise rtol",
}


@dataclass(frozen=True, kw_only=True)
class Answer:
    """What a method has found. What it leaves at None follows from ``x``, or does not apply."""

    x: Vector
    status: Status
    method: str
    objective: str
    """In words."""
    damping: str
    """A sentence on how the fit was regularised."""
    wording: Wording = Wording()  # noqa: RUF009
    rule_failure: str | None = None
    convergence_failure: str | None = None
    """Why the model did not converge, if the status alone would mislead."""
    damp: float | None = None
    rank: int | None = None
    tradeoff: Tradeoff | None = None
    blocks: Mapping[str, slice] = field(default_factory=dict)
    group_weights: Mapping[Any, float] = field(default_factory=dict)
    model: Vector | None = None
    residuals: Vector | None = None
    kept: Array | None = None
    """1 for the data that are not rejected, and 0 for the others."""
    weights: Array | None = None
    """Those of a robust loss."""
    deviances: tuple[Array, Array] | None = None
    """For counts, that of each datum, and what is expected of it."""
    residual_norm: float | None = None
    """What stands for the norm of the residuals in the noise, if the errors are not stated."""


class _Totals(NamedTuple):
    chi2: float
    chi2_by_group: dict[object, float]
    residual_norm: float
    rejected: int


def describe(state: FitState, answer: Answer) -> Outcome:
    """Make the fit for a state. Nothing is warned of here."""
    problem = state.problem
    context = problem.context
    space = problem.G.range
    residuals = problem.residuals(answer.x) if answer.residuals is None else answer.residuals
    kept = space.xp.ones_like(space.xp.abs(residuals)) if answer.kept is None else answer.kept
    totals = _totals(problem, answer, residuals, kept)

    status = answer.status
    damping = answer.damping
    causes = [answer.rule_failure, answer.convergence_failure or _CAUSES.get(status)]
    if interruption.obeyed():
        status = Status.STOPPED_BY_CALLBACK if interruption.by_callback() else Status.INTERRUPTED
        how = "Stopped by the callback" if interruption.by_callback() else "Interrupted"
        damping = f"{how} at damping {answer.damp or 0:.4g}."
        causes = []
    else:
        state.residual_norm = totals.residual_norm
        if answer.rule_failure and status is Status.CONVERGED:
            status = Status.NO_BEST_DAMPING

    summary = Summary(
        objective=answer.objective,
        damping=damping,
        used=space.size - totals.rejected,
        rejected=totals.rejected,
        origin_of_errors=answer.wording.origin_of_errors,
        remark=answer.wording.remark,
        has_deviance=answer.deviances is not None,
        rule_failure=causes[0] if causes else None,
    )
    context.watch(problem.G.local, "G")
    fit = Fit(
        model=context.export_model(problem.model_of(answer.x) if answer.model is None else answer.model),
        damp=answer.damp,
        rank=answer.rank,
        chi2=totals.chi2 if problem.weighting.is_stated else None,
        chi2_by_group=totals.chi2_by_group,
        residuals=context.export_data(residuals),
        corrections=_corrections(problem, answer.x),
        rejected=to_numpy(space.xp.nonzero(kept == 0)[0]).astype(np.intp) if totals.rejected else np.zeros(0, np.intp),
        weights=context.export_data(kept if answer.weights is None else kept * answer.weights, real=True),
        tradeoff=answer.tradeoff,
        converged=status is Status.CONVERGED,
        status=status,
        products=context.counter.products,
        method=answer.method,
        blocks=dict(answer.blocks),
        group_weights=dict(answer.group_weights),
        _summary=summary,
        _state=state,
        _ranks=context.ranks,
    )
    if context.ranks:
        state.noise()  # All ranks must work it out together, though only one may go on to print it.
    said = ". Also, ".join(cause for cause in causes if cause)
    return Outcome(fit, state, (Notice(said),) if said else ())


def _totals(problem: Problem, answer: Answer, residuals: Vector, kept: Array) -> _Totals:
    space = problem.G.range
    xp = space.xp
    weighting = problem.weighting
    if answer.deviances is None:
        squares = xp.abs(weighting.whiten(residuals / problem.data_scale)) ** 2
        unit = problem.data_scale / weighting.unit
        mean_square = 1.0
    else:
        squares, expected = answer.deviances
        unit = 1.0
        mean_square = space.sum(expected) * (1 / space.size)
    squares = xp.where(kept > 0, squares, xp.zeros_like(squares))  # That of a fill value may be infinite.
    # Stated errors are checked as they stand. Otherwise the weights of the rows say how the errors differ.
    rows = problem.used if weighting.is_stated else problem.row_weights
    weighted = squares if rows is None else space.reals(rows) ** 2 * squares
    chi2, weighted_sum, rejected, mean_square = space.numbers(
        *map(space.sum, (squares, weighted, 1 - kept)), mean_square
    )
    norm = unit * (weighted_sum / (mean_square or 1.0)) ** 0.5
    if answer.residual_norm is not None and not weighting.is_stated:
        norm = answer.residual_norm
    return _Totals(unit * unit * chi2, weighting.by_group(squares, unit * unit), norm, round(rejected))


def _corrections(problem: Problem, x: Vector) -> dict[str, CallerArray]:
    """The parameters of each block, in its own units."""
    found = {}
    for name, span in problem.correction_spans().items():
        scales = problem.G.domain.reals(problem.corrections[name].scales)
        found[name] = problem.context.export(problem.model_unit * scales * x[span])
    return found
