"""What the machine offers: threads and cache sizes."""

import os
import sys
from contextlib import suppress
from functools import cache
from itertools import product
from pathlib import Path

_chosen_threads: int | None = None
_sharers = 1


def choose_threads(count: int | None) -> None:
    """Fix the thread count, or with None go back to the default."""
    global _chosen_threads
    _chosen_threads = count


def thread_count() -> int:
    """The chosen count, else ``XINV_NUM_THREADS``, else this process's share of the CPUs, within the usual limits."""
    if _chosen_threads is not None:
        return _chosen_threads
    if setting := os.environ.get("XINV_NUM_THREADS", "").strip():
        if not setting.isdecimal() or int(setting) < 1:
            raise ValueError(f"XINV_NUM_THREADS must be a positive whole number, not {setting!r}")
        return int(setting)
    count = max(min(len(allowed_cores()), _quota()) // _sharers, 1)
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        # OpenMP takes a count for each level of nesting. A value that is none is for those libraries to refuse.
        if (setting := os.environ.get(name, "").partition(",")[0].strip()).isdecimal() and int(setting):
            count = min(count, int(setting))
    return count


@cache
def _quota(root: Path = Path("/")) -> int:
    """The CPUs' worth of time that the process's cgroup, and each one above it, allows."""
    try:
        groups = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        groups = []
    quotas = [sys.maxsize]
    for _, controllers, name in groups:
        if controllers and "cpu" not in controllers.split(","):
            continue
        # The second version has no controllers here. In a container, its own group may be mounted as the root.
        names, group = (
            ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",),
            Path(name.lstrip("/")),
        )
        for mount, level in product({controllers, "cpu" * bool(controllers)}, (group, *group.parents)):
            with suppress(OSError, ValueError):
                folder = root / "sys/fs/cgroup" / mount / level
                time, period = map(int, " ".join((folder / file).read_text() for file in names).split())
                quotas += [-(-time // period)] if time > 0 and period > 0 else []
    return min(quotas)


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
