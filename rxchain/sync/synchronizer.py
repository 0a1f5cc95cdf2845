"""From a stream of samples to a stream of slots: searching, tracking, and searching again."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rxchain.receiver import Receiver
from rxchain.sync import handover
from rxchain.sync.acquisition.candidates import slots_between
from rxchain.sync.acquisition.scan import Peak
from rxchain.sync.acquisition.search import Searcher, Window, displacement
from rxchain.sync.history import History, Timing
from rxchain.sync.lock import Lock, TimedSlot
from rxchain.sync.schedule import ChangeDetector, LockDetector, Schedule, TokenBucket
from rxchain.sync.tracking.tracker import SIGNIFICANT, Tracker
from txsim._support.arrays import Complexes
from txsim.pulse import Pulse
from txsim.window import OffsetRange

_LEAST_LAST_SLOT, _LEAST_CUT_OFF = 3 / 4, 1 / 16  # parts of a slot: to be decoded, and to be counted
_HINDSIGHT = 4  # slots that may have looked right by chance before a change of timing shows


@dataclass
class SyncCounts:
    """What has happened so far. Samples are those of the stream."""

    locks: int = 0
    locks_lost: int = 0
    lost_samples: int = 0
    cut_off_slots: int = 0  # by the end of the stream
    skipped_samples: int = 0  # before the first slot
    unlocked_samples: int = 0  # passed over for want of a lock


class Synchronizer:
    """Cuts a levelled stream into slots. The outcome does not depend on how the stream is cut into runs.

    A scout moves on one slot at a time, and the slots behind it are given out once they look right. Those
    in doubt wait in the history for a search to settle it. A live stream's do not wait, but are given out
    a second time if the timing proves to have moved.
    """

    def __init__(
        self,
        receiver: Receiver,
        pulse: Pulse,
        frame_start: float | None = None,
        live: bool = False,
        history: History | None = None,
        user_offsets: OffsetRange | None = None,
    ) -> None:
        self.user_offsets = user_offsets or OffsetRange()
        self.waveform, self.pulse = receiver.waveform, pulse
        self.frame_start, self.live = frame_start, live
        self.history = History() if history is None else history
        self.searcher = Searcher(receiver, pulse, self.history)
        self.counts = SyncCounts()
        self.lock: Lock | None = None
        self._slot_samples = self.waveform.slot_length * pulse.samples_per_symbol
        self._next_number = 0
        # 10¹¹ operations take about a second: at 100,000 symbols a second, these earn 1% and 5% of a core.
        self._routine, self._urgent = TokenBucket(5e10, 1e4), TokenBucket(3e11, 5e4)
        self._begin(0)

    def push(self, start: int, samples: Complexes) -> Iterator[TimedSlot]:
        """Take a run (time, antennas) at a stream index. An index that goes back begins a new stream."""
        if self.history.antennas and start < self.history.end:
            yield from self.finish()
        if self.history.antennas:
            self.counts.lost_samples += start - self.history.end
        else:
            self._begin(start)
        self.history.append(start, samples)
        yield from self._advance(ended=False)

    def finish(self) -> Iterator[TimedSlot]:
        """End the stream, and give out all that is held back."""
        if not self.history.antennas:
            return
        yield from self._advance(ended=True)
        self.history.horizon = self._cursor = self.history.end
        if self._schedule.waited or self.lock is None:
            yield from self._search(last_chance=True)
            yield from self._advance(ended=True)
        if self.lock is None:
            self._pass_over(self.history.end)
        elif self.waveform.repeats == 1:  # else the framer knows better what is missing
            self.counts.cut_off_slots += self._is_cut_off()
        yield from self._release()
        self.history.clear()

    def _is_cut_off(self) -> bool:
        """A recording that starts anywhere also ends anywhere, which matters only if a user was sending."""
        rest = self.history.end - self._clock.bounds(self._scout)[0]
        if rest < _LEAST_CUT_OFF * self._slot_samples:
            return False
        return self.frame_start is not None or self._clock.metric(self._scout) > 2 * SIGNIFICANT

    def _begin(self, start: int) -> None:
        origin = start if self.frame_start is None else self.frame_start
        timing = Timing(origin, self.pulse.samples_per_symbol)
        self._clock = Tracker(self.searcher.scanner, self.history, Peak(timing))
        self._clock.offsets = self.user_offsets.searched()
        self._scout = max(handover.first_whole_slot(self._clock, start), 0)
        self._cursor = self._doubt_from = max(start, round(origin))
        self._counted_to, self._searched = start, False
        self._watch, self._onset, self._schedule = LockDetector(), ChangeDetector(), Schedule(self.waveform)
        self.lock = None
        if self.frame_start is not None:
            period = self.waveform.repeats * self.waveform.slots
            shift = -(-self._next_number // period) * period
            self.lock = Lock(self._clock, self._scout, shift, confirmed=False, fresh=True)
            self.counts.skipped_samples += self._clock.bounds(self._scout)[0] - start
            self._forget()

    def _advance(self, ended: bool) -> Iterator[TimedSlot]:
        while True:
            slot = self._clock.next_present(self._scout)
            start, stop = self._clock.bounds(slot)
            needed = stop + self._clock.reach(slot)
            if self.history.end < (start + _LEAST_LAST_SLOT * (stop - start) if ended else needed):
                return
            if slot - self._scout > self._schedule.shortest and self._schedule.waited:
                # What came before a long gap will be out of the next search's sight.
                yield from self._search_from(self._urgent)
                self._schedule.settle()
                continue
            self._scout, self._cursor, self.history.horizon = slot + 1, stop, needed
            yield from self._scout_slot(slot, start, stop)
            if slot % _HINDSIGHT == 0:
                self._forget()

    def _scout_slot(self, slot: int, start: int, stop: int) -> Iterator[TimedSlot]:
        for bucket in (self._routine, self._urgent):
            bucket.earn(self.waveform.slot_length)
        sampled = self._clock.exact and self.waveform.repeats == 1 and not self._schedule.waited
        if sampled and slot % _HINDSIGHT:
            # An exact stream is judged by a sample of its slots, so that it costs next to nothing.
            yield from self._release() if self.live else ()
            return
        if not (self.lock and self.lock.confirmed and self._watch.trusts(self._clock.metric(slot))):
            yield from self._doubt(start, stop)
            return
        yield from self._release_trusted()
        self._settle()
        if self._schedule.recheck_due(self.lock.between_frames):
            yield from self._search_from(self._routine)

    def _doubt(self, start: int, stop: int) -> Iterator[TimedSlot]:
        """A slot that does not look right, or that has no confirmed timing to be judged by."""
        schedule, confirmed = self._schedule, self.lock is not None and self.lock.confirmed
        if self._onset.rises(self.history.read(start, stop)):
            schedule.rouse()
        if self.live and (confirmed or self._searched):
            yield from self._release()
        if schedule.search_due(patient=confirmed and not self._watch.collapsed):
            urgent = schedule.roused or self._watch.hears_signal
            yield from self._search_from(self._urgent if urgent else self._routine)
            self._watch.restart()
            self._searched = True
            vouched_for = self.lock is not None and (self._clock.exact or not self.lock.confirmed)
            if vouched_for and schedule.waited >= schedule.longest:
                yield from self._release()

    def _search_from(self, bucket: TokenBucket) -> Iterator[TimedSlot]:
        if not bucket.empty:
            before = self.searcher.operations
            yield from self._search()
            bucket.spent += self.searcher.operations - before

    def _search(self, last_chance: bool = False) -> Iterator[TimedSlot]:
        """Search the slots in doubt, or the last few if there are none."""
        schedule, lock = self._schedule, self.lock
        # The last slot that a lock trusted is left out, or it could outweigh those of a new timing.
        overlap = 0.25 if lock is not None and lock.confirmed else 1
        slots = min(max(schedule.waited + overlap, schedule.shortest), schedule.longest + 1)
        start = max(self._cursor - round(slots * self._slot_samples), self.history.begin)
        window = Window(start, self._cursor, last_chance)
        if lock is not None and lock.tracker.offsets:
            return
        if lock is None:
            found = self.searcher.find(window)
        elif lock.confirmed:
            found = self.searcher.check(window, lock.tracker, may_reframe=lock.between_frames)
        else:
            found = self.searcher.find_stated(window, lock.tracker)
        if found is None:
            return
        if lock is None or found is not lock.tracker:
            yield from self._take_over(found, window)
        yield from self._release_trusted()
        levels = [found.metric(slot) for slot in slots_between(found, window.start, window.stop)]
        self._watch = LockDetector(usual=float(np.mean(levels or [0])))
        self._settle()

    def _take_over(self, new: Tracker, window: Window) -> Iterator[TimedSlot]:
        """Give out the old lock's slots up to where the timing changed, and the new one's from there."""
        old, known_from = self.lock, handover.first_whole_slot(new, window.start)
        stop = math.floor(new.slot_at(self._cursor) + 0.5 / self.waveform.slot_length)
        moved = old is not None and handover.has_moved(old.tracker, new, stop)
        slipped = old is not None and (moved or displacement(old.tracker, new.timing(stop)) > 0.5)
        rival = old.tracker if old is not None and old.confirmed and slipped else None
        first = self._earliest_slot(new, go_back=moved and self.live)
        first, walker = handover.walk_back(new, rival, range(first, max(stop, first)), known_from)
        if old is None:
            self._pass_over(walker.bounds(first)[0], ordinary=True)
        else:
            change = old.tracker.slot_at(walker.timing(first).start)
            yield from self._release(stop=min(math.ceil(change - 0.25), self._scout))
        self.counts.locks += old is None or not old.confirmed or slipped
        self.counts.locks_lost += rival is not None
        self.lock = Lock(walker, first)
        handover.number_on(self.lock, old, self._next_number)
        yield from self._release(stop=known_from)
        self.lock.tracker = self._clock = new
        self._scout = max(stop, self.lock.next_slot)
        self._schedule.start_rechecks(stated=new.carrier.pinned)

    def _earliest_slot(self, new: Tracker, go_back: bool) -> int:
        """The first of a new tracker's slots that is still to be had, and has not been given out."""
        if self.lock is None:
            return handover.first_useful_slot(new, self.history.begin)
        old = self.lock.tracker
        last = round(old.slot_at(self._doubt_from)) - 1 - _HINDSIGHT if go_back else self.lock.next_slot - 1
        kept = handover.first_whole_slot(new, self.history.begin - 3 * self.pulse.margin)
        return max(handover.first_slot_after(new, old, last), kept)

    def _release(self, stop: int | None = None) -> Iterator[TimedSlot]:
        if self.lock is not None:
            for slot in self.lock.release(self._scout if stop is None else stop):
                self._next_number = slot.number + 1
                yield slot

    def _release_trusted(self) -> Iterator[TimedSlot]:
        return self._release(self._scout - (0 if self.live else _HINDSIGHT))

    def _settle(self) -> None:
        self._schedule.settle()
        self._doubt_from = self._cursor

    def _forget(self) -> None:
        """Keep what a search may look at, and on a file all that has not been given out."""
        schedule = self._schedule
        slots = min(schedule.waited, schedule.longest) + schedule.shortest + _HINDSIGHT + 1
        before = self._cursor - round(slots * self._slot_samples)
        if self.lock is not None:
            before = min(before, self.lock.tracker.bounds(self.lock.next_slot - 1)[0])
        elif not self.live:
            return
        elif before > self._counted_to:
            self._pass_over(before)
        self.history.forget(before)

    def _pass_over(self, sample: int, ordinary: bool = False) -> None:
        """Count the samples up to one as given up. A part of a slot or frame before a lock is ordinary."""
        count, self._counted_to = max(sample - self._counted_to, 0), max(sample, self._counted_to)
        if ordinary and count < self._slot_samples * (1 + (self.waveform.repeats - 1) * self.waveform.slots):
            self.counts.skipped_samples += count
        else:
            self.counts.unlocked_samples += count
