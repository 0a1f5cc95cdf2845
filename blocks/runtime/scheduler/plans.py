"""What a child process can be told to do."""

import os
from dataclasses import dataclass

import zmq

from blocks.runtime.block import Block
from blocks.runtime.process.children import compile_once
from blocks.runtime.process.control import ControlChannel
from blocks.runtime.process.tuning import real_time
from blocks.runtime.scheduler.layouts import StagePlan
from blocks.runtime.scheduler.loop_runner import FusedLoop
from blocks.runtime.scheduler.ring import RingStage
from blocks.runtime.scheduler.stage import Stage, StageContext
from blocks.runtime.transport import registry, wire
from blocks.runtime.transport.messages import Finished, Ready, Wiring
from blocks.runtime.transport.shared_memory import ItemBuffers, JobBufferReader
from blocks.runtime.transport.sockets import CREDITED_DEPTH, receive_frames, send_frames

_NICENESS = 5  # workers fill every core, and the threads that feed them must not queue behind them


@dataclass
class RunContext:
    """What every child of a run is told."""

    wiring: Wiring
    addresses: dict[str, str]
    trace: bool
    classes: list[type]  # what messages may name, beyond all that the child's own blocks bring

    def context(self, control: ControlChannel) -> StageContext:
        registry.learn(self.classes)
        return StageContext(control.network, self.wiring, self.addresses, self.trace, True, control.tell)


@dataclass
class RunStage:
    """Be one stage, inside the loop or outside."""

    shared: RunContext
    plan: StagePlan
    buffers: int | None  # an inherited file descriptor, for a stage inside the loop

    def run(self, control: ControlChannel) -> None:
        context = self.shared.context(control)
        index, block = next(iter(self.plan.blocks.items()))
        stage: Stage | RingStage
        if self.buffers is None:
            stage = Stage(self.plan, context, self.plan.blocks)
        else:
            stage = RingStage(index, block, context, ItemBuffers(self.buffers))
        with compile_once(control.folder, type(block).__module__):
            stage.meter.warm_up()
        with real_time():
            stage.meter.start()
            control.tell(Ready(control.role))
            stage.run()
        control.tell(Finished(control.role))


@dataclass
class RunWorker:
    """Be a local worker, with the whole loop."""

    shared: RunContext
    blocks: dict[int, Block]
    address: str
    buffers: int  # an inherited file descriptor

    def run(self, control: ControlChannel) -> None:
        context, token = self.shared.context(control), control.network.token
        loop = FusedLoop(
            control.role, self.blocks, context.wiring, JobBufferReader(self.buffers), context.trace
        )
        with compile_once(control.folder, "loop"):
            loop.meter.warm_up()
        socket = control.network.socket(zmq.DEALER, CREDITED_DEPTH)
        socket.connect(self.address)
        os.nice(_NICENESS)
        with real_time():
            loop.meter.start()
            send_frames(socket, wire.encode(Ready(control.role), token))
            while True:
                if frames := receive_frames(socket):
                    send_frames(socket, wire.encode(loop.complete(wire.decode(frames, token)), token))
                else:
                    control.leave_if_orphaned()
