"""A quadratic objective as a small dense system ``(M + weight P) y = right``, from the Gram matrix of its shorter side.

Squaring A loses digits. So a solution of this system is only ever a step, which is taken from the true residual.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xinv._core.protocols import Array, HostArray, Vector
from xinv._core.space import Space
from xinv._factors.inverse import Solves, cholesky
from xinv._objective.objective import Objective
from xinv._objective.optimality import Check
from xinv._objective.trace import split_null_space
from xinv._operators.grams import gram_of_columns, gram_of_rows
from xinv_portable.arrays import to_numpy


class Modes(NamedTuple):
    """The columns of W make both matrices diagonal: ``W' M W`` has ``of_data`` there, and ``W' P W`` ``of_prior``."""

    W: Array
    of_data: HostArray
    of_prior: HostArray


class Pencil:
    """``M + weight P``, where None stands for the identity. Its methods raise `LinAlgError` if it is singular."""

    def __init__(self, space: Space, M: Array, P: Array | None = None, balance: float = 1.0) -> None:
        """At the weight ``balance`` the two weigh about the same."""
        self._space = space
        self.M = M
        self._P = P
        self._balance = balance
        self._factor: tuple[float, Solves] | None = None

    def solve(self, weight: float, right: Vector) -> Vector:
        """One weight takes a Cholesky factor. A second takes the `modes`, which serve all."""
        space = self._space
        if self._factor is None and "modes" not in vars(self):
            solves = cholesky(space.xp, self._at(weight))
            if solves is None:
                raise np.linalg.LinAlgError("the matrix is not definite")
            self._factor = weight, solves
        if self._factor is not None and self._factor[0] == weight:
            return self._factor[1].plain(right)
        W, of_data, of_prior = self.modes
        return W @ (space.reals(1 / (of_data + weight * of_prior)) * self.in_modes(right))

    def in_modes(self, vector: Vector) -> Vector:
        """``W' vector``."""
        return self._space.conj(self._space.conj(vector) @ self.modes.W)

    @cached_property
    def modes(self) -> Modes:
        space = self._space
        xp = space.xp
        if self._P is None:
            values, W = xp.linalg.eigh(self.M)
            return Modes(W, to_numpy(values).clip(0), np.ones(W.shape[0]))
        total = self._at(self._balance)
        scales = space.quotient(1.0, xp.sqrt(space.real_part(xp.linalg.diagonal(total))))
        inverse = _inverse_factor(space, scales[:, None] * total * scales) * scales
        values, axes = xp.linalg.eigh(inverse @ self.M @ space.adjoint_of(inverse))
        of_data = to_numpy(values).clip(0, 1)
        is_free = of_data > 1 - 16 * len(of_data) * space.eps
        return Modes(space.adjoint_of(inverse) @ axes, of_data, np.where(is_free, 0.0, 1 - of_data) / self._balance)

    def _at(self, weight: float) -> Array:
        if self._P is not None:
            return self.M + weight * self._P
        return self.M + self._space.array(np.diag(np.full(self.M.shape[0], weight)))


def _inverse_factor(space: Space, matrix: Array) -> Array:
    """The inverse of the lower Cholesky factor of a matrix with a unit diagonal."""
    xp = space.xp
    inverse = xp.linalg.inv(xp.linalg.cholesky(matrix))
    (largest,) = space.numbers(space.max(xp.abs(inverse)))
    if not largest < space.eps**-0.3:  # Some libraries give NaN, and rounding can hide that a matrix is singular.
        raise np.linalg.LinAlgError("the matrix is nearly singular")
    return inverse


class Side(ABC):
    """The small system of an objective, and the way between its y and the objective's own iterates."""

    pencil: Pencil
    right: Vector
    free_count = 0
    """How many of the modes without a value stand for directions that the prior leaves free."""

    def __init__(self, objective: Objective) -> None:
        self._problem = objective.problem
        self._penalty = objective.quadratic_penalty
        self._A = objective.problem.A
        self._space = self._A.domain

    def step(self, weight: float, residual: Vector) -> Vector:
        """The change of y that would take this residual of the small system away."""
        return self.pencil.solve(weight, residual)

    @abstractmethod
    def iterate(self, y: Vector) -> Vector: ...

    @abstractmethod
    def residual(self, y: Vector, weight: float, check: Check) -> Vector:
        """That of the small system, from the check of y's iterate."""

    @abstractmethod
    def size(self, y: Vector) -> Vector:
        """An array whose sum is a squared length of the model of y."""

    @abstractmethod
    def powers(self) -> HostArray:
        """For each mode, the square of the part of ``A' b`` along its model."""

    @abstractmethod
    def squared_misfit(self, weight: float) -> float:
        """At one weight, without cancellation."""


class ModelSide(Side):
    """``(A'A + weight L'L) x = A' b``."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self.gram = gram_of_columns(self._A)
        self._squares = self._space.real_part(self._space.xp.linalg.diagonal(self.gram))
        self._problem.know_column_norms(self._space.xp.sqrt(self._squares))
        self.right = self._problem.adjoint_of_b
        self.pencil = self._pencil()

    @property
    def models(self) -> Array:
        """The unknowns of each of the pencil's modes, as columns."""
        return self.pencil.modes.W

    def iterate(self, y: Vector) -> Vector:
        return y

    def residual(self, y: Vector, weight: float, check: Check) -> Vector:
        return check.negative_gradient

    def size(self, y: Vector) -> Vector:
        return self._squares * self._space.xp.abs(y) ** 2

    def powers(self) -> HostArray:
        return np.abs(to_numpy(self.pencil.in_modes(self.right))) ** 2

    def squared_misfit(self, weight: float) -> float:
        x = self._penalty.unknowns(self.iterate(self.step(weight, self.right)))
        residual = self._problem.b - self._A.forward(x)
        return self._A.range.numbers(self._A.range.dot(residual, residual))[0]

    def _pencil(self) -> Pencil:
        prior = self._penalty.prior
        if prior.is_plain:
            return Pencil(self._space, self.gram)
        return Pencil(self._space, self.gram, gram_of_columns(prior.L), self._penalty.balance.typical**2)


class ModelSideUnderCovariance(ModelSide):
    """With ``C = S S'`` the pencil is that of ``A S`` under plain damping. Here y is the w of ``x = C w``."""

    @property
    def models(self) -> Array:
        return self._root @ self.pencil.modes.W

    def step(self, weight: float, residual: Vector) -> Vector:
        move = self._root @ self.pencil.solve(weight, self._space.adjoint_of(self._root) @ residual)
        return (residual - self.gram @ move) * self._space.ops.div(1.0, weight)

    def iterate(self, y: Vector) -> Vector:
        return self._penalty.iterate(self._penalty.prior.C.forward(y), y)

    def size(self, y: Vector) -> Vector:
        return super().size(self._penalty.prior.C.forward(y))

    def powers(self) -> HostArray:
        return np.abs(to_numpy(self.pencil.in_modes(self._space.adjoint_of(self._root) @ self.right))) ** 2

    def _pencil(self) -> Pencil:
        self._root = self._penalty.prior.root.dense()
        return Pencil(self._space, self._space.adjoint_of(self._root) @ self.gram @ self._root)


class DataSide(Side):
    """``(A C A' + weight) y = b``, and ``x = C A' y``. What the prior's null space can fit is projected out first."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        space = self._space
        prior = self._penalty.prior
        self._C = None if prior.is_plain else prior.C
        self._null = space.array(prior.null)
        self._seen, self._images, _ = split_null_space(self._problem, self._null)
        self.free_count = self._images.shape[1]
        gram = self._projected(space.adjoint_of(self._projected(gram_of_rows(self._A, self._C))))
        self.pencil = Pencil(space, gram)
        self.right = self._projected(self._problem.b)

    def iterate(self, y: Vector) -> Vector:
        w = self._A.adjoint(self._projected(y))
        x = w if self._C is None else self._C.forward(w)
        if self._null.shape[1]:
            x = x - self._null @ (self._null.T @ x)
        if self.free_count:
            x = x + self._seen @ (self._space.adjoint_of(self._images) @ (self._problem.b - self._A.forward(x)))
        return self._penalty.iterate(x, w)

    def residual(self, y: Vector, weight: float, check: Check) -> Vector:
        return self._projected(check.residual - weight * y)

    def size(self, y: Vector) -> Vector:
        return self._space.real_part(self._space.conj(y) * (self.pencil.M @ y))

    def powers(self) -> HostArray:
        return self.pencil.modes.of_data * self._squared_parts

    def squared_misfit(self, weight: float) -> float:
        return float(self._squared_parts @ (weight / (self.pencil.modes.of_data + weight)) ** 2)

    @cached_property
    def _squared_parts(self) -> HostArray:
        return np.abs(to_numpy(self.pencil.in_modes(self.right))) ** 2

    def _projected(self, data: Array) -> Array:
        return data - self._images @ (self._space.adjoint_of(self._images) @ data) if self.free_count else data


def shorter_side(objective: Objective) -> Side:
    """The side of the model, unless there are fewer data."""
    rows, columns = objective.problem.A.shape
    if rows < columns:
        return DataSide(objective)
    return ModelSide(objective) if objective.quadratic_penalty.has_L else ModelSideUnderCovariance(objective)
