"""From an objective and the table's choice, to the path or the race that solves it."""

from functools import partial

from xinv._core.protocols import Vector
from xinv._minimise import table
from xinv._minimise.continuation import is_rough
from xinv._minimise.fixed import FixedPriorPath
from xinv._minimise.graded import GradedPath, very_mixed_rows
from xinv._minimise.newton import Newton
from xinv._minimise.path import WarmStartedPath
from xinv._minimise.primal_dual import PrimalDual
from xinv._minimise.primal_dual_path import PrimalDualPath
from xinv._minimise.proximal_gradient import ProximalGradient
from xinv._minimise.quasi_newton import QuasiNewton
from xinv._minimise.race import Race
from xinv._minimise.solutions import Solutions
from xinv._objective.objective import Objective

_ROUGH_PRECISION = 1e-3  # Of the damping, where the solves themselves are no more accurate.


def solutions_of(objective: Objective, start: Vector | None = None, method: str = "auto") -> Solutions:
    """The solutions of an objective. ``start`` is a guess at the unknowns, or the iterate of an earlier solution."""
    name = table.chosen_method(objective, method)
    of_another = partial(solutions_of, method=method)
    if objective.prior.has_fixed_part:
        unknowns = None if start is None else start[: objective.problem.A.domain.length]
        return Solutions(objective, FixedPriorPath(objective, unknowns, of_another))
    objective = table.formulated(objective, name)
    if name in ("proximal_gradient", "primal_dual"):
        kind = ProximalGradient if name == "proximal_gradient" else PrimalDual
        return Solutions(objective, PrimalDualPath(objective, start, kind))
    rows = very_mixed_rows(objective.problem)
    if rows is not None:
        return Solutions(objective, GradedPath(objective, rows, start, partial(_of_smooth, name=name)))
    return _of_smooth(objective, start, name)


def for_appraisal(objective: Objective) -> Solutions:
    """The solutions of a quadratic objective, where only their trace is wanted."""
    return Race(table.formulated(objective, "race"), None, "race")


def _of_smooth(objective: Objective, start: Vector | None, name: str) -> Solutions:
    if name not in ("newton", "quasi_newton"):
        return Race(objective, start, name)
    minimiser = Newton(objective) if name == "newton" else QuasiNewton(objective)
    path = WarmStartedPath(objective, minimiser, objective.penalty.first_iterate(start))
    if is_rough(objective):
        path.precision = _ROUGH_PRECISION
    path.close_enough = max(path.precision, objective.problem.context.rtol)
    return Solutions(objective, path)
