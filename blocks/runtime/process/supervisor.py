"""Keeps a number of worker processes alive."""

import logging
from collections.abc import Sequence
from pathlib import Path

from blocks.runtime.errors import BlockError
from blocks.runtime.process.children import Child, Children

_FAILED_STARTS = 3  # in a row, for each place, after which another try is pointless

log = logging.getLogger(__name__)


class Supervisor:
    def __init__(self, children: Children, plan: Path, count: int, descriptors: Sequence[int] = ()) -> None:
        self.starting: set[str] = set()
        self._children, self._plan, self._descriptors = children, plan, descriptors
        self._alive: dict[str, Child] = {}
        self._started = 0
        self._failed_starts = 0
        for _ in range(count):
            self._start()

    def has(self, name: str) -> bool:
        """False once a worker has been replaced, though its last messages may still arrive."""
        return name in self._alive

    def confirm(self, name: str) -> None:
        """Note that a worker is ready."""
        self.starting.discard(name)
        self._failed_starts = 0

    def lost(self) -> list[tuple[str, str]]:
        """The workers that have died or been stopped, each with its fate."""
        fates = [
            (name, c.fate() or ("was stopped" if c.is_stopped() else "")) for name, c in self._alive.items()
        ]
        return [(name, fate) for name, fate in fates if fate]

    def replace(self, name: str, fate: str) -> None:
        child = self._alive.pop(name)
        from_outside = child.was_killed() or child.is_stopped()
        child.kill()
        if name in self.starting and not from_outside:
            self._failed_starts += 1
            if self._failed_starts >= _FAILED_STARTS * (len(self._alive) + 1):
                raise BlockError(name, f"it {fate} while warming up, as did those before it")
        self.starting.discard(name)
        log.warning("%s %s, and is being replaced", name, fate)
        self._start()

    def _start(self) -> None:
        self._started += 1
        name = f"worker-{self._started}"
        self._alive[name] = self._children.spawn(name, self._plan, self._descriptors)
        self.starting.add(name)
