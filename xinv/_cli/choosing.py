"""The solver that a matrix's structure suggests."""

from typing import Any

import numpy as np


def methods_for(matrix: Any, damp: float) -> tuple[list[str], str]:
    """The methods to try in turn, and why. No cheap test tells that a matrix is definite, or that it is regular."""
    if damp or matrix.shape[0] != matrix.shape[1]:
        return ["lsqr"], "there is a damping" if damp else "the matrix is not square"
    sizes, eps = abs(matrix), np.finfo(matrix.dtype).eps
    if (abs(matrix - matrix.conj().T) - 100 * eps * (sizes + sizes.T)).data.max(initial=0) > 0:
        return ["bicgstab", "gmres", "lsqr"], "the matrix is not symmetric"
    if (matrix.diagonal().real > 0).all():
        return ["cg", "minres", "lsqr"], "the matrix is symmetric, with a positive diagonal"
    return ["minres", "lsqr"], "the matrix is symmetric, but not positive definite"
