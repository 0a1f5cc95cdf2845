"""Lends this machine's cores to a receiver elsewhere."""

import contextlib
import logging
import secrets
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from blocks.runtime.block import Block
from blocks.runtime.options import MAX_WORKERS
from blocks.runtime.process.children import Children, compile_once
from blocks.runtime.process.control import ControlChannel, raised, relay
from blocks.runtime.process.cores import usable_cores
from blocks.runtime.process.supervisor import Supervisor
from blocks.runtime.process.tuning import real_time
from blocks.runtime.remote.client import WorkerClient
from blocks.runtime.remote.server import printable, release
from blocks.runtime.scheduler.loop_runner import FusedLoop
from blocks.runtime.transport import registry, wire
from blocks.runtime.transport.addresses import Address, tcp_address
from blocks.runtime.transport.keys import Keys, read_keys
from blocks.runtime.transport.messages import (
    BlockSpec,
    Failure,
    Hello,
    JobBatch,
    JoinRefusal,
    Log,
    Ready,
    Welcome,
)
from blocks.runtime.transport.sockets import (
    CREDITED_DEPTH,
    TICK,
    Inbox,
    Network,
)
from txsim._support.errors import InputError
from txsim._support.text import counted

log = logging.getLogger(__name__)


LoopCheck = Callable[[Iterable[Block]], None]  # raises InputError for a loop that the worker must not join


def run_workers(
    endpoint: str,
    workers: int | None,
    keys: Path | None,
    insecure: bool,
    classes: list[type],
    check: LoopCheck,
) -> None:
    """Keep worker processes at the service of whichever receiver is at `endpoint`, until interrupted."""
    address = tcp_address(endpoint, protected=keys is not None or insecure)
    count = usable_cores() if workers is None else workers
    if not 1 <= count <= MAX_WORKERS:
        raise InputError(f"--workers must be from 1 to {MAX_WORKERS}, not {count}")
    plan = RunRemoteWorker(address, None if keys is None else read_keys(keys, "worker"), classes, check)
    with (
        contextlib.closing(Network(secrets.token_bytes(8))) as network,
        contextlib.closing(Children(network.token)) as children,
    ):
        control = Inbox(network, children.control, lambda: None, CREDITED_DEPTH)
        supervisor = Supervisor(children, children.write_plan(plan), count)
        log.info("%s will join the receiver at %s", counted(count, "worker"), address.endpoint)
        while True:
            _hear(control.receive(), supervisor)
            for name, fate in supervisor.lost():
                supervisor.replace(name, fate)


def _hear(message: Any, supervisor: Supervisor) -> None:
    match message:
        case Log():
            relay(message)
        case Ready(name=name):
            supervisor.confirm(name)
        case Failure(bad_input=False) if supervisor.has(message.process):
            # The receiver tries the slot elsewhere, and sets it aside if the fault follows it.
            supervisor.replace(message.process, f"failed in {message.block} ({message.reason})")
        case Failure(bad_input=True):
            raise raised(message)


@dataclass
class RunRemoteWorker:
    """The plan of one process: join, decode, and join again whenever the receiver falls silent."""

    address: Address
    keys: Keys | None
    classes: list[type]  # all that it may be told to build
    check: LoopCheck

    def run(self, control: ControlChannel) -> None:
        registry.learn(self.classes)
        client = WorkerClient(control, self.address, self.keys)
        while True:
            client.reconnect()
            client.send(Hello(release()))
            try:
                joined = self._join(client)
            except InputError as error:
                client.send(JoinRefusal(str(error)))
                time.sleep(2 * TICK)  # a courtesy to the receiver's log, with no answer to wait for
                raise
            if joined:
                self._work(control, client, *joined)

    def _join(self, client: WorkerClient) -> tuple[Welcome, dict[int, Block]] | None:
        """The receiver's answer and the blocks of its loop, or None if it stays silent."""
        try:
            answer = client.receive()
        except wire.UnknownClass as error:
            name = ":".join(printable(error.name).rsplit(".", 1))
            raise InputError(
                f"the receiver uses the class {name}, which this worker was not given: "
                f"if that is its --receiver, start the worker with --receiver {name}"
            ) from error
        if isinstance(answer, JoinRefusal):
            raise InputError(f"the receiver has refused this worker: {printable(answer.reason)}")
        if not isinstance(answer, Welcome):
            return None
        blocks = {spec.block: _build(spec, self.classes) for spec in answer.specs}
        self.check(blocks.values())
        return answer, blocks

    def _work(
        self, control: ControlChannel, client: WorkerClient, welcome: Welcome, blocks: dict[int, Block]
    ) -> None:
        loop = FusedLoop(client.name, blocks, welcome.wiring)
        with compile_once(control.folder, "loop"):
            loop.meter.warm_up()
        with real_time():
            control.tell(Ready(control.role))
            client.send(Ready(client.name, welcome.session))
            log.info("%s has joined", control.role)
            while (message := client.receive()) is not None:
                if isinstance(message, JobBatch):
                    client.send(loop.complete(message))
        log.info("%s has lost the receiver, and waits for it", control.role)


def _build(spec: BlockSpec, classes: list[type]) -> Block:
    known = {registry.name_of(cls): cls for cls in registry.reachable(classes) if issubclass(cls, Block)}
    if spec.class_name not in known:
        raise InputError(
            f"the receiver's loop has a block {printable(spec.class_name)} that this worker does not know: "
            "start it from a script that passes the class to blocks.runtime.serve"
        )
    block: Block = object.__new__(known[spec.class_name])
    vars(block).update(spec.settings)
    return block
