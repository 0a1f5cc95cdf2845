"""Inside the loop: takes a job round the blocks that are in this thread.

The same code serves a worker, which has every block of the loop, and a stage that has only one. All
that a job gives rise to travels with it as one work item, so each layout makes the same calls in the same
order.
"""

import time
from collections.abc import Callable, Mapping
from typing import Any

from blocks.runtime.block import Block, Packet
from blocks.runtime.errors import BlockError
from blocks.runtime.slots import SlotInput, SlotOutcome
from blocks.runtime.telemetry.meter import CPU_SECONDS, SECONDS, Meter
from blocks.runtime.topology import Routes
from blocks.runtime.transport import wire
from blocks.runtime.transport.messages import Done, Job, JobBatch, Readings, Wiring, WorkItem
from blocks.runtime.transport.shared_memory import JobBufferReader


class LoopRunner:
    def __init__(
        self,
        blocks: Mapping[int, Block],
        wiring: Wiring,
        meter: Meter,
        buffers: JobBufferReader | None = None,
    ) -> None:
        self._meter = meter
        self._blocks, self._names, self._buffers = blocks, wiring.names, buffers
        self._routes = Routes(blocks, wiring)

    def begin(self, job: Job) -> WorkItem:
        frames = [self._buffers.read(*f) if self._buffers and isinstance(f, list) else f for f in job.frames]
        packet = wire.decode([job.header, *frames])
        if isinstance(packet, SlotInput):
            packet.limit(job.effort, job.budget)
        return WorkItem(job.sequence, [[job.block, packet]])

    def advance(self, item: WorkItem) -> None:
        """Work on the item until it is over, or needs a block that is elsewhere."""
        self._meter.sequence = item.sequence
        while item.pending and item.pending[0][0] in self._blocks:
            block, packet = item.pending.pop(0)
            try:
                for output in self._meter.work(block, packet):
                    if output is not None:
                        self._route(item, block, output)
            except wire.WireError as error:
                raise BlockError(self._names[block], str(error)) from error

    def _route(self, item: WorkItem, origin: int, packet: Packet) -> None:
        inside, outside = self._routes.targets(origin, type(packet))
        if outside:
            # A branch must see the packet as it is now, and not as later blocks leave it.
            final = isinstance(packet, SlotOutcome) and not inside
            item.exits.append([origin, packet if final else wire.clone(packet)])
        for count, target in enumerate(inside):
            item.pending.append([target, wire.clone(packet) if count else packet])


class WorkerMeter(Meter):
    """Shares the CPU time of whole batches among the blocks, by their time on the clock.

    Reading the CPU clock is a system call, and one for each call of a block would cost 2% of a slot.
    """

    busy_seconds = busy_cpu_seconds = 0.0

    def take(self) -> Readings:
        readings = super().take()
        if self.busy_seconds:
            readings.table[:, CPU_SECONDS] = (
                readings.table[:, SECONDS] * self.busy_cpu_seconds / self.busy_seconds
            )
        self.busy_seconds = self.busy_cpu_seconds = 0.0
        return readings

    def _timed(self, block: int, step: Callable[..., Any], *arguments: Any) -> Any:
        start = time.monotonic()
        result = self.guard(block, step, *arguments)
        seconds = time.monotonic() - start
        self._rows[block][SECONDS] += seconds
        if self._trace:
            self._spans += block, start, seconds, self.sequence
        return result


class FusedLoop:
    """The whole loop in one thread, as every worker has it.

    A worker on another machine has no shared memory, and its CPU time is not the receiver's.
    """

    def __init__(
        self,
        name: str,
        blocks: Mapping[int, Block],
        wiring: Wiring,
        buffers: JobBufferReader | None = None,
        trace: bool = False,
    ) -> None:
        self.meter = WorkerMeter(name, blocks, wiring, trace=trace, in_child=buffers is not None)
        self._runner = LoopRunner(blocks, wiring, self.meter, buffers)

    def complete(self, batch: JobBatch) -> Done:
        """Take each job all the way round."""
        meter, items = self.meter, []
        cpu, start = time.thread_time(), time.monotonic()
        for job in batch.jobs:
            if batch.sent:
                meter.count_wait(job.block, batch.sent)
            items.append(self._runner.begin(job))
            self._runner.advance(items[-1])
        meter.busy_seconds += time.monotonic() - start
        meter.busy_cpu_seconds += time.thread_time() - cpu  # last, since Linux often switches threads here
        return Done(items, [meter.take()] if meter.is_due() or not items else [])
