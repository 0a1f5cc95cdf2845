"""From a peak of the scan to a tracker that decoded messages vouch for."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rxchain.receiver import Receiver
from rxchain.sync.acquisition.confirmation import Witness, frame_evidence, sharpen, sub_frames, witness
from rxchain.sync.acquisition.scan import Peak, Scanner
from rxchain.sync.history import History
from rxchain.sync.metric import pilot_duration, row_excess, sync_metric
from rxchain.sync.tracking.tracker import Tracker
from txsim._support.arrays import Reals
from txsim.pulse import rotate

_CROWD = 8  # messages that confirm a timing even if many pilots stay unexplained
_TRIED_SLOTS = 3  # before a candidate is given up
_MOST_WITNESSES = 12
_ENOUGH_GAIN = 600.0  # of log-likelihood: the carrier is then known to a hundredth of a turn in a slot


@dataclass(frozen=True)
class Acquired:
    """A confirmed timing. Under repetition, the tracker's slot 0 starts a frame."""

    tracker: Tracker
    messages: int
    gain: float  # the log-likelihood that they add
    complete: bool  # they account for the pilots of at least one slot
    evidence: Reals  # (repeats·slots,): the log-likelihood that a frame starts at each slot


class Acquirer:
    """Refines candidates and confirms them. `decodes` counts the slots that this has cost."""

    def __init__(self, receiver: Receiver, scanner: Scanner, history: History) -> None:
        self.receiver, self.scanner, self.history = receiver, scanner, history
        self.waveform = receiver.waveform
        self.decodes = 0

    def acquire(self, peak: Peak, start: float, stop: float) -> Acquired | None:
        """Try one candidate on the slots between two samples."""
        if self.scanner.phases == 1 and not peak.is_clear:
            # Unshaped symbols most likely lie on the samples, and a faint peak cannot tell better.
            peak = replace(peak, timing=replace(peak.timing, step=1.0), timing_spread=0.0, drift_spread=0.0)
        tracker = Tracker(self.scanner, self.history, peak)
        slots = slots_between(tracker, start, stop)
        self._narrow_carrier(tracker, slots)
        self._track_outwards(tracker, slots)
        tracker.reopen(peak.timing_spread, peak.drift_spread)
        self._track_outwards(tracker, slots)
        if self.scanner.phases == 1:
            tracker.pin_timing(round(tracker.timing(0).start))
        strengths = run_strengths(tracker, slots)
        witnesses = self._witnesses(tracker, sorted(strengths, key=strengths.__getitem__, reverse=True))
        complete = any(found.complete for found in witnesses)
        if not complete and _messages(witnesses) < _CROWD:
            return None
        evidence = np.zeros(1)
        if self.waveform.repeats > 1:
            # Empty slots at a frame's edge leave ties, and the pilots alone then decide.
            blind = frame_strengths(tracker, strengths)
            evidence = frame_evidence(tracker, witnesses, slots) + blind / (blind.max() + 1e-300)
            tracker.renumber(first := int(evidence.argmax()))
            evidence = np.roll(evidence, -first)
        return Acquired(tracker, _messages(witnesses), _gain(witnesses), complete, evidence)

    def _track_outwards(self, tracker: Tracker, slots: range) -> None:
        """A peak is known best at slot 0, in the middle, and drift takes the others ever further from it."""
        for half in (range(slots.stop), range(-1, slots.start - 1, -1)):
            for slot in half:
                tracker.observe(slot)
            tracker.conclude()

    def _narrow_carrier(self, tracker: Tracker, slots: range) -> None:
        """An interleaved pilot lasts a whole slot, so its peak is narrower than the scan's grid."""
        if self.waveform.groups == 1:
            return
        step = 0.2 / pilot_duration(self.waveform)
        each_side = math.ceil(self.scanner.carrier_step / step)
        offsets = np.arange(-each_side, each_side + 1) * step
        levels = np.zeros(len(offsets))
        for slot in slots:
            pilots = tracker.pilots(slot)
            levels += [sync_metric(self.waveform, rotate(pilots, -offset)) for offset in offsets]
        tracker.carrier.value += float(offsets[levels.argmax()])

    def _witnesses(self, tracker: Tracker, ranked: list[int]) -> list[Witness]:
        """Decode the most promising slots, and sharpen the tracker on those that give messages."""
        if self.waveform.repeats > 1:
            # One run of sub-frames for each slot of the frame, as each tells where the frame starts.
            firsts = {slot % self.waveform.slots: slot for slot in reversed(ranked)}
            ranked = [slot for slot in ranked if slot in firsts.values()]
        witnesses = self._first_witnesses(tracker, ranked[:_TRIED_SLOTS])
        if not witnesses:
            return []
        tracker.reopen()
        for found in witnesses:
            sharpen(tracker, found)
        for slot in ranked[:_MOST_WITNESSES]:
            if self.waveform.repeats == 1 and _gain(witnesses) > _ENOUGH_GAIN:
                break
            if all(slot != found.slot for found in witnesses) and (another := self._witness(tracker, slot)):
                sharpen(tracker, another)
                witnesses.append(another)
        tracker.reopen()
        for found in witnesses:
            sharpen(tracker, found)
        return witnesses

    def _first_witnesses(self, tracker: Tracker, slots: list[int]) -> list[Witness]:
        """Short, weak pilots can leave the carrier too vague for a whole slot, so then try to each side."""
        centre, step = tracker.carrier.value, 0.35 / self.waveform.slot_length
        each_side = min(round(2.5 * tracker.carrier.spread(tracker.carrier.time) / step), 4)
        trials: dict[float, list[Witness]] = {}
        for offset in sorted(range(-each_side, each_side + 1), key=abs):
            tracker.carrier.value = centre + offset * step
            witnesses = trials[tracker.carrier.value] = []
            for slot in slots:
                witnesses += filter(None, [self._witness(tracker, slot)])
                if _gain(witnesses) > _ENOUGH_GAIN and _messages(witnesses) > 2:
                    return witnesses
        tracker.carrier.value = max(trials, key=lambda carrier: _gain(trials[carrier]))
        return trials[tracker.carrier.value]

    def _witness(self, tracker: Tracker, slot: int) -> Witness | None:
        self.decodes += 1
        return witness(self.receiver, tracker, slot)


def _gain(witnesses: list[Witness]) -> float:
    return sum(found.gain for found in witnesses)


def _messages(witnesses: list[Witness]) -> int:
    return sum(len(found.basis) for found in witnesses)


def slots_between(tracker: Tracker, start: float, stop: float) -> range:
    """The slots that lie for the most part between two samples."""
    return range(round(tracker.slot_at(start)), round(tracker.slot_at(stop)))


def run_strengths(tracker: Tracker, slots: range) -> dict[int, float]:
    """For each slot, the concentration of its pilots and their repeats, if a frame were to hold them all."""
    waveform = tracker.waveform
    excess = {slot: row_excess(waveform, tracker.pilots(slot)) for slot in slots}
    strengths = {}
    for first in range(slots.start - (waveform.repeats - 1) * waveform.slots, slots.stop):
        run = [excess[slot] for slot in sub_frames(waveform, first) if slot in excess]
        strengths[first] = float(np.square(np.sum(run, axis=0)).sum())
    return strengths


def frame_strengths(tracker: Tracker, strengths: dict[int, float]) -> Reals:
    """The sum (repeats·slots,) of the runs that make up the frames, if those start at each slot number."""
    slots = tracker.waveform.slots
    by_phase = np.zeros(tracker.waveform.repeats * slots)
    np.add.at(by_phase, np.array(list(strengths)) % len(by_phase), list(strengths.values()))
    return np.convolve(np.concatenate([by_phase, by_phase[: slots - 1]]), np.ones(slots), "valid")
