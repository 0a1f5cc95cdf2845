"""The one way into and out of the loop: admission by credit, the overload policy, and the order of output.

Every packet admitted gets a sequence number, and comes out exactly once, in order: with the loop's
output, or dropped with a reason.
"""

import dataclasses
import threading
import time
from collections import deque
from dataclasses import dataclass
from typing import Any

from blocks.runtime import slots
from blocks.runtime.block import Packet
from blocks.runtime.errors import Halted
from blocks.runtime.slots import SlotInput, SlotOutcome
from blocks.runtime.transport import wire
from blocks.runtime.transport.messages import Job
from blocks.runtime.transport.shared_memory import JobBuffers
from blocks.runtime.transport.sockets import TICK, Flags, Wakeup

MAX_QUEUED_BYTES = 192 << 20
MAX_ENTRIES = 50_000  # even dropped slots take memory until their turn, so a stuck sink stops the source
# The overload policy, by a slot's wait in parts of the longest allowed. Less effort costs fewer messages than
# fewer rounds do, so it comes first.
_FULL_EFFORT_UNTIL, _NO_EFFORT_FROM = 0.02, 0.1
_BACKLOG = 0.4  # the time budgets of the waiting slots add up to this
_ONE_ROUND_FROM = 0.8  # also as a part of MAX_QUEUED_BYTES


@dataclass
class Entry:
    """A job's record, from admission to release."""

    job: Job
    if_dropped: SlotOutcome | None  # None if the packet is not a slot
    admitted: float
    size: int = 0  # bytes held for it
    crashes: int = 0  # workers that were lost while they had this job alone
    exits: list[list[Any]] | None = None  # set when it is settled
    dropped: str = ""


class Gate:
    """Any thread may admit. One thread takes, settles and releases."""

    def __init__(self, flags: Flags, entrances: int, max_delay: float | None) -> None:
        """With no `max_delay` the stream waits for the loop; with one, the loop sheds work."""
        self.buffers = JobBuffers()
        self.wakeup = Wakeup()
        self.credit = 4  # jobs out at once, for a stream that can wait
        self.waiting: deque[Entry] = deque()
        self._flags, self._entrances, self._max_delay = flags, entrances, max_delay
        self._entries: deque[Entry] = deque()
        self._admitted = 0
        self._bytes = 0
        self._idle = True
        self._abandoned = False
        self._lock = threading.Lock()
        self._room = threading.Condition(self._lock)

    @property
    def drained(self) -> bool:
        return not (self._entrances or self._entries)

    @property
    def is_live(self) -> bool:
        return self._max_delay is not None

    def admit(self, block: int, packet: Packet) -> None:
        """Take a copy of a packet that is bound for the loop."""
        if_dropped = None
        if isinstance(packet, SlotInput):
            packet.position.due = packet.position.due or time.monotonic()
            if_dropped = packet.undecoded("")
        header, *arrays = wire.encode(packet)
        size = len(header) + sum(map(len, arrays))
        with self._lock:
            dropped = self._wait_for_room(size, may_drop=if_dropped is not None)
            cells = [] if dropped else [self.buffers.reserve(len(array)) for array in arrays]
        for cell, array in zip(cells, arrays, strict=False):
            if cell:
                self.buffers.view(*cell)[:] = array
        frames = [cell or array.copy() for cell, array in zip(cells, arrays, strict=False)]
        self._enqueue(Entry(Job(0, block, header, frames), if_dropped, time.monotonic(), size), dropped)

    def close_entrance(self) -> None:
        with self._lock:
            self._entrances -= 1
        self.wakeup.set()

    def set_idle(self, idle: bool) -> bool:
        """Say whether the loop is idle anywhere, since only then need an admission wake its thread.

        Returns true if one has come in the meantime, and so will not ring.
        """
        with self._lock:
            self._idle = idle
            return idle and bool(self.waiting)

    def take(self, count: int, parallel: int) -> list[Entry]:
        """The oldest waiting entries, limited to what a loop with `parallel` jobs at a time can afford."""
        entries: list[Entry] = []
        while self.waiting and len(entries) < count:
            if self._max_delay and self.waiting[0].if_dropped:
                self._limit(self.waiting[0], self._max_delay, parallel)
            entries.append(self.waiting.popleft())
        return entries

    def portable(self, job: Job) -> Job:
        """The job with its samples in place of its cells, for a process that has no shared memory."""
        frames = [self.buffers.view(*frame) if isinstance(frame, list) else frame for frame in job.frames]
        return dataclasses.replace(job, frames=frames)

    def settle(self, entry: Entry, exits: list[list[Any]], dropped: str = "") -> None:
        with self._lock:
            self._settle(entry, exits, dropped)

    def shed(self) -> None:
        """Drop the slots of a live stream that have waited too long."""
        if self._max_delay:
            oldest = time.monotonic() - self._max_delay
            while self.waiting and self.waiting[0].if_dropped and self.waiting[0].admitted < oldest:
                self.settle(self.waiting.popleft(), [], slots.OVERLOAD)

    def abandon(self) -> None:
        """Drop all that is not yet decoded, and all that still arrives: the time to drain is up."""
        with self._lock:
            self._abandoned = True
            self.waiting.clear()
            for entry in self._entries:
                self._settle(entry, [], slots.INTERRUPTED)
            self._room.notify_all()

    def release(self) -> list[Entry]:
        """The settled entries whose turn has come."""
        released = []
        with self._lock:
            while self._entries and self._entries[0].exits is not None:
                released.append(self._entries.popleft())
            # Waking the source for several slots at a time saves most of the switches between threads.
            if released and (self._max_delay or 4 * len(self._entries) <= 3 * self.credit):
                self._room.notify_all()
        return released

    def close(self) -> None:
        self.buffers.close()
        self.wakeup.close()

    def _limit(self, oldest: Entry, max_delay: float, parallel: int) -> None:
        """Give the next slot its effort, and an equal share of the time in which the queue should clear.

        Under a lasting overload the queue grows until that share is all the time that a slot can have.
        """
        now, job = time.monotonic(), oldest.job
        wait = (now - oldest.admitted) / max_delay
        if max(wait, self._bytes / MAX_QUEUED_BYTES) >= _ONE_ROUND_FROM:
            job.effort = job.budget = 0.0
            return
        job.effort = min(1.0, max(0.0, (_NO_EFFORT_FROM - wait) / (_NO_EFFORT_FROM - _FULL_EFFORT_UNTIL)))
        job.budget = parallel * _BACKLOG * max_delay / len(self.waiting)

    def _wait_for_room(self, size: int, may_drop: bool) -> str:
        """Wait until the packet may enter, or give the reason to drop it."""
        sheds = may_drop and self.is_live
        while not self._flags.halt:
            if self._abandoned:
                return slots.INTERRUPTED
            fits = not self._bytes or self._bytes + size <= MAX_QUEUED_BYTES
            if sheds and len(self._entries) < MAX_ENTRIES:
                return "" if fits else slots.OVERLOAD
            if fits and len(self._entries) < self.credit:
                return ""
            self._room.wait(TICK)
        raise Halted

    def _enqueue(self, entry: Entry, dropped: str) -> None:
        with self._lock:
            entry.job.sequence = self._admitted
            self._admitted += 1
            self._bytes += entry.size
            self._entries.append(entry)
            if dropped or self._abandoned:
                self._settle(entry, [], dropped or slots.INTERRUPTED)
            else:
                self.waiting.append(entry)
            wake, self._idle = self._idle, False
        if wake:
            self.wakeup.set()

    def _settle(self, entry: Entry, exits: list[list[Any]], dropped: str) -> None:
        if entry.exits is not None:
            return
        entry.exits, entry.dropped = exits, dropped
        self._bytes -= entry.size
        for frame in entry.job.frames:
            if isinstance(frame, list):
                self.buffers.free(*frame)
        entry.job.frames = []
