"""Scalars as expressions.

A step's arithmetic builds them instead of computing, and `xinv_cuda.program` turns them into kernels. Outside a step
they are evaluated on the host, and only if somebody asks, so an ignored sum costs no wait.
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
        if any(isinstance(operand, Symbol) for operand in operands):
            return Formula(self, operands)
        return self.evaluate(*operands)


def _method(code: str, evaluate: Callable[..., Any], *, reflected: bool = False) -> Any:
    operation = Operator(code, evaluate)
    return lambda *operands: operation(*(operands[::-1] if reflected else operands))


WHERE = Operator("{} != 0 ? {} : {}", np.where)
DIV = Operator("safe_quotient({}, {})", divide_columns)
SQRT = Operator("sqrt({})", np.sqrt)
HYPOT = Operator("hypot({}, {})", np.hypot)
MAXIMUM = Operator("fmax({}, {})", np.fmax)
ISFINITE = Operator("isfinite({})", np.isfinite)


class Symbol:
    """A number for each right-hand side. A bare symbol is a field of a step's state."""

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

    def evaluate(self) -> Any:
        raise TypeError("a step cannot read its scalars on the host")

    def sums(self) -> set["Sum"]:
        """The kernels' sums that this depends on."""
        return set()


class Sum(Symbol):
    """A kernel's sum, as (columns, blocks) partial sums on the device."""

    def __init__(self, parts: Array) -> None:
        self.parts = parts
        self._value: Any = None

    def evaluate(self) -> Any:
        if self._value is None:
            self._value = self.parts.get().sum(axis=1)
        return self._value

    def sums(self) -> set["Sum"]:
        return {self}


class Formula(Symbol):
    """An operation on symbols and numbers."""

    def __init__(self, operator: Operator, operands: tuple[Scalar, ...]) -> None:
        self.operator, self.operands = operator, operands
        self._sums = set().union(*(operand.sums() for operand in operands if isinstance(operand, Symbol)))

    def evaluate(self) -> Any:
        return self.operator.evaluate(*map(evaluate, self.operands))

    def sums(self) -> set[Sum]:
        return self._sums


def evaluate(scalar: Scalar) -> Any:
    """A scalar's value on the host."""
    return scalar.evaluate() if isinstance(scalar, Symbol) else scalar
