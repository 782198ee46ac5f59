"""The one way to launch a kernel.

CuPy checks no argument of a raw kernel: a Python int goes as 8 bytes whatever the parameter, and an array's dtype,
strides and device are ignored. So each launch is checked here against the parameter list in the kernel's own source.
"""

import re
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import cupy
import numpy as np

BLOCK, WARP = 256, 32  # As in common.cuh.
BLOCKS_HELD = 4
"""By a multiprocessor at once. Its 65,536 registers allow that, since `kernel` limits those of a thread."""

_DTYPES = {
    "bool": np.dtype(np.bool_),
    "unsigned short": np.dtype(np.uint16),
    "int": np.dtype(np.int32),
    "unsigned": np.dtype(np.uint32),
    "long long": np.dtype(np.int64),
    "unsigned long long": np.dtype(np.uint64),
    "float": np.dtype(np.float32),
    "double": np.dtype(np.float64),
    "Complex<float>": np.dtype(np.complex64),
    "Complex<double>": np.dtype(np.complex128),
}
TYPE_NAMES = {dtype: name for name, dtype in _DTYPES.items()}
_DECLARATION = re.compile(r"(?:template <([^>]*)>\s*)?__global__ void (\w+)\(([^)]*)\)")
_PARAMETER = re.compile(r"(?:const )?([\w <>]+?)(\*)? (\w+)")


class Parameter(NamedTuple):
    """One parameter of a kernel."""

    name: str
    dtype: np.dtype[Any]
    pointer: bool


@cache
def source_of(file: str) -> str:
    """A file of kernels, after the shared header."""
    return "\n".join(files("xinv_cuda").joinpath("kernels", name).read_text() for name in ("common.cuh", file))


def kernel_names(source: str) -> list[str]:
    """The kernels that a source declares."""
    return [name for _, name, _ in _DECLARATION.findall(source)]


class Kernel:
    """One instance of a kernel template. It is compiled when the first launch is prepared."""

    def __init__(self, source: str, name: str, types: tuple[np.dtype[Any], ...], options: tuple[str, ...]) -> None:
        template, _, parameters = next(found for found in _DECLARATION.findall(source) if found[1] == name)
        dtypes = _DTYPES | dict(zip(re.findall(r"typename (\w+)", template), types, strict=True))
        self.source, self.name, self.options = source, name, ("--std=c++17", *options)
        self.expression = f"{name}<{', '.join(TYPE_NAMES[dtype] for dtype in types)} >" if types else name
        self.parameters = []
        for parameter in parameters.split(","):
            if not (parts := _PARAMETER.fullmatch(" ".join(parameter.split()))):
                raise ValueError(f"cannot read the parameter {parameter!r} of {name}")
            self.parameters.append(Parameter(parts[3], dtypes[parts[1]], bool(parts[2])))
        self._functions: dict[int, Any] = {}

    def function(self, device: int) -> Any:
        if device not in self._functions:
            module = cupy.RawModule(code=self.source, options=self.options, name_expressions=[self.expression])
            self._functions[device] = module.get_function(self.expression)
        return self._functions[device]


@cache
def generated_kernel(source: str, name: str, *types: np.dtype[Any], options: tuple[str, ...] = ()) -> Kernel:
    """A kernel from any source."""
    return Kernel(source, name, types, options)


def kernel(file: str, name: str, *types: Any) -> Kernel:
    """A kernel from one of the files, with these dtypes as its template arguments."""
    registers = f"--maxrregcount={65536 // (BLOCKS_HELD * BLOCK)}"
    return generated_kernel(source_of(file), name, *map(np.dtype, types), options=(registers,))


def blocks_for(items: int, per_block: int = BLOCK) -> int:
    """The grid for a kernel that strides over items. Even none take a block, which writes an empty sum."""
    return min(max(-(-items // per_block), 1), blocks_in_a_wave())


def blocks_in_a_wave() -> int:
    """As many as the current card holds at once. A part of a further wave would leave most of it idle."""
    return BLOCKS_HELD * multiprocessors(cupy.cuda.runtime.getDevice())


def multiprocessors(device: int) -> int:
    """Of a card."""
    runtime = cupy.cuda.runtime
    return int(runtime.deviceGetAttribute(runtime.cudaDevAttrMultiProcessorCount, device))


def lanes_for(columns: int) -> int:
    """The columns that a block covers."""
    return min(1 << (columns - 1).bit_length(), BLOCK)


class Launch:
    """A checked launch. Calling it enqueues the kernel on the current stream; it keeps its arrays alive."""

    def __init__(self, kernel: Kernel, grid: tuple[int, ...], *arguments: Any, block: int = BLOCK) -> None:
        if len(arguments) != len(kernel.parameters):
            raise TypeError(f"{kernel.name} takes {len(kernel.parameters)} arguments, not {len(arguments)}")
        if min(grid) < 1:
            raise ValueError(f"{kernel.name} was given the empty grid {grid}")
        device = cupy.cuda.runtime.getDevice()
        self.kernel, self._grid, self._block = kernel, grid, (block,)
        self._arguments = tuple(
            _checked(argument, parameter, device, f"{parameter.name} of {kernel.name}")
            for argument, parameter in zip(arguments, kernel.parameters, strict=True)
        )
        self._function = kernel.function(device)

    def __call__(self) -> None:
        self._function(self._grid, self._block, self._arguments)


def _checked(argument: Any, parameter: Parameter, device: int, name: str) -> Any:
    dtype = parameter.dtype
    if not parameter.pointer:
        if not isinstance(argument, int | float | np.generic):
            raise TypeError(f"{name} must be a number on the host, not {type(argument).__name__}")
        if dtype.kind in "iu":
            if not isinstance(argument, int | np.integer):
                raise TypeError(f"{name} must be an integer, not {argument}")
            argument = int(argument)  # NumPy refuses a Python int that does not fit, but would wrap one of its own.
        return dtype.type(argument)
    if argument is None:
        return np.uint64(0)
    if not isinstance(argument, cupy.ndarray) or argument.dtype != dtype:
        raise TypeError(
            f"{name} must be a CuPy array of {dtype}, not {getattr(argument, 'dtype', '')} {type(argument)}"
        )
    if not argument.flags.c_contiguous or argument.data.ptr % dtype.itemsize:
        raise ValueError(f"{name} must be contiguous and aligned")
    if argument.size and argument.device.id != device:
        raise ValueError(f"{name} is on device {argument.device.id}, but the launch is on device {device}")
    return argument
