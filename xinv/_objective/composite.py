"""The penalty of a prior with proximal terms, such as total variation."""

from collections.abc import Sequence

from xinv._core.protocols import Scalar, Vector
from xinv._objective.penalties import Penalty, RoughnessPenalty
from xinv._objective.prior import BoundPrior, BoundTerm
from xinv._objective.problem import Problem


class CompositePenalty(Penalty):
    """``sum(factor f(K x))`` over the `terms`, beside `squares` that have a weight of their own.

    The iterate is x, followed by a minimiser's multipliers for the data, the terms, the squares and the unknowns.
    """

    power = 1
    is_smooth = False

    def __init__(self, problem: Problem, prior: BoundPrior, terms: Sequence[BoundTerm]) -> None:
        self.squares = RoughnessPenalty(problem, prior) if prior.has_squares else None
        in_our_units = [_in_units(term, problem.model_unit) for term in terms]
        self.cell_terms = [term for term in in_our_units if _acts_on_each_unknown(term)]
        """The l1 norms of the unknowns themselves."""
        self.terms = [term for term in in_our_units if not _acts_on_each_unknown(term)]
        rows = problem.A.range.length + sum(term.K.shape[0] for term in self.terms)
        if self.squares:
            rows += prior.L.shape[0]
        super().__init__(problem, prior, 2 * problem.A.domain.length + rows, problem.model_unit)

    def value(self, unknowns: Vector) -> Scalar:
        """The sum of the terms, without the squares."""
        total: Scalar = 0.0
        for term in (*self.cell_terms, *self.terms):
            total = total + term.factor * term.function.value(term.K.range, term.K.forward(unknowns))
        return total


def _in_units(term: BoundTerm, model_unit: float) -> BoundTerm:
    scale = 2.0**term.K.exponent
    return term._replace(function=term.function.in_units(scale * model_unit), factor=scale * term.factor)


def _acts_on_each_unknown(term: BoundTerm) -> bool:
    return term.span is not None and term.function.is_norm
