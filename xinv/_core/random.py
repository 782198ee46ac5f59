"""Random numbers, which are the same on every back end."""

import zlib

import numpy as np

from xinv._core.protocols import Ops, Vector
from xinv_portable.probes import Draw


def stream(seed: int, purpose: str) -> np.random.Generator:
    """A stream of our own. Callers draw their noise from ``default_rng(seed)``, and a probe must not repeat it."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(zlib.crc32(f"xinv {purpose}".encode()),)))


def random_vector(ops: Ops, length: int, generator: np.random.Generator) -> Vector:
    """Uniform entries of unit variance, which are the quickest to draw. A complex vector has them in both parts."""
    return ops.random(generator, Draw("uniform", ops.dtype.kind == "c", 0, length, length))
