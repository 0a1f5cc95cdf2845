"""Turns a graph and a layout into stages, sockets and child processes."""

import contextlib
import functools
import os
import pickle
from collections.abc import Callable, Iterator
from pathlib import Path

from blocks.packets import DecodedSlot
from blocks.runtime import slots, vocabulary
from blocks.runtime.arena import shared_memory
from blocks.runtime.berths import Berths
from blocks.runtime.block import Block, Packet, Sink, Source, output_ports
from blocks.runtime.children import Child, Children, compile_once
from blocks.runtime.dispatch import Crew, Dispatcher
from blocks.runtime.gate import Gate
from blocks.runtime.layouts import GATE, StagePlan, place
from blocks.runtime.listener import Listener
from blocks.runtime.messages import Wiring
from blocks.runtime.meter import Meter
from blocks.runtime.options import RunOptions
from blocks.runtime.plans import RunStage, RunWorker, Setting
from blocks.runtime.pool import Pool
from blocks.runtime.quarantine import save_slot
from blocks.runtime.reception import Reception
from blocks.runtime.ring import EXIT, Ring, RingStage
from blocks.runtime.sockets import CREDITED_DEPTH, Inbox, Network
from blocks.runtime.stage import Site, Stage
from blocks.runtime.statistics import Statistics
from blocks.runtime.topology import Topology
from blocks.runtime.workforce import Workforce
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
        self._crew: Crew | None = None
        self._dispatcher: Dispatcher | None = None
        if options.layout == "processes" or (options.layout == "workers" and self._loop):
            self._children = cleanup.enter_context(contextlib.closing(Children(network.token)))
            self.control = Inbox(network, self._children.control, statistics.count_refusal, CREDITED_DEPTH)
        self._site = Site(network, wiring, self._addresses(wiring), options.trace, False, statistics.add)

    @contextlib.contextmanager
    def launch(self) -> Iterator[list[Meter]]:
        """Build every stage, and give those to warm up here. Until that is done, children only import."""
        with compile_once(self._children.folder, "local") if self._children else contextlib.nullcontext():
            self._build()
            yield self._meters

    def is_ready(self) -> bool:
        return self._crew is None or self._crew.is_ready()

    def abandon_loop(self) -> None:
        if self._dispatcher and self._gate:
            self._dispatcher.out_of_time = True
            self._gate.doorbell.ring()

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
            self._gate = Gate(self._site.network.flags, entrances, self._options.max_delay if live else None)
            self._crew = (
                self._pool(self._gate) if self._options.layout == "workers" else self._ring(self._gate)
            )
        for plan in self._plans.values():
            if plan.in_child:
                self._spawn(plan)
            else:
                self._add_stage(plan)

    def _add_stage(self, plan: StagePlan) -> None:
        stage = Stage(plan, self._site, plan.blocks | self._loop, self._gate)
        self._meters.append(stage.meter)
        if (sink := self._timed_sink()) in plan.blocks:
            stage.watchers[sink] = self._statistics.count_arrival
        if plan.name == GATE and self._gate and self._crew:
            self._dispatcher = Dispatcher(
                stage, self._site, self._gate, self._crew, self._loop, self._statistics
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
        return next(
            (
                i
                for i in after_loop
                if isinstance(blocks[i], Sink) and issubclass(DecodedSlot, blocks[i].accepts)
            ),
            -1,
        )

    def _ring(self, gate: Gate) -> Ring:
        memory = shared_memory() if self._children else None
        if memory is not None:
            self._cleanup.callback(os.close, memory)
        for index, block in self._loop.items():
            name = self._site.wiring.names[index]
            if self._children:
                self._spawn(StagePlan(name, in_child=True, blocks={index: block}), memory)
            else:
                stage = RingStage(index, block, self._site, Berths(None))
                self._meters.append(stage.meter)
                self.services[name] = stage.run
        return Ring(self._site, gate, self._statistics, Berths(memory))

    def _pool(self, gate: Gate) -> Pool:
        assert self._children is not None
        options, network, refused = self._options, self._site.network, self._statistics.count_refusal
        reception = None
        if options.bind is not None:
            reception = Reception(network, options, self._loop, self._site.wiring, refused)
        address, arena = self._children.address("workers"), gate.arena.descriptor
        local = Listener(network, network.token, refused)
        local.socket.bind(address)
        plan = self._write_plan(RunWorker(self._setting(), self._loop, address, arena), self._loop)
        workforce = Workforce(self._children, plan, options.local_workers, [arena])
        quarantine = functools.partial(save_slot, options.quarantine, slots.waveform_of(self._loop.values()))
        return Pool(gate, workforce, local, reception, self._statistics, options.hang_timeout, quarantine)

    def _spawn(self, plan: StagePlan, berths: int | None = None) -> None:
        assert self._children is not None
        path = self._write_plan(RunStage(self._setting(), plan, berths), plan.blocks)
        self.processes[plan.name] = self._children.spawn(plan.name, path, [] if berths is None else [berths])

    def _setting(self) -> Setting:
        classes = [cls for cls in vocabulary.reachable([Packet]) if cls.__module__ == "__main__"]
        if self._options.layout == "processes":  # a stage also passes on packets that its block never sees
            classes += [port.carries for block in self._topology.blocks for port in output_ports(block)]
            settings = (type(value) for block in self._loop.values() for value in vars(block).values())
            classes += filter(vocabulary.is_record, settings)
        return Setting(self._site.wiring, dict(self._site.addresses), self._options.trace, classes)

    def _write_plan(self, plan: RunStage | RunWorker, blocks: dict[int, Block]) -> Path:
        assert self._children is not None
        try:
            return self._children.write_plan(plan)
        except (TypeError, ValueError, pickle.PicklingError) as error:
            names = " or ".join(self._site.wiring.names[index] for index in blocks)
            raise InputError(
                f"{names} cannot be copied to another process ({error}): open files in warm_up, "
                "set `local = True` in its class, or use the threads layout"
            ) from error
