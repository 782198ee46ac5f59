"""Loads the native engine, which owns the address space and runs grids."""

import ctypes
from ctypes import c_double, c_int, c_uint32, c_uint64, c_void_p

from .build import NATIVE, shared_library
from .errors import SetupError

ARENA_BYTES = 1 << 38


class Launch(ctypes.Structure):
    _fields_ = (
        ("entry", c_void_p), ("params", c_void_p), ("param_bytes", c_uint64), ("globals", c_void_p),
        ("shared", c_void_p), ("shared_count", c_uint32), ("dynamic_offset", c_uint32), ("dynamic_bytes", c_uint32),
        ("grid", c_uint32 * 3), ("block", c_uint32 * 3), ("fibers", c_uint32), ("order", c_uint32),
        ("multiprocessors", c_uint32), ("seed", c_uint64), ("timeout", c_double),
    )


class Traffic(ctypes.Structure):
    _fields_ = tuple((name, c_uint64) for name in ("requests", "sectors", "block_footprint", "footprint", "blocks",
                                                   "busiest_requests", "busiest_sectors"))


def _load() -> ctypes.CDLL:
    # One translation unit, so the header is included once. Global, so that kernels find the engine's symbols.
    parts = [(NATIVE / name).read_text() for name in ("engine.c", "support.c", "traffic.c")]
    source = parts[0] + "".join(parts[1:]).replace('#include "kernel.h"', "")
    library = ctypes.CDLL(str(shared_library(source, "-O2", "-frounding-math", "-Wl,-Bsymbolic")), ctypes.RTLD_GLOBAL)
    library.sg_start.restype = c_uint64
    library.sg_mark.argtypes = c_uint64, c_uint64, c_int
    library.sg_release.argtypes = c_uint64, c_uint64
    library.sg_launch.argtypes = (ctypes.POINTER(Launch),)
    return library


native = _load()
ARENA: int = native.sg_start()
if not ARENA:
    raise SetupError("softgpu cannot reserve its 273 GiB of address space; lift `ulimit -v` or strict overcommit")


def last_traffic() -> dict[str, int]:
    """The last launch's blocks, and what it moved if it ran in lockstep."""
    traffic = Traffic.in_dll(native, "sg_traffic")
    return {name: getattr(traffic, name) for name, _ in Traffic._fields_}


def last_fault() -> tuple[str, int]:
    """What the last launch did wrong, and the global address involved (0 if none)."""
    message = (ctypes.c_char * 1024).in_dll(native, "sg_message").value.decode(errors="replace")
    return message, c_uint64.in_dll(native, "sg_fault_address").value
