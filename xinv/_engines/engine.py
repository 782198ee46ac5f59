"""What every way of applying the inverse Hessian offers."""

from abc import ABC, abstractmethod
from typing import Any, Literal, TypeAlias

import numpy as np

from xinv._core.protocols import Array, HostArray
from xinv._engines.linear import Linear
from xinv._objective.terms import Roughness
from xinv_portable.arrays import to_numpy

Kind: TypeAlias = Literal["resolution", "posterior", "noise", "data"]

_INVOLVED = 1e-7


class Engine(ABC):
    """Works with ``H = A'A + weight L'L``, in the problem's own units, on blocks that live on its back end."""

    def __init__(self, linear: Linear) -> None:
        self.A, self.space, self.eps = linear.problem.A, linear.problem.A.domain, linear.problem.context.eps
        self.rows, self.size = self.A.shape
        self.free = np.zeros((self.size, 0))
        """Orthonormal directions that neither the data nor the prior constrain."""
        if linear.routes is not None:
            self.penalty, self.weight = linear.objective.quadratic, linear.objective.weight(linear.damp)
            self.prior = self.penalty.prior
            self.has_L = isinstance(self.penalty, Roughness)

    @abstractmethod
    def respond(self, data: Array | None, forces: Array | None = None) -> Array:
        """``H^-1 (A' data + forces)``, where None stands for zeros."""

    def gain_adjoint(self, combinations: Array) -> Array:
        """``A H^-1 combinations``: the weights with which these combinations of the unknowns take up the data."""
        return self.A.forward(self.respond(None, combinations))

    def right_side(self, data: Array | None, forces: Array | None) -> Array:
        if data is None:
            assert forces is not None
            return forces
        return self.A.adjoint(data) if forces is None else self.A.adjoint(data) + forces

    @property
    def unconstrained(self) -> Array:
        """Whether each unknown has an infinite posterior variance, where the engine's diagonals live."""
        return np.linalg.norm(self.free, axis=1) > _INVOLVED

    def is_unconstrained(self, combination: HostArray) -> bool:
        return bool(np.linalg.norm(self.free.conj().T @ combination) > _INVOLVED * np.linalg.norm(combination))


class Exact(Engine):
    """An engine with a factorisation on the host, which knows its diagonals."""

    @abstractmethod
    def diagonal(self, kind: Kind) -> HostArray:
        """Of the resolution matrix, of either covariance, or of the data resolution matrix."""

    def fetched(self, block: Array) -> HostArray:
        return to_numpy(block).astype(np.result_type(self.space.ops.dtype, float), copy=False)


def squares(values: Array) -> Any:
    """The squared modulus."""
    return abs(values) ** 2
