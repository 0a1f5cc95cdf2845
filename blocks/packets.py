"""What travels along the edges of a receiver's flowgraph."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from blocks.runtime.block import Block, Packet
from blocks.runtime.slots import SlotInput, SlotOutcome, SlotPosition
from rxchain.state import SlotState
from txsim._support.arrays import Complexes
from txsim.waveform import Waveform


@dataclass(kw_only=True)
class Samples(Packet):
    """A run of a stream. A jump in `start` from one packet to the next means that samples were lost."""

    start: int  # index in the stream of the first sample, lost samples included
    samples: Complexes  # (time, antennas), complex64
    due: float = 0.0  # time.monotonic() at which the last sample was due


@dataclass(kw_only=True)
class Slot(SlotInput):
    """One slot on its way round the cancellation loop."""

    position: SlotPosition
    state: SlotState  # the bare base class from the framer, until the detector begins on it
    dropped: str = ""  # why the slot cannot be decoded, if so; it then passes through untouched
    deadline: float = math.inf  # the time.monotonic() after which it gets no further round
    # If the antennas were projected on a subspace: their own signal is about `received @ basis`.
    basis: Complexes | None = None  # (columns of `received`, repeats·antennas)

    def limit(self, effort: float, seconds: float) -> None:
        self.state.effort = min(self.state.effort, effort)
        self.deadline = time.monotonic() + seconds

    def undecoded(self, reason: str) -> "DecodedSlot":
        return DecodedSlot(position=replace(self.position), dropped=reason)

    def save(self, folder: Path, loop: Iterable[Block]) -> str:
        from blocks.quarantine import save_slot  # slow to import, and rarely needed

        return save_slot(folder, waveform_of(loop), self.position, self.state, self.basis)


@dataclass(kw_only=True)
class DecodedSlot(SlotOutcome):
    """The outcome of one slot. Every slot has exactly one, even an empty or a dropped slot."""

    position: SlotPosition
    payloads: list[str] = field(default_factory=list)
    snr_db: list[float] = field(default_factory=list)
    rounds: int = 0
    decodes: int = 0
    dropped: str = ""  # why the slot was not decoded, if so
    carrier_offsets: list[float] = field(default_factory=list)  # of each message, in parts of the symbol rate
    timing_offsets: list[float] = field(default_factory=list)  # of each message, in symbols
    refused: int = 0  # words that passed their CRC, but did not explain the signal from their direction
    cut_short: bool = False  # its time ran out, in an overloaded live stream
    # Only if the loop was asked for estimates: each message's fitted channel, at unit data power.
    channels: Complexes | None = field(default=None, compare=False)  # (messages, repeats·antennas)


def waveform_of(loop: Iterable[Block]) -> Waveform | None:
    """The waveform of the slots that a loop takes. A user's own block need not hold a receiver."""
    receivers: list[Any] = [vars(block).get("receiver") for block in loop]
    return next((receiver.waveform for receiver in receivers if hasattr(receiver, "waveform")), None)
