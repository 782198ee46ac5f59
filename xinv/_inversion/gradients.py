"""The derivatives of a least-squares model in its data and its damping.

The model is ``R d`` plus a constant, with ``R = inv(H) G'W'W``. At the solution the prior's gradient is ``G'W'W r``, so
the implicit rule makes a change of the damping act as one of the data by ``-2 r / damp``.
"""

from dataclasses import replace
from typing import Any

from xinv._core.images import flattened, shaped
from xinv._core.placement import backend_of
from xinv._core.protocols import Array, Maps
from xinv._core.tracking import bare, is_tracked
from xinv._engines.choice import engine_for
from xinv._engines.linearised import Linearised
from xinv._interop.graph import graph_for
from xinv._inversion.fit import Fit
from xinv_portable.arrays import any_of


def with_derivatives(fit: Fit, d: Any, damp: Any) -> Fit:
    """The fit, with its model attached to whichever of the two is tracked."""
    linearised = fit.linearised()
    assert linearised is not None
    context = linearised.problem.context
    graph = graph_for([d, damp])
    if is_tracked(damp):
        d, damp = graph.first_order(d, damp)
    residuals = graph.array(flattened(fit.residuals, context.shapes.data), context.dtype)
    # Each change below has the value zero, and only carries a derivative.
    change = 0 * residuals
    if is_tracked(d):
        change = graph.xp.reshape(graph.array(d - bare(d), context.dtype), (-1,))
    if is_tracked(damp):
        rate = 2 / fit.damp if fit.damp else 0.0
        change = change - rate * graph.array(damp - bare(damp), context.dtype) * residuals
    response = graph.opaque(_gain(linearised), (linearised.problem.size, residuals.shape[0])).forward(change)
    return replace(fit, model=graph.array(fit.model, context.dtype) + shaped(response, context.shapes.model))


def _gain(linearised: Linearised) -> Maps:
    """R and its adjoint. They give arrays of the kind that they get."""
    problem = linearised.problem
    context = problem.context
    unit = problem.model_unit / problem.data_scale

    def forward(change: Array) -> Array:
        with context.working():
            data = problem.A.range.array(change)
            x = problem.A.domain.zeros()
            if any_of(data != 0):
                x = engine_for(linearised).solve(problem.weighted(problem.weighting.whiten(data))[:, None])[:, 0]
            return backend_of(change).asarray(unit * x[: problem.size], context.dtype)

    def adjoint(gradient: Array) -> Array:
        with context.working():
            combination = context.ops.vector(gradient, problem.A.domain.length)[:, None]
            weighted = problem.weighted(engine_for(linearised).gain_adjoint(combination)[:, 0])
            return backend_of(gradient).asarray(unit * problem.weighting.whiten_adjoint(weighted), context.dtype)

    return Maps(forward, adjoint)
