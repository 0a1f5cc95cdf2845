"""The loop with a stage for each block, as in the `threads` and `processes` layouts.

A job needs a free berth to enter. Each trip is one message, and every socket of the ring holds more
messages than there are berths: so no send ever waits, and feedback cannot deadlock.
"""

import time
from collections.abc import Mapping
from typing import Any

from blocks.runtime import wire
from blocks.runtime.berths import BERTHS, Berths
from blocks.runtime.block import Block
from blocks.runtime.circuit import Circuit
from blocks.runtime.errors import BlockError, Halted
from blocks.runtime.gate import Entry, Gate
from blocks.runtime.messages import End, Job, Moored
from blocks.runtime.sockets import CREDITED_DEPTH, Inbox, Outbox
from blocks.runtime.stage import Site
from blocks.runtime.statistics import Statistics

EXIT = "exit"  # the inbox of finished trips


class RingStage:
    """One block of the loop."""

    def __init__(self, index: int, block: Block, site: Site, berths: Berths) -> None:
        names = site.wiring.names
        self.meter = site.meter(names[index], {index: block})
        self._index, self._site, self._berths = index, site, berths
        self._circuit = Circuit({index: block}, site.wiring, self.meter)
        self._inbox = Inbox(
            site.network, site.addresses[names[index]], self.meter.count_refusal, CREDITED_DEPTH
        )
        self._outboxes = {
            name: Outbox(site.network, site.addresses[name], CREDITED_DEPTH)
            for name in (EXIT, *(names[other] for other in site.wiring.loop if other != index))
        }

    def run(self) -> None:
        while not isinstance(message := self._inbox.receive(), End):
            if self._site.network.flags.halt:
                raise Halted
            if message is not None:
                self._handle(message)
            if self.meter.is_due():
                self._site.tell(self.meter.take())
        self._site.tell(self.meter.take())

    def _handle(self, message: Moored) -> None:
        names = self._site.wiring.names
        trip = self._berths.board(message)
        if isinstance(trip, Job):
            trip = self._circuit.begin(trip)
        else:
            self.meter.count_wait(self._index, trip.sent)
        self._circuit.advance(trip)
        trip.sent = time.monotonic()
        try:
            outbox = self._outboxes[names[trip.pending[0][0]] if trip.pending else EXIT]
            outbox.send(self._berths.moor(message.berth, trip))
        except wire.WireError as error:
            raise BlockError(names[self._index], str(error)) from error


class Ring:
    """The gate's side of the ring."""

    def __init__(self, site: Site, gate: Gate, statistics: Statistics, berths: Berths) -> None:
        self._gate, self._statistics, self._berths = gate, statistics, berths
        self._inbox = Inbox(site.network, site.addresses[EXIT], statistics.count_refusal, CREDITED_DEPTH)
        self._outboxes = {
            block: Outbox(site.network, site.addresses[site.wiring.names[block]], CREDITED_DEPTH)
            for block in site.wiring.loop
        }
        self._out: dict[int, Entry] = {}  # by berth
        self.sockets = [self._inbox.socket]
        gate.credit = 2 * BERTHS

    def is_ready(self) -> bool:
        return True

    def collect(self, readable: Mapping[Any, int]) -> None:
        while self._inbox.socket in readable and (message := self._inbox.receive(wait=False)):
            exits = self._berths.board(message).exits
            self._gate.settle(self._out.pop(message.berth), wire.clone(exits) if message.frames else exits)

    def dispatch(self) -> bool:
        depth = len(self._gate.waiting)
        for entry in self._gate.take(BERTHS - len(self._out)):
            berth = min(set(range(BERTHS)) - set(self._out))
            self._out[berth] = entry
            self._statistics.count_wait(entry, depth)
            self._outboxes[entry.job.block].send(self._berths.moor(berth, self._gate.portable(entry.job)))
        return len(self._out) < BERTHS

    def is_busy(self) -> bool:
        return bool(self._out)

    def dismiss(self) -> None:
        for outbox in self._outboxes.values():
            outbox.send(End())
