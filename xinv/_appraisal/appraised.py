"""A fit under appraisal: what is assumed about it, and which engine serves it."""

import math
from contextlib import ExitStack
from typing import Any, Self

from xinv._appraisal.model_map import ModelMap
from xinv._core.result import warn_caller
from xinv._engines.choice import engine_for
from xinv._engines.engine import Engine
from xinv._inversion.fit import Fit

_ERRORS = {
    "stated": "the errors are as stated",
    "assumed": "the errors, which were only assumed, are right",
    "scaled": "the errors are right once they are scaled to the residuals",
}


class AppraisedFit(ExitStack):
    """The context of all work on a fit."""

    def __init__(self, fit: Any, *, may_refit: bool = False) -> None:
        """``may_refit`` is for a question that can do without the linear formulas."""
        super().__init__()
        if not isinstance(fit, Fit):
            raise TypeError(f"fit must be the result of xinv.invert, not {type(fit).__name__}")
        linearised = fit.linearised()
        if linearised is None:
            raise ValueError(
                "fit cannot be appraised: the formulas need a fit from invert, invert_truncated or a jumping "
                "invert_nonlinear, and one that still has its matrix, which a loaded or unpickled fit has not"
            )
        if linearised.refusal and not (may_refit and linearised.own_objective):
            raise ValueError(f"fit cannot be appraised: {linearised.refusal}")
        self.fit = fit
        self.linearised = linearised
        self.problem = linearised.problem
        self.space = self.problem.A.domain
        self.map = ModelMap(linearised)

    @classmethod
    def announced(cls, fit: Any, *, may_refit: bool = False) -> Self:
        """For a public function, which warns of any `doubt`."""
        appraised = cls(fit, may_refit=may_refit)
        if appraised.doubt:
            warn_caller(appraised.doubt, UserWarning)
        return appraised

    def __enter__(self) -> Self:
        self.enter_context(self.problem.context.working())
        return self

    @property
    def doubt(self) -> str | None:
        """Why the formulas may mislead, if they may."""
        if not self.linearised.is_doubtful:
            return None
        return f"the linear formulas do not hold for this fit: {'; '.join(self.linearised.assumes)}"

    @property
    def assumes(self) -> str:
        """What must hold for the formulas to mean what they say."""
        known = "the damping is known" if self.linearised.triplets is None else "the rank is known"
        return self._assumes(known, self.linearised.origin_of_errors)

    def _assumes(self, on_prior: str, origin_of_errors: str) -> str:
        weighting = self.problem.weighting
        parts = [on_prior]
        if self.linearised.triplets is not None:
            parts.append("the truth has no part along the vectors that were dropped")
        if weighting.is_stated:
            parts.append(_ERRORS[origin_of_errors])
        else:
            parts.append("the errors are all equal, and as large as the residuals suggest")
        if weighting.group_factors is not None:
            parts.append("the weights of the groups correct their errors")
        return "; ".join([*parts, *self.linearised.assumes])

    @property
    def posterior_assumes(self) -> str:
        """The same for the posterior, which has the prior's strength from the evidence if a rule chose the damping."""
        evidence = self.linearised.evidence
        if evidence is None:
            return self.assumes
        origin = self.linearised.origin_of_errors
        return self._assumes(
            "the truth is as rough as the evidence suggests", "scaled" if evidence.choice.noise > 1 else origin
        )

    @property
    def error_unit(self) -> float:
        """From an engine's response to white noise, to the error of the unknowns in the caller's units."""
        unit = self.problem.model_unit / self.problem.data_unit
        if self.problem.weighting.is_stated:
            return unit * self.linearised.error_factor
        if self.fit.noise is None or math.isnan(self.fit.noise):
            raise ValueError("fit has no sigma, and leaves no residuals from which to estimate it; invert with sigma")
        return unit * self.fit.noise * self.linearised.noise_factor

    def engine(self, vectors: int = 1) -> Engine:
        return engine_for(self.linearised, vectors)
