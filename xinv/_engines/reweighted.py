"""A misfit near one solution, as weighted least squares."""

from dataclasses import replace

from xinv._core.protocols import Array, Vector
from xinv._minimise.continuation import last_threshold
from xinv._objective.objective import Objective
from xinv._objective.problem import Problem

_OUTLIER = 10.0  # Times the spread. A residual beyond it counts for no more than that in a rule's score.
_EXACTLY_FITTED = 100.0  # A spread within this many thresholds only shows that most data are fitted exactly.


class Reweighted:
    """Its ``problem`` has weights that give least squares the same gradient, or for counts the same information."""

    def __init__(self, objective: Objective, unknowns: Vector) -> None:
        self._objective = objective
        self._misfit = objective.misfit
        self.problem = objective.problem
        self.weights: Array | None = None
        """The weight of each datum in the caller's units, if the loss is one of the residuals alone."""
        self.spread = 0.0
        """The standard deviation that the median residual suggests."""
        self.residual_norm: float | None = None
        """Over the root of the degrees of freedom, the noise that gives error bars of the right size."""
        self.noise_factor = 1.0
        """From that noise to the standard deviation of the weighted data."""
        self._unknowns = unknowns
        self._winsorising: tuple[Array, float, float] | None = None
        """For a robust loss: its weights, its mean curvature, and the unit of both."""
        if objective.loss.is_quadratic:
            return
        self.residual = objective.problem.b - objective.problem.A.forward(unknowns)
        if objective.loss.information is None:
            self._reweigh()
        else:
            xp = self._misfit.space.xp
            self.problem = self.problem.reweighted(xp.sqrt(objective.loss.information(self._arguments)))

    def problem_for_rules(self) -> Problem:
        """The problem with less weight on outliers, whose weighted squares would otherwise grow with their size."""
        if not self._objective.loss.is_robust or self.spread <= _EXACTLY_FITTED * self._threshold:
            return self.problem
        space = self._misfit.space
        limit = _OUTLIER * self.spread
        return self.problem.reweighted(space.xp.sqrt(limit / space.clip(self._misfit.sizes(self.residual), low=limit)))

    def problem_for_evidence(self) -> Problem:
        """Least squares for Huber's pseudo-data: the prediction, plus the loss's slope over its mean curvature.

        It has the same gradient, and its residuals have just the variance that the model's error depends on. So no
        outlier passes for a sign of larger errors.
        """
        if self._winsorising is None:
            return self.problem
        weights, curvature, unit = self._winsorising
        problem = self._objective.problem
        predicted = problem.data_scale * problem.G.forward(self._unknowns)
        pseudo_data = predicted + weights / curvature * (problem.reference_residual - predicted)
        evenly = curvature**0.5 * problem.G.range.xp.ones_like(weights)
        return replace(problem, reference_residual=pseudo_data, tame=None).reweighted(evenly, unit**0.5)

    def deviances(self) -> tuple[Array, Array] | None:
        """For counts, the deviance of each datum without its group's weight, and what is expected of it."""
        loss = self._objective.loss
        return None if loss.expected is None else (loss.value(self._arguments), loss.expected(self._arguments))

    @property
    def _arguments(self) -> Array:
        return self._misfit.arguments(self._misfit.space.xp, self.residual)

    def _reweigh(self) -> None:
        """The covariance of an M-estimate is ``mean(slope^2) / mean(curvature)^2`` times that of least squares.

        That is Huber's (1981) formula, and the scales here put it into the noise.
        """
        problem = self.problem
        misfit = self._misfit
        loss = misfit.loss
        space = misfit.space
        (self.spread,) = space.numbers(misfit.robust_spread(self.residual))
        self._threshold = last_threshold(self._objective, self.spread, problem.context.rtol)
        unit = problem.data_unit ** (misfit.degree - 2)
        weighted_residual, weights = misfit.derivatives(self.residual, self._threshold)
        self.weights = unit * weights

        counted = sampled = problem.weighted(problem.weighted(space.xp.ones_like(weights)))
        threshold = self._threshold
        if loss.has_corner:  # Its weights have no limit, so the threshold is raised, and exact fits are left out.
            sampled = counted * space.reals(misfit.sizes(self.residual) > 2 * threshold)
            threshold = max(threshold, self.spread / 2)
            weights = misfit.derivatives(self.residual, threshold).weights
        curvatures = misfit.curvatures(self.residual, weights, threshold)
        mean_weight, curvature, slope_norm = space.numbers(
            space.ops.div(space.sum(counted * weights), space.sum(counted)),
            space.ops.div(space.sum(sampled * curvatures), space.sum(sampled)),
            space.norm(weighted_residual),
        )
        curvature = max(curvature, mean_weight / problem.census.used) or 1.0
        self._winsorising = self.weights / unit, curvature, unit
        self.residual_norm = problem.data_unit * slope_norm / curvature
        if not loss.has_corner:
            weight_at_zero = loss.factor_at_zero if loss.power_at_zero == 2 else mean_weight or 1.0
            self.residual_norm *= (mean_weight / weight_at_zero) ** 0.5
            self.noise_factor = weight_at_zero**0.5
        elif not problem.weighting.is_stated:
            weights = curvature / mean_weight * weights
            self.noise_factor = (unit * curvature) ** 0.5
        self.problem = problem.reweighted(space.xp.sqrt(weights), unit**0.5)
