"""How many cores this process can keep busy."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def usable_cores(root: Path = Path("/")) -> int:
    """The cores that it may run on, or its container's CPU quota if that is less. `root` holds /proc.

    A quota is rounded up, so that none of it goes unused.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):  # no control groups, as on macOS
        return math.ceil(min([cores, *(_quota(folder) for folder in _control_groups(root))]))
    return cores


def _control_groups(root: Path) -> Iterator[Path]:
    """The folders of this process's groups that may limit its CPU time, and of all groups above them."""
    groups = {}
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in (root / "proc/self/mountinfo").read_text().splitlines():
        mount, _, system = line.partition(" - ")
        if own := groups.get(system.partition(" ")[0]):
            shown, place = mount.split()[3:5]  # a container's mount shows only a part of the hierarchy
            below = own.relative_to(shown) if own.is_relative_to(shown) else PurePosixPath()
            yield from (root / place.lstrip("/") / group for group in (below, *below.parents))


def _quota(folder: Path) -> float:
    """In cores. For no limit, version 2 of control groups writes "max", and version 1 writes -1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):
            quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
            if quota > 0 and period > 0:
                return quota / period
    return math.inf
