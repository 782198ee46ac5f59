"""Matrix-free operators."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from copy import copy
from typing import Any

import array_api_compat as compat
import numpy as np

from xinv._core.checks import as_array, is_sparse, whole_number, working_dtype
from xinv._core.images import Shape, Shapes, flattened, shaped
from xinv._core.placement import Residence
from xinv._core.protocols import Array, Backend, Dtype, Ops, Product, Vector
from xinv._core.random import random_vector, stream
from xinv._core.tracking import untracked
from xinv._operators.adjoint_check import adjoint_error, adjoint_tolerance
from xinv._operators.base import Operator
from xinv_portable.arrays import any_of, to_numpy

Function = Callable[[Array], Array]

_ROUNDING_IN_DOUBLE = 1e-11


class ComplexResultError(TypeError):
    """An operator that was declared real is not."""


class FunctionOperator(Operator):
    """An operator given by functions.

    The functions receive arrays of the caller's library, or of the ``device`` that the call names. They may overwrite
    or return their argument, or reuse one buffer. On JAX a solver traces them if it can, and compiles its steps.
    A real operator never receives complex arrays. One in single precision receives doubles only beside data in double
    precision, and never from PyTorch, whose products do not promote. If it still works in single precision, the default
    tolerance follows that.

    A complex operator may be linear only over the reals, as one from a real model to complex data is. If `rmatvec`
    returns only real values, `matvec` receives real arrays, and the other way round. The solvers take such operators.

    Parameters
    ----------
    shape : (int, int)
        Rows and columns.
    matvec : callable
        Maps ``x`` of shape (n,) to ``A x``.
    rmatvec : callable, optional
        Maps ``y`` of shape (m,) to ``A' y``, the conjugate transpose. Least squares needs it.
    dtype : dtype, default float64
        The operator's dtype. Give float32 to keep a solve in single precision.
    matmat, rmatmat : callable, optional
        The same for (n, k) and (m, k) arrays, where that is faster than one column at a time.
    check_adjoint : bool, default True
        Whether the first solve that needs `rmatvec` refuses one that fails a dot test.
    model_shape, data_shape : tuple of int, optional
        `matvec` and `rmatvec` then receive images of these shapes. Data of `data_shape` give a model of `model_shape`,
        in solvers, inversions and products, while flat data still give a flat model.
    params : sequence of tensors, optional
        The PyTorch tensors that the functions use, and whose gradients are wanted. On JAX, closures are found anyway.

    Examples
    --------
    >>> import numpy as np, xinv
    >>> running_sum = xinv.FunctionOperator((3, 3), np.cumsum, lambda y: np.cumsum(y[::-1])[::-1])
    >>> xinv.lsqr(running_sum, [1, 3, 6]).x.round(6)
    array([1., 2., 3.])
    """

    is_matrix_free = _takes_any_library = True
    # Each is found by a trial, when a solve first needs it. The prefixes are those of the functions' names.
    _real_inputs: frozenset[str] | None = None
    _works_in_single: bool | None = None
    _takes_own_dtype = False
    """Whether its vectors are rounded to its own precision, even in a library that would promote them."""

    def __init__(
        self,
        shape: tuple[int, int],
        matvec: Function,
        rmatvec: Function | None = None,
        dtype: Any = np.float64,
        *,
        matmat: Function | None = None,
        rmatmat: Function | None = None,
        check_adjoint: bool = True,
        model_shape: Shape | None = None,
        data_shape: Shape | None = None,
        params: Iterable[Any] = (),
    ) -> None:
        if not hasattr(shape, "__len__") or len(shape) != 2:
            raise ValueError(f"shape must be (rows, columns), not {shape!r}")
        rows, columns = (whole_number(size, "each entry of shape") for size in shape)
        super().__init__((rows, columns), _declared_dtype(dtype))
        self._functions = {"matvec": matvec, "rmatvec": rmatvec, "matmat": matmat, "rmatmat": rmatmat}
        for name, function in self._functions.items():
            if not callable(function) and (function is not None or name == "matvec"):
                raise TypeError(f"{name} must be callable, not {type(function).__name__}")
        self._trusted, self.tracked_arrays = not check_adjoint, _checked_params(params)
        self._given = Shapes(
            _checked_shape(data_shape, rows, "data_shape"), _checked_shape(model_shape, columns, "model_shape")
        )
        self._is_complex = True if self.dtype.kind == "c" else None

    def image_shapes(self) -> Shapes:
        return self._given

    def _shared_arrays(self) -> Iterator[Array]:
        yield from (parameter for parameter in self.tracked_arrays if not is_sparse(parameter))

    def _residences(self) -> Iterator[Residence]:
        yield Residence(self._pinned, movable=False, pinned=self._pinned is not None)

    def _vet(self, ops: Ops, name: str, *, forward: bool, adjoint: bool) -> int:
        if adjoint and self._functions["rmatvec"] is None:
            raise TypeError(f"{name} has no rmatvec, and this method needs the adjoint")
        products = 0
        if ops.dtype.kind == "c" and self._is_complex is None:
            products += self._find_field(ops)
        if adjoint and ops.dtype.kind == "c" and self._is_complex and self._real_inputs is None:
            products += self._find_real_inputs(ops)
        if np.finfo(self.dtype).bits < np.finfo(ops.dtype).bits and self._works_in_single is None:
            products += self._find_precision(ops)
        if self._trusted or not adjoint:
            return products
        error, self._magnitude = adjoint_error(self, ops, name, seed=0)
        if error > _ROUNDING_IN_DOUBLE and self._works_in_single is not None:
            self._works_in_single = True
        if error > adjoint_tolerance(_held_by(ops.backend.caller or ops.backend, self.dtype)):
            raise ValueError(
                f"{name} fails the dot test by a relative {error:.1e}: its rmatvec is not the adjoint of its matvec. "
                "If that is meant, pass check_adjoint=False to FunctionOperator or asoperator"
            )
        self._trusted = True
        return products + 2

    def _find_field(self, ops: Ops) -> int:
        """An operator from a real model to complex data may declare the model's dtype, as those of PyLops do."""
        try:
            self._trial(ops, "", self.shape[1])
            self._is_complex = False
        except ComplexResultError:
            self._is_complex = True
        return 1

    def _find_real_inputs(self, ops: Ops) -> int:
        """Where one function gives only real values, the other may refuse complex ones, as a real FFT does."""
        xp, trial = ops.backend.xp, copy(self)
        trial._real_inputs = frozenset()
        for prefix, other, length in (("r", "", self.shape[0]), ("", "r", self.shape[1])):
            try:
                image = trial._trial(ops, prefix, length)
            except TypeError:
                trial._real_inputs |= {prefix}
                image = trial._trial(ops, prefix, length)
            if any_of(image != 0) and not any_of(xp.imag(image) != 0):
                trial._real_inputs |= {other}
        self._real_inputs = trial._real_inputs
        return 2

    def _find_precision(self, ops: Ops) -> int:
        image = to_numpy(self._trial(ops, "", self.shape[1]))
        self._works_in_single = bool(image.any() and (image == image.astype(np.result_type(self.dtype, "F"))).all())
        return 1

    def _trial(self, ops: Ops, prefix: str, length: int) -> Array:
        probe, size = random_vector(ops, length, stream(0, "trial")), sum(self.shape) - length
        return self._bind(ops, transpose=bool(prefix), conjugate=bool(prefix))(1.0, probe, 0.0, ops.zeros(size))[0]

    def is_real_linear(self) -> bool:
        return bool(self._real_inputs)

    def _rounds_to_single(self) -> bool:
        return bool(self._works_in_single)

    def _bind(self, ops: Ops, *, transpose: bool = False, conjugate: bool = False) -> Product:
        backend, library = ops.backend, ops.backend.caller if self._takes_any_library else None

        def call(name: str, x: Array) -> Array:
            if library is None:
                y = self._call(name, x)
            else:
                with library.activate():
                    y = self._call(name, library.asarray(x, _held_by(library, working_dtype(x.dtype, "x"))))
            y = as_array(y, f"the result of {name}", tracked=True)
            return y if ops.in_graph else untracked(y, f"the result of {name}", "list what it uses in params=")

        is_strict = self._takes_own_dtype or compat.is_torch_namespace((library or backend).xp)
        apply = self._function(backend.xp, ops.dtype, call, backend.asarray, transpose, conjugate, is_strict=is_strict)
        return ops.function(apply, self.shape[transpose])

    def _function(
        self,
        xp: Any,
        working: Dtype,
        evaluate: Callable[[str, Array], Array],
        cast: Callable[[Array, Dtype], Array],
        transpose: bool,
        conjugate: bool,
        *,
        is_strict: bool,
    ) -> Function:
        """The product with a vector or a block. A library is strict if its products do not promote."""
        prefix, length = "r" if transpose else "", self.shape[transpose]
        is_complex = bool(self._is_complex) and working.kind == "c"
        dtype = np.result_type(self.dtype, "F") if is_complex else self.dtype

        def call(name: str, x: Vector) -> Array:
            if self._functions[prefix + "matvec"] is None:
                raise TypeError("the operator has no rmatvec, so it has no adjoint")
            shape = (length, *x.shape[1:])
            x = cast(x, dtype) if is_strict else x
            x = xp.real(x) if prefix in (self._real_inputs or ()) else x
            result, argument = (self._given.flipped() if transpose else self._given) if x.ndim == 1 else Shapes()
            y = flattened(evaluate(name, shaped(_copied(xp, x), argument)), result)
            if tuple(y.shape) not in (shape, (*shape, 1)):
                raise ValueError(f"{name} returned shape {tuple(y.shape)} for input {tuple(x.shape)}, not {shape}")
            if not is_complex and working_dtype(y.dtype, name).kind == "c":
                raise ComplexResultError(
                    f"{name} returned complex values, but the operator's dtype is {self.dtype}; declare a complex one"
                )
            return cast(y, working) if y.ndim == len(shape) else xp.reshape(cast(y, working), shape)

        def by_columns(x: Vector) -> Array:
            if x.ndim == 1 or self._functions[prefix + "matmat"] is not None:
                return call(prefix + ("matvec" if x.ndim == 1 else "matmat"), x)
            # Each result is copied, since the next call may reuse its buffer.
            return xp.stack([_copied(xp, call(prefix + "matvec", x[:, j])) for j in range(x.shape[1])], axis=1)

        def by_parts(x: Vector) -> Array:
            return 1j * by_columns(xp.imag(x)) + by_columns(xp.real(x))

        if not is_complex:
            return by_parts if working.kind == "c" else by_columns
        return by_columns if conjugate == transpose else lambda x: xp.conj(by_columns(xp.conj(x)))

    def _call(self, name: str, x: Array) -> Any:
        function: Any = self._functions[name]
        return function(x)


def in_own_precision(operator: Operator) -> Operator:
    """An equal operator whose functions get vectors of the precision that they declare, which for single is faster."""
    parts = tuple(map(in_own_precision, operator._parts))
    if not isinstance(operator, FunctionOperator) and parts == operator._parts:
        return operator
    operator = copy(operator)
    operator._parts = parts
    if isinstance(operator, FunctionOperator):
        operator._takes_own_dtype = True
    return operator


def _copied(xp: Any, x: Any) -> Array:
    """JAX's arrays cannot change, and PyTorch's own copy keeps the gradient."""
    if compat.is_torch_namespace(xp):
        return x.clone()
    return x if compat.is_jax_namespace(xp) else xp.asarray(x, copy=True)


def _held_by(library: Backend, dtype: Dtype) -> Dtype:
    return dtype if library.has_double else np.dtype("F" if dtype.kind == "c" else "f")


def _checked_params(params: Any) -> tuple[Any, ...]:
    if compat.is_array_api_obj(params):
        return (params,)
    found = (
        tuple(params.values() if isinstance(params, dict) else params) if isinstance(params, Iterable) else (params,)
    )
    for index, value in enumerate(found):
        if not compat.is_array_api_obj(value):
            raise TypeError(f"params must hold tensors, but params[{index}] is of type {type(value).__name__}")
    return found


def _checked_shape(shape: Any, size: int, name: str) -> Shape | None:
    if shape is None:
        return None
    sides = tuple(whole_number(side, f"each entry of {name}") for side in (shape if np.ndim(shape) else [shape]))
    if math.prod(sides) != size:
        raise ValueError(f"{name} {sides} has {math.prod(sides)} entries, but shape asks for {size}")
    return sides


def _declared_dtype(dtype: Any) -> np.dtype[Any]:
    with suppress(TypeError):  # Another library's dtype goes by its name.
        dtype = np.dtype(dtype)
    return working_dtype(dtype, "dtype")
