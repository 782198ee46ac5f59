"""An inversion's arguments, checked and weighted.

The outer loops keep their vectors on the host, in double precision. Products and inner solves run on the back end.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any, Self

import numpy as np
import scipy.linalg

from xinv._core.checks import as_array, checked_bounds, real_number, whole_number, working_dtype
from xinv._core.journal import progress_bar
from xinv._core.options import DEFAULT_MAXITER, Options, default_rtol
from xinv._core.placement import backend_of, choose_backend
from xinv._core.protocols import Array, HostArray
from xinv._core.ranks import fingerprint
from xinv._core.result import Result
from xinv._inversion.corrections import WithCorrections, correction_blocks
from xinv._inversion.data import Weighting, gathered, host_vector
from xinv._operators.algebra import Scaled
from xinv._operators.base import Operator
from xinv._operators.binding import Workbench, examine
from xinv._operators.convert import coerce
from xinv._operators.dense import diags
from xinv._operators.gathered import Gathered
from xinv._operators.partitioned import RowPartitioned
from xinv._operators.stacks import Stack
from xinv._solvers import lsqr
from xinv._solvers.setup import run
from xinv.priors import Prior, damping
from xinv_portable.backend import to_numpy


def length(vector: HostArray) -> float:
    """The 2-norm, safe at any scale."""
    return float(scipy.linalg.norm(vector, check_finite=False)) if vector.size else 0.0


class Tally:
    """Counts the products with G, and shows them on a progress bar while there is one."""

    def __init__(self) -> None:
        self.products = 0
        self.bar: Any = None

    @contextmanager
    def showing(self, name: str, progress: bool) -> Iterator[None]:
        self.bar = progress_bar(name, " products") if progress else None
        try:
            yield
        finally:
            if self.bar is not None:
                self.bar.close()
            self.bar = None

    def add(self, count: int) -> None:
        self.products += count
        if self.bar is not None:
            self.bar.update(count)


class Problem:
    """``|A x - b|^2 + damp^2 |L x|^2``, where x is the model less the reference, followed by the scaled corrections."""

    def __init__(
        self,
        G: Any,
        d: Any,
        *,
        sigma: Any,
        reference: Any,
        rtol: Any,
        maxiter: Any,
        seed: Any,
        device: Any,
        prior: Any = None,
        bounds: Any = None,
        data_covariance: Any = None,
        groups: Any = None,
        group_weights: Any = None,
        corrections: Any = None,
        memory: Any = 2**31,
    ) -> None:
        G, d = coerce(G, "G"), as_array(d, "d")
        self.origin, self.tally = backend_of(d), Tally()
        self.spread = Gathered(G) if isinstance(G, RowPartitioned) else None
        """Under MPI every rank holds the whole of each data vector, and only the matrix is spread."""
        if self.spread is not None:
            G, (d, sigma, groups, corrections) = self.spread, gathered(self.spread, d, sigma, groups, corrections)
        count, self.size = G.shape
        if 0 in G.shape:
            raise ValueError(f"G must have rows and columns, not shape {G.shape}")
        self.backend = choose_backend(device, ("d", self.origin), (("G", home) for home in G._residences()))
        self.dtype = np.result_type(G.dtype, working_dtype(d.dtype, "d"))
        self.eps = float(np.finfo(self.dtype).eps)
        self.rtol = default_rtol(self.dtype, True) if rtol is None else real_number(rtol, "rtol")
        self.maxiter = DEFAULT_MAXITER if maxiter is None else whole_number(maxiter, "maxiter", least=1)
        self.seed, self.memory = whole_number(seed, "seed"), real_number(memory, "memory")
        self.prior = _checked_prior(prior, self.size)
        self.default_damp, self.quiet = self.prior._default_damp, False
        self.bounds = checked_bounds(bounds, self.size)
        self.weighting = Weighting(count, sigma, data_covariance, groups, group_weights)
        self.reference = host_vector(0.0 if reference is None else reference, "reference", self.size, allow_number=True)
        self.dtype = np.result_type(self.dtype, np.complex64) if self.reference.dtype.kind == "c" else self.dtype
        if self.bounds is not None and self.dtype.kind == "c":
            raise TypeError("bounds need real G and d")
        if self.spread is not None:
            settings = {"rtol": self.rtol, "maxiter": self.maxiter, "seed": self.seed, "prior": self.prior._description}
            library = {"the array library": self.backend.xp.__name__}
            self.spread.ranks.require_alike(reference=fingerprint(self.reference), **settings, **library)
        self.offsets = host_vector(d, "d", count).astype(np.result_type(self.dtype, np.float64))
        with self.backend.activate(), np.errstate(all="ignore"):
            self.tally.add(examine(G, self.backend.ops(self.offsets.dtype, 1), "G", adjoint=True)[1])
        if self.reference.any():
            self.offsets -= self.apply(G, self.reference)

        self.blocks = {} if corrections is None else correction_blocks(corrections, count)
        self.G = Stack([G, *(H @ diags(scales) for H, scales in self.blocks.values())], axis=1) if self.blocks else G
        if self.blocks:
            self.prior = WithCorrections(self.prior, self.G.shape[1] - self.size)
        self.A = self.weighting.operator() @ self.G
        self.row_weights = self.weighting.emphasis
        self.b = self.row_weights * self.weighting.whiten(self.offsets)

    @property
    def expected_misfit(self) -> float:
        """The root of the chi-square that correct errors would give."""
        return length(self.row_weights)

    def gram(self) -> Operator:
        """``A'A``."""
        if self.spread is None or self.blocks or self.weighting.correlated:
            return self.A.H @ self.A
        return self.spread.gram(self.weighting.whiten(self.row_weights))

    def reweighted(self, factors: HostArray) -> Self:
        """The same problem with each row multiplied once more."""
        problem = copy(self)
        problem.A, problem.b, problem.row_weights = (
            diags(factors) @ self.A,
            factors * self.b,
            factors * self.row_weights,
        )
        return problem

    def silenced(self) -> Self:
        """The same problem, whose fits do not warn."""
        problem = copy(self)
        problem.quiet = True
        return problem

    def about(self, model: HostArray, residuals: HostArray, tally: Tally) -> Self:
        """The problem with G as the derivative at a model that leaves these residuals."""
        problem = copy(self)
        problem.tally = tally
        tally.add(self.tally.products)
        problem.offsets = residuals + problem.apply(self.G, model - self.reference)
        problem.b = self.row_weights * self.weighting.whiten(problem.offsets)
        return problem

    def unknown_bounds(self) -> tuple[HostArray, HostArray] | None:
        """The bounds on x. Corrections have none."""
        if self.bounds is None:
            return None
        extra, (lower, upper) = self.A.shape[1] - self.size, (limit - self.reference for limit in self.bounds)
        return np.append(lower, np.full(extra, -np.inf)), np.append(upper, np.full(extra, np.inf))

    def within_bounds(self, model: HostArray) -> HostArray:
        """Undo the rounding of adding the reference back."""
        return model if self.bounds is None else np.clip(model, *self.bounds)

    def zeros(self) -> HostArray:
        return np.zeros(self.A.shape[1], self.b.dtype)

    def start_from(self, x0: Any) -> HostArray:
        """The unknowns for a starting model."""
        x = self.zeros()
        if x0 is not None:
            x[: self.size] = host_vector(x0, "x0", self.size, allow_number=True) - self.reference
        return x

    def apply(self, operator: Operator, x: HostArray, *, counted: bool = True) -> HostArray:
        """A product on the back end. It is counted if the operator holds G."""
        self.tally.add(counted * (1 if x.ndim == 1 else x.shape[1]))
        return self.pinned(operator) @ x

    def residual(self, x: HostArray) -> HostArray:
        return self.b - self.apply(self.A, x)

    def lsqr(
        self,
        K: Operator,
        b: HostArray,
        rtol: float,
        *,
        x0: Any = None,
        damp: float = 0.0,
        atol: float = 0.0,
        progress: bool = False,
    ) -> Result:
        """An inner solve on the back end, whose status is the caller's to judge."""
        options = Options(rtol, atol, self.maxiter, False, None, progress, quiet=True)
        result = run(lsqr.METHOD, self.pinned(K), b, x0, None, damp, None, options)
        self.tally.add(result.products)
        return result

    def workbench(self) -> Workbench:
        """For A. To be called, and used, with the back end active."""
        return Workbench(self.A, self.backend.ops(self.b.dtype, 1), self.origin, "G", adjoint=False, seed=self.seed)

    def export(self, vector: HostArray) -> Array:
        """A vector in the caller's dtype, where ``d`` lives."""
        return self.origin.asarray(vector, self.dtype)

    def own(self, values: HostArray) -> HostArray:
        """Of a value for each datum, those that the caller gave."""
        return values if self.spread is None else values[self.spread.mine]

    def whole(self, values: Array) -> HostArray:
        """Undo `own`."""
        return to_numpy(values) if self.spread is None else self.spread.join(values, "the values")

    def pinned(self, operator: Operator) -> Operator:
        """The operator, bound to run on the problem's back end."""
        pinned = Scaled(operator, 1.0)
        pinned._pinned = self.backend
        return pinned


Solver = Callable[[float, HostArray], tuple[HostArray, bool]]
"""Maps a damping and a starting guess to the unknowns, and whether they are verified."""


def _checked_prior(prior: Any, size: int) -> Prior:
    if prior is None:
        return damping()
    if not isinstance(prior, Prior):
        raise TypeError(
            f"prior must come from xinv.priors, as roughness(L) or covariance(C) do, not {type(prior).__name__}"
        )
    if prior._size not in (None, size):
        raise ValueError(f"prior is for {prior._size} parameters, but G has {size} columns")
    return prior
