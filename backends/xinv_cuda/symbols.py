"""Scalars as expressions.

A step's arithmetic builds them instead of computing, and `xinv_cuda.program` turns them into kernels. Outside a step
`xinv_cuda.evaluation` works them out on the device when they are needed, so only reading one makes the host wait.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from xinv_portable.host import divide_columns
from xinv_portable.types import Array, Scalar


@dataclass(frozen=True)
class Operator:
    """One operation, in CUDA C++ and on the host. Truth values are 0 and 1."""

    code: str
    evaluate: Callable[..., Any]

    def __call__(self, *operands: Scalar) -> Scalar:
        operands = tuple(map(as_known, operands))
        if any(isinstance(operand, Symbol) for operand in operands):
            return Formula(self, operands)
        with np.errstate(all="ignore"):
            return self.evaluate(*operands)


OPERATORS: dict[str, Operator] = {}


def _operator(code: str, evaluate: Callable[..., Any]) -> Operator:
    return OPERATORS.setdefault(code, Operator(code, evaluate))


def _method(code: str, evaluate: Callable[..., Any], *, reflected: bool = False) -> Any:
    operation = _operator(code, evaluate)
    return lambda *operands: operation(*(operands[::-1] if reflected else operands))


COPY = _operator("{}", np.asarray)
WHERE = _operator("{} != 0 ? {} : {}", np.where)
DIV = _operator("safe_quotient({}, {})", divide_columns)
SQRT = _operator("sqrt({})", np.sqrt)
HYPOT = _operator("hypot({}, {})", np.hypot)
MAXIMUM = _operator("fmax({}, {})", np.fmax)
ISFINITE = _operator("isfinite({})", np.isfinite)


class Symbol:
    """A number for each right-hand side. A bare symbol is a field of a step's state."""

    parts: Any = None
    """Once it is on the device: as (columns, count) partial sums."""
    value: Any = None
    """Once the host has read it."""

    __array_ufunc__ = None  # Makes NumPy hand ``array * symbol`` over to us.

    __add__ = __radd__ = _method("{} + {}", np.add)
    __mul__ = __rmul__ = _method("{} * {}", np.multiply)
    __sub__ = _method("{} - {}", np.subtract)
    __rsub__ = _method("{} - {}", np.subtract, reflected=True)
    __neg__ = _method("-{}", np.negative)
    __abs__ = _method("fabs({})", np.abs)
    __lt__ = _method("{} < {}", np.less)
    __le__ = _method("{} <= {}", np.less_equal)
    __gt__ = _method("{} > {}", np.greater)
    __ge__ = _method("{} >= {}", np.greater_equal)
    __eq__ = _method("{} == {}", np.equal)
    __and__ = __rand__ = _method("{} != 0 && {} != 0", np.logical_and)
    __or__ = __ror__ = _method("{} != 0 || {} != 0", np.logical_or)
    __hash__ = object.__hash__

    def __bool__(self) -> bool:
        raise TypeError("a scalar on the device cannot be branched on; use ops.where, or ops.read outside a step")

    def sums(self) -> set["Symbol"]:
        """The numbers on the device that this depends on."""
        return set() if self.parts is None else {self}

    def store(self, parts: Array) -> None:
        self.parts = parts


class Sum(Symbol):
    """A kernel's sum."""

    def __init__(self, parts: Array) -> None:
        self.parts = parts


class Formula(Symbol):
    """An operation on symbols and numbers."""

    def __init__(self, operator: Operator, operands: tuple[Scalar, ...]) -> None:
        self.operator, self.operands = operator, operands
        self._sums = set().union(*(operand.sums() for operand in operands if isinstance(operand, Symbol)))

    def sums(self) -> set[Symbol]:
        return super().sums() or self._sums

    def store(self, parts: Array) -> None:
        """Letting go of the operands keeps a recurrence from holding its whole past."""
        self.parts, self.operands, self._sums = parts, (), set()


def as_known(scalar: Scalar) -> Scalar:
    """A scalar's value, if the host has read it, or else the scalar."""
    return scalar.value if isinstance(scalar, Symbol) and scalar.value is not None else scalar
