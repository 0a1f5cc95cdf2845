"""The memory and CPU time of a process with its children, from Linux's /proc."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path


def memory_mb(parent: int) -> float:
    """Resident memory. Shared pages count in each process that has them."""
    return sum(int(fields[21]) for fields in _family(parent)) * os.sysconf("SC_PAGE_SIZE") / 1e6


def cpu_seconds(parent: int) -> float:
    return sum(int(fields[11]) + int(fields[12]) for fields in _family(parent)) / os.sysconf("SC_CLK_TCK")


def _family(parent: int) -> Iterator[list[str]]:
    for path in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            fields = path.read_text().rpartition(")")[2].split()
            if parent in (int(path.parent.name), int(fields[1])):
                yield fields
