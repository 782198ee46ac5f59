"""What the inversion asks of a prior."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xinv._core.placement import host_backend
from xinv._core.protocols import HostArray
from xinv._core.space import Space
from xinv._operators.algebra import Identity
from xinv._operators.base import Operator
from xinv._operators.binding import BoundOperator
from xinv._operators.fingerprint import Fingerprint
from xinv._operators.stacks import WithIdentity
from xinv._operators.vetting import check_and_measure


class Inverse(NamedTuple):
    """A prior as a covariance. The model is free along the orthonormal columns of ``null``."""

    C: Operator | None
    """An inverse of L'L on the vectors orthogonal to ``null``. None is the identity."""
    null: HostArray


class SparseTerm(NamedTuple):
    """``factor`` times the sum of the lengths of ``D x``, whose rows come in ``parts``. None is the identity."""

    D: Operator | None
    factor: float = 1.0
    parts: int = 1


class Prior(ABC):
    """A prior, as the functions of `xinv.priors` return it. It can be pickled, and is not meant for subclassing.

    Examples
    --------
    >>> from xinv import priors
    >>> priors.roughness([[1, -1]]) + 0.1 * priors.damping()
    <prior: roughness + 0.1 * damping>
    """

    __array_ufunc__ = None
    _has_penalty = True
    """Whether L is at hand. Otherwise it can only be made dense."""
    _has_squares = True
    """Whether L is more than zero."""
    _sparse_terms: tuple[SparseTerm, ...] = ()
    _default_damp: float | None = None
    _fingerprints: tuple[Fingerprint, ...] = ()
    """Of the caller's operators in it. What is derived from them is kept, so they must stay as they are."""

    def __init__(self, description: str, size: int | None) -> None:
        self._description, self._size = description, size

    @abstractmethod
    def _penalty(self, size: int) -> Operator:
        """L."""

    @abstractmethod
    def _inverse(self, size: int, on_host: bool) -> Inverse | None:
        """The covariance form, or None where it is out of reach of the host, or of a device."""

    @abstractmethod
    def _inverse_cost(self, size: int) -> tuple[float, float]:
        """Of making that form and of a product with it, as the entries of a sparse product that takes as long."""

    def _root(self, size: int) -> Operator:
        """For a prior without L: an S with ``S S' = C``."""
        raise NotImplementedError

    def __add__(self, other: Any) -> "Prior":
        raise TypeError("a covariance or a smoother cannot be added to another prior")

    def __mul__(self, factor: Any) -> "Prior":
        raise TypeError("a covariance or a smoother cannot be scaled; scale its matrix")

    def __rmul__(self, factor: Any) -> "Prior":
        return self * factor

    def __repr__(self) -> str:
        return f"<prior: {self._description}>"


def watching(prior: Prior, operator: Operator) -> Prior:
    """The prior, which from now on refuses to serve if the caller's operator in it has changed."""
    prior._fingerprints = (Fingerprint(operator, "the prior's matrix"),)
    return prior


def penalty_matrix(prior: Prior, size: int) -> Operator:
    """Its L."""
    return prior._penalty(size)


class BoundPrior:
    """A prior on the first ``size`` unknowns, and plain damping on the rest. The caller's L is ``unit`` times ours."""

    def __init__(self, prior: Any, space: Space, size: int) -> None:
        if not isinstance(prior, Prior):
            raise TypeError(
                f"prior must come from xinv.priors, as roughness(L) or covariance(C) do, not {type(prior).__name__}"
            )
        if prior._size not in (None, size):
            raise ValueError(f"prior is for {prior._size} parameters, but G has {size} columns")
        for watched in prior._fingerprints:
            watched.check("make the prior again")
        self.operators = tuple(watched.operator for watched in prior._fingerprints)
        self._prior, self._size, self.space = prior, size, space
        self.description, self.default_damp, self.has_L = prior._description, prior._default_damp, prior._has_penalty
        self.sparse_terms, self.has_squares = prior._sparse_terms, prior._has_squares or space.length > size
        given = prior._penalty(size) if self.has_L else self._inverse.C or Identity(size)
        if given.dtype.kind == "c" and space.ops.dtype.kind != "c":
            raise TypeError("prior is complex, so d must be complex too")
        exponent = check_and_measure(given, space.ops, "the prior", adjoint=False)[0] - 1
        self._exponent = exponent if self.has_L else -(exponent // 2)
        self.unit, self.is_plain = 2.0**self._exponent, isinstance(given, Identity)

    @cached_property
    def L(self) -> BoundOperator:
        return self._bound(self._prior._penalty(self._size), self._exponent)

    @cached_property
    def inverse_of_model(self) -> Inverse | None:
        return self._prior._inverse(self._size, self.space.ops.backend.on_host)

    @property
    def _inverse(self) -> Inverse:
        assert self.inverse_of_model is not None
        return self.inverse_of_model

    @property
    def inverse_cost(self) -> tuple[float, float]:
        return self._prior._inverse_cost(self._size)

    @cached_property
    def C(self) -> BoundOperator:
        return self._bound(self._inverse.C or Identity(self._size), -2 * self._exponent)

    @cached_property
    def null(self) -> HostArray:
        return np.pad(self._inverse.null, ((0, self.space.length - self._size), (0, 0)))

    @cached_property
    def root(self) -> BoundOperator:
        return self._bound(self._prior._root(self._size), -self._exponent)

    def on_host(self) -> "BoundPrior":
        """The same in NumPy, where a sparse factor can be applied."""
        return BoundPrior(
            self._prior, Space(host_backend().ops(self.space.ops.dtype, 1), self.space.length), self._size
        )

    def _bound(self, operator: Operator, exponent: int) -> BoundOperator:
        if extra := self.space.length - self._size:
            operator = Identity(self.space.length) if self.is_plain else WithIdentity(operator, extra)
        return BoundOperator(operator, Space(self.space.ops, operator.shape[0]), exponent)
