"""The primitives as JAX traces them, and a step in a compiled loop."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from xinv_portable.arnoldi import Cycle
from xinv_portable.host import HostStepper
from xinv_portable.ops import PortableOps
from xinv_portable.types import Remainder, Scalar, Vector

_BATCH, _KEPT_LOOPS = 64, 32
_SMALL, _FIRST_STEPS = 1 << 12, 64  # Short vectors take some steps on the host, in case those are enough.

_loops: OrderedDict[Hashable, Callable[..., Any]] = OrderedDict()
_loops_lock = threading.Lock()


def _div(a: Any, b: Any) -> Any:
    return jnp.where(b == 0, 0.0, a / jnp.where(b == 0, 1.0, b))


_ARITHMETIC = {
    "where": jnp.where,
    "div": _div,
    "sqrt": jnp.sqrt,
    "hypot": jnp.hypot,
    "maximum": jnp.fmax,
    "isfinite": jnp.isfinite,
}


class CompiledOps(PortableOps):
    """Within `graph`, scalars are JAX's too, and nothing is read. Otherwise these are the portable primitives."""

    @contextmanager
    def graph(self) -> Iterator[None]:
        on_host = {name: getattr(self, name) for name in _ARITHMETIC}
        vars(self).update(_ARITHMETIC, in_graph=True)
        try:
            with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
                yield
        finally:
            vars(self).update(on_host, in_graph=False)

    def scalar(self, values: Any) -> Scalar:
        return self.in_full(values) if self.in_graph else super().scalar(values)

    def in_full(self, scalar: Any) -> Any:
        """With an entry a column, in the widest type that JAX has turned on."""
        return jnp.broadcast_to(scalar, self.shape(1)[1:]).astype(jnp.result_type(float))

    def hold(self, value: Scalar, held: Scalar | None) -> Scalar:
        """A number would be compiled in, and each new one would need a new loop."""
        return jnp.asarray(value)

    def dot(self, x: Vector, y: Vector) -> Scalar:
        return self.in_full(jnp.sum(jnp.real(jnp.conj(x) * y), axis=0)) if self.in_graph else super().dot(x, y)

    def might_hold(self, condition: Any) -> bool:
        return self.in_graph or super().might_hold(condition)

    def extend(
        self, cycle: Cycle, place: Scalar, found: Remainder, v: Vector, partner: Vector
    ) -> tuple[Cycle, Vector, Scalar]:
        if not self.in_graph:
            return super().extend(cycle, place, found, v, partner)
        basis, hessenberg = map(jnp.asarray, cycle)
        norm = self.sqrt(found.square)
        v, overlap = self.axpby(self.div(1.0, norm), found.vector, 0.0, v, partner)
        rows, norms = jnp.ravel(self.in_full(place)).astype(int), jnp.ravel(norm).astype(self._real)
        rows = jnp.where(rows > 0, rows, basis.shape[1])  # What would go beyond the last row is dropped.
        for j, column in enumerate(self._columns_of(v)):
            entries = jnp.where(jnp.arange(basis.shape[1]) == rows[j], norms[j], found.coefficients[j])
            basis = basis.at[j, rows[j]].set(column, mode="drop")
            hessenberg = hessenberg.at[j, rows[j] - 1].set(entries, mode="drop")
        return Cycle(basis, hessenberg), v, overlap

    def stepper(self, step: Callable[[Any], Any], state: Any) -> Any:
        return CompiledStepper(self, step, state)

    def steady(self, state: Any, like: Any) -> Any:
        """A loop needs each scalar in one type and shape. In ``like``, the vectors are those with a length."""
        return self.on_scalars(self.in_full, state, like)

    def on_scalars(self, function: Callable[[Any], Any], state: Any, like: Any) -> Any:
        def convert(new: Any, old: Any) -> Any:
            return new if np.ndim(old) >= len(self.shape(1)) else function(new)

        return jax.tree.map(convert, state, like)

    def _sum(self, a: Scalar, x: Vector, b: Scalar, y: Vector) -> Vector:
        return self._times(a, x) + self._times(b, y) if self.in_graph else super()._sum(a, x, b, y)

    def _times(self, coefficient: Any, x: Vector) -> Vector:
        if not self.in_graph or isinstance(coefficient, float):
            return super()._times(coefficient, x)
        return jnp.where(coefficient == 0, 0, coefficient.astype(self._real) * x)


class CompiledStepper(HostStepper):
    """Each run traces the step anew, since a caller's function may have come to use other arrays.

    Only the compiling is saved, by looking up what the trace did. A step that cannot be traced runs on the host.
    """

    def __init__(self, ops: CompiledOps, step: Callable[[Any], Any], state: Any) -> None:
        super().__init__(step, state, ops.columns)
        self._ops = ops
        self._loop: Callable[..., Any] | None = None
        self._is_traced, self._host_steps = (
            False,
            _FIRST_STEPS * (max(np.size(leaf) for leaf in jax.tree.leaves(state)) < _SMALL),
        )

    def restart(self, state: Any) -> None:
        self.state, self._loop, self._is_traced = state, None, False

    def _trace(self) -> None:
        ops, state, self._is_traced = self._ops, self.state, True

        def step(state: Any) -> Any:
            return ops.steady(self._step(state), state)

        start = ops.on_scalars(lambda x: np.full(ops.shape(1)[1:], x, jnp.result_type(float)), state, state)
        try:
            with ops.graph():
                traced = jax.make_jaxpr(step)(start)
        except Exception:  # A fault that is not due to tracing comes again on the host.
            return
        if not any(isinstance(value, jax.core.Tracer) for value in traced.consts):
            self.state, self._loop = start, partial(_compiled(traced.jaxpr, jax.tree.structure(start)), traced.consts)

    def advance(self, count: int) -> np.ndarray[Any, Any]:
        if self._host_steps <= 0 and not self._is_traced:
            self._trace()
        if self._loop is None:
            self._host_steps -= len(found := super().advance(count))
            return found
        taken, self.state, logs = self._loop(self.state, min(count, _BATCH))
        return np.array(logs, np.float64).reshape(_BATCH, -1, self._columns)[: int(taken)]


def _compiled(jaxpr: Any, form: Any) -> Callable[..., Any]:
    def loop(constants: Any, state: Any, count: Any) -> Any:
        def step(carry: Any) -> Any:
            taken, state, logs = carry
            state = jax.tree.unflatten(form, jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(state)))
            return taken + 1, state, logs.at[taken].set(jnp.stack(state.log))

        def goes_on(carry: Any) -> Any:
            taken, state, _ = carry
            return (taken == 0) | ((taken < count) & jnp.any(state.log.outcome == 0))

        first = jnp.stack(state.log)
        return jax.lax.while_loop(goes_on, step, (0, state, jnp.zeros((_BATCH, *first.shape), first.dtype)))

    try:
        hash(key := (form, _structure(jaxpr)))
    except TypeError:
        return jax.jit(loop)
    with _loops_lock:
        _loops[key] = found = _loops.pop(key, None) or jax.jit(loop)
        if len(_loops) > _KEPT_LOOPS:
            _loops.popitem(last=False)
    return found


def _structure(jaxpr: Any) -> Hashable:
    """Equal for two traces only if they do the same. An inner trace or a callback counts by its identity."""
    places: dict[Any, int] = {}

    def named(atom: Any) -> Hashable:
        name = np.asarray(atom.val).tobytes() if hasattr(atom, "val") else places.setdefault(atom, len(places))
        return name, atom.aval

    def all_named(*lists: Any) -> Hashable:
        return tuple(tuple(map(named, atoms)) for atoms in lists)

    inputs = all_named(jaxpr.constvars, jaxpr.invars)
    work = tuple((e.primitive, tuple(e.params.items()), all_named(e.invars, e.outvars)) for e in jaxpr.eqns)
    return inputs, work, all_named(jaxpr.outvars)
