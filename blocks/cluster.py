"""Decoding on other machines, through any `concurrent.futures` executor, such as a Dask cluster's."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, wait
from dataclasses import replace
from typing import Any

from blocks.loop import Canceller, ChannelEstimator, Combiner, PilotDetector, PolarDecoder
from blocks.packets import DecodedSlot, Slot
from blocks.runtime.block import Block, Output
from blocks.runtime.report import Report
from blocks.runtime.slots import INTERRUPTED
from blocks.runtime.telemetry.statistics import SlotCounts
from blocks.runtime.transport.sockets import TICK
from rxchain.receiver import Receiver

_TASK_BYTES = 4 << 20  # enough work to hide the scheduler's few milliseconds a task
_TASKS_FOR_EACH_THREAD = 3
_MOST_TASKS = 256
_RESIZE_EVERY = 2.0  # seconds


class ClusterDecoder(Block):
    """Slot → DecodedSlot, in place of the loop: batches of slots go to the executor, and return in order.

    Only slots travel, so the workers need not see the capture. `size` says how many tasks can run at once.
    """

    accepts = (Slot,)
    messages = Output(DecodedSlot)
    local = True

    def __init__(
        self, receiver: Receiver[Any], executor: Executor, size: Callable[[], int], *, estimates: bool = False
    ) -> None:
        self.estimates = estimates
        self._receiver, self._executor, self._size = receiver, executor, size
        self._threads, self._sized_at = 0, 0.0
        self._batch: list[Slot] = []
        self._batch_bytes = 0
        self._tasks: deque[tuple[Future[list[DecodedSlot]], list[DecodedSlot]]] = deque()
        self._interrupted = threading.Event()
        self._counts = SlotCounts()

    def warm_up(self) -> None:
        self._threads, self._sized_at = self._size(), time.monotonic()

    def work(self, slot: Slot) -> Iterator[DecodedSlot]:
        slot.position.due = slot.position.due or time.monotonic()
        self._batch.append(slot)
        self._batch_bytes += max(slot.state.received.nbytes, _TASK_BYTES // 64)
        if self._batch_bytes >= _TASK_BYTES:
            self._submit()
        most = min(_TASKS_FOR_EACH_THREAD * self._threads, _MOST_TASKS)
        while self._tasks and (len(self._tasks) > most or self._tasks[0][0].done()):
            yield from self._collect()

    def interrupt(self) -> None:
        self._interrupted.set()

    def flush(self) -> Iterator[DecodedSlot]:
        if self._batch:
            self._submit()
        while self._tasks:
            yield from self._collect()

    def close(self) -> None:
        for future, _ in self._tasks:
            future.cancel()

    def completed(self, report: Report) -> Report:
        """The report with the figures that the runtime takes from a loop, which this graph lacks."""
        figures = self._counts.figures(report.seconds)
        return replace(report, layout="cluster", workers=self._threads, **figures)

    def _submit(self) -> None:
        if time.monotonic() - self._sized_at > _RESIZE_EVERY:
            self.warm_up()
        batch, self._batch, self._batch_bytes = self._batch, [], 0
        if_interrupted = [slot.undecoded(INTERRUPTED) for slot in batch]
        future = self._executor.submit(decode_slots, self._receiver, batch, self.estimates)
        self._tasks.append((future, if_interrupted))

    def _collect(self) -> Iterator[DecodedSlot]:
        future, if_interrupted = self._tasks[0]
        while not (future.done() or self._interrupted.is_set()):
            wait([future], TICK)
        if future.done():
            outcomes = future.result()
        else:
            outcomes = if_interrupted
            future.cancel()
        self._tasks.popleft()
        for outcome in outcomes:
            self._counts.add(outcome.position, outcome, outcome.dropped)
            yield outcome


def decode_slots(receiver: Receiver[Any], slots: list[Slot], estimates: bool = False) -> list[DecodedSlot]:
    """The task that a worker runs: the loop's own blocks, called in turn."""
    steps: list[Block] = [
        step(receiver) for step in (PilotDetector, ChannelEstimator, Combiner, PolarDecoder)
    ]
    steps.append(Canceller(receiver, estimates=estimates))
    outcomes = []
    for slot in slots:
        packet: Any = replace(slot, state=replace(slot.state))  # a retry must find the slot as it was
        while isinstance(packet, Slot):
            for step in steps:
                packet = step.work(packet)
        outcomes.append(packet)
    return outcomes
