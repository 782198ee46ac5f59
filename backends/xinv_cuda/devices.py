"""Which GPU a process uses, whether it works, and if not, what to install. This imports without CuPy."""

from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np

_INSTALL = (
    "In xinv's checkout, run pip install '.[cuda13]', or '.[cuda12]' for a driver older than 580 or a card older than "
    "Turing; they install cupy-cuda13x[ctk] or cupy-cuda12x[ctk]"
)


_turn = _sharers = 0


def take_turn(turn: int, processes: int) -> None:
    """Make this process the given one of several on a machine, unless more are already known of."""
    global _turn, _sharers
    if processes > _sharers:
        _turn, _sharers = turn, processes


def current_backend() -> Any:
    """The back end for the calling thread's current device. Processes that have chosen none take the GPUs in turn."""
    from cupy.cuda import driver, runtime

    from xinv_cuda.backend import CudaBackend

    card = runtime.getDevice() or _turn % runtime.getDeviceCount()
    # Going back to card 0 after a call would open it: since CUDA 12, choosing a card gives the process memory there.
    if card != runtime.getDevice() and not driver.ctxGetCurrent():
        runtime.setDevice(card)
    return CudaBackend(card)


def obstacle() -> str | None:
    """What keeps our kernels from running on the card that `current_backend` picks, or None."""
    return _missing_software() or _kernel_obstacle(current_backend())


def library_obstacle() -> str | None:
    """As `obstacle`, but also for cuBLAS, which dense matrices and singular values need."""
    return obstacle() or _cublas_obstacle(current_backend())


def backend_on(card: int) -> Any:
    """The back end for a card that another library's arrays are on, or None if CuPy cannot work there."""
    if _missing_software():
        return None
    from xinv_cuda.backend import CudaBackend

    backend = CudaBackend(card)
    return None if _kernel_obstacle(backend) or _cublas_obstacle(backend) else backend


@cache
def _missing_software() -> str | None:
    """A half-installed stack can fail in any way, hence the wide nets."""
    try:
        if find_spec("cupy") is None:
            return f"CuPy is not installed. {_INSTALL}"
        import cupy
    except Exception as error:
        return f"CuPy cannot be imported ({_brief(error)}). {_INSTALL}"
    try:
        if cupy.cuda.runtime.getDeviceCount() == 0:
            return "the NVIDIA driver sees no GPU; check nvidia-smi and CUDA_VISIBLE_DEVICES"
    except Exception as error:
        return f"there is no working NVIDIA driver and GPU ({_brief(error)}). Install a driver, until nvidia-smi works"
    try:
        current_backend()
    except Exception as error:
        return f"the GPU cannot be opened ({_brief(error)}); check nvidia-smi and CUDA_VISIBLE_DEVICES"
    return None


@cache
def _kernel_obstacle(backend: Any) -> str | None:
    try:
        with backend.activate():
            ops = backend.ops(np.dtype(np.float64), 1)
            x = ops.vector(np.array([3.0, 4.0]), 2)
            if (square := ops.read(ops.dot(x, x))[0]) != 25:
                return f"a test kernel on GPU {backend.device} computed 3 * 3 + 4 * 4 as {square}"
    except Exception as error:
        return f"CuPy cannot compile and run a kernel on GPU {backend.device} ({_brief(error)}). {_INSTALL}"
    return None


@cache
def _cublas_obstacle(backend: Any) -> str | None:
    import cupy

    try:
        with backend.activate():
            cupy.matmul(cupy.eye(2), cupy.eye(2))
    except Exception as error:
        return f"CuPy cannot use cuBLAS ({_brief(error)}). {_INSTALL}"
    return None


def buffers_for_mpi(values: Any) -> tuple[Any, Any]:
    """A contiguous array and room for its like. MPI knows no streams, so all work on either has ended."""
    import cupy

    with values.device:
        buffers = cupy.ascontiguousarray(values), cupy.empty(values.shape, values.dtype)
        cupy.cuda.get_current_stream().synchronize()
    return buffers


def describe(device: int) -> str:
    """A GPU's name, compute capability and memory."""
    import cupy

    card = cupy.cuda.runtime.getDeviceProperties(device)
    name, memory = card["name"].decode(), card["totalGlobalMem"] / 2**30
    return f"{name}, compute capability {card['major']}.{card['minor']}, {memory:.1f} GiB"


def _brief(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
