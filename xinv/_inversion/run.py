"""The one inner call behind every ``invert`` function that has a prior. It returns data, and warns of nothing."""

from contextlib import nullcontext
from typing import Any

from xinv._core.checks import real_number
from xinv._core.ranks import ranks_holding
from xinv._core.tracking import untracked
from xinv._inversion.arguments import Arguments
from xinv._inversion.counts import errors_for
from xinv._inversion.fit import Outcome
from xinv._inversion.forward import Forward
from xinv._inversion.group_errors import solve_with_group_errors
from xinv._inversion.inversion import Inversion
from xinv._inversion.rejection import solve_rejecting
from xinv._inversion.setup import checked_inversion
from xinv._inversion.state import InversionState
from xinv._objective.problem import Problem


def run(name: str, forward: Forward, d: Any, arguments: Arguments) -> Outcome:
    """Check the arguments, solve, and describe the solution. ``name`` is for the progress bar."""
    ranks = ranks_holding(forward.operator)
    with ranks.together() if ranks else nullcontext():
        errors = errors_for(d, arguments)
        problem = Problem.checked(
            forward.operator, d, errors, arguments.controls, arguments.corrections, arguments.reference
        )
        with problem.context.running(name, arguments.progress, arguments.callback):
            inversion = checked_inversion(forward, problem, arguments)
            damp = inversion.checked_damp(arguments.damp)
            if arguments.folds is not None and damp != "holdout":
                raise ValueError(f"folds is for damp='holdout', not {damp!r}; leave one of them out")
            if not _is_differentiable(inversion, damp, arguments):
                for argument, value in arguments.tracked.items():
                    untracked(value, argument)
            if problem.weighting.estimates_groups:
                inversion, solved = solve_with_group_errors(inversion, damp)
            elif arguments.reject is not None:
                inversion, solved = solve_rejecting(inversion, damp, real_number(arguments.reject, "reject", least=1))
            else:
                solved = inversion.solve(damp)
            return InversionState(inversion, solved).outcome()


def _is_differentiable(inversion: Inversion, damp: float | str, arguments: Arguments) -> bool:
    """Whether the model is a linear function of the data, of the form that `gradients` knows."""
    objective = inversion.objective
    is_plain = arguments.transform is None and arguments.reject is None and not objective.prior.has_fixed_part
    is_plain = is_plain and not objective.problem.weighting.estimates_groups
    return is_plain and objective.is_quadratic and not isinstance(damp, str) and not objective.problem.context.ranks
