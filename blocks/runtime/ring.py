"""The loop with a stage for each block, as in the `threads` and `processes` layouts."""

import time
from collections.abc import Mapping
from typing import Any

from blocks.runtime import wire
from blocks.runtime.block import Block
from blocks.runtime.circuit import Circuit
from blocks.runtime.errors import BlockError, Halted
from blocks.runtime.gate import Entry, Gate
from blocks.runtime.messages import End, Job, Trip
from blocks.runtime.sockets import CREDITED_DEPTH, Inbox, Outbox
from blocks.runtime.stage import Site
from blocks.runtime.statistics import Statistics

EXIT = "exit"  # the inbox of finished trips
# Each trip is one message, and every socket of the ring holds more than this: no send ever waits.
_TRIPS = 8


class RingStage:
    """One block of the loop."""

    def __init__(self, index: int, block: Block, site: Site) -> None:
        names = site.wiring.names
        self.meter = site.meter(names[index], {index: block})
        self._index, self._site = index, site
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

    def _handle(self, message: Job | Trip) -> None:
        names = self._site.wiring.names
        if isinstance(message, Job):
            trip = self._circuit.begin(message)
        else:
            trip = message
            self.meter.count_wait(self._index, trip.sent)
        self._circuit.advance(trip)
        trip.sent = time.monotonic()
        try:
            self._outboxes[names[trip.pending[0][0]] if trip.pending else EXIT].send(trip)
        except wire.WireError as error:
            raise BlockError(names[self._index], str(error)) from error


class Ring:
    """The gate's side of the ring."""

    def __init__(self, site: Site, gate: Gate, statistics: Statistics) -> None:
        self._gate, self._statistics = gate, statistics
        self._inbox = Inbox(site.network, site.addresses[EXIT], statistics.count_refusal, CREDITED_DEPTH)
        self._outboxes = {
            block: Outbox(site.network, site.addresses[site.wiring.names[block]], CREDITED_DEPTH)
            for block in site.wiring.loop
        }
        self._out: dict[int, Entry] = {}
        self.sockets = [self._inbox.socket]
        gate.credit = 2 * _TRIPS

    def is_ready(self) -> bool:
        return True

    def collect(self, readable: Mapping[Any, int]) -> None:
        while self._inbox.socket in readable and (trip := self._inbox.receive(wait=False)):
            self._gate.settle(self._out.pop(trip.ticket), trip.exits)

    def dispatch(self) -> bool:
        depth = len(self._gate.waiting)
        for entry in self._gate.take(_TRIPS - len(self._out)):
            self._out[entry.job.ticket] = entry
            self._statistics.count_wait(entry, depth)
            self._outboxes[entry.job.block].send(self._gate.portable(entry.job))
        return len(self._out) < _TRIPS

    def dismiss(self) -> None:
        for outbox in self._outboxes.values():
            outbox.send(End())
