"""What every way of applying the inverse Hessian offers."""

from abc import ABC, abstractmethod
from typing import Literal, TypeAlias

import numpy as np

from xinv._core.protocols import HostArray
from xinv._inversion.linear import Linear

Kind: TypeAlias = Literal["resolution", "posterior", "noise", "data"]

MOST_ENTRIES = 30_000_000
"""In any one dense array of work."""
_INVOLVED = 1e-7


class Engine(ABC):
    """Works with ``H = A'A + damp^2 L'L``, on host arrays that have a column for each vector."""

    def __init__(self, linear: Linear) -> None:
        self.problem, self.damp = linear.problem, linear.damp
        self.rows, self.size = linear.problem.A.shape
        self.free = np.zeros((self.size, 0))
        """Orthonormal directions that neither the data nor the prior constrain."""

    @abstractmethod
    def respond(self, data: HostArray | None, forces: HostArray | None = None) -> HostArray:
        """``H^-1 (A' data + forces)``, where None stands for zeros."""

    def gain_adjoint(self, combinations: HostArray) -> HostArray:
        """``A H^-1 combinations``: the weights with which these combinations of the unknowns take up the data."""
        return self.forward(self.respond(None, combinations))

    def forward(self, x: HostArray) -> HostArray:
        return self.problem.apply(self.problem.A, x)

    def adjoint(self, data: HostArray) -> HostArray:
        return self.problem.apply(self.problem.A.H, data)

    def right_side(self, data: HostArray | None, forces: HostArray | None) -> HostArray:
        return np.add(0 if data is None else self.adjoint(data), 0 if forces is None else forces)

    @property
    def unconstrained(self) -> HostArray:
        """Whether each unknown has an infinite posterior variance."""
        return np.linalg.norm(self.free, axis=1) > _INVOLVED

    def is_unconstrained(self, combination: HostArray) -> bool:
        return bool(np.linalg.norm(self.free.conj().T @ combination) > _INVOLVED * np.linalg.norm(combination))


class Exact(Engine):
    """An engine with a factorisation, which knows its diagonals."""

    @abstractmethod
    def diagonal(self, kind: Kind) -> HostArray:
        """Of the resolution matrix, of either covariance, or of the data resolution matrix."""


def squares(values: HostArray) -> HostArray:
    """The squared modulus."""
    return (values * values.conj()).real
