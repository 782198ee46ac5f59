"""Matrices of which a file holds one triangle."""

from typing import Any

import numpy as np
import scipy.sparse


def mirrored(triangle: Any, symmetry: str) -> Any:
    """The whole of a "symmetric", "skew-symmetric" or "hermitian" matrix."""
    diagonal = scipy.sparse.diags_array if scipy.sparse.issparse(triangle) else np.diag
    other = (triangle - diagonal(triangle.diagonal())).T
    if symmetry == "skew-symmetric":
        return triangle - other
    return triangle + (other.conj() if symmetry == "hermitian" else other)
