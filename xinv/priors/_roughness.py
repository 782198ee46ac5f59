"""Priors given by their L."""

from collections.abc import Callable
from typing import Any

import numpy as np

from xinv._core.checks import host_reals, real_number
from xinv._operators.algebra import Identity
from xinv._operators.base import Operator
from xinv._operators.convert import coerce
from xinv._operators.dense import diags
from xinv._operators.stacks import Stack
from xinv.priors._base import Inverse, Prior
from xinv.priors._factor import factored
from xinv.tomography import Grid


class Roughness(Prior):
    """``penalty`` and ``inverse`` are functions of the model's size. By default the inverse comes from a factor."""

    def __init__(
        self,
        description: str,
        size: int | None,
        penalty: Callable[[int], Operator],
        inverse: Callable[[int], Inverse | None] | None = None,
    ) -> None:
        super().__init__(description, size)
        self._build_penalty, self._build_inverse = penalty, inverse
        self._inverses: dict[int, Inverse | None] = {}

    def _penalty(self, size: int) -> Operator:
        return self._build_penalty(size)

    def _inverse(self, size: int) -> Inverse | None:
        if size not in self._inverses:
            if self._build_inverse is not None:
                self._inverses[size] = self._build_inverse(size)
            else:
                L = self._penalty(size)
                self._inverses[size] = None if L._matrix_free else factored(L._matrix())
        return self._inverses[size]

    def __add__(self, other: Any) -> Prior:
        if not isinstance(other, Roughness):
            return super().__add__(other)
        if None not in (self._size, other._size) and self._size != other._size:
            raise ValueError(f"cannot add priors for {self._size} and {other._size} parameters")
        return Roughness(
            f"{self._description} + {other._description}",
            other._size if self._size is None else self._size,
            lambda size: Stack([self._penalty(size), other._penalty(size)], axis=0),
        )

    def __mul__(self, factor: Any) -> Prior:
        factor = real_number(factor, "a prior's factor")

        def inverse(size: int) -> Inverse | None:
            if not factor or (plain := self._inverse(size)) is None:
                return None
            return Inverse((plain.C or Identity(size)) / factor**2, plain.null)

        return Roughness(f"{factor:g} * {self._description}", self._size, lambda n: factor * self._penalty(n), inverse)


def damping(weights: Any = None) -> Prior:
    """Keep the model near the reference. This is the default prior.

    Parameters
    ----------
    weights : array of shape (n,) or Grid, optional
        The diagonal of L: one over each parameter's expected size, or 0 to leave it free. A grid weighs each cell by
        the root of its volume over the mean.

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
        return Roughness("damping", None, Identity, lambda size: Inverse(None, np.zeros((size, 0))))
    if isinstance(weights, Grid):
        weights = np.sqrt(weights.volumes / weights.volumes.mean())
    weights = host_reals(weights, "weights").copy()
    if weights.ndim != 1 or (weights < 0).any():
        raise ValueError("weights must be a vector with no negative entry")

    def inverse(size: int) -> Inverse:
        return Inverse(diags(weights**-2.0), np.zeros((size, 0)))

    return Roughness("weighted damping", len(weights), lambda size: diags(weights), inverse if weights.all() else None)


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
    operator = coerce(L, "L")
    return Roughness("roughness", operator.shape[1], lambda size: operator)
