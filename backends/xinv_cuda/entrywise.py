"""Turns a function of each entry, written in the array API, into one kernel.

The function runs once, on stand-ins that note down a line of CUDA C++ for each operation. Numbers become arguments, so
the source depends on the operations alone, and is compiled once.
"""

from collections.abc import Callable, Sequence
from typing import Any

import cupy
import numpy as np

from xinv_cuda.launcher import TYPE_NAMES, Launch, blocks_for, generated_kernel, source_of
from xinv_portable.types import Scalar


def _method(code: str, *, reflected: bool = False) -> Any:
    return lambda *operands: operands[0].kernel.apply(code, *(operands[::-1] if reflected else operands))


class _Value:
    """A variable for each row of an array. A scalar has one, and stays a double until it meets an array."""

    __array_ufunc__ = None  # Makes CuPy hand ``array * value`` over to us.

    def __init__(self, kernel: "_Writer", names: Sequence[str], is_scalar: bool) -> None:
        self.kernel, self.names, self.is_scalar = kernel, names, is_scalar

    __add__, __radd__ = _method("{} + {}"), _method("{} + {}", reflected=True)
    __sub__, __rsub__ = _method("{} - {}"), _method("{} - {}", reflected=True)
    __mul__, __rmul__ = _method("{} * {}"), _method("{} * {}", reflected=True)
    __truediv__, __rtruediv__ = _method("{} / {}"), _method("{} / {}", reflected=True)
    __neg__, __pow__ = _method("-{}"), _method("pow({}, {})")
    __eq__, __gt__, __le__ = _method("{} == {}"), _method("{} > {}"), _method("{} <= {}")
    __lt__, __ge__ = _method("{} < {}"), _method("{} >= {}")
    __hash__ = object.__hash__

    def __array_namespace__(self, api_version: str | None = None) -> "_Writer":
        return self.kernel

    def __bool__(self) -> bool:
        raise TypeError("a function of each entry cannot branch on one; use xp.where")


def _function(code: str) -> Any:
    return lambda kernel, *operands: kernel.apply(code, *operands)


class _Writer:
    """The source of one kernel, as it is written. It also stands for the array namespace."""

    __name__ = "xinv_cuda.entrywise"  # array_api_compat tells namespaces apart by their names.

    def __init__(self, real: np.dtype[Any]) -> None:
        self.arrays: list[cupy.ndarray] = []
        self.scalars: list[Scalar] = []
        self._real = TYPE_NAMES[real]
        self._loaded: dict[int, _Value] = {}
        self._scalar_lines: list[str] = []
        self._lines: list[str] = []

    abs, sqrt = _function("magnitude({})"), _function("sqrt({})")
    log1p = _function("log1p({})")
    real, conj = _function("real_part({})"), _function("conjugate_if(true, {})")
    minimum, maximum = _function("least({}, {})"), _function("greatest({}, {})")
    where, full_like = _function("{} ? {} : {}"), _function("filled_like({}, {})")

    def zeros_like(self, values: Any) -> _Value:
        return self.full_like(values, 0.0)

    def ones_like(self, values: Any) -> _Value:
        return self.full_like(values, 1.0)

    def sum(self, values: _Value, *, axis: int) -> _Value:
        if axis != 0:
            raise ValueError("a function of each entry can add only the rows of an array")
        return _Value(self, [self._variable(self._lines, " + ".join(values.names))], is_scalar=False)

    def apply(self, code: str, *operands: Any) -> _Value:
        values = [self.value_of(operand) for operand in operands]
        if all(value.is_scalar for value in values):
            expression = code.format(*(value.names[0] for value in values))
            return _Value(self, [self._variable(self._scalar_lines, expression)], is_scalar=True)
        rows = range(max(len(value.names) for value in values))
        expressions = [code.format(*(self._in_row(value, row) for value in values)) for row in rows]
        return _Value(self, [self._variable(self._lines, expression) for expression in expressions], is_scalar=False)

    def value_of(self, operand: Any) -> _Value:
        if isinstance(operand, _Value):
            return operand
        if not isinstance(operand, cupy.ndarray):
            name = f"s{len(self.scalars)}"
            self.scalars.append(operand)
            expression = f"{name}_values ? {name}_factor * {name}_values[0] : {name}_factor"
            return _Value(self, [self._variable(self._scalar_lines, expression)], is_scalar=True)
        if id(operand) not in self._loaded:
            loads = [self._variable(self._lines, place) for place in self._places(operand)]
            self._loaded[id(operand)] = _Value(self, loads, is_scalar=False)
        return self._loaded[id(operand)]

    def source(self, outputs: Sequence[cupy.ndarray], results: Sequence[Any]) -> str:
        """All loads come before the first store, so an output may also be an input."""
        values = [self.value_of(result) for result in results]
        stores = [
            f"{place} = {self._in_row(value, row)};"
            for output, value in zip(outputs, values, strict=True)
            for row, place in enumerate(self._places(output))
        ]
        parameters = [f"{TYPE_NAMES[array.dtype]}* a{i}" for i, array in enumerate(self.arrays)]
        parameters += [f"const double* s{i}_values, double s{i}_factor" for i in range(len(self.scalars))]
        return "\n".join(
            [
                source_of("entries.cu"),
                f"__global__ void entries(long long length, {', '.join(parameters)}) {{",
                *(f"    {line}" for line in self._scalar_lines),
                "    for (long long i = first_item(); i < length; i += item_stride()) {",
                *(f"        {line}" for line in self._lines + stores),
                "    }\n}\n",
            ]
        )

    def _places(self, array: cupy.ndarray) -> list[str]:
        name = f"a{len(self.arrays)}"
        self.arrays.append(array)
        return [f"{name}[{row} * length + i]" for row in range(len(array) if array.ndim == 2 else 1)]

    def _in_row(self, value: _Value, row: int) -> str:
        name = value.names[row if len(value.names) > 1 else 0]
        return f"{self._real}({name})" if value.is_scalar else name

    def _variable(self, lines: list[str], expression: str) -> str:
        name = f"v{len(self._lines) + len(self._scalar_lines)}"
        lines.append(f"const auto {name} = {expression};")
        return name


def launch(ops: Any, function: Callable[..., Any], operands: Sequence[Any], outputs: Sequence[cupy.ndarray]) -> None:
    """As `Ops.entrywise`, in place."""
    writer, length = _Writer(np.finfo(ops.dtype).dtype), outputs[0].shape[-1]
    source = writer.source(outputs, function(writer, *map(writer.value_of, operands)))
    if any(array.shape[-1:] != (length,) for array in writer.arrays):
        raise ValueError(f"the arrays of a function of each entry must all have {length} entries in a row")
    # Without contraction, a product that is rounded and then compared is the same wherever it is repeated.
    kernel, grid = generated_kernel(source, "entries", options=("--fmad=false",)), (blocks_for(length),)
    arrays = writer.arrays
    ops.submit(lambda *factors: [Launch(kernel, grid, length, *arrays, *factors)], writer.scalars)
