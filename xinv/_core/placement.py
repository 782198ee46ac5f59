"""Chooses the back end from where the arrays live."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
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

_TUNED, _PORTABLE = CpuBackend(), PortableBackend(compat.array_namespace(np.empty(0)), "cpu")
_is_portable = ContextVar("is_portable", default=False)


class Residence(NamedTuple):
    """Where one part of an operator lives."""

    backend: Backend | None
    """None for a function that takes whatever arrays it is given."""
    movable: bool = True
    pinned: bool = False
    """Whether the user named this device, so that other inputs may follow it."""


@contextmanager
def portable_only() -> Iterator[None]:
    """Use no tuned kernels on the host. Tests compare those with the portable back end, and small solves skip them."""
    token = _is_portable.set(True)
    try:
        yield
    finally:
        _is_portable.reset(token)


def host_backend() -> Backend:
    """The back end for NumPy arrays and SciPy matrices."""
    return _PORTABLE if _is_portable.get() else _TUNED


def tuned(backend: Backend) -> Backend:
    """The back end with kernels for the memory that another is in, if there is one."""
    if not isinstance(backend, PortableBackend) or _is_portable.get():
        return backend
    if backend.on_host:
        return replace(_TUNED, caller=backend)
    on_card = None if backend.card is None else devices.backend_on(backend.card)
    return backend if on_card is None else replace(on_card, caller=backend)


def backend_of(array: Array) -> Backend:
    """The back end on which an array lives."""
    if isinstance(array, np.ndarray):
        return host_backend()
    if compat.is_cupy_array(array):
        from xinv_cuda.backend import CudaBackend

        return CudaBackend(array.device.id)
    return PortableBackend(compat.array_namespace(array), device_of(array))


def choose_backend(device: Any, lead: tuple[str, Backend], others: Iterable[tuple[str, Residence]]) -> Backend:
    """The back end for ``device`` or, without one, for the memory of the leading input.

    The first name in ``others`` is that of the operator. If it is made of functions, the work stays in their library.
    """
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
    best = tuned(backend)
    for name, home in others:
        if home.backend not in (None, backend) and home.backend and not _share_memory(home.backend, best):
            raise ValueError(
                f"{name} is in {home.backend} but {lead_name} is in {backend}; "
                "move one of them, or pass device='cuda' or device='cpu'"
            )
    is_functions = any(name == others[0][0] and home.backend is None and not home.movable for name, home in others)
    return backend if is_functions else best


def _share_memory(first: Backend, second: Backend) -> bool:
    return (first.on_host and second.on_host) or tuned(first) == second


def _gpu_backend(homes: list[Backend | None], *, required: bool) -> Backend:
    """The GPU that an input is on already, else the current one."""
    for home in homes:
        if home is not None and compat.is_cupy_namespace(home.xp):
            return home
        if isinstance(home, PortableBackend) and home.card is not None and (found := devices.backend_on(home.card)):
            return found
    reason = devices.obstacle() if required else devices.library_obstacle()
    if reason and required:
        raise ValueError(f"device is 'cuda', but {reason}")
    return host_backend() if reason else devices.current_backend()
