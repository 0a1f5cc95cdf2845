"""All that the runtime knows of slots. To most of it, one packet is like another."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from blocks.runtime.block import Block, Packet

# Why the runtime drops a slot.
OVERLOAD = "overload"
POISON = "poison"
INTERRUPTED = "interrupted"


@dataclass(kw_only=True)
class SlotPosition:
    """Where a slot lies in its stream."""

    frame: int
    slot: int
    sample: int  # index in the file or stream at which the slot starts
    due: float = 0.0  # time.monotonic() at which its last sample was due


class SlotOutcome(Packet):
    """What the loop gives out for a slot, as far as the report counts it."""

    position: SlotPosition
    payloads: list[str]
    rounds: int
    decodes: int
    dropped: str
    refused: int
    cut_short: bool


class SlotInput(Packet):
    """What the loop takes for a slot. No other packet is ever dropped, or decoded with less effort."""

    position: SlotPosition

    def limit(self, effort: float, seconds: float) -> None:
        """Ask the loop to spend less on it, and to begin no round once the seconds have passed."""
        raise NotImplementedError

    def undecoded(self, reason: str) -> SlotOutcome:
        """Its outcome if it is dropped."""
        raise NotImplementedError

    def save(self, folder: Path, loop: Iterable[Block]) -> str:
        """Keep it, since it crashes the blocks of this loop. Returns what happened, for the log."""
        raise NotImplementedError
