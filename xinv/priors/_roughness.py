"""Priors given by their L, and the sums and multiples of priors."""

import math
from typing import Any

import numpy as np

from xinv._core.checks import host_reals, real_number
from xinv._core.protocols import HostArray
from xinv._factors.ordering import guessed_costs, ordering_cost
from xinv._geometry.mesh import Mesh
from xinv._objective.prior import Inverse, Prior, checked_prior
from xinv._objective.shapes import is_shape
from xinv._operators.algebra import Identity
from xinv._operators.base import Operator
from xinv._operators.convert import kept
from xinv._operators.dense import diags
from xinv._operators.fingerprint import Fingerprint
from xinv._operators.stacks import Stack
from xinv._operators.waves import Lattice
from xinv.priors._differences import relative_volumes
from xinv.priors._factor import LARGEST_ON_DEVICE, factored
from xinv.tomography import Grid


class Roughness(Prior):
    """Unless a subclass knows better, the inverse comes from a factor. It is kept for later calls, but not pickled."""

    _size: int | None
    """The number of parameters, or None if it suits any. Only priors that agree on it can be added."""

    def __init__(self, description: str, size: int | None, L: Operator | None = None) -> None:
        super().__init__(description, size)
        self._L = L
        self._derived: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_derived": {}}

    def penalty_matrix(self, size: int) -> Operator:
        if size not in self._derived:
            self._derived[size] = self._build_penalty(size) if self._has_squares else 0.0 * Identity(size)
        return self._derived[size]

    def _inverse(self, size: int, on_host: bool) -> Inverse | None:
        if (size, on_host) not in self._derived:
            self._derived[size, on_host] = self._build_inverse(size, on_host)
        return self._derived[size, on_host]

    def _build_penalty(self, size: int) -> Operator:
        return self._L or Identity(size)

    def _build_inverse(self, size: int, on_host: bool) -> Inverse | None:
        L = self.penalty_matrix(size)
        if L.is_matrix_free or not (on_host or size <= LARGEST_ON_DEVICE):
            return None
        return factored(L.entries(), on_host)

    def _inverse_cost(self, size: int) -> tuple[float, float]:
        lattice = self._lattice()
        factor, solve = guessed_costs(size, lattice and lattice.shape)
        return ordering_cost(7 * size, size) + 2 * factor + 8 * solve, solve  # Finding the null space takes a second.

    def _weighted(self, scaled: float, fixed: float) -> Prior:
        return multiple(self, scaled)

    def __add__(self, other: Any) -> Prior:
        if not isinstance(other, Prior):
            return NotImplemented
        if not isinstance(other, Roughness):
            return other + self  # Its own refusal names it.
        if self._entropy_spans or other._entropy_spans:
            raise TypeError("a prior with entropy cannot be added to another; give each a block of its own")
        if None not in (self._size, other._size) and self._size != other._size:
            raise ValueError(f"cannot add priors for {self._size} and {other._size} parameters")
        return _Sum((self, other))

    def __mul__(self, factor: Any) -> Prior:
        if self._entropy_spans:
            raise TypeError("a prior with entropy cannot be scaled; scale the other blocks instead")
        return _Multiple(self, real_number(factor, "a prior's factor"))


class _Sum(Roughness):
    def __init__(self, terms: tuple[Prior, Prior]) -> None:
        first, second = terms
        size = second._size if first._size is None else first._size
        super().__init__(f"{first._description} + {second._description}", size)
        self._terms = terms
        self._proximal_terms = first._proximal_terms + second._proximal_terms
        self._fingerprints = first._fingerprints + second._fingerprints
        self._has_squares = first._has_squares or second._has_squares
        self._has_fixed_squares = first._has_fixed_squares or second._has_fixed_squares
        self._blocks = {**first._blocks, **second._blocks}

    def _build_penalty(self, size: int) -> Operator:
        matrices = [term.penalty_matrix(size) for term in self._terms if term._has_squares]
        return Stack(matrices, axis=0) if len(matrices) > 1 else matrices[0]

    def _has_scaled_squares(self) -> bool:
        return any(term._has_scaled_squares() for term in self._terms)

    def _lattice(self) -> Lattice | None:
        return self._terms[0]._lattice() or self._terms[1]._lattice()

    def _weighted(self, scaled: float, fixed: float) -> Prior:
        if not self._has_fixed_squares:
            return multiple(self, scaled)
        first, second = self._terms
        return _Sum((first._weighted(scaled, fixed), second._weighted(scaled, fixed)))


class _Multiple(Roughness):
    """The factor multiplies L and each proximal term. It shares the inverse of the prior in it."""

    def __init__(self, prior: Prior, factor: float) -> None:
        super().__init__(f"{factor:g} * {prior._description}", prior._size)
        self._prior = prior
        self._factor = factor
        self._has_squares = prior._has_squares and factor > 0
        self._has_penalty = prior._has_penalty or not self._has_squares
        self._has_fixed_squares = prior._has_fixed_squares
        self._proximal_terms = tuple(term._replace(factor=factor * term.factor) for term in prior._proximal_terms)
        self._fingerprints = prior._fingerprints
        self._blocks = dict(prior._blocks)

    def _build_penalty(self, size: int) -> Operator:
        return self._factor * self._prior.penalty_matrix(size)

    def _build_inverse(self, size: int, on_host: bool) -> Inverse | None:
        plain = self._prior._inverse(size, on_host) if self._has_squares else None
        return None if plain is None else Inverse((plain.C or Identity(size)) / self._factor**2, plain.null)

    def _inverse_cost(self, size: int) -> tuple[float, float]:
        return self._prior._inverse_cost(size)

    def _has_scaled_squares(self) -> bool:
        return self._prior._has_scaled_squares()

    def _lattice(self) -> Lattice | None:
        return self._prior._lattice()

    def _has_root(self) -> bool:
        return self._has_squares and self._prior._has_root()

    def _root(self, size: int) -> Operator:
        return self._prior._root(size) / self._factor

    def _weighted(self, scaled: float, fixed: float) -> Prior:
        return multiple(self._prior._weighted(scaled, fixed), self._factor)


class _Fixed(_Multiple):
    def __init__(self, prior: Prior) -> None:
        super().__init__(prior, 1.0)
        self._description = f"fixed {prior._description}"
        self._has_fixed_squares = True

    def _has_scaled_squares(self) -> bool:
        return False

    def _weighted(self, scaled: float, fixed: float) -> Prior:
        return self._prior._weighted(fixed, fixed)


class _Damping(Roughness):
    def __init__(self, weights: HostArray | None, size: int | None = None) -> None:
        if weights is None:
            super().__init__("damping", size)
        else:
            super().__init__("weighted damping", len(weights), diags(weights))
        self._weights = weights

    def _build_inverse(self, size: int, on_host: bool) -> Inverse | None:
        if not self._has_root():
            return super()._build_inverse(size, on_host)
        return Inverse(None if self._weights is None else diags(self._weights**-2.0), np.zeros((size, 0)))

    def _inverse_cost(self, size: int) -> tuple[float, float]:
        return 0.0, size

    def _has_root(self) -> bool:
        return self._weights is None or bool(self._weights.all())

    def _root(self, size: int) -> Operator:
        return Identity(size) if self._weights is None else diags(1 / self._weights)


def multiple(prior: Prior, factor: float) -> Prior:
    """Any prior times a factor, a covariance too."""
    return prior if factor == 1 else _Multiple(prior, factor)


def watching(prior: Prior, operator: Operator) -> Prior:
    """The prior, which from now on refuses to serve if the caller's operator in it has changed."""
    prior._fingerprints = (Fingerprint(operator, "the prior's matrix"),)
    return prior


def damping(weights: Any = None) -> Prior:
    """Keep the model near the reference. This is the default prior.

    Parameters
    ----------
    weights : array of shape (n,), Grid, Mesh or shape, optional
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
    if isinstance(weights, Grid | Mesh):
        weights = np.sqrt(relative_volumes(weights))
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


def fixed(prior: Prior) -> Prior:
    """Make a quadratic prior one in physical units: it adds ``|L (m - reference)|^2``, whatever the damping.

    Use it for what you know beforehand, such as the usual size of a station's delay, beside a prior whose strength a
    rule is to choose. It weighs against chi-square, so state the errors of the data.

    Parameters
    ----------
    prior : Prior
        One with an L or a covariance. ``damping(1 / std)`` gives each parameter that standard deviation.

    Returns
    -------
    Prior

    Examples
    --------
    >>> import xinv
    >>> from xinv import priors
    >>> prior = priors.blocks({"known": (1, priors.fixed(priors.damping([1]))), "other": (1, priors.damping())})
    >>> xinv.invert([[1, 0], [0, 1]], [10, 10], sigma=1, prior=prior, damp=3).model.round(6)
    array([5., 1.])
    """
    prior = checked_prior(prior, "prior")
    if prior._proximal_terms or prior._entropy_spans:
        raise ValueError(f"prior must be quadratic to be fixed, which {prior._description} is not")
    return _Fixed(prior)
