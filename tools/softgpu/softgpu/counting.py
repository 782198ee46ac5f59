"""Counts what the host asks of the device."""

import contextlib
import dataclasses
from collections.abc import Iterator


@dataclasses.dataclass(eq=False)
class Counters:
    kernels: int = 0
    launches: int = 0
    library_calls: int = 0
    syncs: int = 0
    bytes_to_host: int = 0
    bytes_to_device: int = 0
    allocations: int = 0
    requests: int = 0
    sectors: int = 0
    block_footprint: int = 0
    footprint: int = 0
    blocks: int = 0
    threads: int = 0
    busiest_requests: int = 0
    busiest_sectors: int = 0


_open: list[Counters] = []


def count(name: str, amount: int = 1) -> None:
    for counter in _open:
        setattr(counter, name, getattr(counter, name) + amount)


@contextlib.contextmanager
def counters() -> Iterator[Counters]:
    """Count the work of all threads inside a `with` block. Blocks may nest, and the counts outlive them."""
    counter = Counters()
    _open.append(counter)
    try:
        yield counter
    finally:
        _open.remove(counter)
