"""What every way of applying the inverse Hessian offers."""

from abc import ABC, abstractmethod
from typing import Any, Literal, TypeAlias

import numpy as np

from xinv._core.protocols import Array, HostArray
from xinv._engines.linearised import Linearised
from xinv_portable.arrays import to_numpy

Kind: TypeAlias = Literal["resolution", "posterior", "noise", "data"]

_INVOLVED = 1e-7  # An unknown with a larger part in a free direction of unit length is free too.


class Engine(ABC):
    """Applies the inverse of ``H = A'A + weight L'L``, in the problem's own units, to blocks on its back end."""

    def __init__(self, linearised: Linearised) -> None:
        self.A = linearised.problem.A
        self.space = self.A.domain
        self.eps = linearised.problem.context.eps
        self.rows, self.size = self.A.shape
        self.free = np.zeros((self.size, 0))
        """Orthonormal directions that neither the data nor the prior constrain."""
        if linearised.solutions is not None:
            self.penalty = linearised.objective.quadratic_penalty
            self.weight = linearised.objective.weight(linearised.damp)
            self.prior = self.penalty.prior
            self.has_L = self.penalty.has_L

    @abstractmethod
    def solve(self, data: Array | None, vectors: Array | None = None) -> Array:
        """``H^-1 (A' data + vectors)``, where None stands for zeros."""

    def gain_adjoint(self, combinations: Array) -> Array:
        """``A H^-1 combinations``: the weights with which these combinations of the unknowns take up the data."""
        return self.A.forward(self.solve(None, combinations))

    def right_side(self, data: Array | None, vectors: Array | None) -> Array:
        """``A' data + vectors``."""
        if data is None:
            assert vectors is not None
            return vectors
        return self.A.adjoint(data) if vectors is None else self.A.adjoint(data) + vectors

    @property
    def unconstrained(self) -> Array:
        """Whether each unknown has an infinite posterior variance, where the engine's diagonals live."""
        return np.linalg.norm(self.free, axis=1) > _INVOLVED

    def is_unconstrained(self, combinations: HostArray) -> HostArray:
        """Whether each column, as a combination of the unknowns, has an infinite posterior variance."""
        free_parts = np.linalg.norm(self.free.conj().T @ combinations, axis=0)
        return np.asarray(free_parts > _INVOLVED * np.linalg.norm(combinations, axis=0))


class Exact(Engine):
    """An engine with a factorisation on the host, which knows its diagonals."""

    @abstractmethod
    def diagonal(self, kind: Kind) -> HostArray:
        """Of the resolution matrix, of either covariance, or of the data resolution matrix."""

    def fetched(self, block: Array) -> HostArray:
        """A block on the host, in double precision."""
        return to_numpy(block).astype(np.result_type(self.space.ops.dtype, float), copy=False)


def squares(values: Array) -> Any:
    """The squared modulus."""
    return abs(values) ** 2
