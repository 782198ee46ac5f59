"""Estimates of the memory that some work will take, so that it can adapt, or warn before the system ends it."""

import pathlib
from typing import Any

import scipy.sparse

from xinv._core.result import warn_caller
from xinv._io.streams import Path, checked_path
from xinv_cpu import machine

STORED_ENTRY = 34
"""Bytes for an entry of a sparse matrix and of both its prepared forms."""

_OWN_ENTRY = 12  # Those of the matrix itself.
_GROWTH = {".gz": 6.0, ".npz": 3.0, ".mat": 3.0, ".npy": 1.0}  # From the size of a file to its reader's peak.
_GROWTH_OF_TEXT = 2.0


def gigabytes(count: float) -> str:
    """A number of bytes, in words."""
    return f"{count / 1e9:.2g} GB" if count < 1e10 else f"{count / 1e9:,.0f} GB"


def shortage(needed: float, what: str, advice: str) -> str | None:
    """What to say if so many bytes are more than is free."""
    free = machine.free_bytes()
    if needed <= free:
        return None
    return f"{what} would take about {gigabytes(needed)} of memory, but {gigabytes(free)} is free; {advice}"


def shortage_to_prepare(matrix: Any, name: str) -> str | None:
    """What to say if there is no room to store a sparse matrix again."""
    if not scipy.sparse.issparse(matrix):
        return None
    advice = "it is used in place instead, at about half the speed"
    return shortage((STORED_ENTRY - _OWN_ENTRY) * matrix.nnz, f"preparing {name}", advice)


def warn_of_large_file(path: Path) -> None:
    """Warn, before a file is read, if that may take more memory than is free."""
    path = pathlib.Path(checked_path(path))
    if path.is_file():
        needed = _GROWTH.get(path.suffix.lower(), _GROWTH_OF_TEXT) * path.stat().st_size
        if text := shortage(needed, f"reading {path}", "the system may end this run"):
            warn_caller(text, UserWarning)
