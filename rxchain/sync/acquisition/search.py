"""One search of a stretch of the stream: is there a signal, and is it where the lock says?"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from rxchain.receiver import Receiver
from rxchain.sync.acquisition.antenna_delays import looks_aligned
from rxchain.sync.acquisition.candidates import Proposals, Proposer, Stretch, carrier_of
from rxchain.sync.acquisition.confirmation import Confirmed, Confirmer, tracker_for
from rxchain.sync.acquisition.frames import frame_strengths, run_strengths
from rxchain.sync.acquisition.scan import CARRIER_RANGE, Scanner
from rxchain.sync.history import History, SymbolTiming
from rxchain.sync.metric import SIGNIFICANT, has_sidelobes, sync_metric
from rxchain.sync.tracking.tracker import MAX_CLOCK_DRIFT, Candidate, Tracker
from rxchain.tones import find_tones
from txsim._support.arrays import Complexes
from txsim.pulse import Pulse, rotate
from txsim.window import USUAL_OFFSETS, OffsetRange

_DECODE_COST = 4e9  # arithmetic operations, roughly
_DEAREST_SLOT = 1e11  # with pilots so long that a slot's scan costs more, a stated start is simply obeyed
_PHASE_MARGIN = 10.0  # of log-likelihood, to move the frame start of a lock that works
_SHARP = 0.75  # one symbol away, synchronous users keep less than this of their sync metric
_BETTER = 1.25  # times the log-likelihood, for offsets to be assumed


@dataclass
class Sightings:
    """What the searches so far have seen."""

    searches: int = 0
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
        offsets = (user_offsets or OffsetRange()).searched()
        self.scanner = Scanner(self.waveform, pulse, carrier_range + offsets.carrier)
        self.proposer = Proposer(self.scanner, history, offsets)
        self.seen = Sightings()
        self._offsets_stated = user_offsets is not None
        self._confirmer = Confirmer(receiver, self.scanner, history)

    @property
    def offsets(self) -> OffsetRange:
        """The users' offsets, as stated or as found."""
        return self.proposer.offsets

    @property
    def operations(self) -> float:
        """Roughly the arithmetic of all searches so far."""
        return self.proposer.operations + _DECODE_COST * self._confirmer.decodes

    @property
    def assumes_offsets(self) -> bool:
        """Whether the users have proved to have offsets that nobody stated."""
        return bool(self.offsets) and not self._offsets_stated

    def warm_up(self) -> None:
        """Compile or load every kernel that a search needs."""
        self.receiver.warm_up()
        self.proposer.warm_up()

    def tracker_at(self, origin: float) -> Tracker:
        """A tracker that takes a frame start on trust."""
        candidate = Candidate(SymbolTiming(origin, self.pulse.samples_per_symbol), self.offsets)
        tracker = tracker_for(self.receiver, self.scanner, self.history, candidate)
        tracker.pin_as_stated(origin)
        return tracker

    def begin(self, stretch: Stretch, blind: bool) -> None:
        """Prepare for a search. One with no timing to go by measures the antennas' delays anew."""
        self.seen.searches += 1
        self.proposer.forget()
        if blind:
            self.proposer.align_antennas(stretch, thorough=bool(self.seen.undecoded))

    def find(self, stretch: Stretch) -> Confirmed | None:
        """Search with no timing to go by."""
        found = self._confirm(stretch, self.proposer.proposals(stretch))
        if found is not None:
            found.tracker.pin_if_steady()
        return found

    def find_stated(self, stretch: Stretch, stated: Tracker) -> Tracker | None:
        """Search for the carrier and the drift of a signal whose frame start was stated."""
        found = self._as_stated(stretch, stated)
        if found is None or not all(map(looks_aligned, found.fits)):
            self.proposer.align_antennas(stretch, thorough=bool(self.seen.undecoded))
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
        proposals = self.proposer.proposals(stretch, held)
        if not (candidates := proposals(held.offsets, held.inverted)):
            return None
        best, held.tones = candidates[0].timing, candidates[0].tones
        agrees = (
            displacement(held, best) < 0.15 + 0.5 / self.scanner.phases + held.offsets.timing
            and abs(best.carrier - carrier_of(held, stretch))
            < self.scanner.carrier_step + held.offsets.carrier
        )
        lone = held.lone_until is not None
        reframe = agrees and may_reframe and self._frame_start_in_doubt(stretch, held)
        if agrees and not (lone or reframe) and self._still_explains(stretch, held):
            return held
        found = self._confirm(stretch, proposals, held.inverted)
        if found is None or not (lone or self._is_better(found, held, stretch, agrees)):
            return held if agrees and not lone else None
        if self.waveform.repeats == 1 and held.absorb(found.tracker):
            return held
        found.tracker.pin_if_steady()
        return found.tracker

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
        if not middle.is_clear or self.proposer.sidelobe_error(middle, [strongest.start]):
            return None
        found = self._best_of(stretch, [replace(middle, stated=True)])
        # At a wrong timing, a search over offsets finds a few words, and these may pass for complete.
        doubtful = found and self.offsets and found.leaves_pilots and not found.crowded
        return found if found and found.is_sure and not doubtful else None

    def _near_stated(self, stretch: Stretch, stated: Tracker) -> Confirmed | None:
        if self.scanner.cost(self.history.antennas) * self.waveform.slot_length > _DEAREST_SLOT:
            return None
        rate, proposals = self.pulse.samples_per_symbol, self.proposer.proposals(stretch)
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

    def _confirm(self, stretch: Stretch, proposals: Proposals, inverted: bool = False) -> Confirmed | None:
        """A conjugated codeword is near other codewords, so a few messages do not settle which way is up."""
        found = self._confirm_one_way(stretch, proposals, inverted)
        if not (found and found.is_sure):
            found = _best([found, self._confirm_one_way(stretch, proposals, not inverted)])
        if found is None:
            self.seen.undecoded += bool(proposals(self.offsets, inverted))
        else:
            self.proposer.offsets = found.tracker.offsets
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
        early, pilots, late = (
            self.proposer.pilots(candidate, timing.start + k * timing.step) for k in (-1, 0, 1)
        )
        lower, higher = (rotate(pilots, k * 4 * tracker.carrier_probe) for k in (-1, 1))
        sides = [sync_metric(self.waveform, each) for each in (early, late, lower, higher)]
        return max(sides[0] + sides[1], sides[2] + sides[3]) > 2 * _SHARP * sync_metric(self.waveform, pilots)

    def _best_of(self, stretch: Stretch, candidates: list[Candidate]) -> Confirmed | None:
        """A shifted codeword can be a codeword, so of close rivals the one that explains most is taken.

        For the same reason one message confirms only a clear peak, or a fair one when no more will come.
        """
        results = []
        for candidate in candidates:
            found = self._confirmer.confirm(candidate, stretch.start, stretch.stop)
            fair = candidate.is_clear or (stretch.last_chance and candidate.height > 1)
            if found and (found.messages > 1 or fair):
                results.append(found)
        return _best(results)

    def _still_explains(self, stretch: Stretch, held: Tracker) -> bool:
        """The slots that confirmed a lock may by chance have shown neither phase noise nor users' offsets."""
        slots = held.slots_between(stretch.start, stretch.stop)
        if not slots or held.phase_noise or self.waveform.repeats > 1:
            return True
        if fit := self._confirmer.decode(held, max(slots, key=held.metric)):
            held.learn_phase_noise([fit])
        explained = fit is not None and (fit.complete or fit.crowded or bool(held.phase_noise))
        return explained or not self._may_have_offsets(None, stretch)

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
