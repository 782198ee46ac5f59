"""What the machine offers: threads, memory and cache sizes."""

import os
import sys
from collections.abc import Iterator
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


def _group_folders(root: Path, controller: str) -> Iterator[tuple[Path, bool]]:
    """Where the process's cgroup and each one above it may be, and whether it is of the first version."""
    try:
        groups = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        groups = []
    for _, controllers, name in groups:
        # The second version has no controllers here. In a container, its own group may be mounted as the root.
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            for mount, level in product({controllers, controller * bool(controllers)}, (group, *group.parents)):
                yield root / "sys/fs/cgroup" / mount / level, bool(controllers)


@cache
def _quota(root: Path = Path("/")) -> int:
    """The CPUs' worth of time that the cgroups allow."""
    quotas = [sys.maxsize]
    for folder, is_old in _group_folders(root, "cpu"):
        with suppress(OSError, ValueError):
            names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if is_old else ("cpu.max",)
            time, period = map(int, " ".join((folder / file).read_text() for file in names).split())
            quotas += [-(-time // period)] if time > 0 and period > 0 else []
    return min(quotas)


def free_bytes(root: Path = Path("/")) -> int:
    """The process's share of the memory that is still to be had, within its cgroups and its own limits."""
    shared, own, status = [sys.maxsize], [sys.maxsize], _sizes(root / "proc/self/status")
    with suppress(AttributeError, OSError, ValueError):
        shared.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    shared.append(_sizes(root / "proc/meminfo").get("MemAvailable", sys.maxsize))
    for folder, is_old in _group_folders(root, "memory"):
        with suppress(OSError, ValueError):
            limit = int((folder / ("memory.limit_in_bytes" if is_old else "memory.max")).read_text())
            shared.append(limit - _sizes(folder / "memory.stat").get("total_rss" if is_old else "anon", 0))
    with suppress(ImportError):
        import resource

        for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            own += [limit - status.get(used, 0)] if (limit := resource.getrlimit(kind)[0]) >= 0 else []
    return max(min(min(shared) // _sharers, *own), 0)


def _sizes(path: Path) -> dict[str, int]:
    """The bytes that a file of the kernel's lists by name."""
    try:
        lines = [line.replace(":", " ").split() for line in path.read_text().splitlines()]
    except OSError:
        return {}
    return {words[0]: int(words[1]) << 10 * ("kB" in words) for words in lines if words[1:] and words[1].isdecimal()}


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
