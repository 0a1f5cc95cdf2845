"""Turns a graph and a layout into stages, sockets and child processes."""

import contextlib
import os
import pickle
from collections.abc import Callable, Iterator
from pathlib import Path

from blocks.runtime.block import Block, Packet, Sink, Source, output_ports
from blocks.runtime.options import RunOptions
from blocks.runtime.process.children import Child, Children, compile_once
from blocks.runtime.process.supervisor import Supervisor
from blocks.runtime.remote.server import WorkerServer
from blocks.runtime.scheduler.dispatch import Dispatcher, LoopExecutor
from blocks.runtime.scheduler.gate import Gate
from blocks.runtime.scheduler.layouts import GATE, StagePlan, place
from blocks.runtime.scheduler.plans import RunContext, RunStage, RunWorker
from blocks.runtime.scheduler.pool import WorkerPool
from blocks.runtime.scheduler.ring import EXIT, Ring, RingStage
from blocks.runtime.scheduler.stage import Stage, StageContext
from blocks.runtime.slots import SlotInput, SlotOutcome
from blocks.runtime.telemetry.meter import Meter
from blocks.runtime.telemetry.statistics import Statistics
from blocks.runtime.topology import Topology
from blocks.runtime.transport import registry
from blocks.runtime.transport.listener import Listener
from blocks.runtime.transport.messages import Wiring
from blocks.runtime.transport.shared_memory import ItemBuffers, shared_memory
from blocks.runtime.transport.sockets import CREDITED_DEPTH, Inbox, Network
from txsim._support.errors import InputError


class Assembly:
    """The parts of one run. `sources` and `services` are what the calling process's threads must run."""

    def __init__(
        self,
        topology: Topology,
        wiring: Wiring,
        options: RunOptions,
        network: Network,
        statistics: Statistics,
        cleanup: contextlib.ExitStack,
    ) -> None:
        self.sources: dict[str, Callable[[int | None], None]] = {}
        self.services: dict[str, Callable[[], None]] = {}
        self.processes: dict[str, Child] = {}
        self.control: Inbox | None = None
        self._topology, self._options, self._statistics, self._cleanup = (
            topology,
            options,
            statistics,
            cleanup,
        )
        self._plans = place(topology, wiring, options.layout)
        self._loop = {index: topology.blocks[index] for index in wiring.loop}
        self._meters: list[Meter] = []
        self._children: Children | None = None
        self._gate: Gate | None = None
        self._executor: LoopExecutor | None = None
        self._dispatcher: Dispatcher | None = None
        if options.layout == "processes" or (options.layout == "workers" and self._loop):
            self._children = cleanup.enter_context(contextlib.closing(Children(network.token)))
            self.control = Inbox(network, self._children.control, statistics.count_refusal, CREDITED_DEPTH)
        self._context = StageContext(
            network, wiring, self._addresses(wiring), options.trace, False, statistics.add
        )

    @contextlib.contextmanager
    def launch(self) -> Iterator[list[Meter]]:
        """Build every stage, and give those to warm up here. Until that is done, children only import."""
        with compile_once(self._children.folder, "local") if self._children else contextlib.nullcontext():
            self._build()
            yield self._meters

    def is_ready(self) -> bool:
        return self._executor is None or self._executor.is_ready()

    def abandon_loop(self) -> None:
        if self._dispatcher and self._gate:
            self._dispatcher.out_of_time = True
            self._gate.wakeup.set()

    def close_gate(self) -> None:
        if self._gate:
            self._gate.close()

    def _addresses(self, wiring: Wiring) -> dict[str, str]:
        names = [*self._plans, *(wiring.names[index] for index in wiring.loop), EXIT]
        if self._children and self._options.layout == "processes":
            return {name: self._children.address(f"stage-{number}") for number, name in enumerate(names)}
        return {name: f"inproc://stage-{number}" for number, name in enumerate(names)}

    def _build(self) -> None:
        if self._loop:
            live = any(block.live for block in self._topology.blocks)
            entrances = sum(plan.admits for plan in self._plans.values())
            self._gate = Gate(
                self._context.network.flags, entrances, self._options.max_delay if live else None
            )
            self._executor = (
                self._pool(self._gate) if self._options.layout == "workers" else self._ring(self._gate)
            )
        for plan in self._plans.values():
            if plan.in_child:
                self._spawn(plan)
            else:
                self._add_stage(plan)

    def _add_stage(self, plan: StagePlan) -> None:
        stage = Stage(plan, self._context, plan.blocks | self._loop, self._gate)
        self._meters.append(stage.meter)
        if (sink := self._timed_sink()) in plan.blocks:
            stage.watchers[sink] = self._statistics.count_arrival
        if plan.name == GATE and self._gate and self._executor:
            self._dispatcher = Dispatcher(
                stage, self._context, self._gate, self._executor, self._loop, self._statistics
            )
            self.services[plan.name] = self._dispatcher.run
        elif any(isinstance(block, Source) for block in plan.blocks.values()):
            self.sources[plan.name] = stage.run
        else:
            self.services[plan.name] = stage.run

    def _timed_sink(self) -> int:
        """The sink at which latency is measured: the first that takes the loop's outcomes."""
        after_loop = sorted(self._topology.downstream(self._loop))
        blocks = self._topology.blocks
        ports = [port for block in self._loop.values() for port in output_ports(block)]
        outcomes = [port.carries for port in ports if issubclass(port.carries, SlotOutcome)]
        sinks = (index for index in after_loop if isinstance(blocks[index], Sink))
        return next((i for i in sinks if any(issubclass(cls, blocks[i].accepts) for cls in outcomes)), -1)

    def _ring(self, gate: Gate) -> Ring:
        memory = shared_memory() if self._children else None
        if memory is not None:
            self._cleanup.callback(os.close, memory)
        for index, block in self._loop.items():
            name = self._context.wiring.names[index]
            if self._children:
                self._spawn(StagePlan(name, in_child=True, blocks={index: block}), memory)
            else:
                stage = RingStage(index, block, self._context, ItemBuffers(None))
                self._meters.append(stage.meter)
                self.services[name] = stage.run
        return Ring(self._context, gate, self._statistics, ItemBuffers(memory))

    def _pool(self, gate: Gate) -> WorkerPool:
        assert self._children is not None
        options, network, refused = self._options, self._context.network, self._statistics.count_refusal
        server = None
        if options.bind is not None:
            server = WorkerServer(network, options, self._loop, self._context.wiring, refused)
        address, buffers = self._children.address("workers"), gate.buffers.descriptor
        local = Listener(network, network.token, refused)
        local.socket.bind(address)
        plan = self._write_plan(RunWorker(self._run_context(), self._loop, address, buffers), self._loop)
        supervisor = Supervisor(self._children, plan, options.local_workers, [buffers])
        return WorkerPool(
            gate, supervisor, local, server, self._statistics, options.hang_timeout, self._quarantine
        )

    def _quarantine(self, slot: SlotInput) -> str:
        return slot.save(self._options.quarantine, self._loop.values())

    def _spawn(self, plan: StagePlan, buffers: int | None = None) -> None:
        assert self._children is not None
        path = self._write_plan(RunStage(self._run_context(), plan, buffers), plan.blocks)
        self.processes[plan.name] = self._children.spawn(
            plan.name, path, [] if buffers is None else [buffers]
        )

    def _run_context(self) -> RunContext:
        classes = [cls for cls in registry.reachable([Packet]) if cls.__module__ == "__main__"]
        if self._options.layout == "processes":  # a stage also passes on packets that its block never sees
            classes += [port.carries for block in self._topology.blocks for port in output_ports(block)]
            settings = (type(value) for block in self._loop.values() for value in vars(block).values())
            classes += filter(registry.is_record, settings)
        return RunContext(self._context.wiring, dict(self._context.addresses), self._options.trace, classes)

    def _write_plan(self, plan: RunStage | RunWorker, blocks: dict[int, Block]) -> Path:
        assert self._children is not None
        try:
            return self._children.write_plan(plan)
        except (TypeError, ValueError, pickle.PicklingError) as error:
            names = " or ".join(self._context.wiring.names[index] for index in blocks)
            raise InputError(
                f"{names} cannot be copied to another process ({error}): open files in warm_up, "
                "set `local = True` in its class, or use the threads layout"
            ) from error
