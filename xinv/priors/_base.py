"""What the inversion asks of a prior."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xinv._core.protocols import HostArray
from xinv._operators.base import Operator
from xinv._operators.function import FunctionOperator
from xinv_portable.backend import to_numpy

MOST_NULL_VECTORS = 256


class Inverse(NamedTuple):
    """A prior as a covariance. The model is free along the orthonormal columns of ``null``."""

    C: Operator | None
    """An inverse of L'L on the vectors orthogonal to ``null``. None is the identity."""
    null: HostArray


class Prior(ABC):
    """A prior, as the functions of this module return it. It is not meant for subclassing.

    Examples
    --------
    >>> from xinv import priors
    >>> priors.roughness([[1, -1]]) + 0.1 * priors.damping()
    <prior: roughness + 0.1 * damping>
    """

    __array_ufunc__ = None
    _has_penalty = True
    """Whether L is at hand. Otherwise it can only be made dense."""
    _default_damp: float | None = None

    def __init__(self, description: str, size: int | None) -> None:
        self._description, self._size = description, size

    @abstractmethod
    def _penalty(self, size: int) -> Operator:
        """L."""

    @abstractmethod
    def _inverse(self, size: int) -> Inverse | None:
        """The covariance form, or None where it is out of reach."""

    def _root(self, size: int) -> Operator:
        """For a prior without L: an S with ``S S' = C``."""
        raise NotImplementedError

    def __add__(self, other: Any) -> "Prior":
        raise TypeError("only damping, roughness and smoothness priors can be added")

    def __mul__(self, factor: Any) -> "Prior":
        raise TypeError("only damping, roughness and smoothness priors can be scaled")

    def __rmul__(self, factor: Any) -> "Prior":
        return self * factor

    def __repr__(self) -> str:
        return f"<prior: {self._description}>"


def host_operator(size: int, apply: Callable[[HostArray], HostArray]) -> Operator:
    """A real symmetric operator from a NumPy function of (size, k) arrays."""

    def on_host(x: HostArray) -> HostArray:
        return apply(to_numpy(x).reshape(size, -1).astype(np.float64, copy=False)).reshape(x.shape)

    return FunctionOperator((size, size), on_host, on_host, matmat=on_host, rmatmat=on_host, check_adjoint=False)
