"""What can be asked about JAX's transformations without importing it."""

import sys
from typing import Any


def is_tracer(value: Any) -> bool:
    """Whether a value stands for an array under ``jit``, ``grad`` or ``vmap``."""
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer)


def is_staging() -> bool:
    """Whether even work on known arrays would be put off, as it is under ``jit``."""
    return "jax" in sys.modules and is_tracer(sys.modules["jax"].lax.neg(0))
