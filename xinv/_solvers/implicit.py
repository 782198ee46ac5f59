"""The derivatives of a solution, from the equation that it meets. No step of the solve is recorded.

Each solution comes from the root z of some ``c - K z``. It therefore changes by ``inv(K)`` times the
change of that residual at a fixed z. The library differentiates the residual, and we supply the solve with K.
"""

import operator
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from xinv._core.checks import working_dtype
from xinv._core.loop import Method
from xinv._core.options import Options, default_rtol
from xinv._core.protocols import Maps
from xinv._core.result import STATUS_CODES, Status
from xinv._core.tracking import bare
from xinv._interop.graph import Graph
from xinv._operators.algebra import Identity
from xinv._operators.base import Operator
from xinv._operators.graph import maps_in
from xinv._operators.stacks import Stack
from xinv_portable.arrays import to_numpy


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


Attempt = Callable[[Equation, Options], tuple[Any, Any]]
"""Gives x without derivatives, and for each column its status as one of `STATUS_CODES`."""

_SIGNS_OF_SINGULARITY = Status.NOT_POSITIVE_DEFINITE, Status.SINGULAR, Status.BREAKDOWN, Status.STAGNATED
_IF_SINGULAR = "if A lacks rank, damp it or let the loss ignore its null space, and otherwise raise rtol"


class _Backward:
    """The solves for derivatives. If one fails, the library makes an error or NaN of it, and never a number."""

    def __init__(
        self, graph: Graph, method: Method, attempt: Attempt, options: Options, moves_null_space: bool
    ) -> None:
        self._graph = graph
        self._method = method
        self._attempt = attempt
        self._options = options
        self._moves_null_space = moves_null_space

    def solve(self, equation: Equation) -> Any:
        return self._verified(*self._attempt(equation, self._options))

    def fitting(self, u: Any, A: Operator, g: Any) -> Any:
        """A least-squares solution of ``A u = g``. It fails if the part of g that it misses would have mattered."""
        if not self._moves_null_space or self._options.fixed_count:
            return u
        xp, product = self._graph.xp, maps_in(self._graph, A, working_dtype(g.dtype, "the gradient")).forward
        misses = _peak(xp, g - bare(product(u))) > (self._options.rtol or 0) ** 0.5 * _peak(xp, g)
        return self._verified(u, xp.where(misses, STATUS_CODES[Status.SINGULAR], STATUS_CODES[Status.CONVERGED]))

    def solve_square(self, A: Operator, g: Any, M: Operator | None) -> Any:
        """Where A is singular, only the part of g in its range counts, since the solvers never leave that range.

        That part is the solution of ``A v = A g``. Under a preconditioner the solvers do leave the range.
        """
        x, codes = self._attempt(Equation(A, g, None, M), self._options)
        if M is not None or self._moves_null_space or self._options.fixed_count:
            return self._verified(x, codes)
        is_singular = self._graph.xp.any(is_among(codes, _SIGNS_OF_SINGULARITY))
        return self._graph.either(is_singular, lambda: self._within_range(A, g), lambda: self._verified(x, codes))

    def _within_range(self, A: Operator, g: Any) -> Any:
        graph, dtype = self._graph, working_dtype(g.dtype, "the gradient")
        xp, product, rounding = graph.xp, maps_in(graph, A, dtype).forward, 100 * float(np.finfo(dtype).eps)
        image, norm = bare(product(g)), _peak(xp, bare(product(graph.probe(tuple(g.shape), dtype, 0))))
        image = image * (_peak(xp, image) > rounding * norm * _peak(xp, g))
        # The second solve magnifies what the first leaves, so the first goes as far as rounding allows.
        part, codes = self._attempt(Equation(A, image), replace(self._options, rtol=rounding))
        return self.solve(Equation(A, self._verified(part, codes)))

    def _verified(self, x: Any, codes: Any) -> Any:
        accepted = accepted_statuses(self._options)

        def failure(known_codes: Any) -> str | None:
            statuses = [list(Status)[int(code)] for code in np.ravel(to_numpy(known_codes))]
            if (status := next((status for status in statuses if status not in accepted), None)) is None:
                return None
            advice = _IF_SINGULAR if status in _SIGNS_OF_SINGULARITY else status.explanation
            return f"the backward solve of {self._method.name} ended as {status}, so there is no gradient: {advice}"

        return self._graph.verified(x, is_among(codes, accepted), codes, failure)


def accepted_statuses(options: Options) -> tuple[Status, ...]:
    """Those of a solve that has done what was asked, and so has derivatives."""
    return (Status.CONVERGED, *((Status.MAX_ITERATIONS, Status.STAGNATED) if options.fixed_count else ()))


def is_among(codes: Any, statuses: Iterable[Status]) -> Any:
    """For each code, whether it is that of one of the statuses."""
    return reduce(operator.or_, (codes == STATUS_CODES[status] for status in statuses))


def with_derivatives(
    graph: Graph,
    method: Method,
    attempt: Attempt,
    equation: Equation,
    options: Options,
    x: Any,
    *,
    of_operator: bool,
    moves_null_space: bool,
) -> Any:
    """The solution ``x``, attached to what it depends on. Unless ``of_operator``, that is only b and x0.

    ``moves_null_space`` says whether a derivative in A, M or x0 is wanted. Where A is singular, those also change the
    part of x in its null space. This rule does not see that, so it then refuses a loss that depends on that part.
    """
    (A, b, x0, M, damp), dtype, x = equation, working_dtype(x.dtype, "x"), bare(x)
    rtol = options.rtol if options.rtol or options.fixed_count else default_rtol(dtype, method.least_squares)
    options, maps = replace(options, rtol=rtol, atol=0.0, callback=None, progress=False), maps_in(graph, A, dtype)
    backward = _Backward(graph, method, attempt, options, moves_null_space)
    if not method.least_squares:
        AH, MH = (A, M) if method.is_hermitian else (A.H, M and M.H)
        inverse = Maps(
            lambda g: backward.solve_square(A, g, M),
            lambda g: backward.solve_square(AH, g, MH),
        )
        return graph.root(lambda z: b - maps.forward(z), x, inverse)
    if A.shape[0] >= A.shape[1] or not (M is None or equation.is_undamped):
        normal = _Normal(graph, backward, A, M, bare(damp))
        return graph.root(
            lambda z: maps.adjoint(b - maps.forward(z)) - damp * damp * z, x, Maps(normal.inverse, normal.inverse)
        )

    # A wide solution is x0 + M (A M)' y. That also holds without damping, where M and x0 pick one of many.
    right = Maps(lambda v: v, lambda v: v) if M is None else maps_in(graph, M, dtype)
    normal = _Normal(graph, backward, (A if M is None else A @ M).H, None, bare(damp))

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

    def __init__(self, graph: Graph, backward: _Backward, C: Operator, M: Operator | None, damp: Any) -> None:
        self._graph, self._backward, self._C, self._M, self._damp = graph, backward, C, M, damp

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
        seen = pulled * ~((weight == least) & (gain(bare(right.forward(pulled))) <= 10 * least))
        stacked = Stack([C, weight * Identity(C.shape[1])], axis=0)
        start = None if guess is None else xp.concat([bare(product(guess)), weight * guess], axis=0)
        adjoint = (stacked if M is None else stacked @ M).H
        u = self._backward.fitting(self._backward.solve(Equation(adjoint, seen, start)), adjoint, pulled)
        return u[C.shape[0] :] / weight

    def refined(self, target: Any, misfit: Any, residual: Callable[[Any], Any]) -> Any:
        """The misfit over the squared damping is nearly y, which saves a solve, unless the damping is tiny."""
        xp, guess = self._graph.xp, misfit / self._damp / self._damp
        return self.inverse(target, xp.where(_peak(xp, bare(residual(guess))) < _peak(xp, target), guess, 0 * target))


def _peak(xp: Any, vectors: Any) -> Any:
    return xp.max(xp.abs(vectors), axis=0)
