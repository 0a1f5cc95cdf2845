"""What the parts of the runtime say to each other. Blocks are named by their index in the graph."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from blocks.runtime.block import Packet


@dataclass
class Wiring(Packet):
    """A graph without its blocks."""

    names: list[str]
    targets: list[dict[str, list[int]]]  # for each block and port, the blocks that it feeds
    loop: list[int]


@dataclass
class Delivery(Packet):
    """A packet on an edge outside the loop."""

    block: int
    packet: Packet
    sent: float


@dataclass
class End(Packet):
    """The sender has nothing more to send."""


@dataclass
class Job(Packet):
    """A packet admitted to the loop, still encoded, so that it can be sent again."""

    sequence: int  # its number in the stream
    block: int
    header: bytes
    frames: list[Any]  # arrays of bytes, or [offset, size] in shared memory
    effort: float = 1.0
    budget: float = math.inf  # seconds in the loop, after which it gets no further round


@dataclass
class JobBatch(Packet):
    """Jobs for the loop. With none, it asks for a worker's last readings."""

    jobs: list[Job]
    sent: float  # 0 for another machine, whose clock differs


@dataclass
class WorkItem(Packet):
    """A job in the loop, with all that it has given rise to."""

    sequence: int
    pending: list[list[Any]]  # [block to handle it, packet]
    exits: list[list[Any]] = field(default_factory=list)  # [block that gave it out of the loop, packet]
    sent: float = 0.0


@dataclass
class StoredItem(Packet):
    """A job or a work item on its way from one stage of the loop to the next."""

    buffer: int
    header: bytes
    frames: list[Any]  # arrays of bytes, or [offset, size] in the buffer


@dataclass
class Readings(Packet):
    """What a thread or process has measured since it last told."""

    lane: str
    table: np.ndarray  # (blocks, columns of the meter)
    counters: dict[str, int]
    spans: np.ndarray  # (calls, 4): block, start, seconds, and sequence number or -1 outside the loop
    cpu_seconds: float  # of the whole process; 0 for a thread of the calling one


@dataclass
class Done(Packet):
    """Finished work items, and now and then the worker's readings."""

    items: list[WorkItem]
    readings: list[Readings]


@dataclass
class Hello(Packet):
    """A remote worker asks what to do."""

    version: str


@dataclass
class BlockSpec(Packet):
    """A block of the loop as data: its class and its attributes."""

    block: int
    class_name: str
    settings: dict[str, Any]


@dataclass
class Welcome(Packet):
    """The answer to `Hello`."""

    session: bytes
    wiring: Wiring
    specs: list[BlockSpec]


@dataclass
class JoinRefusal(Packet):
    """Either side declines to work with the other."""

    reason: str


@dataclass
class Ready(Packet):
    """A process has warmed up."""

    name: str
    session: bytes = b""


@dataclass
class Ping(Packet):
    """Shows a remote worker that the receiver is still there, and the receiver that the connection is."""


@dataclass
class Finished(Packet):
    """A process has sent on all that it had."""

    name: str


@dataclass
class Failure(Packet):
    """An exception in a child process."""

    process: str
    block: str
    reason: str
    traceback: str
    bad_input: bool


@dataclass
class Log(Packet):
    """A log record of a child process."""

    logger: str
    level: int
    text: str
