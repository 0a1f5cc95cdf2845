"""A timing in use: it cuts the stream into numbered slots."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from rxchain.sync.concentration import live_antennas
from rxchain.sync.tracker import Tracker
from txsim._support.arrays import Complexes, Flags

_LEAST_PART = 1 / 4  # of the data of a slot that a gap has cut into, for it to be worth decoding


@dataclass(frozen=True)
class TimedSlot:
    """One slot of one sub-frame."""

    number: int  # rises; a multiple of repeats·slots where a frame starts
    sample: int  # in the stream
    symbols: Complexes  # (slot_length, live antennas)
    fresh: bool  # a jump in the number comes from a new timing, and is no loss


@dataclass
class Lock:
    """A tracker, and how far its slots have been given out."""

    tracker: Tracker
    next_slot: int  # in the tracker's numbers
    shift: int = 0  # from those to the stream's
    confirmed: bool = True  # else it is only the user's word, and nothing is tracked
    fresh: bool = False
    alive: Flags | None = None
    alive_frame: int = -1

    @property
    def between_frames(self) -> bool:
        """Whether a new frame start would now split no frame in two. Without repetition none can be split."""
        waveform = self.tracker.waveform
        return self.next_slot % (waveform.repeats * waveform.slots) < waveform.slots

    def release(self, stop: int) -> Iterator[TimedSlot]:
        """Give out the slots before `stop`, and track them."""
        while self.next_slot < stop and (slot := next_present(self.tracker, self.next_slot)) < stop:
            if self.confirmed:
                self.tracker.observe(slot)
            symbols = self.tracker.symbols(slot)
            sample, number = round(self.tracker.timing(slot).start), slot + self.shift
            fresh, self.fresh, self.next_slot = self.fresh, False, slot + 1
            yield TimedSlot(number, sample, self._without_dead(number, symbols), fresh)

    def _without_dead(self, number: int, symbols: Complexes) -> Complexes:
        """A frame keeps the antennas that were alive at its start."""
        frame = number // (self.tracker.waveform.repeats * self.tracker.waveform.slots)
        if frame != self.alive_frame:
            alive = live_antennas(symbols)
            self.alive_frame, self.alive = frame, None if alive.all() or not alive.any() else alive
        return symbols if self.alive is None else symbols.compress(self.alive, axis=1)


def next_present(tracker: Tracker, slot: int) -> int:
    """The first slot from this one on that no gap has swallowed, or that lies past the end so far."""
    while True:
        start, stop = bounds(tracker, slot)
        if stop > tracker.history.end or _present(tracker, start, stop):
            return slot
        slot = max(slot + 1, math.floor(tracker.slot_at(tracker.history.next_kept(start))))


def present_backwards(tracker: Tracker, slots: range) -> Iterator[int]:
    """Those of the slots that no gap has swallowed, last first."""
    slot = slots.stop - 1
    while slot >= slots.start:
        start, stop = bounds(tracker, slot)
        if _present(tracker, start, stop):
            yield slot
        slot = min(slot - 1, math.floor(tracker.slot_at(tracker.history.last_kept(start))))


def bounds(tracker: Tracker, slot: int) -> tuple[int, int]:
    """A slot's first sample, and the one after its last."""
    timing = tracker.timing(slot)
    return round(timing.start), round(timing.start + timing.step * tracker.waveform.slot_length)


def _present(tracker: Tracker, start: int, stop: int) -> bool:
    """Pilots alone give no true message, so unless they are interleaved it is the data that count."""
    waveform = tracker.waveform
    if waveform.groups == 1:
        start += (stop - start) * waveform.data_start // waveform.slot_length
    return tracker.history.count(start, stop) >= _LEAST_PART * (stop - start)
