"""What a child process can be told to do."""

import os
from dataclasses import dataclass

import zmq

from blocks.runtime import vocabulary, wire
from blocks.runtime.arena import ArenaReader
from blocks.runtime.berths import Berths
from blocks.runtime.block import Block
from blocks.runtime.children import compile_once
from blocks.runtime.fused import FusedLoop
from blocks.runtime.layouts import StagePlan
from blocks.runtime.messages import Finished, Ready, Wiring
from blocks.runtime.ring import RingStage
from blocks.runtime.sockets import CREDITED_DEPTH, receive_frames, send_frames
from blocks.runtime.stage import Site, Stage
from blocks.runtime.tuning import real_time
from blocks.runtime.uplink import Uplink

_NICENESS = 5  # workers fill every core, and the threads that feed them must not queue behind them


@dataclass
class Setting:
    """What every child of a run is told."""

    wiring: Wiring
    addresses: dict[str, str]
    trace: bool
    classes: list[type]  # what messages may name, beyond all that the child's own blocks bring

    def site(self, uplink: Uplink) -> Site:
        vocabulary.learn(self.classes)
        return Site(uplink.network, self.wiring, self.addresses, self.trace, True, uplink.tell)


@dataclass
class RunStage:
    """Be one stage, inside the loop or outside."""

    setting: Setting
    plan: StagePlan
    berths: int | None  # an inherited file descriptor, for a stage inside the loop

    def run(self, uplink: Uplink) -> None:
        site = self.setting.site(uplink)
        index, block = next(iter(self.plan.blocks.items()))
        stage: Stage | RingStage
        if self.berths is None:
            stage = Stage(self.plan, site, self.plan.blocks)
        else:
            stage = RingStage(index, block, site, Berths(self.berths))
        with compile_once(uplink.folder, type(block).__module__):
            stage.meter.warm_up()
        with real_time():
            stage.meter.start()
            uplink.tell(Ready(uplink.role))
            stage.run()
        uplink.tell(Finished(uplink.role))


@dataclass
class RunWorker:
    """Be a local worker, with the whole loop."""

    setting: Setting
    blocks: dict[int, Block]
    address: str
    arena: int  # an inherited file descriptor

    def run(self, uplink: Uplink) -> None:
        site, token = self.setting.site(uplink), uplink.network.token
        loop = FusedLoop(uplink.role, self.blocks, site.wiring, ArenaReader(self.arena), site.trace)
        with compile_once(uplink.folder, "loop"):
            loop.meter.warm_up()
        socket = uplink.network.socket(zmq.DEALER, CREDITED_DEPTH)
        socket.connect(self.address)
        os.nice(_NICENESS)
        with real_time():
            loop.meter.start()
            send_frames(socket, wire.encode(Ready(uplink.role), token))
            while True:
                if frames := receive_frames(socket):
                    send_frames(socket, wire.encode(loop.complete(wire.decode(frames, token)), token))
                else:
                    uplink.leave_if_orphaned()
