"""From a stream of samples to a stream of slots: searching, tracking, and searching again."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from rxchain.receiver import Receiver
from rxchain.sync import handover
from rxchain.sync.acquisition.candidates import Stretch
from rxchain.sync.acquisition.search import Searcher, displacement
from rxchain.sync.grid import LEAST_CUT_OFF, LEAST_SHARE
from rxchain.sync.history import History
from rxchain.sync.lock import Lock, TimedSlot
from rxchain.sync.metric import SIGNIFICANT
from rxchain.sync.schedule import ChangeDetector, LockDetector, Schedule, TokenBucket
from rxchain.sync.tracking.tracker import Tracker
from txsim._support.arrays import Complexes
from txsim.pulse import Pulse
from txsim.window import OffsetRange

_LEAST_LAST_SLOT = 3 / 4  # of a slot at the end of the stream, for it to be decoded
_SAMPLED = 4, 8  # one in so many slots of a steady file, and of a steady live stream, is judged
_HINDSIGHT = 4  # slots that may have looked right by chance before a change of timing shows


class SyncState(Enum):
    """What the synchroniser knows of the timing."""

    SEARCHING = auto()  # nothing: samples are kept, and searched now and then
    AS_STATED = auto()  # only the user's word: slots are cut as stated, while searches try to confirm it
    TRACKING = auto()  # it is confirmed, and the latest slots look right
    IN_DOUBT = auto()  # it was confirmed, but since then there is silence, or it has moved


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
    """Cuts a conditioned stream into slots. The outcome does not depend on how it is cut into runs.

    Slots are judged one at a time, and given out once they look right. Those in doubt wait in the history
    for a search to settle it. A live stream's do not wait, but are given out a second time if the timing
    proves to have moved.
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
        self.waveform, self.pulse = receiver.waveform, pulse
        self.frame_start, self.live = frame_start, live
        self.history = History() if history is None else history
        self.searcher = Searcher(receiver, pulse, self.history, user_offsets)
        self.tally = SyncCounts()
        self.lock: Lock | None = None
        self._slot_samples = self.waveform.slot_length * pulse.samples_per_symbol
        self._next_number = 0
        self._new_stream = True  # the next samples are no repeat of those that were rewound
        # 10¹¹ operations take about a second: at 100,000 symbols a second, these earn 1% and 5% of a core.
        self._routine, self._urgent = TokenBucket(5e10, 1e4), TokenBucket(3e11, 5e4)
        self._begin(0)

    @property
    def state(self) -> SyncState:
        """What is known of the timing now."""
        if self.lock is None:
            return SyncState.SEARCHING
        if not self.lock.confirmed:
            return SyncState.AS_STATED
        return SyncState.IN_DOUBT if self._schedule.waited else SyncState.TRACKING

    @property
    def locked(self) -> bool:
        """Whether messages have confirmed a timing."""
        return self.state in (SyncState.TRACKING, SyncState.IN_DOUBT)

    def push(self, start: int, samples: Complexes) -> Iterator[TimedSlot]:
        """Take a run (time, antennas) at a stream index. An index that goes back begins a new stream."""
        if self.history.antennas and start < self.history.end:
            yield from self.finish()
        if self.history.antennas:
            self.tally.lost_samples += start - self.history.end
        else:
            self._begin(start)
            if self.frame_start is not None and self._new_stream:
                self.tally.skipped_samples += self._grid.bounds(self._unjudged)[0] - start
        self.history.append(start, samples)
        yield from self._advance(ended=False)

    def finish(self) -> Iterator[TimedSlot]:
        """End the stream, and give out all that is held back."""
        if not self.history.antennas:
            return
        yield from self._advance(ended=True)
        self.history.horizon = self._cursor = self.history.end
        if self._schedule.waited or self.state is SyncState.SEARCHING:
            yield from self._search(last_chance=True)
            yield from self._advance(ended=True)
        if self.state is SyncState.SEARCHING:
            self._pass_over(self.history.end)
        elif self.waveform.repeats == 1:  # else the framer knows better what is missing
            self.tally.cut_off_slots += self._is_cut_off()
        yield from self._release()
        self.history.clear()
        self._new_stream = True

    def rewind(self) -> list[TimedSlot]:
        """Give out the slots that looked right, and drop the rest uncounted: they will come again."""
        trusted = round(self._grid.slot_at(self._doubt_from))
        slots = list(self._release(trusted)) if self.locked else []
        self.history.clear()
        self.lock, self._new_stream = None, False
        self._routine.spent = self._urgent.spent = 0.0
        return slots

    def _is_cut_off(self) -> bool:
        """A recording that starts anywhere also ends anywhere, which matters only if a user was sending."""
        rest = self.history.end - self._grid.bounds(self._unjudged)[0]
        # Late users spill over the end of the last slot, and recordings of them leave room for that.
        if rest < (LEAST_SHARE if self._grid.offsets else LEAST_CUT_OFF) * self._slot_samples:
            return False
        stated = self.frame_start is not None and not self._grid.offsets
        return stated or self._grid.metric(self._unjudged) > 2 * SIGNIFICANT

    def _begin(self, start: int) -> None:
        origin = start if self.frame_start is None else self.frame_start
        self._grid = self.searcher.tracker_at(origin)
        self._unjudged = max(handover.first_whole_slot(self._grid, start), 0)
        self._cursor = self._doubt_from = max(start, round(origin))
        self._counted_to, self._searched = start, False
        self._detector, self._change, self._schedule = (
            LockDetector(),
            ChangeDetector(),
            Schedule(self.waveform),
        )
        self.lock = None
        if self.frame_start is not None:
            period = self.waveform.repeats * self.waveform.slots
            taken = max(self._next_number - (0 if self._new_stream else self._unjudged), 0)
            self.lock = Lock(
                self._grid, self._unjudged, -(-taken // period) * period, confirmed=False, fresh=True
            )
            self._forget()

    def _advance(self, ended: bool) -> Iterator[TimedSlot]:
        while True:
            slot = self._grid.next_present(self._unjudged)
            start, stop = self._grid.bounds(slot)
            if stop > self.history.end and not ended:
                return
            needed = stop + self._grid.reach(slot)
            if self.history.end < (start + _LEAST_LAST_SLOT * (stop - start) if ended else needed):
                return
            if slot - self._unjudged > self._schedule.shortest and self._schedule.waited:
                # What came before a long gap will be out of the next search's sight.
                yield from self._search_from(self._urgent)
                self._schedule.settle()
                continue
            self._unjudged, self._cursor, self.history.horizon = slot + 1, stop, needed
            yield from self._judge(slot, start, stop)
            if slot % _HINDSIGHT == 0:
                self._forget()

    def _judge(self, slot: int, start: int, stop: int) -> Iterator[TimedSlot]:
        for bucket in (self._routine, self._urgent):
            bucket.earn(self.waveform.slot_length)
        if self.state is SyncState.TRACKING and self._is_sampled() and slot % _SAMPLED[self.live]:
            yield from self._release() if self.live else ()
        elif self.lock is not None and self.locked and self._looks_right(slot):
            yield from self._release_trusted()
            self._settle()
            if self._schedule.recheck_due(self.lock.between_frames) and self._grid.lone_until is None:
                yield from self._search_from(self._routine)
        else:
            yield from self._doubt(start, stop)

    def _is_sampled(self) -> bool:
        """Whether only a sample of the slots is judged: an exact stream then costs next to nothing."""
        grid = self._grid
        return (grid.exact or bool(grid.offsets)) and grid.lone_until is None and self.waveform.repeats == 1

    def _looks_right(self, slot: int) -> bool:
        grid, metric = self._grid, self._grid.metric(slot)
        usual = self._detector.trusts(metric)
        if grid.lone_until is None:
            return usual
        # A lone device may send at any time, and the metric of one burst cannot tell whether it is in place.
        fit = grid.decode(slot) if metric > SIGNIFICANT and not self._schedule.roused else None
        if fit is None or not fit.complete:
            return False
        grid.lone_until = grid.bounds(slot)[1] if len(fit) == 1 else None
        return True

    def _doubt(self, start: int, stop: int) -> Iterator[TimedSlot]:
        """A slot that does not look right, or that has no confirmed timing to be judged by."""
        schedule = self._schedule
        if self._change.rises(self.history.read(start, stop)):
            schedule.rouse()
        lone = self._grid.lone_until is not None
        if self.live and (self.locked or self._searched):
            # A lone device's next burst is most likely somewhere else, so those slots wait for the searches.
            yield from self._release(self._unjudged - lone * (schedule.longest + 2))
        if schedule.search_due(patient=self.locked and not lone and not self._detector.collapsed):
            urgent = schedule.roused or self._detector.hears_signal
            yield from self._search_from(self._urgent if urgent else self._routine)
            self._detector.restart()
            self._searched = True
            vouched_for = self.state is SyncState.AS_STATED or (self.locked and self._grid.exact)
            if vouched_for and schedule.waited >= schedule.longest:
                yield from self._release()

    def _search_from(self, bucket: TokenBucket) -> Iterator[TimedSlot]:
        if not bucket.empty:
            before, heard = self.searcher.operations, self._grid.lone_until
            yield from self._search()
            if self._grid.lone_until == heard:  # a search that finds a burst is never rationed
                bucket.spent += self.searcher.operations - before

    def _search(self, last_chance: bool = False) -> Iterator[TimedSlot]:
        """Search the slots in doubt, or the last few if there are none."""
        stretch = self._stretch(last_chance)
        self.searcher.begin(stretch, blind=self.state is SyncState.SEARCHING)
        lone = self.state is SyncState.SEARCHING or self._grid.lone_until is not None
        held = self._grid if self.locked else None
        heard = False
        for part in (
            self.searcher.proposer.split(stretch, held) if lone and self.waveform.repeats == 1 else []
        ):
            found = self._find(part)
            if not heard and (found is None or found.lone_until is None) and not self.locked:
                break  # the peaks are not those of one device's bursts
            yield from self._accept(found, part)
            heard |= found is not None
        if not heard:
            yield from self._accept(self._find(stretch), stretch)

    def _stretch(self, last_chance: bool) -> Stretch:
        schedule, heard = self._schedule, self._grid.lone_until
        # The last slot that a lock trusted is left out, or it could outweigh those of a new timing. But a
        # burst may have begun where the last search ended.
        overlap = 1 if not self.locked else 0.25 if heard is None else 2
        slots = min(max(schedule.waited + overlap, schedule.shortest), schedule.longest + max(overlap, 1))
        start = max(self._cursor - round(slots * self._slot_samples), self.history.begin)
        if heard is not None:
            start = max(start, heard - round(self._slot_samples / 16))
        return Stretch(start, self._cursor, last_chance)

    def _find(self, stretch: Stretch) -> Tracker | None:
        if self.lock is None:
            found = self.searcher.find(stretch)
            return None if found is None else found.tracker
        if self.state is SyncState.AS_STATED:
            return self.searcher.find_stated(stretch, self.lock.tracker)
        return self.searcher.check(stretch, self.lock.tracker, may_reframe=self.lock.between_frames)

    def _accept(self, found: Tracker | None, stretch: Stretch) -> Iterator[TimedSlot]:
        if found is None:
            return
        if self.lock is None or found is not self.lock.tracker:
            yield from self._take_over(found, stretch)
        metrics = [found.metric(slot) for slot in found.slots_between(stretch.start, stretch.stop)]
        self._detector = LockDetector(usual=float(np.mean(metrics or [0])))
        self._settle()
        if found.lone_until is None:
            yield from self._release_trusted()
        else:  # what follows the burst may be another's
            yield from self._release(round(found.slot_at(found.lone_until)))
            self._schedule.waited = 1

    def _take_over(self, new: Tracker, stretch: Stretch) -> Iterator[TimedSlot]:
        """Give out the old lock's slots up to where the timing changed, and the new one's from there."""
        old, known_from = self.lock, handover.first_whole_slot(new, stretch.start)
        stop = math.floor(new.slot_at(self._cursor) + 0.5 / self.waveform.slot_length)
        moved = old is not None and handover.has_moved(old.tracker, new, stop)
        slipped = old is not None and (moved or displacement(old.tracker, new.timing(stop)) > 0.5)
        rival = old.tracker if old is not None and old.confirmed and slipped else None
        first = self._earliest_slot(new, go_back=moved and self.live)
        last = stop if new.lone_until is None else round(new.slot_at(new.lone_until))
        first, walker = handover.walk_back(new, rival, range(first, max(last, first)), known_from)
        if old is None:
            self._pass_over(walker.bounds(first)[0], ordinary=True)
        else:
            change = old.tracker.slot_at(walker.timing(first).start)
            yield from self._release(stop=min(math.ceil(change - 0.25), self._unjudged))
        self.tally.locks += old is None or not old.confirmed or slipped
        self.tally.locks_lost += rival is not None and rival.lone_until is None
        self.lock = Lock(walker, first)
        handover.number_on(self.lock, old, self._next_number)
        yield from self._release(stop=known_from)
        self.lock.tracker = self._grid = new
        self._unjudged = max(stop, self.lock.next_slot)
        self._schedule.start_rechecks(stated=new.carrier.pinned == 0)

    def _earliest_slot(self, new: Tracker, go_back: bool) -> int:
        """The first of a new tracker's slots that is still to be had, and has not been given out."""
        if self.lock is None:
            return handover.first_useful_slot(new, self.history.begin)
        old, last = self.lock.tracker, self.lock.next_slot - 1
        if go_back and old.lone_until is None:
            last = round(old.slot_at(self._doubt_from)) - 1 - _HINDSIGHT
        kept = handover.first_whole_slot(new, self.history.begin - 3 * self.pulse.margin)
        return max(handover.first_slot_after(new, old, last), kept)

    def _release(self, stop: int | None = None) -> Iterator[TimedSlot]:
        if self.lock is not None:
            for slot in self.lock.release(self._unjudged if stop is None else stop):
                self._next_number = slot.number + 1
                yield slot

    def _release_trusted(self) -> Iterator[TimedSlot]:
        sure = self.live or self._grid.lone_until is not None
        return self._release(self._unjudged - (0 if sure else _HINDSIGHT))

    def _settle(self) -> None:
        self._schedule.settle()
        self._doubt_from = self._cursor

    def _forget(self) -> None:
        """Keep what a search may look at, and on a file all that has not been given out."""
        schedule = self._schedule
        slots = min(schedule.waited, schedule.longest) + schedule.shortest + _HINDSIGHT + _SAMPLED[self.live]
        before = self._cursor - round(slots * self._slot_samples)
        if self.lock is not None:
            repeats = (self.waveform.repeats - 1) * self.waveform.slots
            before = min(before, self.lock.tracker.bounds(self.lock.next_slot - 1 - repeats)[0])
        elif not self.live:
            return
        elif before > self._counted_to:
            self._pass_over(before)
        self.history.forget(before)

    def _pass_over(self, sample: int, ordinary: bool = False) -> None:
        """Count the samples up to one as given up. A part of a slot or frame before a lock is ordinary."""
        count, self._counted_to = max(sample - self._counted_to, 0), max(sample, self._counted_to)
        if ordinary and count < self._slot_samples * (1 + (self.waveform.repeats - 1) * self.waveform.slots):
            self.tally.skipped_samples += count
        else:
            self.tally.unlocked_samples += count
