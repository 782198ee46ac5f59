"""Maximum entropy."""

from copy import copy
from typing import Any

import numpy as np

from xinv._core.protocols import HostArray
from xinv._core.ranks import collective
from xinv._inversion.data import host_vector
from xinv._inversion.docs import inversion_docstring
from xinv._inversion.fit import Fit, fit_on_path, make_fit
from xinv._inversion.krylov_path import path_of
from xinv._inversion.path import Point, Solves
from xinv._inversion.problem import Problem, length
from xinv._operators.dense import diags
from xinv.priors import damping

_MOST_STEPS = 300
_HALVINGS = 30
_LEAST = 1e-100  # Of the largest cell, so that no cell underflows and stays at zero.


class _Newton:
    """Minimises ``|A m - b|^2 + 2 damp^2 sum(m ln(m / c q) - m + c q)``.

    With ``ln c = sum(p ln(m / q))``, renewed at every step, that is stationary where the entropy of ``p = m / sum(m)``
    is greatest for its misfit.
    """

    def __init__(self, problem: Problem, shares: HostArray) -> None:
        self._problem, self._shares = problem, shares
        image = problem.apply(problem.A, shares)
        self.start = shares * (length(problem.b) / length(image) if image.any() and problem.b.any() else 1.0)
        self.scale = (length(problem.b) or 1.0) / self.start.sum() ** 0.5

    def measure(self, m: HostArray) -> Point:
        p = m / m.sum()
        return Point(length(self._problem.residual(m)), float(p @ np.log(p / self._shares)))

    def solve(self, damp: float, m: HostArray) -> tuple[HostArray, bool]:
        problem = self._problem
        r = problem.residual(m)
        for _ in range(min(problem.maxiter, _MOST_STEPS)):
            logs, roots = np.log(m / self._shares), np.sqrt(m)
            logs -= m @ logs / m.sum()
            # In y = step / roots + roots logs, Newton's step is a damped least-squares problem.
            K, target = problem.A @ diags(roots), r + problem.apply(problem.A, m * logs)
            result = problem.lsqr(K, target, max(problem.rtol / 1e4, problem.eps), x0=roots * logs, damp=damp)
            relative = result.x / roots - logs
            for halving in range(_HALVINGS):
                part = relative / 2**halving
                growth = np.maximum(np.where(part < 0, part, np.log1p(np.abs(part))), np.log(_LEAST * m.max() / m))
                move = m * np.expm1(growth)
                change = problem.apply(problem.A, move)
                if change @ (change - 2 * r) + 2 * damp**2 * (move @ (logs - 1) + (m + move) @ growth) <= 0:
                    break
            m, r = m * np.exp(growth), r - change
            if length(m * np.clip(relative, -1, None)) <= 100 * max(problem.rtol, problem.eps) * length(m):
                return m, result.converged
        return m, False


@collective
@inversion_docstring
def invert_entropy(
    G: Any,
    d: Any,
    *,
    sigma: Any = None,
    default: Any = 1.0,
    rtol: float | None = None,
    maxiter: int | None = None,
    seed: int = 0,
    device: str | None = None,
    progress: bool = False,
) -> Fit:
    """Find the positive model of greatest entropy ``-sum(p ln(p / q))``, for ``p = m / sum(m)``, that fits the data.

    It fits them to a chi-square of N or, without `sigma`, to about 10 `rtol`.

    Parameters
    ----------
    {system}
    {sigma}
    default : float or array of shape (n,), default 1
        The shape q of the model where the data say nothing. It is positive, and its scale does not matter.
    {running}

    {returns}

    Examples
    --------
    >>> import xinv
    >>> xinv.invert_entropy([[1, 1, 0], [0, 0, 1]], [4, 1]).model.round(4)
    array([2., 2., 1.])
    """
    problem = Problem(G, d, sigma=sigma, reference=None, rtol=rtol, maxiter=maxiter, seed=seed, device=device)
    shares = host_vector(default, "default", problem.size, allow_number=True)
    if "c" in (problem.dtype.kind, shares.dtype.kind) or (shares <= 0).any():
        raise ValueError("maximum entropy needs real G and d, and a positive default")

    def freedom(damp: float, m: HostArray) -> float:
        linearised = copy(problem)
        linearised.prior = damping(m**-0.5)
        return path_of(linearised, m).freedom(damp)

    with problem.tally.showing("invert_entropy", progress):
        newton = _Newton(problem, shares / shares.sum())
        path = Solves(problem, newton.solve, newton.measure, lambda: newton.scale, newton.start)
        if problem.weighting.stated:
            return fit_on_path(path, "chi2", "maximum entropy", freedom, ("chi2",))
        target, damp = 10 * max(problem.rtol, problem.eps) * length(problem.b), path.scale
        while path.point(damp).misfit > target and damp > path.depth * path.scale and not path.starved:
            damp /= path.stride
        trouble = (
            "no positive model was found that fits the data exactly; give sigma"
            if path.point(damp).misfit > target
            else None
        )
        summary = "maximum entropy", "The data are taken as exact."
        return make_fit(problem, *path.solve(damp), summary, None, trouble=trouble, damp=damp)
