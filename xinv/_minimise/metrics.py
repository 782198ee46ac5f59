"""The metric of a primal-dual step: a matrix M above ``sum(dual_step K'K)`` whose inverse is at hand.

It must be renewed whenever a dual step changes. A term's `squared_length` of a move is ``<move, N move>``, for the N
above its ``K'K`` that stands for that in M.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from xinv._core.protocols import Array, Scalar, Vector
from xinv._core.random import stream
from xinv._minimise.symbols import Symbol
from xinv._minimise.terms import Term
from xinv._objective.hessian import jacobi_scaling
from xinv_portable.arrays import assign

_POWER_STEPS = 10
_MARGIN = 1.15  # So few steps of the power method may fall short of the norm by nearly this factor.
_SHIFT = 1e-11  # On a unit diagonal. It keeps the sum regular where no term sees a direction.


class DiagonalMetric:
    """Each ``K'K`` gives way to a multiple of its diagonal, which the power method finds."""

    def __init__(self, terms: list[Term]) -> None:
        self._space = terms[0].K.domain
        self._diagonals = {term: self._diagonal_above(term) for term in terms}

    def renew(self) -> None:
        xp = self._space.xp
        diagonal = sum(term.dual_step * own for term, own in self._diagonals.items())
        self.steps = 1 / xp.where(diagonal > 0, diagonal, xp.ones_like(diagonal))

    def squared_length(self, term: Term, move: Vector) -> Scalar:
        return self._space.dot(move, self._diagonals[term] * move)

    def _diagonal_above(self, term: Term) -> Array:
        space = self._space
        roots = space.xp.sqrt(jacobi_scaling(space, term.column_norms**2, is_damped=True))
        largest = _largest_eigenvalue(term, lambda v: roots * v)
        return space.ops.to_array(largest) * space.reals(term.column_norms > 0) / (roots * roots)


def _largest_eigenvalue(term: Term, root: Callable[[Vector], Vector]) -> Scalar:
    """A bound on that of ``S K'K S``, given the product with a symmetric S."""
    space = term.K.domain
    ops = space.ops
    # The leading vector is smooth for most data, and rough for most priors.
    v = 1 + space.random(stream(0, "metric"), 1)[:, 0]
    for _ in range(_POWER_STEPS):
        unit = v * ops.to_array(ops.div(1.0, space.norm(v)))
        v = root(term.K.adjoint(term.K.forward(root(unit))))
    return _MARGIN * space.norm(v)


class FourierMetric:
    """Each ``K'K`` gives way to a filter. Where those are exact, a step is one of the alternating direction method."""

    def __init__(self, symbols: dict[Term, Symbol]) -> None:
        first, symbol = next(iter(symbols.items()))
        self._space = space = first.K.domain
        self._filtered = symbol.waves.filter(space.ops)
        self._gains = {term: self._gains_above(term, symbol) for term, symbol in symbols.items()}
        self.inverse_times = space.ops.function(lambda x: self._filtered(self._inverse, x), space.length)

    def renew(self) -> None:
        total: Any = sum(term.dual_step * gains for term, gains in self._gains.items())
        self._inverse = 1 / (total + _SHIFT * self._space.ops.to_array(self._space.max(total)))

    def squared_length(self, term: Term, move: Vector) -> Scalar:
        return abs(self._space.dot(move, self._filtered(self._gains[term], move)))

    def _gains_above(self, term: Term, symbol: Symbol) -> Array:
        gains = self._space.reals(symbol.gains)
        if symbol.is_bound:
            return gains
        root = self._space.quotient(1.0, self._space.xp.sqrt(gains))
        return self._space.ops.to_array(_largest_eigenvalue(term, partial(self._filtered, root))) * gains


class DenseMetric:
    """The sum itself. A step is then one of the alternating direction method, which no conditioning slows."""

    def __init__(self, terms: list[Term]) -> None:
        self._terms = terms
        self._space = terms[0].K.domain
        self._identity = self._space.array(np.eye(self._space.length))
        self._inverse: Array = self._space.xp.zeros_like(self._identity)

    def renew(self) -> None:
        space = self._space
        xp = space.xp
        total = sum(term.dual_step * term.gram for term in self._terms)
        diagonal = space.real_part(xp.linalg.diagonal(total))
        scales = xp.where(diagonal > 0, diagonal, xp.ones_like(diagonal)) ** -0.5
        shifted = scales[:, None] * total * scales + max(_SHIFT, 100 * space.eps) * self._identity
        inverse = scales[:, None] * xp.linalg.inv(shifted) * scales
        # A traced step has the address of the first inverse, so later ones go to the same place.
        self._inverse = assign(self._inverse, slice(None), inverse)
        self.inverse_times = space.ops.dense(self._inverse, transpose=False, conjugate=False)

    def squared_length(self, term: Term, move: Vector) -> Scalar:
        return abs(self._space.dot(move, term.gram @ move))


Metric = DiagonalMetric | FourierMetric | DenseMetric
