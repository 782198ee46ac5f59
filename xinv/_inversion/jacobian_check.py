"""The test of a caller's Jacobian by differences. With a wrong one, the steps end at a model that is no minimum."""

import math

from xinv._core.protocols import Vector
from xinv._core.random import stream
from xinv._inversion.forward import Forward
from xinv._objective.objective import Objective
from xinv._objective.problem import Problem

_AGREEMENT = 1e-2  # A mistake in a formula is far larger than this, and the error of a difference far smaller.
_STEPS = 10.0, 1e3, 1e5, 0.1  # In units of the root of eps. The larger ones are for a forward with noise of its own.
_LONGEST_STEP = 0.05  # Of each parameter.
_CLEAR_OF_ROUNDING = 1e3  # In units of eps, and of the data. A smaller change tells nothing.
_DISPLACEMENT = 1e-3  # Of each parameter: enough to get away from a kink.


def check_jacobian(forward: Forward, objective: Objective, linearised: Problem, parameters: Vector) -> None:
    """Refuse a Jacobian that differences contradict, both at these parameters and beside them.

    ``linearised`` has the Jacobian there. A right one mostly takes two calls of the forward function to show.
    """
    if _mismatch(forward, objective, linearised, parameters) <= _AGREEMENT:
        return
    # At a kink, as where two rays tie, no Jacobian agrees with differences.
    beside = _moved(objective, parameters, _DISPLACEMENT, "beside a kink")
    mismatch = _mismatch(forward, objective, None, beside)
    if mismatch > _AGREEMENT:
        raise ValueError(
            f"jacobian is not the derivative of forward: along a random direction the two differ by {mismatch:.0%}; "
            "check the Jacobian, or if it is meant as an approximation, pass check_jacobian=False"
        )


def _mismatch(forward: Forward, objective: Objective, linearised: Problem | None, parameters: Vector) -> float:
    """The least relative difference at any step length, or 0 if none changes the data enough to tell."""
    problem = objective.problem
    space = problem.G.range
    eps = problem.context.eps

    def weighted_norm(data: Vector) -> float:
        return space.numbers(space.norm(problem.weighted_residual(data)))[0]

    here = forward.predict(problem, problem.transform.model_of(parameters))
    least_change = _CLEAR_OF_ROUNDING * eps * weighted_norm(here)
    if not math.isfinite(least_change):
        return 0.0
    linearised = linearised or forward.linearised(problem, parameters)
    mismatches = []
    for step in _STEPS:
        there = _moved(objective, parameters, min(step * eps**0.5, _LONGEST_STEP), "Jacobian")
        change = forward.predict(problem, problem.transform.model_of(there)) - here
        expected = linearised.predicted(space.ops.vector(there - parameters, linearised.G.shape[1]))
        size = max(weighted_norm(change), weighted_norm(expected))
        if least_change < size < math.inf:
            mismatches.append(weighted_norm(change - expected) / size)
            if mismatches[-1] <= _AGREEMENT:
                break
    return min(mismatches, default=0.0)


def _moved(objective: Objective, parameters: Vector, share: float, purpose: str) -> Vector:
    """The parameters, each changed at random by about this share, and kept within their bounds."""
    space = objective.problem.G.domain
    xp = space.xp
    sizes = xp.abs(parameters)
    # A parameter that is zero has no size of its own, and takes that of the largest.
    (largest,) = space.numbers(space.max(sizes))
    sizes = xp.where(sizes > 0, sizes, xp.full_like(sizes, largest or 1.0))
    moved = parameters + share * sizes * space.random(stream(0, purpose), 1, "uniform")[: objective.problem.size, 0]
    box = objective.bounds and objective.bounds.parameters
    return moved if box is None else box.project(xp, moved)
