"""The penalty of a prior with l1 terms."""

from typing import Any, NamedTuple

import scipy.sparse

from xinv._core.protocols import Array, Scalar, Vector
from xinv._core.space import Space
from xinv._objective.prior import BoundPrior, SparseTerm
from xinv._objective.problem import Problem
from xinv._objective.terms import Penalty, Roughness
from xinv._operators.binding import BoundOperator
from xinv._operators.convert import coerce
from xinv._operators.stacks import Stack
from xinv._operators.vetting import check_and_measure


class Norms(NamedTuple):
    """``factor`` times the sum of the lengths of groups. ``D`` has ``parts`` blocks, and a group has a row of each."""

    D: BoundOperator
    factor: float
    parts: int

    def lengths(self, image: Vector) -> Array:
        space = self.D.range
        groups = space.xp.reshape(space.ops.view(image), (self.parts, -1))
        room = space.xp.empty_like(groups[0, :], dtype=space.real_part(groups).dtype)
        return space.ops.entrywise(lambda xp, groups: [self.of_groups(xp, groups)], [groups], [room])[0]

    def of_groups(self, xp: Any, groups: Array) -> Array:
        """The lengths, from an array with a row for each part."""
        if self.parts == 1:
            return xp.sum(xp.abs(groups), axis=0)
        squares = xp.real(xp.conj(groups) * groups) if self.D.ops.dtype.kind == "c" else groups * groups
        return xp.sqrt(xp.sum(squares, axis=0))


class Sparsity(Penalty):
    """``damp (cells |x|_1 + norms) + damp^2 squares``. The iterate is x, followed by a minimiser's multipliers."""

    power, is_quadratic = 1, False

    def __init__(self, problem: Problem, prior: BoundPrior) -> None:
        space, size = problem.A.domain, problem.size
        self.squares = Roughness(problem, prior) if prior.has_squares else None
        self.cells = sum(term.factor for term in prior.sparse_terms if term.D is None)
        """The factor on the model's own magnitudes."""
        self.norms = [
            _bound(term, space, size) for term in prior.sparse_terms if term.D is not None and term.D.shape[0]
        ]
        rows = sum(term.D.shape[0] for term in self.norms) + (prior.L.shape[0] if self.squares else 0)
        super().__init__(problem, 2 * space.length + problem.A.range.length + rows, problem.model_unit)

    def magnitudes(self, x: Vector) -> Scalar:
        """The sum of the l1 terms."""
        own = self.cells * self.space.sum(self.space.xp.abs(x[: self.problem.size]))
        return sum((term.factor * term.D.range.sum(term.lengths(term.D.forward(x))) for term in self.norms), own)


def _bound(term: SparseTerm, space: Space, size: int) -> Norms:
    assert term.D is not None
    if term.D.dtype.kind == "c" and space.ops.dtype.kind != "c":
        raise TypeError("prior is complex, so d must be complex too")
    exponent, D = check_and_measure(term.D, space.ops, "the prior", adjoint=True)[0], term.D
    if extra := space.length - size:
        D = Stack([D, coerce(scipy.sparse.csr_array((D.shape[0], extra)), "zeros")], axis=1)
    return Norms(BoundOperator(D, Space(space.ops, D.shape[0]), exponent), term.factor * 2.0**exponent, term.parts)
