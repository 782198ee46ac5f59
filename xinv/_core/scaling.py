"""Scaling by powers of two: exact, and enough to keep every square in range."""

from typing import Any

import numpy as np
import scipy.linalg

from xinv._core.protocols import HostArray, Ops, Vector


def exponent_of(magnitude: Any) -> HostArray:
    """The e for which ``magnitude / 2**e`` lies in [0.5, 1); 0 for 0."""
    return np.asarray(np.frexp(magnitude)[1], np.int64)


def times_power_of_two(ops: Ops, vector: Vector, exponents: Any) -> Vector:
    """``vector * 2**exponents`` by column, in stages where the factor itself is out of range."""
    limit, exponents = np.finfo(ops.dtype).maxexp - 4, np.asarray(exponents)
    if exponents.size == 1 and abs(exponent := exponents.item()) <= limit and isinstance(vector, np.ndarray):
        return ops.axpby(0.0, vector, ops.scalar(2.0**exponent), vector)[0] if exponent else vector
    while np.count_nonzero(exponents):
        stage = np.minimum(np.maximum(exponents, -limit), limit)
        with np.errstate(all="ignore"):
            vector, _ = ops.axpby(0.0, vector, ops.scalar(np.ldexp(1.0, stage)), vector)
        exponents = exponents - stage
    return vector


def length(vector: HostArray) -> float:
    """The 2-norm of a vector on the host, safe at any scale."""
    return float(scipy.linalg.norm(vector, check_finite=False)) if vector.size else 0.0
