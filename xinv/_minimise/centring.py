"""Takes a large constant out of a model whose prior does not see it, as total variation does not.

The primal-dual method sets its steps and judges its answer by the size of the model, so an offset would mislead both.
"""

from dataclasses import replace
from typing import NamedTuple

from xinv._core.protocols import Scalar, Vector
from xinv._objective.objective import Objective

_WORTHWHILE = 300.0  # The data must shrink by this factor. With a smaller offset, the steps adapt soon enough.


class Centred(NamedTuple):
    """An objective with the same minimiser, whose unknowns are ``(x - centre) / ratio``."""

    objective: Objective
    centre: Vector
    ratio: float


def centred(objective: Objective) -> Centred | None:
    """The objective about the constant that fits best, if that changes no term and explains nearly all of the data."""
    problem = objective.problem
    prior = objective.prior
    space = problem.A.domain
    if any(term.span is not None for term in prior.terms):
        return None
    ones = space.ops.vector(0 * problem.reference + 1, space.length)
    operators = [term.K for term in prior.terms] + ([prior.L] if prior.has_squares else [])
    seen: Scalar = sum(K.range.max(K.range.xp.abs(K.forward(ones))) for K in operators)
    level, before, after = _best_level(objective, problem.A.forward(ones))
    seen, level, before, after = space.numbers(seen, level, before, after)
    if seen > 10 * space.eps or _WORTHWHILE * after >= before:
        return None
    centre = level * ones
    moved = replace(problem, reference=problem.parameters_of(centre), reference_residual=problem.residuals(centre))
    moved = moved.scaled()
    ratio = moved.data_scale / problem.data_scale
    return Centred(
        replace(objective, problem=moved, spread=objective.spread and objective.spread / ratio), centre, ratio
    )


def _best_level(objective: Objective, image: Vector) -> tuple[Scalar, Scalar, Scalar]:
    """The multiple of an image that is nearest to the data, and the typical size of those without and with it."""
    space = objective.problem.A.range
    b = objective.problem.b
    if not objective.loss.is_robust or space.ops.dtype.kind == "c":
        level = space.ops.div(space.dot(image, b), space.dot(image, image))
        return level, space.norm(b), space.norm(b - space.ops.to_array(level) * image)
    level = space.signed_median(space.quotient(b, image), None, space.size)
    before, after = (
        space.median(space.xp.abs(r), None, space.size) for r in (b, b - space.ops.to_array(level) * image)
    )
    return level, before, after
