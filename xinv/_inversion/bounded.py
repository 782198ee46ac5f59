"""Least squares within bounds, by gradient projection and LSQR on the free variables (after Moré and Toraldo, 1991)."""

import numpy as np

from xinv._core import interruption
from xinv._core.protocols import HostArray
from xinv._inversion.problem import Problem, length
from xinv._operators.base import Operator
from xinv._operators.dense import diags

Bounds = tuple[HostArray, HostArray]

_MOST_ROUNDS = 500
_HALVINGS = 30
_INNER_GAIN = 0.05


def solve_within(
    problem: Problem, K: Operator, b: HostArray, bounds: Bounds, x: HostArray, rtol: float
) -> tuple[HostArray, bool]:
    """Minimise ``|K x - b|``. Converged means the solvers' rule, on the part of the gradient that the bounds allow."""
    lower, upper = bounds
    unit = length(b) or 1.0
    b, lower, upper, x, norm = b / unit, lower / unit, upper / unit, np.clip(x, lower, upper) / unit, 0.0

    def descend(x: HostArray, r: HostArray, step: HostArray) -> tuple[HostArray, HostArray]:
        """Along the step bent back into the box. The gain is computed from the change, which keeps its digits."""
        for halving in range(_HALVINGS):
            trial = np.clip(x + step / 2**halving, lower, upper)
            change = problem.apply(K, trial - x)
            if change @ change <= 1.999 * (change @ r):
                return trial, r - change
        return x, r

    for _ in range(min(problem.maxiter, _MOST_ROUNDS)):
        r = b - problem.apply(K, x)
        downhill = problem.apply(K.H, r)
        downhill[((x <= lower) & (downhill < 0)) | ((x >= upper) & (downhill > 0))] = 0
        slope, image = length(downhill), length(problem.apply(K, downhill))
        norm = max(norm, image / slope if slope else 0.0)
        if slope <= norm * (rtol * length(r) + 10 * problem.eps * (norm * length(x) + 1)):
            return np.clip(unit * x, *bounds), True
        if interruption.due():
            break
        x, r = descend(x, r, (slope / image) ** 2 * downhill)
        free = diags(((x > lower) & (x < upper)).astype(float))
        aim = max(_INNER_GAIN * slope / (norm * length(r) + slope), rtol / 2)
        x, _ = descend(x, r, problem.lsqr(K @ free, r, aim).x)
    return np.clip(unit * x, *bounds), False
