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
    sample: int  # in the stream
    symbols: Complexes  # (slot_length, live antennas)
    fresh: bool  # a jump in the number comes from a new timing, and is no loss
    window: SlotWindow | None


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
        while self.next_slot < stop and (slot := self.tracker.next_present(self.next_slot)) < stop:
            if self.confirmed:
                self.tracker.observe(slot)
            window = self.tracker.window(slot)
            symbols = self.tracker.cut(slot, window)
            sample, number = round(self.tracker.timing(slot).start), slot + self.shift
            fresh, self.fresh, self.next_slot = self.fresh, False, slot + 1
            yield TimedSlot(number, sample, self._without_dead(number, symbols), fresh, window)

    def _without_dead(self, number: int, symbols: Complexes) -> Complexes:
        """A frame keeps the antennas that were alive at its start."""
        frame = number // (self.tracker.waveform.repeats * self.tracker.waveform.slots)
        if frame != self.alive_frame:
            alive = live_antennas(symbols)
            self.alive_frame, self.alive = frame, None if alive.all() or not alive.any() else alive
        return symbols if self.alive is None else symbols.compress(self.alive, axis=1)
