"""Timing, and tables of the results."""

import os
import platform
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from llvmlite.binding import get_host_cpu_name

import xinv
from xinv_cpu.machine import cache_bytes

RESULTS = Path(__file__).parents[1] / "build" / "bench"


def side_by_side(contenders, rounds=3):
    """The median seconds of each contender. They take turns, so that a busy machine slows them alike."""
    seconds = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, work in contenders.items():
            time.sleep(0.25)  # Lets the last contender's spinning threads fall asleep.
            started = time.perf_counter()
            work()
            seconds[name].append(time.perf_counter() - started)
    return {name: statistics.median(times) for name, times in seconds.items()}


@cache
def bandwidth():
    """Bytes a second that all threads together read from memory, at best."""
    threads = xinv.get_num_threads()
    parts = np.array_split(np.ones(1 << 27, np.int64), threads)
    with ThreadPoolExecutor(threads) as pool:
        return (
            8
            * (1 << 27)
            / min(side_by_side({turn: lambda: list(pool.map(np.max, parts)) for turn in range(8)}, 1).values())
        )


def peak_bytes():
    import resource  # Windows has none, and the GPU report must start there.

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def describe_machine():
    info = Path("/proc/cpuinfo")
    names = (
        [line.partition(":")[2].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "pylops") if find_spec(name))
    return (
        f"{names[0] if names else platform.processor()}, {xinv.get_num_threads()} threads of {os.cpu_count()} CPUs, "
        f"L2 {cache_bytes(2) // 1024} KiB, {os.sysconf('SC_PHYS_PAGES') * os.sysconf('SC_PAGE_SIZE') / 2**30:.0f} GiB, "
        f"{get_host_cpu_name()}, {bandwidth() / 1e9:.0f} GB/s read\nPython {platform.python_version()}, {versions}"
    )


def markdown(rows):
    """Dicts as a table, with a column for each key that any of them has."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    lines = [keys, *([" ".join(str(row.get(key, "")).replace("|", "/").split()) for key in keys] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def table(title, rows):
    print(f"\n{title}\n\n{markdown(rows)}", flush=True)


def versus(peer, ours, unit=1e-3):
    """A peer's time, and how many times ours it is."""
    return "-" if peer is None else f"{figure(peer / unit)} ({peer / ours:.1f}x)"


def figure(value):
    return f"{float(f'{value:.3g}'):g}"
