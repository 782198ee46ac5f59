"""The arguments of an inversion, as the caller gave them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from xinv._objective.context import DEFAULT_MEMORY, Controls
from xinv._objective.data import Errors
from xinv._objective.losses import USUAL_KNEE


class Wording(NamedTuple):
    """What a fit's summary is to say beyond the objective."""

    subject: str = ""
    """What is being fitted, if the function knows that."""
    origin_of_errors: str = "stated"
    """Whether the errors were "stated", "assumed" or "scaled"."""
    remark: str = ""
    """A sentence on how they were, unless they were stated."""


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """The keywords of `xinv.invert` and `xinv.invert_nonlinear`, which describe them."""

    sigma: Any = None
    prior: Any = None
    reference: Any = None
    damp: Any = None
    misfit: Any = "l2"
    bounds: Any = None
    transform: Any = None
    huber: Any = USUAL_KNEE
    background: Any = 0.0
    reject: Any = None
    data_covariance: Any = None
    groups: Any = None
    group_weights: Any = None
    folds: Any = None
    corrections: Any = None
    x0: Any = None
    method: Any = "auto"
    memory: Any = DEFAULT_MEMORY
    rtol: Any = None
    maxiter: Any = None
    seed: Any = 0
    device: Any = None
    progress: bool = False
    callback: Any = None
    strategy: Any = "jumping"
    max_steps: Any = 50
    check_jacobian: bool = False

    wording: Wording = Wording()  # noqa: RUF009
    tracked: Mapping[str, Any] = field(default_factory=dict)
    """The arguments that need a gradient, by name. A fit that can give none refuses them."""

    @property
    def controls(self) -> Controls:
        return Controls(self.rtol, self.maxiter, self.seed, self.device, self.memory)

    @property
    def errors(self) -> Errors:
        return Errors(self.sigma, self.data_covariance, self.groups, self.group_weights, self.folds)

    @property
    def has_counts(self) -> bool:
        return isinstance(self.misfit, str) and self.misfit == "poisson"


def checked_options(options: dict[str, Any], function: str, settled: tuple[str, ...] = ()) -> dict[str, Any]:
    """The further keywords of a public function. It takes all of `Arguments` but those that it has ``settled``."""
    known = {field.name for field in fields(Arguments)} - {"wording", "tracked", *settled}
    for name in options:
        if name not in known:
            raise TypeError(f"{function}() got an unexpected keyword argument {name!r}")
    return options
