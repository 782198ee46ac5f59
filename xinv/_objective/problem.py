"""An inversion's data and operator: checked, weighted, and scaled to order one on their back end."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xinv._core.checks import as_array, working_dtype
from xinv._core.images import flattened
from xinv._core.protocols import Array, Vector
from xinv._core.random import stream
from xinv._core.ranks import fingerprint
from xinv._core.space import Space
from xinv._objective.context import Context, Controls
from xinv._objective.corrections import Correction, checked_corrections
from xinv._objective.data import Errors, Weighting
from xinv._objective.transforms import BoundTransform
from xinv._operators.base import Operator
from xinv._operators.binding import BoundOperator
from xinv._operators.convert import kept
from xinv._operators.dense import diags
from xinv._operators.function import in_own_precision
from xinv._operators.partitioned import own_rows, row_space
from xinv._operators.stacks import Stack
from xinv._operators.vetting import check_and_measure, placed, precision_of

WILD = 1e3
"""A datum this many times the median size may be a fill value. In a robust fit it sets no scale."""


class Census(NamedTuple):
    """How many data have any weight, and the root of the chi-square that correct errors would give them."""

    used: int
    expected_norm: float


@dataclass(frozen=True, eq=False)
class Problem:
    """The linear problem ``A x = b``, whose weighted residuals are ``data_unit (b - A x)``.

    The parameters are the model, or under a transform what it is made from. ``model_unit x`` is the parameters less the
    reference, followed by the corrections over their scales.
    """

    context: Context
    weighting: Weighting
    corrections: dict[str, Correction]
    transform: BoundTransform
    G: BoundOperator
    """The operator without weights. Its product with x, times `data_scale`, is in the units of the data."""
    reference: Vector
    reference_residual: Vector
    """The data less those that the reference predicts."""
    row_weights: Array | None = None
    """The factors on the rows beyond their errors: for groups, rejected data or a robust loss."""
    weight_unit: float = 1.0
    """A factor that `row_weights` leave out."""
    row_caps: Array | None = None
    """Factors of at most 1 that enlarge the least errors, in a problem that leads up to the real one."""
    data_scale: float = 1.0
    """The power of two that makes b of order one."""
    is_robust: bool = False
    """Whether the fit is to withstand outliers."""
    tame: Array | None = None
    """Whether each datum is within `WILD`, if a robust fit has met some that are not."""
    G_of_model: Operator | None = None
    """Under a basis, the operator without it."""
    added_noise: Vector | None = None
    """Is added to b, for a fit to perturbed data."""
    target_share: float = 1.0
    """The misfit that "chi2" aims at, over that which the errors would give."""
    is_observed: bool = True
    """Whether a callback is to see the iterates."""

    @staticmethod
    def checked(
        G: Any, d: Any, errors: Errors, controls: Controls, corrections: Any = None, reference: Any = None
    ) -> "Problem":
        """The problem about a model of zeros, and not yet `scaled`. A reference only tells whether it is complex."""
        G = kept(G, "G")
        declared = G.image_shapes()
        d, shapes = declared.take(as_array(d, "d"))
        reference = as_array(0.0 if reference is None else reference, "reference")
        is_complex = working_dtype(reference.dtype, "reference").kind == "c"
        context = Context(G, d, controls, shapes, is_complex=is_complex)
        with context.working():
            space = row_space(G, context.ops)
            if not space.size or not G.shape[1]:
                raise ValueError(f"G must have rows and columns, not shape {(space.size, G.shape[1])}")
            flat = {name: flattened(getattr(errors, name), declared.data) for name in ("sigma", "groups", "folds")}
            weighting = Weighting(space, errors._replace(**flat))
            data = space.array(space.checked(d, "d"))
            blocks = checked_corrections(corrections, space, shapes.data)
            context.require_alike(corrections=list(blocks))
            bound = _bound(context, G, space, blocks)
            precision = precision_of(G, context.dtype)
            if precision != context.dtype:
                context.lower_precision(precision)
            identity = BoundTransform(context, G.shape[1])
            zeros = context.ops.zeros(G.shape[1])
            return Problem(context, weighting, blocks, identity, bound, zeros, data, weighting.group_factors)

    @staticmethod
    def plain(G: Any, d: Any, sigma: Any, reference: Any, controls: Controls) -> "Problem":
        """A problem without a prior, ready to be solved."""
        problem = Problem.checked(G, d, Errors(sigma), controls, reference=reference)
        with problem.context.working():
            return problem.about(problem.checked_reference(reference)).scaled()

    def checked_reference(self, reference: Any) -> Vector | None:
        """The caller's reference as a vector, or None if there is none."""
        vector = None if reference is None else self.transform.checked_model(reference, "reference")
        if self.context.ranks:
            self.context.require_alike(reference=fingerprint(vector))
        return vector

    def about(self, reference: Vector | None) -> "Problem":
        """The problem for the departure from a reference, where it was about zeros."""
        if reference is None or (isinstance(reference, np.ndarray) and not reference.any()):
            return self
        predicted = self.predicted(self.context.ops.vector(reference, self.G.shape[1]))
        return replace(self, reference=reference, reference_residual=self.reference_residual - predicted)

    def with_operator(self, G: Operator, basis: Operator | None = None) -> "Problem":
        """The problem for another operator with the same rows, perhaps applied to a basis."""
        whole = G if basis is None else G @ basis
        bound = _bound(self.context, whole, self.G.range, self.corrections)
        return replace(self, G=bound, G_of_model=None if basis is None else G)

    def scaled(self) -> "Problem":
        """The problem with the `data_scale` that suits its data."""
        space = self.G.range
        sizes = space.xp.abs(self.weighting.whiten(self.reference_residual))
        tame = None
        if self.is_robust:
            largest, tame = largest_tame(space, sizes)
        else:
            (largest,) = space.numbers(space.max(sizes))
        if not math.isfinite(largest):
            raise ValueError("G gave NaN or infinity for the reference")
        return replace(self, data_scale=2.0 ** (math.frexp(largest)[1] - 1) if largest else 1.0, tame=tame)

    def reweighted(self, factors: Array, unit: float = 1.0) -> "Problem":
        """The problem with each row multiplied once more, by ``unit * factors``."""
        return replace(self, row_weights=self.weighted(factors), weight_unit=unit * self.weight_unit)

    def without_wild_data(self) -> "Problem":
        """The problem for a first guess by least squares, which a fill value would ruin."""
        return self if self.tame is None else self.reweighted(self.G.range.reals(self.tame))

    def weighted(self, values: Array) -> Array:
        """A value for each datum, times its `row_weights`."""
        return values if self.row_weights is None else self.row_weights * values

    def weighted_residual(self, residuals: Vector) -> Vector:
        """From residuals in the units of the data, to those of ``A x = b``."""
        whitened = self.weighted(self.weighting.whiten(residuals / self.data_scale))
        return whitened if self.row_caps is None else self.row_caps * whitened

    @property
    def size(self) -> int:
        """The number of parameters, without the corrections."""
        return int(self.reference.shape[0])

    @property
    def data_unit(self) -> float:
        return self.data_scale / self.weighting.unit * self.weight_unit

    @property
    def model_unit(self) -> float:
        return self.data_scale * 2.0**-self.G.exponent

    @cached_property
    def A(self) -> BoundOperator:
        G = self.G
        matrix = self.weighting.whitening_matrix
        parts = [part for part in (self.weighting.factors, self.row_weights, self.row_caps) if part is not None]
        if matrix is None and not parts:
            return G
        factors = math.prod(parts[1:], start=parts[0]) if parts else None
        return BoundOperator(matrix.local @ G.local if matrix else G.local, G.range, G.exponent, factors, G.counter)

    @cached_property
    def b(self) -> Vector:
        b = self.weighted_residual(self.reference_residual)
        return b if self.added_noise is None else b + self.added_noise

    @cached_property
    def used(self) -> Array | None:
        """Whether each datum has any weight, unless all have."""
        return None if self.row_weights is None else self.row_weights > 0

    @cached_property
    def census(self) -> Census:
        space = self.G.range
        if self.row_weights is None:
            return Census(space.size, space.size**0.5)
        count, squares = space.numbers(space.sum(self.row_weights > 0), space.sum(self.row_weights**2))
        return Census(round(count), squares**0.5)

    @cached_property
    def column_norms(self) -> Array:
        """Rough lengths of the columns of A."""
        return self.A.column_norms(stream(self.context.seed, "columns of A"))

    def know_column_norms(self, norms: Array) -> None:
        """Take the exact lengths, to spare the probes, unless those have been made."""
        vars(self).setdefault("column_norms", norms)

    @cached_property
    def product_cost(self) -> float:
        """The cost of a product with A on the busiest rank, in entries of a sparse matrix."""
        return self.context.greatest_of_ranks(self.A.local.product_cost())

    def predicted(self, unknowns: Vector) -> Vector:
        """The data of parameters and corrections that are in the caller's units."""
        return 2.0**self.G.exponent * self.G.forward(unknowns)

    @cached_property
    def adjoint_of_b(self) -> Vector:
        """``A' b``, which nothing may overwrite."""
        return self.A.adjoint(self.b)

    def residuals(self, x: Vector) -> Vector:
        """``d - G m``, less any corrections."""
        return self.reference_residual - self.data_scale * self.G.forward(x)

    def parameters_of(self, x: Vector) -> Vector:
        return self.reference + self.model_unit * x[: self.size]

    def model_of(self, x: Vector) -> Vector:
        return self.transform.model_of(self.parameters_of(x))

    def unknowns_of(self, model: Any, name: str) -> Vector:
        """The x of a caller's model, with corrections of zero."""
        parameters = self.transform.parameters_of(self.transform.checked_model(model, name), name)
        return self.context.ops.vector((parameters - self.reference) / self.model_unit, self.G.shape[1])

    def correction_spans(self) -> dict[str, slice]:
        """The place of each block of corrections in x."""
        spans = {}
        first = self.size
        for name, correction in self.corrections.items():
            spans[name] = slice(first, first + len(correction.scales))
            first = spans[name].stop
        return spans

    def report(self, unknowns: Vector | Callable[[], Vector]) -> None:
        """Show an iterate to the callback, if there is one. One that is dear to form comes as a function."""

        def model_and_residuals() -> tuple[Vector, Vector]:
            x = unknowns() if callable(unknowns) else unknowns
            return self.model_of(x), self.residuals(x)

        if self.context.observer is not None and self.is_observed:
            self.context.observer(model_and_residuals)


def largest_tame(space: Space, sizes: Array) -> tuple[float, Array | None]:
    """The largest of the sizes that are within `WILD`, and which those are, unless all are."""
    xp = space.xp
    largest, count = space.numbers(space.max(sizes), space.sum(sizes > 0))
    if not count or not math.isfinite(largest):
        return largest, None
    tame = sizes <= space.ops.to_array(WILD * space.median(sizes, sizes > 0, round(count)))
    (of_tame,) = space.numbers(space.max(xp.where(tame, sizes, xp.zeros_like(sizes))))
    return of_tame, tame if of_tame < largest else None


def _bound(context: Context, G: Operator, space: Space, corrections: dict[str, Correction]) -> BoundOperator:
    """G at order one, with the columns of the corrections after it."""
    exponent, products = check_and_measure(G, context.ops, "G", adjoint=True)
    context.counter.add(products)
    local = placed(own_rows(G), context.backend)
    if np.finfo(context.dtype).bits == 32:
        local = in_own_precision(local)
    if corrections:
        local = Stack([local, *(block.matrix @ diags(block.scales) for block in corrections.values())], axis=1)
    return BoundOperator(local, space, exponent, None, context.counter)
