"""One search of a stretch of the stream: is there a signal, and is it where the lock says?"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from rxchain.receiver import Receiver
from rxchain.sync.acquisition.antenna_delays import BLOCK, ROWS, antenna_delays, looks_aligned
from rxchain.sync.acquisition.confirmation import Confirmed, Confirmer, tracker_for
from rxchain.sync.acquisition.frames import frame_strengths, run_strengths
from rxchain.sync.acquisition.scan import CARRIER_RANGE, Scan, Scanner
from rxchain.sync.acquisition.sidelobes import carrier_error
from rxchain.sync.history import History, SymbolTiming
from rxchain.sync.metric import SIGNIFICANT, has_sidelobes, pilot_span, sync_metric
from rxchain.sync.tracking.tracker import MAX_CLOCK_DRIFT, Candidate, Tracker
from rxchain.tones import find_tones, without_tones
from txsim._support.arrays import Complexes
from txsim.pulse import Pulse, rotate
from txsim.waveform import Waveform
from txsim.window import USUAL_OFFSETS, OffsetRange

_MOST_CANDIDATES = 4
_FAINT = 0.85  # the height of a peak that is decoded only as a rival, or for want of a better
_GLANCE_COST, _DECODE_COST = 3e10, 4e9  # arithmetic operations, roughly
_DEAREST_SLOT = 1e11  # with pilots so long that a slot's scan costs more, a stated start is simply obeyed
_PHASE_MARGIN = 10.0  # of log-likelihood, to move the frame start of a lock that works
_BLOCKS = 4, 32  # to measure the antennas' delays from: as a rule, and once pilots have failed to decode
_SHARP = 0.75  # one symbol away, synchronous users keep less than this of their sync metric
_BETTER = 1.25  # times the log-likelihood, for offsets to be assumed

# The candidates for users with these offsets, in a stream that is inverted or not, best first.
Proposals = Callable[[OffsetRange, bool], list[Candidate]]


@dataclass(frozen=True)
class Stretch:
    """The samples that are searched."""

    start: int
    stop: int
    last_chance: bool = False  # the stream has ended


@dataclass
class Sightings:
    """What the searches so far have seen."""

    searches: int = 0
    best_height: float = 0.0  # of any peak, over the threshold
    undecoded: int = 0  # searches whose peaks gave no messages that explain them
    misplaced: bool = False  # there was a signal, but not at the stated frame start


class Searcher:
    """Scans, and confirms by decoding. With no `user_offsets`, it finds out whether the users have any."""

    def __init__(
        self,
        receiver: Receiver,
        pulse: Pulse,
        history: History,
        user_offsets: OffsetRange | None = None,
        carrier_range: float = CARRIER_RANGE,
    ) -> None:
        self.receiver, self.waveform, self.pulse, self.history = receiver, receiver.waveform, pulse, history
        self.offsets = (user_offsets or OffsetRange()).searched()
        self.scanner = Scanner(self.waveform, pulse, carrier_range + self.offsets.carrier)
        self.operations = 0.0  # roughly, of all searches so far
        self.seen = Sightings()
        self.longest_delay = 0.0  # of an antenna, in symbols
        self._offsets_stated = user_offsets is not None
        self._confirmer = Confirmer(receiver, self.scanner, history)
        self._scans: dict[tuple[Stretch, float, bool], Scan] = {}

    @property
    def assumes_offsets(self) -> bool:
        """Whether the users have proved to have offsets that nobody stated."""
        return bool(self.offsets) and not self._offsets_stated

    def warm_up(self) -> None:
        """Compile or load every kernel that a search needs."""
        self.receiver.warm_up()
        small = Waveform(
            pilot_length=4,
            data_length=64,
            group_powers=self.waveform.group_powers,
            scramble=self.waveform.scramble,
        )
        history = History()
        history.append(0, np.ones((small.slot_length, 1), np.complex64))
        Scanner(small, self.pulse).scan(history, 0, 1)
        timing = SymbolTiming(0.5, self.pulse.samples_per_symbol, 0.01)
        sync_metric(small, history.symbols(self.pulse, timing, small.slot_length))
        if has_sidelobes(self.waveform):
            carrier_error(self.waveform, [np.ones((self.waveform.data_start, 1), np.complex64)], 0.0)

    def tracker_at(self, origin: float) -> Tracker:
        """A tracker that takes a frame start on trust."""
        candidate = Candidate(SymbolTiming(origin, self.pulse.samples_per_symbol), self.offsets)
        tracker = tracker_for(self.receiver, self.scanner, self.history, candidate)
        tracker.pin_as_stated(origin)
        return tracker

    def begin(self, stretch: Stretch, blind: bool) -> None:
        """Prepare for a search. One with no timing to go by measures the antennas' delays anew."""
        self.seen.searches += 1
        self._scans.clear()
        if blind:
            self._align_antennas(stretch)

    def find(self, stretch: Stretch) -> Confirmed | None:
        """Search with no timing to go by."""
        found = self._confirm(stretch, self._scanned(stretch))
        if found is not None:
            found.tracker.pin_if_steady()
        return found

    def find_stated(self, stretch: Stretch, stated: Tracker) -> Tracker | None:
        """Search for the carrier and the drift of a signal whose frame start was stated."""
        found = self._as_stated(stretch, stated)
        if found is None or not all(map(looks_aligned, found.fits)):
            self._align_antennas(stretch)
            found = found if self.history.delays is None else None
        if found is None or self._may_have_offsets(found, stretch):
            found = self._near_stated(stretch, stated) or found
        if found is None:
            return None
        found.tracker.renumber(-round(stated.slot_at(found.tracker.timing(0).start)))
        found.tracker.pin_as_stated(stated.origin)
        return found.tracker

    def check(self, stretch: Stretch, held: Tracker, may_reframe: bool) -> Tracker | None:
        """The held tracker if it is right, a better one if there is one, or None if there is no signal."""
        proposals = self._scanned(stretch, held)
        if not (candidates := proposals(held.offsets, held.inverted)):
            return None
        best, held.tones = candidates[0].timing, candidates[0].tones
        agrees = (
            displacement(held, best) < 0.15 + 0.5 / self.scanner.phases + held.offsets.timing
            and abs(best.carrier - _carrier(held, stretch)) < self.scanner.carrier_step + held.offsets.carrier
        )
        lone = held.lone_until is not None
        if agrees and not lone and not (may_reframe and self._frame_start_in_doubt(stretch, held)):
            self._look_for_phase_noise(stretch, held)
            return held
        found = self._confirm(stretch, proposals, held.inverted)
        if found is None or not (lone or self._is_better(found, held, stretch, agrees)):
            return held if agrees and not lone else None
        if self.waveform.repeats == 1 and held.absorb(found.tracker):
            return held
        found.tracker.pin_if_steady()
        return found.tracker

    def split(self, stretch: Stretch, held: Tracker | None) -> list[Stretch]:
        """A stretch for each run of bursts that share a timing, if there are several such runs."""
        slot = self.waveform.slot_length * self.pulse.samples_per_symbol
        slack = (1 + 2 * self.offsets.timing) / self.waveform.slot_length
        runs: list[list[float]] = []
        for burst in self._scan(stretch, _carrier(held, stretch), held is not None and held.inverted).bursts:
            if runs and abs(math.remainder((burst - runs[-1][-1]) / slot, 1)) < slack:
                runs[-1].append(burst)
            else:
                runs.append([burst])
        spans = ((round(run[0] - slot / 4), round(run[-1] + 1.25 * slot)) for run in runs)
        return [Stretch(*span, stretch.last_chance) for span in spans] if len(runs) > 1 else []

    def _align_antennas(self, stretch: Stretch) -> None:
        if self.history.antennas == 1:
            return
        rate = self.pulse.samples_per_symbol
        size = round(BLOCK * rate)
        starts = range(stretch.start, max(stretch.stop - size // 2, stretch.start + 1), size)
        blocks = sorted((self.history.read(at, at + size) for at in starts), key=np.linalg.norm)
        blocks = blocks[-_BLOCKS[bool(self.seen.undecoded)] :]
        matched = [self.pulse.match(block, 0, rate / ROWS, BLOCK * ROWS) for block in blocks]
        self.operations += 3e5 * len(blocks) * self.history.antennas**2
        delays = antenna_delays(matched)
        self.history.delays = None if delays is None else delays * rate
        self.longest_delay = 0.0 if delays is None else float(delays.max())

    def _as_stated(self, stretch: Stretch, stated: Tracker) -> Confirmed | None:
        """The stated timing with no carrier offset, if it is beyond doubt. That saves a scan."""
        slots = stated.slots_between(stretch.start, stretch.stop)
        if not slots:
            return None
        count = len(slots) * self.waveform.slot_length
        stated.tones = find_tones(self.history.symbols(self.pulse, stated.timing(slots.start), count))
        metrics = {slot: stated.metric(slot) for slot in slots}
        height = sum(metrics.values()) / math.sqrt(len(slots)) / SIGNIFICANT
        middle = Candidate(stated.timing(slots[len(slots) // 2]), self.offsets, height, stated.tones)
        strongest = stated.timing(max(slots, key=metrics.__getitem__))
        if not middle.is_clear or self._carrier_error(middle, [strongest.start]):
            return None
        found = self._best_of(stretch, [replace(middle, stated=True)])
        # At a wrong timing, a search over offsets finds a few words, and these may pass for complete.
        doubtful = found and self.offsets and found.leaves_pilots and not found.crowded
        return found if found and found.is_sure and not doubtful else None

    def _near_stated(self, stretch: Stretch, stated: Tracker) -> Confirmed | None:
        if self.scanner.cost(self.history.antennas) * self.waveform.slot_length > _DEAREST_SLOT:
            return None
        rate, proposals = self.pulse.samples_per_symbol, self._scanned(stretch)
        # A transmitter's filter may delay its signal by as much as it reaches.
        slack = 1.0 if rate == 1 else 3 * self.pulse.reach
        slack += (MAX_CLOCK_DRIFT * abs(stretch.stop - stated.origin) + self.history.delay_reach) / rate

        def near(offsets: OffsetRange, inverted: bool) -> list[Candidate]:
            candidates = proposals(offsets, inverted)
            return [
                each for each in candidates if displacement(stated, each.timing) <= slack + offsets.timing
            ]

        if found := self._confirm(stretch, near):
            return found
        best = proposals(self.offsets, False)[:1]
        if best and best[0].is_clear and not near(self.offsets, False) and not self.seen.misplaced:
            self.seen.misplaced = self._best_of(stretch, best) is not None
        return None

    def _scanned(self, stretch: Stretch, held: Tracker | None = None) -> Proposals:
        """The peaks of a scan around a held carrier, or around zero, that are worth decoding."""
        carrier, held_inverted = _carrier(held, stretch), held is not None and held.inverted

        @cache
        def proposals(offsets: OffsetRange, inverted: bool) -> list[Candidate]:
            flipped = inverted != held_inverted
            if flipped and not self.waveform.scramble:  # pilots are real, so they look the same
                return [candidate.mirrored() for candidate in proposals(offsets, held_inverted)]
            scan = self._scan(stretch, -carrier if flipped else carrier, inverted)
            candidates = scan.candidates(offsets, _MOST_CANDIDATES)
            self.seen.best_height = max(self.seen.best_height, height := candidates[0].height)
            least = _FAINT if stretch.last_chance else 1.0
            return [candidate for candidate in candidates if height > least and candidate.height > _FAINT]

        return proposals

    def _scan(self, stretch: Stretch, carrier: float, inverted: bool) -> Scan:
        """The scan around a carrier, or around the true one if that shows only a sidelobe."""
        if (key := (stretch, carrier, inverted)) not in self._scans:
            scan = self._scan_around(stretch, carrier, inverted)
            for _ in range(2):
                [best] = scan.candidates(self.offsets, 1)
                slot = self.waveform.slot_length * best.timing.step
                starts = best.timing.start + (np.arange(scan.slots) - scan.slots // 2) * slot
                if best.height < _FAINT or not (error := self._carrier_error(best, starts.tolist())):
                    break
                other = self._scan_around(stretch, best.timing.carrier + error, inverted)
                if other.candidates(self.offsets, 1)[0].height <= best.height:
                    break
                scan = other
            self._scans[key] = scan
        return self._scans[key]

    def _scan_around(self, stretch: Stretch, carrier: float, inverted: bool) -> Scan:
        length, rate = self.waveform.slot_length, self.pulse.samples_per_symbol
        # A slot is scanned once all of it has come, but at the end the last slot must not be missed.
        unscanned = 0.75 if stretch.last_chance else 1.5
        slots = max(math.ceil((stretch.stop - stretch.start) / (length * rate) - unscanned - 0.01), 1)
        cost = self.scanner.cost(self.history.antennas) * length
        # Where a scan is dear, a glance at the middle of the stretch often shows enough.
        glance = max(int(_GLANCE_COST / cost), 2)
        for size in [glance, slots] if slots > 4 * glance else [slots]:
            self.operations += cost * size
            start = stretch.start + round((slots - size) // 2 * length * rate)
            scan = self.scanner.scan(self.history, start, size, carrier, inverted)
            if scan.candidates(self.offsets, 1)[0].is_clear:
                break
        return scan

    def _carrier_error(self, candidate: Candidate, starts: list[float]) -> float:
        """How far the true carrier is from a candidate's, by the strongest of the slots at these samples."""
        if not has_sidelobes(self.waveform):
            return 0.0
        slots = [self._pilots(candidate, start) for start in starts]
        slots.sort(key=lambda pilots: sync_metric(self.waveform, pilots))
        spread = self.offsets.carrier if self._offsets_stated else USUAL_OFFSETS.carrier
        error = carrier_error(self.waveform, slots[-4:], self.offsets.carrier)
        return error if abs(error) > 2 * spread + self.scanner.carrier_step else 0.0

    def _pilots(self, candidate: Candidate, start: float) -> Complexes:
        timing = replace(candidate.timing, start=start)
        symbols = self.history.symbols(self.pulse, timing, pilot_span(self.waveform))
        return without_tones(symbols, tuple(tone - timing.carrier for tone in candidate.tones))

    def _confirm(self, stretch: Stretch, proposals: Proposals, inverted: bool = False) -> Confirmed | None:
        """A conjugated codeword is near other codewords, so a few messages do not settle which way is up."""
        found = self._confirm_one_way(stretch, proposals, inverted)
        if not (found and found.is_sure):
            found = _best([found, self._confirm_one_way(stretch, proposals, not inverted)])
        if found is None:
            self.seen.undecoded += bool(proposals(self.offsets, inverted))
        else:
            self.offsets = found.tracker.offsets
        return found

    def _confirm_one_way(self, stretch: Stretch, proposals: Proposals, inverted: bool) -> Confirmed | None:
        """Try the best candidate, then the usual offsets if it explains the signal badly, then its rivals."""
        candidates = proposals(self.offsets, inverted)
        found = self._best_of(stretch, candidates[:1])
        if self._may_have_offsets(found, stretch):
            spread = self._best_of(stretch, proposals(USUAL_OFFSETS, inverted)[:1])
            if spread and spread.shows_offsets and (not found or spread.gain > _BETTER * found.gain):
                return spread
        return found if found and found.crowded else _best([found, self._best_of(stretch, candidates[1:])])

    def _may_have_offsets(self, found: Confirmed | None, stretch: Stretch) -> bool:
        """Whether unstated offsets are worth trying, given what synchronous reception has found."""
        if self._offsets_stated or self.offsets:
            return False
        if found is None or not (found.leaves_pilots and found.crowded):
            return found is None or found.leaves_pilots
        # A crowded slot always leaves pilots, so there the width of the metric's peak decides.
        tracker = found.tracker
        timing = tracker.timing(round(tracker.slot_at((stretch.start + stretch.stop) / 2) - 0.5))
        candidate = Candidate(timing, tracker.offsets, tones=tracker.tones)
        early, pilots, late = (self._pilots(candidate, timing.start + k * timing.step) for k in (-1, 0, 1))
        lower, higher = (rotate(pilots, k * 4 * tracker.carrier_probe) for k in (-1, 1))
        sides = [sync_metric(self.waveform, each) for each in (early, late, lower, higher)]
        return max(sides[0] + sides[1], sides[2] + sides[3]) > 2 * _SHARP * sync_metric(self.waveform, pilots)

    def _best_of(self, stretch: Stretch, candidates: list[Candidate]) -> Confirmed | None:
        """A shifted codeword can be a codeword, so of close rivals the one that explains most is taken.

        For the same reason one message confirms only a clear peak, or a fair one when no more will come.
        """
        self._confirmer.decodes, results = 0, []
        for candidate in candidates:
            found = self._confirmer.confirm(candidate, stretch.start, stretch.stop)
            fair = candidate.is_clear or (stretch.last_chance and candidate.height > 1)
            if found and (found.messages > 1 or fair):
                results.append(found)
        self.operations += self._confirmer.decodes * _DECODE_COST * (2 if self.offsets else 1)
        return _best(results)

    def _look_for_phase_noise(self, stretch: Stretch, held: Tracker) -> None:
        """The slots that confirmed a lock may have been calm by chance."""
        slots = held.slots_between(stretch.start, stretch.stop)
        if slots and not held.phase_noise and self.waveform.repeats == 1:
            self.operations += _DECODE_COST
            if fit := held.decode(max(slots, key=held.metric)):
                held.learn_phase_noise([fit])

    def _frame_start_in_doubt(self, stretch: Stretch, held: Tracker) -> bool:
        if self.waveform.repeats == 1:
            return False
        strengths = run_strengths(held, held.slots_between(stretch.start, stretch.stop))
        return bool(frame_strengths(held, strengths).argmax())

    def _is_better(self, found: Confirmed, held: Tracker, stretch: Stretch, agrees: bool) -> bool:
        if (found.tracker.offsets, found.tracker.inverted) != (held.offsets, held.inverted):
            return True
        if agrees:
            held_start = round(found.tracker.slot_at(held.timing(0).start)) % len(found.evidence)
            return bool(found.evidence[0] > found.evidence[held_start] + _PHASE_MARGIN)
        slots = found.tracker.slots_between(stretch.start, stretch.stop)
        gain = sum(advantage(found.tracker, held, slot) for slot in slots)
        return gain > SIGNIFICANT * math.sqrt(len(slots)) / 2


@dataclass(frozen=True)
class Found:
    """A signal that gave messages."""

    start: float  # the sample at which one of its slots starts
    carrier: float  # in cycles a symbol, as it lies in the samples, whichever way up they are
    inverted: bool
    messages: int  # that were decoded to confirm it


def find_signal(
    receiver: Receiver,
    pulse: Pulse,
    samples: Complexes,
    carrier_range: float = CARRIER_RANGE,
    user_offsets: OffsetRange | None = None,
) -> Found | None:
    """Search conditioned samples (time, antennas) of two slots or more, and confirm by decoding."""
    history, stretch = History(), Stretch(0, len(samples), last_chance=True)
    history.append(0, samples)
    # Sidelobes lead from a narrow scan to any carrier.
    wide = CARRIER_RANGE if has_sidelobes(receiver.waveform) else carrier_range
    searcher = Searcher(receiver, pulse, history, user_offsets, wide)
    searcher.begin(stretch, blind=True)
    if (found := searcher.find(stretch)) is None:
        return None
    timing = found.tracker.timing(0)
    return Found(timing.start, timing.stream_carrier, timing.inverted, found.messages)


def displacement(tracker: Tracker, timing: SymbolTiming) -> float:
    """The symbols between a slot start and the nearest one of a tracker's."""
    slot = tracker.slot_at(timing.start)
    return abs(slot - round(slot)) * tracker.waveform.slot_length


def advantage(new: Tracker, old: Tracker, slot: int) -> float:
    """By how much one of a new tracker's slots has a higher sync metric than the old tracker's nearest."""
    return new.metric(slot) - old.metric(round(old.slot_at(new.timing(slot).start)))


def _best(rivals: Iterable[Confirmed | None]) -> Confirmed | None:
    return max(filter(None, rivals), key=lambda found: (found.is_sure, found.gain), default=None)


def _carrier(held: Tracker | None, stretch: Stretch) -> float:
    return 0.0 if held is None else held.timing(round(held.slot_at(stretch.stop))).carrier
