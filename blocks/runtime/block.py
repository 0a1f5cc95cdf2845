"""What a block is. Nothing here touches a socket, so any block can be called on its own."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self, overload


@dataclass(kw_only=True)
class Packet:
    """The base of all that travels between blocks: a dataclass of plain values, arrays and dataclasses."""


@dataclass(frozen=True)
class Port:
    """An output of one block, such as `canceller.residual`."""

    block: "Block"
    name: str
    carries: type[Packet]


class Output:
    """A typed output port, declared in a block's class. A packet leaves by the port of its type."""

    def __init__(self, carries: type[Packet]) -> None:
        self.carries = carries

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    @overload
    def __get__(self, block: None, owner: type) -> Self: ...
    @overload
    def __get__(self, block: "Block", owner: type) -> Port: ...
    def __get__(self, block: "Block | None", owner: type) -> Self | Port:
        return self if block is None else Port(block, self.name, self.carries)


class Block:
    """A step of a flowgraph: `work` takes a packet, and returns or yields packets.

    A block may change the packet that it is given, and must leave alone one that it has given out.
    A block inside the loop keeps nothing from one packet to the next, so that it can be replicated.
    """

    accepts: ClassVar[tuple[type[Packet], ...]] = ()
    local: ClassVar[bool] = False  # stays in the calling process under every layout
    live: bool = False  # its stream cannot wait, so an overloaded loop sheds work

    def warm_up(self) -> None:
        """Called in the block's own process before the clock starts: compile kernels and build tables."""

    def work(self, packet: Any) -> Packet | Iterable[Packet] | None:
        """Handle one packet."""
        raise NotImplementedError

    def interrupt(self) -> None:
        """Called on a local block, from another thread, when the graph stops or ends: wait no longer."""

    def flush(self) -> Iterable[Packet] | None:
        """Called once when the input has ended, outside the loop: give out whatever is held back."""
        return None

    def close(self) -> None:
        """Called last, outside the loop, even after a failure: release files and sockets."""

    def counters(self) -> dict[str, int]:
        """Running totals for the report, such as `lost_samples`."""
        return {}


class Source(Block):
    """A block with no input. It stays in the calling process, so that it may read files and sockets."""

    local = True

    def packets(self, frames: int | None = None) -> Iterator[Packet | None]:
        """Yield the stream, or its first `frames`. While idle, yield None every 0.1 s, to allow a stop."""
        raise NotImplementedError


class Sink(Block):
    """A block that stays in the calling process, so that it may hold open files and collect results.

    Sinks on one port may be given the same packet object, so a sink does not change it.
    """

    local = True


def output_ports(block: Block) -> list[Port]:
    """The block's outputs, in order of name."""
    names = [name for name in dir(type(block)) if isinstance(getattr(type(block), name, None), Output)]
    return [getattr(type(block), name).__get__(block, type(block)) for name in names]
