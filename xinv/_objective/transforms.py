"""Changes of variables: from the parameters on which the prior acts, to the model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xinv._core.checks import as_array
from xinv._core.protocols import Array, CallerArray, Vector
from xinv._core.space import Space
from xinv._objective.bounds import Box
from xinv._objective.context import Context
from xinv._operators.base import Operator
from xinv._operators.binding import BoundOperator
from xinv._operators.convert import kept
from xinv._solvers import lsqr
from xinv._solvers.setup import run_bound
from xinv_portable.arrays import any_of, to_numpy

_AGREEMENT = 1e-2  # A mistake in a formula is far larger than this, and the error of a difference far smaller.


@dataclass(frozen=True, eq=False)
class Transform:
    """A change of variables for `invert`: the model is ``forward(u)``, and the prior acts on u.

    Each function works entry by entry, on arrays of the library of ``d``. The reference, the bounds, the start, the fit
    and its errors are all in terms of the model.

    Parameters
    ----------
    forward : callable
        Maps u to the model. It rises throughout, or falls throughout.
    derivative : callable
        Maps u to the derivative of `forward` there.
    inverse : callable
        Maps a model to its u.

    Examples
    --------
    >>> import numpy as np, xinv
    >>> within_one = xinv.Transform(np.tanh, lambda u: 1 / np.cosh(u) ** 2, np.arctanh)
    >>> xinv.invert(np.eye(2), [0.5, 3.0], damp=0.1, transform=within_one).model.round(2)
    array([0.49, 0.99])
    """

    forward: Callable[[CallerArray], CallerArray]
    derivative: Callable[[CallerArray], CallerArray]
    inverse: Callable[[CallerArray], CallerArray]

    def __post_init__(self) -> None:
        for name, function in vars(self).items():
            if not callable(function):
                raise TypeError(f"{name} must be callable, not {type(function).__name__}")


class BoundTransform:
    """A transform on a call's back end. This class is the identity.

    `model_of` takes one vector, or one in each row. The Jacobian takes a block, with one in each column.
    """

    description = ""
    is_linear = True
    basis: Operator | None = None
    """The matrix that mixes the parameters, if the transform does not work entry by entry."""

    def __init__(self, context: Context, model_size: int) -> None:
        self.context = context
        self.models = Space(context.ops, model_size)
        self.size = model_size
        """The number of parameters."""

    def checked_model(self, model: Any, name: str) -> Vector:
        """A caller's model, or a number for all its entries, as a vector."""
        return self.models.array(self.models.checked(self.context.flat_model(model), name, allow_number=True))

    def model_of(self, parameters: Array) -> Array:
        return parameters

    def parameters_of(self, model: Vector, name: str) -> Vector:
        """The parameters of a model. ``name`` is that of the argument, in case there are none."""
        return model

    def slopes(self, parameters: Vector) -> Vector:
        """The diagonal of the Jacobian, unless there is a `basis`."""
        return self.models.xp.ones_like(parameters)

    def jacobian_times(self, parameters: Vector, block: Array) -> Array:
        return self.slopes(parameters)[:, None] * block

    def adjoint_times(self, parameters: Vector, block: Array) -> Array:
        return self.jacobian_times(parameters, block)

    def box_of(self, bounds: Box, inside: Vector) -> Box | None:
        """The bounds on the parameters that keep the model within these. ``inside`` are any valid parameters."""
        return bounds


class Entrywise(BoundTransform):
    """A monotonic function of each parameter, given by a `Transform` that works on the back end's arrays."""

    is_linear = False

    def __init__(self, context: Context, size: int, functions: Transform, description: str) -> None:
        super().__init__(context, size)
        self.description = description
        self._functions = functions

    def model_of(self, parameters: Array) -> Array:
        return self._functions.forward(parameters)

    def slopes(self, parameters: Vector) -> Vector:
        return self._functions.derivative(parameters)

    def parameters_of(self, model: Vector, name: str) -> Vector:
        parameters = self._functions.inverse(model)
        _refuse_outside(self.models.xp.logical_not(self.models.xp.isfinite(parameters)), model, name)
        return parameters

    def box_of(self, bounds: Box, inside: Vector) -> Box:
        xp = self.models.xp
        rises = self.slopes(inside) > 0
        direction = xp.where(rises, xp.ones_like(inside), -xp.ones_like(inside))
        of_lower = self._limit(bounds.lower, inside, -direction, side=-1)
        of_upper = self._limit(bounds.upper, inside, direction, side=1)
        return Box(xp.where(rises, of_lower, of_upper), xp.where(rises, of_upper, of_lower))

    def _limit(self, bound: Array, inside: Vector, outwards: Array, side: int) -> Array:
        """The parameters at one bound. They are infinite where it lies beyond the range of the transform."""
        xp = self.models.xp
        limit = self._functions.inverse(bound)
        is_further_out = side * (bound - self.model_of(inside)) > 0
        # Beyond its range an inverse gives NaN, or a value on the wrong side, as 1 / m does.
        is_in_range = xp.isfinite(bound) & xp.isfinite(limit) & (is_further_out == (outwards * (limit - inside) > 0))
        is_on_it = bound == self.model_of(inside)
        _refuse_outside(xp.logical_not(is_in_range | is_further_out | is_on_it), bound, "a bound")
        return xp.where(is_on_it, inside, xp.where(is_in_range, limit, math.inf * outwards))

    def reciprocal(self) -> "Entrywise":
        """The transform from the same parameters to one over the model."""
        forward, derivative, inverse = vars(self._functions).values()
        functions = Transform(
            lambda u: 1 / forward(u), lambda u: -derivative(u) / forward(u) ** 2, lambda m: inverse(1 / m)
        )
        return Entrywise(self.context, self.size, functions, self.description)

    def check(self, parameters: Vector) -> None:
        """Refuse functions that do not agree with each other near these parameters."""
        xp = self.models.xp
        eps = float(np.finfo(np.float64 if self.context.origin.has_double else np.float32).eps)
        eps = max(eps, self.models.eps)
        # At zero many wrong formulas are right, so the test is made a little beside the given point.
        sizes = xp.where(parameters == 0, xp.ones_like(parameters), xp.abs(parameters))
        point = parameters + 0.1 * self.models.clip(sizes, high=1.0)
        step = eps ** (1 / 3) * self.models.clip(sizes, high=1.0) + eps ** (2 / 3) * sizes
        model = self.model_of(point)
        change = self.model_of(point + step) - self.model_of(point - step)
        rounding = 10 * eps * xp.abs(model)
        if any_of(xp.abs(change - 2 * step * self.slopes(point)) > _AGREEMENT * xp.abs(change) + rounding):
            raise ValueError("transform's derivative is not that of its forward, which maps the unknowns to the model")
        again = self.model_of(self._functions.inverse(model))
        if any_of(xp.abs(again - model) > xp.abs(change) + 100 * rounding):
            raise ValueError("transform's inverse does not undo its forward")


class Basis(BoundTransform):
    """The model is ``reference + B c``."""

    description = " in a basis"
    basis: Operator

    def __init__(self, context: Context, basis: Operator, reference: Vector) -> None:
        super().__init__(context, basis.shape[0])
        self.size = basis.shape[1]
        self.basis = basis
        self._reference = reference
        self._B = BoundOperator.checked(basis, context.ops, "the basis", adjoint=True)
        self._scale = 2.0**self._B.exponent

    def model_of(self, parameters: Array) -> Array:
        if parameters.ndim == 2:
            return self._reference + self.jacobian_times(parameters, parameters.T).T
        return self._reference + self.jacobian_times(parameters, parameters)

    def parameters_of(self, model: Vector, name: str) -> Vector:
        """The parameters of the nearest model that the basis can make."""
        return run_bound(lsqr.METHOD, self._B, model - self._reference, self.context.solver_options()).x / self._scale

    def jacobian_times(self, parameters: Vector, block: Array) -> Array:
        return self._scale * self._B.forward(block)

    def adjoint_times(self, parameters: Vector, block: Array) -> Array:
        return self._scale * self._B.adjoint(block)

    def box_of(self, bounds: Box, inside: Vector) -> None:
        return None


def bound_transform(
    transform: Any, identity: BoundTransform, reference: Vector | None
) -> tuple[BoundTransform, Vector]:
    """The caller's ``transform`` for this reference, and the parameters of the reference."""
    context = identity.context
    zeros = identity.models.zeros()
    if transform is None:
        return identity, zeros if reference is None else reference
    if not isinstance(transform, str | Transform):
        basis = Basis(context, _checked_basis(transform, identity), zeros if reference is None else reference)
        return basis, context.ops.zeros(basis.size)
    if context.dtype.kind == "c":
        raise TypeError("transform must be a basis for a complex model; logarithms and functions need real G and d")
    if isinstance(transform, Transform):
        own = Entrywise(context, identity.size, _on_back_end(transform, identity), " on transformed unknowns")
        return own, zeros if reference is None else own.parameters_of(reference, "reference")
    if transform != "log":
        raise ValueError(f"transform must be 'log', a Transform or a basis, not {transform!r}")
    return _logarithms(identity, zeros + 1 if reference is None else reference), zeros


def _logarithms(identity: BoundTransform, reference: Vector) -> Entrywise:
    """The parameters are the logarithms of the model over the reference, so that they have no unit."""
    xp = identity.models.xp
    _refuse_outside(reference <= 0, reference, "reference")

    def exponential(parameters: Array) -> Array:
        return reference * xp.exp(parameters)

    functions = Transform(exponential, exponential, lambda model: xp.log(model / reference))
    return Entrywise(identity.context, identity.size, functions, " on logarithms")


def _on_back_end(transform: Transform, identity: BoundTransform) -> Transform:
    """The caller's functions, for the arrays of the back end."""

    def converted(name: str) -> Callable[[Array], Array]:
        def call(values: Array) -> Array:
            given = identity.context.for_callers_function(values)
            result = as_array(getattr(transform, name)(given), f"the result of transform's {name}")
            if tuple(result.shape) not in (tuple(values.shape), ()):
                shapes = f"shape {tuple(values.shape)}, not {tuple(result.shape)}"
                raise ValueError(f"transform's {name} must work entry by entry, and so return {shapes}")
            return identity.models.array(result) + identity.models.xp.zeros_like(values)

        return call

    return Transform(converted("forward"), converted("derivative"), converted("inverse"))


def _checked_basis(given: Any, identity: BoundTransform) -> Operator:
    if callable(given) and not hasattr(given, "shape"):
        raise TypeError("transform is a function; give it with its derivative and inverse, as an xinv.Transform")
    basis = kept(given, "transform")
    if basis.shape[0] != identity.size or not basis.shape[1]:
        raise ValueError(f"a basis must have a row for each of the {identity.size} parameters, not shape {basis.shape}")
    if basis.dtype.kind == "c" and identity.context.dtype.kind != "c":
        raise TypeError("the basis is complex, so d must be complex too")
    return basis


def _refuse_outside(is_outside: Array, model: Vector, name: str) -> None:
    if any_of(is_outside):
        index = int(np.argmax(to_numpy(is_outside)))
        raise ValueError(
            f"{name} must be within the range of the transform, which for logarithms is positive, "
            f"but its entry {index} is {to_numpy(model)[index]:g}"
        )
