"""A kernel's tasks: on all threads where Numba's internals allow it, and otherwise one after another."""

import warnings
from typing import Any

from xinv_cpu.jit import Array, compile_plainly, helper, hot

__all__ = ["THREADED", "fetch_add", "pack", "run", "task_range"]

try:
    from xinv_cpu.board import check, fetch_add, pack, run

    check()
    THREADED = True
except Exception as error:  # A change in Numba may show in any way.
    THREADED = False
    compile_plainly()
    warnings.warn(
        "xinv's thread pool does not work with this release of Numba, so its kernels run on one thread, and are "
        "compiled anew in each process; upgrade xinv, or install an older Numba "
        f"({type(error).__name__}: {str(error)[:200]})",
        RuntimeWarning,
        stacklevel=2,
    )

    @helper
    def fetch_add(counters: Array, place: int, amount: int) -> int:
        """Add to an integer, and return what it was."""
        counters[place] += amount
        return counters[place] - amount

    @helper
    def pack(function: Any, arguments: Any) -> Any:
        """The job ``function(task, *arguments)``."""
        return arguments, function  # A tuple that starts with a function makes Numba warn.

    @helper
    def run(board: Array, count: int, job: Any) -> None:
        """Do its tasks from 0 to ``count - 1``."""
        for task in range(count):
            job[1](task, *job[0])


@hot
def task_range(task: int, size: int, length: int) -> tuple[int, int]:
    """A task's part of ``length`` things, where each task takes ``size`` of them."""
    end = (task + 1) * size
    return task * size, end if end < length else length
