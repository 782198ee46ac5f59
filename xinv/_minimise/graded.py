"""Problems in which some data are vastly more accurate than the others.

The rounding errors of the heavy rows then exceed the whole gradient of the light ones, so no check of that gradient can
tell whether the light data are fitted. Such a problem is solved in stages. The first enlarges the least errors, until
its check sees every row. Each later stage gives back some of their accuracy, and starts from the last answer. It then
has to move the model by so little that the light data, which it cannot see, stay fitted.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from xinv._core.protocols import Array, Vector
from xinv._core.random import stream
from xinv._core.result import Status
from xinv._minimise.composed import ComposedPath, SolutionsOf
from xinv._minimise.newton import Newton
from xinv._minimise.path import Minimiser, Solution
from xinv._minimise.stacked import StackedSolver
from xinv._objective.hessian import Watch
from xinv._objective.objective import Objective
from xinv._objective.problem import Problem

_LIGHT = 1e-4  # Of the heaviest row. The check hides about eps over the square of this, of a light row's gradient.
_NEGLIGIBLE = 1e-14  # Of the heaviest row. A lighter one may be nothing but rounding errors.
_LEAST_SHARE_OF_LIGHT = 0.25  # With fewer light rows, the others can hardly leave anything for them to decide.
_ALIKE = 30.0  # The factor within which rows count as of one kind.
_STAGE = 100.0  # From one stage's cap on the rows to the next. A stage moves the model by about its reciprocal.
_PROBES = 4  # With these, hardly any row's size is wrong by as much as a stage.


class RowSizes(NamedTuple):
    """The rough length of each row of A, and that of a light row and of the heaviest."""

    sizes: Array
    light: float
    heaviest: float


def very_mixed_rows(problem: Problem) -> RowSizes | None:
    """The sizes of the rows, if many are far lighter than some. Mostly it takes one product to see that they are not.

    Rows that fade away by degrees, and not by their errors, are those of any ill-posed problem, and do not count.
    """
    space = problem.A.range
    generator = stream(problem.context.seed, "rows of A")
    if _light_rows(problem, space.xp.abs(problem.A.forward(problem.A.domain.random(generator, 1)))[:, 0]) is None:
        return None
    sizes = space.root_mean_square([problem.A.forward(problem.A.domain.random(generator, _PROBES))])
    light_rows = _light_rows(problem, sizes)
    if light_rows is None:
        return None
    is_light, count, heaviest = light_rows
    (median,) = space.numbers(space.median(sizes, is_light, count))
    is_lighter = is_light & (sizes <= median)
    lighter, alike = space.numbers(
        space.sum(is_lighter), space.sum(is_light & (sizes < _ALIKE * median) & (sizes > median / _ALIKE))
    )
    if alike < 0.75 * count and not _has_very_mixed_weights(problem):
        return None
    (lower_quartile,) = space.numbers(space.median(sizes, is_lighter, round(lighter)))
    return RowSizes(sizes, lower_quartile, heaviest)


def _light_rows(problem: Problem, sizes: Array) -> tuple[Array, int, float] | None:
    """Which rows are light, how many, and the size of the heaviest, unless they are too few to matter."""
    space = problem.A.range
    heaviest = space.max(sizes)
    counts = sizes > space.ops.to_array(_NEGLIGIBLE * heaviest)
    is_light = counts & (sizes < space.ops.to_array(_LIGHT * heaviest))
    light, all_rows, heaviest = space.numbers(space.sum(is_light), space.sum(counts), heaviest)
    return (is_light, round(light), heaviest) if light and light >= _LEAST_SHARE_OF_LIGHT * all_rows else None


def _has_very_mixed_weights(problem: Problem) -> bool:
    space = problem.A.range
    weights = problem.A.row_factors
    if weights is None:
        return False
    greatest, inverse_of_least = space.numbers(space.max(weights), space.max(space.quotient(1.0, weights)))
    return _LIGHT * greatest * inverse_of_least > 1


def capped(problem: Problem, rows: RowSizes, cap: float) -> Problem:
    """The problem with the errors enlarged so far that no row is longer than the cap."""
    return replace(problem, row_caps=cap / problem.A.range.clip(rows.sizes, low=cap))


class GradedPath(ComposedPath):
    """The damping path of a smooth objective with `very_mixed_rows`."""

    minimiser: "_Stages"

    def __init__(self, objective: Objective, rows: RowSizes, start: Vector | None, solutions_of: SolutionsOf) -> None:
        super().__init__(objective, _Stages(objective, rows, start, solutions_of), None)
        self.precision = self.minimiser.first.path.precision
        self.close_enough = self.minimiser.first.path.close_enough

    @property
    def scale(self) -> float:
        return self.minimiser.first.path.scale

    def residual_dof(self, damp: float) -> float | None:
        """That of the first stage, where the heavy data are already fitted as closely as they can be."""
        return self.minimiser.first.residual_dof(damp)


class _Stages:
    def __init__(self, objective: Objective, rows: RowSizes, start: Vector | None, solutions_of: SolutionsOf) -> None:
        count = max(math.ceil(math.log(rows.heaviest / rows.light, _STAGE)) - 1, 1)
        caps = (rows.light * _STAGE**stage for stage in range(1, count + 1))
        first, *later = [*(replace(objective, problem=capped(objective.problem, rows, cap)) for cap in caps), objective]
        self.first = solutions_of(first, start)
        self._later: list[Minimiser] = [
            StackedSolver(stage) if stage.is_quadratic else Newton(stage, starts_near=True) for stage in later
        ]

    def solve(self, damp: float, x: Vector | None, tolerance: float, watch: Watch) -> Solution:
        """The first stage keeps starts of its own. The answer has converged only if every stage has."""
        solution = first = self.first.solve(damp, tolerance)
        status = first.status
        for stage in self._later:
            solution = stage.solve(damp, solution.x, tolerance, watch)
            status = solution.status if status is Status.CONVERGED else status
        return solution._replace(status=status, method=first.method)
