"""Priors given by their L."""

import math
from typing import Any

import numpy as np

from xinv._core.checks import host_reals, real_number
from xinv._core.protocols import HostArray
from xinv._objective.prior import Inverse, Prior, watching
from xinv._objective.shapes import is_shape
from xinv._operators.algebra import Identity
from xinv._operators.base import Operator
from xinv._operators.convert import kept
from xinv._operators.dense import diags
from xinv._operators.stacks import Stack
from xinv.priors._factor import LARGEST_ON_DEVICE, factor_cost, factored
from xinv.tomography import Grid


class Roughness(Prior):
    """Unless a subclass knows better, the inverse comes from a factor. It is kept for later calls, but not pickled."""

    def __init__(self, description: str, size: int | None, L: Operator | None = None) -> None:
        super().__init__(description, size)
        self._L = L
        self._derived: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_derived": {}}

    def _penalty(self, size: int) -> Operator:
        if size not in self._derived:
            self._derived[size] = self._build_penalty(size)
        return self._derived[size]

    def _inverse(self, size: int, on_host: bool) -> Inverse | None:
        if (size, on_host) not in self._derived:
            self._derived[size, on_host] = self._build_inverse(size, on_host)
        return self._derived[size, on_host]

    def _build_penalty(self, size: int) -> Operator:
        return self._L or Identity(size)

    def _build_inverse(self, size: int, on_host: bool) -> Inverse | None:
        if (L := self._penalty(size)).is_matrix_free or not (on_host or size <= LARGEST_ON_DEVICE):
            return None
        return factored(L.entries(), on_host)

    def _inverse_cost(self, size: int) -> tuple[float, float]:
        return factor_cost(size)

    def __add__(self, other: Any) -> Prior:
        if not isinstance(other, Roughness):
            return super().__add__(other)
        return other._added_to(self, self._description, self._size)

    def _added_to(self, first: "Roughness", description: str, size: int | None) -> Prior:
        if None not in (size, self._size) and size != self._size:
            raise ValueError(f"cannot add priors for {size} and {self._size} parameters")
        return _Sum(f"{description} + {self._description}", self._size if size is None else size, (first, self))

    def __mul__(self, factor: Any) -> Prior:
        factor = real_number(factor, "a prior's factor")
        return _Multiple(f"{factor:g} * {self._description}", self._size, self, factor)


class _Sum(Roughness):
    def __init__(self, description: str, size: int | None, terms: tuple[Roughness, Roughness]) -> None:
        super().__init__(description, size)
        self._terms, self._sparse_terms = terms, terms[0]._sparse_terms + terms[1]._sparse_terms
        self._fingerprints = terms[0]._fingerprints + terms[1]._fingerprints
        self._has_squares = any(term._has_squares for term in terms)

    def _build_penalty(self, size: int) -> Operator:
        first, *others = (term._penalty(size) for term in self._terms if term._has_squares or not self._has_squares)
        return Stack([first, *others], axis=0) if others and self._has_squares else first


class _Multiple(Roughness):
    def __init__(self, description: str, size: int | None, prior: Roughness, factor: float) -> None:
        super().__init__(description, size)
        self._prior, self._factor, self._has_squares = prior, factor, prior._has_squares
        self._fingerprints = prior._fingerprints
        self._sparse_terms = tuple(term._replace(factor=factor * term.factor) for term in prior._sparse_terms)

    def _build_penalty(self, size: int) -> Operator:
        return self._factor * self._prior._penalty(size)

    def _build_inverse(self, size: int, on_host: bool) -> Inverse | None:
        if not self._factor or (plain := self._prior._inverse(size, on_host)) is None:
            return None
        return Inverse((plain.C or Identity(size)) / self._factor**2, plain.null)

    def _inverse_cost(self, size: int) -> tuple[float, float]:
        return self._prior._inverse_cost(size)


class _Damping(Roughness):
    def __init__(self, weights: HostArray | None, size: int | None = None) -> None:
        L = None if weights is None else diags(weights)
        super().__init__("weighted " * bool(L) + "damping", L.shape[1] if L else size, L)
        self._weights = weights

    def _build_inverse(self, size: int, on_host: bool) -> Inverse | None:
        if self._weights is None or self._weights.all():
            return Inverse(None if self._weights is None else diags(self._weights**-2.0), np.zeros((size, 0)))
        return super()._build_inverse(size, on_host)

    def _inverse_cost(self, size: int) -> tuple[float, float]:
        return 0.0, size


def damping(weights: Any = None) -> Prior:
    """Keep the model near the reference. This is the default prior.

    Parameters
    ----------
    weights : array of shape (n,), Grid or shape, optional
        The diagonal of L: one over each parameter's expected size, or 0 to leave it free. A grid weighs each cell by
        the root of its volume over the mean, and a tuple of whole numbers is the model's shape, with plain damping.

    Returns
    -------
    Prior

    Examples
    --------
    >>> import xinv
    >>> xinv.invert([[1, 1]], [5], prior=xinv.priors.damping([1, 2]), damp=1e-6).model.round(6)
    array([4., 1.])
    """
    if weights is None:
        return _Damping(None)
    if is_shape(weights):
        if max(weights) > 1 and len(weights) == math.prod(weights):
            raise ValueError(f"weights {weights} could be a shape too; give weights as a list, or leave a shape out")
        return _Damping(None, math.prod(weights))
    if isinstance(weights, Grid):
        weights = np.sqrt(weights.volumes / weights.volumes.mean())
    weights = host_reals(weights, "weights").copy()
    if weights.ndim != 1 or (weights < 0).any():
        raise ValueError("weights must be a vector with no negative entry")
    return _Damping(weights)


def roughness(L: Any) -> Prior:
    """Penalise ``|L (m - reference)|^2``.

    Parameters
    ----------
    L : matrix or operator
        With a column for each parameter. It may have a null space, along which the data alone decide.

    Returns
    -------
    Prior

    Examples
    --------
    >>> import xinv
    >>> xinv.invert([[1, 0]], [5], prior=xinv.priors.roughness([[1, -1]]), damp=1).model.round(6)
    array([5., 5.])
    """
    operator = kept(L, "L")
    return watching(Roughness("roughness", operator.shape[1], operator), operator)
