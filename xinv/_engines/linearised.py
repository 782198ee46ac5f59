"""The least-squares problem that a fit solves, or one that is like it near the fit's model."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from xinv._core.protocols import Array, HostArray, Vector
from xinv._minimise.gram_path import GramPath
from xinv._minimise.race import Race
from xinv._minimise.rules import Choice
from xinv._minimise.solutions import Solutions
from xinv._objective.bounds import Box
from xinv._objective.objective import Objective
from xinv._objective.problem import Problem


class View(NamedTuple):
    """What a fit presents as its model, and so what its appraisal is of."""

    is_reciprocal: bool = False
    """Whether that is one over the model, as velocity is of slowness."""
    has_corrections: bool = False
    """Whether the corrections follow the model."""


class Evidence:
    """What the data say of the prior's strength, for a fit whose damping a rule chose. It is found on first use."""

    def __init__(self, solutions: Solutions, known: Choice | None) -> None:
        self.solutions = solutions
        """Those of the quadratic objective that stands for the fit's, with any fixed prior as it is."""
        self._known = known

    @cached_property
    def choice(self) -> Choice:
        return self._known or self.solutions.choose("evidence")


@dataclass(frozen=True)
class Linearised:
    """What a fit leaves behind for its appraisal."""

    problem: Problem
    unknowns: Vector
    """The fit's own x."""
    solutions: Solutions | None = None
    """Those of the quadratic objective. A truncated SVD has none."""
    damp: float = 0.0
    assumes: tuple[str, ...] = ()
    is_doubtful: bool = False
    """Whether an assumption is far enough from the truth to deserve a warning."""
    refusal: str = ""
    """Why no linear formula holds, even roughly."""
    noise_factor: float = 1.0
    """From the fit's ``noise`` to the standard deviation of the weighted data."""
    error_factor: float = 1.0
    """By which the evidence has scaled stated errors."""
    evidence: Evidence | None = None
    """None if the caller gave the damping, which then states the prior."""
    own_objective: Objective | None = None
    iterate: Vector | None = None
    """For a fit that no linear formula suits, what it minimised and where that ended, so that it can be repeated."""
    leeway: Box | None = None
    """Under bounds, the least and the greatest change of x that they allow."""
    model_bounds: Box | None = None
    triplets: tuple[Array, HostArray, Array] | None = None
    """For truncation: ``U``, ``s`` and ``Vh`` as far as they were computed, of which the fit kept ``rank``."""
    rank: int = 0
    origin_of_errors: str = "stated"
    view: View = View()  # noqa: RUF009
    cache: dict[Any, Any] = field(default_factory=dict)
    """The engines and the diagonals. All the views of a fit share it."""

    @property
    def objective(self) -> Objective:
        """The quadratic objective, for a fit that is not a truncated SVD."""
        assert self.solutions is not None
        return self.solutions.objective

    @property
    def gram(self) -> GramPath | None:
        """The route by a Gram matrix, if the fit took it."""
        return self.solutions.gram if isinstance(self.solutions, Race) else None

    def residual_dof(self) -> float:
        """``N - trace R``."""
        dof = self.solutions.residual_dof(self.damp) if self.solutions else self.problem.A.shape[0] - self.rank
        assert dof is not None
        return dof
