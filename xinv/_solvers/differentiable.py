"""The way in for the solvers that give derivatives, and that run under JAX's transformations."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import array_api_compat as compat
import numpy as np

from xinv._core.checks import as_array, real_number, working_dtype
from xinv._core.images import flattened, shaped
from xinv._core.loop import Method
from xinv._core.options import Options
from xinv._core.protocols import Dtype
from xinv._core.ranks import ranks_holding
from xinv._core.result import STATUS_CODES, Result, Status, statuses_of
from xinv._core.tracking import TracedError, accounted, bare, is_tracked, noticing_closures
from xinv._interop.graph import Graph, graph_for
from xinv._operators.base import Operator
from xinv._operators.convert import coerce_tracked
from xinv._operators.graph import refuse_changes_before_backward, tracked_inputs
from xinv._solvers import setup
from xinv._solvers.implicit import Equation, accepted_statuses, with_derivatives
from xinv_portable.tracers import is_staging


class Chooser(NamedTuple):
    """For a call that picks its own method: what runs in place of `setup.run`, and its ``M`` within JAX's graph."""

    run: Callable[..., Result]
    preconditioner: Callable[[Graph, Dtype], Operator | None]


def run(
    method: Method,
    A: Any,
    b: Any,
    x0: Any,
    M: Any,
    damp: Any,
    device: Any,
    options: Options,
    chooser: Chooser | None = None,
) -> Result:
    """As `setup.run`, with x attached to whatever is tracked."""
    A, M = coerce_tracked(A, "A"), None if M is None else coerce_tracked(setup.as_preconditioner(M), "M")
    tracked = [*filter(is_tracked, (b, damp, x0)), *tracked_inputs(A), *tracked_inputs(M)]
    plain = setup.run if chooser is None else chooser.run
    if ranks_holding(A):
        return plain(method, A, b, x0, M, damp, device, options)
    if not tracked and not (compat.is_jax_array(b) and is_staging()):
        try:
            with noticing_closures():
                return plain(method, A, b, x0, M, damp, device, options)
        except TracedError:  # One of the caller's functions has a tracer in its closure.
            pass
    graph, (b, shapes) = graph_for(tracked), A.image_shapes().take(as_array(b, "b", tracked=True))
    equation = _checked(graph, method, A, b, flattened(x0, shapes.model), M, damp)
    if graph.is_eager:
        result = _recorded(graph, method, equation, device, options, plain)
    else:
        from xinv._solvers import transformed

        if chooser is not None:
            equation = equation._replace(M=chooser.preconditioner(graph, working_dtype(equation.b.dtype, "b")))
        result = transformed.run(graph, method, equation, options)
    return replace(result, x=shaped(result.x, shapes.model))


def _checked(graph: Graph, method: Method, A: Operator, b: Any, x0: Any, M: Operator | None, damp: Any) -> Equation:
    x0 = None if x0 is None else as_array(x0, "x0", tracked=True)
    setup.check_shapes(method, A, b, x0, M)
    given = {"A": A, "b": b, "x0": x0, "M": M}
    dtype = np.result_type(*(working_dtype(part.dtype, name) for name, part in given.items() if part is not None))
    if not is_tracked(damp):
        damp = real_number(damp, "damp")
    elif damp.ndim or working_dtype(damp.dtype, "damp").kind == "c":
        raise TypeError(f"damp must be a real number, not an array of {damp.dtype} with shape {tuple(damp.shape)}")
    else:
        damp = graph.array(damp, np.finfo(dtype).dtype)
    return Equation(A, graph.array(b, dtype), None if x0 is None else graph.array(x0, dtype), M, damp)


def _recorded(
    graph: Graph, method: Method, equation: Equation, device: Any, options: Options, solver: Callable[..., Result]
) -> Result:
    """PyTorch's arrays have values, so both solves are the usual ones."""

    def plain(equation: Equation, options: Options) -> Result:
        with accounted():
            return solver(method, *equation, device, options)

    def attempt(equation: Equation, options: Options) -> tuple[Any, Any]:
        # Loss scaling looks for NaN, and would not expect an error.
        if not graph.xp.all(graph.xp.isfinite(equation.b)):
            x = equation.b.new_full((equation.A.shape[1], *equation.b.shape[1:]), np.nan)
            return x, graph.xp.asarray(STATUS_CODES[Status.CONVERGED])
        result = plain(equation, replace(options, quiet=True))
        return result.x, graph.xp.asarray([STATUS_CODES[status] for status in statuses_of(result)])

    result, (A, b, x0, M, damp) = plain(equation, options), equation
    if 0 in b.shape or 0 in A.shape:
        return result
    if is_tracked(damp):  # At zero its square has no slope. Elsewhere a copy is safe from changes in place.
        equation = equation._replace(damp=damp.clone()) if bare(damp) else equation._replace(damp=0.0, b=b + 0 * damp)
    moves_null_space = bool(tracked_inputs(A) or tracked_inputs(M) or is_tracked(x0))
    # A factor of a singular matrix leaves its range, as a preconditioner does.
    moves_null_space |= solver is not setup.run and not method.least_squares
    of_operator = bool(tracked_inputs(A) or tracked_inputs(M) or is_tracked(damp) or A.is_matrix_free)
    x = with_derivatives(
        graph, method, attempt, equation, options, result.x, of_operator=of_operator, moves_null_space=moves_null_space
    )
    failures = [status for status in statuses_of(result) if status not in accepted_statuses(options)]

    def refuse_failure(_: Any) -> None:
        raise RuntimeError(f"{method.name} ended as {failures[0]}, so its x is no solution, and has no gradient")

    if failures and x.requires_grad:
        x.register_hook(refuse_failure)
    for name, operator in (("A", A), ("M", M)):
        if operator is not None:
            refuse_changes_before_backward(x, operator, name)
    return replace(result, x=x)
