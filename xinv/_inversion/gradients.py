"""The derivatives of a least-squares model in its data and its damping.

The model is ``R d`` plus a constant, with ``R = inv(H) G'W'W``. At the solution the prior's pull is ``G'W'W r``, so the
implicit rule makes a change of the damping act as one of the data by ``-2 r / damp``.
"""

from dataclasses import replace
from typing import Any

from xinv._core.images import flattened, shaped
from xinv._core.placement import backend_of
from xinv._core.protocols import Array, Maps
from xinv._core.tracking import bare, is_tracked
from xinv._engines.choice import engine_for
from xinv._engines.linear import Linear
from xinv._interop.graph import graph_for
from xinv._inversion.fit import Fit, linear_of
from xinv_portable.arrays import any_of


def with_derivatives(fit: Fit, d: Any, damp: Any) -> Fit:
    """The fit, with its model attached to whichever of the two is tracked."""
    linear, graph = linear_of(fit), graph_for([d, damp])
    assert linear is not None
    problem, context = linear.problem, linear.problem.context
    d, damp = graph.first_order(d, damp) if is_tracked(damp) else (d, damp)
    residuals = graph.array(flattened(fit.residuals, context.shapes.data), context.dtype)
    change = 0 * residuals
    if is_tracked(d):
        change = graph.xp.reshape(graph.array(d - bare(d), context.dtype), (-1,))
    if is_tracked(damp):
        change = (
            change - (2 / fit.damp if fit.damp else 0.0) * graph.array(damp - bare(damp), context.dtype) * residuals
        )
    response = graph.opaque(_response(linear), (problem.size, residuals.shape[0])).forward(change)
    return replace(fit, model=graph.array(fit.model, context.dtype) + shaped(response, context.shapes.model))


def _response(linear: Linear) -> Maps:
    """R and its adjoint. They give arrays of the kind that they get."""
    problem, context, weighting = linear.problem, linear.problem.context, linear.problem.weighting
    data, unknowns, unit = problem.A.range, problem.A.domain, problem.model_unit / problem.peak

    def forward(change: Array) -> Array:
        with context.working():
            model = unknowns.zeros()
            if any_of((values := data.array(change)) != 0):
                model = engine_for(linear).respond(problem.weighted(weighting.whiten(values))[:, None])[:, 0]
            return backend_of(change).asarray(unit * model[: problem.size], context.dtype)

    def adjoint(gradient: Array) -> Array:
        with context.working():
            forces = context.ops.vector(gradient, unknowns.length)[:, None]
            pull = problem.weighted(engine_for(linear).gain_adjoint(forces)[:, 0])
            pull = weighting.whiten(pull) if weighting.mixing is None else weighting.mixing.adjoint(pull)
            return backend_of(gradient).asarray(unit * pull, context.dtype)

    return Maps(forward, adjoint)
