"""Where the slots lie in a stream, and the one place that cuts them out of it."""

import math
from collections.abc import Iterator

from rxchain.sync.history import History, SymbolTiming, window_reach
from txsim._support.arrays import Complexes
from txsim.pulse import Pulse
from txsim.waveform import Waveform
from txsim.window import OffsetRange, SlotWindow

LEAST_SHARE = 1 / 4  # of a slot that a gap has cut into, for it to be worth decoding
LEAST_CUT_OFF = 1 / 16  # of a slot at the end of a stream, for it to be counted as cut off


class SlotGrid:
    """Slots end to end, numbered from one that starts at the sample `origin`. A tracker moves them."""

    def __init__(
        self, waveform: Waveform, pulse: Pulse, history: History, origin: float, offsets: OffsetRange
    ) -> None:
        self.waveform, self.pulse, self.history = waveform, pulse, history
        self.origin = origin
        self.offsets = offsets.searched()  # of the users, around the common timing and carrier

    def timing(self, slot: int) -> SymbolTiming:
        """Where a slot lies."""
        rate = self.pulse.samples_per_symbol
        return SymbolTiming(self.origin + slot * self.waveform.slot_length * rate, rate)

    def window(self, slot: int) -> SlotWindow | None:
        """The form in which a slot is cut. Synchronous users need none."""
        return SlotWindow.of(self.offsets, self.pulse) if self.offsets else None

    def cut(self, slot: int, window: SlotWindow | None) -> Complexes:
        """A slot (rows, antennas) in a window's form, or as symbols. What is missing reads as zeros."""
        if window is None:
            return self.history.symbols(self.pulse, self.timing(slot), self.waveform.slot_length)
        return self.history.window(window, self.timing(slot), self.waveform.slot_length)

    def slot_at(self, sample: float) -> float:
        """The inverse of `timing`: the slot number, whole or not, that starts at a sample."""
        first = self.timing(0)
        return (sample - first.start) / (first.step * self.waveform.slot_length)

    def slots_between(self, start: float, stop: float) -> range:
        """The slots that lie for the most part between two samples."""
        return range(round(self.slot_at(start)), round(self.slot_at(stop)))

    def bounds(self, slot: int) -> tuple[int, int]:
        """A slot's first sample, and the one after its last."""
        timing = self.timing(slot)
        return round(timing.start), round(timing.start + timing.step * self.waveform.slot_length)

    def reach(self, slot: int) -> int:
        """The samples on each side of a slot that cutting it reads."""
        timing, window = self.timing(slot), self.window(slot)
        if window is not None:
            filtered = window_reach(window, timing)
        else:
            filtered = 0 if timing.is_on_samples else self.pulse.margin + math.ceil(timing.step)
        return filtered + self.history.delay_reach

    def share(self, slot: int) -> float:
        """How much of a slot is there. Pilots alone give no message, so its data's share is the most."""
        start, stop = self.bounds(slot)
        share = self.history.count(start, stop) / (stop - start)
        if share == 1 or self.waveform.groups > 1:
            return share
        data = start + (stop - start) * self.waveform.data_start // self.waveform.slot_length
        return min(share, self.history.count(data, stop) / (stop - data))

    def next_present(self, slot: int) -> int:
        """The first slot from this one on that no gap has swallowed, or that lies past the end so far."""
        while True:
            start, stop = self.bounds(slot)
            whole = stop > self.history.end or self.history.count(start, stop) == stop - start
            if whole or self.share(slot) >= LEAST_SHARE:
                return slot
            slot = max(slot + 1, math.floor(self.slot_at(self.history.next_kept(start))))

    def present_backwards(self, slots: range) -> Iterator[int]:
        """Those of the slots that no gap has swallowed, last first."""
        slot = slots.stop - 1
        while slot >= slots.start:
            if self.share(slot) >= LEAST_SHARE:
                yield slot
            slot = min(slot - 1, math.floor(self.slot_at(self.history.last_kept(self.bounds(slot)[0]))))
