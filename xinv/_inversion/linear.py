"""What a fit leaves behind for its appraisal."""

from dataclasses import dataclass, field
from typing import Any

from xinv._core.protocols import HostArray
from xinv._inversion.problem import Problem


@dataclass
class Linear:
    """The linear problem that a fit solves, or one that is like it near the fit's model."""

    problem: Problem
    damp: float
    assumes: str = ""
    doubtful: bool = False
    """Whether the assumption is far enough from the truth to deserve a warning."""
    triplets: tuple[HostArray, HostArray, HostArray] | None = None
    """For truncation: ``U``, ``s`` and ``Vh`` as far as they were computed, of which the fit kept ``rank``."""
    rank: int = 0
    cache: dict[Any, Any] = field(default_factory=dict)
