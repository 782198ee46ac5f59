"""The inverse Hessian by conjugate gradients, with all the vectors as right-hand sides of one solve."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xinv._appraisal.engine import MOST_ENTRIES, Engine, squares
from xinv._core.options import Callback, Options
from xinv._core.protocols import HostArray
from xinv._core.result import Result, Status, warn_caller
from xinv._inversion.linear import Linear
from xinv._operators.algebra import Identity
from xinv._operators.base import Operator
from xinv._operators.dense import diags
from xinv._operators.norms import column_norms, reciprocal
from xinv._solvers import cg
from xinv._solvers.setup import run
from xinv.priors._base import host_operator

_MOST_COLUMNS = 32
_LENGTH_PROBES = 32


class Posed(NamedTuple):
    """The right-hand sides of a request, and the way from their solutions to the unknowns."""

    right: HostArray
    finish: Callable[[HostArray], HostArray]


class Iterative(Engine):
    """A step with `system` costs two products for each column."""

    system: Operator

    def __init__(self, linear: Linear) -> None:
        super().__init__(linear)
        self.batch = int(np.clip(MOST_ENTRIES // max(self.rows, self.size), 1, _MOST_COLUMNS))
        """The columns to solve at once."""
        self.gram_probes = 0 if _at_hand(self.problem.A) else _LENGTH_PROBES
        """The probes behind `gram_diagonal`, or 0 if it is exact. It may be set before that is first used."""

    @abstractmethod
    def pose(self, data: HostArray | None, forces: HostArray | None = None) -> Posed: ...

    @property
    def preconditioners(self) -> list[Operator | None]:
        """Those worth a try. The first gains most in its first steps, and the last is best for an accurate solve."""
        return [None]

    @cached_property
    def gram_diagonal(self) -> HostArray:
        return self._column_squares(self.problem.A, self.gram_probes, counted=True)

    def solve(
        self, right: HostArray, M: Operator | None, rtol: float, steps: int, callback: Callback | None = None
    ) -> Result:
        options = Options(rtol, 0.0, steps, True, callback, False, quiet=True)
        result = run(cg.METHOD, self.system, right, None, M, 0.0, None, options)
        self.problem.tally.add(2 * result.products)
        return result

    def respond(self, data: HostArray | None, forces: HostArray | None = None) -> HostArray:
        right, finish = self.pose(data, forces)
        rtol, parts = max(self.problem.rtol / 100, 10 * self.problem.eps), []
        for first in range(0, right.shape[1], self.batch):
            parts.append(
                self.solve(right[:, first : first + self.batch], self.preconditioners[-1], rtol, self.problem.maxiter)
            )
        if failed := {status for part in parts for status in part.status} - {Status.CONVERGED, Status.STAGNATED}:
            warn_caller(
                f"a solve for the appraisal ended as {failed.pop()}; damp more, or invert with a higher maxiter"
            )
        return finish(np.hstack([part.x for part in parts]))

    def _column_squares(self, operator: Operator, probes: int, *, counted: bool) -> HostArray:
        if _at_hand(operator):
            return column_norms(operator) ** 2
        generator, total = np.random.default_rng([self.problem.seed, 1]), np.zeros(self.size)
        for first in range(0, probes, self.batch):
            signs = random_signs(generator, operator.shape[0], min(self.batch, probes - first))
            total += squares(self.problem.apply(operator.H, signs, counted=counted)).sum(axis=1)
        return total / probes


class OnModels(Iterative):
    """For a prior with an L: solves with H itself."""

    def __init__(self, linear: Linear) -> None:
        super().__init__(linear)
        problem = self.problem
        self.L = self.damp * problem.prior._penalty(self.size)
        self.system = problem.pinned(problem.gram() + self.L.H @ self.L)
        self._inverse = inverse = problem.prior._inverse(self.size) if self.damp else None
        self._seen = np.zeros((self.size, 0))
        """A factor of the inverse of H within the prior's null space."""
        if inverse is not None and inverse.null.shape[1]:
            _, values, right = np.linalg.svd(np.linalg.qr(self.forward(inverse.null), mode="r"))
            rank, axes = np.count_nonzero(values > 100 * problem.eps * values[0]), inverse.null @ right.conj().T
            self._seen, self.free = axes[:, :rank] / values[:rank], axes[:, rank:]

    @cached_property
    def penalty_diagonal(self) -> HostArray:
        return self._column_squares(self.L, max(self.gram_probes, 1024), counted=False)

    @property
    def unconstrained(self) -> HostArray:
        return super().unconstrained | (self.gram_diagonal + self.penalty_diagonal == 0)

    @cached_property
    def preconditioners(self) -> list[Operator | None]:
        """The diagonal of H, which suits many data, and the prior's covariance, which suits a smooth model."""
        if not self.damp:
            return [None]  # Any other would change which solution is the shortest.
        diagonal = diags(reciprocal(self.gram_diagonal + self.penalty_diagonal))
        if self._inverse is None or (C := self._inverse.C) is None:
            return [diagonal]
        null = self._inverse.null
        if not null.shape[1]:
            return [diagonal, C]

        def covariance(vectors: HostArray) -> HostArray:
            x = self.problem.apply(C, vectors - null @ (null.T @ vectors), counted=False) / self.damp**2
            return x - null @ (null.T @ x) + (self._seen @ (self._seen.conj().T @ vectors)).real

        return [diagonal, host_operator(self.size, covariance)]

    def pose(self, data: HostArray | None, forces: HostArray | None = None) -> Posed:
        def constrained(x: HostArray) -> HostArray:
            return x - self.free @ (self.free.conj().T @ x)

        return Posed(constrained(self.right_side(data, forces)), constrained)


class OnData(Iterative):
    """For a covariance C, which is never inverted: solves with ``A C A' + damp^2``."""

    def __init__(self, linear: Linear) -> None:
        super().__init__(linear)
        problem, inverse = self.problem, self.problem.prior._inverse(self.size)
        self._C = (inverse and inverse.C) or Identity(self.size)
        self.system = problem.pinned(problem.A @ self._C @ problem.A.H + self.damp**2 * Identity(self.rows))

    def pose(self, data: HostArray | None, forces: HostArray | None = None) -> Posed:
        if forces is None:
            return self.about(np.zeros((self.size, 1)), data)
        if not self.damp:
            raise ValueError("fit has damp=0, and so no posterior covariance that products could find")
        return self.about(self.problem.apply(self._C, forces, counted=False) / self.damp**2, data)

    def about(self, start: HostArray, data: HostArray | None) -> Posed:
        """The fit to these data, with ``start`` as the reference."""
        right = np.subtract(0 if data is None else data, self.forward(start) if start.any() else 0)
        return Posed(right, lambda y: start + self.problem.apply(self._C, self.adjoint(y), counted=False))


def _at_hand(operator: Operator) -> bool:
    """Whether a copy of the entries is to be had, and small enough."""
    return not operator._matrix_free and operator._nonzeros() <= MOST_ENTRIES


def iterative(linear: Linear) -> Iterative:
    """The engine that suits the prior."""
    return OnModels(linear) if linear.problem.prior._has_penalty else OnData(linear)


def random_signs(generator: np.random.Generator, length: int, count: int) -> HostArray:
    """Columns of plus and minus one, which do not depend on how many are drawn at once."""
    return np.where(generator.random((count, length)) < 0.5, -1.0, 1.0).T
