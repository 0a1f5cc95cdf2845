"""What travels along the edges of a receiver's flowgraph."""

from dataclasses import dataclass, field

from blocks.runtime.block import Packet
from rxchain.state import SlotState
from txsim._support.arrays import Complexes


@dataclass(kw_only=True)
class Samples(Packet):
    """A run of a stream. A jump in `start` from one packet to the next means that samples were lost."""

    start: int  # index in the stream of the first sample, lost samples included
    samples: Complexes  # (time, antennas), complex64
    due: float = 0.0  # time.monotonic() at which the last sample was due


@dataclass(kw_only=True)
class SlotPosition:
    """Where a slot lies in its stream."""

    frame: int
    slot: int
    sample: int  # index in the file or stream at which the slot starts
    due: float = 0.0  # time.monotonic() at which its last sample was due


@dataclass(kw_only=True)
class Slot(Packet):
    """One slot on its way round the cancellation loop."""

    position: SlotPosition
    state: SlotState  # the bare base class from the framer, until the detector begins on it
    dropped: str = ""  # why the slot cannot be decoded, if so; it then passes through untouched


@dataclass(kw_only=True)
class DecodedSlot(Packet):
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
