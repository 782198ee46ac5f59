"""A solver under JAX's ``jit``, ``grad`` and ``vmap``: its operators' closures become arguments of a pure function."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from xinv._core.checks import working_dtype
from xinv._core.loop import Method
from xinv._core.options import Options
from xinv._core.protocols import Maps
from xinv._core.result import Result
from xinv._interop.graph import Graph
from xinv._interop.statuses import as_result
from xinv._operators.base import Operator
from xinv._operators.graph import MapsOperator, is_trusted, maps_in
from xinv._solvers import graph_loop
from xinv._solvers.implicit import Equation, accepted_statuses, is_among, with_derivatives
from xinv_portable.tracers import is_tracer


def run(graph: Graph, method: Method, equation: Equation, options: Options) -> Result:
    """The result has arrays in place of its numbers, and no history."""
    if options.callback is not None or options.progress:
        raise TypeError("callback and progress cannot follow a solve under jax.jit, grad or vmap")
    columns, dtype = equation.b.shape[1:], working_dtype(equation.b.dtype, "b")
    lift = partial(_lifted, graph, columns, dtype, method.least_squares)
    (rebuild_A, of_A), (rebuild_M, of_M) = lift(equation.A), lift(equation.M)
    vectors, of_damp = (equation.b, equation.x0), [equation.damp] * is_tracer(equation.damp)

    def rebuilt(vectors: Any, of_operator: Any) -> Equation:
        of_A, of_M, of_damp = of_operator
        return Equation(rebuild_A(of_A), vectors[0], vectors[1], rebuild_M(of_M), (*of_damp, equation.damp)[0])

    def attempt(equation: Equation, options: Options) -> tuple[Any, Any]:
        ending = graph_loop.solve(graph, method, equation, options, tests_adjoints=False)
        return ending.x, ending.codes

    @jax.custom_jvp
    def solve(*inputs: Any) -> graph_loop.Ending:
        return graph_loop.solve(graph, method, rebuilt(*inputs), options, tests_adjoints=True)

    def derivative(inputs: Any, tangents: Any) -> Any:
        ending, (leaves, form) = solve(*inputs), jax.tree.flatten(inputs)
        moved = {place: t for place, t in enumerate(jax.tree.leaves(tangents)) if _is_moved(t)}
        # Under a higher derivative the operator may move, even though it does not move under this one.
        of_operator = any(map(is_tracer, jax.tree.leaves(inputs[1]))) or any(
            map(_is_moved, jax.tree.leaves(tangents[1]))
        )

        (_, in_x0), (in_A, in_M, _) = tangents
        moves_null_space = any(map(_is_moved, jax.tree.leaves([in_x0, in_A, in_M])))

        def change_of(*, is_undamped: bool) -> Any:
            def solution(values: dict[int, Any]) -> Any:
                given = rebuilt(*jax.tree.unflatten(form, [values.get(at, leaf) for at, leaf in enumerate(leaves)]))
                given = given._replace(damp=0.0) if is_undamped else given
                return with_derivatives(
                    graph,
                    method,
                    attempt,
                    given,
                    options,
                    ending.x,
                    of_operator=of_operator,
                    moves_null_space=moves_null_space,
                )

            return jax.jvp(solution, ({place: leaves[place] for place in moved},), (moved,))[1]

        A, _, x0, M, damp = rebuilt(*inputs)
        if of_damp and A.shape[0] < A.shape[1] and not (x0 is None and M is None):
            # Without damping, x0 and M choose among the solutions of a wide system, so the rule is another one.
            change = graph.either(
                damp == 0, partial(change_of, is_undamped=True), partial(change_of, is_undamped=False)
            )
        else:
            change = change_of(is_undamped=False)
        # What is no solution has no derivative.
        is_solved = is_among(ending.codes, accepted_statuses(options))
        change = change * graph.xp.where(is_solved, 1, np.nan).astype(dtype)
        return ending, jax.tree.map(graph.xp.zeros_like, ending)._replace(x=change)

    solve.defjvp(derivative, symbolic_zeros=True)
    return as_result(*solve(vectors, (of_A, of_M, of_damp)))


def _is_moved(tangent: Any) -> bool:
    return not isinstance(tangent, jax.custom_derivatives.SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _lifted(
    graph: Graph, columns: tuple[int, ...], dtype: Any, has_adjoint: bool, operator: Operator | None
) -> tuple[Callable[[Any], Any], Any]:
    """The tracers that an operator depends on, and the function that makes it anew from others."""
    if operator is None:
        return lambda _: None, []
    maps, lengths = maps_in(graph, operator, dtype), operator.shape[::-1]
    traces = [
        jax.make_jaxpr(function)(jax.ShapeDtypeStruct((length, *columns), dtype))
        for function, length in list(zip(maps, lengths, strict=True))[: 1 + has_adjoint]
    ]

    def rebuild(tracers: Any) -> Operator:
        functions = [partial(_replayed, trace, given) for trace, given in zip(traces, tracers, strict=True)]
        adjoint = functions[1] if has_adjoint else partial(_transposed, functions[0])
        return MapsOperator(Maps(functions[0], adjoint), operator.shape, np.dtype(dtype), is_trusted(operator))

    return rebuild, [list(filter(is_tracer, trace.consts)) for trace in traces]


def _replayed(trace: Any, tracers: Any, x: Any) -> Any:
    given = iter(tracers)
    return jax.core.eval_jaxpr(trace.jaxpr, [next(given) if is_tracer(c) else c for c in trace.consts], x)[0]


def _transposed(function: Callable[[Any], Any], y: Any) -> Any:
    """The adjoint of a square operator, which need not have been given one."""
    return jax.linear_transpose(function, y)(y.conj())[0].conj()
