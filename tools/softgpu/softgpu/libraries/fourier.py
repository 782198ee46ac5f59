"""cuFFT: plans for one device, which transform through NumPy. Like cuFFT's, an inverse is not normalised."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import cupy
import numpy as np

from .registry import register_library_call, register_library_class
from .views import device_view

# By cufftType: the dtypes of the input and of the output.
_DTYPES = {0x2A: "fF", 0x2C: "Ff", 0x29: "FF", 0x6A: "dD", 0x6C: "Dd", 0x69: "DD"}
_FORWARD = -1


class _Plan:
    """Entry (i, j, ...) of transform b is at ``b * distance + ((i * embed[1] + j) * embed[2] + ...) * stride``."""

    gpus = work_area = None

    def __init__(self, shape: Sequence[int], layouts: Sequence[Any], fft_type: int, batch: int) -> None:
        self.shape, self.fft_type, self.batch = tuple(shape), fft_type, batch
        self._layouts, self.dtypes = layouts, [np.dtype(letter) for letter in _DTYPES[fft_type]]
        self.is_real = self.dtypes[0] != self.dtypes[1]

    def fft(self, a: cupy.ndarray, out: cupy.ndarray, direction: int) -> None:
        _execute(self, a.data.ptr, out.data.ptr, direction)

    def view(self, address: int, side: int) -> np.ndarray:
        """The input or the output, with the transforms along the first axis."""
        dtype, (embed, stride, distance) = self.dtypes[side], self._layouts[side]
        shape = (*self.shape[:-1], self.shape[-1] // 2 + 1) if self.is_real and dtype.kind == "c" else self.shape
        if embed is None:
            embed, stride, distance = shape, 1, int(np.prod(shape))
        steps = [stride * int(np.prod(embed[axis + 1:])) for axis in range(len(shape))]
        return device_view(address, dtype, (self.batch, *shape), (distance, *steps))

    def get_output_array(self, a: cupy.ndarray, order: str = "C") -> cupy.ndarray:
        return cupy.empty(self._output_shape(a), self.dtypes[1], order=order)

    def check_output_array(self, a: cupy.ndarray, out: cupy.ndarray) -> None:
        if out is not a and (out.shape, out.dtype) != (self._output_shape(a), self.dtypes[1]):
            raise ValueError(f"out must have shape {self._output_shape(a)} and dtype {self.dtypes[1]}")

    def _output_shape(self, a: cupy.ndarray) -> tuple[int, ...]:
        shape = list(a.shape)
        if self.is_real:
            shape[self.last_axis] = self.last_size
        return tuple(shape)

    last_axis: int
    last_size: int


@register_library_class("cufft")
class Plan1d(_Plan):
    def __init__(self, nx: int, fft_type: int, batch: int, *, devices: Any = None) -> None:
        if devices is not None:
            raise NotImplementedError("softgpu has one device, and no cuFFT plan for several")
        super().__init__([nx], [(None, 1, 0)] * 2, fft_type, batch)
        self.nx, self.last_axis, self.last_size = nx, -1, nx // 2 + 1 if self.dtypes[1].kind == "c" else nx


@register_library_class("cufft")
class PlanNd(_Plan):
    def __init__(self, shape: Sequence[int], inembed: Any, istride: int, idist: int, onembed: Any, ostride: int,
                 odist: int, fft_type: int, batch: int, order: str, last_axis: int, last_size: int) -> None:
        super().__init__(shape, [(inembed, istride, idist), (onembed, ostride, odist)], fft_type, batch)
        self.order, self.last_axis, self.last_size = order, last_axis, last_size


def _execute(plan: _Plan, source: int, target: int, direction: int) -> None:
    from cupy.cuda import cufft

    cufft.execute(plan, source, target, direction)


@register_library_call("cufft", "execute")
def execute(plan: _Plan, source: int, target: int, direction: int) -> None:
    values, axes = plan.view(source, 0), tuple(range(1, len(plan.shape) + 1))
    if not plan.is_real:
        transform = np.fft.fftn if direction == _FORWARD else partial(np.fft.ifftn, norm="forward")
        result = transform(values, axes=axes)
    elif values.dtype.kind == "f":
        result = np.fft.rfftn(values, axes=axes)
    else:
        result = np.fft.irfftn(values, plan.shape, axes, norm="forward")
        values[...] = np.nan  # cuFFT may overwrite the input of this one kind of transform.
    plan.view(target, 1)[...] = result
