"""Arrays that PyTorch or JAX follows for their derivatives. No call may drop those."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, Literal

from xinv_portable.tracers import is_tracer

_WHAT_WORKS = "the Krylov solvers do, and invert in d and damp, at a given damping under a quadratic prior"

_on_loss: ContextVar[Literal["refuse", "ignore", "retrace"]] = ContextVar("on_loss", default="refuse")
"""What to do when a derivative is about to be lost. Only JAX's can be traced again."""


class TracedError(TypeError):
    """A call that needs values was given one of JAX's tracers."""


def could_be_tracked(value: Any) -> bool:
    """Whether a value is one of JAX's tracers, or a tensor that needs a gradient."""
    return getattr(value, "requires_grad", False) is True or is_tracer(value)


def is_tracked(value: Any) -> bool:
    """The same, but not while PyTorch records no gradients."""
    return is_tracer(value) or (could_be_tracked(value) and sys.modules["torch"].is_grad_enabled())


def bare(value: Any) -> Any:
    """Without its derivatives. Under ``jit`` or ``vmap`` that is still a tracer."""
    if is_tracer(value):
        return sys.modules["jax"].lax.stop_gradient(value)
    return value.detach() if could_be_tracked(value) else value


@contextmanager
def _meeting_losses(policy: Literal["ignore", "retrace"]) -> Iterator[None]:
    token = _on_loss.set(policy)
    try:
        yield
    finally:
        _on_loss.reset(token)


def accounted() -> AbstractContextManager[None]:
    """Within this, derivatives may be dropped, as the caller of this attaches its own."""
    return _meeting_losses("ignore")


def noticing_closures() -> AbstractContextManager[None]:
    """Within this, any tracer raises `TracedError`, so that the caller of this can start again in JAX's graph."""
    return _meeting_losses("ignore" if _on_loss.get() == "ignore" else "retrace")


def untracked(value: Any, name: str, advice: str = _WHAT_WORKS) -> Any:
    """The bare value, unless that would lose a gradient."""
    if not could_be_tracked(value):
        return value
    if is_tracer(found := bare(value)) or (is_tracer(value) and _on_loss.get() == "retrace"):
        raise TracedError(f"{name} has no value under jax.jit or vmap, where only the Krylov solvers can run")
    if is_tracked(value) and _on_loss.get() != "ignore":
        raise TypeError(
            f"{name} needs a gradient, but this call gives none; {advice}. "
            "To go without, use detach() or jax.lax.stop_gradient"
        )
    return found
