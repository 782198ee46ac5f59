"""Estimates of the memory that a command will take, so that it can adapt, or warn before the system ends it."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from xinv._io.doubts import Accepted
from xinv._io.readers import read_matrix
from xinv._operators.base import Operator
from xinv._operators.convert import asoperator, coerce
from xinv.tomography import Grid, Survey
from xinv_cpu import machine

STORED_ENTRY = 34
"""Bytes for an entry of a sparse matrix and of both its prepared forms."""

_SAMPLE = 2000
_GROWTH = {".gz": 6.0, ".npz": 3.0, ".mat": 3.0, ".npy": 1.0}  # From the size of a file to its reader's peak.
_GROWTH_OF_TEXT = 2.0


def gigabytes(count: float) -> str:
    """As words."""
    return f"{count / 1e9:.2g} GB" if count < 1e10 else f"{count / 1e9:,.0f} GB"


def is_short(needed: float, what: str, advice: str) -> bool:
    """Whether so many bytes are more than is free. If so, it warns."""
    if needed <= (free := machine.free_bytes()):
        return False
    message = f"{what} would take about {gigabytes(needed)} of memory, but {gigabytes(free)} is free; {advice}"
    warnings.warn(message, stacklevel=1)
    return True


def check_cells(grid: Grid, bytes_a_cell: float) -> None:
    """Refuse a grid whose cells alone cannot fit."""
    cells = math.prod(grid.shape)
    if (needed := bytes_a_cell * grid.size + 8 * cells) > (free := machine.free_bytes()):
        raise ValueError(
            f"a grid of {cells:,} cells would take about {gigabytes(needed)} of memory, but {gigabytes(free)} is free; "
            "take larger cells"
        )


def check_file(path: Path) -> None:
    """Before it is read."""
    if path.is_file():
        growth = _GROWTH.get(path.suffix.lower(), _GROWTH_OF_TEXT)
        is_short(growth * path.stat().st_size, f"reading {path}", "the system may end this run")


def load_matrix(path: Path, accepted: Accepted) -> Any:
    """`read_matrix`, after `check_file`."""
    check_file(path)
    return read_matrix(path, accept=accepted)


def within_memory(matrix: Any, name: str) -> Operator:
    """A sparse matrix is used in place if there is no room to store it again."""
    operator = coerce(matrix, name)
    advice = "it is used in place instead, at about half the speed"
    if scipy.sparse.issparse(matrix) and is_short((STORED_ENTRY - 12) * matrix.nnz, f"preparing {name}", advice):
        return asoperator(operator, lean=True)
    return operator


def ray_entries(survey: Survey, grid: Grid, rays: slice) -> float:
    """Those of the matrix for these rays, from a sample."""
    first, last, _ = rays.indices(len(survey.d))
    # An odd stride does not fall in step with a regular layout of stations so easily.
    sample = survey.matrix(grid, slice(first, last, (last - first) // _SAMPLE | 1), clip=True)
    return float(np.diff(sample.indptr).sum() * (last - first) / max(sample.shape[0], 1))
