"""One search of a stretch of the stream: is there a signal, and is it where the lock says?"""

import math
from dataclasses import dataclass

import numpy as np

from rxchain.receiver import Receiver
from rxchain.sync.acquisition.candidates import (
    Acquired,
    Acquirer,
    frame_strengths,
    run_strengths,
    slots_between,
)
from rxchain.sync.acquisition.scan import MAX_DRIFT, Peak, Scanner
from rxchain.sync.history import History, Timing
from rxchain.sync.metric import sync_metric
from rxchain.sync.tracking.tracker import SIGNIFICANT, Tracker
from rxchain.tones import find_tones
from txsim.pulse import Pulse
from txsim.waveform import Waveform

_MOST_CANDIDATES = 4
_FAINT = 0.85  # the height of a peak that is decoded only as a rival, or for want of a better
_GLANCE_COST, _DECODE_COST = 3e10, 1e9  # arithmetic operations, roughly
_DEAREST_SLOT = 1e11  # with pilots so long that a slot's scan costs more, a stated start is simply obeyed
_PHASE_MARGIN = 10.0  # of log-likelihood, to move the frame start of a lock that works


@dataclass(frozen=True)
class Window:
    """The samples that are searched."""

    start: int
    stop: int
    last_chance: bool = False  # the stream has ended


class Searcher:
    """Scans, and confirms by decoding."""

    def __init__(self, receiver: Receiver, pulse: Pulse, history: History) -> None:
        self.waveform, self.pulse, self.history = receiver.waveform, pulse, history
        self.scanner = Scanner(self.waveform, pulse)
        self.operations = 0.0  # roughly, of all searches so far
        self.misplaced = False  # a search found a signal, but not at the stated frame start
        self._acquirer = Acquirer(receiver, self.scanner, history)

    def warm_up(self) -> None:
        """Compile or load every kernel that a search needs."""
        self._acquirer.receiver.warm_up()
        small = Waveform(pilot_length=4, data_length=64, group_powers=self.waveform.group_powers)
        history = History()
        history.append(0, np.ones((small.slot_length, 1), np.complex64))
        Scanner(small, self.pulse).scan(history, 0, 1)
        timing = Timing(0.5, self.pulse.samples_per_symbol, 0.01)
        sync_metric(small, history.symbols(self.pulse, timing, small.slot_length))

    def find(self, window: Window) -> Tracker | None:
        """Search with no timing to go by."""
        found = self._acquire(window, self._scan(window))
        return None if found is None else self._on_whole_samples(found.tracker)

    def find_stated(self, window: Window, stated: Tracker) -> Tracker | None:
        """Search for the carrier and the drift of a signal whose frame start was stated."""
        found = self._acquire(window, self._as_stated(window, stated))
        if found is None or not found.complete:
            found = self._near_stated(window, stated)
        if found is None:
            return None
        found.tracker.renumber(-round(stated.slot_at(found.tracker.timing(0).start)))
        found.tracker.pin_timing(stated.origin)
        found.tracker.carrier.pin()
        return found.tracker

    def check(self, window: Window, held: Tracker, may_reframe: bool) -> Tracker | None:
        """The held tracker if it is right, a better one if there is one, or None if there is no signal."""
        peaks = self._scan(window)
        if not peaks:
            return None
        best, held.tones = peaks[0].timing, peaks[0].tones
        agrees = (
            displacement(held, best) < 0.15 + 0.5 / self.scanner.phases
            and abs(best.carrier - held.timing(0).carrier) < self.scanner.carrier_step
        )
        if agrees and not (may_reframe and self._frame_start_in_doubt(window, held)):
            return held
        found = self._acquire(window, peaks)
        if found is None or not self._is_better(found, held, window, agrees):
            return held if agrees else None
        if not agrees and self.waveform.repeats == 1 and held.absorb(found.tracker):
            return held
        return self._on_whole_samples(found.tracker)

    def _as_stated(self, window: Window, stated: Tracker) -> list[Peak]:
        """The stated timing with no offset, if its pilots stand out. That saves a scan."""
        slots = slots_between(stated, window.start, window.stop)
        if not slots:
            return []
        count = len(slots) * self.waveform.slot_length
        stated.tones = find_tones(self.history.symbols(self.pulse, stated.timing(slots.start), count))
        score = sum(map(stated.metric, slots)) / math.sqrt(len(slots))
        peak = Peak(stated.timing(slots[len(slots) // 2]), score / SIGNIFICANT, stated.tones)
        return [peak] if peak.is_clear else []

    def _near_stated(self, window: Window, stated: Tracker) -> Acquired | None:
        if self.scanner.cost(self.history.antennas) * self.waveform.slot_length > _DEAREST_SLOT:
            return None
        peaks = self._scan(window)
        elapsed = abs(window.stop - stated.origin) / self.pulse.samples_per_symbol
        # A transmitter's filter may delay its signal by as much as it reaches.
        slack = (1 if self.pulse.samples_per_symbol == 1 else 3 * self.pulse.reach) + MAX_DRIFT * elapsed
        if near := [peak for peak in peaks if displacement(stated, peak.timing) <= slack]:
            return self._acquire(window, near)
        if peaks and peaks[0].is_clear and not self.misplaced:
            self.misplaced = self._acquire(window, peaks[:1]) is not None
        return None

    def _scan(self, window: Window) -> list[Peak]:
        """The candidates that are worth decoding, best first."""
        length, rate = self.waveform.slot_length, self.pulse.samples_per_symbol
        # A slot is scanned once all of it has come, but at the end the last slot must not be missed.
        unscanned = 0.75 if window.last_chance else 1.5
        slots = max(math.ceil((window.stop - window.start) / (length * rate) - unscanned), 1)
        cost = self.scanner.cost(self.history.antennas) * length
        # Where a scan is dear, a glance at the middle of the window often shows enough.
        glance = max(int(_GLANCE_COST / cost), 2)
        for size in [glance, slots] if slots > 4 * glance else [slots]:
            self.operations += cost * size
            start = window.start + round((slots - size) // 2 * length * rate)
            peaks = self.scanner.scan(self.history, start, size).peaks(_MOST_CANDIDATES)
            if peaks[0].is_clear:
                break
        least = _FAINT if window.last_chance else 1.0
        return [peak for peak in peaks if peaks[0].height > least and peak.height > _FAINT]

    def _acquire(self, window: Window, peaks: list[Peak]) -> Acquired | None:
        """A shifted codeword can be a codeword, so of close rivals the one that explains most is taken.

        For the same reason one message confirms only a clear peak, or a fair one when no more will come.
        """
        self._acquirer.decodes = 0
        results = []
        for peak in peaks:
            found = self._acquirer.acquire(peak, window.start, window.stop)
            if found and (found.messages > 1 or peak.is_clear or (window.last_chance and peak.height > 1)):
                results.append(found)
        self.operations += self._acquirer.decodes * _DECODE_COST
        return max(results, key=lambda found: (found.complete, found.gain), default=None)

    def _frame_start_in_doubt(self, window: Window, held: Tracker) -> bool:
        if self.waveform.repeats == 1:
            return False
        strengths = run_strengths(held, slots_between(held, window.start, window.stop))
        return bool(frame_strengths(held, strengths).argmax())

    def _is_better(self, found: Acquired, held: Tracker, window: Window, agrees: bool) -> bool:
        if agrees:
            held_start = round(found.tracker.slot_at(held.timing(0).start)) % len(found.evidence)
            return bool(found.evidence[0] > found.evidence[held_start] + _PHASE_MARGIN)
        slots = slots_between(found.tracker, window.start, window.stop)
        gain = sum(advantage(found.tracker, held, slot) for slot in slots)
        return gain > SIGNIFICANT * math.sqrt(len(slots)) / 2

    def _on_whole_samples(self, tracker: Tracker) -> Tracker:
        """A stream with no pulse shape is most likely on its samples, where it needs no filter."""
        if self.pulse.samples_per_symbol == 1:
            tracker.pin_timing(round(tracker.timing(0).start))
        return tracker


def displacement(tracker: Tracker, timing: Timing) -> float:
    """The symbols between a slot start and the nearest one of a tracker's."""
    slot = tracker.slot_at(timing.start)
    return abs(slot - round(slot)) * tracker.waveform.slot_length


def advantage(new: Tracker, old: Tracker, slot: int) -> float:
    """By how much one of a new tracker's slots is more concentrated than the old tracker's nearest."""
    return new.metric(slot) - old.metric(round(old.slot_at(new.timing(slot).start)))
