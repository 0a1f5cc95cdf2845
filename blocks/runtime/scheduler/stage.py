"""A stage outside the loop: one thread that calls its blocks, and passes their output on."""

import contextlib
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from blocks.runtime.block import Block, Packet, Sink, Source
from blocks.runtime.errors import BlockError, Halted
from blocks.runtime.process.tuning import touch_heap
from blocks.runtime.scheduler.gate import Gate
from blocks.runtime.scheduler.layouts import StagePlan
from blocks.runtime.telemetry.meter import Meter
from blocks.runtime.topology import Routes
from blocks.runtime.transport import wire
from blocks.runtime.transport.messages import Delivery, End, Wiring
from blocks.runtime.transport.sockets import Inbox, Network, Outbox


@dataclass
class StageContext:
    """What the stages of one process share."""

    network: Network
    wiring: Wiring
    addresses: Mapping[str, str]  # of each stage's inbox
    trace: bool
    in_child: bool
    tell: Callable[[Any], None]  # passes readings to whoever makes the report

    def meter(self, lane: str, blocks: Mapping[int, Block]) -> Meter:
        return Meter(lane, blocks, self.wiring, trace=self.trace, in_child=self.in_child)


class Stage:
    """Runs until its source ends, or until every stage before it has ended."""

    def __init__(
        self, plan: StagePlan, context: StageContext, origins: Mapping[int, Block], gate: Gate | None = None
    ) -> None:
        """`origins` are the blocks whose output it routes: its own, and for the gate's stage the loop's."""
        self.plan = plan
        self.meter = context.meter(plan.name, plan.blocks)
        self.watchers: dict[int, Callable[[Packet], None]] = {}  # told of each packet that a block has taken
        self.senders = plan.senders
        self.inbox = None
        if plan.senders:
            self.inbox = Inbox(context.network, context.addresses[plan.name], self.meter.count_refusal)
        self._context, self._flags, self._gate = context, context.network.flags, gate
        self._routes = Routes(origins, context.wiring)
        self._outboxes = {
            name: Outbox(context.network, context.addresses[name]) for name in plan.outlets.values()
        }
        self._sinks = {index for index, block in plan.blocks.items() if isinstance(block, Sink)}

    def run(self, frames: int | None = None) -> None:
        with self.closing():
            for index, block in self.plan.blocks.items():
                if isinstance(block, Source):
                    self._drive(index, block, frames)
            while self.senders:
                if not self.take_one(wait=True) and self._flags.cut:
                    break
                self.check_in()
            self.finish()

    def closing(self) -> contextlib.ExitStack:
        """Closes every block on the way out, and tells the last readings."""
        stack = contextlib.ExitStack()
        stack.callback(lambda: self._context.tell(self.meter.take()))
        for index, block in self.plan.blocks.items():
            stack.push(lambda failed, *_, index=index, block=block: self._close(index, block, bool(failed)))
        return stack

    def take_one(self, *, wait: bool) -> bool:
        """Handle the next message in the inbox, if there is one."""
        assert self.inbox is not None
        message = self.inbox.receive(wait=wait)
        if isinstance(message, End):
            self.senders -= 1
        elif message is not None and message.block in self.plan.blocks:
            self.meter.count_wait(message.block, message.sent)
            self._feed(message.block, message.packet)
        elif message is not None:
            self._pass_on(message.block, message.packet)
        return message is not None

    def check_in(self) -> None:
        if self._flags.halt:
            raise Halted
        if self.meter.is_due():
            self._context.tell(self.meter.take())

    def emit(self, origin: int, packet: Packet) -> None:
        """Give a block's output to all that it feeds."""
        in_loop, outside = self._routes.targets(origin, type(packet))
        fused = [target for target in outside if target in self.plan.blocks]
        try:
            # What comes out of the loop has been round it already.
            for target in (*in_loop, *outside) if origin in self.plan.blocks else outside:
                if target not in fused:
                    self._pass_on(target, packet)
            for target in fused:
                shared = target in self._sinks or len(fused) == 1
                self._feed(target, packet if shared else wire.clone(packet))
        except wire.WireError as error:
            raise BlockError(self._context.wiring.names[origin], str(error)) from error

    def finish(self) -> None:
        """Flush the blocks in order, then tell those that come after."""
        for index, block in self.plan.blocks.items():
            for packet in self.meter.outputs(index, block.flush):
                if packet is not None:
                    self.emit(index, packet)
        for outbox in self._outboxes.values():
            outbox.send(End())
        if self._gate and self.plan.admits:
            self._gate.close_entrance()

    def _drive(self, index: int, source: Source, frames: int | None) -> None:
        self.check_in()
        if self._flags.stop:
            return
        if any(block.live for block in self.plan.blocks.values()):
            touch_heap()
        for packet in self.meter.outputs(index, source.packets, frames):
            if packet is not None:
                self.meter.count_call(index)
                self.emit(index, packet)
            self.check_in()
            if self._flags.stop:
                return

    def _feed(self, block: int, packet: Packet) -> None:
        for output in self.meter.work(block, packet):
            if output is not None:
                self.emit(block, output)
        if block in self.watchers:
            self.watchers[block](packet)

    def _pass_on(self, target: int, packet: Packet) -> None:
        if target in self.plan.outlets:
            self._outboxes[self.plan.outlets[target]].send(Delivery(target, packet, time.monotonic()))
        else:
            assert self._gate is not None
            self._gate.admit(target, packet)

    def _close(self, index: int, block: Block, failed: bool) -> None:
        # A second error must not hide the first: a full disk fails the write, and then the close.
        with contextlib.suppress(Exception) if failed else contextlib.nullcontext():
            self.meter.guard(index, block.close)
