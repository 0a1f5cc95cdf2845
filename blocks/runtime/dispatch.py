"""The gate's thread: hands jobs to the loop, and passes its output on in order."""

from collections.abc import Mapping
from typing import Any, Protocol

import zmq

from blocks.packets import DecodedSlot
from blocks.runtime.block import Block
from blocks.runtime.gate import Entry, Gate
from blocks.runtime.routes import Routes
from blocks.runtime.sockets import TICK_MS
from blocks.runtime.stage import Site, Stage
from blocks.runtime.statistics import Statistics


class Crew(Protocol):
    """Whatever runs the loop: a pool of workers, or a ring of stages."""

    sockets: list[zmq.Socket]

    def is_ready(self) -> bool:
        """Whether the stream may start."""

    def collect(self, readable: Mapping[Any, int]) -> None:
        """Settle the jobs that have come back."""

    def dispatch(self) -> bool:
        """Hand out waiting jobs, and say whether there is room for more."""

    def dismiss(self) -> None:
        """No job will follow, so ask for the last readings."""

    def is_busy(self) -> bool:
        """Whether an answer is awaited."""


class Dispatcher:
    def __init__(
        self,
        stage: Stage,
        site: Site,
        gate: Gate,
        crew: Crew,
        loop: Mapping[int, Block],
        statistics: Statistics,
    ) -> None:
        self.out_of_time = False  # set by another thread
        self._stage, self._gate, self._crew, self._statistics = stage, gate, crew, statistics
        self._flags = site.network.flags
        routes = Routes(loop, site.wiring)
        self._outcome_origins = [
            block
            for block in loop
            if routes.port(block, DecodedSlot) and routes.targets(block, DecodedSlot)[1]
        ]

    def run(self) -> None:
        stage, gate = self._stage, self._gate
        poller = zmq.Poller()
        for socket in (
            *self._crew.sockets,
            gate.doorbell.fileno(),
            *([stage.inbox.socket] if stage.inbox else []),
        ):
            poller.register(socket, zmq.POLLIN)
        with stage.closing():
            while stage.senders or not gate.drained:
                last_turn = self._flags.cut
                self._turn(dict(poller.poll(0 if last_turn else TICK_MS)))
                if last_turn:
                    break
            self._crew.dismiss()
            stage.finish()
            while self._crew.is_busy() and not self.out_of_time:
                self._turn(dict(poller.poll(TICK_MS)))

    def _turn(self, readable: Mapping[Any, int]) -> None:
        stage, gate = self._stage, self._gate
        if gate.doorbell.fileno() in readable:
            gate.doorbell.clear()
        self._crew.collect(readable)
        if self.out_of_time:
            gate.abandon()
        else:
            gate.shed()
            while gate.ring_when_fed(self._crew.dispatch()):
                pass
        while stage.inbox and stage.inbox.socket in readable and stage.take_one(wait=False):
            pass
        for entry in gate.release():
            self._deliver(entry)
        stage.check_in()

    def _deliver(self, entry: Entry) -> None:
        exits = entry.exits or []
        if entry.dropped and entry.position:
            outcome = DecodedSlot(position=entry.position, dropped=entry.dropped)
            exits = [[origin, outcome] for origin in self._outcome_origins[:1]]
        self._statistics.count_job(entry, [packet for _, packet in exits])
        for origin, packet in exits:
            self._stage.emit(origin, packet)
