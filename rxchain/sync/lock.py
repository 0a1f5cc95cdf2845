"""A timing in use: it cuts the stream into numbered slots."""

from collections.abc import Iterator
from dataclasses import dataclass

from rxchain.sync.metric import live_antennas
from rxchain.sync.tracking.tracker import Tracker
from txsim._support.arrays import Complexes, Flags
from txsim.window import SlotWindow


@dataclass(frozen=True)
class TimedSlot:
    """One slot of one sub-frame."""

    number: int  # rises; a multiple of repeats·slots where a frame starts
    sample: float  # in the stream
    symbols: Complexes  # (slot_length, live antennas), or the rows of a window
    fresh: bool  # a jump in the number comes from a new timing, and is no loss
    window: SlotWindow | None = None


@dataclass
class Lock:
    """A tracker, and how far its slots have been given out."""

    tracker: Tracker
    next_slot: int  # in the tracker's numbers
    shift: int = 0  # from those to the stream's
    confirmed: bool = True  # else it is only the user's word, and nothing is tracked
    fresh: bool = False
    frame: int = -1  # that is being given out; all its slots have the same antennas and form
    alive: Flags | None = None
    window: SlotWindow | None = None

    @property
    def between_frames(self) -> bool:
        """Whether a new frame start would now split no frame in two. Without repetition none can be split."""
        waveform = self.tracker.waveform
        return self.next_slot % (waveform.repeats * waveform.slots) < waveform.slots

    def release(self, stop: int) -> Iterator[TimedSlot]:
        """Give out the slots before `stop`, and track them."""
        while self.next_slot < stop and (slot := self.tracker.next_present(self.next_slot)) < stop:
            if self.confirmed:
                self.tracker.observe(slot)
            number, fresh = slot + self.shift, self.fresh
            rows = self._cut(slot, number // (self.tracker.waveform.repeats * self.tracker.waveform.slots))
            self.fresh, self.next_slot = False, slot + 1
            yield TimedSlot(number, self.tracker.timing(slot).start, rows, fresh, self.window)

    def _cut(self, slot: int, frame: int) -> Complexes:
        tracker, new_frame = self.tracker, frame != self.frame
        if new_frame:
            self.frame, self.window = frame, tracker.window(slot)
        rows = tracker.without_phase_noise(slot, tracker.cut(slot, self.window), self.window)
        if new_frame:
            alive = live_antennas(rows)
            self.alive = None if alive.all() or not alive.any() else alive
        return rows if self.alive is None else rows.compress(self.alive, axis=1)
