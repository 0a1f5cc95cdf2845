"""Inside the loop: takes a job round the blocks that are in this thread.

The same code serves a worker, which has every block of the loop, and a stage that has only one. All
that a job gives rise to travels with it as one trip, so each layout makes the same calls in the same order.
"""

from collections.abc import Mapping

from blocks.packets import DecodedSlot, Slot
from blocks.runtime import wire
from blocks.runtime.arena import ArenaReader
from blocks.runtime.block import Block, Packet
from blocks.runtime.errors import BlockError
from blocks.runtime.messages import Job, Trip, Wiring
from blocks.runtime.meter import Meter
from blocks.runtime.routes import Routes


class Circuit:
    def __init__(
        self, blocks: Mapping[int, Block], wiring: Wiring, meter: Meter, arena: ArenaReader | None = None
    ) -> None:
        self._meter = meter
        self._blocks, self._names, self._arena = blocks, wiring.names, arena
        self._routes = Routes(blocks, wiring)

    def begin(self, job: Job) -> Trip:
        frames = [self._arena.read(*f) if self._arena and isinstance(f, list) else f for f in job.frames]
        packet = wire.decode([job.header, *frames])
        if isinstance(packet, Slot):
            packet.state.effort = min(packet.state.effort, job.effort)
        return Trip(job.ticket, [[job.block, packet]])

    def advance(self, trip: Trip) -> None:
        """Work on the trip until it is over, or needs a block that is elsewhere."""
        self._meter.ticket = trip.ticket
        while trip.pending and trip.pending[0][0] in self._blocks:
            block, packet = trip.pending.pop(0)
            try:
                for output in self._meter.work(block, packet):
                    if output is not None:
                        self._route(trip, block, output)
            except wire.WireError as error:
                raise BlockError(self._names[block], str(error)) from error

    def _route(self, trip: Trip, origin: int, packet: Packet) -> None:
        inside, outside = self._routes.targets(origin, type(packet))
        if outside:
            # A branch must see the packet as it is now, and not as later blocks leave it.
            final = type(packet) is DecodedSlot and not inside
            trip.exits.append([origin, packet if final else wire.clone(packet)])
        for count, target in enumerate(inside):
            trip.pending.append([target, wire.clone(packet) if count else packet])
