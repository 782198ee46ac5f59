"""The measurement behind the dot test."""

import numpy as np

from xinv._core.protocols import Dtype, Ops
from xinv._core.random import random_vector, stream
from xinv._core.scaling import exponent_of, times_power_of_two
from xinv._operators.base import Operator, finite_magnitude


def adjoint_tolerance(dtype: Dtype) -> float:
    """Far above rounding, and far below any mistake in an adjoint."""
    return 1e-6 if np.finfo(dtype).bits == 64 else 1e-4


def adjoint_error(operator: Operator, ops: Ops, name: str, seed: int) -> tuple[float, float]:
    """How far ``<u, A v>`` is from ``<A'u, v>`` for random u and v, and the magnitude of ``A v``."""
    rows, columns = operator.shape
    generator = stream(seed, "dot test")
    v, u = random_vector(ops, columns, generator), random_vector(ops, rows, generator)
    A = operator.linear_map(ops)
    Av, _ = A.apply(1.0, v, 0.0, ops.zeros(rows))
    Ahu, _ = A.adjoint(1.0, u, 0.0, ops.zeros(columns))
    magnitude = finite_magnitude(Av, name)
    exponent = exponent_of(max(magnitude, finite_magnitude(Ahu, f"the adjoint of {name}")))
    Av, Ahu = times_power_of_two(ops, Av, -exponent), times_power_of_two(ops, Ahu, -exponent)
    # The inner product of w with random entries of unit variance has size |w|, whatever the length.
    typical = ops.sqrt(ops.maximum(ops.dot(Av, Av), ops.dot(Ahu, Ahu)))
    return float(ops.read(ops.div(abs(ops.dot(u, Av) - ops.dot(Ahu, v)), typical))[0]), magnitude
