"""How kernels are compiled and cached."""

import hashlib
import logging
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib.resources import files
from typing import Any, TypeAlias

from numba import njit
from numba.core import event

Array: TypeAlias = Any
Kernel: TypeAlias = Callable[..., Any]

_plain = False


class _Notice(event.Listener):
    """Says once why a call is slow. A kernel that comes from the cache starts no such event."""

    is_given = False

    def on_start(self, started: Any) -> None:
        if not self.is_given and started.data["dispatcher"].py_func.__module__.startswith(__package__):
            self.is_given = True
            logging.getLogger("xinv").warning(
                "xinv is compiling kernels for this machine, and keeps them for next time."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def compile_plainly() -> None:
    """From now on use only what Numba documents. Nothing is cached, since Numba cannot do that for a serial job."""
    global _plain
    _plain = True


def kernel(function: Kernel) -> Kernel:
    """An entry point from Python: free of the GIL, and cached on disk.

    Numba checks a cached kernel only against the file that defines it, and pip leaves the cache behind when it upgrades
    a package. A kernel takes code and constants from other files too, so its stamp must cover them all.
    """
    try:
        if not _plain:
            compiled: Any = njit(nogil=True, cache=True, error_model="numpy")(function)
            index = compiled._cache._cache_file
            index._source_stamp = index._source_stamp, _digest_of_sources()
            index.save = partial(_save_if_possible, index.save, index._index_path)
            return compiled
    except (RuntimeError, AttributeError):  # No cache folder can be written, or Numba keeps its stamp elsewhere.
        pass
    return njit(nogil=True, error_model="numpy")(function)


def _save_if_possible(save: Callable[..., None], index_path: str, *entry: Any) -> None:
    """A kernel that has been compiled can run, even if the disk has no room for it."""
    try:
        save(*entry)
    except OSError:
        # Numba writes the index first, and its new entry may name a file that holds an older kernel.
        with suppress(OSError):
            os.remove(index_path)


def helper(function: Kernel) -> Kernel:
    """A function that only compiled code calls. Leaving out its Python wrapper shortens compilation."""
    return _internal(function)


def hot(function: Kernel) -> Kernel:
    """A helper that allocates nothing, and so needs none of the reference counts that threads would fight over."""
    return _internal(function, _nrt=False, forceinline=True)


def _internal(function: Kernel, **options: bool) -> Kernel:
    options = {} if _plain else options | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return njit(error_model="numpy", **options)(function)


@cache
def _digest_of_sources() -> str:
    digest = hashlib.sha256()
    for package in ("xinv_cpu", "xinv_portable"):
        for source in sorted(files(package).iterdir(), key=lambda source: source.name):
            if source.name.endswith(".py"):
                digest.update(source.name.encode() + source.read_bytes())
    return digest.hexdigest()
