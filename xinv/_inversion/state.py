"""What a fit of an inversion with a prior keeps of its run: for its noise, its appraisal and other dampings."""

from functools import cached_property
from typing import Any

from xinv._core.protocols import Vector
from xinv._engines.linearised import Evidence, Linearised
from xinv._engines.reweighted import Reweighted
from xinv._inversion.arguments import Wording
from xinv._inversion.describe import Answer, describe
from xinv._inversion.fit import FitState, Outcome
from xinv._inversion.inversion import Inversion
from xinv._inversion.solving import Solved
from xinv._inversion.tradeoff import Tradeoff
from xinv._minimise import table
from xinv._minimise.methods import for_appraisal, solutions_of
from xinv._minimise.rules import EXACT, LINEAR_RULES, RULES
from xinv._minimise.solutions import Solutions
from xinv._objective.bounds import Box
from xinv._objective.objective import Objective
from xinv._objective.prior import BoundPrior
from xinv._operators.dense import diags
from xinv._operators.stacks import Stack
from xinv.priors import damping, roughness
from xinv_portable.arrays import to_numpy

_NO_HESSIAN = (
    "under an l1 prior or a proximal one, or with bounds on a model in a basis, the model is no linear function of the "
    "data, and has no Hessian at its corners; noise_std gives its scatter, unless the data are counts"
)
_NO_POSTERIOR = "maximum entropy states no Gaussian prior; noise_std gives its scatter, unless the data are counts"
_CREEPING = "a creeping invert_nonlinear penalises its steps, and has no prior on the model; use jumping"


class InversionState(FitState):
    """An inversion and its solution."""

    def __init__(self, inversion: Inversion, solved: Solved) -> None:
        super().__init__(solved.objective.problem)
        self._inversion = inversion
        self._solved = solved
        self._objective = solved.objective
        self._damp = solved.choice.damp
        self._is_linear = table.is_linear(self._objective, inversion.method)
        self._near = Reweighted(self._objective, solved.unknowns)

    def outcome(self) -> Outcome:
        """The fit, and what is wrong with it."""
        inversion = self._inversion
        solved = self._solved
        for operator in self._objective.prior.operators:
            self.problem.context.watch(operator, "the prior's matrix")
        model, residuals = self._model_and_residuals()
        answer = Answer(
            x=solved.unknowns,
            status=solved.solution.status,
            method=solved.solution.method,
            objective=self._objective_in_words(),
            damping=self._damping_in_words(),
            wording=self._wording,
            rule_failure=solved.choice.failure,
            convergence_failure=solved.convergence_failure,
            damp=self._damp,
            tradeoff=Tradeoff(solved.solutions, self._rules_for_curve(), self._damp, is_linear=self._is_linear),
            blocks=self._objective.prior.blocks,
            group_weights=inversion.group_weights,
            model=model,
            residuals=residuals,
            kept=inversion.kept,
            weights=self._near.weights,
            deviances=self._near.deviances(),
            residual_norm=self._near.residual_norm,
        )
        return describe(self, answer)

    def moved(self, damp: Any) -> Outcome:
        with self.problem.context.working():
            damp = self._inversion.checked_damp(damp)
            return InversionState(self._inversion, self._inversion.solve_again(damp, self._solved)).outcome()

    def _residual_dof(self) -> float | None:
        if not self._objective.is_smooth:
            return self._solved.solutions.residual_dof(self._damp)
        solutions, damp = self._least_squares
        return solutions.residual_dof(damp)

    def _linearised(self) -> Linearised:
        objective = self._objective
        unknowns = self._solved.unknowns
        gauss_newton = self._inversion.gauss_newton
        if gauss_newton is not None and gauss_newton.reference is None:
            return Linearised(self.problem, unknowns, refusal=_CREEPING)
        if not objective.is_smooth or objective.prior.entropy_spans:
            return Linearised(
                self.problem,
                unknowns,
                damp=self._damp,
                refusal=_NO_POSTERIOR if objective.is_smooth else _NO_HESSIAN,
                own_objective=None if objective.loss.is_deviance else objective,
                iterate=self._solved.solution.x,
                origin_of_errors=self._wording.origin_of_errors,
            )

        loss = objective.loss
        assumes = [] if gauss_newton is None else ["the problem is linear near the model, about which it is linearised"]
        if self._near.weights is not None:
            assumes.append(f"the final weights of the {loss.name} are taken as fixed, as if they were the errors")
        on_bounds = self._count_on_bounds()
        if objective.box is not None:
            assumes.append(f"only the posterior heeds the bounds, and {on_bounds} parameters lie on one")
        refusal = ""
        if loss.is_deviance:
            assumes.append("each count is normal, with its prediction as its variance")
            if on_bounds:
                refusal = (
                    f"{on_bounds} parameters lie on a bound, where the errors of a fit to counts are far from normal"
                )
        solutions, damp = self._least_squares
        return Linearised(
            solutions.problem,
            unknowns,
            solutions,
            damp,
            assumes=tuple(assumes),
            is_doubtful=loss.has_corner,
            model_bounds=objective.bounds and objective.bounds.model,
            error_factor=self._error_factor,
            evidence=self._evidence(),
            refusal=refusal,
            noise_factor=self._near.noise_factor,
            leeway=objective.box and Box(objective.box.lower - unknowns, objective.box.upper - unknowns),
            origin_of_errors=self._wording.origin_of_errors,
        )

    def _evidence(self) -> Evidence | None:
        objective = self._objective
        choice = self._solved.choice
        if not isinstance(self._solved.asked, str):
            return None
        solutions = self._solved.solutions
        if not self._is_linear:
            solutions = solutions_of(objective.as_least_squares(self._near.problem_for_evidence()))
        return Evidence(solutions, choice if choice.likely else None)

    @property
    def _error_factor(self) -> float:
        return self._solved.choice.noise if self.problem.weighting.is_stated else 1.0

    @property
    def _wording(self) -> Wording:
        wording = self._inversion.wording
        if self._error_factor == 1:
            return wording
        remark = (
            f"The residuals show that the errors are too small, so the errors were scaled by {self._error_factor:.3g}."
        )
        return wording._replace(origin_of_errors="scaled", remark=f"{wording.remark} {remark}".strip())

    @cached_property
    def _least_squares(self) -> tuple[Solutions, float]:
        """The solutions of the quadratic objective that is like the real one near its model, and its damping."""
        objective = self._objective
        if self._is_linear and not objective.prior.has_fixed_part:
            return self._solved.solutions, self._damp
        objective, damp = objective.at(self._damp)
        prior = self._hessian_of_entropy(objective) if objective.prior.entropy_spans else objective.prior
        return for_appraisal(Objective(self._near.problem, prior)), damp

    def _hessian_of_entropy(self, objective: Objective) -> BoundPrior:
        """The quadratic prior that has the same Hessian at the model."""
        prior = objective.prior
        parameters = self.problem.model_unit * to_numpy(self._solved.unknowns).astype(float)
        weights = 0 * parameters
        for span in prior.entropy_spans:
            weights[span] = parameters[span] ** -0.5
        local = roughness(Stack([diags(weights), prior.L.local], axis=0)) if prior.has_squares else damping(weights)
        return BoundPrior(local, self.problem.context, prior.space)

    def _count_on_bounds(self) -> int:
        box = self._objective.box
        if box is None:
            return 0
        space = self.problem.A.domain
        x = self._solved.unknowns
        # A nonlinear fit's x comes back from its parameters, and so meets a bound only to within rounding.
        margin = 0.0 if self._solved.point_reached is None else 100 * space.eps * space.xp.abs(x)
        return round(space.numbers(space.sum((x <= box.lower + margin) | (x >= box.upper - margin)))[0])

    def _model_and_residuals(self) -> tuple[Vector, Vector | None]:
        """The residuals are None if they follow from the unknowns."""
        if self._solved.point_reached is None:
            return self._objective.model_of(self._objective.parameters_of(self._solved.unknowns)), None
        unknowns, predicted = self._solved.point_reached
        data = self._inversion.objective.problem.reference_residual
        return self._objective.model_of(unknowns[: self.problem.size]), data - predicted

    def _rules_for_curve(self) -> tuple[str, ...]:
        if not self._objective.prior.is_scaled:
            return ()
        return ("chi2", *LINEAR_RULES) if self._is_linear else ("chi2",)

    def _objective_in_words(self) -> str:
        objective = self._objective
        gauss_newton = self._inversion.gauss_newton
        words = f"{objective.loss.name} with {objective.prior.description}{self.problem.transform.description}"
        if objective.bounds is not None:
            words += ", within bounds"
        if gauss_newton is not None:
            strategy = "creeping" if gauss_newton.reference is None else "jumping"
            words = f"{self._solved.steps} Gauss-Newton steps ({strategy}) of {words}"
        subject = self._inversion.wording.subject
        return f"{subject}, by {words}" if subject else words

    def _damping_in_words(self) -> str:
        asked = self._solved.asked
        if not self._objective.prior.is_scaled:
            return "The prior needs no damping."
        if not isinstance(asked, str):
            return f"Damping {self._damp:.4g}, as given."
        if asked == EXACT:
            return "The data are taken as exact."
        if self._solved.choice.failure:
            return f"Damping {self._damp:.4g}, since {RULES[asked]} had no answer."
        return f"Damping {self._damp:.4g}, chosen by {RULES[asked]}."
