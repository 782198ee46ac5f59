"""Random vectors, drawn on the host so that every back end gets the same numbers."""

import numpy as np

from xinv._core.protocols import Ops, Vector


def random_vector(ops: Ops, length: int, generator: np.random.Generator) -> Vector:
    """Standard normal entries; for complex vectors, in both parts."""
    values = generator.standard_normal(ops.shape(length))
    if ops.dtype.kind == "c":
        return ops.vector(values + 1j * generator.standard_normal(values.shape), length)
    return ops.vector(values, length)
