"""The gate's thread: hands jobs to the loop, and passes its output on in order."""

from collections.abc import Mapping
from typing import Any, Protocol

import zmq

from blocks.runtime.block import Block
from blocks.runtime.scheduler.gate import Entry, Gate
from blocks.runtime.scheduler.stage import Stage, StageContext
from blocks.runtime.slots import SlotOutcome
from blocks.runtime.telemetry.statistics import Statistics
from blocks.runtime.topology import Routes
from blocks.runtime.transport.sockets import TICK_MS


class LoopExecutor(Protocol):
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
        context: StageContext,
        gate: Gate,
        executor: LoopExecutor,
        loop: Mapping[int, Block],
        statistics: Statistics,
    ) -> None:
        self.out_of_time = False  # set by another thread
        self._stage, self._gate, self._executor, self._statistics = stage, gate, executor, statistics
        self._flags = context.network.flags
        self._loop, self._routes = loop, Routes(loop, context.wiring)

    def run(self) -> None:
        stage, gate = self._stage, self._gate
        poller = zmq.Poller()
        for socket in (
            *self._executor.sockets,
            gate.wakeup.fileno(),
            *([stage.inbox.socket] if stage.inbox else []),
        ):
            poller.register(socket, zmq.POLLIN)
        with stage.closing():
            while stage.senders or not gate.drained:
                last_turn = self._flags.cut
                self._turn(dict(poller.poll(0 if last_turn else TICK_MS)))
                if last_turn:
                    break
            self._executor.dismiss()
            stage.finish()
            while self._executor.is_busy() and not self.out_of_time:
                self._turn(dict(poller.poll(TICK_MS)))

    def _turn(self, readable: Mapping[Any, int]) -> None:
        stage, gate = self._stage, self._gate
        if gate.wakeup.fileno() in readable:
            gate.wakeup.clear()
        self._executor.collect(readable)
        if self.out_of_time:
            gate.abandon()
        else:
            gate.shed()
            while gate.set_idle(self._executor.dispatch()):
                pass
        while stage.inbox and stage.inbox.socket in readable and stage.take_one(wait=False):
            pass
        for entry in gate.release():
            self._deliver(entry)
        stage.check_in()

    def _deliver(self, entry: Entry) -> None:
        exits, if_dropped = entry.exits or [], entry.if_dropped
        if entry.dropped and if_dropped:
            if_dropped.dropped = entry.dropped
            exits = [[block, if_dropped] for block in self._loop if self._gives_out(block, if_dropped)][:1]
        outcome = next((packet for _, packet in exits if isinstance(packet, SlotOutcome)), None)
        position = if_dropped.position if if_dropped else None
        dropped = outcome.dropped if outcome else entry.dropped
        reduced = entry.job.effort < 1 or bool(outcome and outcome.cut_short)
        self._statistics.count_job(position, outcome, dropped, reduced)
        for origin, packet in exits:
            self._stage.emit(origin, packet)

    def _gives_out(self, block: int, outcome: SlotOutcome) -> bool:
        return bool(self._routes.port(block, type(outcome)) and self._routes.targets(block, type(outcome))[1])
