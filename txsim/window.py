"""Users with their own carrier and timing, and the samples that a receiver needs of their slot."""

import math
from dataclasses import dataclass
from typing import Self

from txsim._support.arrays import Complexes
from txsim._support.errors import InputError
from txsim.pulse import DEFAULT_ROLLOFF, Pulse, matched, resample

_PULSE_TAIL = 3  # symbols beyond the timing range that still hold some of a user's energy
_WIDEST_ROLLOFF_AT_THREE_HALVES = 0.4  # a wider pulse needs two samples a symbol


@dataclass(frozen=True, kw_only=True)
class OffsetRange:
    """How far each user may lie to either side of the common carrier and timing. All zeros is false."""

    carrier: float = 0.0  # in parts of the symbol rate
    timing: float = 0.0  # in symbols

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 0 <= value < math.inf:
                raise InputError(f"the users' {name} offset is a range, and must be 0 or more, not {value}")

    def __bool__(self) -> bool:
        return bool(self.carrier or self.timing)

    def __str__(self) -> str:
        return f"±{self.carrier:g} of the symbol rate and ±{self.timing:g} symbols"

    def searched(self) -> Self:
        """The part of the range that a receiver searches."""
        widest = WIDEST_OFFSETS
        return type(self)(carrier=min(self.carrier, widest.carrier), timing=min(self.timing, widest.timing))


USUAL_OFFSETS = OffsetRange(carrier=0.002, timing=4.0)  # of devices that are locked to their base station
WIDEST_OFFSETS = OffsetRange(carrier=0.01, timing=16.0)


@dataclass(frozen=True, kw_only=True)
class SlotWindow:
    """The form of a slot whose users have their own offsets. Synchronous users need none, only symbols.

    Row i is the signal i / samples_per_symbol − margin symbols after the slot's start, with the common
    carrier taken off. The pulse is not yet matched, so the noise is white and has its power in the recording.
    At one sample a symbol the pulse has been matched already, and is a raised cosine.
    """

    offsets: OffsetRange
    samples_per_symbol: float = 1.0  # 1, 1.5 or 2
    rolloff: float = DEFAULT_ROLLOFF
    margin: int = 0  # symbols before and after the slot; even

    @classmethod
    def of(cls, offsets: OffsetRange, pulse: Pulse) -> Self:
        """The smallest window that loses nothing of a recording with this pulse."""
        offsets, narrow = offsets.searched(), pulse.rolloff <= _WIDEST_ROLLOFF_AT_THREE_HALVES
        return cls(
            offsets=offsets,
            samples_per_symbol=min(pulse.samples_per_symbol, 1.5 if narrow else 2.0),
            rolloff=pulse.rolloff,
            margin=2 * math.ceil((offsets.timing + _PULSE_TAIL) / 2),
        )

    def rows(self, slot_length: int) -> int:
        """The samples in the window of a slot."""
        return round((slot_length + 2 * self.margin) * self.samples_per_symbol)

    def cut(self, samples: Complexes, start: float, step: float, slot_length: int) -> Complexes:
        """The window (rows, antennas) of the slot at sample `start`, with `step` samples a symbol."""
        first = start - self.margin * step
        return resample(samples, first, step / self.samples_per_symbol, self.rows(slot_length))

    def symbols(self, received: Complexes) -> Complexes:
        """The slot (slot_length, antennas) as a receiver of synchronous users takes it."""
        rate = self.samples_per_symbol
        length = round(len(received) / rate) - 2 * self.margin
        if rate == 1:
            return received[self.margin : self.margin + length]
        return matched(received, rate, self.rolloff, self.margin * rate, rate, length)
