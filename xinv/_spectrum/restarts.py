"""Thick restarts (Wu and Simon, 2000), for the eigenvalue and the singular value problem alike.

One start vector meets each distinct value once, however often it is repeated. So converged vectors are locked, and the
search starts again from a random vector orthogonal to them, until a search finds nothing better.
"""

from abc import ABC, abstractmethod
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.linalg

from xinv._core.checks import one_of, real_number, whole_number
from xinv._core.options import DEFAULT_MAXITER, default_rtol
from xinv._core.progress import progress_bar
from xinv._core.protocols import Dtype, HostArray
from xinv._core.result import warn_caller
from xinv._core.space import Space
from xinv._operators.binding import BoundOperator
from xinv._spectrum.basis import Basis

ROUNDING = 4.0  # In units of eps |A|: the least residual that is asked for.
VERIFIED_ROUNDING = 300.0  # The same for recomputed residuals, which carry the rounding of every restart.
_CHECK_EVERY = 5  # Steps, times the hundreds of active vectors squared: a check is a dense decomposition.
_LARGE_BASIS, _CHEAP_ENTRIES = 400, 1 << 21
_NO_COPY = 1e-3  # The chance, at most, that a search ends although a copy is missing.


@dataclass(frozen=True)
class Request:
    """The checked arguments of `svds` and `eigsh`."""

    k: int
    sign: int
    """1 for the largest values, -1 for the smallest."""
    rtol: float
    maxiter: int
    basis_size: int
    progress: bool

    @classmethod
    def checked(
        cls,
        shape: tuple[int, int],
        dtype: Dtype,
        k: Any,
        which: Any,
        rtol: Any,
        maxiter: Any,
        basis_size: Any,
        progress: Any,
    ) -> Self:
        size = min(shape)
        if (k := whole_number(k, "k", least=1)) > size:
            raise ValueError(f"k must be at most {size}, the smaller dimension of A, not {k}")
        sign = 1 if one_of(which, "which", ("largest", "smallest")) == "largest" else -1
        if basis_size is None:
            # Small values lie close together, and there every restart costs dearly.
            basis_size = 2 * k + 40 if sign > 0 else max(2 * k + 100, min(_LARGE_BASIS, _CHEAP_ENTRIES // sum(shape)))
        return cls(
            k,
            sign,
            default_rtol(dtype, least_squares=True) if rtol is None else real_number(rtol, "rtol"),
            max(DEFAULT_MAXITER, 100 * k) if maxiter is None else whole_number(maxiter, "maxiter", least=k),
            whole_number(basis_size, "basis_size", least=min(2 * k + 2, size)),
            bool(progress),
        )


def warn_of_failure(name: str, steps: int, is_finished: bool, residual: float) -> None:
    """For a search whose recomputed residuals have failed their check."""
    cause = "rounding errors keep the residuals above rtol" if is_finished else "raise maxiter or basis_size"
    warn_caller(f"{name} did not converge in {steps} steps, and its largest residual norm is {residual:.3g}: {cause}")


class Ritz(NamedTuple):
    """Approximate values, their residual norms, and for each basis the weights of their vectors, as columns."""

    values: HostArray
    errors: HostArray
    weights: tuple[HostArray, ...]

    def take(self, order: Any) -> "Ritz":
        return Ritz(self.values[order], self.errors[order], tuple(part[:, order] for part in self.weights))


class Search(ABC):
    """A Krylov decomposition. Each basis holds the locked vectors, and then the active ones.

    ``projected`` is the operator between the active vectors, and ``spike`` couples them to the next vector.
    """

    can_scout = False
    squared = False
    """Whether the Krylov space is that of A'A."""

    def __init__(self, A: BoundOperator, request: Request, generator: np.random.Generator, *spaces: Space) -> None:
        self.A, self.request, self.generator, self.eps = A, request, generator, A.domain.eps
        self.bases = [Basis(space, min(request.basis_size, spaces[0].size)) for space in spaces]
        self.locked = np.zeros(0)
        self.projected, self.spike = np.zeros((0, 0)), np.zeros(0)
        self.norm = 0.0
        self.steps = 0
        self._restarted = False
        self.scouting = False
        """Whether this search for copies may cut corners, and so must be repeated in earnest if it finds one."""

    @abstractmethod
    def start(self) -> None:
        """Make the next vector random, and orthogonal to the bases."""

    @abstractmethod
    def extend(self, count: int) -> HostArray:
        """Add ``count`` vectors to the bases, or fewer if the Krylov space ends.

        Returns a row for each, with its diagonal entry and its coupling to the next.
        """

    @abstractmethod
    def decompose(self) -> Ritz:
        """The Ritz pairs of the active vectors. The last weights are those that meet the spike."""

    def tolerance(self, values: HostArray) -> HostArray:
        return np.maximum(self.request.rtol * np.abs(values), ROUNDING * self.eps * self.norm)

    def scores(self, values: HostArray) -> HostArray:
        """The higher, the more a value is wanted."""
        return self.request.sign * values

    def margins(self, values: HostArray) -> HostArray:
        """By how much their scores may be wrong, once they have converged."""
        return self.tolerance(values)

    def run(self, name: str, *, seeks_copies: bool = True) -> bool:
        """Lock the k best values, best first. Returns whether the search ended by itself. A further run goes on."""
        request, basis = self.request, self.bases[0]
        batch = max(self.A.ops.steps_per_read // len(self.bases), 1)  # A step makes a product for each basis.
        self.start()
        with ExitStack() as stack:
            bar = stack.enter_context(progress_bar(name)) if request.progress else None
            while True:
                taken = self._grow(min(batch, basis.capacity - basis.size, request.maxiter - self.steps))
                if bar is not None:
                    bar.update(taken)
                last, full = self.steps >= request.maxiter, basis.size == basis.capacity
                due = self.steps % (_CHECK_EVERY * max(len(self.spike) // 100, 1) ** 2) < taken
                if basis.size < request.k or not (last or full or not self.spike.any() or due):
                    continue
                ritz = self.decompose()
                ritz = ritz.take(np.argsort(-self.scores(ritz.values), kind="stable"))
                self.norm = max(self.norm, np.abs(ritz.values).max())
                wanted, exact = self._count_wanted(ritz.values), basis.size == basis.space.size
                converged = exact or (ritz.errors <= self.tolerance(ritz.values))[:wanted].all()
                complete = exact or (not wanted and self._no_copy_left(ritz))
                if self.scouting and wanted:
                    self._lock(ritz.take(slice(0)))
                    self.scouting = False
                    if last:
                        return False
                    self.start()
                elif last or (converged and (complete or wanted)):
                    self.scouting = self.can_scout and not len(self.locked)
                    self._lock(ritz.take(slice(wanted)))
                    finished = converged and (complete or not seeks_copies or self._next_distinct() is None)
                    if finished or last:
                        return bool(finished)
                    self.start()
                elif full:
                    self._restart(ritz.take(slice(wanted + (len(ritz.values) - wanted) // 2)))

    def _grow(self, count: int) -> int:
        entries, size = self.extend(max(count, 1)), len(self.spike)
        self.projected = np.pad(self.projected, (0, len(entries)))
        for place, (diagonal, coupling) in enumerate(entries, size):
            self.projected[: place + 1, place] = *self.spike, diagonal
            self.spike = np.append(np.zeros(place), coupling)
        self.steps += len(entries)
        return len(entries)

    def _count_wanted(self, values: HostArray) -> int:
        """How many active values belong among the best k. A tie goes to the locked one."""
        scores = np.concatenate([self.scores(self.locked) + self.margins(self.locked), self.scores(values)])
        return int(np.count_nonzero(np.argsort(-scores, kind="stable")[: self.request.k] >= len(self.locked)))

    def _next_distinct(self) -> float | None:
        """The worst locked value of which one more copy would change the answer."""
        better = self.locked[np.abs(self.locked - self.locked[-1]) > 2 * self.tolerance(self.locked)]
        return float(better[-1]) if len(better) else None

    def _no_copy_left(self, ritz: Ritz) -> bool:
        if (value := self._next_distinct()) is None:
            return True
        if not self._restarted:
            # The Lanczos polynomial bounds the start vector's part along a copy. At random that is 1 / sqrt(n).
            steps = np.append(np.diag(self.projected, 1), self.spike[-1])
            steps = steps * np.diag(self.projected) if self.squared else steps
            distances = np.abs(value - ritz.values) * (value + ritz.values if self.squared else 1)
            if np.sum(np.log(np.abs(steps)) - np.log(distances)) <= np.log(_NO_COPY / self.bases[0].space.size ** 0.5):
                return True
        return bool(ritz.errors[0] <= max(_NO_COPY * abs(value - ritz.values[0]), self.tolerance(ritz.values)[0]))

    def _lock(self, ritz: Ritz) -> None:
        values = np.concatenate([self.locked, ritz.values])
        best = np.argsort(-self.scores(values), kind="stable")[: self.request.k]
        for basis, weights in zip(self.bases, ritz.weights, strict=True):
            basis.replace(scipy.linalg.block_diag(np.eye(len(self.locked)), weights)[:, best])
        self.locked, self.projected, self.spike = values[best], np.zeros((0, 0)), np.zeros(0)
        self._restarted = False

    def _restart(self, ritz: Ritz) -> None:
        for basis, weights in zip(self.bases, ritz.weights, strict=True):
            basis.replace(scipy.linalg.block_diag(np.eye(len(self.locked)), weights))
        self.projected, self.spike = np.diag(ritz.values), self.spike @ ritz.weights[-1]
        self._restarted = True
        self.resume()

    @abstractmethod
    def resume(self) -> None:
        """After a restart: forget the short recurrence, so that orthogonalisation removes the spike."""
