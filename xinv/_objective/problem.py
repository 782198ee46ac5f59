"""An inversion's data and operator: checked, weighted, and scaled to order one on their back end."""

import itertools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xinv._core import interruption
from xinv._core.checks import as_array, real_number, whole_number, working_dtype
from xinv._core.images import Shapes, flattened, shaped
from xinv._core.options import DEFAULT_MAXITER, Options, default_rtol
from xinv._core.placement import backend_of, choose_backend
from xinv._core.progress import ProductCounter
from xinv._core.protocols import Array, Backend, Dtype, HostArray, Vector
from xinv._core.random import stream
from xinv._core.ranks import fingerprint, ranks_holding
from xinv._core.result import StepInfo
from xinv._core.space import Space
from xinv._objective.data import Errors, Weighting, correction_blocks
from xinv._operators.base import Operator
from xinv._operators.binding import BoundOperator
from xinv._operators.convert import kept
from xinv._operators.dense import diags
from xinv._operators.fingerprint import Fingerprint
from xinv._operators.partitioned import own_rows, row_space
from xinv._operators.stacks import Stack
from xinv._operators.vetting import check_and_measure, placed, precision_of, residences
from xinv._solvers import lsqr
from xinv._solvers.setup import run_bound


class Controls(NamedTuple):
    """The arguments that steer a run."""

    rtol: Any = None
    maxiter: Any = None
    seed: Any = 0
    device: Any = None
    memory: Any = 2**31


class Context:
    """What a call shares with every fit that comes of it. The work is in double precision, if the back end has that."""

    def __init__(self, G: Operator, d: Array, reference: Any, controls: Controls, shapes: Shapes) -> None:
        self.shapes, self.declared = shapes, G.image_shapes()
        """Those of the results, and those that the inputs may have."""
        self.has_rtol = controls.rtol is not None
        self.observer: Callable[[Callable[[], tuple[Vector, Vector]]], None] | None = None
        self.origin, self.ranks = backend_of(d), ranks_holding(G)
        self.backend: Backend = choose_backend(controls.device, ("d", self.origin), residences(G, "G"))
        dtypes = [G.dtype, working_dtype(d.dtype, "d")] if G.shape[0] else [G.dtype]
        dtypes += [np.dtype(np.complex64)] * (working_dtype(reference.dtype, "reference").kind == "c")
        self.dtype: Dtype = np.result_type(*(self.ranks.each(np.result_type(*dtypes)) if self.ranks else dtypes))
        self.ops = self.backend.ops(np.result_type(self.dtype, "d" if self.backend.has_double else "f"), 1)
        self.eps = float(np.finfo(self.dtype).eps)
        """Of the input."""
        self.rtol = default_rtol(self.dtype, True) if controls.rtol is None else real_number(controls.rtol, "rtol")
        limit = controls.maxiter
        self.maxiter = DEFAULT_MAXITER if limit is None else whole_number(limit, "maxiter", least=1)
        self.seed, self.memory = whole_number(controls.seed, "seed"), real_number(controls.memory, "memory")
        self.counter, self._lock = ProductCounter(), threading.RLock()
        self.prior_operators: tuple[Operator, ...] = ()
        self._fingerprints: list[Fingerprint] = []
        self._depth = 0
        self.require_alike(rtol=self.rtol, maxiter=self.maxiter, seed=self.seed, memory=self.memory)
        self.require_alike(**{"the array library": self.backend.xp.__name__})

    @contextmanager
    def working(self, *, needs_G: bool = True) -> Iterator[None]:
        """All work goes on within this. The work space is shared, so threads take turns."""
        with self._lock, self.backend.activate(), np.errstate(all="ignore"):
            self._depth += 1
            try:
                if self._depth == 1 and needs_G:
                    self._refuse_changes()
                yield
            finally:
                self._depth -= 1

    def watch(self, G: Operator) -> None:
        """From now on, refuse to work if the caller has changed G or the prior."""
        if not self._fingerprints:
            of_prior = [Fingerprint(L, "the prior's matrix", self.ops) for L in self.prior_operators]
            self._fingerprints = [Fingerprint(G, "G", self.ops), *of_prior]
            self.counter.add(self._fingerprints[0].products)

    def _refuse_changes(self) -> None:
        for watched in self._fingerprints:
            watched.check("this fit needs it as it was, so invert again, or give invert a copy")
        if self._fingerprints:
            self.counter.add(self._fingerprints[0].products)

    @contextmanager
    def running(self, name: str, progress: bool, callback: Any) -> Iterator[None]:
        """`working`, for the call that the progress bar and the callback follow."""
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {type(callback).__name__}")
        steps, caller_errors, any_rank = itertools.count(1), np.geterr(), self.ranks.any if self.ranks else bool

        def observe(state: Callable[[], tuple[Vector, Vector]]) -> None:
            if interruption.by_callback():
                return
            (model, residuals), xp = state(), self.backend.xp
            space = Space(self.ops, residuals.shape[0], self.ranks, [0] * (self.ranks.size if self.ranks else 0))
            norm = space.numbers(space.norm(residuals))[0]
            info = StepInfo(next(steps), norm, self.export_model(xp.asarray(model, copy=True)))
            with np.errstate(**caller_errors), interruption.stoppable():
                wish = callback is not None and callback(info)
            if any_rank(wish):
                stop()

        with self.working(), self.counter.showing(name, progress), interruption.stoppable() as stop:
            self.observer = observe if any_rank(callback is not None) else None
            try:
                yield
            finally:
                self.observer = None

    def require_alike(self, **values: Any) -> None:
        if self.ranks:
            self.ranks.require_alike(**values)

    def export(self, array: Array, *, real: bool = False) -> Array:
        """In the caller's dtype, where ``d`` lives."""
        return self.origin.asarray(array, np.finfo(self.dtype).dtype if real else self.dtype)

    def export_model(self, array: Array, *, real: bool = False) -> Array:
        """The same for a model, or for one in each row."""
        return shaped(self.export(array, real=real), self.shapes.model)

    def export_data(self, array: Array, *, real: bool = False) -> Array:
        return shaped(self.export(array, real=real), self.shapes.data)

    def flat_model(self, value: Any) -> Any:
        return flattened(value, self.declared.model)


@dataclass(frozen=True, eq=False)
class Problem:
    """The weighted residuals are ``data_unit (b - A x)``.

    ``model_unit x`` is the model less the reference, followed by the corrections, each over its scale.
    """

    context: Context
    weighting: Weighting
    G: BoundOperator
    """Without weights. Its product with x, times `peak`, is in the units of the data."""
    offsets: Vector
    """The data less those of the reference."""
    reference: Vector
    blocks: dict[str, HostArray] = field(default_factory=dict)
    """The scales of the corrections."""
    row_weights: Array | None = None
    """The factors on the rows beyond their errors: for groups, outliers or a robust misfit."""
    peak: float = 0.0
    weight_unit: float = 1.0
    """A factor that `row_weights` leave out."""
    basis: BoundOperator | None = None
    """B, if the unknowns are the c in ``m = reference + B c``. `G` then includes it."""
    aim: float = 1.0
    """The misfit that "chi2" aims at, over that which the errors would give."""
    is_observed: bool = True
    """Whether a callback is to see the iterates."""

    @staticmethod
    def checked(
        G: Any, d: Any, errors: Errors, reference: Any, controls: Controls, corrections: Any = None
    ) -> "Problem":
        G = kept(G, "G")
        (d, shapes), (data_shape, model_shape) = G.image_shapes().take(as_array(d, "d")), G.image_shapes()
        reference = as_array(flattened(0 if reference is None else reference, model_shape), "reference")
        errors = errors._replace(sigma=flattened(errors.sigma, data_shape), groups=flattened(errors.groups, data_shape))
        context = Context(G, d, reference, controls, shapes)
        with context.working():
            space = row_space(G, context.ops)
            if not space.size or not G.shape[1]:
                raise ValueError(f"G must have rows and columns, not shape {(space.size, G.shape[1])}")
            is_zero = isinstance(reference, np.ndarray) and not reference.any()
            reference = space.array(Space(context.ops, G.shape[1]).checked(reference, "reference", allow_number=True))
            weighting, data = Weighting(space, errors), space.array(space.checked(d, "d"))
            if context.ranks:
                names = None if corrections is None else list(corrections)
                context.require_alike(reference=fingerprint(reference), corrections=names)
            blocks = {} if corrections is None else correction_blocks(corrections, space, shapes.data)
            bound = bound_forward(context, G, space, blocks)
            if (precision := precision_of(G, context.dtype)) != context.dtype:
                context.eps = float(np.finfo(precision).eps)
                context.rtol = default_rtol(precision, True) if controls.rtol is None else context.rtol
            scales = {name: scale for name, (_, scale) in blocks.items()}
            if not is_zero:
                data = data - 2.0**bound.exponent * bound.forward(context.ops.vector(reference, bound.shape[1]))
            return Problem(context, weighting, bound, data, reference, scales, weighting.emphasis).scaled()

    def scaled(self) -> "Problem":
        """With the `peak` that makes b of order one."""
        space, whitened = self.G.range, self.weighting.whiten(self.offsets)
        (peak,) = space.numbers(space.max(space.xp.abs(whitened)))
        if not np.isfinite(peak):
            raise ValueError("G gave NaN or infinity for the reference")
        return replace(self, peak=2.0 ** int(np.frexp(peak)[1] - 1) if peak else 1.0)

    def reweighted(self, factors: Array, unit: float = 1.0) -> "Problem":
        """With each row multiplied once more, by ``unit * factors``."""
        return replace(self, row_weights=self.weighted(factors), weight_unit=unit * self.weight_unit)

    def weighted(self, values: Array) -> Array:
        return values if self.row_weights is None else self.row_weights * values

    @property
    def size(self) -> int:
        """Of the model alone."""
        return self.basis.shape[1] if self.basis else int(self.reference.shape[0])

    @property
    def data_unit(self) -> float:
        return self.peak / self.weighting.unit * self.weight_unit

    @property
    def model_unit(self) -> float:
        return self.peak * 2.0**-self.G.exponent

    @cached_property
    def A(self) -> BoundOperator:
        G, mixing, factors = self.G, self.weighting.mixing, self.weighting.factors
        factors = self.row_weights if factors is None else self.weighted(factors)
        if mixing is None and factors is None:
            return G
        return BoundOperator(mixing.local @ G.local if mixing else G.local, G.range, G.exponent, factors, G.counter)

    @cached_property
    def b(self) -> Vector:
        return self.weighted(self.weighting.whiten(self.offsets / self.peak))

    @cached_property
    def used(self) -> Array | None:
        """Whether each datum has any weight, unless all have."""
        return None if self.row_weights is None else self.row_weights > 0

    @cached_property
    def census(self) -> tuple[int, float]:
        """The data that have any weight, and the root of the chi-square that correct errors would give."""
        space = self.G.range
        if self.row_weights is None:
            return space.size, space.size**0.5
        count, squares = space.numbers(space.sum(self.row_weights > 0), space.sum(self.row_weights**2))
        return round(count), squares**0.5

    @cached_property
    def column_norms(self) -> Array:
        """Of A, roughly."""
        return self.A.column_norms(stream(self.context.seed, "columns of A"))

    def unknowns_of(self, model: Any, name: str, *, allow_number: bool = False) -> Vector:
        """The x of a caller's model."""
        context, space = self.context, Space(self.context.ops, self.reference.shape[0])
        given = space.array(space.checked(context.flat_model(model), name, allow_number=allow_number))
        departure = (given - self.reference) / self.model_unit
        if self.basis:
            options = Options(context.rtol, 0.0, context.maxiter, False, None, False)
            departure = run_bound(lsqr.METHOD, self.basis, departure, options).x
        return space.ops.vector(departure, self.G.shape[1])

    def model_of(self, x: Vector) -> Vector:
        return self.reference + self.model_unit * (self.basis.forward(x) if self.basis else x[: self.size])

    def report(self, unknowns: Vector | Callable[[], Vector]) -> None:
        """Show an iterate to the callback, if there is one. One that is dear to form comes as a function."""

        def state() -> tuple[Vector, Vector]:
            x = unknowns() if callable(unknowns) else unknowns
            return self.model_of(x), self.residuals(x)

        if self.context.observer is not None and self.is_observed:
            self.context.observer(state)

    def residuals(self, x: Vector) -> Vector:
        """``d - G m``, less any corrections."""
        return self.offsets - self.peak * self.G.forward(x)


def bound_forward(
    context: Context, G: Operator, space: Space, blocks: dict[str, tuple[Operator, HostArray]]
) -> BoundOperator:
    """G, with the columns of the corrections after it."""
    exponent, products = check_and_measure(G, context.ops, "G", adjoint=True)
    context.counter.add(products)
    local = placed(own_rows(G), context.backend)
    if blocks:
        local = Stack([local, *(H @ diags(scales) for H, scales in blocks.values())], axis=1)
    return BoundOperator(local, space, exponent, None, context.counter)
