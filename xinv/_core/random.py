"""Random numbers, drawn on the host so that every back end gets the same."""

import zlib

import numpy as np

from xinv._core.protocols import Ops, Vector


def stream(seed: int, purpose: str) -> np.random.Generator:
    """A stream of our own. Callers draw their noise from ``default_rng(seed)``, and a probe must not repeat it."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(zlib.crc32(f"xinv {purpose}".encode()),)))


def random_vector(ops: Ops, length: int, generator: np.random.Generator) -> Vector:
    """Standard normal entries; for complex vectors, in both parts."""
    values = generator.standard_normal(ops.shape(length))
    if ops.dtype.kind == "c":
        return ops.vector(values + 1j * generator.standard_normal(values.shape), length)
    return ops.vector(values, length)
