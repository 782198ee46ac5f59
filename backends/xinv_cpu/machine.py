"""What the machine offers: threads and cache sizes."""

import os
from functools import cache
from pathlib import Path

_chosen_threads: int | None = None
_sharers = 1


def choose_threads(count: int | None) -> None:
    """Fix the thread count, or with None go back to the default."""
    global _chosen_threads
    _chosen_threads = count


def thread_count() -> int:
    """The chosen count, else ``XINV_NUM_THREADS``, else this process's share of the CPUs."""
    if _chosen_threads is not None:
        return _chosen_threads
    if setting := os.environ.get("XINV_NUM_THREADS", "").strip():
        if not setting.isdecimal() or int(setting) < 1:
            raise ValueError(f"XINV_NUM_THREADS must be a positive whole number, not {setting!r}")
        return int(setting)
    return max(len(allowed_cores()) // _sharers, 1)


def allowed_cores() -> set[int]:
    """The CPUs that this process may run on."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def share_cores(processes: int) -> None:
    """Leave room for this many processes on those CPUs, unless more are already known of."""
    global _sharers
    _sharers = max(_sharers, processes)


@cache
def cache_bytes(level: int) -> int:
    """The size of a core's level 1 or level 2 data cache; a modest guess where the system does not say."""
    try:
        for entry in Path("/sys/devices/system/cpu/cpu0/cache").glob("index*"):
            if int((entry / "level").read_text()) == level and (entry / "type").read_text().strip() != "Instruction":
                return 1024 * int((entry / "size").read_text().strip().removesuffix("K"))
    except (OSError, ValueError):
        pass
    return 1024 * (32 if level == 1 else 512)
