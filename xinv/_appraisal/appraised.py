"""A fit under appraisal: what is assumed about it, and which engine serves it."""

import math
from contextlib import ExitStack
from typing import Any, Self

import numpy as np

from xinv._core.checks import host_vector, whole_number
from xinv._core.protocols import Array
from xinv._core.result import warn_caller
from xinv._engines.choice import engine_for, exact_engine
from xinv._engines.engine import Engine, Exact
from xinv._inversion.fit import Fit, linear_of, origin_of_errors

_ERRORS = {
    "stated": "the errors are as stated",
    "assumed": "the errors, which were only assumed, are right",
    "scaled": "the errors are right once they are scaled to the residuals",
}


class AppraisedFit(ExitStack):
    """The context of all work on a fit. Blocks here hold all the unknowns, but callers never see the corrections."""

    def __init__(self, fit: Any) -> None:
        super().__init__()
        if not isinstance(fit, Fit):
            raise TypeError(f"fit must be the result of xinv.invert, not {type(fit).__name__}")
        if (linear := linear_of(fit)) is None:
            raise ValueError(
                "fit cannot be appraised: the formulas need a fit from invert, invert_truncated or a jumping "
                "invert_nonlinear, and one that still has its matrix, which a loaded or unpickled fit has not"
            )
        if linear.refusal:
            raise ValueError(f"fit cannot be appraised: {linear.refusal}")
        self.fit, self.linear, self.problem, self.space = fit, linear, linear.problem, linear.problem.A.domain
        if linear.doubtful:
            warn_caller(f"the linear formulas do not hold for this fit: {linear.assumes}", UserWarning)

    def __enter__(self) -> Self:
        self.enter_context(self.problem.context.working())
        return self

    @property
    def assumes(self) -> str:
        stated, grouped = self.problem.weighting.stated, self.problem.weighting.emphasis is not None
        parts = [
            "the damping is known" if self.linear.triplets is None else "the rank is known",
            _ERRORS[origin_of_errors(self.fit)]
            if stated
            else "the errors are all equal, and as large as the residuals suggest",
            "the weights of the groups correct their errors" * grouped,
            self.linear.assumes,
        ]
        return "; ".join(filter(None, parts))

    @property
    def error_unit(self) -> float:
        """From an engine's response to white noise, to the model's error in the caller's units."""
        unit = self.problem.model_unit / self.problem.data_unit
        if self.problem.weighting.stated:
            return unit
        if self.fit.noise is None or math.isnan(self.fit.noise):
            raise ValueError("fit has no sigma, and leaves no residuals from which to estimate it; invert with sigma")
        return unit * self.fit.noise * self.linear.noise_factor

    def rescaled(self, block: Any, power: int = 1) -> Any:
        """Its rows times a power of the slope of the fit's model in the problem's. Corrections stay as they are."""
        if not self.linear.exponential:
            return block
        slopes = np.pad(
            self.linear.exponential * self.fit.model, (0, len(block) - self.problem.size), constant_values=1
        )
        factors = slopes**power if isinstance(block, np.ndarray) else self.space.reals(slopes**power)
        return block * (factors if block.ndim == 1 else factors[:, None])

    def moved(self, changes: Array) -> Array:
        """The fit's model after each row of changes to the problem's."""
        changes = self.problem.context.export_model(changes)
        return (
            self.fit.model * np.exp(sign * changes) if (sign := self.linear.exponential) else self.fit.model + changes
        )

    def model_at(self, departure: Array) -> Array:
        """A model in the fit's terms, from each row of departures from the reference."""
        if self.linear.exponential:
            return self.moved(departure - self.space.reals(self.linear.solution))
        return self.problem.context.export_model(self.problem.reference + departure)

    def exact(self) -> Exact | None:
        return exact_engine(self.linear)

    def engine(self, vectors: int = 1) -> Engine:
        return engine_for(self.linear, vectors)

    def unit_vector(self, index: Any) -> Array:
        if whole_number(index, "index") >= self.problem.size:
            raise ValueError(f"index must be less than {self.problem.size}, the size of the model, not {index}")
        return self.space.array(np.eye(self.space.length, 1, -index))

    def departure(self, model: Any) -> Array:
        """A model less the reference, in the caller's units, as a column."""
        if self.linear.exponential:
            if ((values := host_vector(model, "model", self.problem.size)) <= 0).any():
                raise ValueError(f"model must be positive, but model[{np.argmax(values <= 0)}] is not")
            model = self.linear.solution + self.linear.exponential * np.log(values / self.fit.model)
        return self.problem.model_unit * self.problem.unknowns_of(model, "model")[:, None]

    def export(self, column: Array) -> Array:
        return self.problem.context.export_model(column[: self.problem.size, 0])
