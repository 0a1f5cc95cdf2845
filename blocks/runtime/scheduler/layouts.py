"""Placement: which blocks share a stage, and which stages have a process of their own.

A stage is one thread that calls its blocks directly. Between stages there is a ZeroMQ socket.
"""

from dataclasses import dataclass, field

from blocks.runtime.block import Block
from blocks.runtime.topology import Topology
from blocks.runtime.transport.messages import Wiring

GATE = "gate"  # the stage that takes the loop's output, in order
ENTRANCE = "entrance"  # the stage that admits packets from other processes to the loop


@dataclass
class StagePlan:
    """A stage outside the loop."""

    name: str
    in_child: bool = False
    blocks: dict[int, Block] = field(default_factory=dict)  # each after those that feed it
    outlets: dict[int, str] = field(default_factory=dict)  # for each block that it feeds elsewhere, the stage
    admits: bool = False  # whether it feeds the loop directly
    senders: int = 0  # the stages that send to it


def place(topology: Topology, wiring: Wiring, layout: str) -> dict[str, StagePlan]:
    """The stages outside the loop, by name."""
    homes = _homes(topology, wiring, layout)
    stages = {GATE: StagePlan(GATE)} if wiring.loop else {}
    for index, home in homes.items():
        block = topology.blocks[index]
        in_child = layout == "processes" and not block.local
        stages.setdefault(home, StagePlan(home, in_child)).blocks[index] = block
    for origin in range(len(topology.blocks)):
        stage = stages[homes.get(origin, GATE)]
        for target in topology.after(origin):
            if target in homes:
                if homes[target] != stage.name:
                    stage.outlets[target] = homes[target]
            elif stage.in_child:
                stage.outlets[target] = ENTRANCE
                stages.setdefault(ENTRANCE, StagePlan(ENTRANCE, admits=True))
            elif origin in homes:
                stage.admits = True
    for stage in stages.values():
        stage.senders = sum(stage.name in other.outlets.values() for other in stages.values())
    return stages


def _homes(topology: Topology, wiring: Wiring, layout: str) -> dict[int, str]:
    homes: dict[int, str] = {}
    after_loop = topology.downstream(wiring.loop)
    for block in topology.order(wiring.loop):
        if block in wiring.loop:
            continue
        homes[block] = wiring.names[block]
        if layout != "workers":
            continue
        if block in after_loop:
            homes[block] = GATE
        elif len(feeders := {homes[origin] for origin in topology.before(block)}) == 1:
            homes[block] = feeders.pop()
    return homes
