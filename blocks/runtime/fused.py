"""The whole loop in one thread, as every worker has it."""

import time
from collections.abc import Callable, Mapping
from typing import Any

from blocks.runtime.arena import ArenaReader
from blocks.runtime.block import Block
from blocks.runtime.circuit import Circuit
from blocks.runtime.messages import Batch, Done, Readings, Wiring
from blocks.runtime.meter import CPU_SECONDS, SECONDS, Meter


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
            self._spans += block, start, seconds, self.ticket
        return result


class FusedLoop:
    """A worker on another machine has no arena, and its CPU time is not the receiver's."""

    def __init__(
        self,
        name: str,
        blocks: Mapping[int, Block],
        wiring: Wiring,
        arena: ArenaReader | None = None,
        trace: bool = False,
    ) -> None:
        self.meter = WorkerMeter(name, blocks, wiring, trace=trace, in_child=arena is not None)
        self._circuit = Circuit(blocks, wiring, self.meter, arena)

    def complete(self, batch: Batch) -> Done:
        """Take each job all the way round."""
        meter, trips = self.meter, []
        start, cpu = time.monotonic(), time.thread_time()
        for job in batch.jobs:
            if batch.sent:
                meter.count_wait(job.block, batch.sent)
            trips.append(self._circuit.begin(job))
            self._circuit.advance(trips[-1])
        meter.busy_cpu_seconds += time.thread_time() - cpu
        meter.busy_seconds += time.monotonic() - start
        return Done(trips, [meter.take()] if meter.is_due() or not trips else [])
