"""Turns one traced step into launches, with a single kernel for each run of scalar arithmetic.

All scalars live in ``slots``, a row for each and a column for each right-hand side, at an address that never changes.
A scalar kernel goes before the first operation that needs a new sum. It finishes the sums that it uses, and stores the
coefficients of the operations after it. The last one also stores the new state, appends the log to a ring, and then
computes the next step's first coefficients, which saves a kernel. Constants are slots too, so a kernel's source depends
on the shape of the step alone, and is compiled once.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cupy
import numpy as np

from xinv_cuda.launcher import WARP, Launch, generated_kernel, source_of
from xinv_cuda.symbols import Formula, Sum, Symbol
from xinv_portable.types import Array, Scalar

RING_STEPS = 16

Action = Callable[[], Any]


class Operation(NamedTuple):
    """A primitive's work. ``build`` takes a pointer and a factor for each coefficient, and returns what to call."""

    coefficients: Sequence[Scalar]
    sums: Sequence[Sum]
    build: Callable[..., Sequence[Action]]


class _Slots:
    """The table's rows, and their first values."""

    def __init__(self) -> None:
        self.values: list[Any] = []
        self.of_state: dict[Symbol, int] = {}

    def add(self, value: Any = 0.0) -> int:
        self.values.append(value)
        return len(self.values) - 1


class _ScalarKernel:
    """The source of one scalar kernel, as it is written."""

    def __init__(self, slots: _Slots) -> None:
        self._slots = slots
        self._lines: list[str] = []
        self._names: dict[Symbol, str] = {}
        self._sums: dict[Symbol, str] = {}

    def name_of(self, scalar: Scalar) -> str:
        """A variable that holds a scalar. What an earlier kernel computed is computed again, to the same bits."""
        if isinstance(scalar, Symbol) and scalar.parts is not None:
            return self._sums.setdefault(scalar, f"sum{len(self._sums)}")
        if not isinstance(scalar, Symbol):
            return f"SLOT({self._slots.add(scalar)})"
        if scalar not in self._names:
            if isinstance(scalar, Formula):
                code = scalar.operator.code.format(*map(self.name_of, scalar.operands))
            else:
                code = f"SLOT({self._slots.of_state[scalar]})"
            self._names[scalar] = f"v{len(self._lines)}"
            self._lines.append(f"const double {self._names[scalar]} = {code};")
        return self._names[scalar]

    def store(self, targets: Sequence[tuple[str, Scalar]]) -> None:
        """Assign to all targets at once."""
        names = [self.name_of(scalar) for _, scalar in targets]
        self._lines += [f"{target} = {name};" for (target, _), name in zip(targets, names, strict=True)]

    def begin_next_step(self, cursor: int) -> None:
        self._lines.append(f"SLOT({cursor}) = (int(SLOT({cursor})) + 1) % {RING_STEPS};")
        self._names.clear()

    def launch(self, table: Array, ring: Array) -> Launch:
        parameters = "".join(f", const double* {name}_parts, int {name}_count" for name in self._sums.values())
        totals = [f"const double {name} = total_of({name}_parts, {name}_count);" for name in self._sums.values()]
        body = "\n    ".join([*totals, "if (threadIdx.x != 0) return;", *self._lines])
        source = (
            f"{source_of('scalars.cu')}\n"
            "#define SLOT(row) slots[(long long)(row) * gridDim.x + blockIdx.x]\n"
            "#define RING(row) ring[(long long)(row) * gridDim.x + blockIdx.x]\n"
            f"__global__ void scalars(double* slots, double* ring{parameters}) {{\n    {body}\n}}\n"
        )
        sums = [argument for total in self._sums for argument in (total.parts, total.parts.shape[1])]
        # Without contraction, an expression has the same value in every kernel that repeats it.
        kernel = generated_kernel(source, "scalars", options=("--fmad=false",))
        return Launch(kernel, (table.shape[1],), table, ring, *sums, block=WARP)


class Program:
    """A step, ready to repeat: call `start`, and then all of `actions` for each step."""

    def __init__(
        self,
        operations: Sequence[Operation],
        state: Sequence[tuple[Symbol, Scalar]],
        log: Sequence[Scalar],
        columns: int,
    ) -> None:
        """``state`` has the symbol and the next value of each of its scalars."""
        slots = _Slots()
        slots.of_state = {symbol: slots.add() for symbol, _ in state}
        rows = [[slots.add() if isinstance(a, Symbol) else slots.add(a) for a in op.coefficients] for op in operations]
        stages = _stages(operations, [*log, *(following for _, following in state)])

        def coefficients(stage: range) -> list[tuple[str, Scalar]]:
            pairs = (pair for i in stage for pair in zip(rows[i], operations[i].coefficients, strict=True))
            return [(f"SLOT({row})", a) for row, a in pairs if isinstance(a, Symbol)]

        kernels = [_ScalarKernel(slots) for _ in stages]
        for kernel, stage in zip(kernels, stages, strict=True):
            kernel.store(coefficients(stage))
        cursor, last = slots.add(), kernels[-1]
        last.store(
            [(f"RING(int(SLOT({cursor})) * {len(log)} + {field})", value) for field, value in enumerate(log)]
            + [(f"SLOT({slots.of_state[symbol]})", following) for symbol, following in state]
        )
        last.begin_next_step(cursor)
        last.store(coefficients(stages[0]))

        table = cupy.asarray(np.array([np.broadcast_to(value, (columns,)) for value in slots.values], np.float64))
        self.ring = cupy.zeros((RING_STEPS, len(log), columns))
        self.scalars = table[: len(state)]
        """Those of the state, with a row for each."""
        self._cursor = table[cursor]
        self._prologue, *scalar_launches = (kernel.launch(table, self.ring) for kernel in kernels)
        self.actions: list[Action] = []
        for stage, before in zip(stages, [[], *([launch] for launch in scalar_launches)], strict=True):
            self.actions += before
            for i in stage:
                self.actions += operations[i].build(*(part for row in rows[i] for part in (table[row], 1.0)))

    def start(self, scalars: Array) -> None:
        """Set the state's scalars, from an array on the device with a row for each."""
        cupy.copyto(self.scalars, scalars)
        self._cursor.fill(0)
        self._prologue()


def _stages(operations: Sequence[Operation], results: Sequence[Scalar]) -> list[range]:
    """Cut the operations wherever a scalar kernel must run. At least one must, to store the results."""

    def needs(scalars: Sequence[Scalar], sums: set[Symbol]) -> bool:
        return any(isinstance(scalar, Symbol) and scalar.sums() & sums for scalar in scalars)

    cuts = [0]
    unfinished: set[Symbol] = set()
    for index, operation in enumerate(operations):
        if needs(operation.coefficients, unfinished):
            cuts.append(index)
            unfinished = set()
        unfinished.update(operation.sums)
    if len(cuts) == 1 or needs(results, unfinished):
        cuts.append(len(operations))
    return [range(start, end) for start, end in zip(cuts, [*cuts[1:], len(operations)], strict=True)]
