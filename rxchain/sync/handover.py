"""Going back from a new lock, for the slots that passed before it was found."""

import math

from rxchain.sync.acquisition.search import advantage, displacement
from rxchain.sync.lock import Lock
from rxchain.sync.tracking.tracker import Tracker


def has_moved(old: Tracker, new: Tracker, slot: int) -> bool:
    """Whether two trackers are so far apart that no message can be decoded under both."""
    timing = new.timing(slot)
    carrier = old.timing(round(old.slot_at(timing.start))).carrier
    turns = (abs(timing.carrier - carrier) - 2 * old.offsets.carrier) * old.waveform.slot_length
    return (
        displacement(old, timing) > 0.9 + 2 * old.offsets.timing
        or turns > 1.2
        or old.inverted != new.inverted
    )


def first_whole_slot(tracker: Tracker, sample: int) -> int:
    """The first slot that starts at a sample or later, give or take half a symbol."""
    return math.ceil(tracker.slot_at(sample) - 0.5 / tracker.waveform.slot_length)


def first_useful_slot(tracker: Tracker, sample: int) -> int:
    """The same, but a frame that has lost over half of its sub-frames is left out."""
    waveform, slot = tracker.waveform, first_whole_slot(tracker, sample)
    period = waveform.repeats * waveform.slots
    if waveform.repeats > 1 and slot % period > waveform.repeats // 2 * waveform.slots:
        return slot + -slot % period
    return slot


def first_slot_after(tracker: Tracker, old: Tracker, slot: int) -> int:
    """The first slot to follow one of the old tracker's. Lost samples can make the two overlap."""
    return math.ceil(tracker.slot_at(old.timing(slot).start) + 0.25)


def walk_back(new: Tracker, old: Tracker | None, slots: range, known_from: int) -> tuple[int, Tracker]:
    """Track backwards from the slot `known_from`: the slot where the new timing began, and its tracker.

    With no old timing, that is the first slot. Nothing is stored for each slot, however many there are.
    """
    walker, lead, best_lead = new.fork(), 0.0, 0.0
    best = slots.stop, new
    for slot in walker.present_backwards(slots):
        if slot < known_from:
            walker.observe(slot)
        lead += 0.0 if old is None else advantage(walker, old, slot)
        if lead >= best_lead:
            best, best_lead = (slot, walker.fork()), lead
    return best


def number_on(new: Lock, old: Lock | None, least: int) -> None:
    """Number the new lock's slots as the old one would have, as near as may be, and from `least` on."""
    waveform = new.tracker.waveform
    frame = waveform.repeats * waveform.slots
    period = frame if waveform.repeats > 1 else 1
    least = least if old is not None else least + -least % frame
    new.shift = -((new.next_slot - least) // period) * period
    if old is not None:
        expected = old.tracker.slot_at(new.tracker.timing(new.next_slot).start) + old.shift
        new.shift = max(new.shift, round((expected - new.next_slot) / period) * period)
        new.alive, new.frame, new.window = old.alive, old.frame, old.window
        if new.tracker.offsets != old.tracker.offsets:
            new.frame = -1
    new.fresh = old is None or old.fresh or new.next_slot + new.shift != least
