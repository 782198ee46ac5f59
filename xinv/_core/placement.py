"""Chooses the back end from where the arrays live."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import array_api_compat as compat
import numpy as np

from xinv._core.checks import one_of
from xinv._core.protocols import Array, Backend
from xinv_cpu.backend import CpuBackend
from xinv_cuda import devices
from xinv_portable.arrays import device_of
from xinv_portable.backend import PortableBackend

DEVICES = ("cpu", "cuda", "auto")

_numpy_backend: ContextVar[Backend] = ContextVar("numpy_backend", default=CpuBackend())  # noqa: B039


class Residence(NamedTuple):
    """Where one part of an operator lives."""

    backend: Backend | None
    """None for a function that takes whatever arrays it is given."""
    movable: bool = True
    pinned: bool = False
    """Whether the user named this device, so that other inputs may follow it."""


@contextmanager
def portable_numpy() -> Iterator[None]:
    """Send NumPy arrays to the portable back end, which tests and benchmarks compare the tuned one with."""
    token = _numpy_backend.set(PortableBackend(compat.array_namespace(np.empty(0)), "cpu"))
    try:
        yield
    finally:
        _numpy_backend.reset(token)


def host_backend() -> Backend:
    """The back end for NumPy arrays and SciPy matrices."""
    return _numpy_backend.get()


def backend_of(array: Array) -> Backend:
    """The back end on which an array lives."""
    if isinstance(array, np.ndarray):
        return host_backend()
    if compat.is_cupy_array(array):
        from xinv_cuda.backend import CudaBackend

        return CudaBackend(array.device.id)
    return PortableBackend(compat.array_namespace(array), device_of(array))


def choose_backend(device: Any, lead: tuple[str, Backend], others: Iterable[tuple[str, Residence]]) -> Backend:
    """The back end for ``device`` or, without one, that of the leading input."""
    lead_name, backend = lead
    others = list(others)
    if device is not None:
        if one_of(device, "device", DEVICES) == "cpu":
            return host_backend()
        if device == "auto" and not all(home.movable for _, home in others):
            return backend  # A user's function expects the arrays that the user passed.
        return _gpu_backend([backend, *(home.backend for _, home in others)], required=device == "cuda")
    for _, home in others:
        if home.pinned and home.backend is not None:
            return home.backend
    for name, home in others:
        if home.backend not in (None, backend) and not (backend.on_host and home.backend and home.backend.on_host):
            raise ValueError(
                f"{name} is in {home.backend} but {lead_name} is in {backend}; "
                "move one of them, or pass device='cuda' or device='cpu'"
            )
    return backend


def _gpu_backend(homes: list[Backend | None], *, required: bool) -> Backend:
    """The GPU that an input is on already, else the current one."""
    for home in homes:
        if home is not None and compat.is_cupy_namespace(home.xp):
            return home
    reason = devices.obstacle() if required else devices.library_obstacle()
    if reason and required:
        raise ValueError(f"device is 'cuda', but {reason}")
    return host_backend() if reason else devices.current_backend()
