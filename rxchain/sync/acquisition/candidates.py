"""What the pilots and the antennas show in a stretch of the stream, before anything is decoded."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from rxchain.sync.acquisition.antenna_delays import BLOCK, ROWS, antenna_delays
from rxchain.sync.acquisition.scan import Scan, Scanner
from rxchain.sync.acquisition.sidelobes import carrier_error
from rxchain.sync.history import History, SymbolTiming
from rxchain.sync.metric import has_sidelobes, pilot_span, sync_metric
from rxchain.sync.tracking.tracker import Candidate, Tracker
from rxchain.tones import without_tones
from txsim._support.arrays import Complexes
from txsim.waveform import Waveform
from txsim.window import USUAL_OFFSETS, OffsetRange

_MOST_CANDIDATES = 4
_FAINT = 0.85  # the height of a peak that is decoded only as a rival, or for want of a better
_BLOCKS = 4, 32  # to measure the antennas' delays from: as a rule, and thoroughly
_GLANCE_COST = 3e10  # arithmetic operations, roughly

# The candidates for users with these offsets, in a stream that is inverted or not, best first.
Proposals = Callable[[OffsetRange, bool], list[Candidate]]


@dataclass(frozen=True)
class Stretch:
    """The samples that are searched."""

    start: int
    stop: int
    last_chance: bool = False  # the stream has ended


class Proposer:
    """Scans stretches for candidates. Until `forget`, each scan is made only once."""

    def __init__(self, scanner: Scanner, history: History, offsets: OffsetRange) -> None:
        self.scanner, self.waveform, self.pulse, self.history = (
            scanner,
            scanner.waveform,
            scanner.pulse,
            history,
        )
        self.offsets = offsets  # of the users, as far as they are known
        self.operations = 0.0  # roughly, so far
        self.best_height = 0.0  # of any peak, over the threshold
        self.longest_delay = 0.0  # of an antenna, in symbols
        self._scans: dict[tuple[Stretch, float, bool], Scan] = {}

    def warm_up(self) -> None:
        """Compile or load every kernel that a scan needs."""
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

    def forget(self) -> None:
        """More of the stream has come, so earlier scans no longer hold."""
        self._scans.clear()

    def proposals(self, stretch: Stretch, held: Tracker | None = None) -> Proposals:
        """The peaks of a scan around a held carrier, or around zero, that are worth decoding."""
        carrier, held_inverted = carrier_of(held, stretch), held is not None and held.inverted

        @cache
        def propose(offsets: OffsetRange, inverted: bool) -> list[Candidate]:
            flipped = inverted != held_inverted
            if flipped and not self.waveform.scramble:  # pilots are real, so they look the same
                return [candidate.mirrored() for candidate in propose(offsets, held_inverted)]
            scan = self._scan(stretch, -carrier if flipped else carrier, inverted)
            candidates = scan.candidates(offsets, _MOST_CANDIDATES)
            self.best_height = max(self.best_height, height := candidates[0].height)
            least = _FAINT if stretch.last_chance else 1.0
            return [candidate for candidate in candidates if height > least and candidate.height > _FAINT]

        return propose

    def split(self, stretch: Stretch, held: Tracker | None) -> list[Stretch]:
        """A stretch for each run of bursts that share a timing, if there are several such runs."""
        slot = self.waveform.slot_length * self.pulse.samples_per_symbol
        slack = (1 + 2 * self.offsets.timing) / self.waveform.slot_length
        runs: list[list[float]] = []
        for burst in self._scan(
            stretch, carrier_of(held, stretch), held is not None and held.inverted
        ).bursts:
            if runs and abs(math.remainder((burst - runs[-1][-1]) / slot, 1)) < slack:
                runs[-1].append(burst)
            else:
                runs.append([burst])
        spans = ((round(run[0] - slot / 4), round(run[-1] + 1.25 * slot)) for run in runs)
        return [Stretch(*span, stretch.last_chance) for span in spans] if len(runs) > 1 else []

    def align_antennas(self, stretch: Stretch, thorough: bool) -> None:
        """Measure the antennas' delays, and have the history remove them."""
        if self.history.antennas == 1:
            return
        rate = self.pulse.samples_per_symbol
        size = round(BLOCK * rate)
        starts = range(stretch.start, max(stretch.stop - size // 2, stretch.start + 1), size)
        blocks = sorted((self.history.read(at, at + size) for at in starts), key=np.linalg.norm)
        blocks = blocks[-_BLOCKS[thorough] :]
        matched = [self.pulse.match(block, 0, rate / ROWS, BLOCK * ROWS) for block in blocks]
        self.operations += 3e5 * len(blocks) * self.history.antennas**2
        delays = antenna_delays(matched)
        self.history.delays = None if delays is None else delays * rate
        self.longest_delay = 0.0 if delays is None else float(delays.max())

    def sidelobe_error(self, candidate: Candidate, starts: list[float]) -> float:
        """How far the true carrier is from a candidate's, by the strongest of the slots at these samples."""
        if not has_sidelobes(self.waveform):
            return 0.0
        slots = [self.pilots(candidate, start) for start in starts]
        slots.sort(key=lambda pilots: sync_metric(self.waveform, pilots))
        spread = max(self.offsets.carrier, USUAL_OFFSETS.carrier)
        error = carrier_error(self.waveform, slots[-4:], self.offsets.carrier)
        return error if abs(error) > 2 * spread + self.scanner.carrier_step else 0.0

    def pilots(self, candidate: Candidate, start: float) -> Complexes:
        """The pilots of a candidate's slot that starts at a sample, without tones."""
        timing = replace(candidate.timing, start=start)
        symbols = self.history.symbols(self.pulse, timing, pilot_span(self.waveform))
        return without_tones(symbols, tuple(tone - timing.carrier for tone in candidate.tones))

    def _scan(self, stretch: Stretch, carrier: float, inverted: bool) -> Scan:
        """The scan around a carrier, or around the true one if that shows only a sidelobe."""
        if (key := (stretch, carrier, inverted)) not in self._scans:
            scan = self._scan_around(stretch, carrier, inverted)
            for _ in range(2):
                [best] = scan.candidates(self.offsets, 1)
                slot = self.waveform.slot_length * best.timing.step
                starts = best.timing.start + (np.arange(scan.slots) - scan.slots // 2) * slot
                if best.height < _FAINT or not (error := self.sidelobe_error(best, starts.tolist())):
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


def carrier_of(held: Tracker | None, stretch: Stretch) -> float:
    """A held tracker's carrier at the end of a stretch, or zero."""
    return 0.0 if held is None else held.timing(round(held.slot_at(stretch.stop))).carrier
