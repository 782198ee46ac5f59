"""The LinearOperator classes of SciPy, CuPy and PyLops."""

import math
from collections.abc import Iterator
from typing import Any

import array_api_compat as compat
import numpy as np

from xinv._core.checks import working_dtype
from xinv._core.images import Shapes
from xinv._core.placement import Residence, host_backend
from xinv._core.protocols import Array, Backend
from xinv._operators.function import FunctionOperator
from xinv_cuda import devices
from xinv_portable.arrays import to_numpy


class ForeignOperator(FunctionOperator):
    """Anything with ``shape`` and ``matvec``. It is given arrays of a library that it knows."""

    _takes_any_library = False

    def __init__(self, source: Any, name: str, dtype: Any = None) -> None:
        if len(source.shape) != 2:
            raise ValueError(f"{name} has shape {tuple(source.shape)}, but xinv expected 2-D; it solves no batches")
        # Not matmat: by default it passes columns of shape (n, 1), which users' functions rarely expect.
        super().__init__(
            source.shape, source.matvec, getattr(source, "rmatvec", None), dtype or getattr(source, "dtype", None)
        )
        self._name = name
        dims = (getattr(source, key, None) for key in ("dimsd", "dims"))  # PyLops's functions take flat vectors anyway.
        self._dims = Shapes(
            *(
                tuple(map(int, sides)) if isinstance(sides, tuple) and math.prod(sides) == size else None
                for sides, size in zip(dims, self.shape, strict=True)
            )
        )
        libraries = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
        # PyLops's operators take NumPy and CuPy arrays alike.
        self._home: Backend | None = None
        if "cupyx" in libraries:
            self._home = devices.current_backend()
        elif "scipy" in libraries and "pylops" not in libraries:
            self._home = host_backend()

    def image_shapes(self) -> Shapes:
        return self._dims

    def _residences(self) -> Iterator[Residence]:
        yield Residence(self._pinned or self._home, movable=False, pinned=self._pinned is not None)

    def _call(self, name: str, x: Array) -> Any:
        if self._home is not None and not self._home.on_host:
            x = self._home.asarray(x, working_dtype(x.dtype, "x"))
        elif self._home is not None or not compat.is_cupy_array(x):
            x = to_numpy(x)
        try:
            return super()._call(name, x)
        except NotImplementedError as error:
            raise TypeError(f"{self._name} has no {name}, and this method needs it") from error


class LenientOperator(ForeignOperator):
    """As SciPy's solvers take it: they heed neither the dtype that it declares, nor the shape of what it returns."""

    def _call(self, name: str, x: Array) -> Any:
        result = super()._call(name, x)
        if isinstance(result, np.ndarray) or not compat.is_array_api_obj(result):
            result = in_double(np.asarray(result))
        return result.reshape(-1)


def in_double(matrix: Any) -> Any:
    """A NumPy or SciPy matrix of long doubles, or of Python's numbers, in a dtype that kernels have."""
    if matrix.dtype.char not in "gGO":
        return matrix
    is_complex = matrix.dtype.char == "G" or (matrix.dtype.char == "O" and matrix.astype(complex).imag.any())
    return matrix.astype(complex if is_complex else float)
