"""Sharing a kernel's tasks among threads, without leaving compiled code.

Numba's own threading layers do not survive a fork (OpenMP) or two Python threads (workqueue), and a hand-over through
Python costs more than a mid-sized product. So a kernel posts its tasks on a board, a small shared array, and takes
them one by one along with any workers that are awake. It never waits for a worker that has taken none.

How work is cut into tasks depends on the data alone, and sums are added in task order, so a result does not depend on
the number of threads or on their timing.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from xinv_cpu.jit import Array, helper, hot, kernel
from xinv_cpu.lanes import address

# Places on the board. Those that threads poll have a cache line each.
WORKERS, YIELD, _BUSY, _FUNCTION, _ARGUMENTS, _COUNT, _FAILED, _UNCLAIMED, _FINISHED = 0, 1, 2, 3, 4, 5, 6, 16, 32
BOARD_SIZE = 48

_PATIENCE = 1000  # Idle turns, of about a microsecond, before a worker goes to sleep.
_I64 = ir.IntType(64)
_TASK = ir.FunctionType(_I64, [_I64, _I64])


@intrinsic
def _read(typing: Any, board: Any, place: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(address(context, builder, board, *arguments), "acquire", 8, typ=_I64)

    return types.int64(board, types.int64), emit


@intrinsic
def fetch_add(typing: Any, board: Any, place: Any, amount: Any) -> Any:
    """Add to an integer that threads share, and return what it was."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", address(context, builder, board, *arguments[:2]), arguments[2], "acq_rel")

    return types.int64(board, types.int64, types.int64), emit


@intrinsic
def _swap(typing: Any, board: Any, place: Any, expected: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = address(context, builder, board, *arguments[:2])
        return builder.extract_value(builder.cmpxchg(pointer, *arguments[2:], "acq_rel", "acquire"), 1)

    return types.boolean(board, types.int64, types.int64, types.int64), emit


@intrinsic
def _yield_core(typing: Any, function: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.call(builder.inttoptr(arguments[0], ir.FunctionType(ir.IntType(32), []).as_pointer()), [])

    return types.void(types.int64), emit


@intrinsic
def _call_task(typing: Any, function: Any, packed: Any, task: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.call(builder.inttoptr(arguments[0], _TASK.as_pointer()), arguments[1:])

    return types.int64(types.int64, types.int64, types.int64), emit


@intrinsic
def pack(typing: Any, function: Any, arguments: Any) -> Any:
    """The job ``function(task, *arguments)``, as the addresses of a C function and of its arguments on the stack.

    The job holds no references: the arrays must be the calling kernel's own arguments, or be used after the job.
    """
    call = typing.resolve_function_type(function, (types.int64, *arguments), {})

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        slot = cgutils.alloca_once_value(builder, values[1])
        compiled = function.dispatcher.overloads[call.args]
        context.add_linking_libs([compiled.library])
        entry = ir.Function(builder.module, _TASK, builder.module.get_unique_name("xinv_task"))
        entry.linkage = "internal"
        inner = ir.IRBuilder(entry.append_basic_block())
        unpacked = cgutils.unpack_tuple(inner, inner.load(inner.inttoptr(entry.args[0], slot.type)))
        status, _ = context.call_internal_no_propagate(inner, compiled.fndesc, call, [entry.args[1], *unpacked])
        inner.ret(inner.zext(status.is_error, _I64))
        addresses = [builder.ptrtoint(entry, _I64), builder.ptrtoint(slot, _I64)]
        return context.make_tuple(builder, signature.return_type, addresses)

    return types.UniTuple(types.int64, 2)(function, arguments), emit


@hot
def _take_task(board: Array) -> bool:
    unclaimed = _read(board, _UNCLAIMED)
    if unclaimed == 0:
        return False
    if _swap(board, _UNCLAIMED, unclaimed, unclaimed - 1):
        # The job cannot end while this task is open, so its description is stable from here on.
        if _call_task(board[_FUNCTION], board[_ARGUMENTS], board[_COUNT] - unclaimed):
            fetch_add(board, _FAILED, 1)
        fetch_add(board, _FINISHED, 1)
    return True


@helper
def run(board: Array, count: int, job: tuple[int, int]) -> None:
    """Do the tasks 0 to ``count - 1`` of a job from `pack`; alone, if another caller has the board."""
    failed = 0
    if count > 1 and board[WORKERS] > 0 and _swap(board, _BUSY, 0, 1):
        board[_FUNCTION], board[_ARGUMENTS] = job
        board[_COUNT], board[_FAILED], board[_FINISHED] = count, 0, 0
        fetch_add(board, _UNCLAIMED, count)
        while _read(board, _FINISHED) < count:
            if not _take_task(board):
                _yield_core(board[YIELD])
        failed = board[_FAILED]
        fetch_add(board, _BUSY, -1)
    else:
        for task in range(count):
            failed += _call_task(job[0], job[1], task)
    if failed:
        raise MemoryError("a kernel could not allocate its work space")


@kernel
def serve(board: Array) -> None:
    """Take tasks until none has come for a while."""
    idle = 0
    while idle < _PATIENCE:
        if _take_task(board):
            idle = 0
        else:
            idle += 1
            _yield_core(board[YIELD])


@hot
def _trial_task(task: int, step: float, marks: Array) -> None:
    marks[task] += step * task


@kernel
def _trial(board: Array, marks: Array) -> None:
    run(board, len(marks), pack(_trial_task, (0.5, marks)))


def check() -> None:
    """Raises if Numba has changed in a way that breaks a job. Once passed, the compiled trial comes from the cache."""
    board, marks = np.zeros(BOARD_SIZE, np.int64), np.zeros(3)
    board[WORKERS] = 1  # The job goes over the board, though no worker comes.
    _trial(board, marks)
    if marks.tolist() != [0, 0.5, 1]:
        raise RuntimeError("a trial job gave a wrong result")
