"""Lends this machine's cores to a receiver elsewhere."""

import contextlib
import logging
import secrets
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from blocks.loop import LoopBlock
from blocks.runtime import vocabulary
from blocks.runtime.addresses import Address, tcp_address
from blocks.runtime.block import Block
from blocks.runtime.children import Children, compile_once
from blocks.runtime.fused import FusedLoop
from blocks.runtime.keys import Keys, read_keys
from blocks.runtime.link import Link
from blocks.runtime.messages import Batch, Failure, Hello, Log, Ready, Recipe, Refusal, Welcome
from blocks.runtime.options import MAX_WORKERS, usable_cores
from blocks.runtime.reception import printable, release
from blocks.runtime.slots import waveform_of
from blocks.runtime.sockets import (
    CREDITED_DEPTH,
    TICK,
    Inbox,
    Network,
)
from blocks.runtime.tuning import real_time
from blocks.runtime.uplink import Uplink, raised, relay
from blocks.runtime.workforce import Workforce
from rxchain import RECEIVERS
from txsim._support.errors import InputError
from txsim.waveform import Waveform

log = logging.getLogger(__name__)


def serve(
    endpoint: str,
    *,
    workers: int | None = None,
    keys: Path | None = None,
    insecure: bool = False,
    waveform: Waveform | None = None,
    blocks: Iterable[type[Block]] = (),
) -> None:
    """Decode for the receiver at `endpoint`, and for each that follows it there, until interrupted.

    With a `waveform`, a receiver of another is refused. `blocks` are your own classes in its loop.
    """
    address = tcp_address(endpoint, protected=keys is not None or insecure)
    count = usable_cores() if workers is None else workers
    if not 1 <= count <= MAX_WORKERS:
        raise InputError(f"--workers must be from 1 to {MAX_WORKERS}, not {count}")
    plan = RunRemoteWorker(
        address,
        None if keys is None else read_keys(keys, "worker"),
        waveform,
        [LoopBlock, *RECEIVERS.values(), *blocks],
    )
    with (
        contextlib.closing(Network(secrets.token_bytes(8))) as network,
        contextlib.closing(Children(network.token)) as children,
    ):
        control = Inbox(network, children.control, lambda: None, CREDITED_DEPTH)
        workforce = Workforce(children, children.write_plan(plan), count)
        log.info("%d worker(s) will join the receiver at %s", count, address.endpoint)
        while True:
            _hear(control.receive(), workforce)
            for name, fate in workforce.casualties():
                workforce.replace(name, fate)


def _hear(message: Any, workforce: Workforce) -> None:
    match message:
        case Log():
            relay(message)
        case Ready(name=name):
            workforce.confirm(name)
        case Failure(bad_input=False) if workforce.employs(message.process):
            # The receiver tries the slot elsewhere, and sets it aside if the fault follows it.
            workforce.replace(message.process, f"failed in {message.block} ({message.reason})")
        case Failure(bad_input=True):
            raise raised(message)


@dataclass
class RunRemoteWorker:
    """The plan of one process: join, decode, and join again whenever the receiver falls silent."""

    address: Address
    keys: Keys | None
    waveform: Waveform | None
    classes: list[type]  # all that it may be told to build

    def run(self, uplink: Uplink) -> None:
        vocabulary.learn(self.classes)
        link = Link(uplink, self.address, self.keys)
        while True:
            link.reconnect()
            link.send(Hello(release()))
            if isinstance(answer := link.receive(), Refusal):
                raise InputError(f"the receiver has refused this worker: {printable(answer.reason)}")
            if isinstance(answer, Welcome):
                self._work(uplink, link, answer)

    def _work(self, uplink: Uplink, link: Link, welcome: Welcome) -> None:
        try:
            blocks = {recipe.block: _build(recipe, self.classes) for recipe in welcome.recipes}
            self._check_waveform(waveform_of(blocks.values()))
        except InputError as error:
            link.send(Refusal(str(error)))
            time.sleep(2 * TICK)  # a courtesy to the receiver's log, with no answer to wait for
            raise
        loop = FusedLoop(link.name, blocks, welcome.wiring)
        with compile_once(uplink.folder, "loop"):
            loop.meter.warm_up()
        with real_time():
            uplink.tell(Ready(uplink.role))
            link.send(Ready(link.name, welcome.session))
            log.info("%s has joined", uplink.role)
            while (message := link.receive()) is not None:
                if isinstance(message, Batch):
                    link.send(loop.complete(message))
        log.info("%s has lost the receiver, and waits for it", uplink.role)

    def _check_waveform(self, theirs: Waveform | None) -> None:
        if self.waveform and theirs and theirs != self.waveform:
            here, there = self.waveform.to_fields(), theirs.to_fields()
            differences = (
                f"{n} is {there[n]} at the receiver and {here[n]} at the worker"
                for n in here
                if here[n] != there[n]
            )
            raise InputError(
                f"the waveforms differ ({'; '.join(differences)}): give the worker the same, or none"
            )


def _build(recipe: Recipe, classes: list[type]) -> Block:
    known = {vocabulary.name_of(cls): cls for cls in vocabulary.reachable(classes) if issubclass(cls, Block)}
    if recipe.class_name not in known:
        raise InputError(
            f"the receiver's loop has a block {printable(recipe.class_name)} that this worker does not know: "
            "start it from a script that passes the class to blocks.runtime.serve"
        )
    block: Block = object.__new__(known[recipe.class_name])
    vars(block).update(recipe.settings)
    return block
