"""A solver's step as a list of instructions, which one kernel repeats.

With a small matrix, Python costs more than the arithmetic does. A step is recorded once a process, for any matrix.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xinv_cpu import replay
from xinv_cpu.jit import Array
from xinv_cpu.replay import Code

_BATCH = 64


def _method(code: Code, *, reflected: bool = False) -> Any:
    return lambda *operands: operands[0].recorder.emit(code, *(operands[::-1] if reflected else operands))


class _Register:
    """A scalar that the kernel holds."""

    def __init__(self, recorder: "_Recorder", value: float = 0.0) -> None:
        self.recorder, self.place = recorder, len(recorder.registers)
        recorder.registers.append(value)

    __add__ = __radd__ = _method(Code.ADD)
    __mul__ = __rmul__ = _method(Code.MULTIPLY)
    __sub__, __rsub__ = _method(Code.SUBTRACT), _method(Code.SUBTRACT, reflected=True)
    __neg__, __abs__, __eq__ = _method(Code.NEGATE), _method(Code.ABS), _method(Code.EQUAL)
    __lt__, __gt__ = _method(Code.LESS), _method(Code.LESS, reflected=True)
    __le__, __ge__ = _method(Code.AT_MOST), _method(Code.AT_MOST, reflected=True)
    __and__ = __rand__ = _method(Code.MULTIPLY)
    __or__ = __ror__ = _method(Code.MAXIMUM)
    __hash__ = object.__hash__


class _Row(NamedTuple):
    """A vector of the state."""

    place: int


class _Recorder:
    """Stands for the primitives, and for the operator."""

    paired = None

    def __init__(self) -> None:
        self.registers: list[float] = []
        self.instructions: list[list[int]] = []
        for name in ("where", "div", "sqrt", "hypot", "maximum", "isfinite", "dot"):
            setattr(self, name, partial(self.emit, Code[name.upper()]))

    def emit(self, code: Code, *operands: Any) -> _Register:
        places = [(x if isinstance(x, _Register | _Row) else _Register(self, float(x))).place for x in operands]
        result = _Register(self)
        self.instructions.append([code, result.place, *places, *[0] * (replay.OPERANDS - len(places))])
        return result

    def axpby(self, a: Any, x: _Row, b: Any, y: _Row, partner: _Row | None = None, code: Code = Code.AXPBY) -> Any:
        return y, self.emit(code, a, x, b, y, y if partner is None else partner)

    def apply(self, a: Any, x: _Row, b: Any, y: _Row, partner: _Row | None = None) -> Any:
        return self.axpby(a, x, b, y, partner, Code.PRODUCT)

    def adjoint(self, a: Any, x: _Row, b: Any, y: _Row, partner: _Row | None = None) -> Any:
        return self.axpby(a, x, b, y, partner, Code.ADJOINT)

    def advance(self, alpha: Any, x: _Row, a: Any, z: _Row, b: Any, p: _Row) -> Any:
        return x, self.emit(Code.ADVANCE, alpha, x, a, z, b, p), p

    def descend(self, alpha: Any, p: _Row, x: _Row, q: _Row, r: _Row) -> Any:
        return *self.axpby(alpha, p, 1.0, x), *self.axpby(-alpha, q, 1.0, r)

    def swap(self, x: _Row, y: _Row) -> Any:
        self.emit(Code.SWAP, x, y)
        return x, y

    def total(self, own: Any) -> Any:
        return own


class _Tape(NamedTuple):
    """The first registers are the settings, and then the scalars of the state, which end with the log's."""

    instructions: Array
    registers: Array


_tapes: dict[Any, _Tape] = {}


def _leaves(state: Any) -> Iterator[Any]:
    for field in state:
        if isinstance(field, tuple) and not isinstance(field, _Row):
            yield from _leaves(field)
        elif field is not None:
            yield field


def _recorded(step: Callable[..., Any], state: Any, settings: int) -> _Tape:
    recorder, rows = _Recorder(), dict[int, _Row]()

    def symbolic(part: Any) -> Any:
        if isinstance(part, tuple):
            return type(part)(*map(symbolic, part))
        if isinstance(part, np.ndarray):
            return rows.setdefault(id(part), _Row(len(rows)))
        return None if part is None else _Register(recorder)

    held, before = [_Register(recorder) for _ in range(settings)], symbolic(state)
    pairs = zip(_leaves(before), _leaves(step(recorder, recorder, *held, before)), strict=True)
    # One field's new value may be another's old one, so all are copied before any is set.
    moves = [(old, recorder.emit(Code.COPY, new)) for old, new in pairs if isinstance(old, _Register)]
    recorder.instructions += [[Code.COPY, old.place, new.place, *[0] * (replay.OPERANDS - 1)] for old, new in moves]
    return _Tape(np.array(recorder.instructions, np.int64), np.array(recorder.registers))


class TapeStepper:
    """For ``step(ops, A, *settings, state)`` with one real vector. Of its `state`, only ``x`` is kept up."""

    def __init__(
        self, ops: Any, matrices: tuple[Any, ...], scale: float, step: Any, settings: Sequence[float], state: Any
    ) -> None:
        leaves = list(_leaves(state))
        vectors = list({id(leaf): leaf for leaf in leaves if isinstance(leaf, np.ndarray)}.values())
        scalars = [*settings, *(leaf for leaf in leaves if not isinstance(leaf, np.ndarray))]
        if (tape := _tapes.get(step)) is None:
            tape = _tapes[step] = _recorded(step, state, len(settings))
        registers, lengths = tape.registers.copy(), [len(vector) for vector in vectors]
        registers[: len(scalars)] = scalars
        rows = ops.zeros(len(vectors) * (width := -(-max(lengths) // 16) * 16)).reshape(-1, width)
        for row, vector in zip(rows, vectors, strict=True):
            row[: len(vector)] = vector
        self.state, self._logs = state._replace(x=rows[0, : lengths[0]]), np.empty((_BATCH, len(state.log), 1))
        self._work = (tape.instructions, registers, rows, np.array(lengths), *matrices, scale, len(scalars), self._logs)

    def advance(self, count: int) -> Array:
        return self._logs[: replay.run(min(count, _BATCH), *self._work)].copy()
