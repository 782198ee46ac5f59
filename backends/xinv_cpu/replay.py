"""The kernel that runs a tape, on one thread. Its products and sums are those of the other kernels."""

import math
from enum import IntEnum

import numpy as np

from xinv_cpu.jit import Array, helper, hot, kernel
from xinv_cpu.lanes import LANES
from xinv_cpu.rowwise import vector_task
from xinv_cpu.vectors import advance_task, axpby_task, dot_range

OPERANDS = 6


class Code(IntEnum):
    """An instruction is its code, the register for its result, and the registers or rows of its operands."""

    COPY, ADD, SUBTRACT, MULTIPLY, NEGATE, ABS, EQUAL, LESS, AT_MOST = 0, 1, 2, 3, 4, 5, 6, 7, 8
    WHERE, DIV, SQRT, HYPOT, MAXIMUM, ISFINITE = 9, 10, 11, 12, 13, 14
    DOT, AXPBY, ADVANCE, PRODUCT, ADJOINT, SWAP = 15, 16, 17, 18, 19, 20


@hot
def _arithmetic(code: int, a: float, b: float, c: float) -> float:
    if code == Code.COPY:
        return a
    if code == Code.MULTIPLY:
        return a * b
    if code == Code.WHERE:
        return b if a else c
    if code == Code.ADD:
        return a + b
    if code == Code.SUBTRACT:
        return a - b
    if code == Code.NEGATE:
        return -a
    if code == Code.ABS:
        return abs(a)
    if code == Code.EQUAL:
        return 1.0 * (a == b)
    if code == Code.LESS:
        return 1.0 * (a < b)
    if code == Code.AT_MOST:
        return 1.0 * (a <= b)
    if code == Code.DIV:
        return a / b if b else 0.0
    if code == Code.SQRT:
        return math.sqrt(a)
    if code == Code.HYPOT:
        return math.hypot(a, b)
    if code == Code.MAXIMUM:
        return b if b > a else a
    return 1.0 * math.isfinite(a)


@helper
def _on_vectors(
    line: Array, values: Array, rows: Array, lengths: Array, matrix: Array, scale: float, sums: Array
) -> float:
    code, a, x, b, y, other, p = line[0], line[2], line[3], line[4], line[5], line[6], line[7]
    if code == Code.DOT:
        dot_range(rows[a], rows[x], 0, lengths[x], sums[0])
    elif code == Code.SWAP:
        for i in range(lengths[x]):
            rows[a, i], rows[x, i] = rows[x, i], rows[a, i]
    elif code == Code.ADVANCE:
        advance_task(0, values[a], rows[x, : lengths[x]], values[b], rows[y], values[other], rows[p], sums)
    elif code == Code.AXPBY:
        axpby_task(0, values[a], rows[x], values[b], rows[y, : lengths[y]], rows[other], sums)
    else:
        vector_task(0, matrix, values[a] * scale, rows[x], values[b], rows[y], rows[other], sums)
    total = 0.0
    for place in range(LANES):
        total += sums[0, place]
    return total


@kernel
def run(
    count: int,
    tape: Array,
    values: Array,
    rows: Array,
    lengths: Array,
    forward: Array,
    adjoint: Array,
    scale: float,
    end: int,
    logs: Array,
) -> int:
    """Take so many steps, or fewer if one has an outcome. The log is in the registers just before ``end``."""
    sums, first = np.empty((1, LANES)), end - logs.shape[1]
    for step in range(count):
        for i in range(len(tape)):
            code = tape[i, 0]
            if code < Code.DOT:
                values[tape[i, 1]] = _arithmetic(code, values[tape[i, 2]], values[tape[i, 3]], values[tape[i, 4]])
            else:
                matrix = adjoint if code == Code.ADJOINT else forward
                values[tape[i, 1]] = _on_vectors(tape[i], values, rows, lengths, matrix, scale, sums)
        for field in range(logs.shape[1]):
            logs[step, field, 0] = values[first + field]
        if values[first]:
            return step + 1
    return count
