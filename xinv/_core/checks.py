"""Input checks. Each error names the argument and the cause."""

import math
import operator
from collections.abc import Collection
from typing import Any

import array_api_compat as compat
import numpy as np

from xinv._core.protocols import Array, Dtype, HostArray
from xinv._core.tracking import untracked
from xinv_portable.arrays import card_of, to_cupy, to_numpy

_FLOATING = ("float32", "float64", "complex64", "complex128")
_CACHED = 1 << 16  # Entries.


def real_number(value: Any, name: str, *, least: float = 0.0) -> float:
    """A finite real number, not below ``least``."""
    if (
        isinstance(value, str | bytes | bool | complex)
        or getattr(value, "ndim", 0) > 0
        or not hasattr(value, "__float__")
    ):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    if not least <= float(value := untracked(value, name)) < math.inf:
        raise ValueError(f"{name} must be finite and at least {least:g}, not {value}")
    return float(value)


def whole_number(value: Any, name: str, *, least: int = 0) -> int:
    """An integer, not below ``least``. A whole float such as 1e4 will do."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not hasattr(value, "__index__") or getattr(value, "ndim", 0) > 0:
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return operator.index(value)


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    """One of some words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def host_vector(value: Any, name: str, length: int, *, allow_number: bool = False) -> HostArray:
    """A finite vector, in a new NumPy array of double precision."""
    array = to_numpy(as_array(value, name))
    if array.shape not in ((length,), (length, 1)) and not (allow_number and array.ndim == 0):
        raise ValueError(f"{name} must {'be a number or ' * allow_number}have shape ({length},), not {array.shape}")
    vector = np.full(length, array.reshape(-1), np.result_type(array, np.float64))
    finite_peak(vector, name)
    return vector


def is_sparse(value: Any) -> bool:
    """Whether a value is a sparse matrix of SciPy, CuPy, JAX or PyTorch."""
    if compat.is_torch_array(value):
        return "sparse" in str(value.layout)
    return hasattr(value, "tocsr") or hasattr(value, "nse")


def as_array(value: Any, name: str, *, tracked: bool = False) -> Array:
    """A dense array of numbers, left in its own library. It keeps its derivatives only if ``tracked``."""
    if type(value) is np.ndarray and value.dtype.char in "fdFD":
        return value
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or remove them")
    if is_sparse(value):
        raise TypeError(f"{name} must be a dense array, not a sparse one")
    if hasattr(value, "__dlpack__") and not compat.is_array_api_obj(value):
        value = _through_dlpack(value)
    if isinstance(value, np.ndarray | np.generic) or not compat.is_array_api_obj(value):
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is not an array of numbers: {error}") from None
    elif not tracked:
        value = untracked(value, name)
    dtype = working_dtype(value.dtype, name)
    if not isinstance(value, np.ndarray) and any(word in str(value.dtype) for word in ("bfloat", "float8")):
        xp = compat.array_namespace(value)
        return xp.astype(value, getattr(xp, dtype.name))  # Few operations are defined for these.
    return value


def _through_dlpack(value: Any) -> Any:
    """An array without a namespace becomes CuPy's or NumPy's, by where it is."""
    if hasattr(value, "__array__") and not hasattr(value, "__cuda_array_interface__"):
        return value
    return np.from_dlpack(value) if card_of(value) is None else to_cupy(value)


def working_dtype(dtype: Any, name: str) -> Dtype:
    """The NumPy dtype in which data of any library's dtype is worked on."""
    if isinstance(dtype, np.dtype) and dtype.char in "fdFD":  # Looking up its name costs as much as a small product.
        return np.dtype(dtype.char)
    label = dtype.name if isinstance(dtype, np.dtype) else str(dtype).rpartition(".")[2]
    if label in _FLOATING:
        return np.dtype(label)
    if label.startswith(("float16", "bfloat16", "float8_")):
        return np.dtype(np.float32)
    if label.startswith(("int", "uint", "bool")):
        return np.dtype(np.float64)
    raise TypeError(f"{name} has dtype {label}; it must hold integers, or real or complex numbers of at most 64 bits")


def peak(array: Array, axis: int | None = None) -> HostArray:
    """The largest real or imaginary part in magnitude, found without a copy. NaN if there is one."""
    if 0 in array.shape:
        return np.zeros(() if axis is None else tuple(array.shape[1:]))
    if type(array) is np.ndarray and array.dtype.kind == "f":  # Small solves would feel the general way.
        if axis is None and array.flags.forc:
            array = array.ravel("K")
        if array.ndim == 1 and len(array) > _CACHED:  # A piece is still in the cache for its second pass.
            return np.max([peak(array[first : first + _CACHED]) for first in range(0, len(array), _CACHED)], axis=0)
        return np.maximum(-array.min(axis), array.max(axis), dtype=np.float64) + 0.0
    if compat.is_cupy_array(array):
        from xinv_cuda.peaks import column_peaks

        shape = () if axis is None else tuple(array.shape[1:])
        return column_peaks(array, math.prod(shape)).reshape(shape)
    xp = compat.array_namespace(array)
    parts = (xp.real(array), xp.imag(array)) if xp.isdtype(array.dtype, "complex floating") else (array,)
    extremes = xp.stack([extreme(part, axis=axis) for part in parts for extreme in (xp.min, xp.max)])
    return np.abs(to_numpy(extremes).astype(np.float64)).max(axis=0)


def finite_peak(array: Array, name: str, axis: int | None = None) -> HostArray:
    """`peak`, for an array that must be finite."""
    largest = peak(array, axis)
    if not np.isfinite(largest).all():
        values = to_numpy(array)
        index = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(f"{name} must be finite, but {name}[{', '.join(map(str, index))}] is {values[tuple(index)]}")
    return largest


def check_vectors(array: Array, name: str, length: int, meaning: str) -> None:
    """The array must be one vector of ``length`` entries, or several as columns."""
    if array.ndim not in (1, 2) or array.shape[0] != length:
        raise ValueError(f"{name} must have shape ({length},) or ({length}, k), {meaning}, not {tuple(array.shape)}")


def host_reals(value: Any, name: str) -> HostArray:
    """Finite real numbers, as a NumPy array of doubles."""
    array = to_numpy(as_array(value, name))
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not {array.dtype}")
    finite_peak(array := array.astype(np.float64, copy=False), name)
    return array


def relaxation_factor(omega: Any) -> float:
    """A number strictly between 0 and 2, outside which no relaxation converges."""
    if not 0 < (factor := real_number(omega, "omega", least=-math.inf)) < 2:
        raise ValueError(f"omega must lie strictly between 0 and 2, not {omega}")
    return factor


def checked_bounds(bounds: Any, size: int) -> tuple[HostArray, HostArray] | None:
    """The lower and the upper bound of each parameter, on the host."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper), each None, a number or an array")
    limits = []
    for given, side, default in zip(bounds, ("lower", "upper"), (-np.inf, np.inf), strict=True):
        limit = to_numpy(as_array(default if given is None else given, f"the {side} bound"))
        if limit.shape not in ((), (size,)) or limit.dtype.kind == "c":
            raise ValueError(
                f"the {side} bound must be a real number or have shape ({size},), not {limit.dtype} {limit.shape}"
            )
        limits.append(np.full(size, limit, np.float64))
    lower, upper = limits
    if (wrong := np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))).size:
        raise ValueError(f"bounds leave no room for parameter {wrong[0]}: from {lower[wrong[0]]} to {upper[wrong[0]]}")
    return lower, upper
