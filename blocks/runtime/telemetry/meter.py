"""Calls blocks, times them, and puts a block's name on its exceptions."""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from blocks.runtime.block import Block, Packet
from blocks.runtime.errors import blame
from blocks.runtime.transport.messages import Readings, Wiring

COLUMNS = CALLS, SECONDS, CPU_SECONDS, WAIT_SECONDS, DEPTH = range(5)
REFUSED = "refused_messages"
_TELL_EVERY = 0.2
_NO_SLEEP = 50e-6  # too short a time for the thread to have been switched out for much of it
_EXHAUSTED = object()


class Meter:
    """The measurements of one thread."""

    def __init__(
        self, lane: str, blocks: Mapping[int, Block], wiring: Wiring, *, trace: bool, in_child: bool
    ) -> None:
        self.blocks = blocks
        self.sequence = -1
        self._lane, self._names, self._trace, self._in_child = lane, wiring.names, trace, in_child
        self._rows = [[0.0] * len(COLUMNS) for _ in wiring.names]
        self._spans: list[float] = []
        self._starts: deque[float] = deque(maxlen=4096)
        self._cpu = self._read_at = 0.0
        self._refused = 0
        self._told: dict[str, int] = {}
        self._told_at = 0.0
        self._told_cpu = time.process_time()

    def guard(self, block: int, step: Callable[..., Any], *arguments: Any) -> Any:
        """Call into a block, without timing it."""
        try:
            return step(*arguments)
        except (Exception, SystemExit) as error:
            raise blame(self._names[block], error)  # noqa: B904, since blame keeps the cause

    def warm_up(self) -> None:
        for index, block in self.blocks.items():
            self.guard(index, block.warm_up)

    def start(self) -> None:
        """Leave the process's CPU time so far out of the figures."""
        self._told_cpu = time.process_time()

    def work(self, block: int, packet: Packet) -> Iterator[Packet | None]:
        self._rows[block][CALLS] += 1
        return self.outputs(block, self.blocks[block].work, packet)

    def outputs(self, block: int, step: Callable[..., Any], *arguments: Any) -> Iterator[Packet | None]:
        """Whatever a step returns or yields. The time that its consumers take is not counted."""
        result = self._timed(block, step, *arguments)
        if result is None:
            return iter(())
        return iter((result,)) if isinstance(result, Packet) else self._each(block, result)

    def count_call(self, block: int) -> None:
        self._rows[block][CALLS] += 1

    def count_wait(self, block: int, sent: float) -> None:
        """Note that a packet leaves its queue. Those that left since it was sent were ahead of it."""
        now, starts, row = time.monotonic(), self._starts, self._rows[block]
        while starts and starts[0] < sent:
            starts.popleft()
        starts.append(now)
        row[WAIT_SECONDS] += now - sent
        row[DEPTH] = max(row[DEPTH], len(starts))

    def count_refusal(self) -> None:
        self._refused += 1

    def is_due(self) -> bool:
        return time.monotonic() - self._told_at >= _TELL_EVERY

    def take(self) -> Readings:
        """All that is new since the last call."""
        totals = Counter({REFUSED: self._refused} if self._refused else {})
        for index, block in self.blocks.items():
            if counters := self.guard(index, block.counters):
                totals.update({name: int(count) for name, count in counters.items()})
        changes = {name: totals[name] - self._told.get(name, 0) for name in {*totals, *self._told}}
        cpu = time.process_time() if self._in_child else self._told_cpu
        spans = np.array(self._spans, float).reshape(-1, 4)
        readings = Readings(self._lane, np.array(self._rows), changes, spans, cpu - self._told_cpu)
        self._rows = [[0.0] * len(COLUMNS) for _ in self._rows]
        self._spans, self._told, self._told_at, self._told_cpu = [], totals, time.monotonic(), cpu
        return readings

    def _each(self, block: int, packets: Any) -> Iterator[Packet | None]:
        iterator = self.guard(block, iter, packets)
        try:
            while (packet := self._timed(block, next, iterator, _EXHAUSTED)) is not _EXHAUSTED:
                yield packet
        finally:
            if hasattr(iterator, "close"):
                iterator.close()

    def _timed(self, block: int, step: Callable[..., Any], *arguments: Any) -> Any:
        start = time.monotonic()
        # The CPU clock costs a system call. Over a short time, it has kept pace with the other.
        pause = start - self._read_at
        cpu = self._cpu + pause if pause < _NO_SLEEP else time.thread_time()
        result = self.guard(block, step, *arguments)
        self._read_at = time.monotonic()
        seconds, row = self._read_at - start, self._rows[block]
        self._cpu = cpu + seconds if seconds < _NO_SLEEP else time.thread_time()
        row[SECONDS] += seconds
        row[CPU_SECONDS] += max(self._cpu - cpu, 0.0)
        if self._trace:
            self._spans += block, start, seconds, self.sequence
        return result
