"""Traces a step once, and replays it as a CUDA graph."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cupy
import numpy as np

from xinv_cuda.evaluation import evaluate
from xinv_cuda.launcher import Launch
from xinv_cuda.program import RING_STEPS, Action, Program
from xinv_cuda.symbols import Sum, Symbol
from xinv_portable.arnoldi import Cycle

_UNCAPTURED_STEPS = 8  # Between two reads. A user's function cannot be masked, so steps past the stop cost in full.
_CAPTURE_ATTEMPTS = 3
_CAPTURE_INVALIDATED = 901  # The runtime and the driver have the same code for it.


class Replay:
    """Repeats some actions: as one graph, if they are all launches of our own."""

    def __init__(self, actions: Sequence[Action]) -> None:
        self._actions = actions
        self.graph = _captured(actions) if all(isinstance(action, Launch) for action in actions) else None

    def __call__(self) -> None:
        if self.graph is not None:
            self.graph.launch(cupy.cuda.get_current_stream())
            return
        for action in self._actions:
            action()


def _captured(launches: Sequence[Action]) -> Any:
    """Their graph, or None if other threads keep waiting for the device, which spoils any capture that is under way."""
    callers = cupy.cuda.get_current_stream()
    for _ in range(_CAPTURE_ATTEMPTS):
        # The caller's stream may be the legacy one, which cannot capture. Nothing ever runs on this one.
        stream = cupy.cuda.Stream(non_blocking=True)
        stream.use()  # Leaving a `with` block would not bring back a stream that the caller has set by `use`.
        try:
            stream.begin_capture()
            try:
                for launch in launches:
                    launch()
            finally:
                graph = stream.end_capture()
            return graph
        except (cupy.cuda.runtime.CUDARuntimeError, cupy.cuda.driver.CUDADriverError) as error:
            if error.status != _CAPTURE_INVALIDATED:
                raise
        finally:
            callers.use()
    return None


class GraphStepper:
    """The state's vectors are updated in place, and its scalars live on the device."""

    def __init__(self, ops: Any, step: Callable[[Any], Any], state: Any) -> None:
        self._ops = ops
        self._symbolic = _with_scalars(state, Symbol)
        with ops.tracing(self._symbolic.log.outcome == 0.0) as operations:
            following = step(self._symbolic)
        scalars = []
        for before, after in zip(_leaves(self._symbolic), _leaves(following), strict=True):
            if isinstance(before, Symbol):
                scalars.append((before, after))
            elif after is not before:
                raise TypeError("a step must return each vector in the place where it found it")
        self._program = Program(operations, scalars, following.log, ops.columns)
        self._outcome = following.log._fields.index("outcome")
        self.restart(state)
        self._step = Replay(self._program.actions)

    @property
    def state(self) -> Any:
        rows = iter(self._program.scalars)
        return _with_scalars(self._symbolic, lambda: Sum(next(rows)[:, None]))

    @property
    def is_self_contained(self) -> bool:
        return self._step.graph is not None

    def restart(self, state: Any) -> None:
        scalars = []
        for place, value in zip(_leaves(self._symbolic), _leaves(state), strict=True):
            if isinstance(place, Symbol):
                scalars.append(value)
            elif value is not place:
                cupy.copyto(place, value)
        self._program.start(evaluate(scalars, self._ops.columns))
        self._steps = 0

    def enqueue(self, count: int) -> int:
        for _ in range(count):
            self._step()
        self._steps += count
        return count

    def _steps_between_looks(self) -> int:
        """A cycle's end costs a wait too, so within one the host looks less often."""
        for cycle in (field for field in self._symbolic if isinstance(field, Cycle)):
            return min(max(cycle.hessenberg.shape[1] - self._steps, 1), RING_STEPS)
        return _UNCAPTURED_STEPS if self._step.graph is None else RING_STEPS

    def advance(self, count: int) -> np.ndarray[Any, Any]:
        logs = []
        while count > 0:
            batch = self.enqueue(min(count, self._steps_between_looks()))
            ring, first = self._program.ring, (self._steps - batch) % RING_STEPS
            wrapped = first + batch - RING_STEPS
            rows = cupy.concatenate([ring[first:], ring[:wrapped]]) if wrapped > 0 else ring[first : first + batch]
            logs.append(self._ops.fetch(rows))
            count -= batch
            stopped = logs[-1][:, self._outcome].all(axis=1)
            if stopped.any():
                if self._step.graph is not None:  # Its later steps were masked, and made no products.
                    logs[-1] = logs[-1][: np.argmax(stopped) + 1]
                break
        return np.concatenate(logs)


def _with_scalars(state: Any, scalar: Callable[[], Symbol]) -> Any:
    """The same state with the same vectors, and a new scalar in the place of each."""
    if isinstance(state, tuple):
        return getattr(state, "_make", tuple)([_with_scalars(field, scalar) for field in state])
    return state if state is None or isinstance(state, cupy.ndarray) else scalar()


def _leaves(state: Any) -> Iterator[Any]:
    if isinstance(state, tuple):
        for field in state:
            yield from _leaves(field)
    else:
        yield state
