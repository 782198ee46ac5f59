"""The derivatives of a solution, from the equation that it meets. No step of the solve is recorded.

Each solution comes from the root z of some ``c - K z``. It therefore changes by ``inv(K)`` times the
change of that residual at a fixed z. The library differentiates the residual, and we supply the solve with K.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xinv._core.checks import working_dtype
from xinv._core.loop import Method
from xinv._core.options import Options, default_rtol
from xinv._core.protocols import Maps
from xinv._core.result import Status, warn_caller
from xinv._core.tracking import bare
from xinv._interop.graph import Graph
from xinv._operators.algebra import Identity
from xinv._operators.base import Operator
from xinv._operators.graph import maps_in
from xinv._operators.stacks import Stack


class Equation(NamedTuple):
    """A solver's arguments. The vectors belong to the graph's library, and are in the working dtype."""

    A: Operator
    b: Any
    x0: Any = None
    M: Operator | None = None
    damp: Any = 0.0

    @property
    def is_undamped(self) -> bool:
        """For certain: a damping with derivatives counts as positive."""
        return isinstance(self.damp, float) and not self.damp


Solve = Callable[[Equation, Options], Any]
"""Gives x without derivatives, and warns that a gradient is wrong if that has not converged."""


def warn_of_backward(method: Method, options: Options, statuses: Iterable[Status]) -> None:
    """Say so, if the solve for a derivative has failed."""
    expected = {Status.CONVERGED} | ({Status.MAX_ITERATIONS, Status.STAGNATED} if options.fixed_count else set())
    if failure := next((status for status in statuses if status not in expected), None):
        warn_caller(
            f"the backward solve of {method.name} did not converge, so its gradient is inexact. "
            f"It ended as {failure}: {failure.explanation}"
        )


def with_derivatives(
    graph: Graph, method: Method, solve: Solve, equation: Equation, options: Options, x: Any, *, of_operator: bool
) -> Any:
    """The solution ``x``, attached to what it depends on. Unless ``of_operator``, that is only b and x0."""
    (A, b, x0, M, damp), dtype, x = equation, working_dtype(x.dtype, "x"), bare(x)
    rtol = options.rtol if options.rtol or options.fixed_count else default_rtol(dtype, method.least_squares)
    options, maps = replace(options, rtol=rtol, atol=0.0, callback=None, progress=False), maps_in(graph, A, dtype)
    if not method.least_squares:
        AH, MH = (A, M) if method.is_hermitian else (A.H, M and M.H)
        inverse = Maps(
            lambda g: solve(Equation(A, g, None, M), options), lambda g: solve(Equation(AH, g, None, MH), options)
        )
        return graph.root(lambda z: b - maps.forward(z), x, inverse)
    if A.shape[0] >= A.shape[1] or not (M is None or equation.is_undamped):
        normal = _Normal(graph, solve, options, A, M, bare(damp))
        return graph.root(
            lambda z: maps.adjoint(b - maps.forward(z)) - damp * damp * z, x, Maps(normal.inverse, normal.inverse)
        )

    # A wide solution is x0 + M (A M)' y. That also holds without damping, where M and x0 pick one of many.
    right = Maps(lambda v: v, lambda v: v) if M is None else maps_in(graph, M, dtype)
    normal = _Normal(graph, solve, options, (A if M is None else A @ M).H, None, bare(damp))

    def solution(y: Any) -> Any:
        step = right.forward(right.adjoint(maps.adjoint(y)))
        return x0 + step if x0 is not None and equation.is_undamped else step

    def residual(y: Any) -> Any:
        return b - maps.forward(solution(y)) - damp * damp * y

    y = graph.xp.zeros_like(bare(b))
    if of_operator:  # In b the solution is linear, and any y will do.
        target = bare(residual(y))
        y = (
            normal.inverse(target)
            if equation.is_undamped
            else normal.refined(target, bare(b - maps.forward(x)), residual)
        )
    found = solution(graph.root(residual, y, Maps(normal.inverse, normal.inverse)))
    return x + (found - bare(found))


class _Normal:
    """Solves with ``K = C'C + damp^2``, as accurately as least squares allows, and also where C lacks rank.

    The shortest u with ``[C; damp]' u = g`` is ``[C; damp] inv(K) g``, so its tail gives the answer. Every iterate has
    that form to rounding level, entry by entry. So where there is no damping, one too small to matter serves as well.
    """

    def __init__(
        self, graph: Graph, solve: Solve, options: Options, C: Operator, M: Operator | None, damp: Any
    ) -> None:
        self._graph, self._solve, self._options, self._C, self._M, self._damp = graph, solve, options, C, M, damp

    def inverse(self, g: Any, guess: Any = None) -> Any:
        graph, C, M, dtype = self._graph, self._C, self._M, working_dtype(g.dtype, "the gradient")
        xp, eps, product = graph.xp, float(np.finfo(dtype).eps), maps_in(graph, C, dtype).forward
        right = Maps(lambda v: v, lambda v: v) if M is None else maps_in(graph, M, dtype)

        def gain(v: Any) -> Any:
            return bare(_peak(xp, product(v)) / _peak(xp, v))

        probe = bare(right.forward(graph.probe(tuple(g.shape), dtype, 0)))
        least = eps * xp.max(xp.nan_to_num(gain(probe))) + float(np.finfo(dtype).tiny) ** 0.5
        weight, pulled = xp.where(least < self._damp, self._damp + 0 * least, least), bare(right.adjoint(g))
        # What lies wholly in the null space has no effect, but would be divided by the tiny weight.
        pulled = pulled * ~((weight == least) & (gain(bare(right.forward(pulled))) <= 10 * least))
        stacked = Stack([C, weight * Identity(C.shape[1])], axis=0)
        start = None if guess is None else xp.concat([bare(product(guess)), weight * guess], axis=0)
        u = self._solve(Equation((stacked if M is None else stacked @ M).H, pulled, start), self._options)
        return u[C.shape[0] :] / weight

    def refined(self, target: Any, misfit: Any, residual: Callable[[Any], Any]) -> Any:
        """The misfit over the squared damping is nearly y, which saves a solve, unless the damping is tiny."""
        xp, guess = self._graph.xp, misfit / self._damp / self._damp
        return self.inverse(target, xp.where(_peak(xp, bare(residual(guess))) < _peak(xp, target), guess, 0 * target))


def _peak(xp: Any, vectors: Any) -> Any:
    return xp.max(xp.abs(vectors), axis=0)
