"""The least-squares problem that a fit solves, or one that is like it near the fit's model."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from xinv._core.protocols import Array, HostArray, Vector
from xinv._minimise.newton import least_knee
from xinv._minimise.routes import Routes
from xinv._objective.objective import Objective
from xinv._objective.problem import Problem

_LEAST_COUNT = 1e-6


@dataclass
class Linear:
    """What a fit leaves behind for its appraisal."""

    problem: Problem
    routes: Routes | None = None
    damp: float = 0.0
    assumes: str = ""
    doubtful: bool = False
    """Whether the assumption is far enough from the truth to deserve a warning."""
    noise_factor: float = 1.0
    """From the fit's ``noise`` to the standard deviation of the weighted data."""
    triplets: tuple[Array, HostArray, Array] | None = None
    """For truncation: ``U``, ``s`` and ``Vh`` as far as they were computed, of which the fit kept ``rank``."""
    rank: int = 0
    refusal: str = ""
    """Why no linear formula holds, even roughly."""
    exponential: int = 0
    """If not 0, the fit's model is proportional to the exponential of this times the problem's, which is `solution`."""
    solution: Any = None
    leeway: tuple[Array, Array] | None = None
    """Under bounds, the least and the greatest change of the problem's model that they allow."""
    cache: dict[Any, Any] = field(default_factory=dict)

    @property
    def objective(self) -> Objective:
        """Truncation has none."""
        assert self.routes is not None
        return self.routes.objective

    def freedom(self) -> float:
        """``N - trace R``."""
        return self.routes.freedom(self.damp) if self.routes else self.problem.A.shape[0] - self.rank


class Reweighted:
    """A robust or bounded objective near one solution, as weighted least squares without bounds."""

    def __init__(self, objective: Objective, x: Vector) -> None:
        self._objective, problem, misfit = objective, objective.problem, objective.misfit
        self.weights, self.noise_factor, self._x, self._linear = None, 1.0, objective.penalty.unknowns(x), problem
        self.residual_norm: float | None = None
        space, xp = problem.A.range, problem.A.range.xp
        if counts := objective.counts:  # Fisher's information: each count's variance is its prediction.
            predicted = space.clip(counts.predicted(problem.b - problem.A.forward(self._x)), low=_LEAST_COUNT)
            self._linear = problem.reweighted(xp.sqrt(counts.variances / predicted))
        if misfit.p == 2:
            return
        sizes = objective.sizes(residual := problem.b - problem.A.forward(self._x))
        (self.spread,) = space.numbers(objective.robust_spread(sizes))
        least, unit = least_knee(objective, self.spread, problem.context.rtol), problem.data_unit ** (misfit.degree - 2)
        weights = misfit.weights(xp, sizes, least)
        self.weights, pull = unit * weights, space.norm(weights * residual)
        # The weights of an lp misfit have no limit, so for them the knee is raised, and data fitted exactly left out.
        knee = least if misfit.huber else max(least, self.spread / 2)
        weights, counted = misfit.weights(xp, sizes, knee), problem.weighted(problem.weighted(xp.ones_like(sizes)))
        curvatures = xp.where(sizes <= knee, weights, (misfit.p - 1) * weights)
        sampled = counted * space.reals((sizes > 2 * least) | bool(misfit.huber))
        means = (
            space.ops.div(space.sum(share * values), space.sum(share))
            for share, values in ((counted, weights), (sampled, curvatures))
        )
        mean_weight, curvature, pull = space.numbers(*means, pull)
        curvature = max(curvature, mean_weight / problem.census[0])
        # The covariance of an M-estimate is mean(pull^2) / mean(curvature)^2 times that of least squares (Huber, 1981).
        self.residual_norm = problem.data_unit * pull / curvature * (mean_weight**0.5 if misfit.huber else 1.0)
        """Over the root of the freedom, the noise that gives error bars of the right size."""
        if not misfit.huber and not problem.weighting.stated:
            weights, self.noise_factor = curvature / mean_weight * weights, (unit * curvature) ** 0.5
        self._linear = problem.reweighted(xp.sqrt(weights), unit**0.5)

    @cached_property
    def routes(self) -> Routes:
        return Routes(Objective.under(self._linear, self._objective.quadratic.prior))

    def linear(self, damp: float) -> Linear:
        misfit, box, space, assumes, active = self._objective.misfit, self._objective.box, self._linear.A.domain, [], 0
        if misfit.p < 2:
            assumes.append(f"the final weights of the {misfit} are taken as fixed, as if they were the errors")
        if box is not None:
            active = round(space.numbers(space.sum((self._x <= box.lower) | (self._x >= box.upper)))[0])
            assumes.append(f"the bounds are ignored, and {active} parameters lie on one")
        refusal = ""
        if misfit.counts is not None:
            assumes.append("each count is normal, with its prediction as its variance")
            if active:
                refusal = f"{active} parameters lie on a bound, where the errors of a fit to counts are far from normal"
        unit, size = self._linear.model_unit, self._linear.size
        leeway = box and (unit * (box.lower - self._x)[:size], unit * (box.upper - self._x)[:size])
        doubtful = active > 0 or misfit.degree < 2
        return Linear(
            self._linear,
            self.routes,
            damp,
            "; ".join(assumes),
            doubtful,
            self.noise_factor,
            refusal=refusal,
            leeway=leeway,
        )
