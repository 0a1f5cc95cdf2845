"""What a block is. Nothing here touches a socket, so any block can be called on its own."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar


@dataclass(kw_only=True)
class Packet:
    """The base of all that travels between blocks: a dataclass of plain values, arrays and dataclasses."""


class Output:
    """A typed output port, declared in a block's class. A packet leaves by the port of its type."""

    def __init__(self, carries: type[Packet]) -> None:
        self.carries = carries


class Block:
    """A step of a flowgraph: `work` takes a packet, and returns or yields packets."""

    accepts: ClassVar[tuple[type[Packet], ...]] = ()

    def work(self, packet: Any) -> Packet | Iterable[Packet] | None:
        """Handle one packet."""
        raise NotImplementedError

    def flush(self) -> Iterable[Packet] | None:
        """Called once when the input has ended: give out whatever is held back."""
        return None

    def counters(self) -> dict[str, int]:
        """Running totals for the report, such as `lost_samples`."""
        return {}


class Source(Block):
    """A block with no input."""

    def packets(self, frames: int | None = None) -> Iterator[Packet | None]:
        """Yield the stream, or its first `frames`. While idle, yield None every 0.1 s, to allow a stop."""
        raise NotImplementedError


class Sink(Block):
    """A block that stays in the calling process, so that it may hold open files and collect results."""
