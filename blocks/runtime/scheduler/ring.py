"""The loop with a stage for each block, as in the `threads` and `processes` layouts.

A job needs a free buffer to enter. Each work item is one message, and every socket of the ring holds
more messages than there are buffers: so no send ever waits, and feedback cannot deadlock.
"""

import time
from collections.abc import Mapping
from typing import Any

from blocks.runtime.block import Block
from blocks.runtime.errors import BlockError, Halted
from blocks.runtime.scheduler.gate import Entry, Gate
from blocks.runtime.scheduler.loop_runner import LoopRunner
from blocks.runtime.scheduler.stage import StageContext
from blocks.runtime.telemetry.statistics import Statistics
from blocks.runtime.transport import wire
from blocks.runtime.transport.messages import End, Job, StoredItem
from blocks.runtime.transport.shared_memory import ITEM_BUFFERS, ItemBuffers
from blocks.runtime.transport.sockets import CREDITED_DEPTH, Inbox, Outbox

EXIT = "exit"  # the inbox of finished work items


class RingStage:
    """One block of the loop."""

    def __init__(self, index: int, block: Block, context: StageContext, buffers: ItemBuffers) -> None:
        names = context.wiring.names
        self.meter = context.meter(names[index], {index: block})
        self._index, self._context, self._buffers = index, context, buffers
        self._runner = LoopRunner({index: block}, context.wiring, self.meter)
        self._inbox = Inbox(
            context.network, context.addresses[names[index]], self.meter.count_refusal, CREDITED_DEPTH
        )
        self._outboxes = {
            name: Outbox(context.network, context.addresses[name], CREDITED_DEPTH)
            for name in (EXIT, *(names[other] for other in context.wiring.loop if other != index))
        }

    def run(self) -> None:
        while not isinstance(message := self._inbox.receive(), End):
            if self._context.network.flags.halt:
                raise Halted
            if message is not None:
                self._handle(message)
            if self.meter.is_due():
                self._context.tell(self.meter.take())
        self._context.tell(self.meter.take())

    def _handle(self, message: StoredItem) -> None:
        names = self._context.wiring.names
        item = self._buffers.load(message)
        if isinstance(item, Job):
            item = self._runner.begin(item)
        else:
            self.meter.count_wait(self._index, item.sent)
        self._runner.advance(item)
        item.sent = time.monotonic()
        try:
            outbox = self._outboxes[names[item.pending[0][0]] if item.pending else EXIT]
            outbox.send(self._buffers.store(message.buffer, item))
        except wire.WireError as error:
            raise BlockError(names[self._index], str(error)) from error


class Ring:
    """The gate's side of the ring."""

    def __init__(
        self, context: StageContext, gate: Gate, statistics: Statistics, buffers: ItemBuffers
    ) -> None:
        self._gate, self._statistics, self._buffers = gate, statistics, buffers
        self._inbox = Inbox(
            context.network, context.addresses[EXIT], statistics.count_refusal, CREDITED_DEPTH
        )
        self._outboxes = {
            block: Outbox(context.network, context.addresses[context.wiring.names[block]], CREDITED_DEPTH)
            for block in context.wiring.loop
        }
        self._out: dict[int, Entry] = {}  # by buffer
        self.sockets = [self._inbox.socket]
        gate.credit = 2 * ITEM_BUFFERS

    def is_ready(self) -> bool:
        return True

    def collect(self, readable: Mapping[Any, int]) -> None:
        while self._inbox.socket in readable and (message := self._inbox.receive(wait=False)):
            exits = self._buffers.load(message).exits
            self._gate.settle(self._out.pop(message.buffer), wire.clone(exits) if message.frames else exits)

    def dispatch(self) -> bool:
        depth = len(self._gate.waiting)
        for entry in self._gate.take(ITEM_BUFFERS - len(self._out), ITEM_BUFFERS):
            buffer = min(set(range(ITEM_BUFFERS)) - set(self._out))
            self._out[buffer] = entry
            self._statistics.count_wait(entry.job.block, entry.admitted, depth)
            self._outboxes[entry.job.block].send(self._buffers.store(buffer, self._gate.portable(entry.job)))
        return len(self._out) < ITEM_BUFFERS

    def is_busy(self) -> bool:
        return bool(self._out)

    def dismiss(self) -> None:
        for outbox in self._outboxes.values():
            outbox.send(End())
