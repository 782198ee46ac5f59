"""The prior's part of an objective, in the problem's own units: the interface, and the quadratic penalties."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from xinv._core.protocols import Array, Ops, Scalar, Vector
from xinv._core.random import stream
from xinv._objective.prior import BoundPrior
from xinv._objective.problem import Problem
from xinv._operators.binding import BoundOperator

Curvature = Callable[[Scalar, Vector, Vector], tuple[Vector, Scalar]]
"""Maps a weight, p and q to q plus the weighted half Hessian times p, and the inner product of that with p."""

BADLY_SCALED = 1e4
"""A prior is badly scaled if it leaves some unknown this many times freer than a typical one."""


class Balance(NamedTuple):
    """The root of the weight at which data and prior have an equal say: on a typical unknown, and the greatest."""

    typical: float
    greatest: float


class Scales(NamedTuple):
    """What the check of an answer measures the gradient against. `optimality` has the formula."""

    gradient: Vector
    """The vector that must vanish."""
    data_columns: Array
    prior_columns: Array
    prior_size: Scalar
    """The prior's part of each entry is about this times `prior_columns`."""
    prior_rounding: Scalar
    """That part's rounding error is about eps times this, times `prior_columns`."""


class Penalty(ABC):
    """A function of the unknowns alone. A minimiser's iterate starts with those, and has ``length`` entries in all."""

    power = 2
    """The power of the damping in the penalty's weight."""
    is_quadratic = False
    is_smooth = True

    def __init__(self, problem: Problem, prior: BoundPrior, length: int, unit: float) -> None:
        self.problem = problem
        self.prior = prior
        self.space = problem.A.domain
        self.length = length
        self.unit = unit
        """The caller's penalty is this to the `power`, times ours."""

    def unknowns(self, x: Vector) -> Vector:
        return x[: self.space.length, ...]

    def roughness(self, value: float) -> float:
        """What the trade-off curve shows for a value of the penalty."""
        return self.unit * max(value, 0.0) ** (1 / self.power)

    def first_iterate(self, start: Vector | None) -> Vector:
        """The iterate to begin with, given a guess at the unknowns or an earlier iterate."""
        if start is None:
            return self.space.ops.zeros(self.length)
        return start if start.shape[0] == self.length else self.space.ops.vector(self.unknowns(start), self.length)

    @abstractmethod
    def value(self, unknowns: Vector) -> Scalar | None:
        """The penalty of any unknowns, unless it is known only for a minimiser's own iterates."""


class SmoothPenalty(Penalty):
    """A penalty with derivatives."""

    C: BoundOperator | None = None
    """The inverse of half the Hessian, if the penalty is known only by that."""

    @abstractmethod
    def half_gradient_and_value(self, x: Vector) -> tuple[Vector, Scalar]: ...

    @abstractmethod
    def rise(self, x: Vector, half_gradient: Vector, move: Vector) -> Scalar:
        """The change of the value, without the cancellation of a difference."""

    @abstractmethod
    def curvature(self, ops: Ops) -> Curvature:
        """The product with half the Hessian, at the point that was last given to `expand_about`."""

    @abstractmethod
    def diagonal(self, x: Vector) -> Array | None:
        """Roughly the diagonal of half the Hessian, unless there is only `C`."""

    @abstractmethod
    def scales(self, x: Vector, gradient: Vector, half_gradient: Vector, weight: float, value: Scalar) -> Scales:
        """The scales for checking minus half the objective's gradient, given the penalty's own gradient and value."""

    @property
    @abstractmethod
    def balance(self) -> Balance: ...

    def expand_about(self, x: Vector) -> None:
        """Move `curvature` to another point."""

    def own_scaling(self, x: Vector, diagonal: Array, weight: float) -> Array | None:
        """A diagonal preconditioner for a Newton step, if one serves better than Jacobi's of this diagonal."""
        return None

    def moved(self, x: Vector, step: Vector) -> Vector:
        """The iterate after a step."""
        return x + step


class QuadraticPenalty(SmoothPenalty):
    """The penalty of a Gaussian prior."""

    is_quadratic = True

    def __init__(self, problem: Problem, prior: BoundPrior, length: int) -> None:
        super().__init__(problem, prior, length, prior.unit * problem.model_unit)

    @property
    def has_L(self) -> bool:
        return self.C is None

    @cached_property
    @abstractmethod
    def column_norms(self) -> Array: ...

    @abstractmethod
    def sum_of_values(self, iterates: Array) -> Scalar:
        """The sum of the penalties of the iterates in the columns of a block."""

    @abstractmethod
    def iterate(self, unknowns: Vector, half_gradient: Vector) -> Vector:
        """The iterate for unknowns that are the prior's covariance times this half gradient."""

    @abstractmethod
    def _balance_of_each(self) -> Array: ...

    @cached_property
    def balance(self) -> Balance:
        ratios = self._balance_of_each()
        return Balance(*self.space.numbers(self.space.geometric_mean(ratios), self.space.max(ratios)))

    @property
    def is_badly_scaled(self) -> bool:
        return self.balance.greatest > BADLY_SCALED * self.balance.typical


class RoughnessPenalty(QuadraticPenalty):
    """``|L x|^2``."""

    def __init__(self, problem: Problem, prior: BoundPrior) -> None:
        super().__init__(problem, prior, prior.space.length)

    @cached_property
    def column_norms(self) -> Array:
        """The lengths of the columns of L."""
        if self.prior.is_plain:
            return self.space.xp.ones_like(self.problem.column_norms)
        L = self.prior.L
        squares = L.exact_column_squares() if L.local.has_entries_on_host() else None
        if squares is None:
            return L.column_norms(stream(self.problem.context.seed, "columns of L"))
        return self.space.xp.sqrt(squares)

    def value(self, unknowns: Vector) -> Scalar:
        image = self.prior.L.forward(unknowns)
        return self.space.dot(image, image)

    def sum_of_values(self, iterates: Array) -> Scalar:
        return self.space.sum(self.space.xp.abs(self.prior.L.forward(iterates)) ** 2)

    def half_gradient_and_value(self, x: Vector) -> tuple[Vector, Scalar]:
        image = self.prior.L.forward(x)
        return self.prior.L.adjoint(image), self.space.dot(image, image)

    def rise(self, x: Vector, half_gradient: Vector, move: Vector) -> Scalar:
        return 2.0 * self.space.dot(half_gradient, move) + self.value(move)

    def curvature(self, ops: Ops) -> Curvature:
        if self.prior.is_plain:
            return lambda weight, p, q: ops.axpby(weight, p, 1.0, q, p)
        L = self.prior.L.maps(ops.columns).whole
        image = ops.zeros(self.prior.L.shape[0])
        return lambda weight, p, q: L.adjoint(weight, L.apply(1.0, p, 0.0, image)[0], 1.0, q, p)

    def diagonal(self, x: Vector) -> Array:
        return self._squared_column_norms

    def scales(self, x: Vector, gradient: Vector, half_gradient: Vector, weight: float, value: Scalar) -> Scales:
        size = weight * self.space.ops.sqrt(value)
        rounding = weight * self.space.norm(self.column_norms * x)
        return Scales(gradient, self.problem.column_norms, self.column_norms, size, rounding)

    def iterate(self, unknowns: Vector, half_gradient: Vector) -> Vector:
        return unknowns

    @cached_property
    def _squared_column_norms(self) -> Array:
        return self.column_norms**2

    def _balance_of_each(self) -> Array:
        return self.space.quotient(self.problem.column_norms, self.column_norms)


class CovariancePenalty(QuadraticPenalty):
    """``x' inv(C) x``. The iterate is x followed by a w with ``x = C w``, so that C is never inverted."""

    C: BoundOperator

    def __init__(self, problem: Problem, prior: BoundPrior) -> None:
        super().__init__(problem, prior, 2 * prior.space.length)
        self.C = prior.C

    @cached_property
    def column_norms(self) -> Array:
        """The lengths of the columns of ``A C``."""
        probes = self.problem.A.probes(stream(self.problem.context.seed, "columns of A C"))
        return self.space.root_mean_square(map(self.C.forward, probes))

    def first_iterate(self, start: Vector | None) -> Vector:
        """A mere model is of no use, as its w is unknown."""
        is_iterate = start is not None and start.shape[0] == self.length
        return super().first_iterate(start if is_iterate else None)

    def value(self, unknowns: Vector) -> None:
        return None

    def sum_of_values(self, iterates: Array) -> Scalar:
        space = self.space
        return space.sum(space.real_part(space.conj(self.unknowns(iterates)) * self._w(iterates)))

    def half_gradient_and_value(self, x: Vector) -> tuple[Vector, Scalar]:
        return self._w(x), self.space.dot(self.unknowns(x), self._w(x))

    def rise(self, x: Vector, half_gradient: Vector, move: Vector) -> Scalar:
        return self.space.dot(self.unknowns(move), 2 * half_gradient + self._w(move))

    def curvature(self, ops: Ops) -> Curvature:
        return lambda weight, p, q: ops.axpby(weight, self._w(p), 1.0, q, self.unknowns(p))

    def diagonal(self, x: Vector) -> None:
        return None

    def scales(self, x: Vector, gradient: Vector, half_gradient: Vector, weight: float, value: Scalar) -> Scales:
        """Where C is singular, only C times the gradient must vanish."""
        return Scales(self.C.forward(gradient), self.column_norms, self.space.xp.abs(self.unknowns(x)), 0.0, weight)

    def iterate(self, unknowns: Vector, half_gradient: Vector) -> Vector:
        return self.space.xp.concat([unknowns, half_gradient])

    def has_unlike_variances(self) -> bool:
        """Whether they differ by so much that products with C alone lose the least of them."""
        if not self.is_badly_scaled:
            return False
        variances = self.space.quotient(self.column_norms, self.problem.column_norms)
        typical, greatest = self.space.numbers(self.space.geometric_mean(variances), self.space.max(variances))
        return greatest >= BADLY_SCALED**2 * typical

    def _w(self, x: Array) -> Array:
        return x[self.space.length :, ...]

    def _balance_of_each(self) -> Array:
        return self.space.xp.sqrt(self.problem.column_norms * self.column_norms)
