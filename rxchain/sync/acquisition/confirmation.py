"""From a candidate to a tracker that decoded messages vouch for."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rxchain.receiver import Receiver
from rxchain.sync.acquisition.frames import frame_evidence, frame_strengths, run_strengths
from rxchain.sync.acquisition.scan import Scanner
from rxchain.sync.history import History
from rxchain.sync.metric import SIGNIFICANT, pilot_duration, sync_metric
from rxchain.sync.tracking.asynchronous import AsynchronousTracker
from rxchain.sync.tracking.fit import SlotFit
from rxchain.sync.tracking.synchronous import SynchronousTracker
from rxchain.sync.tracking.tracker import CARRIER_TRIAL, Candidate, Tracker
from txsim._support.arrays import Reals
from txsim.pulse import rotate

_MANY = 8  # messages that confirm a timing even if many pilots stay unexplained
_TRIED_SLOTS = 3  # before a candidate is given up
_MOST_FITS = 12
_ENOUGH_GAIN = 600.0  # of log-likelihood: the carrier is then known to a hundredth of a turn in a slot
_ENOUGH_USERS = 12  # with their own offsets: their centre is then known to a tenth of their range

Fits = dict[int, SlotFit]  # by the slot of their first sub-frame


@dataclass(frozen=True)
class Confirmed:
    """A confirmed timing. Under repetition, the tracker's slot 0 starts a frame."""

    tracker: Tracker
    fits: list[SlotFit]
    evidence: Reals  # (repeats·slots,): the log-likelihood that a frame starts at each slot

    @property
    def messages(self) -> int:
        """All that were decoded."""
        return sum(map(len, self.fits))

    @property
    def gain(self) -> float:
        """The log-likelihood that the messages of the best slot add."""
        return max(fit.gain for fit in self.fits)

    @property
    def crowded(self) -> bool:
        """Whether a slot gave so many messages that it was not decoded to the end."""
        return any(fit.crowded for fit in self.fits)

    @property
    def is_sure(self) -> bool:
        """Whether the messages cannot be what a wrong timing or carrier makes of a strong signal."""
        return self.crowded or any(fit.complete for fit in self.fits)

    @property
    def leaves_pilots(self) -> bool:
        """Whether any slot still shows a user once its messages are taken out."""
        return any(fit.metric_left > SIGNIFICANT or fit.refused for fit in self.fits)

    @property
    def shows_offsets(self) -> bool:
        """Whether the users of a slot differ by more than synchronous reception bears."""
        length = self.tracker.waveform.slot_length
        spreads = ((np.std(fit.timing_offsets), np.std(fit.carrier_offsets) * length) for fit in self.fits)
        return any(symbols > 0.15 or turns > 0.08 for symbols, turns in spreads)


def tracker_for(receiver: Receiver, scanner: Scanner, history: History, candidate: Candidate) -> Tracker:
    """The kind of tracker that a candidate's users need."""
    kind = AsynchronousTracker if candidate.offsets else SynchronousTracker
    return kind(receiver, scanner.pulse, history, candidate)


class Confirmer:
    """Refines candidates and confirms them. `decodes` counts the slots that this has cost."""

    def __init__(self, receiver: Receiver, scanner: Scanner, history: History) -> None:
        self.receiver, self.scanner, self.history = receiver, scanner, history
        self.waveform = receiver.waveform
        self.decodes = 0

    def confirm(self, candidate: Candidate, start: float, stop: float) -> Confirmed | None:
        """Try one candidate on the slots between two samples."""
        if self.scanner.phases == 1 and not candidate.is_clear:
            # Unshaped symbols most likely lie on the samples, and a faint peak cannot tell better.
            timing = replace(candidate.timing, step=1.0)
            candidate = replace(candidate, timing=timing, timing_spread=0.0, drift_spread=0.0)
        tracker = tracker_for(self.receiver, self.scanner, self.history, candidate)
        slots = tracker.slots_between(start, stop)
        if isinstance(tracker, SynchronousTracker) and not candidate.stated:
            self._refine_by_pilots(tracker, candidate, slots)
        strengths = run_strengths(tracker, slots)
        fits = self._fits(
            tracker, sorted(strengths, key=strengths.__getitem__, reverse=True), candidate.stated
        )
        if not _vouch(list(fits.values())):
            return None
        evidence = np.zeros(1)
        if self.waveform.repeats > 1:
            # Empty slots at a frame's edge leave ties, and the pilots alone then decide.
            blind = frame_strengths(tracker, strengths)
            evidence = frame_evidence(tracker, fits, slots) + blind / (blind.max() + 1e-300)
            tracker.renumber(first := int(evidence.argmax()))
            evidence = np.roll(evidence, -first)
        elif all(len(fit) == 1 for fit in fits.values()):
            tracker.lone_until = tracker.bounds(max(fits))[1]
        return Confirmed(tracker, list(fits.values()), evidence)

    def decode(self, tracker: Tracker, slot: int) -> SlotFit | None:
        """Decode a slot, and count it. A window counts twice."""
        self.decodes += 2 if tracker.offsets else 1
        return tracker.decode(slot)

    def _refine_by_pilots(self, tracker: SynchronousTracker, candidate: Candidate, slots: range) -> None:
        self._narrow_carrier(tracker, slots)
        _track_outwards(tracker, slots)
        tracker.reopen(candidate.timing_spread, candidate.drift_spread)
        _track_outwards(tracker, slots)
        tracker.pin_if_steady()

    def _narrow_carrier(self, tracker: Tracker, slots: range) -> None:
        """Where the scan compared only near symbols, a pilot's peak is narrower than the scan's grid."""
        if self.scanner.lags == pilot_duration(self.waveform) and self.waveform.groups == 1:
            return
        each_side = math.ceil(self.scanner.carrier_step / tracker.carrier_probe)
        offsets = np.arange(-each_side, each_side + 1) * tracker.carrier_probe
        metrics = np.zeros(len(offsets))
        for slot in slots:
            [pilots] = tracker.pilots(slot)
            metrics += [sync_metric(self.waveform, rotate(pilots, -offset)) for offset in offsets]
        tracker.carrier.value += float(offsets[metrics.argmax()])

    def _fits(self, tracker: Tracker, ranked: list[int], stated: bool) -> Fits:
        """Decode the most promising slots, and refine the tracker on those that give messages."""
        if self.waveform.repeats > 1:
            # One run of sub-frames for each slot of the frame, as each tells where the frame starts.
            firsts = {slot % self.waveform.slots: slot for slot in reversed(ranked)}
            ranked = [slot for slot in ranked if slot in firsts.values()]
        fits = self._first_fits(tracker, ranked[:_TRIED_SLOTS], one_carrier=stated or bool(tracker.offsets))
        if not any(len(fit) > fit.refused for fit in fits.values()):
            return {}
        tracker.learn_phase_noise(list(fits.values()))
        if tracker.phase_noise:
            fits = {slot: self.decode(tracker, slot) or fit for slot, fit in fits.items()}
        self._refine_by_messages(tracker, fits)
        if stated and self.waveform.repeats == 1 and _are_enough(fits):
            return fits
        for slot in ranked[:_MOST_FITS]:
            if self.waveform.repeats == 1 and _are_enough(fits):
                break
            if slot not in fits and (fit := self.decode(tracker, slot)):
                tracker.refine(slot, fit)
                fits[slot] = fit
        self._refine_by_messages(tracker, fits)
        return fits

    def _refine_by_messages(self, tracker: Tracker, fits: Fits) -> None:
        tracker.reopen()
        for slot, fit in fits.items():
            tracker.refine(slot, fit)

    def _first_fits(self, tracker: Tracker, slots: list[int], one_carrier: bool) -> Fits:
        """Short, weak pilots can leave the carrier too vague for a whole slot, so then try to each side."""
        centre, step = tracker.carrier.value, CARRIER_TRIAL / self.waveform.slot_length
        vague = min(round(2.5 * tracker.carrier.spread(tracker.carrier.time) / step), 4)
        each_side = 0 if one_carrier else vague
        trials: dict[float, Fits] = {}
        for offset in sorted(range(-each_side, each_side + 1), key=abs):
            tracker.carrier.value = centre + offset * step
            fits = trials[tracker.carrier.value] = {}
            for slot in slots:
                if fit := self.decode(tracker, slot):
                    fits[slot] = fit
                if _are_enough(fits):
                    return fits
        tracker.carrier.value = max(trials, key=lambda at: sum(fit.gain for fit in trials[at].values()))
        return trials[tracker.carrier.value]


def _track_outwards(tracker: SynchronousTracker, slots: range) -> None:
    """A peak is known best at slot 0, in the middle, and drift takes the others ever further from it."""
    for half in (range(slots.stop), range(-1, slots.start - 1, -1)):
        for slot in half:
            tracker.observe(slot)
        tracker.conclude()


def _are_enough(fits: Fits) -> bool:
    """Whether further slots would add little."""
    values = list(fits.values())
    needed = _ENOUGH_USERS if any(fit.window for fit in values) else 3
    return (
        sum(fit.gain for fit in values) > _ENOUGH_GAIN and sum(map(len, values)) >= needed and _vouch(values)
    )


def _vouch(fits: list[SlotFit]) -> bool:
    messages, refused = sum(map(len, fits)), sum(fit.refused for fit in fits)
    return messages > refused and (messages >= _MANY or any(fit.complete for fit in fits))
